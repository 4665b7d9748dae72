// SPDX-License-Identifier: GPL-2.0

//! Checked reads of metadata blocks, and the only way to change them.

mod cost;
mod edit;
mod reader;

pub use cost::{Cost, Priority};
pub(super) use cost::{Estimate, Needs, Reach};
pub use edit::Transaction;
pub use reader::{Reader, View};

use crate::engine::base::{BlockNumber, Counter, Epoch, InodeNumber, Platform, Result};
use crate::engine::format::{BlockKind, Geometry, Header, State};
use crate::engine::journal::Journal;

/// What readers and transactions need of the layers above: new blocks, and what snapshots keep.
pub(crate) trait Keeper<P: Platform>: Sync {
    /// Where the contents that `home` had in `epoch` were copied.
    fn find_copy(&self, home: BlockNumber, epoch: Epoch) -> Result<BlockNumber>;

    /// Copies the block in `buffer` for the snapshots that see it. It is checked, and not locked.
    fn copy_aside(&self, transaction: &mut Transaction<'_, P>, buffer: &P::Buffer) -> Result;

    /// Allocates a block for a node of a tree.
    fn allocate_node(&self, transaction: &mut Transaction<'_, P>) -> Result<BlockNumber>;

    /// Frees or retains a node of this kind that its tree no longer has.
    fn release_node(
        &self,
        transaction: &mut Transaction<'_, P>,
        node: BlockNumber,
        kind: BlockKind,
    ) -> Result;
}

/// The fields of [`State`] that no allocator owns.
///
/// Transactions change them in memory, and each commit stores them. That keeps the state block
/// off the path of every operation. The epochs change only while no other transaction runs.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) inode_blocks: Counter,
    pub(crate) tallest: Counter,
    pub(crate) epoch: Counter,
    pub(crate) latest: Counter,
    pub(crate) deleting: Counter,
    pub(crate) rollback: Counter,
}

/// A volume's metadata blocks: their journal, and the epochs that they are stamped with.
pub(crate) struct Store<P: Platform> {
    pub(crate) counters: Counters,
    pub(crate) journal: Journal<P>,
}

impl<P: Platform> Store<P> {
    pub(crate) fn new(journal: Journal<P>) -> Self {
        Self { counters: Counters::default(), journal }
    }

    #[inline]
    pub(crate) fn geometry(&self) -> &Geometry {
        self.journal.disk().geometry()
    }

    /// The counters, with no free blocks or inodes.
    pub(crate) fn state(&self) -> State {
        let Counters { inode_blocks, tallest, epoch, latest, deleting, rollback } = &self.counters;
        State {
            inode_blocks: inode_blocks.get() as u32,
            tallest: tallest.get() as u32,
            epoch: epoch.epoch(),
            latest: latest.epoch(),
            deleting: deleting.epoch(),
            rollback: rollback.epoch(),
            ..State::default()
        }
    }

    pub(crate) fn adopt(&self, state: &State) {
        self.counters.inode_blocks.set(state.inode_blocks.into());
        self.counters.tallest.set(state.tallest.into());
        self.counters.epoch.set_epoch(state.epoch);
        self.counters.latest.set_epoch(state.latest);
        self.counters.deleting.set_epoch(state.deleting);
        self.counters.rollback.set_epoch(state.rollback);
    }

    /// The present epoch.
    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        self.counters.epoch.epoch()
    }

    #[inline]
    pub(crate) fn has_snapshots(&self) -> bool {
        self.counters.latest.get() != 0
    }

    /// Whether a snapshot sees something that has been as it is since `epoch`.
    #[inline]
    pub(crate) fn snapshots_see(&self, epoch: Epoch) -> bool {
        self.has_snapshots() && epoch <= self.counters.latest.epoch()
    }

    /// The most nodes on a path: one on each level of the tallest tree, which may grow by one.
    #[inline]
    pub(crate) fn longest_path(&self) -> u64 {
        self.counters.tallest.get() + 1
    }

    /// The header of a block that is allocated now.
    pub(crate) fn new_header(
        &self,
        kind: BlockKind,
        address: BlockNumber,
        owner: InodeNumber,
    ) -> Header {
        Header { owner, born: self.epoch(), changed: self.epoch(), ..Header::new(kind, address) }
    }
}
