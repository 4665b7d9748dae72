// SPDX-License-Identifier: GPL-2.0

//! A volume: the journal, the allocator and the ledger, joined together.

mod open;
mod syncing;
mod update;

pub(super) use update::Update;

use crate::engine::base::{BlockNumber, Epoch, InodeNumber, Platform, Result};
use crate::engine::format::{BlockKind, Geometry, Header, LedgerTree, Region, State, Superblock};
use crate::engine::journal::Journal;
use crate::engine::ledger::Ledger;
use crate::engine::space::{Allocator, Usage};
use crate::engine::transaction::{Keeper, Reader, Store, Transaction, View};
use crate::engine::tree::Tree;

/// A volume, shared by its live mount and those of its snapshots. Dropping it writes nothing.
pub struct Volume<P: Platform> {
    /// The epoch of each snapshot that is open, as often as it is.
    pub(super) open_snapshots: P::Lock<P::Vec<Epoch>>,
    pub(super) ledger: Ledger<P>,
    pub(super) allocator: Allocator<P>,
    pub(super) store: Store<P>,
}

impl<P: Platform> Keeper<P> for Volume<P> {
    fn find_copy(&self, home: BlockNumber, epoch: Epoch) -> Result<BlockNumber> {
        self.ledger.find_copy(self.reader(View::Live), home, epoch)
    }

    fn copy_aside(&self, transaction: &mut Transaction<'_, P>, buffer: &P::Buffer) -> Result {
        self.ledger.copy_aside(transaction, &self.allocator, buffer)
    }

    fn allocate_node(&self, transaction: &mut Transaction<'_, P>) -> Result<BlockNumber> {
        self.allocator.allocate_metadata(transaction)
    }

    fn release_node(
        &self,
        transaction: &mut Transaction<'_, P>,
        node: BlockNumber,
        kind: BlockKind,
    ) -> Result {
        if !kind.in_snapshots() {
            return self.allocator.free(transaction, Region::single(node));
        }
        let born = transaction.reader().read(node, kind, |block| Ok(Header::of(block).born))?;
        self.ledger.release(transaction, &self.allocator, Region::single(node), born)
    }
}

impl<P: Platform> Volume<P> {
    #[inline]
    pub(super) fn journal(&self) -> &Journal<P> {
        &self.store.journal
    }

    /// The platform that the volume was opened on.
    #[inline]
    pub fn platform(&self) -> &P {
        &self.journal().disk().platform
    }

    /// The superblock as it was when the volume was opened. For the label, see [`Volume::label`].
    #[inline]
    pub fn superblock(&self) -> &Superblock {
        &self.journal().disk().superblock
    }

    /// Where the volume's regions are.
    #[inline]
    pub fn geometry(&self) -> &Geometry {
        self.store.geometry()
    }

    /// Reads metadata blocks as `view` sees them.
    #[inline]
    pub fn reader(&self, view: View) -> Reader<'_, P> {
        Reader::new(&self.store, self, view)
    }

    /// What `ask` finds in the newest snapshot, unless there is none or it cannot be read.
    ///
    /// The snapshot may be deleted meanwhile, but none of its blocks is freed while it is the newest.
    pub(super) fn ask_newest_snapshot<R>(&self, ask: impl Fn(View) -> Result<R>) -> Option<R> {
        let newest = || Some(self.store.counters.latest.epoch()).filter(|epoch| *epoch != Epoch(0));
        loop {
            let epoch = newest()?;
            let answer = ask(View::Snapshot(epoch));
            if newest() == Some(epoch) {
                return answer.ok();
            }
        }
    }

    /// The counters as they are in memory.
    pub fn state(&self) -> State {
        self.allocator.count_in(self.store.state())
    }

    /// How much of the volume is free.
    pub fn usage(&self) -> Usage {
        self.allocator.usage()
    }

    /// One tree of the ledger. Using it needs the only access to the volume.
    #[inline]
    pub fn ledger_tree(&self, tree: LedgerTree) -> Tree {
        Tree::of_ledger(self.geometry(), tree)
    }

    /// The first inode above `after` that is unlinked or half truncated.
    pub fn next_orphan(&self, after: InodeNumber) -> Result<Option<InodeNumber>> {
        self.ledger.next_orphan(self.reader(View::Live), after)
    }

    /// The header of a block that is allocated now.
    pub fn new_header(&self, kind: BlockKind, address: BlockNumber, owner: InodeNumber) -> Header {
        self.store.new_header(kind, address, owner)
    }

    /// Where the contents that `home` had in `epoch` were copied.
    pub fn find_copy(&self, home: BlockNumber, epoch: Epoch) -> Result<BlockNumber> {
        Keeper::find_copy(self, home, epoch)
    }
}
