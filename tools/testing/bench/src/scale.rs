// SPDX-License-Identifier: GPL-2.0

//! Costs at one size and at ten times that size.

use crate::results::{measure, Recorder};
use crate::volume::{Disk, Filesystem, Volume};
use crate::workloads::{create_empty_files, payload, BLOCK};
use anyhow::Result;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// Records the time that `work` takes for each of its `operations`.
fn time_each(
    recorder: &mut Recorder<'_>,
    what: &str,
    operations: u64,
    volume: &Volume,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (seconds, counters) = measure(volume, work)?;
    recorder.record(
        &format!("{what} {operations}"),
        "µs each",
        seconds * 1e6 / operations as f64,
        Some(counters),
    );
    Ok(())
}

fn directory(volume: &mut Volume, names: u64, recorder: &mut Recorder<'_>) -> Result<()> {
    let directory = volume.path("names");
    // A stride that is prime to the count visits each name once, in a scattered order.
    let scattered =
        || (0..names).map(|index| directory.join(format!("file-{}", index * 7919 % names)));
    time_each(recorder, "create, of", names, volume, || create_empty_files(&directory, names))?;
    volume.remount()?;
    time_each(recorder, "cold lookup, of", names, volume, || {
        Ok(scattered().try_for_each(|path| fs::metadata(path).map(drop))?)
    })?;
    time_each(recorder, "scattered unlink, of", names, volume, || {
        Ok(scattered().try_for_each(fs::remove_file)?)
    })?;
    fs::remove_dir(&directory)?;
    create_empty_files(&directory, names)?;
    time_each(recorder, "unlink as listed, of", names, volume, || {
        Ok(fs::remove_dir_all(&directory)?)
    })
}

fn extents(volume: &mut Volume, count: u64, recorder: &mut Recorder<'_>) -> Result<()> {
    let (path, mut block) = (volume.path("extents"), payload(BLOCK));
    let offset = |index: u64| index * 2 * BLOCK as u64;
    time_each(recorder, "write an extent, of", count, volume, || {
        let file = File::create_new(&path)?;
        Ok((0..count).try_for_each(|index| file.write_all_at(&block, offset(index)))?)
    })?;
    volume.remount()?;
    time_each(recorder, "cold read of an extent, of", count, volume, || {
        let file = File::open(&path)?;
        Ok((0..count)
            .try_for_each(|index| file.read_exact_at(&mut block, offset(index * 7919 % count)))?)
    })?;
    time_each(recorder, "free an extent, of", count, volume, || Ok(fs::remove_file(&path)?))
}

pub fn all(disk: &Disk, filesystem: Filesystem, recorder: &mut Recorder<'_>) -> Result<()> {
    for scale in [1, 10] {
        let mut volume = disk.format(filesystem)?;
        directory(&mut volume, 100_000 * scale, recorder)?;
        extents(&mut volume, 10_000 * scale, recorder)?;
    }
    Ok(())
}
