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
use std::path::{Path, PathBuf};

pub const BLOCK: usize = 4096;
pub const MIB: usize = 1 << 20;
/// The same work, by one thread and by two.
pub const ONE_THREAD: &str = "small-create";
pub const TWO_THREADS: &str = "two-thread-create";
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

/// What a workload needs, made before the clock starts.
struct Job {
    root: PathBuf,
    data: Vec<u8>,
    buffer: Vec<u8>,
}

fn small_create(job: &mut Job) -> Result<()> {
    create_small(&job.root, 0..SMALL_DIRECTORIES, &job.data[..SMALL_SIZE])
}

fn small_read(job: &mut Job) -> Result<()> {
    let read = |path: &Path| {
        let length = File::open(path)?.read(&mut job.buffer[..BLOCK])?;
        ensure!(job.buffer[..length] == job.data[..SMALL_SIZE], "{} has changed", path.display());
        Ok(())
    };
    visit_small(&job.root, read, |_| Ok(()))
}

fn small_delete(job: &mut Job) -> Result<()> {
    visit_small(&job.root, |path| Ok(fs::remove_file(path)?), |path| fs::remove_dir(path))
}

fn two_thread_create(job: &mut Job) -> Result<()> {
    let (half, data) = (SMALL_DIRECTORIES / 2, &job.data[..SMALL_SIZE]);
    std::thread::scope(|scope| {
        let other = scope.spawn(|| create_small(&job.root, 0..half, data));
        create_small(&job.root, half..SMALL_DIRECTORIES, data)?;
        other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn bigdir_create(job: &mut Job) -> Result<()> {
    create_empty_files(&job.root.join("big"), BIG_DIRECTORY)
}

fn bigdir_stat(job: &mut Job) -> Result<()> {
    list_and_stat(&job.root.join("big"), BIG_DIRECTORY)
}

fn sequential_write(job: &mut Job) -> Result<()> {
    let mut file = File::create_new(job.root.join("large"))?;
    (0..SEQUENTIAL_MIB).try_for_each(|_| file.write_all(&job.data))?;
    Ok(file.sync_all()?)
}

fn sequential_read(job: &mut Job) -> Result<()> {
    let mut file = File::open(job.root.join("large"))?;
    Ok((0..SEQUENTIAL_MIB).try_for_each(|_| file.read_exact(&mut job.buffer))?)
}

fn check_last_read(job: &Job) -> Result<()> {
    ensure!(job.buffer == job.data, "the large file has changed");
    Ok(())
}

fn random_overwrite(job: &mut Job) -> Result<()> {
    let file = File::options().write(true).open(job.root.join("large"))?;
    let mut random = Random::default();
    for _ in 0..10_000 {
        let block = random.below((SEQUENTIAL_MIB * MIB / BLOCK) as u64);
        file.write_all_at(&job.data[..BLOCK], block * BLOCK as u64)?;
    }
    Ok(file.sync_all()?)
}

fn append_fsync(job: &mut Job) -> Result<()> {
    let mut file = File::options().append(true).create_new(true).open(job.root.join("log"))?;
    let data = &job.data[..BLOCK];
    Ok((0..1000).try_for_each(|_| file.write_all(data).and_then(|()| file.sync_all()))?)
}

fn atomic_replace(job: &mut Job) -> Result<()> {
    let (directory, temporary) = (File::open(&job.root)?, job.root.join("settings.new"));
    for _ in 0..500 {
        let mut file = File::create_new(&temporary)?;
        file.write_all(&job.data[..2000])?;
        file.sync_all()?;
        fs::rename(&temporary, job.root.join("settings"))?;
        directory.sync_all()?;
    }
    Ok(())
}

struct Workload {
    name: &'static str,
    /// Whether it starts after a remount.
    is_cold: bool,
    run: fn(&mut Job) -> Result<()>,
    /// Runs after the clock has stopped.
    check: fn(&Job) -> Result<()>,
}

const fn warm(name: &'static str, run: fn(&mut Job) -> Result<()>) -> Workload {
    Workload { name, is_cold: false, run, check: |_| Ok(()) }
}

const fn cold(name: &'static str, run: fn(&mut Job) -> Result<()>) -> Workload {
    Workload { is_cold: true, ..warm(name, run) }
}

/// In a chain, each workload uses what the one before has left.
const CHAINS: [&[Workload]; 5] = [
    &[
        warm(ONE_THREAD, small_create),
        cold("small-read-cold", small_read),
        warm("small-delete", small_delete),
        // The same start as the single thread had.
        cold(TWO_THREADS, two_thread_create),
    ],
    &[warm("bigdir-create", bigdir_create), cold("bigdir-stat-cold", bigdir_stat)],
    &[
        warm("seq-write", sequential_write),
        Workload { check: check_last_read, ..cold("seq-read-cold", sequential_read) },
        warm("random-overwrite", random_overwrite),
    ],
    &[warm("append-fsync", append_fsync)],
    &[warm("atomic-replace", atomic_replace)],
];

pub fn names() -> impl Iterator<Item = &'static str> {
    CHAINS.into_iter().flatten().map(|workload| workload.name)
}

/// The `wanted` workloads and those that they build on, in order. Wanting none gives all.
fn select(wanted: &[impl AsRef<str>]) -> impl Iterator<Item = &'static Workload> + '_ {
    let is_wanted = |workload: &Workload| {
        wanted.is_empty() || wanted.iter().any(|name| name.as_ref() == workload.name)
    };
    CHAINS.into_iter().flat_map(move |chain| {
        &chain[..chain.iter().rposition(is_wanted).map_or(0, |last| last + 1)]
    })
}

/// Runs the `wanted` workloads, or all eleven if none is named.
pub fn run(
    wanted: &[impl AsRef<str>],
    volume: &mut Volume,
    recorder: &mut Recorder<'_>,
) -> Result<()> {
    let mut job = Job { root: volume.path("work"), data: payload(MIB), buffer: vec![1; MIB] };
    fs::create_dir(&job.root)?;
    for workload in select(wanted) {
        if workload.is_cold {
            volume.remount()?;
        }
        recorder.time(workload.name, volume, || (workload.run)(&mut job))?;
        (workload.check)(&job)?;
    }
    Ok(())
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
    run(&["seq-read-cold"], volume, recorder)
}

#[test]
fn a_workload_brings_those_that_it_builds_on() {
    let selected =
        |wanted: &[&str]| select(wanted).map(|workload| workload.name).collect::<Vec<_>>();
    assert_eq!(selected(&[]).len(), 11);
    assert_eq!(
        selected(&["append-fsync", "seq-read-cold"]),
        ["seq-write", "seq-read-cold", "append-fsync"]
    );
}
