// SPDX-License-Identifier: GPL-2.0

//! The image or device that is being formatted.

use crate::options::Options;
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
    existing: Option<FileDevice>,
    discard: bool,
    created: bool,
}

impl<'a> Target<'a> {
    /// Locks the target if it exists, and refuses one that must be left alone.
    pub fn inspect(options: &'a Options) -> Result<Self> {
        let path = options.target.as_path();
        let name = escape_path(path);
        let mut target =
            Self { path, existing: None, discard: !options.no_discard, created: false };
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

        let device = FileDevice::open(path, Access::Write)?;
        if !device.is_image() && options.size.unwrap_or(1) > device.bytes() {
            let size = Size(device.bytes());
            bail!(
                "{name}: the device holds only {size}; give a smaller size or use another device"
            );
        }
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
                FileDevice::open(self.path, Access::Write)?
            }
        };
        let was_empty = device.bytes() == 0;
        let mut stale = signatures::to_wipe(&device, bytes);
        if device.is_image() {
            device.resize(bytes).with_context(|| {
                format!("cannot make a file of {} there; give a smaller size", Size(bytes))
            })?;
            stale.retain(|range| range.end <= bytes);
        }
        if was_empty {
            return Ok(device);
        }
        if self.discard {
            discard(&device, bytes).context("cannot discard the old contents")?;
        }
        for range in stale {
            let mut old = vec![0; (range.end - range.start) as usize];
            if device.file().read_exact_at(&mut old, range.start).is_err() || !is_zero(&old) {
                old.fill(0);
                device.file().write_all_at(&old, range.start).context("cannot write")?;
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

/// Turns an image into one hole, or tells a device that its first `bytes` bytes are unused.
fn discard(device: &FileDevice, bytes: u64) -> io::Result<()> {
    let file = device.file();
    if device.is_image() {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        return fallocate(file, punch, 0, bytes)
            .or_else(|_| file.set_len(0).and(file.set_len(bytes)));
    }
    const BLKDISCARD: Opcode = opcode::none(0x12, 119);
    let range = [0, bytes - bytes % BLOCK_BYTES];
    // SAFETY: BLKDISCARD reads two `u64`s, an offset and a length. Many devices refuse the hint.
    let _ = unsafe { ioctl(file, Setter::<BLKDISCARD, [u64; 2]>::new(range)) };
    Ok(())
}
