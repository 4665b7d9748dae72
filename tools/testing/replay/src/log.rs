// SPDX-License-Identifier: GPL-2.0

//! Reads the log of a dm-log-writes device.
//!
//! A write enters the log with the flush that made it durable. A mark enters at once.

use anyhow::{ensure, Context, Result};
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

pub(crate) const SECTOR: usize = 512;

const MAGIC: u64 = 0x6a_7366_7773_6872;
const VERSION: u64 = 1;
const FLUSH: u64 = 1 << 0;
const FORCED: u64 = 1 << 1;
const DISCARD: u64 = 1 << 2;
const MARK: u64 = 1 << 3;

pub(crate) struct Write {
    pub(crate) sector: u64,
    pub(crate) data: Vec<u8>,
}

pub(crate) enum Event {
    /// Writes that became durable together. Until then, any part of them may have been.
    Flush(Vec<Write>),
    Mark(String),
}

pub(crate) struct Log {
    file: BufReader<File>,
    entries_left: u64,
}

fn word(sector: &[u8; SECTOR], index: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|byte| sector[index * 8 + byte]))
}

impl Log {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| path.display().to_string())?;
        let mut log = Self { file: BufReader::new(file), entries_left: 0 };
        let header = log.sector()?;
        ensure!(
            [word(&header, 0), word(&header, 1)] == [MAGIC, VERSION]
                && word(&header, 3) as u32 == SECTOR as u32,
            "{} is not a dm-log-writes log with sectors of {SECTOR} bytes",
            path.display()
        );
        log.entries_left = word(&header, 2);
        Ok(log)
    }

    fn sector(&mut self) -> Result<[u8; SECTOR]> {
        let mut sector = [0; SECTOR];
        self.file.read_exact(&mut sector).context("the log is cut short")?;
        Ok(sector)
    }

    pub(crate) fn next_event(&mut self) -> Result<Option<Event>> {
        let mut writes = Vec::new();
        while self.entries_left > 0 {
            self.entries_left -= 1;
            let entry = self.sector()?;
            let [sector, sectors, flags, length] = std::array::from_fn(|index| word(&entry, index));
            ensure!(flags & DISCARD == 0, "the log has a discard, which no workload makes");
            if flags & MARK != 0 {
                // Only the last mark, which closes the log, can follow writes that had no flush.
                let text = entry[32..].get(..length as usize).context("a mark is too long")?;
                return Ok(Some(Event::Mark(String::from_utf8_lossy(text).into())));
            }
            let mut data = vec![0; sectors as usize * SECTOR];
            self.file.read_exact(&mut data).context("the log is cut short")?;
            if !data.is_empty() {
                writes.push(Write { sector, data });
            }
            if flags & (FLUSH | FORCED) != 0 && !writes.is_empty() {
                return Ok(Some(Event::Flush(writes)));
            }
        }
        Ok(None)
    }
}
