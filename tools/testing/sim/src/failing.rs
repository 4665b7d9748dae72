// SPDX-License-Identifier: GPL-2.0

//! Fails one read, write or flush of a workload, and checks what an unmount then leaves.

use crate::crash::{Explorer, Image, Tally};
use crate::disk::{Protection, Setup};
use crate::generate::Generator;
use crate::machine::{Machine, Stop};
use crate::operation::Operation;
use crate::random::Random;
use crate::run::{catching, Plan};
use anyhow::{ensure, Context, Result};

const OPERATIONS: usize = 100;
const FAILURES: usize = 40;

/// Runs the workload of `seed` soundly, and then many times with one failure.
pub fn check_failures(seed: u64, tally: &mut Tally) -> Result<()> {
    // A small cache makes transactions read.
    let setup = Setup { cache_blocks: 4, ..Plan::for_crashes(seed).setup };
    let start = setup.format(Protection::of_seed(seed))?;
    let (mut sound, mut generator) =
        (Machine::start(setup, start.fork(), 1)?, Generator::new(seed));
    let (mut operations, mut positions) = (Vec::new(), vec![sound.disk.position()]);
    while operations.len() < OPERATIONS {
        let operation = generator.next(&sound);
        if !matches!(operation, Operation::PowerCut(_)) {
            if let Err(Stop::Fault(fault)) = sound.apply(&operation) {
                return Err(fault.context(format!("seed {seed}, in {operation:?}")));
            }
            operations.push(operation);
            positions.push(sound.disk.position());
        }
    }
    tally.workloads += 1;

    let mut random = Random::new(seed);
    let mut explorer = Explorer { setup, samples: 0, sabotage: None, tally };
    for _ in 0..FAILURES {
        let (first, spared) = (random.index(OPERATIONS), random.below(24));
        let fail = || {
            let mut machine = Machine::start(setup, start.fork(), 1)?;
            let Some((index, is_reported)) =
                run_to_failure(&mut machine, &operations, first, spared)
            else {
                return Ok(());
            };
            explorer.tally.failures += 1;
            // This commits whatever is in memory, unless the journal has stopped.
            let is_stopped = machine.volume.is_stopped();
            ensure!(
                !(machine.volume.stop_writing().is_ok() && is_stopped),
                "a stopped journal commits"
            );
            explorer.tally.stops += u64::from(is_stopped);
            let acknowledged = positions[index + usize::from(!is_reported)];
            let expectation = sound.history.expectation_between(acknowledged, positions[index + 1]);
            let checked =
                explorer.check(&Image::new(machine.disk.image.fork()), &expectation, false);
            checked.map(drop).with_context(|| format!("which is in {:?}", operations[index]))
        };
        catching(fail).with_context(|| {
            format!("seed {seed}, failing request {spared} from operation {first} on")
        })?;
    }
    Ok(())
}

/// Returns the index of the operation that met the failure, and whether it said so.
fn run_to_failure(
    machine: &mut Machine,
    operations: &[Operation],
    first: usize,
    spared: u64,
) -> Option<(usize, bool)> {
    operations.iter().enumerate().find_map(|(index, operation)| {
        if index == first {
            machine.disk.fail_after(spared);
        }
        let is_reported = matches!(machine.apply(operation), Err(Stop::Fault(_)));
        machine.disk.has_failed().then_some((index, is_reported))
    })
}
