// SPDX-License-Identifier: GPL-2.0

//! Holds a new volume's metadata in memory until the target may be overwritten.

use simplefs_engine::engine::{BlockNumber, BLOCK_SIZE};
use simplefs_host::{Device, FileDevice, MemoryDevice};
use std::collections::BTreeSet;
use std::io;
use std::sync::{Mutex, OnceLock, PoisonError};

const BLOCKS_PER_WRITE: usize = 256;

/// Memory at first, and the target after [`Staging::move_to`].
pub(crate) struct Staging {
    memory: MemoryDevice,
    /// Includes blocks of zeros, since the target may hold anything.
    written: Mutex<BTreeSet<u64>>,
    target: OnceLock<FileDevice>,
}

impl Staging {
    pub fn new(blocks: u64) -> Self {
        Self {
            memory: MemoryDevice::new(blocks),
            written: Mutex::default(),
            target: OnceLock::new(),
        }
    }

    /// Makes all that was written durable on `target`, which takes the memory's place.
    pub fn move_to(&self, target: FileDevice) -> io::Result<()> {
        let target = self.target.get_or_init(|| target);
        let written = self.written.lock().unwrap_or_else(PoisonError::into_inner);
        let written: Vec<u64> = written.iter().copied().collect();
        let mut buffer = vec![0; BLOCKS_PER_WRITE * BLOCK_SIZE];
        let adjacent = written.chunk_by(|left, right| left + 1 == *right);
        for run in adjacent.flat_map(|run| run.chunks(BLOCKS_PER_WRITE)) {
            let bytes = &mut buffer[..run.len() * BLOCK_SIZE];
            self.memory.read(BlockNumber(run[0]), bytes)?;
            target.write(BlockNumber(run[0]), bytes)?;
        }
        target.flush()
    }

    fn current(&self) -> &dyn Device {
        self.target.get().map_or(&self.memory, |target| target)
    }
}

impl Device for Staging {
    fn blocks(&self) -> u64 {
        self.memory.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        self.current().read(first, bytes)
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        let blocks = (first.0..).take(bytes.len() / BLOCK_SIZE);
        self.written.lock().unwrap_or_else(PoisonError::into_inner).extend(blocks);
        self.current().write(first, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.current().flush()
    }
}
