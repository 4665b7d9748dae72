// SPDX-License-Identifier: GPL-2.0

//! Runs a workload, and shrinks it if it fails.

use crate::crash::{Explorer, Image, Sabotage, Tally};
use crate::disk::{Event, Protection, Setup};
use crate::generate::Generator;
use crate::machine::{Machine, Stop};
use crate::operation::Operation;
use crate::random::Random;
use anyhow::{anyhow, Context, Result};
use std::fmt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::time::{Duration, Instant};

/// The whole volume is compared with the model after this many operations.
const VERIFY_EVERY: usize = 32;
const SHRINKING_TIME: Duration = Duration::from_secs(20);

/// How a workload is checked.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// The volume.
    pub setup: Setup,
    /// How many torn states to try between two flushes, if crash states are checked at all.
    pub samples: Option<usize>,
    /// A fault to put in.
    pub sabotage: Option<Sabotage>,
}

/// A workload that fails.
pub struct Failure {
    /// The seed that made it, if it was random.
    pub seed: Option<u64>,
    /// How it was run.
    pub plan: Plan,
    /// As few of its operations as still fail.
    pub operations: Vec<Operation>,
    /// What is wrong.
    pub problem: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(seed) = self.seed {
            write!(out, "seed {seed}, ")?;
        }
        writeln!(out, "{:?}", self.plan)?;
        self.operations.iter().try_for_each(|operation| writeln!(out, "    {operation:?}"))?;
        out.write_str(&self.problem)
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// Runs `work`, and makes an error of a panic.
pub(crate) fn catching<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(anyhow!("panic: {}", text.or(panic.downcast_ref().copied()).unwrap_or_default()))
    })
}

/// A workload under way.
pub(crate) struct Run<'a> {
    pub(crate) explorer: Explorer<'a>,
    explores: bool,
    /// What the machine started from.
    image: Image,
    pub(crate) machine: Machine,
    /// Crash states before this position of the device need no check.
    pub(crate) checked: usize,
    applied: usize,
}

impl<'a> Run<'a> {
    pub(crate) fn start(plan: Plan, image: Image, tally: &'a mut Tally) -> Result<Self> {
        const AFTER_ANY_IMAGE: i64 = 1 << 20;
        let Plan { setup, samples, sabotage } = plan;
        let machine = Machine::start(setup, image.device.fork(), AFTER_ANY_IMAGE)?;
        let explorer = Explorer { setup, samples: samples.unwrap_or(0), sabotage, tally };
        Ok(Self { explorer, explores: samples.is_some(), image, machine, checked: 0, applied: 0 })
    }

    /// Returns whether the operation took effect.
    pub(crate) fn apply(&mut self, operation: &Operation) -> Result<bool> {
        self.applied += 1;
        if let Operation::PowerCut(seed) = operation {
            let trace = self.explore()?;
            let history = &self.machine.history;
            self.image = self.explorer.cut_power(&self.image, &trace, history, *seed)?;
            let (device, clock) = (self.image.device.fork(), self.machine.clock);
            (self.machine, self.checked) = (Machine::start(self.explorer.setup, device, clock)?, 0);
            return Ok(true);
        }
        let outcome = self.machine.apply(operation);
        let is_full = matches!(outcome, Err(Stop::Full));
        self.explorer.tally.operations += u64::from(outcome.is_ok());
        self.explorer.tally.full += u64::from(is_full);
        self.explorer.tally.logged_writes += std::mem::take(&mut self.machine.logged_writes);
        if let Err(Stop::Fault(fault)) = outcome {
            return Err(fault.context(format!("in {operation:?}")));
        } else if self.applied % VERIFY_EVERY == 0 {
            self.machine.verify().with_context(|| format!("after {operation:?}"))?;
        }
        Ok(outcome.is_ok())
    }

    fn explore(&mut self) -> Result<Vec<Event>> {
        self.machine.verify()?;
        crate::scrub::require_clean(&self.machine.volume)?;
        let (trace, header) =
            (self.machine.disk.trace(), self.machine.volume.geometry().journal.start);
        let restarts =
            trace.iter().filter(|event| matches!(event, Event::Write(at, _) if *at == header));
        self.explorer.tally.log_restarts += restarts.count() as u64;
        if self.explores {
            self.explorer.explore(&self.image, &trace, &self.machine.history, self.checked)?;
        }
        Ok(trace)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.explorer.tally.workloads += 1;
        self.explore().map(drop)
    }
}

impl Plan {
    /// The plan that `seed` stands for in a model test: larger volumes, and no crash states.
    pub fn for_model(seed: u64) -> Self {
        // The largest has two groups in its block bitmap.
        let sizes = [256, 256, 256, 384, 512, 512, 1024, 2048, 4096, 36_000];
        Self { setup: Setup::choose(&mut Random::new(seed), &sizes), samples: None, sabotage: None }
    }

    /// The plan that `seed` stands for in a crash test.
    pub fn for_crashes(seed: u64) -> Self {
        let setup = Setup::choose(&mut Random::new(seed), &[256, 256, 256, 320]);
        Self { setup, samples: Some(4), sabotage: None }
    }

    /// Runs `operations` on an empty volume without checksums.
    pub fn run(self, operations: &[Operation], tally: &mut Tally) -> Result<(), Box<Failure>> {
        self.run_with(Protection::None, operations, tally)
    }

    /// The same, with or without.
    pub fn run_with(
        self,
        protection: Protection,
        operations: &[Operation],
        tally: &mut Tally,
    ) -> Result<(), Box<Failure>> {
        self.try_run(protection, operations, tally)
            .map_err(|problem| self.shrink(protection, None, operations, problem))
    }

    fn try_run(
        self,
        protection: Protection,
        operations: &[Operation],
        tally: &mut Tally,
    ) -> Result<()> {
        catching(|| {
            let mut run = Run::start(self, Image::new(self.setup.format(protection)?), tally)?;
            run.machine.overwrites_in_place = protection == Protection::ChecksumsInPlace;
            operations.iter().try_for_each(|operation| run.apply(operation).map(drop))?;
            run.finish()
        })
    }

    /// Runs the operations that `seed` stands for, and then deletes everything.
    pub fn run_random(self, seed: u64, tally: &mut Tally) -> Result<(), Box<Failure>> {
        let (mut generator, mut operations) = (Generator::new(seed), Vec::new());
        let length = if self.samples.is_some() { 400 } else { 1500 };
        let protection = Protection::of_seed(seed);
        let outcome = catching(|| {
            let mut run = Run::start(self, Image::new(self.setup.format(protection)?), tally)?;
            for left in (0..=length).rev() {
                let next = if left > 0 {
                    generator.next(&run.machine)
                } else {
                    Operation::RemoveEverything
                };
                operations.push(next.clone());
                run.apply(&next)?;
            }
            run.finish()
        });
        outcome.map_err(|problem| self.shrink(protection, Some(seed), &operations, problem))
    }

    /// Drops ever shorter runs of operations, for as long as what remains still fails.
    pub(crate) fn shrink(
        self,
        protection: Protection,
        seed: Option<u64>,
        operations: &[Operation],
        mut problem: anyhow::Error,
    ) -> Box<Failure> {
        let deadline = Instant::now() + SHRINKING_TIME;
        let (mut operations, mut step) = (operations.to_vec(), operations.len().div_ceil(2));
        while step > 0 {
            let (length, mut end) = (operations.len(), operations.len());
            while end > 0 && Instant::now() < deadline {
                let start = end.saturating_sub(step);
                let shorter = [&operations[..start], &operations[end..]].concat();
                if let Err(own) = self.try_run(protection, &shorter, &mut Tally::default()) {
                    (operations, problem) = (shorter, own);
                }
                end = start;
            }
            step = if step == 1 && operations.len() < length { 1 } else { step / 2 };
        }
        let problem = format!("with Protection::{protection:?}: {problem:#}");
        Box::new(Failure { seed, plan: self, operations, problem })
    }
}
