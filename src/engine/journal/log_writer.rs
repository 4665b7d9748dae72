// SPDX-License-Identifier: GPL-2.0

//! Gathering records into frames, and appending those to the log.

use crate::engine::base::{Block, Error, Platform, Result, BLOCK_SIZE};
use crate::engine::format::{
    granule_runs, Field, FrameHeader, FrameTrailer, RecordHeader, Region, Seed, Superblock,
    FRAME_BLOCKS, GRANULE,
};

/// The most blocks in a frame that we write. A mount holds this much, so no commit has to allocate it.
pub(super) const WRITTEN_FRAME_BLOCKS: usize = FRAME_BLOCKS / 2;

/// What the checksum of a log's first frame continues from.
pub(super) fn chain_start<P: Platform>(seed: Seed, first_sequence: u64) -> u32 {
    P::crc32c(seed.0, &first_sequence.encode())
}

pub(super) struct LogWriter<P: Platform> {
    /// The frame being filled. Between commits, scratch space.
    pub(super) pages: P::Pages,
    filled: usize,
    /// The log without its last block, which is for the state block's copy.
    log: Region,
    /// The part of that after the last frame.
    unused: Region,
    chain: u32,
    /// The salt in the journal's header.
    pub(super) salt: u32,
    /// Whether later headers get one. A volume that is being made stays reproducible without.
    pub(super) is_salting: bool,
}

impl<P: Platform> LogWriter<P> {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        let geometry = &superblock.geometry;
        // A mount's first salt comes from this, and users must not be able to work it out.
        let chain = P::crc32c(0, &superblock.hash_seed);
        let pages = P::allocate_pages(WRITTEN_FRAME_BLOCKS)?;
        let log = Region { blocks: geometry.log().blocks - 1, ..geometry.log() };
        let filled = FrameHeader::SIZE;
        Ok(Self { pages, filled, log, unused: log, chain, salt: 0, is_salting: false })
    }

    /// A salt for the next log. It depends on every byte of this one, so none of them can hold it.
    pub(super) fn next_salt(&self) -> u32 {
        match self.is_salting {
            true => P::crc32c(self.chain, &(!self.salt).encode()).max(1),
            false => 0,
        }
    }

    /// Goes back to the start of the log, once a header with `first_sequence` is durable.
    pub(super) fn restart(&mut self, seed: Seed, first_sequence: u64) {
        self.unused = self.log;
        self.chain = chain_start::<P>(seed, first_sequence);
    }

    /// The blocks that an empty log has for frames.
    pub(super) fn blocks(&self) -> u64 {
        self.log.blocks
    }

    pub(super) fn blocks_left(&self) -> u64 {
        self.unused.blocks
    }

    /// The bytes in a record of the granules in `mask`.
    pub(super) fn record_size(mask: u64) -> usize {
        RecordHeader::SIZE + mask.count_ones() as usize * GRANULE
    }

    /// Whether a record with the granules in `mask` fits in this frame.
    pub(super) fn fits(&self, mask: u64) -> bool {
        self.filled + Self::record_size(mask) <= self.pages.len()
    }

    /// Adds bytes that [`LogWriter::fits`] has made sure of room for.
    pub(super) fn append(&mut self, bytes: &[u8]) -> Result {
        let target = self.pages.get_mut(self.filled..self.filled + bytes.len());
        target.ok_or(Error::Invalid)?.copy_from_slice(bytes);
        self.filled += bytes.len();
        Ok(())
    }

    /// Adds the record `header` and the granules of `block` that it names.
    pub(super) fn append_change(&mut self, header: &RecordHeader, block: &Block) -> Result {
        self.append(&header.encode())?;
        granule_runs(header.detail).try_for_each(|run| self.append(&block[run]))
    }

    /// Writes the frame, which is the last of commit `sequence` if it `commits`.
    pub(super) fn write_frame(&mut self, platform: &P, sequence: u64, commits: bool) -> Result {
        let filled = core::mem::replace(&mut self.filled, FrameHeader::SIZE);
        let blocks = filled.div_ceil(BLOCK_SIZE);
        let left = self.unused.blocks.checked_sub(blocks as u64).ok_or(Error::NoSpace)?;
        let (frame, padding) = self.pages[..blocks * BLOCK_SIZE].split_at_mut(filled);
        padding.fill(0);
        if let Some(place) = padding.first_chunk_mut().filter(|_| self.salt != 0) {
            let sum = FrameTrailer::sum_of(&frame[FrameHeader::SIZE..]);
            *place = FrameTrailer { salt: self.salt, previous: self.chain, sum }.encode();
        }
        let length = (filled - FrameHeader::SIZE) as u32;
        let magic = FrameHeader::MAGIC;
        let header = FrameHeader { checksum: 0, magic, sequence, length, commits: commits.into() };
        self.pages[..FrameHeader::SIZE].copy_from_slice(&header.encode());
        self.chain = P::crc32c(self.chain, &self.pages[u32::SIZE..filled]);
        self.pages[..u32::SIZE].copy_from_slice(&self.chain.encode());
        platform.write_pages(self.unused.start, &self.pages, blocks)?;
        self.unused = Region { start: self.unused.start + blocks as u64, blocks: left };
        Ok(())
    }
}
