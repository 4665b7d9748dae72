// SPDX-License-Identifier: GPL-2.0

//! Asks the disk itself about a block that the page cache fails.
//!
//! The cache reads whole folios, so one bad sector can fail many good blocks around it.

use rustix::fs::{fcntl_getfl, fcntl_setfl, OFlags};
use simplefs_engine::engine::{Block, BlockNumber, BLOCK_SIZE};
use simplefs_host::{Device, FileDevice};
use std::io;

/// Only for one thread at a time, since it changes the flags of the open file.
pub(crate) struct Uncached {
    pub device: FileDevice,
}

#[repr(align(4096))]
struct Aligned(Block);

impl Uncached {
    fn read_directly(&self, at: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        let (file, mut block) = (self.device.file(), Aligned([0; BLOCK_SIZE]));
        let flags = fcntl_getfl(file)?;
        fcntl_setfl(file, flags | OFlags::DIRECT)?;
        let outcome = self.device.read(at, &mut block.0);
        fcntl_setfl(file, flags)?;
        outcome.map(|()| bytes.copy_from_slice(&block.0))
    }
}

impl Device for Uncached {
    fn blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        match self.device.read(first, bytes) {
            Err(error) if bytes.len() == BLOCK_SIZE && first.0 < self.blocks() => {
                self.read_directly(first, bytes).or(Err(error))
            }
            outcome => outcome,
        }
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        self.device.write(first, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }
}
