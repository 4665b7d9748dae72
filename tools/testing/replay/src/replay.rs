// SPDX-License-Identifier: GPL-2.0

//! Rebuilds what a power cut could have left at each flush of a recorded workload.

use crate::log::{Event, Log, Write, SECTOR};
use crate::receipts::parse_mark;
use crate::Expected;
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use simplefs_engine::engine::{BlockNumber, BLOCK_SIZE};
use simplefs_host::{Device, MemoryDevice};
use std::path::Path;

/// The mark that dm-log-writes ends with, unless it has run out of room.
const LAST_MARK: &str = "dm-log-writes-end";

/// Applies the log to `disk`, and has `check` judge two points at one in `every` flushes.
///
/// One point is just before the flush's first write, with every receipt up to there. The other has
/// a random part of its writes as well. Returns how many points and steps there were.
pub fn replay(
    disk: &MemoryDevice,
    log: &Path,
    seed: u64,
    every: u64,
    mut check: impl FnMut(MemoryDevice, &Expected) -> Result<()>,
) -> Result<(u64, u64)> {
    let (mut log, mut expected) = (Log::open(log)?, Expected::new(seed, Default::default()));
    let (mut flushes, mut points, mut is_whole) = (0, 0, false);
    while let Some(event) = log.next_event()? {
        match event {
            Event::Mark(mark) => {
                is_whole = mark == LAST_MARK;
                if let Some((thread, done)) = parse_mark(&mark) {
                    expected.acknowledge(thread, done);
                }
            }
            Event::Flush(writes) => {
                flushes += 1;
                if flushes % every == 0 {
                    check(disk.fork(), &expected)
                        .with_context(|| format!("before the writes of flush {flushes}"))?;
                    check(torn(disk, &writes, flushes)?, &expected)
                        .with_context(|| format!("amid the writes of flush {flushes}"))?;
                    points += 2;
                }
                writes.iter().try_for_each(|write| store(disk, write.sector, &write.data))?;
            }
        }
    }
    ensure!(is_whole, "the log has no end: its device was too small, or was not removed");
    check(disk.fork(), &expected).context("at the end of the log")?;
    Ok((points + 1, expected.steps()))
}

/// A copy of `disk` with some of `writes` lost, and some torn between sectors.
fn torn(disk: &MemoryDevice, writes: &[Write], seed: u64) -> Result<MemoryDevice> {
    let (copy, mut random) = (disk.fork(), Rng::with_seed(seed));
    for write in writes {
        match random.u32(..4) {
            0 => {}
            1 => {
                for (sector, data) in (write.sector..).zip(write.data.chunks(SECTOR)) {
                    if random.bool() {
                        store(&copy, sector, data)?;
                    }
                }
            }
            _ => store(&copy, write.sector, &write.data)?,
        }
    }
    Ok(copy)
}

fn store(disk: &MemoryDevice, sector: u64, data: &[u8]) -> Result<()> {
    let start = sector as usize * SECTOR;
    let (first, within) = (BlockNumber((start / BLOCK_SIZE) as u64), start % BLOCK_SIZE);
    let mut blocks = vec![0; (within + data.len()).next_multiple_of(BLOCK_SIZE)];
    disk.read(first, &mut blocks)?;
    blocks[within..][..data.len()].copy_from_slice(data);
    Ok(disk.write(first, &blocks)?)
}
