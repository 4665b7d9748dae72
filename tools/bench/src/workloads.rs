// SPDX-License-Identifier: GPL-2.0

//! The eleven workloads, and the ageing of a volume.

use crate::results::Recorder;
use crate::volume::Volume;
use anyhow::{ensure, Result};
use rustix::fs::{fallocate, FallocateFlags};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub const BLOCK: usize = 4096;
pub const MIB: usize = 1 << 20;
const SMALL_DIRECTORIES: u32 = 100;
const SMALL_FILES: u32 = 100;
const SMALL_SIZE: usize = 3000;
const BIG_DIRECTORY: u64 = 30_000;
const SEQUENTIAL_MIB: usize = 256;

/// The same numbers for every filesystem (SplitMix64).
#[derive(Default)]
pub struct Random(u64);

impl Random {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % limit
    }
}

pub fn payload(length: usize) -> Vec<u8> {
    let mut random = Random::default();
    (0..length).map(|_| random.below(256) as u8).collect()
}

pub fn create_empty_files(directory: &Path, count: u64) -> Result<()> {
    fs::create_dir(directory)?;
    (0..count).try_for_each(|index| {
        Ok(File::create_new(directory.join(format!("file-{index}"))).map(drop)?)
    })
}

pub fn list_and_stat(directory: &Path, expected: u64) -> Result<()> {
    let mut count = 0;
    for entry in fs::read_dir(directory)? {
        count += u64::from(entry?.metadata()?.is_file());
    }
    ensure!(count == expected, "listed {count} files of {expected}");
    Ok(())
}

fn create_small(root: &Path, directories: Range<u32>, data: &[u8]) -> Result<()> {
    for directory in directories.map(|index| root.join(format!("d{index}"))) {
        fs::create_dir(&directory)?;
        (0..SMALL_FILES)
            .try_for_each(|index| fs::write(directory.join(format!("f{index}")), data))?;
    }
    Ok(())
}

/// Calls `on_file` for each small file, and `on_directory` after each directory's files.
fn visit_small(
    root: &Path,
    mut on_file: impl FnMut(&Path) -> Result<()>,
    on_directory: fn(&Path) -> std::io::Result<()>,
) -> Result<()> {
    for directory in (0..SMALL_DIRECTORIES).map(|index| root.join(format!("d{index}"))) {
        (0..SMALL_FILES).try_for_each(|index| on_file(&directory.join(format!("f{index}"))))?;
        on_directory(&directory)?;
    }
    Ok(())
}

fn small_files(volume: &mut Volume, recorder: &mut Recorder<'_>) -> Result<()> {
    let (root, data) = (volume.path("small"), payload(SMALL_SIZE));
    fs::create_dir(&root)?;
    recorder.time("small-create", volume, || create_small(&root, 0..SMALL_DIRECTORIES, &data))?;
    volume.remount()?;
    let mut buffer = [0; BLOCK];
    let read = |path: &Path| {
        let length = File::open(path)?.read(&mut buffer)?;
        ensure!(buffer[..length] == data, "{} has changed", path.display());
        Ok(())
    };
    recorder.time("small-read-cold", volume, || visit_small(&root, read, |_| Ok(())))?;
    let remove = |path: &Path| Ok(fs::remove_file(path)?);
    recorder
        .time("small-delete", volume, || visit_small(&root, remove, |path| fs::remove_dir(path)))?;

    // The same start as the single thread had.
    volume.remount()?;
    recorder.time("two-thread-create", volume, || {
        let half = SMALL_DIRECTORIES / 2;
        std::thread::scope(|scope| {
            let other = scope.spawn(|| create_small(&root, 0..half, &data));
            create_small(&root, half..SMALL_DIRECTORIES, &data)?;
            other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}

fn big_directory(volume: &mut Volume, recorder: &mut Recorder<'_>) -> Result<()> {
    let directory = volume.path("big");
    recorder.time("bigdir-create", volume, || create_empty_files(&directory, BIG_DIRECTORY))?;
    volume.remount()?;
    recorder.time("bigdir-stat-cold", volume, || list_and_stat(&directory, BIG_DIRECTORY))
}

fn sequential(volume: &mut Volume, recorder: &mut Recorder<'_>) -> Result<()> {
    let (path, data) = (volume.path("large"), payload(MIB));
    recorder.time("seq-write", volume, || {
        let mut file = File::create_new(&path)?;
        (0..SEQUENTIAL_MIB).try_for_each(|_| file.write_all(&data))?;
        Ok(file.sync_all()?)
    })?;
    volume.remount()?;
    let mut buffer = vec![1; MIB];
    recorder.time("seq-read-cold", volume, || {
        let mut file = File::open(&path)?;
        Ok((0..SEQUENTIAL_MIB).try_for_each(|_| file.read_exact(&mut buffer))?)
    })?;
    ensure!(buffer == data, "the large file has changed");
    Ok(())
}

fn synced_writes(volume: &Volume, recorder: &mut Recorder<'_>) -> Result<()> {
    let data = payload(BLOCK);
    recorder.time("random-overwrite", volume, || {
        let (file, mut random) =
            (File::options().write(true).open(volume.path("large"))?, Random::default());
        for _ in 0..10_000 {
            file.write_all_at(
                &data,
                random.below((SEQUENTIAL_MIB * MIB / BLOCK) as u64) * BLOCK as u64,
            )?;
        }
        Ok(file.sync_all()?)
    })?;
    recorder.time("append-fsync", volume, || {
        let mut file = File::options().append(true).create_new(true).open(volume.path("log"))?;
        Ok((0..1000).try_for_each(|_| file.write_all(&data).and_then(|()| file.sync_all()))?)
    })?;
    recorder.time("atomic-replace", volume, || {
        let (directory, temporary) = (File::open(volume.path(""))?, volume.path("settings.new"));
        for _ in 0..500 {
            let mut file = File::create_new(&temporary)?;
            file.write_all(&data[..2000])?;
            file.sync_all()?;
            fs::rename(&temporary, volume.path("settings"))?;
            directory.sync_all()?;
        }
        Ok(())
    })
}

/// Runs the eleven workloads. Some use what the one before has left.
pub fn all(volume: &mut Volume, recorder: &mut Recorder<'_>) -> Result<()> {
    small_files(volume, recorder)?;
    big_directory(volume, recorder)?;
    sequential(volume, recorder)?;
    synced_writes(volume, recorder)
}

/// Fills the volume to 80% with preallocated files of 16 KiB to 8 MiB, replaces a third of them
/// five times over, and runs the sequential workloads in the space between them.
pub fn aged(volume: &mut Volume, recorder: &mut Recorder<'_>) -> Result<()> {
    let (mut random, mut files, mut names) = (Random::default(), Vec::new(), 0..);
    (0..16).try_for_each(|index| fs::create_dir(volume.path(format!("aged-{index}"))))?;
    for _ in 0..6 {
        for _ in 0..files.len() / 3 {
            fs::remove_file(files.swap_remove(random.below(files.len() as u64) as usize))?;
        }
        // Some filesystems free in the background.
        volume.remount()?;
        for name in names.by_ref() {
            if volume.space()?.1 >= 0.8 {
                break;
            }
            let (path, least) =
                (volume.path(format!("aged-{}/{name}", name % 16)), 4 << random.below(9));
            let bytes = (least + random.below(least)) * BLOCK as u64;
            fallocate(File::create_new(&path)?, FallocateFlags::empty(), 0, bytes)?;
            files.push(path);
        }
    }
    volume.remount()?;
    sequential(volume, recorder)
}
