// SPDX-License-Identifier: GPL-2.0

//! What stands in for the layers above the one that is tested.

use super::memory::{Cached, Memory, BLOCKS};
use crate::engine::base::*;
use crate::engine::format::*;
use crate::engine::journal::{erase_journal, Client, Disk, Journal};
use crate::engine::space::{Allocator, Bitmap};
use crate::engine::transaction::{Keeper, Reach, Reader, Store, Transaction, View};

/// A client that only notes the last checkpoint, and a keeper that has no block to give.
#[derive(Default)]
pub(super) struct Stub {
    pub(super) checkpointed: Counter,
}

impl Client for Stub {
    fn before_commit(&self) -> Result {
        Ok(())
    }

    fn checkpointed(&self, sequence: u64) {
        self.checkpointed.set(sequence);
    }

    fn needs_state_copy(&self) -> bool {
        false
    }
}

impl Keeper<Memory> for Stub {
    fn find_copy(&self, _: BlockNumber, _: Epoch) -> Result<BlockNumber> {
        Err(Error::Invalid)
    }

    fn copy_aside(&self, _: &mut Transaction<'_, Memory>, _: &Cached) -> Result {
        Err(Error::Invalid)
    }

    fn allocate_node(&self, _: &mut Transaction<'_, Memory>) -> Result<BlockNumber> {
        Err(Error::NoSpace)
    }

    fn release_node(
        &self,
        _: &mut Transaction<'_, Memory>,
        _: BlockNumber,
        _: BlockKind,
    ) -> Result {
        Err(Error::Invalid)
    }
}

fn superblock() -> Superblock {
    let geometry = Geometry::plan(BLOCKS, None, None, None).unwrap();
    Superblock { geometry, ..Superblock::at(&[0; BLOCK_SIZE], 0).unwrap() }
}

pub(super) fn open_journal(platform: Memory) -> Journal<Memory> {
    Journal::open(Disk::new(platform, &superblock())).unwrap()
}

/// An empty journal that is open for writing.
pub(super) fn new_journal() -> Journal<Memory> {
    let platform = Memory::new();
    erase_journal(&platform, &superblock()).unwrap();
    let journal = open_journal(platform);
    journal.start_writing(&Stub::default()).unwrap();
    journal
}

/// A store with empty bitmaps and an empty ledger, and an allocator for it.
pub(super) struct Blocks {
    pub(super) store: Store<Memory>,
    pub(super) allocator: Allocator<Memory>,
    pub(super) stub: Stub,
}

impl Blocks {
    pub(super) fn new() -> Self {
        let (store, geometry) = (Store::new(new_journal()), superblock().geometry);
        let allocator = Allocator::new(&superblock()).unwrap();
        let state =
            State { free_blocks: geometry.data.blocks, epoch: Epoch(1), ..State::default() };
        store.adopt(&state);
        allocator.adopt(&state);
        let blocks = Self { store, allocator, stub: Stub::default() };
        let summary = Bitmap::of_blocks(&geometry).summary_place(0).0;
        for (kind, at) in [(BlockKind::State, geometry.state), (BlockKind::Summary, summary)] {
            blocks.transact(0, |it| it.create(&Header::new(kind, at), |_| Ok(())));
        }
        blocks
    }

    pub(super) fn reader(&self) -> Reader<'_, Memory> {
        Reader::new(&self.store, &self.stub, View::Live)
    }

    /// Runs `work` in a transaction that has `space` reserved blocks.
    pub(super) fn transact<R>(
        &self,
        space: u64,
        work: impl FnOnce(&mut Transaction<'_, Memory>) -> Result<R>,
    ) -> R {
        let _barrier = self.store.journal.enter();
        work(&mut Transaction::new(&self.store, &self.stub, space)).unwrap()
    }

    pub(super) fn reserve(&self, blocks: u64) -> Result {
        self.allocator.try_reserve(&self.store, blocks, 0, Reach::Everything)
    }

    pub(super) fn allocate(&self, blocks: u64) -> Region {
        self.reserve(blocks).unwrap();
        self.transact(blocks, |it| self.allocator.allocate(it, None, blocks))
    }
}
