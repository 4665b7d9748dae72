// SPDX-License-Identifier: GPL-2.0

//! Deleting an inode of any type.

use crate::engine::base::{Error, FileBlock, Platform, Result};
use crate::engine::format::{InodeRecord, ItemKind, Key, FILE_END};
use crate::engine::inode::{Body, Inode};
use crate::engine::transaction::{Cost, Priority, View};
use crate::engine::volume::{Update, Volume};

/// An item and the orphan record go, and a record of the ledger may be split or added.
const DELETION: Cost = Cost::new(Priority::Removing, 1, 2, 1);

impl<P: Platform> Volume<P> {
    /// Frees an inode that has no names, with all that it holds.
    ///
    /// That takes a transaction for each item. After a crash the inode is still an orphan.
    pub fn delete(&self, inode: &Inode<P>) -> Result {
        self.release(inode)?;
        let step = |transaction: &mut Update<'_, P>, body: &mut Body<P>| {
            if body.record.links != 0 {
                return Err(Error::Invalid);
            }
            let first = |body: &Body<P>| body.tree.first_key(self.reader(View::Live), Key::ALL);
            if let Some(key) = first(body)? {
                let is_extent = ItemKind::of(key) == Some(ItemKind::Extent);
                if !(is_extent && transaction.unmap_step(body, FileBlock(0)..FILE_END)?.is_some()) {
                    body.tree.remove(transaction, key)?;
                }
                if first(body)?.is_some() {
                    return Ok(false);
                }
            }
            body.record =
                InodeRecord { generation: body.record.generation, ..InodeRecord::default() };
            body.tree.growth = 0;
            Ok(true)
        };
        let estimate = || self.estimate_step(&DELETION, inode, None);
        let whole = |record: &InodeRecord| (record.links == 0).then_some(FileBlock(0));
        self.free_in_steps(inode, whole, || {
            self.update_estimated(DELETION, &estimate, |transaction| {
                let is_done = transaction.change(inode, step)?;
                if is_done {
                    self.allocator.free_inode(transaction, inode.number)?;
                }
                Ok(!is_done)
            })
        })
    }
}
