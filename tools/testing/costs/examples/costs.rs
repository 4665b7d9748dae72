// SPDX-License-Identifier: GPL-2.0

//! Prints the CPU time of three operations, on a plain volume and after two sizes of history.

use anyhow::{ensure, Result};
use simplefs_engine::engine::{
    format_volume, Change, Epoch, FileBlock, FileKind, FormatOptions, Geometry, Inode, InodeNumber,
    Label, NewInode, Timestamp, View, Volume, BLOCK_BYTES,
};
use simplefs_host::{Contents, Host, MemoryDevice};
use std::time::Duration;

type Machine = Host<MemoryDevice>;

/// Blocks.
const GIB: u64 = 1 << 18;

fn new_volume(blocks: u64) -> Result<Volume<Machine>> {
    let options = FormatOptions {
        geometry: Geometry::plan(blocks, None, None, None)?,
        uuid: [1; 16],
        hash_seed: [2; 16],
        label: Label::default(),
        now: Timestamp(0),
        root_uid: 0,
        root_gid: 0,
    };
    Ok(format_volume(Host::new(MemoryDevice::new(blocks)), &options)?)
}

fn new_file(volume: &Volume<Machine>) -> Result<Inode<Machine>> {
    let root = volume.inode(View::Live, InodeNumber::ROOT)?;
    let new = NewInode { mode: FileKind::Regular.mode(), ..NewInode::default() };
    Ok(volume.create_unnamed(&root, &new)?)
}

fn cpu_time() -> Result<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for writing.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    ensure!(status == 0, "the thread's CPU clock cannot be read");
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// The mean CPU time of `work`, in microseconds.
fn measure(rounds: u32, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    let start = cpu_time()?;
    (0..rounds).try_for_each(|_| work())?;
    Ok((cpu_time()? - start).as_secs_f64() * 1e6 / f64::from(rounds))
}

/// For each of the `snapshots` that the volume has, or its only one.
fn list_snapshots(snapshots: u64) -> Result<f64> {
    let (volume, snapshots) = (new_volume(GIB)?, snapshots.max(1));
    for index in 0..snapshots {
        volume.create_snapshot(index.to_string().as_bytes(), Timestamp(0))?;
    }
    let whole = measure((50_000 / snapshots) as u32, || {
        let mut after = Epoch(0);
        while let Some(snapshot) = volume.next_snapshot(after)? {
            after = snapshot.epoch;
            volume.snapshot_exclusive_blocks(after)?;
        }
        Ok(())
    })?;
    Ok(whole / snapshots as f64)
}

/// Cloning a 4 GiB file and emptying the clone, once another has had `writes` and been emptied.
fn clone_file(writes: u64) -> Result<f64> {
    let (volume, all) = (new_volume(6 * GIB)?, FileBlock(0)..FileBlock(4 * GIB));
    let (source, kept, clone) = (new_file(&volume)?, new_file(&volume)?, new_file(&volume)?);
    volume.preallocate(&source, all.clone())?;
    volume.complete_write(&source, 0..all.end.offset(), None)?;
    let clone_to =
        |file| volume.clone_range(&source, all.start, file, all.clone(), all.end.offset());
    clone_to(&kept)?;
    clone_to(&clone)?;
    for block in (0..writes).map(|index| index * 7919 % all.end.0) {
        volume.write_all_at(&clone, block * BLOCK_BYTES, &[0; BLOCK_BYTES as usize])?;
    }
    let empty = || volume.set_size(&clone, 0, &Change::default());
    empty()?;
    measure(200, || Ok(clone_to(&clone).and_then(|()| empty())?))
}

/// Rewriting and syncing 32 KiB, when every other one of `blocks` is free, or on a fresh volume.
fn rewrite_file(blocks: u64) -> Result<f64> {
    let volume = new_volume(if blocks == 0 { GIB } else { blocks })?;
    let (filler, file) = (new_file(&volume)?, new_file(&volume)?);
    if blocks > 0 {
        let room = volume.usage().available_blocks;
        volume.preallocate(&filler, FileBlock(0)..FileBlock(room))?;
        for block in (0..room).step_by(2).map(FileBlock) {
            volume.punch(&filler, block..block + 1)?;
        }
        volume.checkpoint()?;
    }
    let data = [1; 32 << 10];
    measure(10_000, || {
        volume.set_size(&file, 0, &Change::default())?;
        ensure!(volume.write_and_sync(&file, 0, &data)? == data.len(), "the volume is full");
        Ok(volume.work_ahead()?)
    })
}

fn report(name: &str, size: u64, cost: fn(u64) -> Result<f64>) -> Result<()> {
    let (plain, small, large) = (cost(0)?, cost(size)?, cost(10 * size)?);
    let beside_plain = |time: f64| format!("{time:.1} ({:.1}×)", time / plain);
    println!(
        "| {name} | {size} | {plain:.1} | {} | {} |",
        beside_plain(small),
        beside_plain(large)
    );
    Ok(())
}

fn main() -> Result<()> {
    println!("| CPU time in µs | N | Plain | N | 10 N |\n|---|---|---|---|---|");
    report("List a snapshot, of N", 500, list_snapshots)?;
    report("Clone 4 GiB and empty the clone, after N writes to another", 10_000, clone_file)?;
    report("Rewrite and sync 32 KiB, on N blocks with every other free", GIB / 4, rewrite_file)
}
