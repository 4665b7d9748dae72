// SPDX-License-Identifier: GPL-2.0

//! Giving a file blocks that no snapshot holds, without copying, for swap.

use super::Target;
use crate::engine::base::{Error, FileBlock, Lock, Platform, Result};
use crate::engine::format::Extent;
use crate::engine::inode::Inode;
use crate::engine::space::most_that_fits;
use crate::engine::transaction::{Cost, Priority};
use crate::engine::volume::Volume;
use core::ops::Range;

impl<P: Platform> Volume<P> {
    /// Whether any block in `range` is mapped twice by live files. Snapshots do not count.
    pub fn has_clones(&self, inode: &Inode<P>, mut range: Range<FileBlock>) -> Result<bool> {
        let (body, reader) = (inode.body.read(), self.reader(inode.view));
        while !range.is_empty() {
            let Some(extent) = body.first_extent(reader, range.clone())? else { break };
            let part = extent.within(range.clone());
            match self.ledger.sharing(reader, &part)? {
                (true, _) => return Ok(true),
                (false, blocks) => range.start = part.start + blocks,
            }
        }
        Ok(false)
    }

    /// Replaces the blocks in `range` that a snapshot holds by unwritten ones, which read as zeros.
    ///
    /// A failure leaves no hole. Fails with [`Error::Busy`] if the range has clones.
    pub fn renew(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result {
        if self.has_clones(inode, range.clone())? {
            return Err(Error::Busy);
        }
        self.abandon(inode, range.clone())?;
        self.in_steps(inode, range, |rest| {
            let mapping = self.map(inode, rest)?;
            let (Target::Written(old) | Target::Unwritten(old), true) =
                (mapping.target, mapping.shared)
            else {
                return Ok(mapping.range().end);
            };
            // One step lets go of blocks in one group only.
            most_that_fits(mapping.blocks.min(self.allocator.group_room(old)), |data| {
                self.update(
                    Cost { data, ..Cost::new(Priority::Ordinary, 3, 1, 1) },
                    |transaction| {
                        transaction.remap(inode, |transaction, body| {
                            let (start, birth) = (mapping.start, self.store.epoch());
                            let goal = body.goal(transaction.reader(), start)?;
                            let region = self.allocator.allocate(transaction, goal, data)?;
                            let new =
                                Extent { start, region, birth, unwritten: true, cloned: false };
                            transaction.remap_step(body, &new).map(|mapped| mapped.end())
                        })
                    },
                )
            })
        })
    }
}
