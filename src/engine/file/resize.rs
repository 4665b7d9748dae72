// SPDX-License-Identifier: GPL-2.0

//! Growing, preallocating, punching and zeroing, a transaction for each extent.

use super::{check_range, Target};
use crate::engine::base::{Error, FileBlock, Lock, Platform, Result, BLOCK_BYTES};
use crate::engine::format::{Extent, InodeRecord, FILE_END, GROUP_BITS, MAX_FILE_SIZE};
use crate::engine::inode::{Body, Change, Inode, RECORD_CHANGE};
use crate::engine::space::most_that_fits;
use crate::engine::transaction::{Cost, Priority, View};
use crate::engine::volume::{Update, Volume};
use core::ops::Range;

/// An extent may be split, and a record of the ledger too.
const PUNCH: Cost = Cost::new(Priority::Rearranging, 2, 1, 1);

impl<P: Platform> Update<'_, P> {
    /// Like [`Update::change`], for a change that outdates the file's mappings.
    pub(super) fn remap<R>(
        &mut self,
        inode: &Inode<P>,
        edit: impl FnOnce(&mut Self, &mut Body<P>) -> Result<R>,
    ) -> Result<R> {
        self.change(inode, |transaction, body| {
            inode.version.add(1);
            edit(transaction, body)
        })
    }

    /// Gives the file `size`, together with `change`.
    pub(super) fn resize(&mut self, body: &mut Body<P>, size: u64, change: &Change) -> Result {
        if size > body.record.size && body.record.size % BLOCK_BYTES != 0 {
            // The caller has zeroed the rest of the old last block.
            self.depend_on_data(None)?;
        }
        body.record = InodeRecord { size, ..change.applied_to(&body.record) };
        Ok(())
    }
}

impl<P: Platform> Volume<P> {
    pub(super) fn prepare_size(&self, inode: &Inode<P>, size: u64) -> Result {
        if size > MAX_FILE_SIZE {
            Err(Error::FileTooBig)
        } else {
            self.prepare_file(inode)
        }
    }

    /// Raises a file's size to at least `size` together with `change`. Frees nothing.
    pub fn grow(&self, inode: &Inode<P>, size: u64, change: &Change) -> Result {
        self.prepare_size(inode, size)?;
        self.update_estimated(
            RECORD_CHANGE,
            &|| self.estimate_record_change(inode),
            |transaction| {
                transaction.change(inode, |transaction, body| {
                    transaction.with_spare(body, |transaction, body| {
                        transaction.resize(body, size.max(body.record.size), change)
                    })
                })
            },
        )
    }

    /// Calls `step` on what is left of `range` until the block that it returns is the end.
    pub(super) fn in_steps(
        &self,
        inode: &Inode<P>,
        mut range: Range<FileBlock>,
        mut step: impl FnMut(Range<FileBlock>) -> Result<FileBlock>,
    ) -> Result {
        self.prepare_file(inode)?;
        while !range.is_empty() {
            check_range(&range)?;
            range.start = step(range.clone())?;
        }
        Ok(())
    }

    /// Makes `range` a hole.
    pub fn punch(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result {
        let range = range.start..range.end.min(FILE_END);
        self.abandon(inode, range.clone())?;
        self.in_steps(inode, range, |rest| self.punch_step(inode, rest))
    }

    pub(super) fn punch_step(
        &self,
        inode: &Inode<P>,
        range: Range<FileBlock>,
    ) -> Result<FileBlock> {
        if inode.body.read().first_extent(self.reader(View::Live), range.clone())?.is_none() {
            return Ok(range.end);
        }
        let next = self.update(PUNCH, |transaction| {
            transaction
                .remap(inode, |transaction, body| transaction.unmap_step(body, range.clone()))
        })?;
        Ok(next.unwrap_or(range.end))
    }

    /// Fills the holes in `range` with unwritten extents, except where writes have reserved blocks.
    pub fn preallocate(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result {
        self.in_steps(inode, range, |rest| self.preallocate_step(inode, rest))
    }

    fn preallocate_step(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result<FileBlock> {
        let (start, mapping) = (range.start, self.map(inode, range)?);
        if mapping.target != Target::Hole || mapping.pending {
            return Ok(mapping.range().end);
        }
        most_that_fits(mapping.blocks.min(GROUP_BITS), |data| {
            self.update(Cost { data, ..Cost::new(Priority::Ordinary, 1, 1, 1) }, |transaction| {
                transaction.remap(inode, |transaction, body| {
                    // A page fault may have reserved some of it since.
                    let (hole, _) = self.map_locked(View::Live, body, start..start + data)?;
                    if hole.target != Target::Hole || hole.pending {
                        return Ok(start);
                    }
                    let goal = body.goal(transaction.reader(), start)?;
                    let region = self.allocator.allocate(transaction, goal, hole.blocks)?;
                    let new = Extent {
                        start,
                        region,
                        birth: self.store.epoch(),
                        unwritten: true,
                        cloned: false,
                    };
                    transaction.add_extent(body, new).map(|()| new.end())
                })
            })
        })
    }

    /// Makes `range` read as zeros, and leaves it allocated.
    pub fn zero(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result {
        self.abandon(inode, range.clone())?;
        let mut has_unwritten = false;
        let outcome = self.in_steps(inode, range, |rest| {
            let (mapping, extent) = self.map_locked(View::Live, &inode.body.read(), rest)?;
            match extent {
                None => self.preallocate_step(inode, mapping.range()),
                Some(_) if mapping.shared => {
                    self.punch_step(inode, mapping.range()).map(|_| mapping.start)
                }
                Some(extent) if extent.unwritten => Ok(mapping.range().end),
                Some(_) => self.update(PUNCH, |transaction| {
                    transaction.remap(inode, |transaction, body| {
                        // A write that completed beside the range may have joined the extent.
                        if let Some(whole) =
                            body.first_extent(transaction.reader(), mapping.range())?
                        {
                            has_unwritten = true;
                            transaction.set_unwritten(body, &whole, mapping.range(), true)?;
                        }
                        Ok(mapping.range().end)
                    })
                }),
            }
        });
        // These blocks are next written in place, so no crash may bring their checksums back,
        // and the log must not have older contents to write over them.
        if has_unwritten && self.journal().holds_data() {
            self.checkpoint()?;
        } else if has_unwritten && self.has_checksums(inode) {
            self.commit()?;
        }
        outcome
    }
}
