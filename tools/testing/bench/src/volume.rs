// SPDX-License-Identifier: GPL-2.0

//! Partitioning, formatting and mounting a disk, and reading its counters.

use anyhow::{ensure, Context, Result};
use clap::ValueEnum;
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;

const PARTITION_SECTORS: usize = (4 << 30) / 512;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Filesystem {
    Simplefs,
    Ext4,
    Xfs,
    Btrfs,
    Ext2,
}

impl Filesystem {
    pub fn has_snapshots(self) -> bool {
        matches!(self, Self::Simplefs | Self::Btrfs)
    }
}

/// Runs `command` and returns its output.
pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// What a disk has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub kib_read: f64,
    pub kib_written: f64,
    /// Reads and writes.
    pub requests: f64,
    pub flushes: f64,
}

impl Counters {
    /// The fields are in the kernel's `Documentation/block/stat.rst`.
    fn parse(stat: &str) -> Result<Self> {
        let fields: Vec<f64> = stat.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        ensure!(fields.len() >= 17, "the disk's statistics have no flush counts");
        Ok(Self {
            kib_read: fields[2] / 2.0,
            kib_written: fields[6] / 2.0,
            requests: fields[0] + fields[4],
            flushes: fields[15],
        })
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            kib_read: self.kib_read - earlier.kib_read,
            kib_written: self.kib_written - earlier.kib_written,
            requests: self.requests - earlier.requests,
            flushes: self.flushes - earlier.flushes,
        }
    }
}

#[derive(Clone)]
pub struct Disk(PathBuf);

impl Disk {
    pub fn new(path: &Path) -> Self {
        Self(path.to_owned())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    fn name(&self) -> Result<&OsStr> {
        self.0.file_name().context("a disk needs a name")
    }

    pub fn counters(&self) -> Result<Counters> {
        let stat = Path::new("/sys/block").join(self.name()?).join("stat");
        Counters::parse(&fs::read_to_string(stat)?)
    }

    /// Has the kernel show `count` partitions of 4 GiB. The disk gets no table.
    pub fn partition(&self, count: usize) -> Result<Partitions<'_>> {
        let mut partitions = Partitions { whole: self, disks: Vec::new() };
        for number in 1..=count {
            let arguments = [number, (number - 1) * PARTITION_SECTORS, PARTITION_SECTORS];
            output_of(Command::new("addpart").arg(&self.0).args(arguments.map(|n| n.to_string())))?;
            partitions.disks.push(Self(format!("{}{number}", self.0.display()).into()));
        }
        Ok(partitions)
    }

    /// Formats the disk with default options, and mounts it.
    pub fn format(&self, filesystem: Filesystem) -> Result<Volume> {
        // Every filesystem starts on a disk that the host has no memory for yet.
        output_of(Command::new("blkdiscard").arg("-f").arg(&self.0))?;
        let force =
            if matches!(filesystem, Filesystem::Ext2 | Filesystem::Ext4) { "-F" } else { "-f" };
        let program = format!("mkfs.{}", crate::value_name(filesystem));
        output_of(Command::new(program).args(["-q", force]).arg(&self.0))?;
        let root = std::env::temp_dir().join(self.name()?);
        fs::create_dir_all(&root)?;
        let mut volume = Volume { disk: self.clone(), filesystem, root, is_mounted: false };
        volume.mount().map(|()| volume)
    }
}

/// Partitions that are removed when this is dropped.
pub struct Partitions<'a> {
    whole: &'a Disk,
    pub disks: Vec<Disk>,
}

impl Drop for Partitions<'_> {
    fn drop(&mut self) {
        for number in 1..=self.disks.len() {
            let removed =
                output_of(Command::new("delpart").arg(&self.whole.0).arg(number.to_string()));
            removed.map_or_else(|error| eprintln!("cannot remove a partition: {error}"), drop);
        }
    }
}

/// A filesystem that is unmounted when this is dropped.
pub struct Volume {
    pub disk: Disk,
    pub filesystem: Filesystem,
    root: PathBuf,
    is_mounted: bool,
}

impl Volume {
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// Calls an ioctl on the root. Its argument is `contents` and then zeros, 4 KiB in all.
    pub fn ioctl(&self, command: u32, contents: &[u8]) -> Result<()> {
        let (root, mut argument) = (File::open(&self.root)?, [0; 4096]);
        argument[..contents.len()].copy_from_slice(contents);
        // SAFETY: The descriptor is open, and no command that we use has a larger argument.
        let status =
            unsafe { libc::ioctl(root.as_raw_fd(), command.into(), argument.as_mut_ptr()) };
        ensure!(status == 0, std::io::Error::last_os_error());
        Ok(())
    }

    pub fn mount(&mut self) -> Result<()> {
        self.mount_with("")
    }

    pub fn mount_with(&mut self, options: &str) -> Result<()> {
        // ext4's background zeroing of inode tables would be charged to whatever runs.
        let usual = if self.filesystem == Filesystem::Ext4 { "noinit_itable," } else { "" };
        let options = CString::new([usual, options].concat().trim_end_matches(','))?;
        mount(
            &self.disk.0,
            &self.root,
            crate::value_name(self.filesystem),
            MountFlags::empty(),
            &*options,
        )?;
        self.is_mounted = true;
        Ok(())
    }

    /// Unmounts, and empties the disk's own cache.
    pub fn unmount(&mut self) -> Result<()> {
        unmount(&self.root, UnmountFlags::empty())?;
        self.is_mounted = false;
        Ok(rustix::fs::fadvise(File::open(&self.disk.0)?, 0, None, rustix::fs::Advice::DontNeed)?)
    }

    pub fn remount(&mut self) -> Result<()> {
        self.unmount()?;
        self.mount()
    }

    pub fn sync(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(&self.root)?)?)
    }

    /// The bytes that are free, and the share of the volume that is not.
    pub fn space(&self) -> Result<(u64, f64)> {
        let status = rustix::fs::statvfs(&self.root)?;
        Ok((
            status.f_bavail * status.f_frsize,
            1.0 - status.f_bavail as f64 / status.f_blocks as f64,
        ))
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if self.is_mounted {
            self.unmount().unwrap_or_else(|error| eprintln!("cannot unmount: {error}"));
        }
    }
}

#[test]
fn counters_come_from_the_documented_fields() {
    let counters = Counters::parse("3 0 16 9 5 0 40 9 0 9 9 1 0 800 9 2 9\n").unwrap();
    assert_eq!(
        counters,
        Counters { kib_read: 8.0, kib_written: 20.0, requests: 8.0, flushes: 2.0 }
    );
    assert!(Counters::parse("3 0 16 9 5 0 40 9 0 9 9").is_err());
}
