// SPDX-License-Identifier: GPL-2.0

//! Choosing, allocating and freeing blocks of the data region.
//!
//! A file continues where it left off if it can. Everything else goes to a rotor that moves
//! forwards, so what is written together lies together and its requests merge. Each size of
//! request has a rotor, so that the holes which a large one passes are left for smaller ones, and
//! the long runs further on stay whole.

use super::bitmap::{Bitmap, Bits};
use crate::engine::format::{Region, GROUP_BITS};
use crate::engine::range_map::{RangeMap, SpanValue};
use crate::engine::{BlockNumber, Error, Lock, Platform, Result, Transaction, View, Volume};
use core::ops::Range;

/// A run of this many blocks is long enough that no longer one is looked for.
const LONG_RUN: u64 = 2048;
/// One for each power of two up to [`LONG_RUN`].
const ROTORS: usize = LONG_RUN.ilog2() as usize + 1;
/// A search for a long run settles for the best in this many groups.
const SEARCHED_GROUPS: u32 = 8;
/// The most clear bits that a summary can vouch for in a group that is partly used.
const HALF_GROUP: u64 = GROUP_BITS.next_power_of_two() / 2;

/// Why blocks that are clear in the bitmap cannot be chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Busy {
    /// Data is being written to them.
    Claimed,
    /// They were file data until this commit, which a crash could still undo.
    UntilCommit(u64),
    /// They were metadata, which replay could still write.
    UntilCheckpoint,
}

impl SpanValue for Busy {
    fn advanced(self, _distance: u64) -> Self {
        self
    }
}

/// Where a growing file would like its next blocks.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Goal {
    /// The block after its last.
    pub(in crate::engine) block: BlockNumber,
    /// How many blocks it has so far.
    pub(in crate::engine) file_blocks: u64,
}

/// Positions are bits of the block bitmap.
pub(in crate::engine) struct BlockAllocator<P: Platform> {
    busy: RangeMap<P, Busy>,
    /// The newest commit that any [`Busy::UntilCommit`] waits for, or 0.
    awaited_commit: u64,
    rotors: [u64; ROTORS],
    /// The longest run worth searching for, until more blocks are freed.
    longest_run: u64,
}

impl<P: Platform> Default for BlockAllocator<P> {
    fn default() -> Self {
        Self {
            busy: RangeMap::default(),
            awaited_commit: 0,
            rotors: [0; ROTORS],
            longest_run: LONG_RUN,
        }
    }
}

fn length(run: &Range<u64>) -> u64 {
    run.end - run.start
}

fn rotor_for(blocks: u64) -> usize {
    blocks.clamp(1, LONG_RUN).ilog2() as usize
}

impl<P: Platform> BlockAllocator<P> {
    /// The first run in `range` that is clear and not busy, cut to `most` bits.
    fn next_run(&self, bits: &Bits<'_>, mut range: Range<u64>, most: u64) -> Option<Range<u64>> {
        loop {
            let start = bits.find(range.clone(), false)?;
            let limit = range.end.min(start.saturating_add(most));
            match self.busy.first_in(start..range.end) {
                Some(busy) if busy.start == start => range.start = busy.end,
                busy => {
                    let limit = busy.map_or(limit, |busy| busy.start.min(limit));
                    return Some(start..bits.find(start..limit, true).unwrap_or(limit));
                }
            }
        }
    }

    /// The first run of `enough` bits in `range`, or else the longest; cut to `most` bits.
    fn best_run(
        &self,
        bits: &Bits<'_>,
        mut range: Range<u64>,
        enough: u64,
        most: u64,
    ) -> Range<u64> {
        let mut best = 0..0;
        while let Some(run) = self.next_run(bits, range.clone(), most) {
            range.start = run.end;
            best = core::cmp::max_by_key(run, best, length);
            if length(&best) >= enough {
                break;
            }
        }
        best
    }

    /// The best run from the rotor on, in groups that may have `clear` clear bits.
    fn search(&self, volume: &Volume<P>, clear: u64, most: u64) -> Result<Range<u64>> {
        let (bitmap, reader) = (Bitmap::of_blocks(volume.geometry()), volume.reader(View::Live));
        let enough = most.min(self.longest_run);
        let (mut best, mut searched) = (0..0, 0);
        let all = bitmap.groups();
        let rotor = self.rotors[rotor_for(most)];
        let first = (rotor / GROUP_BITS).min(all);
        for (mut groups, from) in [(first..all, rotor), (0..all.min(first + 1), 0)] {
            while let Some(group) = bitmap.next_group(reader, groups.clone(), clear)? {
                let own = bitmap.bits_of(group);
                let range = own.start.max(from)..own.end;
                let run = bitmap
                    .read_group(reader, group, |bits| self.best_run(bits, range, enough, most))?;
                best = core::cmp::max_by_key(run, best, length);
                searched += 1;
                if length(&best) >= enough || (searched >= SEARCHED_GROUPS && !best.is_empty()) {
                    return Ok(best);
                }
                groups.start = group + 1;
            }
        }
        Ok(best)
    }

    /// The run that starts exactly at `bit`, if there is one.
    fn run_at(&self, volume: &Volume<P>, bit: u64, most: u64) -> Result<Option<Range<u64>>> {
        let bitmap = Bitmap::of_blocks(volume.geometry());
        if bit >= volume.geometry().data.blocks {
            return Ok(None);
        }
        let range = bit..bitmap.bits_of(bit / GROUP_BITS).end.min(bit + most);
        let run = bitmap.read_group(volume.reader(View::Live), bit / GROUP_BITS, |bits| {
            self.next_run(bits, range, most)
        })?;
        Ok(run.filter(|run| run.start == bit))
    }

    /// Chooses between one and `most` blocks in one group. The caller has reserved them.
    fn choose(&mut self, volume: &Volume<P>, goal: Option<Goal>, most: u64) -> Result<Range<u64>> {
        if let Some(goal) = goal {
            if let Some(run) = self.run_at(volume, volume.bit_of(goal.block), most)? {
                return Ok(run);
            }
        }
        let enough = most.min(self.longest_run);
        // The emptier a group, the longer its runs tend to be. A large request starts with such
        // groups, and no request settles for a short run before it has tried them.
        let clear_bits = match enough {
            LONG_RUN => [most.min(HALF_GROUP), GROUP_BITS, enough],
            _ => [enough, HALF_GROUP, GROUP_BITS],
        };
        let mut run = 0..0;
        for clear in clear_bits {
            if length(&run) < enough {
                run = core::cmp::max_by_key(self.search(volume, clear, most)?, run, length);
            }
        }
        if run.is_empty() {
            run = self.search(volume, 1, most)?;
        }
        if run.is_empty() {
            return Err(Error::corrupt(volume.geometry().state, "the free block count is wrong"));
        } else if length(&run) < enough {
            self.longest_run = length(&run);
        }
        // Something else took this file's next block. Leave it room to double before that recurs.
        let next = run.end + goal.map_or(0, |goal| goal.file_blocks.min(LONG_RUN));
        // What this request passed is of no use to larger ones either.
        let (own, larger) = self.rotors[rotor_for(most)..].split_at_mut(1);
        own.fill(next);
        larger.iter_mut().for_each(|rotor| *rotor = next.max(*rotor));
        Ok(run)
    }
}

impl<P: Platform> Volume<P> {
    fn bit_of(&self, block: BlockNumber) -> u64 {
        block - self.geometry().data.start
    }

    fn bits_of(&self, region: Region) -> Range<u64> {
        self.bit_of(region.start)..self.bit_of(region.end())
    }

    fn region_of(&self, bits: Range<u64>) -> Region {
        Region { start: self.geometry().data.start + bits.start, blocks: length(&bits) }
    }

    /// How many blocks from `block` on lie in its group.
    pub(in crate::engine) fn group_room(&self, block: BlockNumber) -> u64 {
        GROUP_BITS - self.bit_of(block) % GROUP_BITS
    }

    /// Chooses up to `most` reserved blocks for data, in memory only.
    pub(in crate::engine) fn claim(&self, goal: Option<Goal>, most: u64) -> Result<Region> {
        let mut allocator = self.block_allocator.write();
        let run = allocator.choose(self, goal, most)?;
        allocator.busy.insert(run.clone(), Busy::Claimed)?;
        Ok(self.region_of(run))
    }

    /// Gives up claimed blocks, which are then merely reserved.
    pub(in crate::engine) fn unclaim(&self, region: Region) -> Result {
        self.block_allocator.write().busy.remove(self.bits_of(region))
    }

    /// Makes the blocks reusable that commits up to `durable` freed, and after a checkpoint all.
    pub(in crate::engine) fn release_freed(&self, durable: u64, checkpointed: bool) {
        if self.reservations.held.get() == 0 {
            return;
        }
        let allocator = &mut *self.block_allocator.write();
        if allocator.awaited_commit == 0 && !checkpointed {
            return;
        } else if allocator.awaited_commit <= durable {
            allocator.awaited_commit = 0;
        }
        let mut released = 0;
        allocator.busy.retain(|span| {
            let is_over = match span.value {
                Busy::Claimed => false,
                Busy::UntilCommit(commit) => commit <= durable,
                Busy::UntilCheckpoint => checkpointed,
            };
            if is_over && span.length() >= LONG_RUN / 8 {
                // Reusing long runs keeps a sparse image from growing to its full size.
                allocator.rotors = allocator.rotors.map(|rotor| rotor.min(span.start));
            }
            released += if is_over { span.length() } else { 0 };
            !is_over
        });
        allocator.longest_run = (allocator.longest_run + released).min(LONG_RUN);
        self.give_back(released);
        self.reservations.held.subtract(released);
    }

    /// Calls `discard` on each free run of at least `least` blocks in `range`, and returns the sum.
    ///
    /// Nothing is allocated during a call.
    pub fn trim(
        &self,
        range: Range<BlockNumber>,
        least: u64,
        mut discard: impl FnMut(BlockNumber, u64) -> Result,
    ) -> Result<u64> {
        // Freed blocks count only once no crash can bring them back.
        self.journal.check_writable()?;
        self.checkpoint()?;
        let (bitmap, reader) = (Bitmap::of_blocks(self.geometry()), self.reader(View::Live));
        let end = self.bit_of(range.end).min(self.geometry().data.blocks);
        let (mut from, mut total) = (self.bit_of(range.start), 0);
        while from < end {
            let allocator = self.block_allocator.write();
            let range = from..end.min(bitmap.bits_of(from / GROUP_BITS).end);
            let run = bitmap.read_group(reader, from / GROUP_BITS, |bits| {
                allocator.best_run(bits, range.clone(), least, GROUP_BITS)
            })?;
            from = range.end;
            if length(&run) >= least.max(1) {
                from = run.end;
                total += length(&run);
                discard(self.region_of(run.clone()).start, length(&run))?;
            }
        }
        Ok(total)
    }
}

impl<P: Platform> Transaction<'_, P> {
    fn mark_allocated(&mut self, bits: Range<u64>) -> Result {
        self.volume.counters.free_blocks.subtract(length(&bits));
        Bitmap::of_blocks(self.volume.geometry()).flip(self, bits, true)
    }

    /// Allocates up to `most` of the blocks that the transaction reserved.
    pub(in crate::engine) fn allocate(&mut self, goal: Option<Goal>, most: u64) -> Result<Region> {
        let volume = self.volume;
        let mut allocator = volume.block_allocator.write();
        let run = allocator.choose(volume, goal, most)?;
        self.space = self.space.checked_sub(length(&run)).ok_or(Error::NoSpace)?;
        self.mark_allocated(run.clone()).map(|()| volume.region_of(run))
    }

    /// Allocates one block, from the pool if the reservation has run out.
    pub(in crate::engine) fn allocate_metadata(&mut self) -> Result<BlockNumber> {
        if self.space == 0 {
            self.volume.reservations.available.take(1, 0).then_some(()).ok_or(Error::NoSpace)?;
            self.space = 1;
        }
        Ok(self.allocate(None, 1)?.start)
    }

    /// Allocates claimed blocks, which lie in one group.
    pub(in crate::engine) fn allocate_claimed(&mut self, region: Region) -> Result {
        let bits = self.volume.bits_of(region);
        let mut allocator = self.volume.block_allocator.write();
        allocator.busy.remove(bits.clone())?;
        self.mark_allocated(bits)
    }

    fn free(&mut self, region: Region, busy: Busy) -> Result {
        let volume = self.volume;
        let bits = volume.bits_of(region);
        let mut allocator = volume.block_allocator.write();
        Bitmap::of_blocks(volume.geometry()).flip(self, bits.clone(), false)?;
        if let Busy::UntilCommit(commit) = busy {
            allocator.awaited_commit = commit;
        }
        volume.counters.free_blocks.add(region.blocks);
        volume.reservations.held.add(region.blocks);
        allocator.busy.insert(bits, busy)
    }

    /// Frees file data, which lies in one group.
    pub(in crate::engine) fn free_data(&mut self, region: Region) -> Result {
        // An earlier commit's proof is sealed by this commit before the blocks are reused.
        self.volume.withdraw_proofs(region);
        self.free(region, Busy::UntilCommit(self.volume.journal.running()))
    }

    /// Frees a block that the log may change.
    pub(in crate::engine) fn free_metadata(&mut self, block: BlockNumber) -> Result {
        self.free_until_checkpoint(Region::single(block))
    }

    /// Frees blocks in one group, whatever they held.
    pub(in crate::engine) fn free_until_checkpoint(&mut self, region: Region) -> Result {
        self.free(region, Busy::UntilCheckpoint)
    }
}
