// SPDX-License-Identifier: GPL-2.0

//! A device that counts reads and records writes.

use crate::sample::{fork, Disk};
use simplefs_engine::engine::format::{BlockKind, Header};
use simplefs_engine::engine::{Block, BlockNumber, BLOCK_SIZE};
use simplefs_host::{is_zero, Device};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// Works on a fork of a disk, which stays as it is.
pub struct Watch {
    start: Disk,
    pub disk: Disk,
    pub blocks_read: AtomicU64,
    /// Reading this block fails.
    pub bad_block: AtomicU64,
    writes: Mutex<Vec<(BlockNumber, Block)>>,
}

/// The disk after a power cut.
pub struct Crash {
    pub disk: Disk,
    pub writes: usize,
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
            writes: Mutex::default(),
        })
    }

    /// The disk as it was after each block that was written, unless that left zeros as they were.
    pub fn crashes(&self) -> Vec<Crash> {
        let (disk, mut headers, mut crashes) = (fork(&self.start), 0, Vec::new());
        for (writes, (at, block)) in (1..).zip(self.writes.lock().unwrap().iter()) {
            if is_zero(block) && !disk.contents().contains_key(at) {
                continue;
            }
            disk.write(*at, block).unwrap();
            headers += u32::from(Header::of(block).kind == BlockKind::Journal as u32);
            crashes.push(Crash { disk: fork(&disk), writes, is_after_header: headers >= 2 });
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
        let blocks = (0..).zip(bytes.chunks(BLOCK_SIZE));
        let blocks = blocks.map(|(index, block)| (first + index, block.try_into().unwrap()));
        self.writes.lock().unwrap().extend(blocks);
        self.disk.write(first, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
