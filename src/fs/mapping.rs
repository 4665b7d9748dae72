// SPDX-License-Identifier: GPL-2.0

//! Where file data is read from and written to.
//!
//! A write reserves space as it dirties the cache, is given blocks when it is written back, and
//! enters the file's tree only once the device has it. A direct write starts at the second step.

use super::{volume::Activity, Inode, Mount};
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

fn placed(placement: &Placement) -> Extent {
    let address = placement.block.0 * BLOCK_BYTES;
    let backing = match placement.kind {
        PlacementKind::Overwrite => Backing::Written(address),
        PlacementKind::Fresh => Backing::Unwritten(address),
        PlacementKind::Replacement => Backing::Replacement(address),
    };
    extent(placement.start, placement.blocks, backing)
}

impl Inode {
    pub(super) fn mapping_of(&self, blocks: Range<FileBlock>) -> Result<Mapping> {
        self.superblock().query(|engine| engine.map(self.handle(), blocks))
    }

    fn reserve(&self, blocks: Range<FileBlock>) -> Result<Mapping> {
        self.superblock().check_writable()?;
        self.superblock().query(|engine| engine.reserve(self.handle(), blocks))
    }

    fn place(&self, blocks: Range<FileBlock>, writer: Writer) -> Result<Option<Placement>> {
        self.superblock().check_writable().or(Err(EIO))?;
        self.superblock().query(|engine| engine.place(self.handle(), blocks, writer))
    }

    fn map_for_report(&self, blocks: Range<FileBlock>) -> Result<Extent> {
        let mapping = self.mapping_of(blocks)?;
        Ok(match mapping.target {
            Target::Hole if mapping.pending => reserved(&mapping),
            Target::Hole => stored(&mapping),
            _ => Extent { shared: mapping.shared, ..stored(&mapping) },
        })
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

    fn map_for_direct_write(&self, bytes: &Range<u64>, may_wait: bool) -> Result<Extent> {
        self.superblock().check_writable().or(Err(EIO))?;
        match self.superblock().query(|engine| engine.place_overwrite(self.handle(), bytes))? {
            Some(placement) => return Ok(placed(&placement)),
            None if !may_wait => return Err(EAGAIN),
            None => {}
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
        let mut report = self.map_for_report(blocks)?;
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

    /// Writes the file if any of it has no place on the disk yet.
    pub(super) fn write_pending_data(&self) -> Result {
        if self.is_regular() && self.handle().has_pending_data() {
            self.write_and_wait(0..u64::MAX)?;
        }
        Ok(())
    }
}

impl vfs::DataOperations for Mount {
    fn map(inode: &Inode, bytes: Range<u64>, intent: Intent) -> Result<Extent> {
        let blocks = FileBlock::touching(&bytes);
        match intent {
            Intent::Read => Ok(stored(&inode.mapping_of(blocks)?)),
            Intent::Report => inode.map_for_report(blocks),
            Intent::Write => Ok(reserved(&inode.reserve(blocks)?)),
            Intent::Zero => inode.map_for_zeroing(blocks),
            Intent::Fault => inode.map_for_fault(blocks),
            Intent::Writeback => inode.map_for_writeback(blocks),
            Intent::DirectWrite { may_wait } => inode.map_for_direct_write(&bytes, may_wait),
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

    fn begin_swap(inode: &Inode) -> Result {
        let superblock = inode.superblock();
        superblock.check_writable()?;
        if !superblock.filesystem().is_writer() {
            return Err(EROFS);
        }
        superblock.volume().try_begin(Activity::Swap).then_some(()).ok_or(EBUSY)
    }

    fn end_swap(inode: &Inode) {
        inode.superblock().volume().end(Activity::Swap);
    }
}
