// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from its surroundings: blocks, locks, memory and CRC32C.
//!
//! The kernel module implements these traits over `buffer_head`s and the tools over a file.

use super::{Block, BlockNumber, Error, Result, BLOCK_SIZE};
use core::ops::{Deref, DerefMut};

/// A block device with a cache, and the environment that the engine runs in.
pub trait Platform: Sized + Send + Sync + 'static {
    /// A counted reference to a cached metadata block.
    type Buffer: Buffer;
    /// Whole blocks of memory for I/O that bypasses the cache.
    type Pages: DerefMut<Target = [u8]> + Send + Sync;
    /// A growable array.
    type Vec<T: Send + Sync>: List<T>;
    /// A sleeping reader-writer lock.
    type Lock<T: Send + Sync>: Lock<T>;

    /// Continues a CRC32C from `crc`, inverting neither its input nor its result.
    fn crc32c(crc: u32, bytes: &[u8]) -> u32;

    /// Allocates `blocks` blocks of zeroed memory.
    fn allocate_pages(blocks: usize) -> Result<Self::Pages>;

    /// The device's size in whole blocks.
    fn device_blocks(&self) -> u64;

    /// How many changed blocks may stay in memory before a checkpoint writes them home.
    fn pin_limit(&self) -> u64;

    /// Returns a block from the cache, reading it if need be.
    ///
    /// On a miss the next `ahead` blocks are worth reading too. Never fails for lack of memory.
    fn read(&self, block: BlockNumber, ahead: u32) -> Result<Self::Buffer>;

    /// Returns a block if that needs no I/O. A platform that never asks not to wait may read it.
    fn cached(&self, block: BlockNumber) -> Option<Self::Buffer> {
        self.read(block, 0).ok()
    }

    /// Returns a block from the cache, filled with zeros and without reading it.
    ///
    /// A block that was cached already keeps its [`Marks`]. Never fails for lack of memory.
    fn zeroed(&self, block: BlockNumber) -> Result<Self::Buffer>;

    /// Writes cached blocks, which are sorted by address, to their homes and waits for them.
    ///
    /// Nothing changes them meanwhile. The journal writes copies instead, so that writers need not
    /// wait: see [`Platform::write_scattered`]. A cached block never reaches the device by itself.
    fn write_home(&self, buffers: &[Self::Buffer]) -> Result;

    /// Reads `blocks` blocks from the device into the start of `pages`, bypassing the cache.
    fn read_pages(&self, first: BlockNumber, pages: &mut Self::Pages, blocks: usize) -> Result;

    /// Writes the first `blocks` blocks of `pages`, bypassing the cache, and waits for them.
    fn write_pages(&self, first: BlockNumber, pages: &Self::Pages, blocks: usize) -> Result;

    /// Writes block `i` of `pages` to `homes[i]`, bypassing the cache, and waits for them all.
    ///
    /// The addresses ascend. What the cache holds for them stays as it is.
    fn write_scattered(&self, homes: &[BlockNumber], pages: &Self::Pages) -> Result {
        let mut rest = &pages[..];
        for run in homes.chunk_by(|left, right| *left + 1 == *right) {
            let (own, after) =
                rest.split_at_checked(run.len() * BLOCK_SIZE).ok_or(Error::Invalid)?;
            let mut copy = Self::allocate_pages(run.len())?;
            copy[..own.len()].copy_from_slice(own);
            self.write_pages(run[0], &copy, run.len())?;
            rest = after;
        }
        Ok(())
    }

    /// Makes every write that has completed durable.
    fn flush(&self) -> Result;

    /// Told once when `cause` stops the journal. Engine locks may be held.
    fn journal_stopped(&self, cause: Error);

    /// Has another task call `Volume::work_ahead` soon, or returns false if there is none.
    ///
    /// Engine locks may be held, so this must not wait.
    fn wake_worker(&self) -> bool {
        false
    }

    /// Lets other tasks run. Called before the log is locked, with no lock that a commit needs.
    fn give_way(&self) {}

    /// Has [`Platform::read_pages`] ask the device for these blocks anew, since it may be mounted.
    fn forget_pages(&self, _first: BlockNumber, _blocks: u64) {}
}

/// A reference to a cached block. The block stays in the cache while any clone exists.
pub trait Buffer: Clone + Send + Sync {
    /// Exclusive access to the block's bytes and marks.
    type Guard<'a>: BufferGuard
    where
        Self: 'a;

    /// The block's address.
    fn number(&self) -> BlockNumber;

    /// Locks the block. The engine never holds two blocks' locks at once.
    fn lock(&self) -> Self::Guard<'_>;
}

/// A locked block.
pub trait BufferGuard: DerefMut<Target = Block> {
    /// The marks last stored, or the default ones if the block has since been read from the device.
    fn marks(&self) -> Marks;

    /// Stores the marks.
    fn set_marks(&mut self, marks: Marks);
}

/// The engine's notes on a cached block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// One bit for each 64 bytes changed since the last commit.
    pub changed: u64,
    /// The checksum has been verified, or the engine made the contents itself.
    pub checked: bool,
    /// Zeroed since the last commit, so replay needs nothing from the block's home.
    pub fresh: bool,
    /// The journal holds a reference until the next checkpoint.
    pub pinned: bool,
}

/// A growable array.
///
/// An operation that has begun to change the volume cannot back out, so the methods that add an
/// element wait for memory rather than fail. Sizes that a user or the disk chooses go through
/// [`List::try_reserve`] first.
pub trait List<T>: Default + DerefMut<Target = [T]> + Send + Sync {
    /// Makes room for `additional` elements, or fails with [`Error::NoMemory`].
    fn try_reserve(&mut self, additional: usize) -> Result;

    /// Inserts `value` before `index`, which is at most the length.
    fn insert(&mut self, index: usize, value: T) -> Result;

    /// Appends copies of `values`.
    fn extend_from_slice(&mut self, values: &[T]) -> Result
    where
        T: Copy;

    /// Removes the element at `index`, if there is one.
    fn remove(&mut self, index: usize) -> Option<T>;

    /// Drops the elements from `length` on.
    fn truncate(&mut self, length: usize);

    /// Appends `value`.
    fn push(&mut self, value: T) -> Result {
        self.insert(self.len(), value)
    }
}

/// A sleeping reader-writer lock that does not starve writers.
///
/// Memory reclaim may take these, so no allocation of a platform may enter a filesystem.
pub trait Lock<T>: Sized + Send + Sync {
    /// Shared access.
    type Shared<'a>: Deref<Target = T>
    where
        Self: 'a;
    /// Exclusive access.
    type Exclusive<'a>: DerefMut<Target = T>
    where
        Self: 'a;

    /// Wraps `value` in a lock of the given class.
    fn new(class: LockClass, value: T) -> Result<Self>;

    /// Waits for shared access.
    fn read(&self) -> Self::Shared<'_>;

    /// Takes shared access if that needs no waiting. A platform that never asks for that may wait.
    fn try_read(&self) -> Option<Self::Shared<'_>> {
        Some(self.read())
    }

    /// Waits for exclusive access.
    fn write(&self) -> Self::Exclusive<'_>;
}

/// The engine's locks, outermost first. A task holds at most one of each class.
///
/// A buffer's lock nests inside all of them but [`LockClass::Group`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockClass {
    /// Creating, deleting and opening snapshots.
    Snapshots,
    /// Writing the log; and, as a second lock, discarding free blocks.
    Log,
    /// Shared by transactions, and exclusive while a commit copies their changes.
    Barrier,
    /// One inode's record, tree and pending writes.
    Inode,
    /// The volume-wide trees, and the label.
    Ledger,
    /// The inode bitmap.
    InodeAllocator,
    /// The block bitmap.
    BlockAllocator,
    /// The lists of what the next commit holds.
    Group,
}

impl LockClass {
    /// How many classes there are.
    pub const COUNT: usize = Self::Group as usize + 1;
}
