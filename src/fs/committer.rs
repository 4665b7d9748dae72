// SPDX-License-Identifier: GPL-2.0

//! The background commits and checkpoints of a writable mount.

use super::volume::Volume;
use crate::vfs::{Job, Worker};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::{prelude::*, sync::Arc};

pub(super) const DEFAULT_COMMIT_SECONDS: u32 = 5;

/// After this long without a commit by the timer, a checkpoint shortens the next recovery.
const IDLE_SECONDS: u32 = 30;

/// The shrinker is not worth a checkpoint for less than 1 MiB.
const MIN_RECLAIM_BLOCKS: u64 = 256;

pub(super) struct Committer(Worker<Timer>);

struct Timer {
    volume: Arc<Volume>,
    seconds: AtomicU32,
    idle_seconds: AtomicU32,
    memory_is_short: AtomicBool,
}

impl Job for Timer {
    fn run(&self) -> Option<u32> {
        let engine = &self.volume.engine;
        if engine.is_stopped() || !engine.is_writable() {
            return None;
        }
        let seconds = self.seconds.load(Relaxed);
        let changed = engine.has_changes();
        let idle =
            if changed { 0 } else { self.idle_seconds.load(Relaxed).saturating_add(seconds) };
        self.idle_seconds.store(idle, Relaxed);
        let release = self.memory_is_short.swap(false, Relaxed) || idle >= IDLE_SECONDS;
        // A failure stops the journal, which reports it.
        if release && engine.pinned_blocks() != 0 {
            self.idle_seconds.store(0, Relaxed);
            engine.checkpoint().ok()?;
        } else if changed {
            engine.commit().ok()?;
        }
        Some(seconds.saturating_mul(1000))
    }
}

impl Committer {
    pub(super) fn new(volume: &Arc<Volume>) -> Result<Self> {
        let timer = Timer {
            volume: volume.clone(),
            seconds: DEFAULT_COMMIT_SECONDS.into(),
            idle_seconds: 0.into(),
            memory_is_short: false.into(),
        };
        Worker::new(c"simplefs-commit", volume.device.name(), timer).map(Self)
    }

    pub(super) fn seconds(&self) -> u32 {
        self.0.job().seconds.load(Relaxed)
    }

    pub(super) fn set_seconds(&self, seconds: u32) {
        self.0.job().seconds.store(seconds, Relaxed);
    }

    pub(super) fn start(&self) {
        self.0.schedule(self.seconds().saturating_mul(1000));
    }

    pub(super) fn stop(&self) {
        self.0.cancel();
    }

    /// The blocks that a checkpoint would let go of, if they are worth it.
    pub(super) fn reclaimable(&self) -> u64 {
        let engine = &self.0.job().volume.engine;
        let blocks = engine.pinned_blocks();
        if blocks < MIN_RECLAIM_BLOCKS || !engine.is_writable() || engine.is_stopped() {
            return 0;
        }
        blocks
    }

    /// Starts a checkpoint, and does not wait for it.
    pub(super) fn reclaim(&self) {
        if self.reclaimable() != 0 && !self.0.job().memory_is_short.swap(true, Relaxed) {
            self.0.schedule(0);
        }
    }
}
