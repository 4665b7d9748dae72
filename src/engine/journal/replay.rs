// SPDX-License-Identifier: GPL-2.0

//! Recovery: applying the log's commits to pinned blocks in memory.
//!
//! Nothing is written, so this serves read-only devices too. A home may be torn or older than the
//! log, so blocks are checked at their first use, against the checksums that the log gave them.

use super::disk::{is_sequence, read_block, read_salted_journal_header, Disk};
use super::state_copy::read_state_copy;
use super::survey::LogDamage;
use super::{Journal, Log};
use crate::engine::base::{
    Block, BlockNumber, Buffer, BufferGuard, Error, Lock, Marks, Platform, Result, BLOCK_SIZE,
};
use crate::engine::format::{
    Field, FrameHeader, JournalHeader, Record, SaltedJournalHeader, Superblock, FRAME_BLOCKS,
    MAX_LOGGED_BLOCKS,
};

/// How often a reader of a mounted device starts again because the log has.
const RESTARTS: usize = 3;

impl<P: Platform> Journal<P> {
    /// Returns the worst damage that it got past.
    pub(super) fn replay(&self) -> Result<Option<LogDamage>> {
        let read_header = || {
            self.disk.forget_journal();
            read_salted_journal_header(&self.disk.platform, &self.disk.superblock)
        };
        let mut salted = match read_header() {
            Err(Error::Io) => return self.replay_from(self.infer_header()?, true),
            other => other?,
        };
        for _ in 0..RESTARTS {
            let outcome = self.replay_from(salted, false);
            if outcome.is_ok() && self.pinned_blocks() == 0 {
                return outcome;
            }
            match read_header() {
                Ok(now) if now.header.sequence != salted.header.sequence => salted = now,
                _ => return outcome,
            }
            self.undo_replay()?;
        }
        self.replay_from(salted, false)
    }

    /// The superblock, if the log has changed it.
    pub(super) fn replayed_superblock(&self) -> Option<Superblock> {
        let mut log = self.log.write();
        let block = log.pinned.get(BlockNumber(0))?.buffer.lock();
        Superblock::parse::<P>(&block, BlockNumber(0)).ok()
    }

    /// Gives the blocks that replay has changed the contents of their homes.
    fn undo_replay(&self) -> Result {
        let mut log = self.log.write();
        for buffer in log.pinned.buffers() {
            let home = read_block(&self.disk.platform, buffer.number())?;
            buffer.lock().copy_from_slice(&home[..BLOCK_SIZE]);
        }
        log.pinned.release();
        self.pinned_blocks.set(0);
        Ok(())
    }

    fn replay_from(
        &self,
        salted: SaltedJournalHeader,
        is_inferred: bool,
    ) -> Result<Option<LogDamage>> {
        let disk = &self.disk;
        let mut unreadable = is_inferred.then_some(disk.geometry().journal.start);
        let JournalHeader { sequence: first, flags } = salted.header;
        let mut pages = P::allocate_pages(FRAME_BLOCKS)?;
        let mut survey = disk.survey(salted, &mut pages)?;
        // A checkpoint seals a commit, so the data that it proves may have been overwritten since.
        if !(is_inferred && disk.is_last_commit_home(first, &survey, &mut pages)?) {
            disk.check_proofs(&mut survey, &mut pages);
        }
        self.first_sequence.set(first);
        self.running.set(survey.end);
        self.durable.set(survey.end - 1);

        let mut log = self.log.write();
        (log.flags, log.writer.salt, log.writer.is_salting) = (flags, salted.salt, first > 1);
        disk.each_record(first, &survey, &mut pages, |_, record| {
            let Record::Change { block: at, fresh, .. } = record else { return Ok(()) };
            let buffer =
                match if fresh { disk.platform.zeroed(at) } else { disk.platform.read(at, 0) } {
                    Err(Error::Io) => self.stand_in(&mut log, *unreadable.insert(at))?,
                    other => other?,
                };
            self.pin_replayed(&mut log, &buffer, |block| record.apply(block))
        })?;
        let corrected = survey.flip.map(|flip| LogDamage::FlippedBit(flip.block()));
        Ok(unreadable.or(survey.unreadable).map(LogDamage::Unreadable).or(corrected))
    }

    /// Gets the state block into the cache, from its copy if its home cannot be read.
    pub(crate) fn load_state(&mut self) -> Result {
        let state = self.disk.geometry().state;
        if self.disk.platform.read(state, 0).is_err() {
            self.stand_in(&mut self.log.write(), state)?;
            self.note_unreadable(state);
        }
        Ok(())
    }

    /// A header for the log as its first frame has it.
    ///
    /// If that log has been checkpointed since, replaying it once more changes nothing.
    fn infer_header(&self) -> Result<SaltedJournalHeader> {
        let first = read_block(&self.disk.platform, self.disk.geometry().log().start)?;
        let frame = FrameHeader::at(&first, 0).filter(|frame| frame.magic == FrameHeader::MAGIC);
        let sequence = frame.map(|frame| frame.sequence).filter(|own| is_sequence(*own));
        let header =
            JournalHeader { sequence: sequence.unwrap_or(1), flags: JournalHeader::IN_USE };
        Ok(SaltedJournalHeader { header, salt: 0 })
    }

    /// Pins something in the place of an unreadable block, whose stale home must never be used.
    ///
    /// That is the state block's copy, or else zeros: the log may hold all that is not zero.
    fn stand_in(&self, log: &mut Log<P>, at: BlockNumber) -> Result<P::Buffer> {
        let Disk { platform, superblock, .. } = &self.disk;
        let copy = (at == superblock.geometry.state).then(|| read_state_copy(platform, superblock));
        let buffer = platform.zeroed(at)?;
        self.pin_replayed(log, &buffer, |block| {
            match copy {
                Some(Ok(Some((sequence, copy)))) if sequence >= self.first_sequence.get() => {
                    block.copy_from_slice(&copy[..BLOCK_SIZE]);
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(buffer)
    }

    fn pin_replayed(
        &self,
        log: &mut Log<P>,
        buffer: &P::Buffer,
        change: impl FnOnce(&mut Block) -> Result,
    ) -> Result {
        let mut block = buffer.lock();
        log.pinned.pin(buffer, &mut block)?;
        self.pinned_blocks.set(log.pinned.count());
        if log.pinned.count() > MAX_LOGGED_BLOCKS {
            let header = self.disk.geometry().journal.start;
            return Err(Error::corrupt(header, "the log changes too many blocks"));
        }
        block.set_marks(Marks { checked: false, ..block.marks() });
        change(&mut block)
    }
}
