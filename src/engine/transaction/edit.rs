// SPDX-License-Identifier: GPL-2.0

//! The only way to change metadata.
//!
//! A transaction reserves blocks and room in the journal before its first change, so it can fail
//! afterwards only through an I/O error or damage. A redo log cannot undo half an operation, so
//! such a failure stops the journal: the half stays in memory and never reaches the disk.

use super::reader::{Reader, View};
use super::{Keeper, Store};
use crate::engine::base::{
    Block, BlockNumber, Buffer, BufferGuard, Error, Marks, Platform, Result,
};
use crate::engine::format::{BlockKind, Editor, Geometry, Header, Proof};

/// Changes that reach the disk together or not at all.
pub struct Transaction<'v, P: Platform> {
    store: &'v Store<P>,
    keeper: &'v dyn Keeper<P>,
    /// Blocks reserved and not yet allocated.
    pub(in crate::engine) space: u64,
    /// It has no room to copy blocks aside merely to keep a tree compact.
    pub(in crate::engine) is_thrifty: bool,
    /// Blocks that this transaction was the first in its group to change.
    dirtied: u64,
    has_changed: bool,
}

impl<'v, P: Platform> Transaction<'v, P> {
    /// A transaction for which `space` blocks are reserved. The caller holds the barrier.
    #[inline]
    pub(in crate::engine) fn new(
        store: &'v Store<P>,
        keeper: &'v dyn Keeper<P>,
        space: u64,
    ) -> Self {
        Self { store, keeper, space, is_thrifty: false, dirtied: 0, has_changed: false }
    }

    /// Settles the `credits` that the journal promised, and stops it if `failure` leaves a half.
    pub(in crate::engine) fn end(&self, credits: u64, failure: Option<&Error>) {
        let journal = &self.store.journal;
        journal.settle_room(credits, self.dirtied);
        match failure {
            Some(cause @ (Error::Io | Error::Corrupt { .. })) => journal.stop(*cause),
            Some(cause) if self.has_changed => journal.stop(*cause),
            _ => {}
        }
    }

    #[inline]
    pub(in crate::engine) fn store(&self) -> &'v Store<P> {
        self.store
    }

    #[inline]
    pub(in crate::engine) fn keeper(&self) -> &'v dyn Keeper<P> {
        self.keeper
    }

    #[inline]
    pub(in crate::engine) fn geometry(&self) -> &'v Geometry {
        self.store.geometry()
    }

    /// Reads the live volume, this transaction's changes included.
    #[inline]
    pub fn reader(&self) -> Reader<'v, P> {
        Reader::new(self.store, self.keeper, View::Live)
    }

    /// Keeps this transaction from counting unless the data written so far is on the disk.
    ///
    /// With a `proof`, only the data that it covers matters.
    pub(in crate::engine) fn depend_on_data(&mut self, proof: Option<Proof>) -> Result {
        self.store.journal.depend_on_data(proof)
    }

    /// Lets `change` edit the block at `at`, first copying it aside if a snapshot sees it.
    #[inline]
    pub fn edit<R>(
        &mut self,
        at: BlockNumber,
        kind: BlockKind,
        change: impl FnOnce(&mut Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let buffer = self.store.fetch(at, kind, 0)?;
        let mut block = buffer.lock();
        let header = self.store.check(&mut block, at, kind as u32)?;
        if kind.in_snapshots() && self.store.snapshots_see(header.changed) {
            drop(block);
            self.keeper.copy_aside(self, &buffer)?;
            block = buffer.lock();
        }
        self.edit_locked(&buffer, &mut block, change)
    }

    /// Lets `change` edit a block that no snapshot sees, which starts as `header` and zeros unless
    /// it `is_initialised`. A miss reads `ahead` more.
    #[inline]
    pub(in crate::engine) fn edit_or_start(
        &mut self,
        header: &Header,
        ahead: u32,
        is_initialised: impl FnOnce(&Header) -> bool,
        change: impl FnOnce(&mut Editor<'_>) -> Result,
    ) -> Result {
        let buffer = self.store.journal.disk().platform.read(header.address, ahead)?;
        let mut block = buffer.lock();
        if is_initialised(&Header::of(&block)) {
            self.store.check(&mut block, header.address, header.kind)?;
        } else {
            block.fill(0);
            block.set_marks(Marks { checked: true, fresh: true, ..block.marks() });
            self.edit_locked(&buffer, &mut block, |editor| editor.put(0, header))?;
        }
        self.edit_locked(&buffer, &mut block, change)
    }

    /// Replaces a block of file data, which then goes through the log as metadata does.
    pub(in crate::engine) fn write_data(&mut self, at: BlockNumber, data: &Block) -> Result {
        let buffer = self.store.journal.disk().platform.zeroed(at)?;
        let mut block = buffer.lock();
        block.set_marks(Marks { checked: false, fresh: true, ..block.marks() });
        self.store.journal.note_data();
        self.edit_locked(&buffer, &mut block, |editor| editor.write(0, data))
    }

    /// Starts a block anew as `header` and zeros, and lets `fill` edit it.
    pub fn create<R>(
        &mut self,
        header: &Header,
        fill: impl FnOnce(&mut Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let buffer = self.store.journal.disk().platform.zeroed(header.address)?;
        let mut block = buffer.lock();
        block.set_marks(Marks { checked: true, fresh: true, ..block.marks() });
        self.edit_locked(&buffer, &mut block, |editor| {
            editor.put(0, header)?;
            fill(editor)
        })
    }

    #[inline]
    pub(in crate::engine) fn edit_locked<R>(
        &mut self,
        buffer: &P::Buffer,
        block: &mut impl BufferGuard,
        change: impl FnOnce(&mut Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let mut changed = 0;
        let result = change(&mut Editor::new(block, &mut changed));
        if changed != 0 {
            self.has_changed = true;
            self.dirtied += u64::from(self.store.journal.note_change(buffer, block, changed)?);
        }
        result
    }
}
