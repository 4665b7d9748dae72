// SPDX-License-Identifier: GPL-2.0

//! An image or a device that is read past the page cache, which may hide what the disk has lost.

use rustix::fs::{fadvise, Advice, OFlags};
use simplefs_engine::engine::{BlockNumber, BLOCK_BYTES, BLOCK_SIZE};
use simplefs_host::{Device, FileDevice};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

pub(super) struct Uncached {
    device: FileDevice,
    /// Unless its filesystem has no direct I/O.
    direct: Option<File>,
}

impl Uncached {
    /// `device` is the open `path`.
    pub fn new(device: FileDevice, path: &Path) -> Self {
        let direct =
            File::options().read(true).custom_flags(OFlags::DIRECT.bits() as i32).open(path);
        // Pages that are read ahead would only be dropped again.
        let _ = fadvise(device.file(), 0, None, Advice::Random);
        Self { device, direct: direct.ok() }
    }
}

impl Device for Uncached {
    fn blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        let offset = self.device.offset() + first.0.min(self.blocks()) * BLOCK_BYTES;
        let is_inside = (first + (bytes.len() / BLOCK_SIZE) as u64).0 <= self.blocks();
        if let Some(direct) = self.direct.as_ref().filter(|_| is_inside) {
            let mut room = vec![0; bytes.len() + BLOCK_SIZE];
            let start = room.as_ptr().align_offset(BLOCK_SIZE);
            let aligned = &mut room[start..][..bytes.len()];
            match direct.read_exact_at(aligned, offset) {
                // The offset does not suit direct I/O.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {}
                outcome => return outcome.map(|()| bytes.copy_from_slice(aligned)),
            }
        }
        let length = (bytes.len() as u64).try_into().ok();
        let _ = fadvise(self.device.file(), offset, length, Advice::DontNeed);
        self.device.read(first, bytes)
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        self.device.write(first, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }
}
