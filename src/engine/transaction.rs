// SPDX-License-Identifier: GPL-2.0

//! The only way to change metadata.
//!
//! A transaction reserves blocks and room in the journal before its first change, so it can fail
//! afterwards only through an I/O error or damage. A redo log cannot undo half an operation, so
//! such a failure stops the journal: the half stays in memory and never reaches the disk.

use super::format::{BlockKind, Editor, Header};
use super::{
    BlockNumber, Buffer, BufferGuard, Error, Lock, Marks, Platform, Reader, Result, View, Volume,
};

/// How far into the blocks that `df` does not show an operation may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// It adds something, and fails once `df` shows no space.
    Ordinary,
    /// It moves or changes something, and should work on a full volume.
    Rearranging,
    /// It leads to free space.
    Removing,
    /// Its space was reserved earlier, or it needs none.
    Prepaid,
}

/// The most that a transaction does.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// Which blocks it may use.
    pub priority: Priority,
    /// Places in trees where items are added.
    pub inserts: u64,
    /// Places in trees where items are changed or removed.
    pub updates: u64,
    /// Blocks changed outside the trees, such as those of inodes.
    pub records: u64,
    /// Further leaves that long values fill or leave.
    pub leaves: u64,
    /// Data blocks allocated.
    pub data: u64,
}

impl Cost {
    /// The cost of `inserts` and `updates` in trees, and changes to `records` other blocks.
    pub const fn new(priority: Priority, inserts: u64, updates: u64, records: u64) -> Self {
        Self { priority, inserts, updates, records, leaves: 0, data: 0 }
    }
}

/// What a [`Cost`] comes to on one volume.
pub(super) struct Needs {
    /// Metadata blocks allocated.
    pub(super) blocks: u64,
    /// Metadata blocks changed.
    pub(super) credits: u64,
}

/// Changes that reach the disk together or not at all.
pub struct Transaction<'v, P: Platform> {
    pub(super) volume: &'v Volume<P>,
    /// Blocks reserved and not yet allocated.
    pub(super) space: u64,
    /// Blocks that this transaction was the first in its group to change.
    dirtied: u64,
    has_changed: bool,
}

impl<P: Platform> Volume<P> {
    #[inline]
    pub(super) fn needs(&self, cost: &Cost) -> Needs {
        // A path has a block on each level of the tallest tree, which may grow by one.
        let path = self.counters.tallest.get() + 1;
        // An insertion may split its whole path. A removal may also merge with a sibling.
        let mut blocks = cost.inserts * path + cost.leaves;
        let seen = (cost.inserts + cost.updates) * path + cost.updates + cost.records + cost.leaves;
        let mut touched = seen;
        if self.has_snapshots() {
            // Each block may be copied aside, with a record in each of two trees. The retention
            // records of an epoch lie together; each copy's record may split a leaf of its own.
            blocks += 2 * seen + 2 * path;
            touched += seen + 2 * path;
        }
        // Each block allocated or freed changes a bitmap block and a summary, as does an inode.
        let bitmaps = (2 * (blocks + seen)).min(self.geometry().block_bitmap.blocks) + 2;
        Needs { blocks, credits: touched + blocks + bitmaps }
    }

    /// Runs `operation` as a transaction, beside others.
    #[inline]
    pub fn transact<R>(
        &self,
        cost: Cost,
        operation: impl FnOnce(&mut Transaction<'_, P>) -> Result<R>,
    ) -> Result<R> {
        self.transact_under(cost, || self.journal.barrier.read(), operation)
    }

    /// Runs `operation` as a transaction while no other runs.
    pub(super) fn transact_alone<R>(
        &self,
        cost: Cost,
        operation: impl FnOnce(&mut Transaction<'_, P>) -> Result<R>,
    ) -> Result<R> {
        self.transact_under(cost, || self.journal.barrier.write(), operation)
    }

    #[inline]
    fn transact_under<G, R>(
        &self,
        cost: Cost,
        lock_barrier: impl Fn() -> G,
        operation: impl FnOnce(&mut Transaction<'_, P>) -> Result<R>,
    ) -> Result<R> {
        let (barrier, mut transaction, credits) = self.begin(&cost, lock_barrier)?;
        let result = operation(&mut transaction);
        transaction.end(credits, result.as_ref().err());
        drop(barrier);
        result
    }

    fn begin<G>(
        &self,
        cost: &Cost,
        lock_barrier: impl Fn() -> G,
    ) -> Result<(G, Transaction<'_, P>, u64)> {
        loop {
            self.journal.check_writable()?;
            let latest = self.counters.latest.get();
            let needs = self.needs(cost);
            // The worst case can exceed a small journal, but then the trees are small too. Only a
            // long value really fills that many blocks, and again as many when copied aside.
            let credits = needs.credits.min(self.journal.capacity);
            if cost.leaves << u32::from(self.has_snapshots()) > self.journal.capacity * 2 / 3 {
                return Err(Error::NoSpace);
            }
            let space = self.reserve_for_transaction(cost, needs.blocks)?;
            let barrier = lock_barrier();
            // A new snapshot would raise the cost.
            if self.counters.latest.get() <= latest && self.journal.take_room(credits) {
                return Ok((barrier, Transaction { space, ..Transaction::new(self) }, credits));
            }
            drop(barrier);
            self.give_back(space);
            self.commit_for_room(credits)?;
        }
    }
}

impl<'v, P: Platform> Transaction<'v, P> {
    /// A transaction without reservations. The caller holds the barrier.
    pub(super) fn new(volume: &'v Volume<P>) -> Self {
        Self { volume, space: 0, dirtied: 0, has_changed: false }
    }

    fn end(self, credits: u64, failure: Option<&Error>) {
        self.volume.journal.settle_room(credits, self.dirtied);
        self.volume.give_back(self.space);
        match failure {
            Some(cause @ (Error::Io | Error::Corrupt { .. })) => self.volume.stop(*cause),
            Some(cause) if self.has_changed => self.volume.stop(*cause),
            _ => {}
        }
    }

    /// Reads the live volume, this transaction's changes included.
    #[inline]
    pub fn reader(&self) -> Reader<'v, P> {
        self.volume.reader(View::Live)
    }

    /// Lets `change` edit the block at `at`, first copying it aside if a snapshot sees it.
    #[inline]
    pub fn edit<R>(
        &mut self,
        at: BlockNumber,
        kind: BlockKind,
        change: impl FnOnce(&mut Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let buffer = self.volume.fetch(at, kind, 0)?;
        let mut block = buffer.lock();
        let header = self.volume.check(&mut block, at, kind)?;
        if kind.in_snapshots() && self.volume.snapshots_see(header.changed) {
            drop(block);
            self.copy_aside(&buffer)?;
            block = buffer.lock();
        }
        self.edit_locked(&buffer, &mut block, change)
    }

    /// Starts a block anew as `header` and zeros, and lets `fill` edit it.
    pub fn create<R>(
        &mut self,
        header: &Header,
        fill: impl FnOnce(&mut Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let buffer = self.volume.platform.zeroed(header.address)?;
        let mut block = buffer.lock();
        block.set_marks(Marks { checked: true, fresh: true, ..block.marks() });
        self.edit_locked(&buffer, &mut block, |editor| {
            editor.put(0, header)?;
            fill(editor)
        })
    }

    #[inline]
    pub(super) fn edit_locked<R>(
        &mut self,
        buffer: &P::Buffer,
        block: &mut impl BufferGuard,
        change: impl FnOnce(&mut Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let mut changed = 0;
        let result = change(&mut Editor::new(block, &mut changed));
        if changed != 0 {
            self.has_changed = true;
            let marks = block.marks();
            block.set_marks(Marks { changed: marks.changed | changed, ..marks });
            if marks.changed == 0 {
                self.dirtied += 1;
                self.volume.journal.join_group(buffer)?;
            }
        }
        result
    }
}
