// SPDX-License-Identifier: GPL-2.0

//! The client's own device and platform, which have only the methods that the release asked for.

use simplefs_engine::engine::format::Field;
use simplefs_engine::engine::{
    Block, BlockNumber, Buffer, BufferGuard, Error, List, Lock, LockClass, Marks, Platform, Result,
};
use simplefs_host::Device;
use std::collections::HashMap;
use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Clones share their bytes.
#[derive(Clone)]
pub struct Disk(pub Arc<Mutex<Vec<u8>>>);

impl Disk {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(bytes)))
    }
}

impl Device for Disk {
    fn blocks(&self) -> u64 {
        self.0.lock().unwrap().len() as u64 / 4096
    }
    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        bytes.copy_from_slice(&self.0.lock().unwrap()[first.0 as usize * 4096..][..bytes.len()]);
        Ok(())
    }
    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        self.0.lock().unwrap()[first.0 as usize * 4096..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A platform whose cache never forgets.
pub struct Client {
    disk: Disk,
    cache: Mutex<HashMap<BlockNumber, Cached>>,
}

impl Client {
    pub fn new(disk: &Disk) -> Self {
        Self { disk: disk.clone(), cache: Mutex::default() }
    }
}

impl Platform for Client {
    type Buffer = Cached;
    type Pages = Vec<u8>;
    type Vec<T: Send + Sync> = Items<T>;
    type Lock<T: Send + Sync> = Guarded<T>;

    fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        !crc32c::crc32c_append(!crc, bytes)
    }
    fn allocate_pages(blocks: usize) -> Result<Vec<u8>> {
        Ok(vec![0; blocks * 4096])
    }
    fn device_blocks(&self) -> u64 {
        self.disk.blocks()
    }
    fn pin_limit(&self) -> u64 {
        4096
    }
    fn read(&self, block: BlockNumber, _ahead: u32) -> Result<Cached> {
        let mut bytes = [0; 4096];
        self.disk.read(block, &mut bytes).or(Err(Error::Io))?;
        let fresh = || Cached(block, Arc::new(Mutex::new((bytes, Marks::default()))));
        Ok(self.cache.lock().unwrap().entry(block).or_insert_with(fresh).clone())
    }
    fn zeroed(&self, block: BlockNumber) -> Result<Cached> {
        self.read(block, 0).inspect(|cached| cached.lock().fill(0))
    }
    fn write_home(&self, buffers: &[Cached]) -> Result {
        buffers.iter().try_for_each(|it| self.disk.write(it.0, &it.lock()[..])).or(Err(Error::Io))
    }
    fn read_pages(&self, first: BlockNumber, pages: &mut Vec<u8>, blocks: usize) -> Result {
        self.disk.read(first, &mut pages[..blocks * 4096]).or(Err(Error::Io))
    }
    fn write_pages(&self, first: BlockNumber, pages: &Vec<u8>, blocks: usize) -> Result {
        self.disk.write(first, &pages[..blocks * 4096]).or(Err(Error::Io))
    }
    fn flush(&self) -> Result {
        Ok(())
    }
    fn journal_stopped(&self, cause: Error) {
        panic!("{cause}")
    }
}

#[derive(Clone)]
pub struct Cached(BlockNumber, Arc<Mutex<(Block, Marks)>>);

impl Buffer for Cached {
    type Guard<'a> = Locked<'a>;

    fn number(&self) -> BlockNumber {
        self.0
    }
    fn lock(&self) -> Locked<'_> {
        Locked(self.1.lock().unwrap())
    }
}

pub struct Locked<'a>(MutexGuard<'a, (Block, Marks)>);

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

pub struct Items<T> {
    all: Vec<T>,
}

impl<T> Default for Items<T> {
    fn default() -> Self {
        Self { all: Vec::new() }
    }
}

impl<T> Deref for Items<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.all
    }
}

impl<T> DerefMut for Items<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.all
    }
}

impl<T: Send + Sync> List<T> for Items<T> {
    fn try_reserve(&mut self, _additional: usize) -> Result {
        Ok(())
    }
    fn insert(&mut self, index: usize, value: T) -> Result {
        self.all.insert(index, value);
        Ok(())
    }
    fn extend_from_slice(&mut self, values: &[T]) -> Result
    where
        T: Copy,
    {
        values.iter().try_for_each(|&value| self.push(value))
    }
    fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.len()).then(|| self.all.remove(index))
    }
    fn truncate(&mut self, length: usize) {
        self.all.truncate(length);
    }
}

pub struct Guarded<T>(RwLock<T>);

impl<T: Send + Sync> Lock<T> for Guarded<T> {
    type Shared<'a>
        = RwLockReadGuard<'a, T>
    where
        T: 'a;
    type Exclusive<'a>
        = RwLockWriteGuard<'a, T>
    where
        T: 'a;

    fn new(_class: LockClass, value: T) -> Result<Self> {
        Ok(Self(RwLock::new(value)))
    }
    fn read(&self) -> Self::Shared<'_> {
        self.0.read().unwrap()
    }
    fn write(&self) -> Self::Exclusive<'_> {
        self.0.write().unwrap()
    }
}

#[derive(Debug, PartialEq)]
struct Byte(u8);

impl Field for Byte {
    const SIZE: usize = 1;
    type Bytes = [u8; 1];

    fn encode(&self) -> [u8; 1] {
        [self.0]
    }
    fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        bytes.split_first().map(|(&first, rest)| (Self(first), rest))
    }
}

#[test]
fn a_field_of_its_own_is_found_at_an_offset() {
    assert_eq!([Byte::at(&[1, 2], 1), Byte::at(&[1, 2], 2)], [Some(Byte(2)), None]);
}
