// SPDX-License-Identifier: GPL-2.0

//! The longest that one program waits while another keeps a slow disk busy.

use crate::results::Recorder;
use crate::snapshots;
use crate::volume::{output_of, Disk, Filesystem, Volume};
use crate::workloads::create_empty_files;
use anyhow::Result;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

const NAME: &str = "bystander";
/// What each write, flush and discard takes.
const DELAY_MS: u32 = 10;
const FILES: u64 = 20_000;
const DIRTY_BYTES: usize = 64 << 20;
const INTERVAL: Duration = Duration::from_millis(5);

fn dmsetup(arguments: &[&str]) -> Result<String> {
    output_of(Command::new("dmsetup").arg("--noudevsync").args(arguments))
}

/// A disk behind dm-delay, until this is dropped.
struct SlowDisk<'a>(&'a Disk);

impl<'a> SlowDisk<'a> {
    fn new(disk: &'a Disk) -> Result<Self> {
        dmsetup(&["create", NAME, "--table", &Self::table(disk, 0)?])?;
        let slow = Self(disk);
        dmsetup(&["mknodes"]).map(|_| slow)
    }

    fn table(disk: &Disk, delay: u32) -> Result<String> {
        let sectors = output_of(Command::new("blockdev").arg("--getsz").arg(disk.path()))?;
        let path = disk.path().display();
        Ok(format!("0 {} delay {path} 0 0 {path} 0 {delay}", sectors.trim()))
    }

    fn set_delay(&self, delay: u32) -> Result<()> {
        dmsetup(&["load", NAME, "--table", &Self::table(self.0, delay)?])?;
        dmsetup(&["resume", NAME]).map(drop)
    }
}

impl Drop for SlowDisk<'_> {
    fn drop(&mut self) {
        let removed = dmsetup(&["remove", "--retry", NAME]);
        removed.map_or_else(|error| eprintln!("cannot remove the slow disk: {error}"), drop);
    }
}

/// The longest that making and writing a small file takes during `work`, in milliseconds.
fn longest_wait(directory: &Path, work: impl FnOnce() -> Result<()> + Send) -> Result<f64> {
    std::thread::scope(|scope| {
        let (worker, mut longest) = (scope.spawn(work), Duration::ZERO);
        for index in 0.. {
            let start = Instant::now();
            fs::write(directory.join(index.to_string()), "a line\n")?;
            longest = longest.max(start.elapsed());
            if worker.is_finished() {
                break;
            }
            std::thread::sleep(INTERVAL);
        }
        worker.join().expect("the work does not panic").map(|()| longest.as_secs_f64() * 1000.0)
    })
}

/// Has the journal write its blocks home.
fn checkpoint(volume: &Volume) -> Result<()> {
    const EXT4_CHECKPOINT: u32 = 0x4004_662b;
    if volume.filesystem == Filesystem::Ext4 {
        return volume.ioctl(EXT4_CHECKPOINT, &[]);
    }
    // simplefs checkpoints before it trims, and this range has nothing to discard.
    trim(volume, &["--length", "4096"])
}

fn trim(volume: &Volume, options: &[&str]) -> Result<()> {
    output_of(Command::new("fstrim").args(options).arg(volume.path(""))).map(drop)
}

pub fn all(disk: &Disk, filesystem: Filesystem, recorder: &mut Recorder<'_>) -> Result<()> {
    let slow = SlowDisk::new(disk)?;
    let mut volume = Disk::new(&Path::new("/dev/mapper").join(NAME)).format(filesystem)?;
    volume.unmount()?;
    slow.set_delay(DELAY_MS)?;
    // No timer may commit the files before the measurement does.
    volume.mount_with("commit=600")?;
    let cases = ["a large commit", "a checkpoint", "fstrim", "a snapshot"];
    cases.iter().try_for_each(|case| fs::create_dir(volume.path(case)))?;
    let mut during = |case: &str, work: &(dyn Fn() -> Result<()> + Sync)| {
        let wait = longest_wait(&volume.path(case), work)?;
        recorder.record(&format!("longest wait during {case}"), "ms", wait, None);
        anyhow::Ok(())
    };
    let [commit, home, discard, snapshot] = cases;
    create_empty_files(&volume.path("many"), FILES)?;
    during(commit, &|| Ok(File::open(volume.path("many"))?.sync_all()?))?;
    during(home, &|| checkpoint(&volume))?;
    during(discard, &|| trim(&volume, &[]))?;
    if filesystem.has_snapshots() {
        fs::write(volume.path("dirty"), vec![1; DIRTY_BYTES])?;
        during(snapshot, &|| snapshots::take(&volume, "snapshot"))?;
    }
    Ok(())
}
