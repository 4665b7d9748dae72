// SPDX-License-Identifier: GPL-2.0

//! Reading and writing the journal's header and the log's frames.

use crate::engine::format::{
    granule_runs, BlockKind, Field, FrameHeader, Geometry, Header, JournalHeader, Record,
    RecordHeader, Region, Seed, Superblock, BODY, FRAME_BLOCKS, GRANULE,
};
use crate::engine::new_volume::write_block;
use crate::engine::{Block, BlockNumber, Error, Platform, Result, BLOCK_SIZE};

/// The most blocks in a frame that we write. A mount holds this much, so no commit has to allocate it.
pub(super) const WRITTEN_FRAME_BLOCKS: usize = FRAME_BLOCKS / 2;

/// What the checksum of a log's first frame continues from.
fn chain_start<P: Platform>(seed: Seed, first_sequence: u64) -> u32 {
    P::crc32c(seed.0, &first_sequence.encode())
}

/// Reads and checks the journal's header.
pub fn read_journal_header<P: Platform>(
    platform: &P,
    superblock: &Superblock,
) -> Result<JournalHeader> {
    let address = superblock.geometry.journal.start;
    let mut pages = P::allocate_pages(1)?;
    platform.read_pages(address, &mut pages, 1)?;
    let block = pages.first_chunk().ok_or(Error::Invalid)?;
    Seed::new::<P>(&superblock.uuid).verify::<P>(block, address)?;
    JournalHeader::at(block, BODY.start)
        .filter(|header| (1..1 << 62).contains(&header.sequence))
        .filter(|_| Header::of(block).kind == BlockKind::Journal as u32)
        .ok_or(Error::corrupt(address, "the journal's header is impossible"))
}

/// Makes the journal empty, durably, whatever it held.
///
/// All of it is zeroed, or frames of an earlier volume with the same UUID could pass as new ones.
pub fn erase_journal<P: Platform>(platform: &P, superblock: &Superblock) -> Result {
    const BATCH: u64 = 256;
    let journal = superblock.geometry.journal;
    let mut pages = P::allocate_pages(BATCH as usize)?;
    for done in (0..journal.blocks).step_by(BATCH as usize) {
        platform.write_pages(
            journal.start + done,
            &pages,
            BATCH.min(journal.blocks - done) as usize,
        )?;
    }
    platform.flush()?;
    let header = Header::new(BlockKind::Journal, journal.start);
    let body = JournalHeader { sequence: 1, flags: 0 };
    write_block(platform, &mut pages, Seed::new::<P>(&superblock.uuid), &header, &body)?;
    platform.flush()
}

/// Gathers records into frames and appends those to the log.
pub(super) struct LogWriter<P: Platform> {
    /// The frame being filled. Between commits, scratch space.
    pub(super) pages: P::Pages,
    filled: usize,
    log: Region,
    /// The part of the log after the last frame.
    unused: Region,
    chain: u32,
}

impl<P: Platform> LogWriter<P> {
    pub(super) fn new(log: Region) -> Result<Self> {
        let pages = P::allocate_pages(WRITTEN_FRAME_BLOCKS)?;
        Ok(Self { pages, filled: FrameHeader::SIZE, log, unused: log, chain: 0 })
    }

    /// Goes back to the start of the log, once a header with `first_sequence` is durable.
    pub(super) fn restart(&mut self, seed: Seed, first_sequence: u64) {
        self.unused = self.log;
        self.chain = chain_start::<P>(seed, first_sequence);
    }

    /// The blocks that will be left once the frame being filled is written.
    pub(super) fn blocks_left(&self) -> u64 {
        self.unused.blocks.saturating_sub(self.filled.div_ceil(BLOCK_SIZE) as u64)
    }

    /// Whether a record with the granules in `mask` fits in this frame.
    pub(super) fn fits(&self, mask: u64) -> bool {
        self.filled + RecordHeader::SIZE + mask.count_ones() as usize * GRANULE <= self.pages.len()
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
        let length = (filled - FrameHeader::SIZE) as u32;
        let magic = FrameHeader::MAGIC;
        let header = FrameHeader { checksum: 0, magic, sequence, length, commits: commits.into() };
        self.pages[..FrameHeader::SIZE].copy_from_slice(&header.encode());
        self.chain = P::crc32c(self.chain, &self.pages[u32::SIZE..filled]);
        self.pages[..u32::SIZE].copy_from_slice(&self.chain.encode());
        self.pages[filled..blocks * BLOCK_SIZE].fill(0);
        platform.write_pages(self.unused.start, &self.pages, blocks)?;
        self.unused = Region { start: self.unused.start + blocks as u64, blocks: left };
        Ok(())
    }
}

/// A frame whose checksum matches.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Where it starts.
    pub address: BlockNumber,
    /// Its header.
    pub header: FrameHeader,
    payload: &'a [u8],
    geometry: &'a Geometry,
}

impl<'a> Frame<'a> {
    /// Calls `visit` on each record in order.
    pub fn each_record(&self, mut visit: impl FnMut(Record<'a>) -> Result) -> Result {
        let mut rest = self.payload;
        while !rest.is_empty() {
            let (record, after) = Record::split(rest, self.address, self.geometry)?;
            visit(record)?;
            rest = after;
        }
        Ok(())
    }
}

/// Reads the frames of a log in order, up to the first that is missing, torn or stale.
pub struct LogReader<'a, P: Platform> {
    platform: &'a P,
    geometry: &'a Geometry,
    pages: &'a mut P::Pages,
    /// The blocks that `pages` holds.
    window: Region,
    next: BlockNumber,
    sequence: u64,
    chain: u32,
}

impl<'a, P: Platform> LogReader<'a, P> {
    /// Reads the log whose first commit is `first_sequence`, through a frame's worth of `pages`.
    pub fn new(
        platform: &'a P,
        superblock: &'a Superblock,
        first_sequence: u64,
        pages: &'a mut P::Pages,
    ) -> Self {
        let geometry = &superblock.geometry;
        Self {
            platform,
            geometry,
            pages,
            window: Region::default(),
            next: geometry.log().start,
            sequence: first_sequence,
            chain: chain_start::<P>(Seed::new::<P>(&superblock.uuid), first_sequence),
        }
    }

    /// Loads `blocks` blocks from the next frame's start and returns their offset in `pages`.
    fn load(&mut self, blocks: usize) -> Result<Option<usize>> {
        let wanted = Region { start: self.next, blocks: blocks as u64 };
        let log = self.geometry.log();
        if blocks > FRAME_BLOCKS || !log.contains(wanted) {
            return Ok(None);
        } else if !self.window.contains(wanted) {
            // Most logs are empty, so read ahead only after a frame has been found.
            let ahead = if self.next == log.start { blocks } else { FRAME_BLOCKS };
            self.window =
                Region { start: self.next, blocks: (log.end() - self.next).min(ahead as u64) };
            self.platform.read_pages(self.next, self.pages, self.window.blocks as usize)?;
        }
        Ok(Some((self.next - self.window.start) as usize * BLOCK_SIZE))
    }

    /// The next frame, unless the log ends here.
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        let header = self.load(1)?.and_then(|offset| FrameHeader::at(self.pages, offset));
        let is_next = |header: &FrameHeader| {
            header.magic == FrameHeader::MAGIC && header.sequence == self.sequence
        };
        let Some(header) = header.filter(is_next) else {
            return Ok(None);
        };
        let size = FrameHeader::SIZE + header.length as usize;
        let Some(offset) = self.load(size.div_ceil(BLOCK_SIZE))? else {
            return Ok(None);
        };
        let bytes = self.pages.get(offset..offset + size).ok_or(Error::Invalid)?;
        if P::crc32c(self.chain, &bytes[u32::SIZE..]) != header.checksum {
            return Ok(None);
        }
        let (address, payload) = (self.next, &bytes[FrameHeader::SIZE..]);
        self.chain = header.checksum;
        self.next = address + size.div_ceil(BLOCK_SIZE) as u64;
        self.sequence = self.sequence.saturating_add((header.commits != 0).into());
        Ok(Some(Frame { address, header, payload, geometry: self.geometry }))
    }
}
