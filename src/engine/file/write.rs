// SPDX-License-Identifier: GPL-2.0

//! Accepting a write, and choosing where it goes. Neither needs a transaction.

use super::{check_range, Mapping, Target};
use crate::engine::base::{BlockNumber, Error, FileBlock, Lock, Platform, Result};
use crate::engine::format::{FileKind, InodeRecord, Region, FILE_END};
use crate::engine::inode::{Body, Inode, Stage};
use crate::engine::space::{most_that_fits, Goal};
use crate::engine::transaction::{Reach, View};
use crate::engine::volume::Volume;
use core::ops::Range;

/// Who is writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    /// Writeback, of data for which [`Volume::reserve`] was called.
    Cache,
    /// A direct write, which has reserved nothing.
    Direct,
}

/// What the blocks of a [`Placement`] hold before the write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlacementKind {
    /// The file's present contents.
    Overwrite,
    /// Garbage, where the file reads as zeros. A partial write must zero the rest of its block.
    Fresh,
    /// Garbage, where the file has data that must stay as it is. Only whole blocks can be written.
    Replacement,
}

/// Where consecutive blocks of a file are to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The first block of the file.
    pub start: FileBlock,
    /// How many: at least one.
    pub blocks: u64,
    /// The first block on the device.
    pub block: BlockNumber,
    /// What the first holds now. For a direct write, what they all hold.
    pub kind: PlacementKind,
}

/// A placement, and what must be durable before it is used.
struct Plan {
    placement: Placement,
    /// The blocks are mapped already, so a proof may cover them.
    in_place: bool,
    /// They had other owners, which no loss of commits may bring back.
    was_cloned: bool,
}

impl<P: Platform> Volume<P> {
    /// Makes sure that the start of `range` can be written back, and returns its present mapping.
    pub fn reserve(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result<Mapping> {
        check_range(&range)?;
        self.prepare_file(inode)?;
        self.reclaiming(|| {
            let mut body = inode.body.write();
            let (mapping, _) = self.map_locked(View::Live, &body, range.clone())?;
            self.reserve_mapped(&mut body, mapping, Reach::Ordinary)
        })
    }

    /// Reserves what writing to the start of `mapping` needs, and returns that part.
    fn reserve_mapped(
        &self,
        body: &mut Body<P>,
        mut mapping: Mapping,
        reach: Reach,
    ) -> Result<Mapping> {
        let (stage, reach) = match mapping.target {
            _ if mapping.needs_blocks() => (Stage::Reserved, reach),
            // Preallocation promises that writing works on a full volume.
            Target::Unwritten(_) => (Stage::Converting, Reach::Preallocated),
            _ => return Ok(mapping),
        };
        match body.pending.at(mapping.range()).map(|span| span.value) {
            // The extent has become shared since an earlier write to it was abandoned.
            Some(Stage::Converting) if stage == Stage::Reserved => {
                body.pending.cancel(self, mapping.range(), true)?;
                mapping.pending = false;
            }
            Some(_) => return Ok(mapping),
            None => {}
        }
        most_that_fits(mapping.blocks, |blocks| {
            let part = Mapping { blocks, ..mapping };
            body.pending.add(self, part.range(), stage, part.shared, reach).map(|()| part)
        })
    }

    /// Reserves new blocks for the start of `mapping`, which is written and the file's alone.
    fn reserve_copy(&self, body: &mut Body<P>, mapping: Mapping) -> Result<Mapping> {
        let copied =
            self.reserve_mapped(body, Mapping { shared: true, ..mapping }, Reach::Ordinary);
        match copied {
            // The log is quicker than a checkpoint for every few blocks.
            Err(Error::Busy) if !self.allocator.holds_many_blocks() => Err(Error::NoSpace),
            other => other,
        }
    }

    /// Chooses where the start of `range` is written.
    ///
    /// For [`Writer::Cache`] the answer may reach further, over all that is reserved, and there is
    /// none for a hole that nothing was written to.
    ///
    /// Overwriting data that has checksums reserves nothing beforehand, so this may then fail with
    /// [`Error::NoSpace`]. [`Volume::write_through_log`] needs no space.
    pub fn place(
        &self,
        inode: &Inode<P>,
        range: Range<FileBlock>,
        writer: Writer,
    ) -> Result<Option<Placement>> {
        check_range(&range)?;
        match writer {
            Writer::Cache => self.journal().check_writable()?,
            Writer::Direct => self.prepare_file(inode)?,
        }
        let copies = self.has_checksums(inode);
        let plan =
            self.reclaiming(|| self.plan(&mut inode.body.write(), range.clone(), writer, copies))?;
        plan.map(|plan| self.make_safe(plan, true)).transpose()
    }

    /// Places a direct write of `bytes`, if it is one run of blocks and changes nothing but data.
    ///
    /// Unlike [`Volume::place`], this does not keep others from using the inode meanwhile.
    pub fn place_overwrite(
        &self,
        inode: &Inode<P>,
        bytes: &Range<u64>,
    ) -> Result<Option<Placement>> {
        self.place_overwrite_waiting_if(inode, bytes, true)
    }

    /// The same, but fails with [`Error::Busy`] sooner than wait for a lock, the device or a commit.
    pub fn try_place_overwrite(
        &self,
        inode: &Inode<P>,
        bytes: &Range<u64>,
    ) -> Result<Option<Placement>> {
        self.place_overwrite_waiting_if(inode, bytes, false)
    }

    fn place_overwrite_waiting_if(
        &self,
        inode: &Inode<P>,
        bytes: &Range<u64>,
        may_wait: bool,
    ) -> Result<Option<Placement>> {
        let range = FileBlock::touching(bytes);
        check_range(&range)?;
        self.journal().check_writable()?;
        let body = self.reader(View::Live).waiting_if(may_wait).share(&inode.body)?;
        let is_settled = inode.view == View::Live
            && !self.has_checksums(inode)
            && body.record.is(FileKind::Regular)
            && !body.record.has(InodeRecord::TRUNCATING)
            && bytes.end <= body.record.size;
        if !is_settled {
            return Ok(None);
        }
        let (mapping, extent) = match may_wait {
            true => self.map_locked(View::Live, &body, range.clone())?,
            false => self.try_map_locked(&body, range.clone())?,
        };
        drop(body);
        let Mapping { start, blocks, target: Target::Written(block), .. } = mapping else {
            return Ok(None);
        };
        if mapping.shared || mapping.pending || mapping.range() != range {
            return Ok(None);
        }
        let placement = Placement { start, blocks, block, kind: PlacementKind::Overwrite };
        let was_cloned = extent.is_some_and(|extent| extent.cloned);
        self.make_safe(Plan { placement, in_place: true, was_cloned }, may_wait).map(Some)
    }

    /// Waits for what must be durable before the plan is used. May commit, so needs no lock held.
    fn make_safe(&self, plan: Plan, may_wait: bool) -> Result<Placement> {
        let region = Region { start: plan.placement.block, blocks: plan.placement.blocks };
        let reader = self.reader(View::Live).waiting_if(may_wait);
        let was_shared = plan.was_cloned && self.ledger.was_lately_shared(reader, region)?;
        if !may_wait && (was_shared || self.journal().withdraw_proofs(region).is_some()) {
            return Err(Error::Busy);
        }
        if was_shared {
            self.checkpoint()?;
        }
        if plan.in_place && may_wait {
            self.journal().prepare_overwrite(self, region)?;
        }
        Ok(plan.placement)
    }

    fn plan(
        &self,
        body: &mut Body<P>,
        range: Range<FileBlock>,
        writer: Writer,
        copies: bool,
    ) -> Result<Option<Plan>> {
        let (mut mapping, extent) = self.map_locked(View::Live, body, range)?;
        let is_written = matches!(mapping.target, Target::Written(_));
        mapping = match writer {
            _ if copies && is_written && !mapping.shared => self.reserve_copy(body, mapping)?,
            Writer::Direct => self.reserve_mapped(body, mapping, Reach::Ordinary)?,
            Writer::Cache if mapping.target == Target::Hole && !mapping.pending => return Ok(None),
            // A folio can be dirty as a whole, though only part of it was written to.
            Writer::Cache if mapping.shared => {
                self.reserve_mapped(body, mapping, Reach::Everything)?
            }
            Writer::Cache => mapping,
        };
        let start = mapping.start;
        let end = if writer == Writer::Cache { FILE_END } else { mapping.range().end };
        let write = body.pending.at(start..end);
        body.pending.has_direct |= writer == Writer::Direct && write.is_some();

        let claimed = match write.map(|span| (span.value, span.length())) {
            Some((Stage::Placed(start), blocks)) => Some(Region { start, blocks }),
            Some((Stage::Reserved, blocks)) => {
                let reader = self.reader(View::Live);
                // A file that is not growing needs no room left after it.
                let goal = body.goal(reader, start)?.map(|goal| match is_written {
                    true => Goal { file_blocks: 0, ..goal },
                    false => goal,
                });
                let region = self.allocator.claim(reader, goal, blocks)?;
                body.pending.place(start, region).map(|()| Some(region))?
            }
            Some((Stage::Converting, _)) | None => None,
        };
        let mapped = extent.map(|extent| extent.within(mapping.range()).region);
        let Some(Region { start: block, blocks }) = claimed.or(mapped) else {
            return Ok(None);
        };
        let in_place = claimed.is_none();
        let kind = match mapping.target {
            Target::Written(_) if in_place => PlacementKind::Overwrite,
            Target::Written(_) => PlacementKind::Replacement,
            Target::Hole | Target::Unwritten(_) => PlacementKind::Fresh,
        };
        let was_cloned = in_place && extent.is_some_and(|extent| extent.cloned);
        Ok(Some(Plan { placement: Placement { start, blocks, block, kind }, in_place, was_cloned }))
    }
}
