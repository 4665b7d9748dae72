// SPDX-License-Identifier: GPL-2.0

//! Where blocks are kept.

use simplefs_engine::engine::{Block, BlockNumber, BLOCK_BYTES, BLOCK_SIZE};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// An array of blocks. Every transfer is a whole number of them.
pub trait Device: Send + Sync + 'static {
    /// The size in whole blocks.
    fn blocks(&self) -> u64;

    /// Fills `bytes` from the blocks that start at `first`.
    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()>;

    /// Writes `bytes` to the blocks that start at `first`.
    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()>;

    /// Makes every write that has returned durable.
    fn flush(&self) -> io::Result<()>;

    /// Drops what is cached of these blocks, which a mount may have written since.
    fn forget(&self, _first: BlockNumber, _blocks: u64) {}
}

/// Lets a device outlive the volume that is open on it.
impl<D: Device + ?Sized> Device for Arc<D> {
    fn blocks(&self) -> u64 {
        (**self).blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        (**self).read(first, bytes)
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        (**self).write(first, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        (**self).flush()
    }

    fn forget(&self, first: BlockNumber, blocks: u64) {
        (**self).forget(first, blocks);
    }
}

/// Refuses a transfer that is not whole blocks within the device.
pub(crate) fn check_transfer(
    device: &impl Device,
    first: BlockNumber,
    bytes: usize,
) -> io::Result<()> {
    if bytes % BLOCK_SIZE == 0 && (first + bytes as u64 / BLOCK_BYTES).0 <= device.blocks() {
        return Ok(());
    }
    let problem = format!("{bytes} bytes at block {first} are not whole blocks of the device");
    Err(io::Error::new(io::ErrorKind::InvalidInput, problem))
}

/// Whether every byte is zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: Block = [0; BLOCK_SIZE];
    bytes.chunks(BLOCK_SIZE).all(|chunk| *chunk == ZEROS[..chunk.len()])
}

type Blocks = BTreeMap<BlockNumber, Arc<Block>>;

/// A device in memory, where blocks of zeros take no room.
pub struct MemoryDevice {
    blocks: u64,
    stored: Mutex<Blocks>,
}

impl MemoryDevice {
    /// A device of `blocks` blocks of zeros.
    pub fn new(blocks: u64) -> Self {
        Self { blocks, stored: Mutex::default() }
    }

    /// An independent device with the same contents. No block is copied.
    pub fn fork(&self) -> Self {
        Self { blocks: self.blocks, stored: Mutex::new(self.contents()) }
    }

    /// The blocks that are not all zeros.
    pub fn contents(&self) -> BTreeMap<BlockNumber, Arc<Block>> {
        self.stored().clone()
    }

    fn stored(&self) -> MutexGuard<'_, Blocks> {
        self.stored.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Device for MemoryDevice {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        check_transfer(self, first, bytes.len())?;
        let stored = self.stored();
        for (index, block) in (0..).zip(bytes.chunks_exact_mut(BLOCK_SIZE)) {
            match stored.get(&(first + index)) {
                Some(contents) => block.copy_from_slice(&contents[..]),
                None => block.fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        check_transfer(self, first, bytes.len())?;
        let mut stored = self.stored();
        for (index, block) in (0..).zip(bytes.chunks_exact(BLOCK_SIZE)) {
            if is_zero(block) {
                stored.remove(&(first + index));
            } else {
                stored.insert(first + index, Arc::new(block.try_into().map_err(io::Error::other)?));
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
