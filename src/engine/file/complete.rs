// SPDX-License-Identifier: GPL-2.0

//! Making data part of a file once it is on the device.

use super::check_range;
use crate::engine::base::{FileBlock, Platform, Result, Span, BLOCK_BYTES};
use crate::engine::format::{Extent, Proof, Region, MAX_EXTENT_BLOCKS};
use crate::engine::inode::{Body, Inode, Stage, COMPLETION};
use crate::engine::volume::{Update, Volume};
use core::ops::Range;

/// What one step dealt with.
struct Step {
    end: FileBlock,
    /// The blocks whose contents the file now shows for the first time.
    mapped: Option<Region>,
}

impl<P: Platform> Volume<P> {
    /// Maps the blocks that `bytes` were written to, and raises the file's size to their end.
    ///
    /// `checksum` saves the next commit a flush. It must be the CRC32C, from all ones, of exactly
    /// what those whole blocks now hold: a wrong one loses that commit in a crash.
    pub fn complete_write(
        &self,
        inode: &Inode<P>,
        bytes: Range<u64>,
        checksum: Option<u32>,
    ) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        let blocks = FileBlock::touching(&bytes);
        check_range(&blocks)?;
        let mut next = blocks.start;
        while next < blocks.end {
            next = self.update(COMPLETION, |transaction| {
                transaction.change(inode, |transaction, body| {
                    let old_size = body.record.size;
                    // The end of the old last block may have been written separately, unproved.
                    let skips_tail =
                        old_size % BLOCK_BYTES != 0 && old_size < blocks.start.offset();
                    let checksum = checksum.filter(|_| !body.pending.has_direct && !skips_tail);

                    let step = transaction.with_spare(body, |transaction, body| {
                        transaction.map_written(body, next..blocks.end)
                    })?;
                    body.record.size = old_size.max(bytes.end.min(step.end.offset()));
                    if step.mapped.is_some() {
                        inode.version.add(1);
                    }
                    if step.mapped.is_some() || body.record.size > old_size {
                        let whole =
                            step.mapped.filter(|region| region.blocks == blocks.end - blocks.start);
                        transaction.depend_on_data(
                            whole
                                .zip(checksum)
                                .map(|(region, checksum)| Proof { region, checksum }),
                        )?;
                    }
                    Ok(step.end)
                })
            })?;
        }
        Ok(())
    }
}

impl<P: Platform> Update<'_, P> {
    fn map_written(&mut self, body: &mut Body<P>, range: Range<FileBlock>) -> Result<Step> {
        let (volume, start) = (self.volume, range.start);
        let (_, blocks) = body.pending.first_run(range);
        let range = start..start + blocks;
        let write = body.pending.at(range.clone());
        let mapped = match write.map(|span| span.value) {
            Some(Stage::Placed(block)) => {
                let blocks = blocks.min(volume.allocator.group_room(block)).min(MAX_EXTENT_BLOCKS);
                let (region, birth) = (Region { start: block, blocks }, volume.store.epoch());
                let new = self.remap_step(
                    body,
                    &Extent { start, region, birth, unwritten: false, cloned: false },
                )?;
                volume.allocator.allocate_claimed(self, new.region)?;
                new
            }
            // A later write has reserved these blocks. This one went in place, or was completed.
            Some(Stage::Reserved) => return Ok(Step { end: range.end, mapped: None }),
            Some(Stage::Converting) | None => {
                match body.first_extent(self.reader(), range.clone())? {
                    Some(old) if old.unwritten && old.start <= start => {
                        self.set_unwritten(body, &old, range.clone(), false)?;
                        old.within(range)
                    }
                    Some(old) if old.start <= start => {
                        return Ok(Step { end: old.end().min(range.end), mapped: None })
                    }
                    next => {
                        return Ok(Step {
                            end: next.map_or(range.end, |next| next.start),
                            mapped: None,
                        })
                    }
                }
            }
        };
        if let Some(span) = write {
            body.pending.remove(&Span { end: mapped.end().0, ..span })?;
        }
        Ok(Step { end: mapped.end(), mapped: Some(mapped.region) })
    }
}
