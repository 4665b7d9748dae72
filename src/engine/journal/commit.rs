// SPDX-License-Identifier: GPL-2.0

//! Commits and checkpoints.

use super::{pin_limit, room_in, Log};
use crate::engine::format::{
    BlockKind, Field, Header, JournalHeader, RecordHeader, State, BODY, KNOWN_FEATURES,
};
use crate::engine::new_volume::write_block;
use crate::engine::{
    Buffer, BufferGuard, Error, List, Lock, Marks, OpenError, Platform, Result, Transaction, View,
    Volume,
};
use core::sync::atomic::Ordering;

/// What a commit must do besides making the running group durable.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// Leave room for a transaction of this many credits.
    Room(u64),
    /// Write a commit even if the group is empty.
    Seal,
    /// Empty the log, and leave these flags in its header.
    Checkpoint(u32),
}

/// A heapsort. The sort in `core` recurses, and the kernel's objtool warns about its panics.
fn sort_by_address<B: Buffer>(buffers: &mut [B]) {
    let sift_down = |heap: &mut [B], mut parent: usize| loop {
        let children = (2 * parent + 1..heap.len()).take(2);
        match children.max_by_key(|child| heap[*child].number()) {
            Some(child) if heap[child].number() > heap[parent].number() => {
                heap.swap(parent, child);
                parent = child;
            }
            _ => break,
        }
    };
    (0..buffers.len() / 2).rev().for_each(|parent| sift_down(buffers, parent));
    for end in (1..buffers.len()).rev() {
        buffers.swap(0, end);
        sift_down(&mut buffers[..end], 0);
    }
}

impl<P: Platform> Volume<P> {
    /// Makes every finished transaction and every completed data write durable.
    pub fn commit(&self) -> Result {
        self.make_durable(self.journal.running())
    }

    /// Makes commit `sequence` and every completed data write durable.
    ///
    /// Callers queue for the log, and most find that the one before them has done their work.
    pub(in crate::engine) fn make_durable(&self, sequence: u64) -> Result {
        let flushes_before = self.journal.flushes_begun.get();
        self.with_log(|log| {
            if self.journal.durable.get() < sequence {
                self.write_commit(log, Goal::Room(0))?;
            }
            if log.flushes_done <= flushes_before {
                self.flush(log)?;
            }
            Ok(())
        })
    }

    /// Makes commit `sequence` durable, if it is not yet.
    pub(in crate::engine) fn await_commit(&self, sequence: u64) -> Result {
        if self.journal.durable.get() < sequence {
            self.make_durable(sequence)?;
        }
        Ok(())
    }

    /// Makes sure that commit `sequence` is not the last durable one.
    pub(super) fn seal(&self, sequence: u64) -> Result {
        self.with_log(|log| {
            let is_sealed = self.journal.durable.get().max(log.first_sequence) > sequence;
            if is_sealed {
                Ok(())
            } else {
                self.write_commit(log, Goal::Seal)
            }
        })
    }

    /// Commits, unless the running group has gained room for `credits` meanwhile.
    pub(in crate::engine) fn commit_for_room(&self, credits: u64) -> Result {
        self.with_log(|log| {
            let has_room = self.journal.room.get() >= credits;
            if has_room {
                Ok(())
            } else {
                self.write_commit(log, Goal::Room(credits))
            }
        })
    }

    /// Commits, writes every changed block home, and empties the log.
    pub fn checkpoint(&self) -> Result {
        self.with_log(|log| self.write_commit(log, Goal::Checkpoint(log.flags)))
    }

    /// Allows changes, after writing home whatever replay has found.
    pub fn start_writing(&self) -> Result<(), OpenError> {
        let unknown = self.superblock.features.read_only & !KNOWN_FEATURES.read_only;
        if unknown != 0 {
            return Err(OpenError::ReadOnlyFeatures(unknown));
        }
        let mut log = self.journal.log.write();
        if self.journal.check_writable() != Err(Error::ReadOnly) {
            return Ok(self.journal.check_writable()?);
        }
        // Skipping a number keeps a commit that replay dropped from ever coming back.
        self.journal.durable.set(self.journal.running.add(1) - 1);
        let flags = log.flags | JournalHeader::IN_USE;
        if !log.pinned.is_empty() {
            // The log that was replayed may have been read from the device's volatile cache.
            self.flush(&mut log)?;
        }
        self.empty_log(&mut log, flags)?;
        self.journal.room.set(self.journal.capacity);
        self.journal.writable.store(true, Ordering::Release);
        Ok(())
    }

    /// Leaves the volume clean on the disk, and refuses changes until it is started again.
    pub fn stop_writing(&self) -> Result {
        self.with_log(|log| {
            self.write_commit(log, Goal::Checkpoint(log.flags & !JournalHeader::IN_USE))
        })
    }

    /// Notes on the disk, if the device allows, that fsck has work to do. The log is untouched.
    pub fn record_damage(&self) -> Result {
        self.set_damaged(true)
    }

    /// Sets or clears [`JournalHeader::DAMAGED`] on a volume that is open for writing.
    pub fn set_damaged(&self, damaged: bool) -> Result {
        let mut log = self.journal.log.write();
        let flags =
            log.flags & !JournalHeader::DAMAGED | if damaged { JournalHeader::DAMAGED } else { 0 };
        if self.is_writable() && flags != log.flags {
            let sequence = log.first_sequence;
            self.write_header(&mut log, JournalHeader { sequence, flags })?;
        }
        Ok(())
    }

    /// Runs `work` with the log, unless the volume is read-only. A failure stops the journal.
    fn with_log(&self, work: impl FnOnce(&mut Log<P>) -> Result) -> Result {
        let mut log = self.journal.log.write();
        match self.journal.check_writable() {
            Ok(()) => work(&mut log).inspect_err(|cause| self.stop(*cause)),
            Err(Error::ReadOnly) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn write_commit(&self, log: &mut Log<P>, goal: Goal) -> Result {
        let barrier = self.journal.barrier.write();
        // A transaction that was still running may have failed half-way.
        self.journal.check_writable()?;
        self.store_counters()?;
        let sequence = self.journal.running();
        let is_needed = goal == Goal::Seal || self.has_changes();
        let flush_first = is_needed && self.log_group(log, sequence)?;

        let unpinned = pin_limit(&self.platform).saturating_sub(log.pinned.len() as u64);
        let room = room_in(log.writer.blocks_left()).min(unpinned);
        let checkpoint = match goal {
            Goal::Checkpoint(flags) => Some(flags),
            Goal::Room(credits) if room < credits => Some(log.flags),
            _ => (room < self.journal.capacity / 8).then_some(log.flags),
        };
        self.journal.room.set(room);
        // Without a checkpoint, new transactions run while this commit waits for the device.
        let barrier = checkpoint.map(|flags| (barrier, flags));

        if is_needed {
            if flush_first {
                self.flush(log)?;
            }
            log.writer.write_frame(&self.platform, sequence, true)?;
            self.flush(log)?; // The commit point.
            self.journal.durable.set(sequence);
            self.journal.group.write().order.seal_before(sequence);
            self.release_freed(sequence, false);
        }
        let Some((_barrier, flags)) = barrier else { return Ok(()) };
        if log.first_sequence < self.journal.running() || flags != log.flags {
            self.empty_log(log, flags)?;
        }
        self.journal.room.set(self.journal.capacity);
        Ok(())
    }

    fn store_counters(&self) -> Result {
        let (at, state) = (self.geometry().state, self.counters.get());
        let reader = self.reader(View::Live);
        if reader.read(at, BlockKind::State, |block| Ok(State::at(block, BODY.start)))?
            != Some(state)
        {
            Transaction::new(self)
                .edit(at, BlockKind::State, |editor| editor.put(BODY.start, &state))?;
        }
        Ok(())
    }

    /// Puts the running group in frames, writing all but the last, and starts a new group.
    ///
    /// Returns whether data must be flushed before the last frame is written.
    fn log_group(&self, log: &mut Log<P>, sequence: u64) -> Result<bool> {
        let mut group = self.journal.group.write();
        let changed = core::mem::take(&mut group.changed);
        let flush_first = core::mem::take(&mut group.order.flush_first);
        group
            .order
            .proofs_of(sequence)
            .try_for_each(|proof| log.writer.append(&proof.record().encode()))?;
        self.journal.running.add(1);
        drop(group);

        // Pin them all first: if a write fails, the cache must still not lose their changes.
        changed.iter().try_for_each(|buffer| self.pin(log, buffer))?;
        for buffer in changed.iter() {
            // The checksum is in the first granule.
            let mask = buffer.lock().marks().changed | 1;
            if !log.writer.fits(mask) {
                log.writer.write_frame(&self.platform, sequence, false)?;
            }
            let mut block = buffer.lock();
            let marks = block.marks();
            self.seed.seal::<P>(&mut block);
            let kind = if marks.fresh { RecordHeader::FRESH } else { RecordHeader::CHANGE };
            log.writer.append_change(
                &RecordHeader { kind, block: buffer.number(), detail: mask },
                &block,
            )?;
            block.set_marks(Marks { changed: 0, fresh: false, ..marks });
        }
        Ok(flush_first)
    }

    /// Keeps a block in memory until the next checkpoint.
    pub(super) fn pin(&self, log: &mut Log<P>, buffer: &P::Buffer) -> Result {
        let mut block = buffer.lock();
        let marks = block.marks();
        if !marks.pinned {
            log.pinned.push(buffer.clone())?;
            self.journal.pinned_blocks.set(log.pinned.len() as u64);
            block.set_marks(Marks { pinned: true, ..marks });
        }
        Ok(())
    }

    /// Writes the pinned blocks home and restarts the log. They are committed and cannot change.
    fn empty_log(&self, log: &mut Log<P>, flags: u32) -> Result {
        if !log.pinned.is_empty() {
            sort_by_address(&mut log.pinned);
            self.platform.write_home(&log.pinned)?;
            self.flush(log)?;
        }
        let sequence = self.journal.running();
        self.write_header(log, JournalHeader { sequence, flags })?;
        log.writer.restart(self.seed, sequence);

        for buffer in core::mem::take(&mut log.pinned).iter() {
            let mut block = buffer.lock();
            block.set_marks(Marks { pinned: false, ..block.marks() });
        }
        self.journal.pinned_blocks.set(0);
        self.journal.group.write().order.seal_before(sequence);
        self.release_freed(sequence, true);
        if flags & JournalHeader::IN_USE == 0 {
            self.journal.writable.store(false, Ordering::Release);
        }
        Ok(())
    }

    fn write_header(&self, log: &mut Log<P>, body: JournalHeader) -> Result {
        let header = Header::new(BlockKind::Journal, self.geometry().journal.start);
        write_block(&self.platform, &mut log.writer.pages, self.seed, &header, &body)?;
        self.flush(log)?;
        (log.first_sequence, log.flags) = (body.sequence, body.flags);
        Ok(())
    }

    fn flush(&self, log: &mut Log<P>) -> Result {
        let number = self.journal.flushes_begun.add(1);
        self.platform.flush()?;
        log.flushes_done = number;
        Ok(())
    }
}
