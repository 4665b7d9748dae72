// SPDX-License-Identifier: GPL-2.0

//! A bitmap in groups of one block each, with a summary that says how full each group is.
//!
//! A search skips full groups without reading them. A group that has never been used is not even
//! initialised, so mkfs writes only the summary.

use crate::engine::base::{BlockNumber, Error, Platform, Result};
use crate::engine::format::{
    summary_blocks, BlockKind, Field, Geometry, Header, BODY, GROUP_BITS, SUMMARY_GROUPS,
};
use crate::engine::transaction::{Reader, Transaction};
use core::ops::Range;

/// The inode bitmap or the block bitmap. The allocator's lock protects it.
#[derive(Clone, Copy, Debug)]
pub struct Bitmap {
    start: BlockNumber,
    bits: u64,
}

/// The bits of one group, numbered as in the whole bitmap.
pub(super) struct Bits<'a> {
    first: u64,
    /// Empty if the group is not initialised.
    bytes: &'a [u8],
}

impl Bits<'_> {
    /// The word that holds the group's bit `offset`.
    #[inline]
    fn word(&self, offset: u64) -> u64 {
        u64::at(self.bytes, (offset / 64 * 8) as usize).unwrap_or(0)
    }

    /// The first bit of `range` that is `set`, or is not.
    pub(super) fn find(&self, range: Range<u64>, set: bool) -> Option<u64> {
        self.find_by(range, |offset| if set { self.word(offset) } else { !self.word(offset) })
    }

    /// The first bit of `range` that starts `least` clear ones, or 64 if that is fewer.
    ///
    /// It passes shorter runs a word at a time, however many they are.
    pub(super) fn find_clear_run(&self, range: Range<u64>, least: u64) -> Option<u64> {
        let least = least.min(64);
        self.find_by(range, |offset| {
            let pair = (u128::from(self.word(offset + 64)) << 64) | u128::from(self.word(offset));
            // A bit of `blocked` is set if any of the `covered` bits from there on is.
            let (mut blocked, mut covered) = (pair, 1);
            while covered < least {
                let step = covered.min(least - covered);
                (blocked, covered) = (blocked | (blocked >> step), covered + step);
            }
            !(blocked as u64)
        })
    }

    /// The first bit of `range` that is set in what `matches` makes of its word.
    #[inline]
    fn find_by(&self, range: Range<u64>, matches: impl Fn(u64) -> u64) -> Option<u64> {
        let mut bit = range.start;
        while bit < range.end {
            let offset = bit - self.first;
            let matching = matches(offset) >> (offset % 64);
            if matching != 0 {
                return Some(bit + u64::from(matching.trailing_zeros()))
                    .filter(|bit| *bit < range.end);
            }
            bit += 64 - offset % 64;
        }
        None
    }
}

impl Bitmap {
    /// The summary of a group whose block is not initialised. All its bits are clear.
    pub const UNUSED: u8 = 0;

    /// The block bitmap. Bit 0 is the first block of the data region.
    pub fn of_blocks(geometry: &Geometry) -> Self {
        Self { start: geometry.block_bitmap.start, bits: geometry.data.blocks }
    }

    /// The inode bitmap. Bit 0 is inode 1.
    pub fn of_inodes(geometry: &Geometry) -> Self {
        Self { start: geometry.inode_bitmap.start, bits: geometry.inodes.into() }
    }

    /// The summary of an initialised group with `clear` clear bits. It rarely changes.
    pub const fn summary_of(clear: u64) -> u8 {
        (1 + u64::BITS - clear.leading_zeros()) as u8 + (clear == GROUP_BITS) as u8
    }

    /// How many groups there are.
    pub fn groups(&self) -> u64 {
        self.bits.div_ceil(GROUP_BITS)
    }

    /// The bits of `group`.
    pub fn bits_of(&self, group: u64) -> Range<u64> {
        group * GROUP_BITS..self.bits.min((group + 1) * GROUP_BITS)
    }

    /// The block that holds the bits of `group`.
    pub fn block_of(&self, group: u64) -> BlockNumber {
        self.start + summary_blocks(self.bits) + group
    }

    /// The block and offset of the summary of `group`.
    pub fn summary_place(&self, group: u64) -> (BlockNumber, usize) {
        (self.start + group / SUMMARY_GROUPS, BODY.start + (group % SUMMARY_GROUPS) as usize)
    }

    /// The summary of `group`.
    pub fn summary<P: Platform>(&self, reader: Reader<'_, P>, group: u64) -> Result<u8> {
        let (at, offset) = self.summary_place(group);
        reader.read(at, BlockKind::Summary, |block| Ok(block[offset]))
    }

    /// The first of `groups` that may have `clear` clear bits.
    pub(super) fn next_group<P: Platform>(
        &self,
        reader: Reader<'_, P>,
        mut groups: Range<u64>,
        clear: u64,
    ) -> Result<Option<u64>> {
        let is_roomy =
            |summary: &u8| *summary == Self::UNUSED || *summary >= Self::summary_of(clear);
        while !groups.is_empty() {
            let (at, offset) = self.summary_place(groups.start);
            let count = (groups.end - groups.start).min((BODY.end - offset) as u64);
            let found = reader.read(at, BlockKind::Summary, |block| {
                Ok(block[offset..][..count as usize].iter().position(is_roomy))
            })?;
            if let Some(index) = found {
                return Ok(Some(groups.start + index as u64));
            }
            groups.start += count;
        }
        Ok(None)
    }

    /// Calls `inspect` on the bits of `group`.
    pub(super) fn read_group<P: Platform, R>(
        &self,
        reader: Reader<'_, P>,
        group: u64,
        inspect: impl FnOnce(&Bits<'_>) -> R,
    ) -> Result<R> {
        let first = group * GROUP_BITS;
        if self.summary(reader, group)? == Self::UNUSED {
            return Ok(inspect(&Bits { first, bytes: &[] }));
        }
        reader.read(self.block_of(group), BlockKind::Bitmap, |block| {
            Ok(inspect(&Bits { first, bytes: &block[BODY] }))
        })
    }

    /// The first clear bit of `range`.
    pub(super) fn first_clear<P: Platform>(
        &self,
        reader: Reader<'_, P>,
        range: Range<u64>,
    ) -> Result<Option<u64>> {
        let mut groups = range.start / GROUP_BITS..range.end.div_ceil(GROUP_BITS);
        while let Some(group) = self.next_group(reader, groups.clone(), 1)? {
            let own = self.bits_of(group);
            let part = own.start.max(range.start)..own.end.min(range.end);
            if let Some(bit) = self.read_group(reader, group, |bits| bits.find(part, false))? {
                return Ok(Some(bit));
            }
            groups.start = group + 1;
        }
        Ok(None)
    }

    /// Sets or clears the bits of `range`, which lie in one group and all have the other value.
    pub(super) fn flip<P: Platform>(
        &self,
        transaction: &mut Transaction<'_, P>,
        range: Range<u64>,
        set: bool,
    ) -> Result {
        let group = range.start / GROUP_BITS;
        let (own, at) = (self.bits_of(group), self.block_of(group));
        if range.is_empty() || range.end > own.end {
            return Err(Error::Invalid);
        }
        let old_summary = self.summary(transaction.reader(), group)?;
        if old_summary == Self::UNUSED {
            transaction.create(&Header::new(BlockKind::Bitmap, at), |_| Ok(()))?;
        }
        let used = transaction.edit(at, BlockKind::Bitmap, |editor| {
            let bits = Bits { first: own.start, bytes: &editor.block()[BODY] };
            if bits.find(range.clone(), set).is_some() {
                return Err(Error::corrupt(at, "the bitmap disagrees with what is in use"));
            }
            let (first, end) =
                ((range.start - own.start) as usize, (range.end - own.start) as usize);
            let bytes = editor.bytes(BODY.start + first / 8..BODY.start + end.div_ceil(8))?;
            for (byte, bit) in bytes.iter_mut().zip((first / 8 * 8..).step_by(8)) {
                *byte ^=
                    (0xff << first.saturating_sub(bit)) & (0xff >> (bit + 8).saturating_sub(end));
            }
            let (header, count) = (Header::of(editor.block()), (end - first) as u32);
            let used = if set {
                header.used.saturating_add(count)
            } else {
                header.used.saturating_sub(count)
            };
            editor.put(0, &Header { used, ..header }).map(|()| used)
        })?;
        let summary = Self::summary_of((own.end - own.start).saturating_sub(used.into()));
        if summary != old_summary {
            let (at, offset) = self.summary_place(group);
            transaction.edit(at, BlockKind::Summary, |editor| editor.put(offset, &summary))?;
        }
        Ok(())
    }
}
