// SPDX-License-Identifier: GPL-2.0

//! Replays a journal that the engine gives up on: every intact frame, on both sides of a gap.

use crate::device::{read_block, Blocks};
use crate::disk::AnyHost;
use crate::Problem;
use simplefs_engine::engine::format::{
    BlockKind, Field, FrameHeader, Header, JournalHeader, Proof, Record, SaltedJournalHeader, Seed,
    BODY, FRAME_BLOCKS, MAX_LOGGED_BLOCKS,
};
use simplefs_engine::engine::{
    read_state_copy, Block, BlockNumber, Frame, LogReader, Platform, Region, Result, Superblock,
    BLOCK_SIZE,
};
use std::collections::btree_map::Entry;
use std::collections::{BTreeSet, HashMap};

/// No volume lives to reach this sequence number, and a log may start at twice as much.
const SEQUENCE_LIMIT: u64 = 1 << 61;

/// What replaying comes to.
#[derive(Default)]
pub(super) struct Replay {
    /// The changed blocks, and the header of an empty journal.
    pub blocks: Blocks,
    pub gap: Option<Gap>,
    /// Data that a commit mapped and that cannot be proved to be the file's. It is now zeros.
    pub lost_data: Vec<Region>,
    pub problems: Vec<Problem>,
}

/// What is known of the time around a lost commit.
#[derive(Default)]
pub(crate) struct Gap {
    /// The granules of each block that were logged after it.
    pub later: HashMap<BlockNumber, u64>,
    /// What those blocks held before it.
    pub earlier: Blocks,
}

struct Change {
    block: BlockNumber,
    fresh: bool,
    mask: u64,
    granules: Vec<u8>,
}

struct Kept {
    header: FrameHeader,
    changes: Vec<Change>,
    proofs: Vec<Proof>,
    /// Where frames are missing before it, and the commit that the first of those was part of.
    gap: Option<(BlockNumber, u64)>,
}

impl Kept {
    /// None if a record is impossible.
    fn of(frame: Frame) -> Option<Self> {
        let (mut changes, mut proofs) = (Vec::new(), Vec::new());
        let outcome = frame.each_record(|record| {
            match record {
                Record::Change { block, fresh, mask, granules } => {
                    changes.push(Change { block, fresh, mask, granules: granules.into() });
                }
                Record::Proof(proof) => proofs.push(proof),
            }
            Ok(())
        });
        outcome.ok().map(|()| Self { header: frame.header, changes, proofs, gap: None })
    }
}

pub(super) struct Log<'a> {
    pub host: &'a AnyHost,
    pub superblock: &'a Superblock,
    /// Unless it is lost.
    pub header: Option<SaltedJournalHeader>,
}

impl Log<'_> {
    /// The header's sequence number, or else what the first frame and the state's copy make of it.
    pub fn first_sequence(&self) -> Result<Option<u64>> {
        if let Some(salted) = self.header {
            return Ok(Some(salted.header.sequence));
        }
        let frame = self.frame_at(self.superblock.geometry.log().start)?.map(|own| own.sequence);
        let copy = read_state_copy(self.host, self.superblock)?.map(|(sequence, _)| sequence);
        Ok(frame.into_iter().chain(copy).filter(|own| (1..SEQUENCE_LIMIT).contains(own)).max())
    }

    pub fn frame_at(&self, at: BlockNumber) -> Result<Option<FrameHeader>> {
        let header = FrameHeader::at(&read_block(self.host.device(), at)?[..], 0);
        Ok(header.filter(|header| header.magic == FrameHeader::MAGIC))
    }

    pub fn replay(&self) -> Result<Replay> {
        let mut replay = Replay::default();
        let mut frames = self.read_frames(&mut replay)?;
        let last = frames.last().map(|frame| frame.header.sequence);
        let last = frames.split_off(frames.partition_point(|own| Some(own.header.sequence) < last));
        let lost = frames.iter().chain(&last).filter_map(|frame| frame.gap);
        let final_sequence = last.first().map_or(0, |frame| frame.header.sequence);
        let lost: Vec<_> = lost.filter(|(_, sequence)| *sequence < final_sequence).collect();
        for (at, _) in &lost {
            replay.problems.push(Problem::serious(
                format!(
                    "the journal is damaged at block {at}: a commit was lost, so files may lack \
                     changes that had been synced"
                ),
                "replay the commits before and after it",
            ));
        }
        frames.iter().try_for_each(|frame| self.apply(frame, &mut replay))?;
        if self.counts(&last, &mut replay)? {
            last.iter().try_for_each(|frame| self.apply(frame, &mut replay))?;
        }
        if !lost.is_empty() {
            replay.gap.get_or_insert_default();
        }
        // Whatever of a bitmap was logged is the best evidence of what is in use.
        let seed = Seed::new::<AnyHost>(&self.superblock.uuid);
        let data = self.superblock.geometry.data;
        for (at, block) in replay.blocks.iter_mut().filter(|_| !lost.is_empty()) {
            let kinds = [BlockKind::Bitmap, BlockKind::Summary].map(|kind| kind as u32);
            if kinds.contains(&Header::of(block).kind) && !data.contains(Region::single(*at)) {
                seed.seal::<AnyHost>(block);
            }
        }
        self.empty(&mut replay.blocks).map(|()| replay)
    }

    fn read_frames(&self, replay: &mut Replay) -> Result<Vec<Kept>> {
        let Some(first) = self.first_sequence()? else { return Ok(Vec::new()) };
        let mut pages = AnyHost::allocate_pages(FRAME_BLOCKS)?;
        let mut reader = LogReader::new(self.host, self.superblock, first, &mut pages);
        let (mut frames, mut gap, mut changed) = (Vec::new(), None, BTreeSet::new());
        while changed.len() as u64 <= MAX_LOGGED_BLOCKS {
            let position = reader.position();
            let mut found = reader.next_frame()?.map(Kept::of);
            if !matches!(found, Some(Some(_))) {
                gap = gap.or(Some(position));
            }
            if found.is_none() {
                found =
                    reader.frame_after_gap(self.header.map_or(0, |own| own.salt))?.map(Kept::of);
            }
            let Some(found) = found else { break };
            if let Some(frame) = found {
                changed.extend(frame.changes.iter().map(|change| change.block));
                frames.push(Kept { gap: gap.take(), ..frame });
            }
        }
        let is_in_use = self.header.is_none_or(|own| own.header.flags & JournalHeader::IN_USE != 0);
        if let Some((end, _)) = gap.filter(|_| is_in_use) {
            let blocks =
                self.frame_at(end).ok().flatten().map_or(1, |own| own.size().div_ceil(BLOCK_SIZE));
            let unreadable = self.host.device().medium.unreadable();
            if let Some((at, _)) = unreadable.range(end..end + blocks as u64).next() {
                replay.problems.push(Problem::serious(
                    format!("the journal ends at the unreadable block {at}, so its last commit may be lost"),
                    "replay the commits before it",
                ));
            }
        }
        Ok(frames)
    }

    /// Whether the last commit is whole, and has its data on the disk or is known to have had.
    fn counts(&self, commit: &[Kept], replay: &mut Replay) -> Result<bool> {
        let is_torn = |frame: &Kept| frame.gap.is_some_and(|(_, own)| own == frame.header.sequence);
        if commit.last().is_none_or(|frame| frame.header.commits == 0) || commit.iter().any(is_torn)
        {
            return Ok(false);
        }
        // Once a checkpoint has taken the commit home, its data may have been overwritten.
        let has_header = |own: &&Change| own.mask & 1 != 0 && !self.is_data(own);
        for change in commit.iter().flat_map(|frame| &frame.changes).filter(has_header) {
            let home = read_block(self.host.device(), change.block)?;
            if self.header.is_none() && home[..Header::SIZE] == change.granules[..Header::SIZE] {
                return Ok(true);
            }
        }
        let mut unproved = Vec::new();
        for Proof { region, checksum } in commit.iter().flat_map(|frame| &frame.proofs) {
            let mut data = vec![0; region.blocks as usize * BLOCK_SIZE];
            self.host.read_blocks(region.start, &mut data)?;
            let unreadable = self.host.device().medium.unreadable();
            if unreadable.range(region.start..region.end()).next().is_some() {
                unproved.push(*region);
            } else if AnyHost::crc32c(!0, &data) != *checksum {
                return Ok(false);
            }
        }
        // The commit may have been acknowledged. If it was not, the blocks may hold deleted data.
        for region in &unproved {
            let zeros = |index| (region.start + index, Box::new([0; BLOCK_SIZE]));
            replay.blocks.extend((0..region.blocks).map(zeros));
        }
        replay.lost_data = unproved;
        Ok(true)
    }

    /// Whether `change` is a block of file data, which has no header whatever it looks like.
    fn is_data(&self, change: &Change) -> bool {
        let seed = Seed::new::<AnyHost>(&self.superblock.uuid);
        let whole = change.granules.first_chunk().filter(|_| change.fresh);
        self.superblock.geometry.data.contains(Region::single(change.block))
            && whole.is_some_and(|block| seed.verify::<AnyHost>(block, change.block).is_err())
    }

    fn apply(&self, frame: &Kept, replay: &mut Replay) -> Result {
        if frame.gap.is_some() {
            replay.gap.get_or_insert_default().later.clear();
        }
        for change @ &Change { block: at, fresh, mask, ref granules } in &frame.changes {
            let block = match replay.blocks.entry(at) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => unknown.insert(read_block(self.host.device(), at)?),
            };
            if let Some(gap) = replay.gap.as_mut().filter(|_| !self.is_data(change)) {
                // The lost commit may have started the block anew, where something else had been.
                let identity = |own: Header| (own.kind, own.address, own.owner, own.born);
                let new = Header::at(granules, 0).filter(|_| mask & 1 != 0);
                if new.is_some_and(|new| identity(new) != identity(Header::of(block))) {
                    block.fill(0);
                }
                gap.earlier.entry(at).or_insert_with(|| block.clone());
                *gap.later.entry(at).or_default() |= if fresh { u64::MAX } else { mask };
            }
            Record::Change { block: at, fresh, mask, granules }.apply(block)?;
        }
        Ok(())
    }

    /// Adds a header to which no frame on the disk belongs, and that says that there is damage.
    fn empty(&self, blocks: &mut Blocks) -> Result {
        let (geometry, log) = (&self.superblock.geometry, self.superblock.geometry.log());
        let mut newest = self.first_sequence()?.filter(|own| *own < SEQUENCE_LIMIT).unwrap_or(0);
        for at in (log.start.0..log.end().0).map(BlockNumber) {
            match self.frame_at(at)? {
                Some(frame) if frame.sequence < SEQUENCE_LIMIT => {
                    newest = newest.max(frame.sequence)
                }
                Some(_) => drop(blocks.insert(at, Box::new([0; BLOCK_SIZE]))),
                None => {}
            }
        }
        let was_in_use = self.header.map_or(0, |own| own.header.flags & JournalHeader::IN_USE);
        let body =
            JournalHeader { sequence: newest + 2, flags: JournalHeader::DAMAGED | was_in_use };
        let mut block: Box<Block> = Box::new([0; BLOCK_SIZE]);
        let header = Header::new(BlockKind::Journal, geometry.journal.start);
        block[..Header::SIZE].copy_from_slice(&header.encode());
        block[BODY.start..][..JournalHeader::SIZE].copy_from_slice(&body.encode());
        Seed::new::<AnyHost>(&self.superblock.uuid).seal::<AnyHost>(&mut block);
        blocks.insert(geometry.journal.start, block);
        Ok(())
    }
}
