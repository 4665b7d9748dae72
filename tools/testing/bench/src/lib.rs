// SPDX-License-Identifier: GPL-2.0

//! Runs the same work on several filesystems in turn, and reports ratios.
//!
//! It formats the disks that it is given, so it is meant for the guest.

mod bystander;
mod chart;
mod direct;
mod footprint;
mod memory;
mod programs;
mod ratio;
mod report;
mod results;
mod scale;
mod snapshots;
mod volume;
mod workloads;

use anyhow::{Context, Result};
use clap::{builder::PossibleValuesParser, Parser, ValueEnum};
use results::{Recorder, Results};
use std::path::PathBuf;
use volume::{Disk, Filesystem};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Suite {
    /// The eleven workloads
    Core,
    /// Unpacking and deleting a source tree, fs_mark and dbench
    Programs,
    /// Direct I/O by fio, beside the raw device
    Direct,
    /// The sequential workloads after filling and churning
    Aged,
    /// The eleven workloads and mounting, with 1 and with 1,000 snapshots
    Snapshots,
    /// What taking a snapshot writes, for 10 files and for 1,000,000
    SnapshotCost,
    /// Directories and files at one size and at ten times that size
    Scale,
    /// Memory for each inode, and what a volume of 100 GiB and one of 1 TiB cost
    Footprint,
    /// A bystander's longest wait on a slow disk, in simplefs and ext4
    Bystander,
}

#[derive(Parser)]
#[command(about = "Formats the disks given, and measures filesystems on them side by side")]
struct Options {
    /// The disk for most suites: 4 GiB
    #[arg(long)]
    disk: PathBuf,
    /// Sparse disks of 100 GiB and of 1 TiB
    #[arg(long, num_args = 2, required = true)]
    large_disks: Vec<PathBuf>,
    /// A tar archive of a source tree
    #[arg(long)]
    tarball: PathBuf,
    /// Where results.md, results.json and results.svg go
    #[arg(long)]
    output: PathBuf,
    /// What to run
    #[arg(long, value_delimiter = ',', default_value = "core,programs,direct,aged")]
    suites: Vec<Suite>,
    /// Of the eleven workloads, run only these and the ones that they build on
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(workloads::names()))]
    workloads: Vec<String>,
    /// What to compare
    #[arg(long, value_delimiter = ',', default_value = "simplefs,ext4,xfs,btrfs")]
    filesystems: Vec<Filesystem>,
    /// How often to run each. From six on, ratios come with a 95% confidence interval
    #[arg(long, default_value_t = 3)]
    rounds: usize,
}

/// One round of a suite on one filesystem.
type Work<'a> = &'a dyn Fn(Filesystem, &mut Recorder<'_>) -> Result<()>;

/// Has every filesystem do `work` once in each round.
fn in_turn(suite: Suite, options: &Options, results: &mut Results, work: Work<'_>) -> Result<()> {
    let takes_part = |filesystem: Filesystem| match suite {
        Suite::Snapshots | Suite::SnapshotCost => filesystem.has_snapshots(),
        Suite::Bystander => matches!(filesystem, Filesystem::Simplefs | Filesystem::Ext4),
        _ => true,
    };
    let suite = &value_name(suite);
    for round in 0..options.rounds {
        // Each round starts with another filesystem, so that none is always first.
        let order = options.filesystems.iter().cycle().skip(round);
        for &filesystem in order.take(options.filesystems.len()) {
            if !takes_part(filesystem) {
                continue;
            }
            let subject = value_name(filesystem);
            let what = format!("{suite}, round {}: {subject}", round + 1);
            eprintln!("{what}");
            work(filesystem, &mut Recorder::new(results, suite, &subject)).context(what)?;
        }
    }
    Ok(())
}

fn run(suite: Suite, options: &Options, results: &mut Results) -> Result<()> {
    let disk = Disk::new(&options.disk);
    let large = [Disk::new(&options.large_disks[0]), Disk::new(&options.large_disks[1])];
    let work: Work<'_> = match suite {
        Suite::Direct => {
            let name = value_name(suite);
            return direct::run(&large[0], &options.filesystems, options.rounds, &name, results);
        }
        Suite::Core => &|filesystem, recorder| {
            workloads::run(&options.workloads, &mut disk.format(filesystem)?, recorder)
        },
        Suite::Programs => &|filesystem, recorder| {
            programs::tree_and_drivers(&disk.format(filesystem)?, &options.tarball, recorder)
        },
        Suite::Aged => {
            &|filesystem, recorder| workloads::aged(&mut disk.format(filesystem)?, recorder)
        }
        Suite::Snapshots => &|filesystem, recorder| {
            snapshots::workloads_beside(&options.workloads, &disk, filesystem, recorder)
        },
        Suite::SnapshotCost => {
            &|filesystem, recorder| snapshots::cost(&large[0], filesystem, recorder)
        }
        Suite::Bystander => &|filesystem, recorder| bystander::all(&disk, filesystem, recorder),
        Suite::Scale => &|filesystem, recorder| scale::all(&large[0], filesystem, recorder),
        Suite::Footprint => &|filesystem, recorder| footprint::all(&large, filesystem, recorder),
    };
    in_turn(suite, options, results, work)
}

fn value_name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Runs what the command line asks for.
pub fn main() -> Result<()> {
    let (options, mut results) = (Options::parse(), Results::default());
    memory::touch_all()?;
    for &suite in &options.suites {
        run(suite, &options, &mut results)?;
        // After each suite, so that a long run that is cut short leaves something.
        std::fs::write(options.output.join("results.md"), report::tables(&results))?;
        std::fs::write(
            options.output.join("results.json"),
            format!("{:#}\n", report::json(&results)),
        )?;
        std::fs::write(options.output.join("results.svg"), chart::draw(&results))?;
    }
    print!("{}", report::tables(&results));
    Ok(())
}
