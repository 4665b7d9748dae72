// SPDX-License-Identifier: GPL-2.0

//! What snapshots cost, in simplefs and in btrfs.

use crate::results::{measure, Recorder, SECONDS};
use crate::volume::{Disk, Filesystem, Volume};
use crate::workloads::{self, create_empty_files};
use anyhow::{Context, Result};
use simplefs_engine::engine::ioctl::{SnapshotRecord, SNAPSHOT_CREATE};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::time::Instant;

/// Takes a snapshot by ioctl, since starting a program a thousand times would take longer.
pub fn take(volume: &Volume, name: &str) -> Result<()> {
    /// Its argument is the source's descriptor in eight bytes, then the name.
    const BTRFS_SNAPSHOT_CREATE: u32 = 0x5000_9401;
    let root = File::open(volume.path(""))?;
    let (command, contents) = if volume.filesystem == Filesystem::Btrfs {
        (
            BTRFS_SNAPSHOT_CREATE,
            [&i64::from(root.as_raw_fd()).to_ne_bytes(), name.as_bytes()].concat(),
        )
    } else {
        let record = SnapshotRecord { name: name.as_bytes(), ..SnapshotRecord::default() };
        (SNAPSHOT_CREATE, record.encode().context("the name is too long")?.to_vec())
    };
    volume.ioctl(command, &contents).context("cannot take a snapshot")
}

/// The eleven workloads and a mount, after 1 snapshot and after 1,000, each of a changed volume.
pub fn workloads_beside(
    wanted: &[String],
    disk: &Disk,
    filesystem: Filesystem,
    recorder: &mut Recorder<'_>,
) -> Result<()> {
    const MOUNTS: u32 = 20;
    let name = recorder.subject.clone();
    for count in [1, 1000] {
        let mut volume = disk.format(filesystem)?;
        for index in 0..count {
            fs::write(volume.path("changing"), index.to_string())?;
            take(&volume, &format!("snapshot-{index}"))?;
        }
        recorder.subject = format!("{name}, {count}");
        let mut seconds = 0.0;
        for _ in 0..MOUNTS {
            volume.unmount()?;
            let start = Instant::now();
            volume.mount()?;
            seconds += start.elapsed().as_secs_f64();
        }
        recorder.record(&format!("mount, {MOUNTS} times"), SECONDS, seconds, None);
        workloads::run(wanted, &mut volume, recorder)?;
    }
    Ok(())
}

/// The blocks that taking a snapshot of an idle volume writes.
pub fn cost(disk: &Disk, filesystem: Filesystem, recorder: &mut Recorder<'_>) -> Result<()> {
    for (directories, files) in [(1, 10), (1000, 1000)] {
        let mut volume = disk.format(filesystem)?;
        for index in 0..directories {
            create_empty_files(&volume.path(index.to_string()), files)?;
        }
        volume.remount()?;
        let (_, counters) = measure(&volume, || take(&volume, "snapshot"))?;
        let workload = format!("snapshot of {} files", directories * files);
        recorder.record(&workload, "blocks written", counters.kib_written / 4.0, None);
    }
    Ok(())
}
