// SPDX-License-Identifier: GPL-2.0

//! The volume-wide trees, under one lock. A volume without snapshots or clones uses only the
//! record of orphans.

mod references;
mod retention;

use super::format::{orphan_key, Key, LedgerTree};
use super::{InodeNumber, Lock, Platform, Result, Transaction, Tree, View, Volume};

impl<P: Platform> Volume<P> {
    /// One tree of the ledger. Using it needs the ledger's lock, or the only access to the volume.
    #[inline]
    pub fn ledger_tree(&self, tree: LedgerTree) -> Tree {
        Tree::of_ledger(self.geometry(), tree)
    }

    /// The first inode above `after` that is unlinked or half truncated.
    pub fn next_orphan(&self, after: InodeNumber) -> Result<Option<InodeNumber>> {
        let _ledger = self.ledger.read();
        let keys = orphan_key(after).next()..Key::MAX;
        self.ledger_tree(LedgerTree::Orphans).first(self.reader(View::Live), keys, |item| {
            let inode = InodeNumber(item.key.major as u32);
            item.require(orphan_key(inode) == item.key, "an orphan is impossible").map(|()| inode)
        })
    }
}

impl<P: Platform> Transaction<'_, P> {
    /// Adds `inode` to the orphans, or removes it.
    pub(super) fn set_orphan(&mut self, inode: InodeNumber, is_orphan: bool) -> Result {
        let volume = self.volume;
        let _ledger = volume.ledger.write();
        let mut orphans = volume.ledger_tree(LedgerTree::Orphans);
        if is_orphan {
            orphans.insert(self, orphan_key(inode), &[])
        } else {
            orphans.remove(self, orphan_key(inode))
        }
    }
}
