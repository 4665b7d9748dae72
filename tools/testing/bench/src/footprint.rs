// SPDX-License-Identifier: GPL-2.0

//! The memory and the reads that cached inodes and large volumes cost.

use crate::memory::{kernel_memory, shrink_caches};
use crate::results::{measure, Recorder};
use crate::volume::{output_of, Disk, Filesystem, Volume};
use crate::workloads::{create_empty_files, list_and_stat, payload, Random, MIB};
use anyhow::Result;
use rustix::fs::{fallocate, FallocateFlags};
use std::fs::{self, File};
use std::process::Command;
use std::time::Instant;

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
    inode_memory(&mut disks[0].format(filesystem)?, recorder)?;
    whole_volume(&disks[0], "100 GiB", filesystem, recorder)?;
    whole_volume(&disks[1], "1 TiB", filesystem, recorder)
}
