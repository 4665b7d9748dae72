// SPDX-License-Identifier: GPL-2.0

//! A platform in memory. That of the tools is built on another copy of this crate.

use super::std::collections::BTreeMap;
use super::std::sync::{Arc, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use super::std::{vec, vec::Vec};
use crate::engine::base::*;
use core::ops::{Deref, DerefMut};

pub(super) const BLOCKS: u64 = 1024;

/// A device, and a cache that drops nothing.
pub(super) struct Memory {
    device: Mutex<Vec<Block>>,
    cache: Mutex<BTreeMap<BlockNumber, Cached>>,
}

impl Memory {
    pub(super) fn new() -> Self {
        Self { device: vec![[0; BLOCK_SIZE]; BLOCKS as usize].into(), cache: Mutex::default() }
    }

    /// The same device, with nothing cached.
    pub(super) fn after_crash(&self) -> Self {
        Self { device: self.device.lock().unwrap().clone().into(), cache: Mutex::default() }
    }

    pub(super) fn home(&self, at: BlockNumber) -> Block {
        self.device.lock().unwrap()[at.0 as usize]
    }
}

impl Platform for Memory {
    type Buffer = Cached;
    type Pages = Vec<u8>;
    type Vec<T: Send + Sync> = Vec<T>;
    type Lock<T: Send + Sync> = RwLock<T>;

    fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        !crc32c::crc32c_append(!crc, bytes)
    }

    fn allocate_pages(blocks: usize) -> Result<Vec<u8>> {
        Ok(vec![0; blocks * BLOCK_SIZE])
    }

    fn device_blocks(&self) -> u64 {
        BLOCKS
    }

    fn pin_limit(&self) -> u64 {
        BLOCKS
    }

    fn read(&self, at: BlockNumber, _ahead: u32) -> Result<Cached> {
        let from_home = || Cached(at, Arc::new((self.home(at), Marks::default()).into()));
        Ok(self.cache.lock().unwrap().entry(at).or_insert_with(from_home).clone())
    }

    fn zeroed(&self, at: BlockNumber) -> Result<Cached> {
        self.read(at, 0).inspect(|buffer| buffer.lock().fill(0))
    }

    /// The journal must write only its copies.
    fn write_home(&self, _buffers: &[Cached]) -> Result {
        Err(Error::Invalid)
    }

    fn read_pages(&self, first: BlockNumber, pages: &mut Vec<u8>, blocks: usize) -> Result {
        let device = self.device.lock().unwrap();
        pages[..blocks * BLOCK_SIZE]
            .copy_from_slice(device[first.0 as usize..][..blocks].as_flattened());
        Ok(())
    }

    fn write_pages(&self, first: BlockNumber, pages: &Vec<u8>, blocks: usize) -> Result {
        let mut device = self.device.lock().unwrap();
        let target = device[first.0 as usize..][..blocks].as_flattened_mut();
        target.copy_from_slice(&pages[..blocks * BLOCK_SIZE]);
        Ok(())
    }

    fn flush(&self) -> Result {
        Ok(())
    }

    fn journal_stopped(&self, _cause: Error) {}

    /// There is a worker, but only a test runs it.
    fn wake_worker(&self) -> bool {
        true
    }
}

#[derive(Clone)]
pub(super) struct Cached(BlockNumber, Arc<Mutex<(Block, Marks)>>);

pub(super) struct Locked<'a>(MutexGuard<'a, (Block, Marks)>);

impl Buffer for Cached {
    type Guard<'a> = Locked<'a>;

    fn number(&self) -> BlockNumber {
        self.0
    }

    fn lock(&self) -> Locked<'_> {
        Locked(self.1.lock().unwrap())
    }
}

impl Deref for Locked<'_> {
    type Target = Block;

    fn deref(&self) -> &Block {
        &self.0 .0
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Block {
        &mut self.0 .0
    }
}

impl BufferGuard for Locked<'_> {
    fn marks(&self) -> Marks {
        self.0 .1
    }

    fn set_marks(&mut self, marks: Marks) {
        self.0 .1 = marks;
    }
}

impl<T: Send + Sync> List<T> for Vec<T> {
    fn try_reserve(&mut self, additional: usize) -> Result {
        Vec::try_reserve(self, additional).or(Err(Error::NoMemory))
    }

    fn insert(&mut self, index: usize, value: T) -> Result {
        Vec::insert(self, index, value);
        Ok(())
    }

    fn extend_from_slice(&mut self, values: &[T]) -> Result
    where
        T: Copy,
    {
        self.extend(values);
        Ok(())
    }

    fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.len()).then(|| Vec::remove(self, index))
    }

    fn truncate(&mut self, length: usize) {
        Vec::truncate(self, length);
    }
}

impl<T: Send + Sync> Lock<T> for RwLock<T> {
    type Shared<'a>
        = RwLockReadGuard<'a, T>
    where
        T: 'a;
    type Exclusive<'a>
        = RwLockWriteGuard<'a, T>
    where
        T: 'a;

    fn new(_class: LockClass, value: T) -> Result<Self> {
        Ok(value.into())
    }

    fn read(&self) -> Self::Shared<'_> {
        RwLock::read(self).unwrap()
    }

    fn write(&self) -> Self::Exclusive<'_> {
        RwLock::write(self).unwrap()
    }
}
