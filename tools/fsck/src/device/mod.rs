// SPDX-License-Identifier: GPL-2.0

//! What lies between fsck and the device.

mod medium;
mod overlay;
mod uncached;
mod undo;

pub(crate) use medium::Medium;
pub(crate) use overlay::{Blocks, Overlay};
pub(crate) use uncached::Uncached;
pub use undo::{undo, UndoFile};

use simplefs_engine::engine::{Block, BlockNumber, Error, Result, BLOCK_SIZE};
use simplefs_host::Device;
use std::sync::{Mutex, MutexGuard, PoisonError};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The addresses from `first` on.
fn addresses(first: BlockNumber) -> impl Iterator<Item = BlockNumber> {
    (first.0..).map(BlockNumber)
}

/// Lays those of `blocks` that belong there over `bytes`, which were read from `first` on.
fn lay_over(blocks: &Blocks, first: BlockNumber, bytes: &mut [u8]) {
    for (at, block) in blocks.range(first..first + (bytes.len() / BLOCK_SIZE) as u64) {
        bytes[(*at - first) as usize * BLOCK_SIZE..][..BLOCK_SIZE].copy_from_slice(&block[..]);
    }
}

pub(crate) fn boxed(bytes: &[u8]) -> Box<Block> {
    let mut block = Box::new([0; BLOCK_SIZE]);
    block.copy_from_slice(&bytes[..BLOCK_SIZE]);
    block
}

/// Reads one block as it is, past the engine's cache and journal.
pub(crate) fn read_block(device: &impl Device, at: BlockNumber) -> Result<Box<Block>> {
    let mut block = Box::new([0; BLOCK_SIZE]);
    device.read(at, &mut block[..]).map(|()| block).map_err(|_| Error::Io)
}
