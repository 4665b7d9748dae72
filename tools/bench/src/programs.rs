// SPDX-License-Identifier: GPL-2.0

//! Workloads that other people's programs drive.

use crate::results::{Recorder, SECONDS};
use crate::volume::{output_of, Volume};
use anyhow::{Context, Result};
use std::path::Path;
use std::process::Command;

pub fn tree_and_drivers(
    volume: &Volume,
    tarball: &Path,
    recorder: &mut Recorder<'_>,
) -> Result<()> {
    let run = |command: &mut Command| output_of(command).map(drop);
    let [tree, marks, clients] = ["tree", "fs_mark", "dbench"].map(|name| volume.path(name));
    [&tree, &marks, &clients].into_iter().try_for_each(std::fs::create_dir)?;
    // The archive and the programs come from the host, so bring them into memory first.
    run(Command::new("tar").arg("-tf").arg(tarball))?;
    volume.sync()?;

    recorder.time("untar", volume, || {
        run(Command::new("tar").arg("-xf").arg(tarball).arg("-C").arg(&tree))
    })?;
    recorder.time("rm-r", volume, || run(Command::new("rm").arg("-r").arg(&tree)))?;
    recorder.time("fs_mark", volume, || {
        // Two threads each write and fsync 500 files of 16 KiB.
        let arguments = ["-t", "2", "-n", "500", "-s", "16384", "-S", "1", "-l", "/dev/null", "-d"];
        run(Command::new("fs_mark").args(arguments).arg(&marks))
    })?;

    let output = output_of(Command::new("dbench").args(["-t", "5", "-D"]).arg(&clients).arg("2"))?;
    let throughput =
        output.split("Throughput").nth(1).and_then(|rest| rest.split_whitespace().next());
    let megabytes_per_second: f64 = throughput.context("dbench printed no throughput")?.parse()?;
    recorder.record("dbench, per 100 MB", SECONDS, 100.0 / megabytes_per_second, None);
    Ok(())
}

/// Direct I/O on the first 512 MiB of `target`, a new file or a device.
pub fn fio(target: &Path, recorder: &mut Recorder<'_>) -> Result<()> {
    // The first job gives the file its blocks, and the host its memory for them.
    const JOBS: [(&str, &str, &str, &str); 5] = [
        ("prepare", "write", "1M", "512M"),
        ("direct-seq-write-1M", "write", "1M", "2G"),
        ("direct-seq-read-1M", "read", "1M", "2G"),
        ("direct-random-write-4K", "randwrite", "4K", "64M"),
        ("direct-random-read-4K", "randread", "4K", "64M"),
    ];
    let mut command = Command::new("fio");
    command.args([
        "--output-format=json",
        "--thread",
        "--direct=1",
        "--ioengine=libaio",
        "--iodepth=8",
    ]);
    command
        .args(["--size=512M", "--gtod_reduce=1"])
        .arg(format!("--filename={}", target.display()));
    for (name, pattern, block, total) in JOBS {
        command.args([
            format!("--name={name}"),
            format!("--rw={pattern}"),
            format!("--bs={block}"),
        ]);
        command.args([format!("--io_size={total}"), "--stonewall".into()]);
    }
    let report: serde_json::Value = serde_json::from_str(&output_of(&mut command)?)?;
    for (index, (name, pattern, ..)) in JOBS.into_iter().enumerate().skip(1) {
        let direction = pattern.trim_start_matches("rand");
        let milliseconds =
            report["jobs"][index][direction]["runtime"].as_f64().context("fio gave no time")?;
        recorder.record(name, SECONDS, milliseconds / 1000.0, None);
    }
    Ok(())
}
