// SPDX-License-Identifier: GPL-2.0

//! Where a regular file's contents are. The caller moves the bytes.
//!
//! A write that needs new blocks takes three steps:
//!
//! 1. [`Volume::reserve`] counts the blocks, when the data enters the page cache.
//! 2. [`Volume::place`] chooses them, in memory only, when it is written back.
//! 3. [`Volume::complete_write`] maps them in a transaction, once the data is on the device.
//!
//! So the journal never maps a block before its data exists, and filling a hole and copying a
//! shared block on write are one and the same. A block with a checksum is copied too, since a crash
//! could part the two, or else goes through the log. Other blocks are overwritten in place.

mod clone;
mod complete;
mod delete;
mod extents;
mod logged;
mod relocate;
mod resize;
mod sharing;
mod truncate;
mod unshare;
mod verify;
mod write;

pub use write::{Placement, PlacementKind, Writer};

use crate::engine::base::{BlockNumber, Error, FileBlock, Lock, Platform, Result};
use crate::engine::format::{Extent, FileKind, InodeRecord, FILE_END};
use crate::engine::inode::{Body, Inode};
use crate::engine::transaction::{Reader, View};
use crate::engine::volume::Volume;
use core::ops::Range;

/// What part of a file maps to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// No blocks. It reads as zeros.
    Hole,
    /// The blocks from this one on, which read as zeros.
    Unwritten(BlockNumber),
    /// The blocks from this one on.
    Written(BlockNumber),
}

/// Consecutive blocks of a file that are all in the same state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The first.
    pub start: FileBlock,
    /// How many: at least one.
    pub blocks: u64,
    /// Where their contents are, not counting writes that have not completed.
    pub target: Target,
    /// A snapshot or a clone reads the same blocks, so a write goes to new ones.
    pub shared: bool,
    /// A write has reserved them and not completed.
    pub pending: bool,
}

impl Mapping {
    /// The blocks of the file.
    pub fn range(&self) -> Range<FileBlock> {
        self.start..self.start + self.blocks
    }

    /// Whether writing needs new blocks.
    fn needs_blocks(&self) -> bool {
        self.shared || self.target == Target::Hole
    }
}

fn check_range(range: &Range<FileBlock>) -> Result {
    if range.is_empty() {
        Err(Error::Invalid)
    } else if range.end > FILE_END {
        Err(Error::FileTooBig)
    } else {
        Ok(())
    }
}

impl<P: Platform> Volume<P> {
    /// The state of the start of `range`, as far as it stays the same.
    pub fn map(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result<Mapping> {
        if range.is_empty() {
            return Err(Error::Invalid);
        }
        Ok(self.map_locked(inode.view, &inode.body.read(), range)?.0)
    }

    /// The same, but [`Mapping::shared`] also covers blocks that a snapshot owns and never reads.
    pub fn map_for_reporting(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result<Mapping> {
        if range.is_empty() {
            return Err(Error::Invalid);
        }
        let body = inode.body.read();
        match self.find_target(self.reader(inode.view), &body, range.clone())? {
            (mapping, Some(extent)) if self.store.snapshots_see(extent.birth) => {
                Ok(Mapping { shared: true, ..mapping })
            }
            _ => Ok(self.map_locked(inode.view, &body, range)?.0),
        }
    }

    /// The same, without finding out what is shared: [`Mapping::shared`] is false.
    pub fn map_for_reading(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result<Mapping> {
        self.map_with(self.reader(inode.view), inode, range)
    }

    /// The same, but fails with [`Error::Busy`] sooner than wait for a lock or the device.
    pub fn try_map_for_reading(
        &self,
        inode: &Inode<P>,
        range: Range<FileBlock>,
    ) -> Result<Mapping> {
        self.map_with(self.reader(inode.view).waiting_if(false), inode, range)
    }

    #[inline]
    fn map_with(
        &self,
        reader: Reader<'_, P>,
        inode: &Inode<P>,
        range: Range<FileBlock>,
    ) -> Result<Mapping> {
        if range.is_empty() {
            return Err(Error::Invalid);
        }
        Ok(self.find_target(reader, &*reader.share(&inode.body)?, range)?.0)
    }

    /// Like [`Volume::map`], with the extent that the mapping is part of.
    #[inline]
    fn map_locked(
        &self,
        view: View,
        body: &Body<P>,
        range: Range<FileBlock>,
    ) -> Result<(Mapping, Option<Extent>)> {
        let (mut mapping, extent) = self.find_target(self.reader(view), body, range)?;
        if let Some(extent) = extent {
            (mapping.shared, mapping.blocks) =
                self.sharing(view, body, &extent.within(mapping.range()))?;
        }
        Ok((mapping, extent))
    }

    /// The same for a live file, but fails with [`Error::Busy`] sooner than wait.
    fn try_map_locked(
        &self,
        body: &Body<P>,
        range: Range<FileBlock>,
    ) -> Result<(Mapping, Option<Extent>)> {
        let reader = self.reader(View::Live).waiting_if(false);
        let (mut mapping, extent) = self.find_target(reader, body, range)?;
        if let Some(part) = extent.map(|extent| extent.within(mapping.range())) {
            if self.store.snapshots_see(part.birth) {
                return Err(Error::Busy);
            }
            (mapping.shared, mapping.blocks) = self.ledger.sharing(reader, &part)?;
        }
        Ok((mapping, extent))
    }

    fn find_target(
        &self,
        reader: Reader<'_, P>,
        body: &Body<P>,
        range: Range<FileBlock>,
    ) -> Result<(Mapping, Option<Extent>)> {
        let (pending, blocks) = body.pending.first_run(range.clone());
        let start = range.start;
        let hole = Mapping { start, blocks, target: Target::Hole, shared: false, pending };
        let extent = match body.first_extent(reader, hole.range())? {
            None => return Ok((hole, None)),
            Some(extent) if extent.start > start => {
                return Ok((Mapping { blocks: extent.start - start, ..hole }, None))
            }
            Some(extent) => extent,
        };
        let part = extent.within(hole.range());
        let first = part.region.start;
        let target =
            if extent.unwritten { Target::Unwritten(first) } else { Target::Written(first) };
        Ok((Mapping { blocks: part.region.blocks, target, ..hole }, Some(extent)))
    }

    /// Checks that `inode` is a regular file that can be changed.
    ///
    /// A truncation that ran out of space must end first, or growing would show the old data.
    fn prepare_file(&self, inode: &Inode<P>) -> Result {
        self.journal().check_writable()?;
        let (is_regular, is_truncating) = {
            let record = &inode.body.read().record;
            (record.is(FileKind::Regular), record.has(InodeRecord::TRUNCATING))
        };
        if inode.view != View::Live {
            Err(Error::ReadOnly)
        } else if !is_regular {
            Err(Error::Invalid)
        } else if is_truncating {
            self.finish_truncate(inode)
        } else {
            Ok(())
        }
    }
}
