// SPDX-License-Identifier: GPL-2.0

//! Costs at one size and at ten times that size.

use crate::results::{measure, Recorder};
use crate::volume::{output_of, Disk, Filesystem, Volume};
use crate::workloads::{create_empty_files, list_and_stat, payload, Random, BLOCK, MIB};
use anyhow::Result;
use rustix::fs::{fallocate, FallocateFlags};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::Instant;

/// Records the time that `work` takes for each of its `operations`.
fn time_each(
    recorder: &mut Recorder<'_>,
    what: &str,
    operations: u64,
    volume: &Volume,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (seconds, _) = measure(volume, work)?;
    recorder.record(
        &format!("{what} {operations}"),
        "µs each",
        seconds * 1e6 / operations as f64,
        None,
    );
    Ok(())
}

/// KiB that the kernel holds for itself and in the caches of block devices.
fn kernel_memory() -> Result<f64> {
    let is_counted = |line: &&str| {
        ["Slab:", "Buffers:", "VmallocUsed:", "Percpu:"].iter().any(|name| line.starts_with(name))
    };
    let meminfo = fs::read_to_string("/proc/meminfo")?;
    Ok(meminfo
        .lines()
        .filter(is_counted)
        .filter_map(|line| line.split_whitespace().nth(1)?.parse::<f64>().ok())
        .sum())
}

/// Asks the shrinkers for all that they can give, and waits for freeing that RCU defers.
fn shrink_caches() -> Result<()> {
    for _ in 0..2 {
        fs::write("/proc/sys/vm/drop_caches", "3")?;
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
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
    time_each(recorder, "unlink, of", names, volume, || {
        Ok(scattered().try_for_each(fs::remove_file)?)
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

fn inode_memory(volume: &mut Volume, recorder: &mut Recorder<'_>) -> Result<()> {
    const FILES: u64 = 50_000;
    create_empty_files(&volume.path("cached"), FILES)?;
    volume.remount()?;
    shrink_caches()?;
    let before = kernel_memory()?;
    let per_inode = || anyhow::Ok((kernel_memory()? - before) * 1024.0 / FILES as f64);
    list_and_stat(&volume.path("cached"), FILES)?;
    recorder.record(
        "memory per cached inode, with its dentry and block",
        "bytes",
        per_inode()?,
        None,
    );
    shrink_caches()?;
    recorder.record("the same after shrinking", "bytes", per_inode()?, None);
    Ok(())
}

fn whole_volume(
    disk: &Disk,
    size: &str,
    filesystem: Filesystem,
    recorder: &mut Recorder<'_>,
) -> Result<()> {
    let mut volume = disk.format(filesystem)?;
    volume.unmount()?;
    shrink_caches()?;
    let (memory, counters) = (kernel_memory()?, disk.counters()?);
    volume.mount()?;
    recorder.record(
        &format!("mount, {size}"),
        "KiB read",
        disk.counters()?.since(counters).kib_read,
        None,
    );
    recorder.record(&format!("memory after mount, {size}"), "KiB", kernel_memory()? - memory, None);

    create_empty_files(&volume.path("unfinished"), 5000)?;
    output_of(Command::new("xfs_io").args(["-x", "-c", "shutdown -f"]).arg(volume.path("")))?;
    volume.unmount()?;
    let start = Instant::now();
    volume.mount()?;
    recorder.record(
        &format!("recover 5000 creations, {size}"),
        "ms",
        start.elapsed().as_secs_f64() * 1e3,
        None,
    );

    let filler = volume.space()?.0 - 256 * MIB as u64;
    fallocate(File::create_new(volume.path("filler"))?, FallocateFlags::empty(), 0, filler)?;
    volume.remount()?;
    let (data, mut random) = (payload(MIB), Random::default());
    let (_, counters) = measure(&volume, || {
        Ok((0..100).try_for_each(|index| {
            fs::write(
                volume.path(index.to_string()),
                &data[..1 + random.below(MIB as u64) as usize],
            )
        })?)
    })?;
    recorder.record(
        &format!("write 100 files when nearly full, {size}"),
        "KiB read",
        counters.kib_read,
        None,
    );
    Ok(())
}

pub fn all(disks: &[Disk; 2], filesystem: Filesystem, recorder: &mut Recorder<'_>) -> Result<()> {
    for scale in [1, 10] {
        let mut volume = disks[0].format(filesystem)?;
        directory(&mut volume, 100_000 * scale, recorder)?;
        extents(&mut volume, 10_000 * scale, recorder)?;
    }
    inode_memory(&mut disks[0].format(filesystem)?, recorder)?;
    whole_volume(&disks[0], "100 GiB", filesystem, recorder)?;
    whole_volume(&disks[1], "1 TiB", filesystem, recorder)
}
