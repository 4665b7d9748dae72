// SPDX-License-Identifier: GPL-2.0

//! Direct I/O by fio, beside the raw device.
//!
//! The differences are smaller than the drift of a shared host over seconds. So every subject has a
//! partition of one disk, all are mounted at once, and they take short turns.

use crate::results::{Recorder, Results, RAW, SECONDS};
use crate::value_name;
use crate::volume::{output_of, Disk, Filesystem};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use std::process::Command;

const TURNS_PER_ROUND: usize = 4;

struct Job {
    name: &'static str,
    pattern: &'static str,
    block: &'static str,
    total: &'static str,
}

const WORKLOADS: [Job; 4] = [
    Job { name: "direct-seq-write-1M", pattern: "write", block: "1M", total: "512M" },
    Job { name: "direct-seq-read-1M", pattern: "read", block: "1M", total: "512M" },
    Job { name: "direct-random-write-4K", pattern: "randwrite", block: "4K", total: "16M" },
    Job { name: "direct-random-read-4K", pattern: "randread", block: "4K", total: "16M" },
];

/// Runs each job in turn on the first 512 MiB of its file or device, and returns their seconds.
fn fio(jobs: &[(&Job, &Path)]) -> Result<Vec<f64>> {
    let mut command = Command::new("fio");
    command.args(["--output-format=json", "--thread", "--gtod_reduce=1", "--stonewall"]);
    command.args(["--direct=1", "--ioengine=libaio", "--iodepth=8", "--size=512M"]);
    // Emptying the cache, and fio's record of the blocks it has visited, are no part of direct I/O.
    command.args(["--invalidate=0", "--norandommap"]);
    for (job, target) in jobs {
        command.args([
            format!("--name={}", job.name),
            format!("--filename={}", target.display()),
            format!("--rw={}", job.pattern),
            format!("--bs={}", job.block),
            format!("--io_size={}", job.total),
        ]);
    }
    let report: serde_json::Value = serde_json::from_str(&output_of(&mut command)?)?;
    let seconds = |(index, (job, _)): (usize, &(&Job, &Path))| {
        let runtime = &report["jobs"][index][job.pattern.trim_start_matches("rand")]["runtime"];
        Ok(runtime.as_f64().context("fio gave no time")? / 1000.0)
    };
    jobs.iter().enumerate().map(seconds).collect()
}

/// Records every turn as a measurement of its own.
pub fn run(
    disk: &Disk,
    filesystems: &[Filesystem],
    rounds: usize,
    suite: &str,
    results: &mut Results,
) -> Result<()> {
    let partitions = disk.partition(filesystems.len() + 1)?;
    let (mut volumes, mut subjects) = (Vec::new(), Vec::<(String, PathBuf)>::new());
    for (&filesystem, partition) in filesystems.iter().zip(&partitions.disks) {
        let volume = partition.format(filesystem)?;
        subjects.push((value_name(filesystem), volume.path("fio")));
        volumes.push(volume);
    }
    subjects.push((RAW.into(), partitions.disks[filesystems.len()].path().into()));

    // This gives each file its blocks, and the host its memory for them.
    fio(&subjects.iter().map(|(_, target)| (&WORKLOADS[0], target.as_path())).collect::<Vec<_>>())?;
    volumes.iter().try_for_each(|volume| volume.sync())?;
    for turn in 0..rounds * TURNS_PER_ROUND {
        eprintln!("{suite}, turn {}", turn + 1);
        let order = subjects.iter().cycle().skip(turn).take(subjects.len());
        let (names, jobs): (Vec<_>, Vec<_>) = (WORKLOADS.iter())
            .flat_map(|job| {
                order.clone().map(move |(name, target)| (name, (job, target.as_path())))
            })
            .unzip();
        for ((name, (job, _)), seconds) in names.iter().zip(&jobs).zip(fio(&jobs)?) {
            Recorder::new(results, suite, name).record(job.name, SECONDS, seconds, None);
        }
    }
    Ok(())
}
