// SPDX-License-Identifier: GPL-2.0

//! The journal: a header block, then frames of records from the log's first block on.

use super::{Field, Geometry, Region, GRANULE};
use crate::engine::base::{Block, BlockNumber, Error, Result};

/// The most blocks in one frame.
pub const FRAME_BLOCKS: usize = 32;
/// The most distinct blocks that one log changes, which bounds the memory that replay needs.
pub const MAX_LOGGED_BLOCKS: u64 = 32768;
/// The most data proofs in one commit.
pub const MAX_PROOFS: usize = 64;
/// The most blocks that one data proof covers.
pub const MAX_PROOF_BLOCKS: u64 = 16;

on_disk! {
    /// The body of the journal's first block. Like the superblock, it cannot be torn.
    pub struct JournalHeader [12] {
        /// The sequence number of the log's first commit.
        sequence: u64,
        /// [`JournalHeader::IN_USE`] and [`JournalHeader::DAMAGED`].
        flags: u32,
    }
}

impl JournalHeader {
    /// The volume is open for writing, or was when the power failed.
    pub const IN_USE: u32 = 1 << 0;
    /// Damage has been seen since fsck last ran.
    pub const DAMAGED: u32 = 1 << 1;
}

on_disk! {
    /// A [`JournalHeader`] and what follows it.
    pub struct SaltedJournalHeader [16] {
        /// The header.
        header: JournalHeader,
        /// What this log's frames have in their [`FrameTrailer`], or 0 if they have none.
        salt: u32,
    }
}

/// Where the state block's copy, in the log's last block, has the header's sequence number.
pub const STATE_COPY_SEQUENCE: usize = 504;

on_disk! {
    /// Follows a frame's records, if their last block has room. It lets a frame be trusted though
    /// the one before is lost, where a stale frame or a user's bytes inside one are not.
    #[derive(Default)]
    pub struct FrameTrailer [12] {
        /// [`SaltedJournalHeader::salt`].
        salt: u32,
        /// What the frame's checksum continues from.
        previous: u32,
        /// [`FrameTrailer::sum_of`] the records.
        sum: u32,
    }
}

impl FrameTrailer {
    /// The sum of the 32-bit words of `records`.
    ///
    /// Frames and blocks have the same CRC, so damage inside one record that fools one fools both.
    /// This is the independent evidence that a corrected bit needs.
    pub fn sum_of(records: &[u8]) -> u32 {
        let words = records.chunks_exact(u32::SIZE).filter_map(|word| word.try_into().ok());
        words.map(u32::from_le_bytes).fold(0, u32::wrapping_add)
    }
}

on_disk! {
    /// The start of a frame. Records follow, a [`FrameTrailer`], and zeros up to a block boundary.
    pub struct FrameHeader [24] {
        /// CRC32C of the rest of the header and the records, continued from the previous frame's.
        checksum: u32,
        /// [`FrameHeader::MAGIC`].
        magic: [u8; 4],
        /// The commit that the frame is part of.
        sequence: u64,
        /// Bytes of records.
        length: u32,
        /// 1 in the last frame of a commit, and otherwise 0.
        commits: u32,
    }
}

impl FrameHeader {
    /// The bytes that mark a frame.
    pub const MAGIC: [u8; 4] = *b"FRAM";

    /// Bytes in the header and the records.
    pub const fn size(&self) -> usize {
        Self::SIZE + self.length as usize
    }
}

on_disk! {
    /// The start of a record.
    pub struct RecordHeader [20] {
        /// [`RecordHeader::CHANGE`], or one of the constants after it.
        kind: u32,
        /// The block that the record is about.
        block: BlockNumber,
        /// One bit for each granule that follows; for a proof, its checksum and then its length.
        detail: u64,
    }
}

impl RecordHeader {
    /// New contents for some granules of a block.
    pub const CHANGE: u32 = 1;
    /// The same, for a block that is otherwise all zeros.
    pub const FRESH: u32 = 2;
    /// A [`Proof`].
    pub const PROOF: u32 = 3;
    /// A whole block of file data, which has no header. It is read as a fresh block.
    pub const DATA: u32 = 4;
}

/// The checksum of file data that a commit maps, and that was not flushed before the commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Proof {
    /// Where the data is.
    pub region: Region,
    /// Its CRC32C, started from all ones and not inverted.
    pub checksum: u32,
}

impl Proof {
    /// The proof as a record.
    pub fn record(&self) -> RecordHeader {
        let detail = (self.region.blocks << 32) | u64::from(self.checksum);
        RecordHeader { kind: RecordHeader::PROOF, block: self.region.start, detail }
    }
}

/// One record of a frame.
#[derive(Clone, Copy, Debug)]
pub enum Record<'a> {
    /// A change to a metadata block.
    Change {
        /// The block.
        block: BlockNumber,
        /// Whether the block is zeroed first.
        fresh: bool,
        /// Which granules change.
        mask: u64,
        /// Their new contents, in order.
        granules: &'a [u8],
    },
    /// File data that must be on the device for the commit to count.
    Proof(Proof),
}

impl<'a> Record<'a> {
    /// Decodes the first of `bytes`' records, from the frame at `frame`, and returns the rest.
    pub fn split(
        bytes: &'a [u8],
        frame: BlockNumber,
        geometry: &Geometry,
    ) -> Result<(Self, &'a [u8])> {
        let impossible = Error::corrupt(frame, "a journal record is impossible");
        let (RecordHeader { kind, block, detail }, rest) = Field::split(bytes).ok_or(impossible)?;
        if kind == RecordHeader::PROOF {
            let region = Region { start: block, blocks: detail >> 32 };
            return ((1..=MAX_PROOF_BLOCKS).contains(&region.blocks)
                && geometry.data.contains(region))
            .then_some((Self::Proof(Proof { region, checksum: detail as u32 }), rest))
            .ok_or(impossible);
        }
        let length = detail.count_ones() as usize * GRANULE;
        let (granules, rest) = rest.split_at_checked(length).ok_or(impossible)?;
        let is_data = kind == RecordHeader::DATA && geometry.data.contains(Region::single(block));
        let fresh = kind == RecordHeader::FRESH || is_data;
        ((fresh || kind == RecordHeader::CHANGE)
            && block.0 < geometry.blocks
            && !geometry.journal.contains(Region::single(block)))
        .then_some((Self::Change { block, fresh, mask: detail, granules }, rest))
        .ok_or(impossible)
    }

    /// Makes this record's change, if it is one, to `contents`.
    pub fn apply(&self, contents: &mut Block) -> Result {
        let Self::Change { fresh, mask, mut granules, .. } = *self else { return Ok(()) };
        if fresh {
            contents.fill(0);
        }
        for run in granule_runs(mask) {
            let target = contents.get_mut(run).ok_or(Error::Invalid)?;
            let (bytes, rest) = granules.split_at_checked(target.len()).ok_or(Error::Invalid)?;
            target.copy_from_slice(bytes);
            granules = rest;
        }
        Ok(())
    }
}

/// The byte ranges of a block that `mask` stands for, with neighbouring granules joined.
pub fn granule_runs(mut mask: u64) -> impl Iterator<Item = core::ops::Range<usize>> {
    core::iter::from_fn(move || {
        let first = (mask != 0).then(|| mask.trailing_zeros())?;
        let end = first + (mask >> first).trailing_ones();
        mask &= u64::MAX.checked_shl(end).unwrap_or(0);
        Some(first as usize * GRANULE..end as usize * GRANULE)
    })
}
