// SPDX-License-Identifier: GPL-2.0

//! Runs the same work on several filesystems in turn, and reports ratios.
//!
//! It formats the disks that it is given, so it is meant for the guest.

mod chart;
mod footprint;
mod memory;
mod programs;
mod report;
mod results;
mod scale;
mod snapshots;
mod volume;
mod workloads;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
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
    /// What to compare
    #[arg(long, value_delimiter = ',', default_value = "simplefs,ext4,xfs,btrfs")]
    filesystems: Vec<Filesystem>,
    /// How often to run each
    #[arg(long, default_value_t = 3)]
    rounds: usize,
}

fn run(
    suite: Suite,
    filesystem: Filesystem,
    options: &Options,
    results: &mut Results,
) -> Result<()> {
    let disk = Disk::new(&options.disk);
    let large = [Disk::new(&options.large_disks[0]), Disk::new(&options.large_disks[1])];
    let mut recorder = Recorder::new(results, &value_name(suite), &value_name(filesystem));
    match suite {
        Suite::Core => workloads::all(&mut disk.format(filesystem)?, &mut recorder),
        Suite::Programs => {
            programs::tree_and_drivers(&disk.format(filesystem)?, &options.tarball, &mut recorder)
        }
        Suite::Direct => {
            let volume = disk.format(filesystem)?;
            programs::fio(&volume.path("fio"), &mut recorder)
        }
        Suite::Aged => workloads::aged(&mut disk.format(filesystem)?, &mut recorder),
        Suite::Snapshots | Suite::SnapshotCost if !filesystem.has_snapshots() => Ok(()),
        Suite::Snapshots => snapshots::workloads_beside(&disk, filesystem, &mut recorder),
        Suite::SnapshotCost => snapshots::cost(&large[0], filesystem, &mut recorder),
        Suite::Scale => scale::all(&large[0], filesystem, &mut recorder),
        Suite::Footprint => footprint::all(&large, filesystem, &mut recorder),
    }
}

fn value_name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Runs what the command line asks for.
pub fn main() -> Result<()> {
    let (options, mut results) = (Options::parse(), Results::default());
    memory::touch_all()?;
    for &suite in &options.suites {
        for round in 0..options.rounds {
            // Each round starts with another filesystem, so that none is always first.
            let in_turn = options.filesystems.iter().cycle().skip(round);
            for &filesystem in in_turn.take(options.filesystems.len()) {
                let what = format!(
                    "{}, round {}: {}",
                    value_name(suite),
                    round + 1,
                    value_name(filesystem)
                );
                eprintln!("{what}");
                run(suite, filesystem, &options, &mut results).context(what)?;
            }
            if suite == Suite::Direct {
                programs::fio(
                    &options.disk,
                    &mut Recorder::new(&mut results, &value_name(suite), results::RAW),
                )?;
            }
        }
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
