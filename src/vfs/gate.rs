// SPDX-License-Identifier: GPL-2.0

//! A gate that every change to a file's contents passes, and that a snapshot closes.
//!
//! Freezing would also wait for tasks that only might write, such as one in `splice` from an empty
//! pipe, and could not be given up. The gate waits for writes that have begun, and not for long:
//! one may be stalled in a page fault, or need a lock of a task that waits at the gate. It then
//! opens, lets those that were inside leave, and closes again with twice the patience.
//!
//! A task enters after taking freeze protection and `i_rwsem`, and before `invalidate_lock`.

use super::{system::uptime_microseconds, wait::WaitQueue, Operations, SuperBlock};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use kernel::{prelude::*, types::ScopeGuard};

/// How many milliseconds the first attempt waits for those inside.
const FIRST_PATIENCE: u32 = 100;

/// Writing back for less than this many microseconds leaves too little to go round again for.
const SHORT_WRITEBACK: u64 = 20_000;

/// A task has the right to close the gate, and wants to hear when a count falls to zero.
const KEPT: u32 = 1;
const CLOSED: u32 = 2;
/// Which of the two counts newcomers join.
const SECOND_COUNT: u32 = 4;

pub(super) struct Gate {
    state: AtomicU32,
    /// The tasks inside. Two counts tell those that outlasted an attempt from newcomers.
    inside: [AtomicU32; 2],
    /// Direct writes that may outlast the call that issued them.
    in_flight: AtomicU32,
    pub(super) queue: WaitQueue,
    pub(super) pauses: Pauses,
}

/// How often the gate has been closed, and for how many microseconds.
#[derive(Default)]
pub(super) struct Pauses {
    pub(super) count: AtomicU64,
    pub(super) last: AtomicU64,
    pub(super) longest: AtomicU64,
}

/// A task's stay inside the gate.
pub(super) struct Pass<'a> {
    gate: &'a Gate,
    count: &'a AtomicU32,
}

impl Drop for Pass<'_> {
    #[inline]
    fn drop(&mut self) {
        self.gate.leave(self.count);
    }
}

impl Gate {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            state: 0.into(),
            inside: Default::default(),
            in_flight: 0.into(),
            queue: WaitQueue::new()?,
            pauses: Pauses::default(),
        })
    }

    #[inline]
    fn is_open(&self) -> bool {
        self.state.load(SeqCst) & CLOSED == 0
    }

    #[inline]
    fn newcomers(&self) -> &AtomicU32 {
        &self.inside[usize::from(self.state.load(SeqCst) & SECOND_COUNT != 0)]
    }

    /// Counts itself before it looks, so that either it sees the gate closed or the keeper sees it.
    #[inline]
    pub(super) fn try_enter(&self) -> Option<Pass<'_>> {
        let count = self.newcomers();
        count.fetch_add(1, SeqCst);
        Some(Pass { gate: self, count }).filter(|_| self.is_open())
    }

    /// `EINTR` if the task is killed while it waits.
    #[inline]
    pub(super) fn enter(&self) -> Result<Pass<'_>> {
        loop {
            match self.try_enter() {
                Some(pass) => return Ok(pass),
                None => self.queue.wait(|| self.is_open())?,
            }
        }
    }

    #[inline]
    fn leave(&self, count: &AtomicU32) {
        if count.fetch_sub(1, SeqCst) == 1 && self.state.load(SeqCst) & KEPT != 0 {
            self.queue.wake_all();
        }
    }

    /// A task that is inside leaves a write behind, until [`Gate::end_flight`].
    pub(super) fn begin_flight(&self) {
        self.in_flight.fetch_add(1, SeqCst);
    }

    /// An interrupt may call this.
    pub(super) fn end_flight(&self) {
        self.leave(&self.in_flight);
    }

    /// The flights come last, since only a task inside can add one.
    fn is_empty(&self) -> bool {
        [&self.inside[0], &self.inside[1], &self.in_flight]
            .iter()
            .all(|count| count.load(SeqCst) == 0)
    }

    fn clear(&self, bit: u32) {
        self.state.fetch_and(!bit, SeqCst);
        self.queue.wake_all();
    }

    /// Waits for the right to close the gate, which lasts as long as the guard.
    fn keep(&self) -> Result<impl Sized + '_> {
        while self.state.fetch_or(KEPT, SeqCst) & KEPT != 0 {
            self.queue.wait(|| self.state.load(SeqCst) & KEPT == 0)?;
        }
        Ok(ScopeGuard::new(|| self.clear(KEPT)))
    }

    /// Closes the gate for as long as the guard lives.
    fn close(&self) -> impl Sized + '_ {
        let start = uptime_microseconds();
        self.state.fetch_or(CLOSED, SeqCst);
        ScopeGuard::new(move || {
            self.clear(CLOSED);
            let length = uptime_microseconds() - start;
            self.pauses.last.store(length, Relaxed);
            self.pauses.longest.fetch_max(length, Relaxed);
            self.pauses.count.fetch_add(1, Relaxed);
        })
    }
}

impl<F: Operations> SuperBlock<F> {
    /// Runs `action` while the device holds what every file shows, and no file's contents change.
    ///
    /// The caller keeps the mount writable. `EINTR` if it is killed meanwhile.
    pub(crate) fn while_quiet<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        let gate = self.gate();
        let _keeper = gate.keep()?;
        let mut patience = FIRST_PATIENCE;
        loop {
            self.catch_up_with_writers()?;
            let closed = gate.close();
            if gate.queue.wait_for(patience, || gate.is_empty())? {
                self.write_back()?;
                self.rewrite_all_lost()?;
                return action();
            }
            let stragglers = gate.newcomers();
            gate.state.fetch_xor(SECOND_COUNT, SeqCst);
            drop(closed);
            // Those who waited get a turn as long as their wait.
            gate.queue.wait_for(patience, || false)?;
            gate.queue.wait(|| stragglers.load(SeqCst) == 0)?;
            patience = patience.saturating_mul(2);
        }
    }

    /// Writes back with the gate open, for as long as each round leaves much less to the next.
    fn catch_up_with_writers(&self) -> Result {
        let mut previous = u64::MAX;
        loop {
            let start = uptime_microseconds();
            self.write_back()?;
            let length = uptime_microseconds() - start;
            if length < SHORT_WRITEBACK || length > previous / 2 {
                return Ok(());
            }
            previous = length;
        }
    }
}
