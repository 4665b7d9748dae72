// SPDX-License-Identifier: GPL-2.0

//! Reading the log's frames, and looking past one that is damaged.

use super::log_writer::chain_start;
use crate::engine::base::{BlockNumber, Error, Platform, Result, BLOCK_SIZE};
use crate::engine::format::{
    find_flipped_bit, Field, FrameHeader, FrameTrailer, Geometry, Record, Region, Seed, Superblock,
    FRAME_BLOCKS,
};

/// A search past a gap tries every block this far, and then a frame's worth at each power of two.
const NEAR_BLOCKS: u64 = 2 * FRAME_BLOCKS as u64;

/// A frame whose checksum matches.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// Where it starts.
    pub address: BlockNumber,
    /// Its header.
    pub header: FrameHeader,
    payload: &'a [u8],
    trailer: Option<FrameTrailer>,
    geometry: &'a Geometry,
}

impl<'a> Frame<'a> {
    /// The frame in the whole blocks `bytes`, which hold all that `header` says.
    fn new(
        address: BlockNumber,
        header: FrameHeader,
        bytes: &'a [u8],
        geometry: &'a Geometry,
    ) -> Self {
        let payload = &bytes[FrameHeader::SIZE..header.size()];
        Self { address, header, payload, trailer: FrameTrailer::at(bytes, header.size()), geometry }
    }

    /// Whether the records have the sum in the trailer, if a log with `salt` gives the frame one.
    pub(super) fn adds_up(&self, salt: u32) -> bool {
        salt == 0 || self.trailer.is_none_or(|own| own.sum == FrameTrailer::sum_of(self.payload))
    }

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

/// A bit that the disk holds wrongly.
#[derive(Clone, Copy)]
pub(super) struct Flip {
    /// Where its frame starts.
    pub(super) frame: BlockNumber,
    /// Counted from there.
    bit: usize,
}

impl Flip {
    pub(super) fn block(&self) -> BlockNumber {
        self.frame + (self.bit / 8 / BLOCK_SIZE) as u64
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
    /// Not after a failure: a disk can take seconds each time that it tries a bad sector.
    reads_ahead: bool,
    /// Put right as it is read.
    flip: Option<Flip>,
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
            reads_ahead: true,
            flip: None,
        }
    }

    pub(super) fn correcting(self, flip: Option<Flip>) -> Self {
        Self { flip, window: Region::default(), ..self }
    }

    /// Where the next frame would start, and the commit that it would be part of.
    pub fn position(&self) -> (BlockNumber, u64) {
        (self.next, self.sequence)
    }

    /// The whole blocks that hold `size` bytes from `start` on, if a frame can lie there.
    fn load(&mut self, start: BlockNumber, size: usize) -> Result<Option<&[u8]>> {
        let (blocks, log) = (size.div_ceil(BLOCK_SIZE), self.geometry.log());
        let wanted = Region { start, blocks: blocks as u64 };
        if blocks > FRAME_BLOCKS || !log.contains(wanted) {
            return Ok(None);
        } else if !self.window.contains(wanted) {
            // Most logs are empty, so read ahead only after a frame has been found.
            let ahead = if start == log.start || !self.reads_ahead { blocks } else { FRAME_BLOCKS };
            let more = Region { start, blocks: (log.end() - start).min(ahead as u64) };
            // A bad neighbour must not fail the blocks that are wanted.
            if more == wanted || self.fill_window(more).is_err() {
                self.fill_window(wanted)?;
            }
        }
        let offset = (start - self.window.start) as usize * BLOCK_SIZE;
        self.pages.get(offset..offset + blocks * BLOCK_SIZE).ok_or(Error::Invalid).map(Some)
    }

    fn fill_window(&mut self, window: Region) -> Result {
        self.window = Region::default();
        let read = self.platform.read_pages(window.start, self.pages, window.blocks as usize);
        read.inspect_err(|_| self.reads_ahead = false)?;
        self.window = window;
        if let Some(flip) = self.flip.filter(|flip| window.contains(Region::single(flip.block()))) {
            let block = (flip.block() - window.start) as usize;
            self.pages[block * BLOCK_SIZE + flip.bit / 8 % BLOCK_SIZE] ^= 1 << (flip.bit % 8);
        }
        Ok(())
    }

    fn header_at(&mut self, at: BlockNumber) -> Result<Option<FrameHeader>> {
        Ok(self.load(at, FrameHeader::SIZE)?.and_then(|bytes| FrameHeader::at(bytes, 0)))
    }

    /// Moves past the frame at `address`, and returns it.
    fn take(&mut self, address: BlockNumber, header: FrameHeader) -> Result<Frame<'_>> {
        self.chain = header.checksum;
        self.next = address + header.size().div_ceil(BLOCK_SIZE) as u64;
        self.sequence = header.sequence.saturating_add((header.commits != 0).into());
        let geometry = self.geometry;
        let bytes = self.load(address, header.size())?.ok_or(Error::Invalid)?;
        Ok(Frame::new(address, header, bytes, geometry))
    }

    /// The next frame, unless the log ends here.
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        let (at, sequence, chain) = (self.next, self.sequence, self.chain);
        let is_next = |header: &FrameHeader| {
            header.magic == FrameHeader::MAGIC && header.sequence == sequence
        };
        let Some(header) = self.header_at(at)?.filter(is_next) else {
            return Ok(None);
        };
        match self.load(at, header.size())? {
            Some(bytes) if syndrome::<P>(chain, &header, bytes) == 0 => {
                self.take(at, header).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// The one bit that may be all that is wrong with the frame that ended the log.
    pub(super) fn find_flip(&mut self) -> Result<Option<Flip>> {
        const LENGTH_BITS: usize = 16 * 8;
        let (frame, chain) = (self.next, self.chain);
        let Some(header) = self.header_at(frame)? else { return Ok(None) };
        let wrong_magic = u32::from_le_bytes(header.magic) ^ u32::from_le_bytes(FrameHeader::MAGIC);
        if wrong_magic.count_ones() + (header.sequence ^ self.sequence).count_ones() > 1 {
            return Ok(None);
        }
        // A wrong length changes which bytes the checksum covers, so each is tried apart.
        for bit in 0..u32::BITS as usize {
            let header = FrameHeader { length: header.length ^ (1 << bit), ..header };
            let bytes = self.load(frame, header.size());
            if matches!(bytes, Ok(Some(bytes)) if syndrome::<P>(chain, &header, bytes) == 0) {
                return Ok(Some(Flip { frame, bit: LENGTH_BITS + bit }));
            }
        }
        let Some(bytes) = self.load(frame, header.size())? else { return Ok(None) };
        let bit = match syndrome::<P>(chain, &header, bytes) {
            syndrome if syndrome.is_power_of_two() => Some(syndrome.ilog2() as usize),
            syndrome => find_flipped_bit(syndrome, header.size() - u32::SIZE)
                .map(|bit| bit + u32::BITS as usize),
        };
        Ok(bit.map(|bit| Flip { frame, bit }))
    }

    /// Once [`LogReader::next_frame`] has stopped: the first frame further on that is of this log,
    /// whose header has `salt`. Reading goes on after it. Unreadable blocks are passed over.
    ///
    /// A torn commit leaves such frames too. One of a later commit proves that the gap is damage.
    /// Without a salt, the frame's checksum cannot be verified, and only its structure is.
    pub fn frame_after_gap(&mut self, salt: u32) -> Result<Option<Frame<'_>>> {
        let mut distance = 1;
        while self.next + distance < self.geometry.log().end() {
            if let Ok(Some(header)) = self.later_frame(distance, salt) {
                return self.take(self.next + distance, header).map(Some);
            }
            distance += 1;
            if distance > NEAR_BLOCKS && distance - (1 << distance.ilog2()) == FRAME_BLOCKS as u64 {
                distance = distance.next_power_of_two();
            }
        }
        Ok(None)
    }

    fn later_frame(&mut self, distance: u64, salt: u32) -> Result<Option<FrameHeader>> {
        let (address, geometry) = (self.next + distance, self.geometry);
        // Stale frames have lower numbers, and each commit takes a block at least.
        let commits = self.sequence..=self.sequence.saturating_add(distance);
        let is_possible = |header: &FrameHeader| {
            header.magic == FrameHeader::MAGIC && commits.contains(&header.sequence)
        };
        let Some(header) = self.header_at(address)?.filter(is_possible) else { return Ok(None) };
        let Some(bytes) = self.load(address, header.size())? else { return Ok(None) };
        let (frame, padding) =
            (Frame::new(address, header, bytes, geometry), &bytes[header.size()..]);
        frame.each_record(|_| Ok(()))?;
        let is_ours = match salt {
            0 => {
                header.commits <= 1
                    && padding.iter().skip(FrameTrailer::SIZE).all(|byte| *byte == 0)
            }
            _ => frame.trailer.is_some_and(|trailer| {
                trailer.salt == salt && syndrome::<P>(trailer.previous, &header, bytes) == 0
            }),
        };
        Ok(is_ours.then_some(header))
    }
}

/// How the checksum in `header` differs from that of itself and the records in `bytes`.
fn syndrome<P: Platform>(previous: u32, header: &FrameHeader, bytes: &[u8]) -> u32 {
    let after_header = P::crc32c(previous, &header.encode()[u32::SIZE..]);
    P::crc32c(after_header, &bytes[FrameHeader::SIZE..header.size()]) ^ header.checksum
}
