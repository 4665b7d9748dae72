// SPDX-License-Identifier: GPL-2.0

//! The volume-wide trees, under one lock. A volume without snapshots or clones uses only the
//! record of orphans.

mod references;
mod retention;
mod snapshots;

pub use snapshots::{check_snapshot_name, Snapshot};

use crate::engine::base::{
    Counter, InodeNumber, Lock, LockClass, Platform, RangeMap, Result, SpanValue,
};
use crate::engine::format::{orphan_key, Key, LedgerTree};
use crate::engine::transaction::{Reader, Transaction};
use crate::engine::tree::Tree;

/// Orphans, reference counts, snapshots, and what is kept for those.
pub(crate) struct Ledger<P: Platform> {
    /// Guards the trees, and holds the data blocks that have lost their last but one owner in a
    /// commit that is still in the log.
    unshared: P::Lock<RangeMap<P, Commit>>,
    /// The last commit in `unshared`, or 0 once there is none. Changes under its lock.
    last_unshare: Counter,
}

/// A commit's sequence number.
#[derive(Clone, Copy, PartialEq)]
struct Commit(u64);

impl SpanValue for Commit {
    fn advanced(self, _distance: u64) -> Self {
        self
    }
}

impl<P: Platform> Ledger<P> {
    pub(crate) fn new() -> Result<Self> {
        let unshared = Lock::new(LockClass::Ledger, RangeMap::default())?;
        Ok(Self { unshared, last_unshare: Counter::new(0) })
    }

    /// Takes the ledger's lock, shared.
    pub(crate) fn read(&self) -> impl Sized + '_ {
        self.unshared.read()
    }

    /// Takes the ledger's lock alone.
    pub(crate) fn write(&self) -> impl Sized + '_ {
        self.unshared.write()
    }

    /// The first inode above `after` that is unlinked or half truncated.
    pub(crate) fn next_orphan(
        &self,
        reader: Reader<'_, P>,
        after: InodeNumber,
    ) -> Result<Option<InodeNumber>> {
        let _ledger = self.read();
        let keys = orphan_key(after).next()..Key::MAX;
        Tree::of_ledger(reader.geometry(), LedgerTree::Orphans).first(reader, keys, |item| {
            let inode = InodeNumber(item.key.major as u32);
            item.require(orphan_key(inode) == item.key, "an orphan is impossible").map(|()| inode)
        })
    }

    /// Adds `inode` to the orphans, or removes it.
    pub(crate) fn set_orphan(
        &self,
        transaction: &mut Transaction<'_, P>,
        inode: InodeNumber,
        is_orphan: bool,
    ) -> Result {
        let _ledger = self.write();
        let mut orphans = Tree::of_ledger(transaction.geometry(), LedgerTree::Orphans);
        if is_orphan {
            orphans.insert(transaction, orphan_key(inode), &[])
        } else {
            orphans.remove(transaction, orphan_key(inode))
        }
    }
}
