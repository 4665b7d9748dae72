// SPDX-License-Identifier: GPL-2.0

//! The engine's surroundings in the kernel.

use super::{committer::Committer, errors::ErrorPolicy};
use crate::engine::{self, BlockNumber, Error, LockClass, Marks, Result};
use crate::vfs::{self, Device};
use kernel::sync::Arc;

/// 32 MiB of changed metadata, unless the journal is smaller or the shrinker asks sooner.
const PIN_LIMIT: u64 = 8192;

/// A block device and its buffer cache.
pub(crate) struct Kernel {
    pub(super) device: Arc<Device>,
    pub(super) policy: ErrorPolicy,
    pub(super) committer: Committer,
}

impl engine::Platform for Kernel {
    type Buffer = vfs::Buffer;
    type Pages = vfs::Pages;
    type Vec<T: Send + Sync> = vfs::List<T>;
    type Lock<T: Send + Sync> = vfs::RwLock<T>;

    fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        vfs::crc32c(crc, bytes)
    }

    fn allocate_pages(blocks: usize) -> Result<vfs::Pages> {
        vfs::Pages::new(blocks).or(Err(Error::NoMemory))
    }

    fn device_blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn pin_limit(&self) -> u64 {
        PIN_LIMIT
    }

    #[inline]
    fn read(&self, block: BlockNumber, ahead: u32) -> Result<vfs::Buffer> {
        self.device.read(block.0, ahead).or(Err(Error::Io))
    }

    fn cached(&self, block: BlockNumber) -> Option<vfs::Buffer> {
        self.device.cached(block.0)
    }

    fn zeroed(&self, block: BlockNumber) -> Result<vfs::Buffer> {
        self.device.zeroed(block.0).or(Err(Error::Io))
    }

    fn write_home(&self, buffers: &[vfs::Buffer]) -> Result {
        let mut pages = Self::allocate_pages(1)?;
        buffers.iter().try_for_each(|buffer| {
            pages.copy_from_slice(&*buffer.lock());
            self.write_pages(BlockNumber(buffer.number()), &pages, 1)
        })
    }

    fn read_pages(&self, first: BlockNumber, pages: &mut vfs::Pages, blocks: usize) -> Result {
        self.device.read_pages(first.0, pages, blocks).or(Err(Error::Io))
    }

    fn write_pages(&self, first: BlockNumber, pages: &vfs::Pages, blocks: usize) -> Result {
        self.device.write_pages(first.0, pages, blocks).or(Err(Error::Io))
    }

    fn write_scattered(&self, homes: &[BlockNumber], pages: &vfs::Pages) -> Result {
        self.device.write_scattered(pages, homes.len(), |index| homes[index].0).or(Err(Error::Io))
    }

    fn flush(&self) -> Result {
        self.device.flush().or(Err(Error::Io))
    }

    fn journal_stopped(&self, cause: Error) {
        self.policy.journal_stopped(self.device.name(), cause);
    }

    fn wake_worker(&self) -> bool {
        self.committer.wake()
    }
}

impl engine::Buffer for vfs::Buffer {
    type Guard<'a> = vfs::BufferGuard<'a>;

    #[inline]
    fn number(&self) -> BlockNumber {
        BlockNumber(self.number())
    }

    #[inline]
    fn lock(&self) -> Self::Guard<'_> {
        self.lock()
    }
}

impl engine::BufferGuard for vfs::BufferGuard<'_> {
    #[inline]
    fn marks(&self) -> Marks {
        let (changed, flags) = self.notes();
        Marks { changed, checked: flags & 1 != 0, fresh: flags & 2 != 0, pinned: flags & 4 != 0 }
    }

    #[inline]
    fn set_marks(&mut self, Marks { changed, checked, fresh, pinned }: Marks) {
        self.set_notes(
            changed,
            u8::from(checked) | (u8::from(fresh) << 1) | (u8::from(pinned) << 2),
        );
    }
}

impl<T: Send + Sync> engine::List<T> for vfs::List<T> {
    fn try_reserve(&mut self, additional: usize) -> Result {
        self.try_reserve(additional).or(Err(Error::NoMemory))
    }

    fn insert(&mut self, index: usize, value: T) -> Result {
        self.insert(index, value).or(Err(Error::NoMemory))
    }

    fn extend_from_slice(&mut self, values: &[T]) -> Result
    where
        T: Copy,
    {
        self.extend_from_slice(values).or(Err(Error::NoMemory))
    }

    fn remove(&mut self, index: usize) -> Option<T> {
        self.remove(index)
    }

    fn truncate(&mut self, length: usize) {
        self.truncate(length);
    }
}

/// In the order of [`LockClass`].
static LOCK_CLASSES: [vfs::LockClass; LockClass::COUNT] = [
    vfs::LockClass::new(c"simplefs_snapshots"),
    vfs::LockClass::new(c"simplefs_log"),
    vfs::LockClass::new(c"simplefs_barrier"),
    vfs::LockClass::new(c"simplefs_inode"),
    vfs::LockClass::new(c"simplefs_ledger"),
    vfs::LockClass::new(c"simplefs_inode_allocator"),
    vfs::LockClass::new(c"simplefs_block_allocator"),
    vfs::LockClass::new(c"simplefs_group"),
];

impl<T: Send + Sync> engine::Lock<T> for vfs::RwLock<T> {
    type Shared<'a>
        = vfs::ReadGuard<'a, T>
    where
        T: 'a;
    type Exclusive<'a>
        = vfs::WriteGuard<'a, T>
    where
        T: 'a;

    fn new(class: LockClass, value: T) -> Result<Self> {
        Self::new(&LOCK_CLASSES[class as usize], value).or(Err(Error::NoMemory))
    }

    #[inline]
    fn read(&self) -> Self::Shared<'_> {
        self.read()
    }

    #[inline]
    fn try_read(&self) -> Option<Self::Shared<'_>> {
        self.try_read()
    }

    #[inline]
    fn write(&self) -> Self::Exclusive<'_> {
        self.write()
    }
}
