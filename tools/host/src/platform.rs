// SPDX-License-Identifier: GPL-2.0

//! The engine's [`Platform`] in user space.

use crate::cache::{Cache, CachedBlock};
use crate::lock::OrderedLock;
use crate::Device;
use simplefs_engine::engine::{
    BlockNumber, Buffer, Error, FileBlock, InodeNumber, List, Platform, Result, BLOCK_SIZE,
};
use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

const DEFAULT_CACHE_BLOCKS: usize = 4096;
const DEFAULT_PIN_LIMIT: u64 = 4096;
/// The most blocks in one transfer to or from the cache.
const MAX_RUN: usize = 256;

/// The other tasks that use a volume.
pub trait Tasks: Send + Sync {
    /// As [`Platform::wake_worker`].
    fn wake_worker(&self) -> bool;

    /// As [`Platform::give_way`].
    fn give_way(&self);
}

/// A [`Device`] and a cache of its metadata. Each opening of a volume takes a new one.
pub struct Host<D> {
    device: D,
    cache: Mutex<Cache>,
    pin_limit: u64,
    tasks: Option<Arc<dyn Tasks>>,
    io_error: Mutex<Option<io::Error>>,
    stop_cause: Mutex<Option<Error>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<D: Device> Host<D> {
    /// A platform that keeps up to 16 MiB each of clean and of changed blocks.
    pub fn new(device: D) -> Self {
        Self::with_limits(device, DEFAULT_CACHE_BLOCKS, DEFAULT_PIN_LIMIT)
    }

    /// A platform that keeps `cache_blocks` clean blocks and `pin_limit` changed ones.
    pub fn with_limits(device: D, cache_blocks: usize, pin_limit: u64) -> Self {
        Self {
            device,
            cache: Mutex::new(Cache::new(cache_blocks)),
            pin_limit,
            tasks: None,
            io_error: Mutex::default(),
            stop_cause: Mutex::default(),
        }
    }

    /// The same platform, with `tasks` beside the caller.
    pub fn beside(self, tasks: Arc<dyn Tasks>) -> Self {
        Self { tasks: Some(tasks), ..self }
    }

    /// The device beneath the cache.
    pub fn device(&self) -> &D {
        &self.device
    }

    /// What the device said when it first failed, which [`Error::Io`] has no room for.
    pub fn take_io_error(&self) -> Option<io::Error> {
        lock(&self.io_error).take()
    }

    /// Why the journal stopped, if it has.
    pub fn stop_cause(&self) -> Option<Error> {
        *lock(&self.stop_cause)
    }

    /// Reads whole blocks, bypassing the cache.
    pub fn read_blocks(&self, first: BlockNumber, bytes: &mut [u8]) -> Result {
        self.remember(self.device.read(first, bytes))
    }

    /// Writes whole blocks, bypassing the cache.
    pub fn write_blocks(&self, first: BlockNumber, bytes: &[u8]) -> Result {
        self.remember(self.device.write(first, bytes))
    }

    /// Fails for a block of a file that does not match its checksum.
    pub(crate) fn report_damage(&self, inode: InodeNumber, block: FileBlock) -> Result {
        let problem = format!(
            "the data of inode {inode} at offset {} does not match its checksum; \
             run simplefs scrub to list all damage, and restore the file from a backup",
            block.offset()
        );
        self.remember(Err(io::Error::new(io::ErrorKind::InvalidData, problem)))
    }

    fn remember(&self, outcome: io::Result<()>) -> Result {
        outcome.map_err(|error| {
            lock(&self.io_error).get_or_insert(error);
            Error::Io
        })
    }
}

impl<D: Device> Platform for Host<D> {
    type Buffer = CachedBlock;
    type Pages = Vec<u8>;
    type Vec<T: Send + Sync> = HostList<T>;
    type Lock<T: Send + Sync> = OrderedLock<T>;

    fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        !crc32c::crc32c_append(!crc, bytes)
    }

    fn allocate_pages(blocks: usize) -> Result<Vec<u8>> {
        Ok(vec![0; blocks.checked_mul(BLOCK_SIZE).ok_or(Error::NoMemory)?])
    }

    fn device_blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn pin_limit(&self) -> u64 {
        self.pin_limit
    }

    fn read(&self, block: BlockNumber, ahead: u32) -> Result<CachedBlock> {
        // Held during the read, lest the block be changed, written and evicted meanwhile.
        let mut cache = lock(&self.cache);
        if let Some(cached) = cache.get(block) {
            return Ok(cached);
        }
        let ahead = (1..=u64::from(ahead))
            .map(|distance| block + distance)
            .take_while(|&next| next.0 < self.device.blocks() && !cache.contains(next))
            .take(MAX_RUN - 1)
            .count();
        let mut run = vec![[0; BLOCK_SIZE]; 1 + ahead];
        // A bad neighbour must not fail the block that was asked for.
        if ahead == 0 || self.device.read(block, run.as_flattened_mut()).is_err() {
            run.truncate(1);
            self.read_blocks(block, &mut run[0])?;
        }
        let wanted = cache.insert(block, &run[0]);
        for (distance, bytes) in (1..).zip(&run[1..]) {
            cache.insert(block + distance, bytes);
        }
        Ok(wanted)
    }

    fn zeroed(&self, block: BlockNumber) -> Result<CachedBlock> {
        let mut cache = lock(&self.cache);
        let Some(cached) = cache.get(block) else {
            return Ok(cache.insert(block, &[0; BLOCK_SIZE]));
        };
        drop(cache);
        cached.lock().fill(0);
        Ok(cached)
    }

    fn write_home(&self, buffers: &[CachedBlock]) -> Result {
        let mut bytes = Vec::new();
        let adjacent = buffers.chunk_by(|left, right| left.number() + 1 == right.number());
        for run in adjacent.flat_map(|run| run.chunks(MAX_RUN)) {
            bytes.clear();
            for buffer in run {
                bytes.extend_from_slice(&buffer.lock()[..]);
            }
            self.write_blocks(run[0].number(), &bytes)?;
        }
        Ok(())
    }

    fn read_pages(&self, first: BlockNumber, pages: &mut Vec<u8>, blocks: usize) -> Result {
        self.read_blocks(first, &mut pages[..blocks * BLOCK_SIZE])
    }

    fn write_pages(&self, first: BlockNumber, pages: &Vec<u8>, blocks: usize) -> Result {
        self.write_blocks(first, &pages[..blocks * BLOCK_SIZE])
    }

    fn write_scattered(&self, homes: &[BlockNumber], pages: &Vec<u8>) -> Result {
        let mut rest = &pages[..];
        homes.chunk_by(|left, right| *left + 1 == *right).try_for_each(|run| {
            let (own, after) = rest.split_at(run.len() * BLOCK_SIZE);
            rest = after;
            self.write_blocks(run[0], own)
        })
    }

    fn flush(&self) -> Result {
        self.remember(self.device.flush())
    }

    fn journal_stopped(&self, cause: Error) {
        *lock(&self.stop_cause) = Some(cause);
    }

    fn wake_worker(&self) -> bool {
        self.tasks.as_ref().is_some_and(|tasks| tasks.wake_worker())
    }

    fn give_way(&self) {
        if let Some(tasks) = &self.tasks {
            tasks.give_way();
        }
    }

    fn forget_pages(&self, first: BlockNumber, blocks: u64) {
        self.device.forget(first, blocks);
    }
}

/// The engine's [`List`] over a `Vec`.
pub struct HostList<T>(Vec<T>);

impl<T> Default for HostList<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for HostList<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for HostList<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T: Send + Sync> List<T> for HostList<T> {
    fn try_reserve(&mut self, additional: usize) -> Result {
        self.0.try_reserve(additional).map_err(|_| Error::NoMemory)
    }

    fn insert(&mut self, index: usize, value: T) -> Result {
        self.0.insert(index, value);
        Ok(())
    }

    fn extend_from_slice(&mut self, values: &[T]) -> Result
    where
        T: Copy,
    {
        self.0.extend_from_slice(values);
        Ok(())
    }

    fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.0.len()).then(|| self.0.remove(index))
    }

    fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryDevice;

    #[test]
    fn crc32c_is_the_kernels_uninverted_one() {
        let crc = Host::<MemoryDevice>::crc32c;
        assert_eq!(!crc(crc(!0, b"1234"), b"56789"), 0xe306_9283);
    }

    #[test]
    fn reading_ahead_leaves_changed_blocks_alone() {
        let host = Host::new(MemoryDevice::new(4));
        let changed = host.zeroed(BlockNumber(2)).unwrap();
        changed.lock()[0] = 7;
        host.read(BlockNumber(0), 100).unwrap();
        assert_eq!(host.read(BlockNumber(2), 100).unwrap().lock()[0], 7);
        assert!(host.read(BlockNumber(3), 100).is_ok());
        assert_eq!(host.read(BlockNumber(4), 0).err(), Some(Error::Io));
    }
}
