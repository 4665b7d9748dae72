// SPDX-License-Identifier: GPL-2.0

//! Choosing new blocks for data that is about to be written back unchanged, to defragment it.

use super::check_range;
use crate::engine::base::{Error, FileBlock, Lock, Platform, Result};
use crate::engine::inode::{Inode, Stage};
use crate::engine::transaction::{Reach, View};
use crate::engine::volume::Volume;
use core::ops::Range;

impl<P: Platform> Volume<P> {
    /// Places `range`, which is written, in as few new runs as can be found, and returns how many.
    ///
    /// Whatever the outcome, the caller writes the range back or calls [`Volume::abandon`]. Fails
    /// with [`Error::Busy`] if it has a pending write.
    pub fn place_elsewhere(&self, inode: &Inode<P>, mut range: Range<FileBlock>) -> Result<u64> {
        check_range(&range)?;
        self.prepare_file(inode)?;
        let (reader, whole) = (self.reader(View::Live), range.end - range.start);
        let mut body = self
            .reclaiming(|| {
                let mut body = inode.body.write();
                if body.pending.first_run(range.clone()) != (false, whole) {
                    return Ok(None);
                }
                body.pending.add(self, range.clone(), Stage::Reserved, true, Reach::Ordinary)?;
                Ok(Some(body))
            })?
            .ok_or(Error::Busy)?;
        inode.version.add(1);
        let mut runs = 0;
        while !range.is_empty() {
            let (goal, wanted) = (body.goal(reader, range.start)?, range.end - range.start);
            let mut region = self.allocator.claim(reader, goal, wanted)?;
            if goal.is_some() && region.blocks < wanted {
                // What follows the previous block is most likely a gap that an overwrite left.
                self.allocator.unclaim(region)?;
                region = self.allocator.claim(reader, None, wanted)?;
            }
            body.pending.place(range.start, region)?;
            range.start = range.start + region.blocks;
            runs += 1;
        }
        Ok(runs)
    }
}
