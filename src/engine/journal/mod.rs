// SPDX-License-Identifier: GPL-2.0

//! A redo log of changed granules.
//!
//! Why a crash loses nothing that was committed, and shows nothing half done:
//!
//! - Transactions hold the barrier shared. A commit holds it alone while it copies their changes
//!   into frames, so a commit is a set of whole transactions.
//! - A commit counts only if the chained checksums of all its frames match, so one flush after
//!   the last frame is enough, and the next commit starts only after that flush.
//! - A changed block stays pinned in the cache and is never written behind the journal's back.
//!   Only a checkpoint writes it home, after committing it and with the barrier still held. The
//!   log is emptied only once those writes are durable.
//! - So every byte in which a home differs from its committed contents is in the log, even if
//!   the home was torn, and replay can be repeated.
//! - A freed metadata block is not reused until the log is emptied, so replay never writes over
//!   file data. Freed data is not reused until the commit that frees it is durable.
//! - Data is durable before the commit that maps it counts: see `ordering`.

mod commit;
mod frames;
mod ordering;
mod replay;

pub use frames::{erase_journal, read_journal_header, Frame, LogReader};

use super::counters::Counter;
use super::format::{Geometry, FRAME_BLOCKS, MAX_LOGGED_BLOCKS};
use super::{Buffer, BufferGuard, Error, List, Lock, LockClass, Marks, Platform, Result, Volume};
use core::sync::atomic::{AtomicBool, Ordering};
use frames::{LogWriter, WRITTEN_FRAME_BLOCKS};
use ordering::DataOrder;

pub(super) struct Journal<P: Platform> {
    log: P::Lock<Log<P>>,
    pub(super) barrier: P::Lock<()>,
    group: P::Lock<Group<P>>,
    /// How many more blocks the running group may promise to transactions.
    room: Counter,
    /// The room that an empty log has.
    pub(super) capacity: u64,
    /// The sequence number that the running group will commit under.
    running: Counter,
    /// Every commit up to this sequence number is durable.
    durable: Counter,
    flushes_begun: Counter,
    /// The length of [`Log::pinned`], for those who cannot wait for its lock.
    pinned_blocks: Counter,
    writable: AtomicBool,
    stopped: AtomicBool,
}

/// What the task that is committing owns.
struct Log<P: Platform> {
    writer: LogWriter<P>,
    /// Every block that the log changes.
    pinned: P::Vec<P::Buffer>,
    /// The flags in the journal's header.
    flags: u32,
    /// The header's sequence number.
    first_sequence: u64,
    /// The value of [`Journal::flushes_begun`] that the last finished flush set.
    flushes_done: u64,
}

/// The transactions since the last commit.
struct Group<P: Platform> {
    /// Every block whose [`Marks::changed`] is not zero.
    changed: P::Vec<P::Buffer>,
    order: DataOrder<P>,
}

/// How many wholly changed blocks fit in `log_blocks`, beside the state block.
///
/// Headers and proofs take less than one block of each frame.
fn room_in(log_blocks: u64) -> u64 {
    log_blocks.saturating_sub(log_blocks.div_ceil(WRITTEN_FRAME_BLOCKS as u64) + 2)
}

fn pin_limit(platform: &impl Platform) -> u64 {
    // The slack covers the state block, and transactions that outgrow their estimates.
    platform.pin_limit().clamp(FRAME_BLOCKS as u64, MAX_LOGGED_BLOCKS - 1024)
}

impl<P: Platform> Journal<P> {
    pub(super) fn new(platform: &P, geometry: &Geometry) -> Result<Self> {
        let writer = LogWriter::new(geometry.log())?;
        let log = Log {
            writer,
            pinned: Default::default(),
            flags: 0,
            first_sequence: 0,
            flushes_done: 0,
        };
        let group = Group { changed: Default::default(), order: DataOrder::default() };
        Ok(Self {
            log: Lock::new(LockClass::Log, log)?,
            barrier: Lock::new(LockClass::Barrier, ())?,
            group: Lock::new(LockClass::Group, group)?,
            room: Counter::new(0),
            capacity: room_in(geometry.log().blocks).min(pin_limit(platform)),
            running: Counter::new(1),
            durable: Counter::new(0),
            flushes_begun: Counter::new(0),
            pinned_blocks: Counter::new(0),
            writable: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
        })
    }

    /// The commit that changes made now will be part of.
    #[inline]
    pub(super) fn running(&self) -> u64 {
        self.running.get()
    }

    #[inline]
    pub(super) fn check_writable(&self) -> Result {
        if self.stopped.load(Ordering::Acquire) {
            Err(Error::Stopped)
        } else if !self.writable.load(Ordering::Acquire) {
            Err(Error::ReadOnly)
        } else {
            Ok(())
        }
    }

    /// Promises a transaction that it may change `credits` blocks. Needs the barrier.
    #[inline]
    pub(super) fn take_room(&self, credits: u64) -> bool {
        self.check_writable().is_ok() && self.room.take(credits, 0)
    }

    /// Takes back the part of a promise that was not used. Needs the barrier.
    #[inline]
    pub(super) fn settle_room(&self, credits: u64, used: u64) {
        match credits.checked_sub(used) {
            Some(unused) => drop(self.room.add(unused)),
            None => self.room.subtract(used - credits),
        }
    }

    /// Adds a block to the running group at its first change. Needs the barrier.
    pub(super) fn join_group(&self, buffer: &P::Buffer) -> Result {
        self.group.write().changed.push(buffer.clone())
    }
}

impl<P: Platform> Drop for Journal<P> {
    /// Leaves no marks behind on blocks that outlive the volume in the platform's cache.
    fn drop(&mut self) {
        let forget = |buffer: &P::Buffer| buffer.lock().set_marks(Marks::default());
        let changed = core::mem::take(&mut self.group.write().changed);
        changed.iter().chain(self.log.write().pinned.iter()).for_each(forget);
    }
}

impl<P: Platform> Volume<P> {
    /// Stops the journal because of `cause`: nothing more reaches the disk.
    #[cold]
    pub(super) fn stop(&self, cause: Error) {
        if !self.journal.stopped.swap(true, Ordering::AcqRel) {
            self.platform.journal_stopped(cause);
        }
    }

    /// Stops the journal as a power cut would, losing whatever is not committed.
    pub fn shut_down(&self) {
        self.journal.stopped.store(true, Ordering::Release);
    }

    /// Whether a failure or [`Volume::shut_down`] has stopped the journal.
    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.journal.stopped.load(Ordering::Acquire)
    }

    /// Whether the volume is between [`Volume::start_writing`] and [`Volume::stop_writing`].
    pub fn is_writable(&self) -> bool {
        self.journal.writable.load(Ordering::Acquire)
    }

    /// Whether there is anything to commit.
    pub fn has_changes(&self) -> bool {
        !self.journal.group.read().changed.is_empty()
    }

    /// How many committed blocks stay in memory until the next checkpoint.
    pub fn pinned_blocks(&self) -> u64 {
        self.journal.pinned_blocks.get()
    }

    /// The flags in the journal's header.
    pub fn journal_flags(&self) -> u32 {
        self.journal.log.read().flags
    }
}
