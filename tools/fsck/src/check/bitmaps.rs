// SPDX-License-Identifier: GPL-2.0

//! Compares a bitmap and its summary with what is in use.

use crate::disk::{Disk, Stored};
use crate::runs::Runs;
use simplefs_engine::engine::format::{BlockKind, Header, BODY, GROUP_BITS, SUMMARY_GROUPS};
use simplefs_engine::engine::{Bitmap, Block, Region, Result, BLOCK_SIZE};
use std::ops::Range;

/// How a bitmap differs from the truth.
#[derive(Default, PartialEq)]
pub(crate) struct Difference {
    /// Bits that are set for nothing.
    pub leaked: u64,
    /// Bits that are clear for something in use.
    pub unmarked: u64,
    /// Blocks that are wrong in any way.
    pub blocks: u64,
}

/// Sets the bits of `range` in the body of `block`.
fn set_bits(block: &mut Block, range: Range<u64>) {
    let (mut bit, end) = (range.start as usize, range.end as usize);
    while bit < end {
        let count = (8 - bit % 8).min(end - bit);
        block[BODY.start + bit / 8] |= (0xff >> (8 - count)) << (bit % 8);
        bit += count;
    }
}

/// Compares `bitmap` with the ascending runs `in_use`, and gives `correct` each wrong block anew.
pub(crate) fn compare(
    disk: &Disk,
    bitmap: Bitmap,
    mut in_use: impl Iterator<Item = Range<u64>>,
    mut correct: impl FnMut(&Header, &Block) -> Result,
) -> Result<Difference> {
    let (mut difference, mut run) = (Difference::default(), in_use.next());
    for first in (0..bitmap.groups()).step_by(SUMMARY_GROUPS as usize) {
        let at = bitmap.summary_place(first).0;
        let mut summary = disk.read(at, BlockKind::Summary)?;
        let mut is_summary_right = summary.is_intact;
        for group in first..bitmap.groups().min(first + SUMMARY_GROUPS) {
            let (bits, byte) = (bitmap.bits_of(group), bitmap.summary_place(group).1);
            let was_unused = summary.bytes[byte] == Bitmap::UNUSED;
            if run.as_ref().is_none_or(|run| run.start >= bits.end)
                && (was_unused || !summary.is_intact)
            {
                summary.bytes[byte] = Bitmap::UNUSED;
                continue;
            }
            let (mut expected, mut used) = ([0; BLOCK_SIZE], 0);
            while let Some(own) = run.as_mut().filter(|run| run.start < bits.end) {
                let end = own.end.min(bits.end);
                set_bits(&mut expected, own.start - bits.start..end - bits.start);
                (used, own.start) = (used + end - own.start, end);
                if own.is_empty() {
                    run = in_use.next();
                }
            }
            let header = Header::new(BlockKind::Bitmap, bitmap.block_of(group));
            let header = Header { used: used as u32, ..header };
            let stored = disk.read(header.address, BlockKind::Bitmap)?;
            if difference.tally(&stored, &header, &expected) {
                correct(&header, &expected)?;
            }
            let clear = bits.end - bits.start - used;
            let found = std::mem::replace(&mut summary.bytes[byte], Bitmap::summary_of(clear));
            // Marking a wholly clear group as such is optional.
            is_summary_right &=
                [clear, clear.min(GROUP_BITS - 1)].map(Bitmap::summary_of).contains(&found);
        }
        if !is_summary_right {
            difference.blocks += 1;
            correct(&Header::new(BlockKind::Summary, at), &summary.bytes)?;
        }
    }
    Ok(difference)
}

impl Difference {
    /// Counts how `stored` differs from `header` and the body of `expected`, if it does.
    fn tally(&mut self, stored: &Stored, header: &Header, expected: &Block) -> bool {
        let (found, expected) = (&stored.bytes[BODY], &expected[BODY]);
        if stored.is_intact && stored.header.used == header.used && found == expected {
            return false;
        }
        self.blocks += 1;
        for (found, expected) in found.iter().zip(expected).filter(|_| stored.is_intact) {
            self.leaked += u64::from((found & !expected).count_ones());
            self.unmarked += u64::from((expected & !found).count_ones());
        }
        true
    }
}

/// How many bits a stored bitmap has set, and the bit after the last, unless it is damaged.
pub(crate) fn stored_extent(disk: &Disk, bitmap: Bitmap) -> Result<Option<(u64, u64)>> {
    let (mut count, mut end) = (0, 0);
    for first in (0..bitmap.groups()).step_by(SUMMARY_GROUPS as usize) {
        let summary = disk.read(bitmap.summary_place(first).0, BlockKind::Summary)?;
        if !summary.is_intact {
            return Ok(None);
        }
        for group in first..bitmap.groups().min(first + SUMMARY_GROUPS) {
            if summary.bytes[bitmap.summary_place(group).1] == Bitmap::UNUSED {
                continue;
            }
            let block = disk.read(bitmap.block_of(group), BlockKind::Bitmap)?;
            if !block.is_intact {
                return Ok(None);
            }
            let body = &block.bytes[BODY];
            count += u64::from(block.header.used);
            if let Some(index) = body.iter().rposition(|byte| *byte != 0) {
                let bits = index as u64 * 8 + u64::from(8 - body[index].leading_zeros());
                end = (group * GROUP_BITS + bits).min(bitmap.bits_of(group).end);
            }
        }
    }
    Ok(Some((count, end)))
}

/// The stored block bitmap: true for blocks in use, and false where it is damaged.
pub(crate) struct Allocated(Runs<bool>);

impl Allocated {
    pub fn read(disk: &Disk) -> Result<Self> {
        let (bitmap, mut runs) = (Bitmap::of_blocks(&disk.geometry), Runs::default());
        let region = |bits: Range<u64>| Region {
            start: disk.geometry.data.start + bits.start,
            blocks: bits.end - bits.start,
        };
        for first in (0..bitmap.groups()).step_by(SUMMARY_GROUPS as usize) {
            let summary = disk.read(bitmap.summary_place(first).0, BlockKind::Summary)?;
            for group in first..bitmap.groups().min(first + SUMMARY_GROUPS) {
                if summary.is_intact
                    && summary.bytes[bitmap.summary_place(group).1] == Bitmap::UNUSED
                {
                    continue;
                }
                let block = disk.read(bitmap.block_of(group), BlockKind::Bitmap)?;
                let bits = bitmap.bits_of(group);
                if !block.is_intact {
                    runs.set(region(bits), false);
                    continue;
                }
                let is_set = |bit: &u64| {
                    let bit = (bit - bits.start) as usize;
                    (block.bytes[BODY.start + bit / 8] >> (bit % 8)) & 1 != 0
                };
                let mut next = bits.start;
                while let Some(start) = (next..bits.end).find(is_set) {
                    next = (start..bits.end).find(|bit| !is_set(bit)).unwrap_or(bits.end);
                    runs.set(region(start..next), true);
                }
            }
        }
        Ok(Self(runs))
    }

    /// The blocks that are known to be in use.
    pub fn runs(&self) -> impl Iterator<Item = Region> + '_ {
        self.0.iter().filter_map(|(run, is_known)| is_known.then_some(run))
    }

    pub fn has_all(&self, region: Region) -> bool {
        self.0.first_piece(region) == (region, Some(true))
    }

    pub fn has_free(&self, region: Region) -> bool {
        self.pieces(region).any(|(_, is_free)| is_free)
    }

    /// All of `region` in pieces, with whether each is known to be free.
    pub fn pieces(&self, region: Region) -> impl Iterator<Item = (Region, bool)> + '_ {
        self.0.pieces(region).map(|(piece, value)| (piece, value.is_none()))
    }
}
