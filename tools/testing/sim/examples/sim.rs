// SPDX-License-Identifier: GPL-2.0

//! The driver for long runs: `cargo run -p simplefs-sim --example sim -- --help`.

use anyhow::{anyhow, ensure, Result};
use clap::{Parser, Subcommand};
use simplefs_sim::{
    all_moves, check_failures, check_overlap, check_sequences_with, Fuzzer, Overlap, Plan,
    Protection, Tally,
};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Tests the simplefs engine. Each run is determined by its seeds, half of which have checksums.
#[derive(Parser)]
struct Options {
    /// The first seed; those after it follow
    #[arg(long, default_value_t = 0, global = true)]
    seed: u64,
    /// Stop after this many failures
    #[arg(long, default_value_t = 1, global = true)]
    failures: u64,
    #[command(subcommand)]
    test: Test,
}

#[derive(Subcommand)]
enum Test {
    /// Compare random workloads with the model
    Model {
        /// How many workloads
        workloads: u64,
    },
    /// Check the crash states of random workloads
    Crash {
        /// Go on until this many distinct states have been checked
        states: u64,
    },
    /// The same, while another task commits and checkpoints
    Overlap {
        /// Go on until this many distinct states have been checked
        states: u64,
    },
    /// Check the crash states of every short sequence of operations
    Sequences {
        /// The most operations in a sequence
        length: usize,
    },
    /// Make single reads, writes and flushes of random workloads fail
    Failing {
        /// Go on until this many have failed
        requests: u64,
    },
    /// Mount, walk, write, check and repair damaged images
    Fuzz {
        /// How many
        images: u64,
    },
    /// Write damaged images as base images and patches, which DIRECTORY/index describes
    ///
    /// Each line of the index is a seed, a base image's name, and words of the form FROM:TO. Each
    /// says that the 4096-byte block FROM of DIRECTORY/patches replaces block TO of the base.
    Export {
        /// How many
        images: u64,
        /// Where to write them
        directory: PathBuf,
    },
}

impl Options {
    /// Calls `test` on one seed after another, until it says that `progress` has gone far enough.
    fn repeat<T: std::fmt::Display>(
        &self,
        progress: &mut T,
        is_done: impl Fn(u64, &T) -> bool,
        test: impl Fn(u64, &mut T) -> Result<()>,
    ) -> Result<()> {
        let (mut done, mut failures, mut reported) = (0, 0, Instant::now());
        while !is_done(done, progress) && failures < self.failures {
            if let Err(failure) = test(self.seed + done, progress) {
                println!("FAILED: {failure:#}\n");
                failures += 1;
            }
            done += 1;
            if reported.elapsed() > Duration::from_secs(60) {
                eprintln!("so far: {progress}");
                reported = Instant::now();
            }
        }
        println!("seeds {:?}: {progress}", self.seed..self.seed + done);
        ensure!(failures == 0, "{failures} failed; --seed runs one again");
        Ok(())
    }
}

fn main() -> Result<()> {
    let (options, tally) = (Options::parse(), &mut Tally::default());
    let describe = |failure| anyhow!("{failure}");
    match options.test {
        Test::Model { workloads } => options.repeat(
            tally,
            |done, _| done >= workloads,
            |seed, tally| Plan::for_model(seed).run_random(seed, tally).map_err(describe),
        ),
        Test::Crash { states } => options.repeat(
            tally,
            |_, tally| tally.states() >= states,
            |seed, tally| Plan::for_crashes(seed).run_random(seed, tally).map_err(describe),
        ),
        Test::Overlap { states } => options.repeat(
            tally,
            |_, tally| tally.states() >= states,
            |seed, tally| check_overlap(seed, Overlap::Sound, tally),
        ),
        Test::Failing { requests } => {
            options.repeat(tally, |_, tally| tally.failures >= requests, check_failures)
        }
        Test::Fuzz { images } => {
            options.repeat(&mut Fuzzer::new()?, |done, _| done >= images, |seed, it| it.run(seed))
        }
        Test::Export { images, ref directory } => {
            Fuzzer::new()?.export(options.seed..options.seed + images, directory)
        }
        Test::Sequences { length } => {
            for protection in [Protection::None, Protection::Checksums] {
                check_sequences_with(protection, &all_moves(), length, tally).map_err(describe)?;
            }
            println!("{tally}");
            Ok(())
        }
    }
}
