// SPDX-License-Identifier: GPL-2.0

//! Finding the log's end, and telling it from damage.
//!
//! A commit is written only after the one before it is durable. So a power cut can tear only the
//! last, and a frame of a later commit beyond a bad one proves that the bad one was once whole.

use super::disk::{first_block, read_block, Disk};
use super::log_reader::{Flip, Frame, LogReader};
use super::pinned::Index;
use crate::engine::base::{BlockNumber, Error, List, Platform, RangeMap, Result, BLOCK_SIZE};
use crate::engine::format::{
    Field, Header, JournalHeader, Proof, Record, Region, SaltedJournalHeader, FRAME_BLOCKS,
    GRANULE, MAX_PROOFS,
};
use core::fmt;

/// What opening a volume has got past. The message gives the cause and the remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogDamage {
    /// One bit of this block of the log was wrong, and has been corrected. Nothing is lost.
    FlippedBit(BlockNumber),
    /// This block could not be read. The volume can only be read until fsck has run.
    Unreadable(BlockNumber),
}

impl fmt::Display for LogDamage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FlippedBit(block) => write!(
                out,
                "corrected a flipped bit in block {block}, in the journal; \
                 nothing is lost, but check the disk"
            ),
            Self::Unreadable(block) => write!(
                out,
                "block {block} cannot be read, so the latest changes may be missing; \
                 mount with -o ro, or run fsck.simplefs -y"
            ),
        }
    }
}

/// What a log holds.
pub(super) struct Survey<P: Platform> {
    /// The sequence number of the first commit that does not count.
    pub(super) end: u64,
    /// The bit to correct while reading it.
    pub(super) flip: Option<Flip>,
    /// A block that might have made one more commit count.
    pub(super) unreadable: Option<BlockNumber>,
    /// The proofs of the last commit, unless a later frame shows that it was flushed.
    last_proofs: P::Vec<Proof>,
}

impl<P: Platform> Disk<P> {
    pub(super) fn frames<'a>(&'a self, first: u64, pages: &'a mut P::Pages) -> LogReader<'a, P> {
        LogReader::new(&self.platform, &self.superblock, first, pages)
    }

    /// Calls `visit` on each record of the commits that count, with its frame.
    pub(super) fn each_record(
        &self,
        first: u64,
        survey: &Survey<P>,
        pages: &mut P::Pages,
        mut visit: impl FnMut(&Frame<'_>, Record<'_>) -> Result,
    ) -> Result {
        let mut frames = self.frames(first, pages).correcting(survey.flip);
        while frames.position().1 < survey.end {
            // The survey found it, so the device has given two answers.
            let frame = frames.next_frame()?.ok_or(Error::Io)?;
            frame.each_record(|record| visit(&frame, record))?;
        }
        Ok(())
    }

    /// Finds out which commits are whole. Fails if one in the middle is lost.
    pub(super) fn survey(
        &self,
        SaltedJournalHeader { header, salt }: SaltedJournalHeader,
        pages: &mut P::Pages,
    ) -> Result<Survey<P>> {
        let first = header.sequence;
        let mut frames = self.frames(first, pages);
        let mut survey = Survey::of(&mut frames, None)?;
        if header.flags & JournalHeader::IN_USE == 0 && survey.end == first {
            // A clean volume needs nothing of its log.
            return Ok(Survey { unreadable: None, ..survey });
        }
        let mut corrected_pages;
        if let Ok(Some(flip)) = frames.find_flip() {
            corrected_pages = P::allocate_pages(FRAME_BLOCKS)?;
            let mut again = self.frames(first, &mut corrected_pages).correcting(Some(flip));
            match Survey::of(&mut again, Some(flip)) {
                Ok(better) if better.end > survey.end && self.confirms(first, salt, &better)? => {
                    (survey, frames) = (better, again);
                }
                _ => {}
            }
        }
        let (gap, torn) = frames.position();
        loop {
            match frames.frame_after_gap(salt)? {
                None => return Ok(survey),
                Some(frame) if frame.header.sequence > torn => break,
                Some(_) => {}
            }
        }
        // On a mounted device, the gap was the log's end when it was read, and is filled by now.
        self.forget_journal();
        let mut frames = self.frames(first, pages).correcting(survey.flip);
        if Survey::of(&mut frames, survey.flip)?.end > survey.end {
            return Ok(survey);
        }
        Err(Error::corrupt(gap, "a commit in the middle of the journal is lost"))
    }

    /// Whether each block that the last commit changes has that commit's checksum at its home.
    pub(super) fn is_last_commit_home(
        &self,
        first: u64,
        survey: &Survey<P>,
        pages: &mut P::Pages,
    ) -> Result<bool> {
        let mut is_home = true;
        self.each_record(first, survey, pages, |frame, record| {
            match record {
                Record::Change { block, granules, .. }
                    if frame.header.sequence + 1 == survey.end =>
                {
                    let home = read_block(&self.platform, block);
                    is_home &= home.is_ok_and(|home| granules.starts_with(&home[..u32::SIZE]));
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(is_home)
    }

    /// Whether the corrected frame adds up, and each block that it changes gets the right checksum.
    fn confirms(&self, first: u64, salt: u32, survey: &Survey<P>) -> Result<bool> {
        let mut pages = P::allocate_pages(FRAME_BLOCKS)?;
        let (mut homes, mut places) = <(P::Vec<BlockNumber>, RangeMap<P, Index>)>::default();
        let mut adds_up = None;
        self.each_record(first, survey, &mut pages, |frame, record| {
            if survey.flip.is_none_or(|flip| flip.frame != frame.address) {
                return Ok(());
            }
            adds_up.get_or_insert_with(|| frame.adds_up(salt));
            match record {
                Record::Change { block, .. } if places.first_in(block.0..block.0 + 1).is_none() => {
                    places.insert(block.0..block.0 + 1, Index(homes.len()))?;
                    homes.push(block)
                }
                _ => Ok(()),
            }
        })?;
        // A real record has a granule at least.
        if adds_up == Some(false) || homes.len() > FRAME_BLOCKS * BLOCK_SIZE / GRANULE {
            return Ok(false);
        }
        let mut rebuilt = P::allocate_pages(homes.len())?;
        for (home, block) in homes.iter().zip(rebuilt.chunks_exact_mut(BLOCK_SIZE)) {
            // Zeros will do if the log starts the block anew.
            if self.platform.read_pages(*home, &mut pages, 1).is_ok() {
                block.copy_from_slice(&pages[..BLOCK_SIZE]);
            }
        }
        self.each_record(first, survey, &mut pages, |_, record| {
            let Record::Change { block, .. } = record else { return Ok(()) };
            let Some(place) = places.first_in(block.0..block.0 + 1) else { return Ok(()) };
            record.apply(first_block(&mut rebuilt[place.value.0 * BLOCK_SIZE..])?)
        })?;
        Ok(homes.iter().zip(rebuilt.chunks_exact(BLOCK_SIZE)).all(|(home, block)| {
            // File data has no header, so the frame's sum is all that confirms it.
            let may_be_data = self.superblock.checksums().is_some()
                && self.geometry().data.contains(Region::single(*home));
            block.first_chunk().is_some_and(|block| {
                (may_be_data && Header::of(block).address != *home)
                    || self.seed.verify::<P>(block, *home).is_ok()
            })
        }))
    }

    /// Drops the last commit unless its data is known to be on the disk.
    pub(super) fn check_proofs(&self, survey: &mut Survey<P>, pages: &mut P::Pages) {
        for Proof { region, checksum } in survey.last_proofs.iter() {
            let blocks = region.blocks as usize;
            if self.platform.read_pages(region.start, pages, blocks).is_err() {
                survey.unreadable = Some(region.start);
            } else if P::crc32c(!0, &pages[..blocks * BLOCK_SIZE]) == *checksum {
                continue;
            }
            survey.end -= 1;
            return;
        }
    }
}

impl<P: Platform> Survey<P> {
    /// Reads `frames` as far as they go.
    fn of(frames: &mut LogReader<'_, P>, flip: Option<Flip>) -> Result<Self> {
        let (mut proofs, mut last_proofs) = <(P::Vec<Proof>, P::Vec<Proof>)>::default();
        let is_unreadable = loop {
            let frame = match frames.next_frame() {
                Ok(Some(frame)) => frame,
                stopped => break stopped.is_err(),
            };
            // Any later frame was written after the previous commit's flush.
            last_proofs.truncate(0);
            frame.each_record(|record| match record {
                Record::Proof(proof) if proofs.len() < MAX_PROOFS => proofs.push(proof),
                Record::Proof(_) => {
                    Err(Error::corrupt(frame.address, "a commit has too many proofs"))
                }
                Record::Change { .. } => Ok(()),
            })?;
            if frame.header.commits != 0 {
                core::mem::swap(&mut proofs, &mut last_proofs);
            }
        };
        let (next, end) = frames.position();
        Ok(Self { end, flip, unreadable: is_unreadable.then_some(next), last_proofs })
    }
}
