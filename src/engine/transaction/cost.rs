// SPDX-License-Identifier: GPL-2.0

//! The most that a transaction may need, which it reserves before its first change.

use super::Store;
use crate::engine::base::Platform;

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

/// The same, with the cases that only the engine can tell apart. Each reaches at least as far as
/// the one before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    Ordinary,
    Rearranging,
    /// It removes something, and may use up more than that frees.
    Removing,
    /// It writes to preallocated blocks.
    Preallocated,
    /// It removes a clone that no snapshot has, which may add to the ledger.
    Uncloning,
    /// It gives back what it takes, or it cannot be refused any more.
    Everything,
}

impl From<Priority> for Reach {
    #[inline]
    fn from(priority: Priority) -> Self {
        match priority {
            Priority::Ordinary => Self::Ordinary,
            Priority::Rearranging => Self::Rearranging,
            Priority::Removing => Self::Removing,
            Priority::Prepaid => Self::Everything,
        }
    }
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
pub(crate) struct Needs {
    /// Metadata blocks allocated.
    pub(crate) blocks: u64,
    /// Metadata blocks changed.
    pub(crate) credits: u64,
}

impl Needs {
    #[inline]
    pub(crate) fn of<P: Platform>(cost: &Cost, store: &Store<P>) -> Self {
        let path = store.longest_path();
        // An insertion may split its whole path. A removal may also merge with a sibling.
        let mut blocks = cost.inserts * path + cost.leaves;
        let seen = (cost.inserts + cost.updates) * path + cost.updates + cost.records + cost.leaves;
        let mut touched = seen;
        if store.has_snapshots() {
            // Each block may be copied aside, with a record in each of two trees. The retention
            // records of an epoch lie together; each copy's record may split a leaf of its own.
            blocks += 2 * seen + 2 * path;
            touched += seen + 2 * path;
        }
        // Each block allocated or freed changes a bitmap block and a summary, as does an inode.
        let bitmaps = (2 * (blocks + seen)).min(store.geometry().block_bitmap.blocks) + 2;
        let checksums = u64::from(store.journal.disk().superblock.checksums().is_some());
        Self { blocks, credits: touched + blocks + bitmaps + checksums }
    }
}

/// What a transaction needs, from a look at the very blocks that it will change.
///
/// That takes longer than [`Needs`], so it is for when the volume has no room for the worst case.
#[derive(Clone, Copy)]
pub(crate) struct Estimate {
    /// Metadata blocks allocated.
    pub(crate) blocks: u64,
    pub(crate) reach: Reach,
}

impl Estimate {
    pub(crate) const NOTHING: Self = Self { blocks: 0, reach: Reach::Everything };

    /// For a removal of `cost` that copies at most `copies` blocks aside, and merges no leaves.
    pub(crate) fn of_removal<P: Platform>(
        cost: &Cost,
        store: &Store<P>,
        copies: u64,
        reach: Reach,
    ) -> Self {
        // The trees of retained blocks and of copies may each have a path split as well.
        let paths = cost.inserts + u64::from(store.has_snapshots()) + u64::from(copies > 0);
        Self { blocks: paths * store.longest_path() + 2 * copies, reach }
    }
}
