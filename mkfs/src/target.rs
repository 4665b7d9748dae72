// SPDX-License-Identifier: GPL-2.0

//! The image or device that is being formatted.

use crate::options::{Options, VolumeSize};
use crate::signatures;
use anyhow::{bail, Context, Result};
use rustix::fs::{fallocate, FallocateFlags};
use rustix::ioctl::{ioctl, opcode, Opcode, Setter};
use simplefs_engine::engine::BLOCK_BYTES;
use simplefs_host::{escape_path, is_zero, Access, Device, FileDevice, Size};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// A target that may be overwritten. An image that this created is removed unless it is kept.
pub(crate) struct Target<'a> {
    path: &'a Path,
    /// With one, even zero, nothing outside the volume or its partition may change.
    offset: Option<u64>,
    existing: Option<FileDevice>,
    discard: bool,
    created: bool,
}

impl<'a> Target<'a> {
    /// Locks the target if it exists, and refuses one that must be left alone.
    pub fn inspect(options: &'a Options) -> Result<Self> {
        let path = options.target.as_path();
        let name = escape_path(path);
        let mut target = Self {
            path,
            offset: options.offset,
            existing: None,
            discard: !options.no_discard,
            created: false,
        };
        if path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            let directory = target.directory().canonicalize().with_context(|| {
                format!("{name}: its directory is missing; create that, or check the path")
            })?;
            // A mistyped device name must not become a file in memory.
            if directory.starts_with("/dev") && !directory.starts_with("/dev/shm") {
                bail!("{name}: no such device; lsblk lists those that exist");
            }
            return Ok(target);
        }

        let device = target.open()?;
        check_offset(&device, options.size)
            .and(check_size(&device, options.size))
            .context(name.clone())?;
        if !options.force {
            if let Some(contents) = signatures::identify(&device, path) {
                bail!("{name}: contains {contents}; use -f to overwrite it");
            }
        }
        target.existing = Some(device);
        Ok(target)
    }

    /// The target's size, unless it is missing or empty.
    pub fn size(&self) -> Option<u64> {
        self.existing.as_ref().map(FileDevice::bytes).filter(|&bytes| bytes > 0)
    }

    /// Says how to get a volume of `mebibytes` here.
    pub fn how_to_get(&self, mebibytes: u64) -> String {
        let give = format!("give the size {mebibytes}M or more");
        match &self.existing {
            Some(device) if is_fixed(device) && device.bytes() >> 20 < mebibytes => {
                format!("use a larger {}", noun(device))
            }
            _ if self.size().is_none() => format!("{give}, or leave the size out"),
            Some(device) if device.is_image() && self.offset.is_none() => {
                format!("{give}, or remove the image and give no size to have it sized to fit")
            }
            _ => give,
        }
    }

    fn open(&self) -> Result<FileDevice> {
        FileDevice::open_at(self.path, Access::Write, self.offset.unwrap_or(0))
    }

    /// Why the target has no size.
    pub fn absence(&self) -> &'static str {
        self.existing.as_ref().map_or("no such file or device", |_| "the file is empty")
    }

    fn directory(&self) -> &Path {
        self.path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
    }

    /// Where a temporary file as large as the volume is likely to fit: `/tmp` may be memory.
    pub fn scratch_directory(&self) -> PathBuf {
        match std::env::var_os("TMPDIR") {
            Some(chosen) => chosen.into(),
            None if self.existing.as_ref().is_none_or(FileDevice::is_image) => {
                self.directory().into()
            }
            None => "/var/tmp".into(),
        }
    }

    /// Creates or resizes an image, and durably erases every trace of what the target held.
    pub fn prepare(&mut self, bytes: u64) -> Result<FileDevice> {
        let mut device = match self.existing.take() {
            Some(device) => device,
            None => {
                File::create_new(self.path)
                    .context("cannot create the image; choose another path")?;
                self.created = true;
                self.open()?
            }
        };
        let was_empty = device.bytes() == 0;
        let mut stale = signatures::to_wipe(&device, bytes);
        let is_whole_image = device.is_image() && self.offset.is_none();
        if is_whole_image || bytes > device.bytes() {
            device.resize(bytes).with_context(|| {
                format!("cannot make a file of {} there; give a smaller size", Size(bytes))
            })?;
        }
        if is_whole_image || self.offset.is_some() && !device.is_partition() {
            stale.retain(|range| range.end <= bytes);
        }
        if was_empty {
            return Ok(device);
        }
        if self.discard {
            discard(&device, bytes, is_whole_image).context("cannot discard the old contents")?;
        }
        for range in stale {
            let at = device.offset() + range.start;
            let mut old = vec![0; (range.end - range.start) as usize];
            if device.file().read_exact_at(&mut old, at).is_err() || !is_zero(&old) {
                old.fill(0);
                device.file().write_all_at(&old, at).context("cannot write")?;
            }
        }
        device.flush().context("cannot write")?;
        Ok(device)
    }

    /// Declares the volume complete.
    pub fn keep(&mut self) {
        self.created = false;
    }
}

impl Drop for Target<'_> {
    fn drop(&mut self) {
        if self.created {
            // The error that led here is the one to report.
            let _ = std::fs::remove_file(self.path);
        }
    }
}

/// Whether a volume there can be no larger than it is.
fn is_fixed(device: &FileDevice) -> bool {
    !device.is_image() || device.is_partition()
}

fn noun(device: &FileDevice) -> &'static str {
    if device.is_partition() {
        "partition"
    } else {
        "device"
    }
}

fn check_size(device: &FileDevice, size: Option<VolumeSize>) -> Result<()> {
    let (room, noun) = (device.bytes(), noun(device));
    if is_fixed(device) && size.map_or(1, |size| size.bytes) > room {
        bail!("the {noun} holds only {}; give a smaller size or use another {noun}", Size(room));
    }
    // Other formatters count in blocks of 1 KiB or more, and partitioners in sectors.
    match size {
        Some(VolumeSize { bytes, is_bare: true })
            if bytes > 0 && (bytes <= room / 1024 || bytes == room / 512) =>
        {
            bail!(
            "the size {bytes} looks like a count of blocks, but a size without a unit is in bytes, \
             and would leave {} of {}; leave the size out to use all of it, or write {bytes}K for \
             blocks of 1 KiB or {bytes}B for bytes",
            Size(bytes),
            Size(room)
        )
        }
        _ => Ok(()),
    }
}

/// On a partitioned disk, a volume takes a partition or lies in a gap between them.
fn check_offset(device: &FileDevice, size: Option<VolumeSize>) -> Result<()> {
    /// A GPT has a copy at each end of the disk.
    const TABLE_BYTES: u64 = 32 << 10;
    let (start, partitions) = (device.offset(), device.partitions());
    if start == 0 || device.is_partition() || partitions.is_empty() {
        return Ok(());
    }
    let is_in_gap = size.is_some_and(|size| {
        let end = start.saturating_add(size.bytes);
        start >= TABLE_BYTES
            && size.bytes <= device.bytes().saturating_sub(TABLE_BYTES)
            && partitions.iter().all(|other| other.end <= start || end <= other.start)
    });
    if !is_in_gap {
        let starts = Vec::from_iter(partitions.iter().map(|it| it.start.to_string())).join(", ");
        bail!("no partition starts at byte {start}; give --offset one of these: {starts}");
    }
    Ok(())
}

/// Turns `bytes` bytes of an image into a hole, or tells a device that they are unused.
fn discard(device: &FileDevice, bytes: u64, is_whole_image: bool) -> io::Result<()> {
    let (file, offset) = (device.file(), device.offset());
    if device.is_image() {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if fallocate(file, punch, offset, bytes).is_err() && is_whole_image {
            file.set_len(0).and(file.set_len(bytes))?;
        }
        return Ok(());
    }
    const BLKDISCARD: Opcode = opcode::none(0x12, 119);
    let range = [offset, bytes - bytes % BLOCK_BYTES];
    // SAFETY: BLKDISCARD reads two `u64`s, an offset and a length. Many devices refuse the hint.
    let _ = unsafe { ioctl(file, Setter::<BLKDISCARD, [u64; 2]>::new(range)) };
    Ok(())
}
