// SPDX-License-Identifier: GPL-2.0

//! A redo log of changed granules. It knows blocks, and nothing of what they hold.
//!
//! Why a crash loses nothing that was committed, and shows nothing half done:
//!
//! - Transactions hold the barrier shared. Closing a group holds it alone, only to copy the
//!   changed blocks, so a commit is a set of whole transactions. The next group runs meanwhile.
//! - A commit counts only if the chained checksums of all its frames match, so one flush after
//!   the last frame is enough, and the next commit starts only after that flush.
//! - A changed block stays pinned in the cache, which never writes it. Only the copy goes home,
//!   and only once its commit is durable. The log is emptied once all copies are durably home.
//! - So every byte in which a home differs from its committed contents is in the log, even if
//!   the home was torn, and replay can be repeated.
//! - The [`Client`] reuses no freed block until the log is emptied. So replay never writes over
//!   file data, and however many commits are lost, no file gets another's blocks.
//! - Data is durable before the commit that maps it counts: see `ordering`.

mod checkpoint;
mod commit;
mod disk;
mod log_reader;
mod log_writer;
mod ordering;
mod pinned;
mod replay;
mod state_copy;
mod survey;

pub(super) use disk::Disk;
pub use disk::{
    erase_journal, read_journal_header, read_salted_journal_header, read_superblock,
    write_superblock,
};
pub use log_reader::{Frame, LogReader};
pub use state_copy::read_state_copy;
pub use survey::LogDamage;

use crate::engine::base::{
    BlockNumber, Buffer, BufferGuard, Counter, Error, List, Lock, LockClass, Marks, Platform,
    Result,
};
use crate::engine::format::{FRAME_BLOCKS, MAX_LOGGED_BLOCKS};
use commit::Closed;
use core::ops::DerefMut;
use core::sync::atomic::{AtomicBool, Ordering};
use log_writer::{LogWriter, WRITTEN_FRAME_BLOCKS};
use ordering::DataOrder;
use pinned::Pinned;

/// What the journal needs of the layers above it. The log's lock is held during each call.
pub(crate) trait Client {
    /// Makes the last changes to a group that is being closed. No transaction runs.
    fn before_commit(&self) -> Result;

    /// No commit before `sequence` is in the log any more.
    fn checkpointed(&self, sequence: u64);

    /// Whether the state block may hold something that the rest of the disk cannot rebuild.
    fn needs_state_copy(&self) -> bool;
}

/// A device's journal. Dropping it writes nothing.
pub(crate) struct Journal<P: Platform> {
    log: P::Lock<Log<P>>,
    barrier: P::Lock<()>,
    group: P::Lock<Group<P>>,
    /// How many more blocks the running group may promise to transactions.
    room: Counter,
    /// The room that a group starts with. That many blocks fit in an empty log.
    capacity: u64,
    /// The sequence number that the running group will commit under. Changes under the barrier.
    running: Counter,
    /// Every commit up to this sequence number is durable. Changes under the log's lock.
    durable: Counter,
    /// The sequence number in the journal's header. Changes under the log's lock.
    first_sequence: Counter,
    /// The last commit that has a block of file data, or zero.
    last_with_data: Counter,
    flushes_begun: Counter,
    /// The length of [`Log::pinned`], for those who cannot wait for its lock.
    pinned_blocks: Counter,
    writable: AtomicBool,
    stopped: AtomicBool,
    /// What replay met.
    damage: Option<LogDamage>,
    /// Last, so that it outlives the buffers above.
    disk: Disk<P>,
}

/// What the task that writes the log owns.
struct Log<P: Platform> {
    writer: LogWriter<P>,
    /// Every block that the log, or the closed group, changes.
    pinned: Pinned<P>,
    /// A group that is yet to be written. Until it is, no copy may go home.
    closed: Option<Closed<P>>,
    /// The flags in the journal's header.
    flags: u32,
    /// The value of [`Journal::flushes_begun`] that the last finished flush set.
    flushes_done: u64,
}

/// The transactions since the last group was closed.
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
    /// Opens the journal of `disk` for reading, and replays it in memory.
    pub(crate) fn open(disk: Disk<P>) -> Result<Self> {
        let writer = LogWriter::new(&disk.superblock)?;
        let capacity = room_in(writer.blocks()).min(pin_limit(&disk.platform));
        let log =
            Log { writer, pinned: Pinned::default(), closed: None, flags: 0, flushes_done: 0 };
        let group = Group { changed: Default::default(), order: DataOrder::default() };
        let mut journal = Self {
            log: Lock::new(LockClass::Log, log)?,
            barrier: Lock::new(LockClass::Barrier, ())?,
            group: Lock::new(LockClass::Group, group)?,
            room: Counter::new(0),
            capacity,
            running: Counter::new(1),
            durable: Counter::new(0),
            first_sequence: Counter::new(0),
            last_with_data: Counter::new(0),
            flushes_begun: Counter::new(0),
            pinned_blocks: Counter::new(0),
            writable: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
            damage: None,
            disk,
        };
        journal.damage = journal.replay()?;
        if let Some(later) = journal.replayed_superblock() {
            journal.disk.superblock = journal.disk.superblock.with_checksums_of(&later);
        }
        Ok(journal)
    }

    #[inline]
    pub(crate) fn disk(&self) -> &Disk<P> {
        &self.disk
    }

    /// The most blocks that one transaction can be promised.
    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The commit that changes made now will be part of.
    #[inline]
    pub(crate) fn running(&self) -> u64 {
        self.running.get()
    }

    /// Whether commit `sequence` is home and out of the log.
    #[inline]
    pub(crate) fn is_checkpointed(&self, sequence: u64) -> bool {
        sequence < self.first_sequence.get()
    }

    /// Notes that the running group has a block of file data. Needs the barrier.
    pub(crate) fn note_data(&self) {
        self.last_with_data.set(self.running());
    }

    /// Whether a checkpoint or a replay would write file data.
    pub(crate) fn holds_data(&self) -> bool {
        !self.is_checkpointed(self.last_with_data.get())
    }

    pub(crate) fn damage(&self) -> Option<LogDamage> {
        self.damage
    }

    /// Notes that opening had to do without `block`.
    pub(crate) fn note_unreadable(&mut self, block: BlockNumber) {
        self.damage = Some(LogDamage::Unreadable(block));
    }

    pub(crate) fn flags(&self) -> u32 {
        self.lock_log().flags
    }

    pub(crate) fn pinned_blocks(&self) -> u64 {
        self.pinned_blocks.get()
    }

    /// Whether any finished transaction is not durable.
    pub(crate) fn has_changes(&self) -> bool {
        self.changed_blocks() > 0 || self.durable.get() + 1 < self.running()
    }

    fn changed_blocks(&self) -> u64 {
        self.group.read().changed.len() as u64
    }

    #[inline]
    pub(crate) fn is_writable(&self) -> bool {
        self.writable.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result {
        if self.is_stopped() {
            Err(Error::Stopped)
        } else if !self.is_writable() {
            Err(Error::ReadOnly)
        } else {
            Ok(())
        }
    }

    /// Stops the journal because of `cause`: nothing more reaches the disk.
    #[cold]
    pub(crate) fn stop(&self, cause: Error) {
        if !self.stopped.swap(true, Ordering::AcqRel) {
            self.disk.platform.journal_stopped(cause);
        }
    }

    /// The same, when nothing has failed.
    pub(crate) fn shut_down(&self) {
        self.stopped.store(true, Ordering::Release);
    }

    /// Takes the barrier, which keeps the running group open, beside other transactions.
    #[inline]
    pub(crate) fn enter(&self) -> impl Sized + '_ {
        self.barrier.read()
    }

    /// Takes the barrier once no other transaction runs.
    pub(crate) fn enter_alone(&self) -> impl Sized + '_ {
        self.barrier.write()
    }

    /// Promises a transaction that it may change `credits` blocks. Needs the barrier.
    #[inline]
    pub(crate) fn take_room(&self, credits: u64) -> bool {
        self.check_writable().is_ok() && self.room.take(credits, 0)
    }

    /// Takes back the part of a promise that was not used. Needs the barrier.
    #[inline]
    pub(crate) fn settle_room(&self, credits: u64, used: u64) {
        match credits.checked_sub(used) {
            Some(unused) => drop(self.room.add(unused)),
            None => self.room.subtract(used - credits),
        }
    }

    /// Notes that `granules`, at least one, of a locked block have changed. Needs the barrier.
    ///
    /// Returns whether that is its first change in the running group.
    #[inline]
    pub(crate) fn note_change(
        &self,
        buffer: &P::Buffer,
        block: &mut impl BufferGuard,
        granules: u64,
    ) -> Result<bool> {
        let marks = block.marks();
        block.set_marks(Marks { changed: marks.changed | granules, ..marks });
        if marks.changed == 0 {
            self.join_group(buffer)?;
        }
        Ok(marks.changed == 0)
    }

    fn join_group(&self, buffer: &P::Buffer) -> Result {
        let mut group = self.group.write();
        group.changed.push(buffer.clone())?;
        if group.changed.len() as u64 == self.capacity / 2 {
            self.disk.platform.wake_worker();
        }
        Ok(())
    }

    fn lock_log(&self) -> impl DerefMut<Target = Log<P>> + '_ {
        self.disk.platform.give_way();
        self.log.write()
    }

    /// Runs `work` with the log, unless the journal is read-only. A failure stops the journal.
    fn with_log<R: Default>(&self, work: impl FnOnce(&mut Log<P>) -> Result<R>) -> Result<R> {
        let mut log = self.lock_log();
        match self.check_writable() {
            Ok(()) => work(&mut log).inspect_err(|cause| self.stop(*cause)),
            Err(Error::ReadOnly) => Ok(R::default()),
            Err(error) => Err(error),
        }
    }

    fn flush(&self, log: &mut Log<P>) -> Result {
        let number = self.flushes_begun.add(1);
        self.disk.platform.flush()?;
        log.flushes_done = number;
        Ok(())
    }
}

impl<P: Platform> Drop for Journal<P> {
    /// Leaves no marks behind on blocks that outlive the volume in the platform's cache.
    fn drop(&mut self) {
        let forget = |buffer: &P::Buffer| buffer.lock().set_marks(Marks::default());
        let changed = core::mem::take(&mut self.group.write().changed);
        changed.iter().chain(self.log.write().pinned.buffers()).for_each(forget);
    }
}
