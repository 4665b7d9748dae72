// SPDX-License-Identifier: GPL-2.0

//! A file's writes that have been accepted and have not completed, and the space held for them.

use super::{Body, Inode};
use crate::engine::base::{
    BlockNumber, FileBlock, Lock, Platform, RangeMap, Result, Span, SpanValue,
};
use crate::engine::format::{Region, FILE_END};
use crate::engine::transaction::{Cost, Needs, Priority, Reach};
use crate::engine::volume::{Update, Volume};
use core::ops::Range;

/// One step of completing a write: an extent is split and added, and a record of the ledger is split or added.
pub(in crate::engine) const COMPLETION: Cost = Cost::new(Priority::Prepaid, 2, 1, 1);

/// How far a write has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Stage {
    /// Blocks are reserved.
    Reserved,
    /// The blocks from this one on are claimed.
    Placed(BlockNumber),
    /// It goes to an unwritten extent, so it needs space only to split that.
    Converting,
}

impl SpanValue for Stage {
    fn advanced(self, distance: u64) -> Self {
        match self {
            Self::Placed(block) => Self::Placed(block + distance),
            other => other,
        }
    }
}

impl SpanValue for () {
    fn advanced(self, _distance: u64) {}
}

pub(in crate::engine) struct PendingWrites<P: Platform> {
    stages: RangeMap<P, Stage>,
    /// Blocks in `stages`.
    blocks: u64,
    /// Those of them that fill holes.
    filling: u64,
    /// Those that replace shared blocks.
    replacing: RangeMap<P, ()>,
    /// Blocks reserved for the metadata that completing them changes.
    spare: u64,
    /// Some replace shared blocks.
    unshares: bool,
    /// Some are direct writes, whose bytes the page cache cannot vouch for.
    pub(in crate::engine) has_direct: bool,
}

impl<P: Platform> Default for PendingWrites<P> {
    fn default() -> Self {
        Self {
            stages: RangeMap::default(),
            blocks: 0,
            filling: 0,
            replacing: RangeMap::default(),
            spare: 0,
            unshares: false,
            has_direct: false,
        }
    }
}

fn numbers(range: &Range<FileBlock>) -> Range<u64> {
    range.start.0..range.end.0
}

impl<P: Platform> PendingWrites<P> {
    /// How many more blocks the file will map once they have completed.
    pub(in crate::engine) fn growth(&self) -> u64 {
        self.filling
    }

    pub(in crate::engine) fn any(&self) -> bool {
        self.blocks > 0
    }

    /// The part in `range` of the write that covers its first block.
    #[inline]
    pub(in crate::engine) fn at(&self, range: Range<FileBlock>) -> Option<Span<Stage>> {
        self.stages.first_in(numbers(&range)).filter(|span| span.start == range.start.0)
    }

    /// Whether a write covers the first block of `range`, and for how many blocks that holds.
    #[inline]
    pub(in crate::engine) fn first_run(&self, range: Range<FileBlock>) -> (bool, u64) {
        match self.stages.first_in(numbers(&range)) {
            Some(span) if span.start == range.start.0 => (true, span.length()),
            Some(span) => (false, span.start - range.start.0),
            None => (false, range.end - range.start),
        }
    }

    /// The block that has been claimed for `block`.
    pub(in crate::engine) fn placement_of(&self, block: FileBlock) -> Option<BlockNumber> {
        match self.at(block..block + 1)?.value {
            Stage::Placed(claimed) => Some(claimed),
            _ => None,
        }
    }

    /// The spare that `blocks` blocks in `spans` places need.
    ///
    /// One completion may cost its worst case. Beyond that each place may split a leaf, and each
    /// block may become an extent of its own, sixty of which fill half a leaf. Replacing shared
    /// blocks also adds to the ledger and copies leaves aside.
    fn spare_for(volume: &Volume<P>, spans: u64, blocks: u64, unshares: bool) -> u64 {
        let (per_span, blocks_per_spare) =
            if unshares || volume.store.has_snapshots() { (4, 8) } else { (1, 48) };
        match spans.checked_sub(1) {
            Some(others) => {
                Needs::of(&COMPLETION, &volume.store).blocks
                    + others * per_span
                    + blocks / blocks_per_spare
            }
            None => 0,
        }
    }

    /// Reserves space for a write to `range`, which no other covers.
    pub(in crate::engine) fn add(
        &mut self,
        volume: &Volume<P>,
        range: Range<FileBlock>,
        stage: Stage,
        replaces: bool,
        reach: Reach,
    ) -> Result {
        let blocks = range.end - range.start;
        let data = if stage == Stage::Converting { 0 } else { blocks };
        let unshares = self.unshares || replaces;
        let spare =
            Self::spare_for(volume, self.stages.spans() + 1, self.blocks + blocks, unshares);
        let more = spare.saturating_sub(self.spare);
        volume.allocator.try_reserve(&volume.store, data, more, reach)?;
        volume.allocator.delay(data, more);
        self.unshares = unshares;
        self.spare += more;
        self.blocks += blocks;
        if replaces {
            volume.allocator.begin_replacing(blocks);
            self.replacing.insert(numbers(&range), ())?;
        } else {
            self.filling += data;
        }
        self.stages.insert(numbers(&range), stage)
    }

    /// Notes that `claimed` is for the reserved blocks from `start` on.
    pub(in crate::engine) fn place(&mut self, start: FileBlock, claimed: Region) -> Result {
        let range = start.0..start.0 + claimed.blocks;
        self.stages.remove(range.clone())?;
        self.stages.insert(range, Stage::Placed(claimed.start))
    }

    /// Forgets `span`, whose reservation has been used or returned.
    pub(in crate::engine) fn remove(&mut self, volume: &Volume<P>, span: &Span<Stage>) -> Result {
        self.blocks -= span.length();
        if span.value != Stage::Converting {
            let mut filling = span.length();
            while let Some(part) = self.replacing.first_in(span.start..span.end) {
                filling -= part.length();
                volume.allocator.end_replacing(part.length());
                self.replacing.remove(part.start..part.end)?;
            }
            self.filling -= filling;
        }
        self.stages.remove(span.start..span.end)
    }

    /// Returns the spare that what remains does not need.
    fn settle(&mut self, volume: &Volume<P>) {
        let needed = Self::spare_for(volume, self.stages.spans(), self.blocks, self.unshares);
        let excess = self.spare.saturating_sub(needed);
        volume.allocator.reduce_spares(excess);
        volume.allocator.give_back(excess);
        self.spare -= excess;
        if self.blocks == 0 {
            (self.unshares, self.has_direct) = (false, false);
        }
    }

    /// Gives up the writes in `range`. Claimed ones stay, unless no I/O can be `in_flight`.
    pub(in crate::engine) fn cancel(
        &mut self,
        volume: &Volume<P>,
        range: Range<FileBlock>,
        in_flight: bool,
    ) -> Result {
        let mut range = numbers(&range);
        while let Some(span) = self.stages.first_in(range.clone()) {
            range.start = span.end;
            match span.value {
                Stage::Placed(_) if in_flight => continue,
                Stage::Placed(start) => {
                    volume.allocator.unclaim(Region { start, blocks: span.length() })?
                }
                Stage::Reserved | Stage::Converting => {}
            }
            self.remove(volume, &span)?;
            if span.value != Stage::Converting {
                volume.allocator.give_back_data(span.length());
            }
        }
        self.settle(volume);
        Ok(())
    }
}

impl<P: Platform> Update<'_, P> {
    /// Runs `work` and copies the inode's block aside, paying with its spare if the volume is full.
    #[inline]
    pub(in crate::engine) fn with_spare<R>(
        &mut self,
        body: &mut Body<P>,
        work: impl FnOnce(&mut Self, &mut Body<P>) -> Result<R>,
    ) -> Result<R> {
        let spare = core::mem::take(&mut body.pending.spare);
        self.space += spare;
        let result = work(self, body).and_then(|value| self.own_record(body).map(|()| value));
        body.pending.spare = spare.min(self.space);
        self.space -= body.pending.spare;
        self.volume.allocator.reduce_spares(spare - body.pending.spare);
        body.pending.settle(self.volume);
        result
    }
}

impl<P: Platform> Inode<P> {
    /// Whether any write has reserved blocks and not completed.
    pub fn has_pending_data(&self) -> bool {
        self.body.read().pending.any()
    }
}

impl<P: Platform> Volume<P> {
    /// Returns the reservation for `range`, whose blocks got no data after all.
    pub fn unreserve(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result {
        self.cancel_writes(inode, range, true)
    }

    /// The same, and gives up the blocks already chosen for `range`. No I/O to them is in flight.
    pub fn abandon(&self, inode: &Inode<P>, range: Range<FileBlock>) -> Result {
        self.cancel_writes(inode, range, false)
    }

    /// Abandons all of an inode's writes, before its handle is dropped.
    pub fn release(&self, inode: &Inode<P>) -> Result {
        self.abandon(inode, FileBlock(0)..FILE_END)
    }

    fn cancel_writes(&self, inode: &Inode<P>, range: Range<FileBlock>, in_flight: bool) -> Result {
        let mut body = inode.body.write();
        if !body.pending.any() {
            return Ok(());
        }
        inode.version.add(1);
        body.pending.cancel(self, range, in_flight)
    }
}
