// SPDX-License-Identifier: GPL-2.0

//! A bounded cache of metadata blocks.

use crate::lock::Rank;
use simplefs_engine::engine::{Block, BlockNumber, Buffer, BufferGuard, Marks};
use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

struct Contents {
    bytes: Block,
    marks: Marks,
}

/// A counted reference to a cached block.
#[derive(Clone)]
pub struct CachedBlock {
    number: BlockNumber,
    contents: Arc<Mutex<Contents>>,
}

/// A locked [`CachedBlock`].
pub struct LockedBlock<'a> {
    contents: MutexGuard<'a, Contents>,
    _rank: Rank,
}

impl Buffer for CachedBlock {
    type Guard<'a> = LockedBlock<'a>;

    fn number(&self) -> BlockNumber {
        self.number
    }

    fn lock(&self) -> LockedBlock<'_> {
        let _rank = Rank::buffer();
        let contents = self.contents.lock().unwrap_or_else(PoisonError::into_inner);
        LockedBlock { contents, _rank }
    }
}

impl BufferGuard for LockedBlock<'_> {
    fn marks(&self) -> Marks {
        self.contents.marks
    }

    fn set_marks(&mut self, marks: Marks) {
        self.contents.marks = marks;
    }
}

impl Deref for LockedBlock<'_> {
    type Target = Block;

    fn deref(&self) -> &Block {
        &self.contents.bytes
    }
}

impl DerefMut for LockedBlock<'_> {
    fn deref_mut(&mut self) -> &mut Block {
        &mut self.contents.bytes
    }
}

struct Slot {
    block: CachedBlock,
    used_since_sweep: bool,
}

/// Keeps every block that is referenced, and about `capacity` others.
pub(crate) struct Cache {
    slots: HashMap<BlockNumber, Slot>,
    capacity: usize,
    inserted_since_sweep: usize,
}

impl Cache {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { slots: HashMap::new(), capacity, inserted_since_sweep: 0 }
    }

    pub(crate) fn contains(&self, number: BlockNumber) -> bool {
        self.slots.contains_key(&number)
    }

    pub(crate) fn get(&mut self, number: BlockNumber) -> Option<CachedBlock> {
        let slot = self.slots.get_mut(&number)?;
        slot.used_since_sweep = true;
        Some(slot.block.clone())
    }

    /// Adds a block that is not in the cache.
    pub(crate) fn insert(&mut self, number: BlockNumber, bytes: &Block) -> CachedBlock {
        if self.inserted_since_sweep >= self.capacity / 2 {
            self.sweep();
        }
        let contents = Arc::new(Mutex::new(Contents { bytes: *bytes, marks: Marks::default() }));
        let block = CachedBlock { number, contents };
        self.slots.insert(number, Slot { block: block.clone(), used_since_sweep: true });
        self.inserted_since_sweep += 1;
        block
    }

    /// Evicts what is neither referenced nor recently used, and more if the cache is still full.
    fn sweep(&mut self) {
        let mut room = self.capacity / 2;
        self.slots.retain(|_, slot| {
            let recent = std::mem::take(&mut slot.used_since_sweep);
            if Arc::strong_count(&slot.block.contents) > 1 {
                return true;
            }
            let keep = recent && room > 0;
            room -= usize::from(keep);
            keep
        });
        self.inserted_since_sweep = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_bounded_and_keeps_referenced_blocks() {
        let mut cache = Cache::new(16);
        let held = cache.insert(BlockNumber(0), &[1; 4096]);
        held.lock()[0] = 7;
        for number in 1..1000 {
            cache.insert(BlockNumber(number), &[0; 4096]);
            assert!(cache.slots.len() <= 17);
        }
        assert_eq!(cache.get(BlockNumber(0)).unwrap().lock()[..2], [7, 1]);
    }
}
