// SPDX-License-Identifier: GPL-2.0

//! Workloads that tar, rm, fs_mark and dbench drive.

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
