// SPDX-License-Identifier: GPL-2.0

//! Where file data is read from and written to.
//!
//! A write reserves space as it dirties the cache, is given blocks when it is written back, and
//! enters the file's tree only once the device has it. A direct write starts at the second step.

use super::{swap, Exclusive, Inode, Mount};
use crate::engine::{FileBlock, Mapping, Placement, PlacementKind, Target, Writer, BLOCK_BYTES};
use crate::vfs::{self, Backing, Extent, Intent};
use core::ops::Range;
use kernel::prelude::*;

pub(super) fn is_aligned(bytes: &Range<u64>) -> bool {
    (bytes.start | bytes.end) % BLOCK_BYTES == 0
}

fn extent(start: FileBlock, blocks: u64, backing: Backing) -> Extent {
    Extent { range: start.offset()..(start + blocks).offset(), backing, shared: false }
}

/// What the device holds for a range.
fn stored(mapping: &Mapping) -> Extent {
    let backing = match mapping.target {
        Target::Hole => Backing::Hole,
        Target::Unwritten(block) => Backing::Unwritten(block.0 * BLOCK_BYTES),
        Target::Written(block) => Backing::Written(block.0 * BLOCK_BYTES),
    };
    extent(mapping.start, mapping.blocks, backing)
}

/// Where the old contents are, for a range that has been reserved.
fn reserved(mapping: &Mapping) -> Extent {
    match mapping.target {
        Target::Written(_) => stored(mapping),
        _ => Extent { backing: Backing::Delayed, ..stored(mapping) },
    }
}

fn reported(mapping: &Mapping) -> Extent {
    match mapping.target {
        Target::Hole if mapping.pending => reserved(mapping),
        Target::Hole => stored(mapping),
        _ => Extent { shared: mapping.shared, ..stored(mapping) },
    }
}

fn placed(placement: &Placement) -> Extent {
    let address = placement.block.0 * BLOCK_BYTES;
    let backing = match placement.kind {
        PlacementKind::Overwrite => Backing::Written(address),
        PlacementKind::Fresh => Backing::Unwritten(address),
        PlacementKind::Replacement => Backing::Replacement(address),
    };
    extent(placement.start, placement.blocks, backing)
}

/// The engine's way to say that it would have had to wait, as the kernel's.
pub(super) fn again_if_busy<T>(result: Result<T>) -> Result<T> {
    result.map_err(|error| if error == EBUSY { EAGAIN } else { error })
}

impl Inode {
    pub(super) fn mapping_of(&self, blocks: Range<FileBlock>) -> Result<Mapping> {
        self.superblock().query(|engine| engine.map(self.handle(), blocks))
    }

    /// Whether `test` holds for any mapping in `blocks`, which it is given in order.
    pub(super) fn any_mapping(
        &self,
        mut blocks: Range<FileBlock>,
        mut test: impl FnMut(&Mapping) -> Result<bool>,
    ) -> Result<bool> {
        while !blocks.is_empty() {
            let mapping = self.mapping_of(blocks.clone())?;
            if test(&mapping)? {
                return Ok(true);
            }
            blocks.start = mapping.range().end;
        }
        Ok(false)
    }

    fn reserve(&self, blocks: Range<FileBlock>) -> Result<Mapping> {
        self.superblock().check_writable()?;
        self.superblock().query(|engine| engine.reserve(self.handle(), blocks))
    }

    pub(super) fn place(
        &self,
        blocks: Range<FileBlock>,
        writer: Writer,
    ) -> Result<Option<Placement>> {
        self.superblock().check_writable().or(Err(EIO))?;
        self.superblock().query(|engine| engine.place(self.handle(), blocks, writer))
    }

    fn map_for_reading(&self, blocks: Range<FileBlock>, may_wait: bool) -> Result<Extent> {
        let mapping = again_if_busy(self.superblock().query(|engine| match may_wait {
            true => engine.map_for_reading(self.handle(), blocks),
            false => engine.try_map_for_reading(self.handle(), blocks),
        }))?;
        Ok(stored(&mapping))
    }

    fn map_for_report(&self, blocks: Range<FileBlock>) -> Result<Extent> {
        let mapping =
            self.superblock().query(|engine| engine.map_for_reporting(self.handle(), blocks))?;
        Ok(reported(&mapping))
    }

    fn map_for_zeroing(&self, blocks: Range<FileBlock>) -> Result<Extent> {
        let mapping = self.mapping_of(blocks)?;
        if mapping.pending || matches!(mapping.target, Target::Written(_)) {
            return Ok(reserved(&self.reserve(mapping.range())?));
        }
        Ok(stored(&mapping))
    }

    /// Reserves all of a locked folio, since any part of it may be written back.
    fn map_for_fault(&self, blocks: Range<FileBlock>) -> Result<Extent> {
        let mut next = blocks.start;
        // The latest run that this fault reserved. It has no data, so a failure gives it back.
        let mut new = next..next;
        while next < blocks.end {
            let mapping =
                self.reserve(next..blocks.end).inspect_err(|_| self.unreserve(new.clone()))?;
            let end = next + mapping.blocks;
            if !mapping.pending {
                new = if new.end == next { new.start..end } else { next..end };
            }
            next = end;
        }
        Ok(extent(blocks.start, blocks.end - blocks.start, Backing::Delayed))
    }

    fn passes_stored_size(&self, placement: &Placement, end: u64) -> bool {
        (placement.start + placement.blocks).offset().min(end) > self.handle().attributes().size
    }

    fn map_for_writeback(&self, blocks: Range<FileBlock>) -> Result<Extent> {
        let Some(mut placement) = self.place(blocks.clone(), Writer::Cache)? else {
            return Ok(extent(blocks.start, 1, Backing::Hole));
        };
        if placement.kind == PlacementKind::Overwrite {
            placement.blocks = placement.blocks.min(blocks.end - placement.start);
            if self.passes_stored_size(&placement, self.size()) {
                // An append within the last block: its completion raises the size.
                placement.kind = PlacementKind::Fresh;
            }
        }
        Ok(placed(&placement))
    }

    /// `EAGAIN` unless all of `bytes` is a plain overwrite.
    fn map_for_overwrite(&self, bytes: &Range<u64>, may_wait: bool) -> Result<Extent> {
        self.superblock().check_writable().or(Err(EIO))?;
        let placement = again_if_busy(self.superblock().query(|engine| match may_wait {
            true => engine.place_overwrite(self.handle(), bytes),
            false => engine.try_place_overwrite(self.handle(), bytes),
        }))?;
        placement.as_ref().map(placed).ok_or(EAGAIN)
    }

    fn map_for_direct_write(&self, bytes: &Range<u64>) -> Result<Extent> {
        match self.map_for_overwrite(bytes, true) {
            Err(EAGAIN) => {}
            result => return result,
        }
        match self.place(FileBlock::touching(bytes), Writer::Direct) {
            // The rest of a shared block must be copied, which the page cache does.
            Ok(Some(Placement { kind: PlacementKind::Replacement, .. })) if !is_aligned(bytes) => {
                Err(ENOTBLK)
            }
            // The last block is ahead of the stored size, which only a completion raises.
            Ok(Some(placement @ Placement { kind: PlacementKind::Overwrite, .. }))
                if is_aligned(bytes) && self.passes_stored_size(&placement, bytes.end) =>
            {
                Ok(placed(&Placement { kind: PlacementKind::Replacement, ..placement }))
            }
            // This completes the part that fitted. The page cache then finds what space there is.
            Err(ENOSPC) => Err(ENOTBLK),
            placement => placement?.as_ref().map(placed).ok_or(EIO),
        }
    }

    fn map_for_swap(&self, blocks: Range<FileBlock>) -> Result<Extent> {
        let mut report = reported(&self.mapping_of(blocks)?);
        if matches!(report.backing, Backing::Written(_)) && !report.shared {
            // The journal must know that these blocks will be overwritten.
            let placement = self.place(FileBlock::touching(&report.range), Writer::Direct)?;
            report = placement.as_ref().map(placed).ok_or(EIO)?;
        }
        Ok(report)
    }

    /// Gives back the space that was reserved for `blocks`, which must have no dirty data.
    fn unreserve(&self, blocks: Range<FileBlock>) {
        if !blocks.is_empty() {
            // What cannot be given back now is when the inode leaves the cache.
            let _ = self.superblock().volume().engine.unreserve(self.handle(), blocks);
        }
    }
}

impl Exclusive<'_> {
    /// Writes the file if any of it has no place on the disk yet, or was lost on its way there.
    pub(super) fn write_pending_data(&self) -> Result {
        let all = 0..u64::MAX;
        if self.handle().has_pending_data() || self.may_have_lost(&all) {
            // The pages that an unreported failure lost may have left the cache.
            self.write_and_wait(all.clone())?;
            self.store(all)?;
        }
        Ok(())
    }
}

impl vfs::DataOperations for Mount {
    fn map(inode: &Inode, bytes: Range<u64>, intent: Intent) -> Result<Extent> {
        let blocks = FileBlock::touching(&bytes);
        match intent {
            Intent::Read { may_wait } => inode.map_for_reading(blocks, may_wait),
            Intent::Report => inode.map_for_report(blocks),
            Intent::Write => Ok(reserved(&inode.reserve(blocks)?)),
            Intent::Zero => inode.map_for_zeroing(blocks),
            Intent::Fault => inode.map_for_fault(blocks),
            Intent::Writeback => inode.map_for_writeback(blocks),
            Intent::DirectWrite => inode.map_for_direct_write(&bytes),
            Intent::Overwrite { may_wait } => inode.map_for_overwrite(&bytes, may_wait),
            Intent::Swap => inode.map_for_swap(blocks),
        }
    }

    fn mapping_version(inode: &Inode) -> u64 {
        inode.handle().mapping_version()
    }

    fn stored_size(inode: &Inode) -> u64 {
        inode.handle().attributes().size
    }

    fn complete_write(inode: &Inode, bytes: Range<u64>, checksum: Option<u32>) -> Result {
        inode.superblock().query(|engine| engine.complete_write(inode.handle(), bytes, checksum))
    }

    fn may_miss_writes(inode: &Inode, bytes: Range<u64>) -> Result<bool> {
        // A failed write to new blocks stays pending. Any other went to the file's own.
        inode.any_mapping(FileBlock::touching(&bytes), |mapping| {
            Ok(mapping.pending || (matches!(mapping.target, Target::Written(_)) && !mapping.shared))
        })
    }

    fn begin_swap(inode: &Inode) -> Result {
        swap::begin(inode)
    }

    fn prepare_swap(inode: &Exclusive<'_>, slots: Range<u64>) -> Result {
        swap::prepare(inode, slots)
    }

    fn end_swap(inode: &Inode) {
        swap::end(inode);
    }
}
