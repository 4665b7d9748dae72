// SPDX-License-Identifier: GPL-2.0

//! A second task that uses the journal, in lockstep with the workload.
//!
//! It has a thread, but only one of the two ever runs, so a seed still determines a run. The worker
//! pauses in each of its writes and flushes, where it holds the log, and before it takes the log.
//! A workload that needs the log first lets it run on to the latter.

use crate::disk::Mounted;
use crate::run::catching;
use anyhow::Result;
use simplefs_engine::engine::format::Seed;
use simplefs_engine::engine::{self, Block, BlockNumber, Buffer, Platform, Region, BLOCK_SIZE};
use simplefs_host::Tasks;
use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::JoinHandle;

pub(crate) type Job = fn(&Mounted) -> engine::Result;

/// Where the worker is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Place {
    #[default]
    Idle,
    Running,
    InRequest,
    BeforeLog,
}

thread_local! {
    /// Set on the worker's thread. With a volume, its writes of homes are taken from the cache.
    static ON_WORKER: OnceCell<Option<Arc<Mounted>>> = const { OnceCell::new() };
}

fn is_worker() -> bool {
    ON_WORKER.with(|own| own.get().is_some())
}

#[derive(Default)]
pub(crate) struct Worker {
    /// Whether the engine is told that there is a worker.
    pub(crate) exists: AtomicBool,
    pub(crate) is_woken: AtomicBool,
    place: Mutex<Place>,
    moved: Condvar,
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

impl Worker {
    pub(crate) fn place(&self) -> Place {
        *self.place.lock().unwrap()
    }

    /// Hands over to the other thread, until that hands back.
    fn switch(&self, to: Place) {
        let mut place = self.place.lock().unwrap();
        *place = to;
        self.moved.notify_all();
        drop(self.moved.wait_while(place, |place| *place == to).unwrap());
    }

    /// Runs `job` up to its first pause. The last job has been finished.
    pub(crate) fn start(self: &Arc<Self>, volume: &Arc<Mounted>, job: Job, tampers: bool) {
        let (worker, volume) = (self.clone(), volume.clone());
        let mut place = self.place.lock().unwrap();
        *place = Place::Running;
        *self.thread.lock().unwrap() = Some(std::thread::spawn(move || {
            ON_WORKER.with(|own| drop(own.set(tampers.then(|| volume.clone()))));
            let outcome = catching(|| Ok(job(&volume)?));
            *worker.place.lock().unwrap() = Place::Idle;
            worker.moved.notify_all();
            outcome
        }));
        drop(self.moved.wait_while(place, |place| *place == Place::Running).unwrap());
    }

    /// Lets the worker run to its next pause.
    pub(crate) fn step(&self) {
        if self.place() != Place::Idle {
            self.switch(Place::Running);
        }
    }

    /// Lets the job end, and returns its outcome.
    pub(crate) fn finish(&self) -> Result<()> {
        while self.place() != Place::Idle {
            self.step();
        }
        let thread = self.thread.lock().unwrap().take();
        thread.map_or(Ok(()), |thread| thread.join().expect("the job catches its panics"))
    }

    pub(crate) fn pause_in_request(&self) {
        if is_worker() {
            self.switch(Place::InRequest);
        }
    }

    /// What to write in the place of `bytes`.
    pub(crate) fn tamper<'a>(&self, first: BlockNumber, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        let is_home =
            |volume: &Arc<Mounted>| !volume.geometry().journal.contains(Region::single(first));
        let Some(volume) = ON_WORKER.with(|own| own.get().cloned()).flatten().filter(is_home)
        else {
            return bytes.into();
        };
        let seed = Seed::new::<crate::disk::Platform>(&volume.superblock().uuid);
        let cached = |index| {
            let buffer = volume.platform().read(first + index, 0).expect("the block is pinned");
            let mut block: Block = *buffer.lock();
            seed.seal::<crate::disk::Platform>(&mut block);
            block
        };
        (0..(bytes.len() / BLOCK_SIZE) as u64).flat_map(cached).collect()
    }
}

impl Tasks for Worker {
    fn wake_worker(&self) -> bool {
        self.is_woken.store(true, Ordering::Relaxed);
        self.exists.load(Ordering::Relaxed)
    }

    fn give_way(&self) {
        if is_worker() {
            return self.switch(Place::BeforeLog);
        }
        while self.place() == Place::InRequest {
            self.step();
        }
    }
}
