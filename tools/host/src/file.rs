// SPDX-License-Identifier: GPL-2.0

//! An image file or a block device.

use crate::device::{check_transfer, Device};
use crate::partitions::partitions;
use crate::{escape_path, in_use, Size};
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{seek, OFlags, SeekFrom};
use simplefs_engine::engine::{BlockNumber, BLOCK_BYTES};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// What a tool will do with a device, which decides who else may be using it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read, whoever else is writing.
    Peek,
    /// Read, while no other simplefs tool writes to the image. It may be mounted.
    Read,
    /// Read and write, while nobody else uses it.
    Write,
}

/// An image file or a block device, locked as its [`Access`] needs until it is dropped.
#[derive(Debug)]
pub struct FileDevice {
    file: File,
    offset: u64,
    bytes: u64,
    is_image: bool,
    is_partition: bool,
}

impl FileDevice {
    /// Opens an existing image or block device. An error names the path, the cause and the remedy.
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        Self::open_at(path, access, 0)
    }

    /// Opens the part that starts at `offset`. If a partition starts there, it ends where that does.
    pub fn open_at(path: &Path, access: Access, offset: u64) -> Result<Self> {
        Self::open_unnamed(path, access, offset).with_context(|| escape_path(path))
    }

    fn open_unnamed(path: &Path, access: Access, offset: u64) -> Result<Self> {
        // Opening a FIFO would wait for its other end, so look first.
        let kind = path.metadata().map_err(explain_open)?.file_type();
        if kind.is_dir() {
            bail!("is a directory; name an image file or a block device");
        }
        if !kind.is_file() && !kind.is_block_device() {
            bail!("is a special file; name an image file or a block device");
        }
        if access == Access::Write && in_use::is_write_protected(path) {
            bail!("the device is read-only; attach it for writing, or see blockdev --setrw");
        }
        let mut options = File::options();
        options.read(true).write(access == Access::Write);
        if kind.is_block_device() && access == Access::Write {
            options.custom_flags(OFlags::EXCL.bits() as i32);
        }
        let file = in_use::patiently(|| match options.open(path) {
            Ok(file) => Ok(in_use::claim(&file, path, access).map(|()| file)),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => Ok(Err(in_use::holder(path))),
            Err(error) => Err(explain_open(error)),
        })?;
        let size = seek(&file, SeekFrom::End(0))?;
        // mkfs can extend an image to there.
        if offset > size && !(access == Access::Write && kind.is_file()) {
            bail!("it ends after {}, before the offset; check --offset", Size(size));
        }
        let table = if offset == 0 { Vec::new() } else { partitions(&file) };
        let partition = table.into_iter().find(|partition| partition.start == offset);
        let end = partition.as_ref().map_or(size, |partition| partition.end.min(size));
        let (bytes, is_partition) = (end.saturating_sub(offset), partition.is_some());
        Ok(Self { file, offset, bytes, is_image: kind.is_file(), is_partition })
    }

    /// The size in bytes, which need not be a whole number of blocks.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether this is a regular file and not a block device.
    pub fn is_image(&self) -> bool {
        self.is_image
    }

    /// Whether it was opened at the offset of a partition, which it cannot outgrow.
    pub fn is_partition(&self) -> bool {
        self.is_partition
    }

    /// The bytes of the whole disk that its GPT or DOS table, if any, gives to each partition.
    pub fn partitions(&self) -> Vec<Range<u64>> {
        partitions(&self.file)
    }

    /// Where it starts in [`FileDevice::file`].
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The open file, all of it.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Changes the size of an image file. With an offset, what follows the new end is kept.
    pub fn resize(&mut self, bytes: u64) -> io::Result<()> {
        let end = self.offset.checked_add(bytes).ok_or(ErrorKind::FileTooLarge)?;
        if self.is_partition && bytes > self.bytes {
            return Err(io::Error::other("the partition is too small"));
        }
        if self.offset == 0 || bytes > self.bytes {
            self.file.set_len(end)?;
        }
        self.bytes = bytes;
        Ok(())
    }
}

fn explain_open(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::NotFound => anyhow!("no such file or device; check the path"),
        ErrorKind::PermissionDenied => {
            anyhow!("permission denied; run as its owner or as root, or change its permissions")
        }
        ErrorKind::ReadOnlyFilesystem => anyhow!("is read-only; work on a writable copy"),
        ErrorKind::ExecutableFileBusy => anyhow!("is in use as swap; run swapoff first"),
        _ => error.into(),
    }
}

impl Device for FileDevice {
    fn blocks(&self) -> u64 {
        self.bytes / BLOCK_BYTES
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        check_transfer(self, first, bytes.len())?;
        self.file.read_exact_at(bytes, self.offset + first.0 * BLOCK_BYTES)
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        check_transfer(self, first, bytes.len())?;
        // Zeros are written too. A flashing tool skips an image's holes and unwritten extents,
        // which leaves there whatever the card held.
        self.file.write_all_at(bytes, self.offset + first.0 * BLOCK_BYTES)
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn forget(&self, first: BlockNumber, blocks: u64) {
        // The module writes its log past a block device's page cache. An image has only one cache.
        if !self.is_image {
            let offset = self.offset + first.0 * BLOCK_BYTES;
            let bytes = (blocks * BLOCK_BYTES).try_into().ok();
            let _ = rustix::fs::fadvise(&self.file, offset, bytes, rustix::fs::Advice::DontNeed);
        }
    }
}
