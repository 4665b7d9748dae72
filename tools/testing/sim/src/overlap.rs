// SPDX-License-Identifier: GPL-2.0

//! Checks the crash states of a workload that runs beside commits and checkpoints.

use crate::crash::{Image, Tally};
use crate::disk::{Mounted, Protection, Setup};
use crate::generate::Generator;
use crate::history::Concurrent;
use crate::operation::Operation;
use crate::random::Random;
use crate::run::{catching, Plan, Run};
use crate::worker::{Job, Place};
use anyhow::{Context, Result};
use std::sync::atomic::Ordering;

const OPERATIONS: usize = 400;

/// What the worker is like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overlap {
    /// It commits, checkpoints, and answers when the engine wakes it.
    Sound,
    /// A planted fault: its checkpoints write home the cached blocks, not the committed copies.
    HomesFromCache,
    /// The same, but nothing runs during its checkpoints, so no harm is done.
    HomesFromCacheAlone,
}

/// Decides when the worker runs.
struct Schedule {
    random: Random,
    overlap: Overlap,
    /// The present job is one that the engine asked for.
    was_woken: bool,
    /// How many blocks were pinned when the present job last wrote one home, if it has.
    pinned_at_batch: Option<u64>,
}

impl Schedule {
    fn start_job(&mut self, run: &Run<'_>) -> Result<()> {
        let (worker, is_sound) = (&run.machine.disk.worker, self.overlap == Overlap::Sound);
        worker.finish()?;
        worker.exists.store(is_sound, Ordering::Relaxed);
        // A woken worker can be slow to start.
        self.was_woken =
            is_sound && self.random.one_in(2) && worker.is_woken.swap(false, Ordering::Relaxed);
        self.pinned_at_batch = None;
        let job: Job = match self.random.below(16) {
            _ if self.was_woken => Mounted::work_ahead,
            0 => Mounted::checkpoint,
            1 if is_sound => Mounted::commit,
            _ => return Ok(()),
        };
        worker.start(&run.machine.volume, job, !is_sound);
        if self.overlap == Overlap::HomesFromCacheAlone {
            worker.finish()?;
        }
        Ok(())
    }

    /// Lets the worker take a few steps, and then does `operation`.
    fn apply(&mut self, run: &mut Run<'_>, operation: &Operation) -> Result<()> {
        let (disk, geometry) = (run.machine.disk.clone(), *run.machine.volume.geometry());
        if disk.worker.place() == Place::Idle {
            self.start_job(run)?;
        }
        let start = disk.position();
        (0..self.random.pick(&[0, 1, 1, 2, 4])).for_each(|_| disk.worker.step());
        let (place, position) = (disk.worker.place(), disk.position());
        if self.was_woken && position > start {
            run.machine.history.note(Concurrent::WokenWorker, start);
        }
        let pinned = run.machine.volume.pinned_blocks();
        if disk.first_write(start, geometry.inode_store).is_some() {
            self.pinned_at_batch = Some(pinned);
        }
        // Only emptying the log unpins blocks.
        self.pinned_at_batch = self.pinned_at_batch.filter(|before| pinned >= *before);

        let took_effect = run.apply(operation)?;
        let history = &mut run.machine.history;
        if matches!(operation, Operation::PowerCut(_)) {
            return disk.worker.finish();
        } else if took_effect && place == Place::InRequest && disk.worker.place() == place {
            history.note(Concurrent::DuringRequest, position);
        } else if place == Place::BeforeLog && self.pinned_at_batch.is_some() {
            if let Some(frame) = disk.first_write(position, geometry.log()) {
                history.note(Concurrent::BetweenBatches, frame);
            }
        }
        Ok(())
    }
}

/// Runs the workload of `seed` beside a worker, and checks its crash states.
pub fn check_overlap(seed: u64, overlap: Overlap, tally: &mut Tally) -> Result<()> {
    let (mut plan, mut generator) = (Plan::for_crashes(seed), Generator::new(seed));
    if seed % 2 == 0 {
        // Groups fill up, and checkpoints take several batches.
        plan.setup = Setup { pin_limit: 32, ..plan.setup };
    }
    let random = Random::new(seed.rotate_left(32));
    let mut schedule = Schedule { random, overlap, was_woken: false, pinned_at_batch: None };
    let mut run =
        Run::start(plan, Image::new(plan.setup.format(Protection::of_seed(seed))?), tally)?;
    let outcome = catching(|| {
        (0..OPERATIONS).try_for_each(|index| {
            let operation = generator.next(&run.machine);
            schedule.apply(&mut run, &operation).with_context(|| format!("operation {index}"))
        })
    });
    let job = run.machine.disk.worker.finish();
    outcome
        .and(job)
        .and_then(|()| catching(|| run.finish()))
        .with_context(|| format!("seed {seed}"))
}
