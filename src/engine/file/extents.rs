// SPDX-License-Identifier: GPL-2.0

//! The extents in a file's tree. Each change here is bounded, so it fits in a transaction.

use crate::engine::base::{BlockNumber, FileBlock, Platform, Result};
use crate::engine::format::{Digest, Extent, ItemKind, FILE_END};
use crate::engine::inode::Body;
use crate::engine::space::Goal;
use crate::engine::transaction::Reader;
use crate::engine::volume::Update;
use core::ops::Range;

impl<P: Platform> Body<P> {
    /// The whole of the first extent that overlaps `range`.
    #[inline]
    pub(super) fn first_extent(
        &self,
        reader: Reader<'_, P>,
        range: Range<FileBlock>,
    ) -> Result<Option<Extent>> {
        if self.record.blocks == 0 || range.start >= FILE_END {
            return Ok(None);
        }
        let keys = ItemKind::Extent.keys_from(range.start.0 + 1);
        let extent =
            self.tree.first(reader, keys, |item| Extent::parse(&item, reader.geometry()))?;
        Ok(extent.filter(|extent| extent.start < range.end))
    }

    /// Where blocks for `start` would continue the file on the device.
    pub(super) fn goal(&self, reader: Reader<'_, P>, start: FileBlock) -> Result<Option<Goal>> {
        let Some(previous) = start.0.checked_sub(1).map(FileBlock) else {
            return Ok(None);
        };
        let block = match self.pending.placement_of(previous) {
            Some(block) => Some(block),
            None => self
                .first_extent(reader, previous..start)?
                .map(|extent| extent.within(previous..start).region.start),
        };
        Ok(block.map(|block| Goal { block: block + 1, file_blocks: start.0 }))
    }
}

impl<P: Platform> Update<'_, P> {
    /// Puts `new` in a hole, joined with its neighbours where they continue each other.
    pub(super) fn add_extent(&mut self, body: &mut Body<P>, new: Extent) -> Result {
        let (reader, mut before) = (self.reader(), None);
        let after = body.tree.scan(reader, ItemKind::Extent.keys_from(new.start.0), |item| {
            let extent = Extent::parse(&item, reader.geometry())?;
            if extent.end() == new.start {
                before = Some(extent);
                return Ok(None);
            }
            item.require(extent.start >= new.end(), "extents overlap").map(|()| Some(extent))
        })?;
        body.record.blocks += new.region.blocks;

        let joined = before.and_then(|before| before.join(&new));
        let absorbed = before.filter(|_| joined.is_some());
        let grown = joined.unwrap_or(new);
        match (absorbed, after.and_then(|after| grown.join(&after))) {
            (None, None) => body.tree.insert(self, new.key(), &[&new.encode()]),
            (Some(before), None) => {
                body.tree.replace(self, before.key(), grown.key(), &grown.encode())
            }
            (absorbed, Some(whole)) => {
                body.tree.replace(self, whole.key(), whole.key(), &whole.encode())?;
                absorbed.map_or(Ok(()), |before| body.tree.remove(self, before.key()))
            }
        }
    }

    /// Makes a hole of `part` of `whole`, without releasing the blocks.
    fn cut_extent(&mut self, body: &mut Body<P>, whole: &Extent, part: &Extent) -> Result {
        body.record.blocks = body.record.blocks.saturating_sub(part.region.blocks);
        if part.start.0 < body.record.digest().blocks {
            body.record.set_digest(Digest::EMPTY);
        }
        let [before, after] = [whole.start..part.start, part.end()..whole.end()]
            .map(|range| Some(whole.within(range)).filter(|rest| rest.region.blocks > 0));
        let Some(kept) = after.or(before) else {
            return body.tree.remove(self, whole.key());
        };
        body.tree.replace(self, whole.key(), kept.key(), &kept.encode())?;
        match after.and(before) {
            Some(before) => body.tree.insert(self, before.key(), &[&before.encode()]),
            None => Ok(()),
        }
    }

    /// Marks the blocks of `whole` that lie in `range` as written or unwritten.
    pub(super) fn set_unwritten(
        &mut self,
        body: &mut Body<P>,
        whole: &Extent,
        range: Range<FileBlock>,
        unwritten: bool,
    ) -> Result {
        let part = whole.within(range);
        self.cut_extent(body, whole, &part)?;
        self.add_extent(body, Extent { unwritten, ..part })
    }

    fn move_references(
        &mut self,
        blocks: u64,
        gained: Option<BlockNumber>,
        lost: Option<&Extent>,
    ) -> Result<u64> {
        let volume = self.volume;
        volume.ledger.move_references(self, &volume.allocator, blocks, gained, lost)
    }

    /// Unmaps the start of the first extent in `range`, and returns where to go on.
    pub(super) fn unmap_step(
        &mut self,
        body: &mut Body<P>,
        range: Range<FileBlock>,
    ) -> Result<Option<FileBlock>> {
        let Some(whole) = body.first_extent(self.reader(), range.clone())? else {
            return Ok(None);
        };
        let part = whole.within(range);
        self.unmap_part(body, &whole, &part, None).map(|blocks| Some(part.start + blocks))
    }

    fn unmap_part(
        &mut self,
        body: &mut Body<P>,
        whole: &Extent,
        part: &Extent,
        gained: Option<BlockNumber>,
    ) -> Result<u64> {
        let blocks = self.move_references(part.region.blocks, gained, Some(part))?;
        self.cut_extent(body, whole, &part.prefix(blocks)).map(|()| blocks)
    }

    /// Maps the start of `new` in place of whatever is there, and returns the part that it mapped.
    ///
    /// A cloned extent gains a reference. Any other is for the caller to allocate.
    pub(super) fn remap_step(&mut self, body: &mut Body<P>, new: &Extent) -> Result<Extent> {
        let gained = new.cloned.then_some(new.region.start);
        let range = new.start..new.end();
        let blocks = match body.first_extent(self.reader(), range.clone())? {
            Some(old) if old.start <= new.start => {
                self.unmap_part(body, &old, &old.within(range), gained)?
            }
            next => self.move_references(
                next.map_or(range.end, |next| next.start) - new.start,
                gained,
                None,
            )?,
        };
        self.add_extent(body, new.prefix(blocks)).map(|()| new.prefix(blocks))
    }
}
