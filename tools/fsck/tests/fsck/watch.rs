// SPDX-License-Identifier: GPL-2.0

//! A device that counts reads and records writes.

use crate::sample::{fork, Disk};
use simplefs_engine::engine::format::{BlockKind, Header};
use simplefs_engine::engine::{Block, BlockNumber, BLOCK_SIZE};
use simplefs_host::{is_zero, Device};
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// Works on a fork of a disk, which stays as it is.
pub struct Watch {
    start: Disk,
    pub disk: Disk,
    pub blocks_read: AtomicU64,
    /// Reading this block fails until it has been written.
    pub bad_block: AtomicU64,
    /// A file whose length is noted at each write.
    pub file: Mutex<Option<PathBuf>>,
    writes: Mutex<Vec<(BlockNumber, Block, usize)>>,
}

/// The disk after a power cut.
pub struct Crash {
    pub disk: Disk,
    pub writes: usize,
    /// How long [`Watch::file`] was before the last of them.
    pub file_bytes: usize,
    /// The journal's header has been written twice: to open the volume, and to record damage.
    pub is_after_header: bool,
}

impl Watch {
    pub fn new(disk: &Disk) -> Arc<Self> {
        Arc::new(Self {
            start: fork(disk),
            disk: fork(disk),
            blocks_read: AtomicU64::new(0),
            bad_block: AtomicU64::new(u64::MAX),
            file: Mutex::default(),
            writes: Mutex::default(),
        })
    }

    /// The disk as it was after each block that was written, unless that left zeros as they were.
    pub fn crashes(&self) -> Vec<Crash> {
        let (disk, mut headers, mut crashes) = (fork(&self.start), 0, Vec::new());
        for (writes, (at, block, file_bytes)) in (1..).zip(self.writes.lock().unwrap().iter()) {
            if is_zero(block) && !disk.contents().contains_key(at) {
                continue;
            }
            disk.write(*at, block).unwrap();
            headers += u32::from(Header::of(block).kind == BlockKind::Journal as u32);
            crashes.push(Crash {
                disk: fork(&disk),
                writes,
                file_bytes: *file_bytes,
                is_after_header: headers >= 2,
            });
        }
        crashes
    }
}

impl Device for Watch {
    fn blocks(&self) -> u64 {
        self.disk.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        let blocks = (bytes.len() / BLOCK_SIZE) as u64;
        if (first.0..first.0 + blocks).contains(&self.bad_block.load(Relaxed)) {
            return Err(io::Error::other("bad sector"));
        }
        self.blocks_read.fetch_add(blocks, Relaxed);
        self.disk.read(first, bytes)
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        let blocks = bytes.chunks(BLOCK_SIZE).enumerate();
        let file =
            self.file.lock().unwrap().as_ref().map_or(0, |own| own.metadata().unwrap().len());
        let blocks = blocks
            .map(|(index, block)| (first + index as u64, block.try_into().unwrap(), file as usize));
        if (first.0..first.0 + blocks.len() as u64).contains(&self.bad_block.load(Relaxed)) {
            self.bad_block.store(u64::MAX, Relaxed);
        }
        self.writes.lock().unwrap().extend(blocks);
        self.disk.write(first, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
