// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: the committed copies go home, and the log starts again. No transaction waits.

use super::commit::Purpose;
use super::disk::{write_block, Disk};
use super::log_writer::WRITTEN_FRAME_BLOCKS;
use super::{pin_limit, Client, Journal, Log};
use crate::engine::base::{BlockNumber, Buffer, Error, List, Lock, Platform, Result, BLOCK_SIZE};
use crate::engine::format::{BlockKind, Header, JournalHeader, SaltedJournalHeader};
use core::sync::atomic::Ordering;

/// The most blocks that go home at once. A commit waits for one such batch.
const BATCH_BLOCKS: u64 = 256;

impl<P: Platform> Journal<P> {
    /// Commits, writes every changed block home, and empties the log.
    pub(crate) fn checkpoint(&self, client: &dyn Client) -> Result {
        self.with_log(|log| self.commit(log, client, Purpose::Changes))?;
        self.empty_beside_commits(client)
    }

    /// Empties the log. Commits go on until only the blocks that they changed again are left.
    pub(super) fn empty_beside_commits(&self, client: &dyn Client) -> Result {
        let mut next = Some(BlockNumber(0));
        while let Some(from) = next {
            next = self.with_log(|log| self.write_home(log, from))?;
        }
        self.with_log(|log| self.empty_log(log, client, log.flags))
    }

    /// Allows changes, after writing home whatever replay has found.
    pub(crate) fn start_writing(&self, client: &dyn Client) -> Result {
        let mut log = self.lock_log();
        if self.check_writable() != Err(Error::ReadOnly) {
            return self.check_writable();
        }
        // Skipping a number keeps a commit that replay dropped from ever coming back.
        self.durable.set(self.running.add(1) - 1);
        if log.pinned.count() > 0 {
            // The log that was replayed may have been read from the device's volatile cache.
            self.flush(&mut log)?;
        }
        let flags = log.flags | JournalHeader::IN_USE;
        self.empty_log(&mut log, client, flags).inspect_err(|_| log.pinned.forget_homes())?;
        // Only now, since a log that older code wrote may have used the copy's block.
        if client.needs_state_copy() {
            self.write_state_copy(&mut log, self.running())?;
        }
        self.room.set(self.capacity);
        self.writable.store(true, Ordering::Release);
        Ok(())
    }

    /// Leaves the journal clean on the disk, and refuses changes until it is started again.
    pub(crate) fn stop_writing(&self, client: &dyn Client) -> Result {
        self.with_log(|log| {
            self.commit(log, client, Purpose::Last)?;
            self.empty_log(log, client, log.flags & !JournalHeader::IN_USE)?;
            self.writable.store(false, Ordering::Release);
            Ok(())
        })
    }

    /// Sets or clears [`JournalHeader::DAMAGED`], if open for writing. The log is untouched.
    pub(crate) fn set_damaged(&self, damaged: bool) -> Result {
        let mut log = self.lock_log();
        let flags =
            log.flags & !JournalHeader::DAMAGED | if damaged { JournalHeader::DAMAGED } else { 0 };
        if self.is_writable() && flags != log.flags {
            let header = JournalHeader { sequence: self.first_sequence.get(), flags };
            let salt = log.writer.salt;
            self.write_header(&mut log, SaltedJournalHeader { header, salt })?;
        }
        Ok(())
    }

    /// Writes home a batch of the copies from `from` on. Returns where to go on, if there are more.
    fn write_home(&self, log: &mut Log<P>, mut from: BlockNumber) -> Result<Option<BlockNumber>> {
        self.write_closed(log)?;
        let mut homes = P::Vec::<BlockNumber>::default();
        // A batch is copied once more, so it is small beside the memory that the journal may use.
        let batch = BATCH_BLOCKS.min(pin_limit(&self.disk.platform) / 16);
        while let Some(pin) = log.pinned.next(from).filter(|_| (homes.len() as u64) < batch) {
            from = pin.buffer.number() + 1;
            if !pin.is_home {
                homes.push(pin.buffer.number())?;
            }
        }
        // When memory is short, the frame's pages do, in more rounds.
        let wants_more = homes.len() > WRITTEN_FRAME_BLOCKS;
        let mut larger = wants_more.then(|| P::allocate_pages(homes.len()).ok()).flatten();
        let pages = larger.as_mut().unwrap_or(&mut log.writer.pages);
        for homes in homes.chunks(pages.len() / BLOCK_SIZE) {
            for (home, target) in homes.iter().zip(pages.chunks_exact_mut(BLOCK_SIZE)) {
                let pin = log.pinned.get(*home).ok_or(Error::Invalid)?;
                pin.copy_committed(target);
                pin.is_home = true;
            }
            self.disk.platform.write_scattered(homes, pages)?;
        }
        Ok(log.pinned.next(from).map(|_| from))
    }

    /// Writes home what is left, and restarts the log with `flags` in its header.
    pub(super) fn empty_log(&self, log: &mut Log<P>, client: &dyn Client, flags: u32) -> Result {
        let mut next = Some(BlockNumber(0));
        while let Some(from) = next {
            next = self.write_home(log, from)?;
        }
        let sequence = self.running();
        let has_commits = sequence != self.first_sequence.get();
        if !has_commits && flags == log.flags {
            return Ok(());
        }
        if has_commits && self.is_writable() && client.needs_state_copy() {
            self.write_state_copy(log, sequence)?;
        }
        if log.pinned.count() > 0 {
            self.flush(log)?;
        }
        let (header, salt) = (JournalHeader { sequence, flags }, log.writer.next_salt());
        self.write_header(log, SaltedJournalHeader { header, salt })?;
        log.writer.restart(self.disk.seed, sequence);

        log.pinned.release();
        self.pinned_blocks.set(0);
        self.group.write().order.seal_before(sequence);
        client.checkpointed(sequence);
        // Last, so that whoever sees the commits as checkpointed finds their blocks free.
        self.first_sequence.set(sequence);
        Ok(())
    }

    fn write_header(&self, log: &mut Log<P>, body: SaltedJournalHeader) -> Result {
        let Disk { platform, seed, .. } = &self.disk;
        let header = Header::new(BlockKind::Journal, self.disk.geometry().journal.start);
        write_block(platform, &mut log.writer.pages, *seed, &header, &body)?;
        self.flush(log)?;
        (log.flags, log.writer.salt) = (body.header.flags, body.salt);
        Ok(())
    }
}
