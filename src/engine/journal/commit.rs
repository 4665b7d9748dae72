// SPDX-License-Identifier: GPL-2.0

//! Commits: a group is closed, which takes no I/O, and then written while the next one runs.

use super::disk::first_block;
use super::log_writer::LogWriter;
use super::{pin_limit, room_in, Client, Journal, Log};
use crate::engine::base::{
    Buffer, BufferGuard, Error, List, Lock, Marks, Platform, Result, BLOCK_SIZE,
};
use crate::engine::format::{Field, RecordHeader, GRANULE};

/// A group that transactions have left. Its blocks' contents are the pinned copies.
pub(super) struct Closed<P: Platform> {
    sequence: u64,
    /// Data must be flushed before the last frame is written.
    flush_first: bool,
    changes: P::Vec<RecordHeader>,
}

/// What closing a group is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A commit, if the group has changes.
    Changes,
    /// A commit even if it has none.
    Seal,
    /// The last commit: no group follows.
    Last,
}

impl<P: Platform> Journal<P> {
    /// Makes commit `sequence` and every completed data write durable.
    ///
    /// Callers queue for the log, and most find that the one before them has done their work.
    pub(crate) fn make_durable(&self, client: &dyn Client, sequence: u64) -> Result {
        let flushes_before = self.flushes_begun.get();
        self.with_log(|log| {
            self.write_closed(log)?;
            if self.durable.get() < sequence {
                self.commit(log, client, Purpose::Changes)?;
            }
            if log.flushes_done <= flushes_before {
                self.flush(log)?;
            }
            Ok(())
        })
    }

    /// Makes sure that commit `sequence` is not the last durable one.
    pub(super) fn seal(&self, client: &dyn Client, sequence: u64) -> Result {
        self.with_log(|log| {
            self.write_closed(log)?;
            if self.durable.get() > sequence || self.is_checkpointed(sequence) {
                return Ok(());
            }
            self.commit(log, client, Purpose::Seal)
        })
    }

    /// Starts a new group, unless the running one has gained room for `credits` meanwhile.
    pub(crate) fn make_room(&self, client: &dyn Client, credits: u64) -> Result {
        self.with_log(|log| {
            if self.room.get() >= credits {
                return Ok(());
            }
            self.close_group(log, client, Purpose::Changes)?;
            // Whoever found the group full may have added little to it, and others are queueing.
            if !self.disk.platform.wake_worker() {
                self.write_closed(log)?;
            }
            Ok(())
        })
    }

    /// Does the writing that a transaction or an `fsync` would soon have to wait for.
    pub(crate) fn work_ahead(&self, client: &dyn Client) -> Result {
        let is_crowded = self.with_log(|log| {
            self.write_closed(log)?;
            if self.changed_blocks() >= self.capacity / 2 {
                self.commit(log, client, Purpose::Changes)?;
            }
            Ok(self.is_crowded(log))
        })?;
        if is_crowded {
            self.empty_beside_commits(client)?;
        }
        Ok(())
    }

    /// Whether three quarters of the log, or of the memory for it, are used.
    fn is_crowded(&self, log: &Log<P>) -> bool {
        log.writer.blocks_left() < log.writer.blocks() / 4
            || log.pinned.count() > pin_limit(&self.disk.platform) / 4 * 3
    }

    pub(super) fn commit(&self, log: &mut Log<P>, client: &dyn Client, purpose: Purpose) -> Result {
        self.close_group(log, client, purpose)?;
        self.write_closed(log)
    }

    /// Ends the running group and starts the next, first emptying the log if the group needs it.
    fn close_group(&self, log: &mut Log<P>, client: &dyn Client, purpose: Purpose) -> Result {
        self.write_closed(log)?;
        loop {
            let barrier = self.barrier.write();
            // A transaction that was still running may have failed half-way.
            self.check_writable()?;
            client.before_commit()?;
            let changed = core::mem::take(&mut self.group.write().changed);
            let is_needed = purpose == Purpose::Seal || !changed.is_empty();
            let is_log_empty = self.first_sequence.get() == self.running();
            if !is_needed || is_log_empty || self.fits(log, &changed) {
                if is_needed {
                    log.closed = Some(self.copy_group(log, &changed)?);
                }
                self.room.set(if purpose == Purpose::Last { 0 } else { self.capacity });
                return Ok(());
            }
            self.group.write().changed = changed;
            drop(barrier);
            self.empty_log(log, client, log.flags)?;
        }
    }

    /// Whether the log and the memory for it can take a commit of `changed`.
    fn fits(&self, log: &Log<P>, changed: &[P::Buffer]) -> bool {
        let room = room_in(log.writer.blocks_left());
        let unpinned = pin_limit(&self.disk.platform).saturating_sub(log.pinned.count());
        if (changed.len() as u64) < room.min(unpinned) {
            return true;
        }
        let (mut bytes, mut new) = (0, 0);
        for marks in changed.iter().map(|buffer| buffer.lock().marks()) {
            bytes += LogWriter::<P>::record_size(marks.changed | 1);
            new += u64::from(!marks.pinned);
        }
        // Records of mixed sizes fill frames a little worse than whole blocks do.
        ((bytes / (BLOCK_SIZE - GRANULE)) as u64) < room && new <= unpinned
    }

    /// Copies the running group's blocks, and moves on to the next sequence number.
    fn copy_group(&self, log: &mut Log<P>, changed: &[P::Buffer]) -> Result<Closed<P>> {
        let mut changes = P::Vec::<RecordHeader>::default();
        for buffer in changed {
            let mut block = buffer.lock();
            let committed = &mut log.pinned.pin(buffer, &mut block)?.committed;
            committed.truncate(0);
            committed.extend_from_slice(&block[..])?;
            let marks = block.marks();
            let kind = match marks {
                // Metadata is checked before it is changed.
                Marks { checked: false, .. } => RecordHeader::DATA,
                Marks { fresh: true, .. } => RecordHeader::FRESH,
                _ => RecordHeader::CHANGE,
            };
            // The checksum is in the first granule.
            changes.push(RecordHeader {
                kind,
                block: buffer.number(),
                detail: marks.changed | 1,
            })?;
            block.set_marks(Marks { changed: 0, fresh: false, ..marks });
        }
        self.pinned_blocks.set(log.pinned.count());
        let mut group = self.group.write();
        let flush_first = core::mem::take(&mut group.order.flush_first);
        Ok(Closed { sequence: self.running.add(1) - 1, flush_first, changes })
    }

    /// Makes the closed group durable, if there is one.
    pub(super) fn write_closed(&self, log: &mut Log<P>) -> Result {
        let Some(Closed { sequence, flush_first, changes }) = log.closed.take() else {
            return Ok(());
        };
        let platform = &self.disk.platform;
        for proof in self.group.read().order.proofs_of(sequence) {
            log.writer.append(&proof.record().encode())?;
        }
        for change in changes.iter() {
            if !log.writer.fits(change.detail) {
                log.writer.write_frame(platform, sequence, false)?;
            }
            let pin = log.pinned.get(change.block).ok_or(Error::Invalid)?;
            let committed = first_block(&mut pin.committed)?;
            if change.kind != RecordHeader::DATA {
                self.disk.seed.seal::<P>(committed);
                // Tools that read a mounted device see the cached block.
                pin.buffer.lock()[..u32::SIZE].copy_from_slice(&committed[..u32::SIZE]);
            }
            log.writer.append_change(change, committed)?;
        }
        if flush_first {
            self.flush(log)?;
        }
        log.writer.write_frame(platform, sequence, true)?;
        self.flush(log)?; // The commit point.
        self.durable.set(sequence);
        self.group.write().order.seal_before(sequence);
        if self.is_crowded(log) {
            platform.wake_worker();
        }
        Ok(())
    }
}
