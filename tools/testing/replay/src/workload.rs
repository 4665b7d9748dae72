// SPDX-License-Identifier: GPL-2.0

//! Runs every thread's script at once, in the current directory.

use crate::expected::check_exact;
use crate::kernel::{Attempt, Starver, Tally};
use crate::perform::{perform, read_uncached};
use crate::script::{Script, FILES, THREADS};
use crate::Receipts;
use anyhow::{bail, Context, Result};
use fastrand::Rng;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

const MAX_ATTEMPTS: u32 = 30;

/// What a thread does when a system call fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnError {
    /// The whole workload fails.
    Fail,
    /// The thread counts the error and ends.
    Stop,
    /// It counts the error and does the step again.
    Retry,
}

/// Appends, overwrites, replacements, mapped and direct writes, truncations, clones and snapshots.
pub struct Workload {
    /// Chooses the steps.
    pub seed: u64,
    /// How many steps each thread adds to those that it has receipts for.
    pub steps: u64,
    /// Prints a line once this many have been added in all, for a script that waits to cut in.
    pub announce: Option<u64>,
    /// What a failed system call leads to.
    pub on_error: OnError,
    /// Fails one of the kernel's allocations in each attempt at a step.
    pub starve: bool,
    /// Where acknowledged steps are noted.
    pub receipts: Receipts,
}

impl Workload {
    /// Returns the errors that the threads met.
    pub fn run(&self) -> Result<Tally> {
        let (done, failed) = (self.receipts.so_far()?, &AtomicBool::new(false));
        let total = &AtomicU64::new(0);
        let run_thread = |thread: usize| {
            let mut script = Script::new(self.seed, thread);
            script.advance_to(done[thread]);
            let starver = self.starve.then(Starver::new).transpose()?;
            let random = Rng::with_seed(self.seed ^ done[thread] ^ ((thread as u64) << 32));
            let mut runner = Runner { workload: self, starver, random, errors: Tally::default() };
            for _ in (0..self.steps).take_while(|_| !failed.load(Relaxed)) {
                let going = runner.step(thread, &mut script);
                failed.fetch_or(going.is_err(), Relaxed);
                if !going
                    .with_context(|| format!("thread {thread}, after {} steps", script.done))?
                {
                    break;
                }
                if Some(total.fetch_add(1, Relaxed) + 1) == self.announce {
                    println!("under way");
                }
            }
            anyhow::Ok(runner.errors)
        };
        std::thread::scope(|scope| {
            let run_thread = &run_thread;
            let threads: Vec<_> =
                (0..THREADS).map(|n| scope.spawn(move || run_thread(n))).collect();
            threads.into_iter().try_fold(Tally::default(), |mut all, thread| {
                all.merge(thread.join().expect("a thread panicked")?);
                Ok(all)
            })
        })
    }
}

struct Runner<'a> {
    workload: &'a Workload,
    starver: Option<Starver>,
    random: Rng,
    errors: Tally,
}

impl Runner<'_> {
    /// Returns whether the thread goes on.
    fn step(&mut self, thread: usize, script: &mut Script) -> Result<bool> {
        if self.attempt(|| perform(script))?.is_none() {
            return Ok(false);
        }
        script.advance_to(script.done + 1);
        self.workload.receipts.note(thread, script.done)?;

        // Not every time, so that most steps find their pages cached.
        let file = self.random.usize(..FILES * 4);
        let Some(Some(expected)) = script.files.get(file) else { return Ok(true) };
        let (name, mut buffer) = (script.file_name(file), vec![0; expected.len() + 1]);
        let Some(size) = self.attempt(|| read_uncached(&name, &mut buffer))? else {
            return Ok(false);
        };
        check_exact(Some(expected), Some(&buffer[..size])).context(name)?;
        Ok(true)
    }

    fn attempt<T>(&mut self, mut action: impl FnMut() -> Attempt<T>) -> Result<Option<T>> {
        for attempt in 1..=MAX_ATTEMPTS {
            let result = match &self.starver {
                // Later attempts aim further, until one misses.
                Some(starver) => starver.fail(self.random.u32(1..=40 * attempt), &mut action)?.0,
                None => action(),
            };
            match (result, self.workload.on_error) {
                (Ok(value), _) => return Ok(Some(value)),
                (Err(refusal), OnError::Fail) => return Err(refusal.into()),
                (Err(refusal), on_error) => {
                    self.errors.count(refusal.name());
                    if on_error == OnError::Stop {
                        return Ok(None);
                    }
                }
            }
        }
        bail!("a step failed {MAX_ATTEMPTS} times; the errors so far: {}", self.errors)
    }
}
