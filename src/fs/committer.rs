// SPDX-License-Identifier: GPL-2.0

//! The background commits and checkpoints of a writable mount.

use super::{volume::Volume, Engine};
use crate::engine;
use crate::vfs::{uptime_microseconds, Job, LockClass, RwLock, Worker};
use core::ffi::CStr;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use kernel::{prelude::*, sync::Arc};

pub(super) const DEFAULT_COMMIT_SECONDS: u32 = 5;

/// After this long without a commit by the timer, a checkpoint shortens the next recovery.
const IDLE_SECONDS: u32 = 30;

/// The shrinker is not worth a checkpoint for less than 1 MiB.
const MIN_RECLAIM_BLOCKS: u64 = 256;

pub(super) struct Committer(Worker<Timer>);

struct Timer {
    /// The volume, between a start and a stop. It owns the committer, so it must be stopped.
    volume: RwLock<Option<Arc<Volume>>>,
    /// Whether there is one, for those who cannot wait for its lock.
    is_running: AtomicBool,
    seconds: AtomicU32,
    /// The uptime in milliseconds of the next commit. Being woken sooner does not move it.
    due: AtomicU64,
    idle_seconds: AtomicU32,
    memory_is_short: AtomicBool,
}

fn uptime_milliseconds() -> u64 {
    uptime_microseconds() / 1000
}

impl Timer {
    /// Starts a new interval, and returns its length in milliseconds.
    fn restart(&self) -> u32 {
        let interval = self.seconds.load(Relaxed).saturating_mul(1000);
        self.due.store(uptime_milliseconds() + u64::from(interval), Relaxed);
        interval
    }

    fn write(&self, engine: &Engine, is_due: bool) -> engine::Result {
        let changed = engine.has_changes();
        if changed {
            self.idle_seconds.store(0, Relaxed);
        } else if is_due {
            let idle = self.idle_seconds.load(Relaxed).saturating_add(self.seconds.load(Relaxed));
            self.idle_seconds.store(idle, Relaxed);
        }
        let release = self.memory_is_short.swap(false, Relaxed)
            || self.idle_seconds.load(Relaxed) >= IDLE_SECONDS;
        if release && engine.pinned_blocks() != 0 {
            self.idle_seconds.store(0, Relaxed);
            return engine.checkpoint();
        }
        if changed && is_due {
            engine.commit()?;
        }
        engine.work_ahead()
    }
}

impl Job for Timer {
    fn run(&self) -> Option<u32> {
        let volume = self.volume.read();
        let volume = volume.as_deref().filter(|volume| !volume.engine.is_stopped())?;
        let is_due = uptime_milliseconds() >= self.due.load(Relaxed);
        // A failure stops the journal, which reports it.
        let _ = volume.unless_frozen(|| self.write(&volume.engine, is_due));
        Some(match is_due {
            true => self.restart(),
            false => self.due.load(Relaxed).saturating_sub(uptime_milliseconds()) as u32,
        })
    }
}

impl Committer {
    pub(super) fn new(device: &CStr) -> Result<Self> {
        static CLASS: LockClass = LockClass::new(c"simplefs_committer");
        let timer = Timer {
            volume: RwLock::new(&CLASS, None)?,
            is_running: false.into(),
            seconds: DEFAULT_COMMIT_SECONDS.into(),
            due: 0.into(),
            idle_seconds: 0.into(),
            memory_is_short: false.into(),
        };
        Worker::new(c"simplefs-commit", device, timer).map(Self)
    }

    pub(super) fn seconds(&self) -> u32 {
        self.0.job().seconds.load(Relaxed)
    }

    pub(super) fn set_seconds(&self, seconds: u32) {
        self.0.job().seconds.store(seconds, Relaxed);
    }

    pub(super) fn start(&self, volume: &Arc<Volume>) {
        let timer = self.0.job();
        *timer.volume.write() = Some(volume.clone());
        self.0.schedule(timer.restart());
        timer.is_running.store(true, Relaxed);
    }

    /// The caller goes on to a checkpoint, which does any work that was asked for and not begun.
    pub(super) fn stop(&self) {
        self.0.job().is_running.store(false, Relaxed);
        *self.0.job().volume.write() = None;
        self.0.cancel();
    }

    /// Has it work ahead at once, if it is running. Does not wait.
    pub(super) fn wake(&self) -> bool {
        let is_running = self.0.job().is_running.load(Relaxed);
        if is_running {
            self.0.schedule(0);
        }
        is_running
    }
}

impl Volume {
    pub(super) fn committer(&self) -> &Committer {
        &self.engine.platform().committer
    }

    /// The blocks that a checkpoint would let go of, if they are worth it.
    pub(super) fn reclaimable(&self) -> u64 {
        let blocks = self.engine.pinned_blocks();
        if blocks < MIN_RECLAIM_BLOCKS || !self.engine.is_writable() || self.engine.is_stopped() {
            return 0;
        }
        blocks
    }

    /// Starts a checkpoint, and does not wait for it.
    pub(super) fn reclaim(&self) {
        let committer = self.committer();
        if self.reclaimable() != 0 && !committer.0.job().memory_is_short.swap(true, Relaxed) {
            committer.wake();
        }
    }
}
