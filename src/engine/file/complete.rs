// SPDX-License-Identifier: GPL-2.0

//! Making data part of a file once it is on the device.

use super::{check_range, Target};
use crate::engine::base::{
    Error, FileBlock, List, Lock, Platform, Result, Span, BLOCK_BYTES, BLOCK_SIZE,
};
use crate::engine::checksums::Checksums;
use crate::engine::format::{
    data_checksum, Digest, Extent, Proof, Region, MAX_EXTENT_BLOCKS, MAX_PROOF_BLOCKS,
};
use crate::engine::inode::{Body, Inode, Stage, COMPLETION};
use crate::engine::transaction::View;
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
    ///
    /// If the file has checksums, the blocks are read back for those.
    /// [`Volume::complete_checksummed_write`] is quicker, and notices a write that the device lost.
    pub fn complete_write(
        &self,
        inode: &Inode<P>,
        bytes: Range<u64>,
        checksum: Option<u32>,
    ) -> Result {
        if self.has_checksums(inode) && !bytes.is_empty() {
            let checksums = self.read_back(inode, FileBlock::touching(&bytes))?;
            if checksum.is_some_and(|own| own != Digest::EMPTY.followed_by(&checksums).checksum) {
                return Err(Error::Io);
            }
            return self.complete_checksummed_write(inode, bytes, &checksums);
        }
        let blocks = FileBlock::touching(&bytes);
        self.complete_in_steps(inode, &bytes, |transaction, body, rest| {
            let size = body.record.size;
            // The end of the old last block may have been written separately, unproved.
            let skips_tail = size % BLOCK_BYTES != 0 && size < blocks.start.offset();
            let checksum = checksum.filter(|_| !body.pending.has_direct && !skips_tail);
            let step = transaction.map_written(body, rest, None)?;
            let whole = step.mapped.filter(|region| region.blocks == blocks.end - blocks.start);
            Ok((step, whole.and(checksum)))
        })
    }

    /// The same, with the checksum of each whole block exactly as it was written.
    pub fn complete_checksummed_write(
        &self,
        inode: &Inode<P>,
        bytes: Range<u64>,
        checksums: &[u32],
    ) -> Result {
        let blocks = FileBlock::touching(&bytes);
        let Some(table) = self.checksums_of(inode) else {
            return self.complete_write(inode, bytes, proof_of(checksums));
        };
        if !bytes.is_empty() && checksums.len() as u64 != blocks.end - blocks.start {
            return Err(Error::Invalid);
        }
        self.complete_in_steps(inode, &bytes, |transaction, body, rest| {
            let (reader, start) = (transaction.reader(), rest.start);
            let checksums = &checksums[(start - blocks.start) as usize..];
            // Replacing a block clears the digest, and hides the checksum that it had.
            let digest = body.digest_after(reader, table, start, &checksums[..1])?;
            let step = transaction.map_written(body, rest, Some(table))?;
            let Some(region) = step.mapped else { return Ok((step, None)) };
            let checksums = &checksums[..region.blocks as usize];
            table.store(transaction, region.start, checksums)?;
            body.record.set_digest(digest);
            if digest.blocks == start.0 + 1 {
                body.record.set_digest(body.digest_after(
                    reader,
                    table,
                    start + 1,
                    &checksums[1..],
                )?);
            }
            Ok((step, proof_of(checksums)))
        })
    }

    /// Replaces the checksums of the written blocks from `first` on, whatever those hold.
    ///
    /// This is for filling a volume that is not published, whose blocks are mapped before they are
    /// written. Calls for one file go in order.
    pub fn replace_checksums(
        &self,
        inode: &Inode<P>,
        first: FileBlock,
        checksums: &[u32],
    ) -> Result {
        let table = self.checksums_of(inode).ok_or(Error::Invalid)?;
        self.in_steps(inode, first..first + checksums.len() as u64, |rest| {
            self.update(COMPLETION, |transaction| {
                transaction.change(inode, |transaction, body| {
                    let reader = transaction.reader();
                    let mapping = self.find_target(reader, body, rest.clone())?.0;
                    let Target::Written(home) = mapping.target else { return Err(Error::Invalid) };
                    let blocks = mapping.blocks.min(table.room(reader, home));
                    let checksums = &checksums[(rest.start - first) as usize..][..blocks as usize];
                    let digest = body.digest_after(reader, table, rest.start, checksums)?;
                    body.record.set_digest(digest);
                    table.store(transaction, home, checksums).map(|()| rest.start + blocks)
                })
            })
        })
    }

    /// Calls `step`, which also gives the checksum of what it maps, until all of `bytes` is done.
    #[inline]
    fn complete_in_steps(
        &self,
        inode: &Inode<P>,
        bytes: &Range<u64>,
        step: impl Fn(&mut Update<'_, P>, &mut Body<P>, Range<FileBlock>) -> Result<(Step, Option<u32>)>,
    ) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        let mut rest = FileBlock::touching(bytes);
        check_range(&rest)?;
        while !rest.is_empty() {
            rest.start = self.update(COMPLETION, |transaction| {
                transaction.change(inode, |transaction, body| {
                    let old_size = body.record.size;
                    let (Step { end, mapped }, checksum) = transaction
                        .with_spare(body, |transaction, body| {
                            step(transaction, body, rest.clone())
                        })?;
                    body.record.size = old_size.max(bytes.end.min(end.offset()));
                    if mapped.is_some() {
                        inode.version.add(1);
                    }
                    if mapped.is_some() || body.record.size > old_size {
                        let proof = |(region, checksum)| Proof { region, checksum };
                        transaction.depend_on_data(mapped.zip(checksum).map(proof))?;
                    }
                    Ok(end)
                })
            })?;
        }
        Ok(())
    }

    /// The checksums of what the device holds where `blocks` were placed.
    fn read_back(&self, inode: &Inode<P>, blocks: Range<FileBlock>) -> Result<P::Vec<u32>> {
        check_range(&blocks)?;
        let (mut checksums, mut pages) = (P::Vec::<u32>::default(), P::allocate_pages(1)?);
        checksums.try_reserve((blocks.end - blocks.start) as usize)?;
        let body = inode.body.read();
        for block in (blocks.start.0..blocks.end.0).map(FileBlock) {
            let mapped = body.first_extent(self.reader(View::Live), block..block + 1)?;
            let mapped = mapped.map(|extent| extent.within(block..block + 1).region.start);
            if let Some(home) = body.pending.placement_of(block).or(mapped) {
                self.platform().read_pages(home, &mut pages, 1)?;
            }
            checksums.push(data_checksum::<P>(&pages[..BLOCK_SIZE]))?;
        }
        Ok(checksums)
    }
}

/// The checksum that a proof has of blocks with `checksums`, if they are few enough for one.
fn proof_of(checksums: &[u32]) -> Option<u32> {
    (checksums.len() as u64 <= MAX_PROOF_BLOCKS)
        .then(|| Digest::EMPTY.followed_by(checksums).checksum)
}

impl<P: Platform> Update<'_, P> {
    /// Maps the start of `range`, as far as one block of the `table` has its checksums.
    fn map_written(
        &mut self,
        body: &mut Body<P>,
        range: Range<FileBlock>,
        table: Option<Checksums>,
    ) -> Result<Step> {
        let reader = self.reader();
        let room = |first| table.map_or(MAX_EXTENT_BLOCKS, |table| table.room(reader, first));
        let (volume, start) = (self.volume, range.start);
        let (_, blocks) = body.pending.first_run(range);
        let range = start..start + blocks;
        let write = body.pending.at(range.clone());
        let mapped = match write.map(|span| span.value) {
            Some(Stage::Placed(block)) => {
                let blocks = blocks.min(volume.allocator.group_room(block)).min(room(block));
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
                        let part = old.within(range);
                        let part = part.prefix(room(part.region.start));
                        self.set_unwritten(body, &old, part.start..part.end(), false)?;
                        part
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
            body.pending.remove(volume, &Span { end: mapped.end().0, ..span })?;
        }
        Ok(Step { end: mapped.end(), mapped: Some(mapped.region) })
    }
}
