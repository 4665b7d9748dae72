// SPDX-License-Identifier: GPL-2.0

//! Reflinks: making one file map the blocks of another.

use super::{check_range, Target};
use crate::engine::base::{Error, FileBlock, Lock, Platform, Result};
use crate::engine::format::Extent;
use crate::engine::inode::{Change, Inode};
use crate::engine::transaction::{Cost, Priority};
use crate::engine::volume::{Update, Volume};
use core::ops::Range;

/// An extent is split and added, and two records of the ledger are split or added.
const CLONE: Cost = Cost::new(Priority::Ordinary, 3, 2, 2);

impl<P: Platform> Volume<P> {
    /// Makes `to` of `destination` share the blocks of `source` from `from` on.
    ///
    /// Each block changes from the old contents to the new in one step. The destination's size
    /// rises with the steps, up to `size`. The source has no writes pending in the range. Both
    /// files have checksums, or neither has.
    pub fn clone_range(
        &self,
        source: &Inode<P>,
        from: FileBlock,
        destination: &Inode<P>,
        to: Range<FileBlock>,
        size: u64,
    ) -> Result {
        self.prepare_file(source)?;
        let in_source = |range: &Range<FileBlock>| {
            from + (range.start - to.start)..from + (range.end - to.start)
        };
        let overlaps =
            source.number == destination.number && from < to.end && to.start < in_source(&to).end;
        if overlaps || self.has_checksums(source) != self.has_checksums(destination) {
            return Err(Error::Invalid);
        }
        self.abandon(destination, to.clone())?;
        self.in_steps(destination, to.clone(), |rest| {
            check_range(&in_source(&rest))?;
            let mapping = self.map(source, in_source(&rest))?;
            let part = rest.start..rest.start + mapping.blocks;
            if !matches!(mapping.target, Target::Written(_)) {
                return self.punch_step(destination, part);
            }
            self.update(CLONE, |transaction| {
                let shared = transaction.mark_cloned(source, mapping.range())?;
                let digest = source.body.read().record.digest();
                transaction.depend_on_data(None)?;
                transaction.remap(destination, |transaction, body| {
                    let end = transaction
                        .remap_step(body, &Extent { start: part.start, ..shared })?
                        .end();
                    body.record.size = body.record.size.max(size.min(end.offset()));
                    let is_from_start = part.start.0 == 0 && shared.start.0 == 0;
                    if is_from_start
                        && (1..=end.0).contains(&digest.blocks)
                        && self.has_checksums(destination)
                    {
                        body.record.set_digest(digest);
                    }
                    Ok(end)
                })
            })
        })?;
        if destination.attributes().size < size {
            self.grow(destination, size, &Change::default())?;
        }
        Ok(())
    }
}

impl<P: Platform> Update<'_, P> {
    /// Marks the extent that holds `range` as cloned, and returns that part of it.
    fn mark_cloned(&mut self, inode: &Inode<P>, range: Range<FileBlock>) -> Result<Extent> {
        self.remap(inode, |transaction, body| {
            let old = body.first_extent(transaction.reader(), range.clone())?;
            let old = old
                .filter(|old| old.start <= range.start && !old.unwritten)
                .ok_or(Error::Invalid)?;
            let new = Extent { cloned: true, ..old };
            if !old.cloned {
                body.tree.replace(transaction, old.key(), new.key(), &new.encode())?;
            }
            Ok(new.within(range))
        })
    }
}
