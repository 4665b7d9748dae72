// SPDX-License-Identifier: GPL-2.0

//! Requests about a file's contents. A write has reached the image by the time it is answered.

use super::files::{flags_of, forbid, refuse, Files, Result, PROTECTED};
use crate::reader::ImageInode;
use fuser::{Errno, INodeNo};
use rustix::fs::{FallocateFlags, IFlags, OFlags};
use simplefs_engine::engine::{Change, Error, BLOCK_BYTES};
use simplefs_host::{now, Allocate, Contents};

/// The most bytes that one request clones. The reply counts them in 32 bits.
const MAX_CLONE: u64 = 1 << 30;

fn modified() -> Change {
    let now = Some(now());
    Change { mtime: now, ctime: now, ..Change::default() }
}

impl Files {
    pub fn open(&self, number: INodeNo, flags: OFlags) -> Result {
        match flags.intersects(OFlags::WRONLY | OFlags::RDWR) {
            true if flags.contains(OFlags::APPEND) => forbid(self.get(number)?, IFlags::IMMUTABLE),
            true => forbid(self.get(number)?, PROTECTED),
            false => Ok(()),
        }
    }

    pub fn read(&self, number: INodeNo, offset: u64, size: u32, flags: OFlags) -> Result<Vec<u8>> {
        let (file, mut bytes) = (self.get(number)?, vec![0; size as usize]);
        let length = self.volume.read_at(file, offset, &mut bytes)?;
        bytes.truncate(length);
        if !flags.contains(OFlags::NOATIME) {
            self.note_access(file);
        }
        Ok(bytes)
    }

    pub fn write(&self, number: INodeNo, offset: u64, data: &[u8], flags: OFlags) -> Result<u32> {
        let file = self.get(number)?;
        if offset < file.attributes().size {
            forbid(file, PROTECTED)?;
        }
        self.volume.set_attributes(file, &modified())?;
        // After a direct write the kernel sends no fsync, whatever the file was opened with.
        let is_synchronous =
            flags.intersects(OFlags::SYNC) || flags_of(file).contains(IFlags::SYNC);
        let written = match is_synchronous {
            true => self.volume.write_and_sync(file, offset, data)?,
            false => self.volume.write_at(file, offset, data)?,
        };
        Ok(written as u32)
    }

    pub fn sync(&self, number: INodeNo, data_only: bool) -> Result {
        Ok(self.volume.sync_inode(self.get(number)?, data_only)?)
    }

    pub fn allocate(
        &self,
        number: INodeNo,
        offset: u64,
        length: u64,
        mode: FallocateFlags,
    ) -> Result {
        let (file, keep_size) = (self.get(number)?, mode.contains(FallocateFlags::KEEP_SIZE));
        let how = match mode - FallocateFlags::KEEP_SIZE {
            FallocateFlags::PUNCH_HOLE => Allocate::Punch,
            FallocateFlags::ZERO_RANGE => Allocate::Zero { keep_size },
            other if other.is_empty() => Allocate::Reserve { keep_size },
            _ => return refuse(Errno::EOPNOTSUPP),
        };
        if !matches!(how, Allocate::Reserve { .. }) {
            forbid(file, PROTECTED)?;
        }
        Ok(self.volume.allocate(file, offset..offset.saturating_add(length), how, &modified())?)
    }

    /// `SEEK_DATA` or `SEEK_HOLE`.
    pub fn seek(&self, number: INodeNo, offset: i64, to_data: bool) -> Result<i64> {
        let file = self.get(number)?;
        let inside = u64::try_from(offset).ok().filter(|offset| *offset < file.attributes().size);
        let found = match inside {
            Some(offset) if to_data => self.volume.next_data(file, offset)?.map(|data| data.start),
            Some(offset) => Some(self.next_hole(file, offset)?),
            None => None,
        };
        found.map_or(refuse(Errno::ENXIO), |offset| Ok(offset as i64))
    }

    fn next_hole(&self, file: &ImageInode, mut offset: u64) -> Result<u64> {
        while let Some(data) =
            self.volume.next_data(file, offset)?.filter(|data| data.start == offset)
        {
            offset = data.end;
        }
        Ok(offset)
    }

    /// Shares blocks where the ranges line up. Elsewhere the refusal makes the kernel copy.
    pub fn copy(&self, from: (INodeNo, u64), to: (INodeNo, u64), length: u64) -> Result<u32> {
        let (source, target) = (self.get(from.0)?, self.get(to.0)?);
        forbid(target, PROTECTED)?;
        let length = length.min(MAX_CLONE).min(source.attributes().size.saturating_sub(from.1));
        if length < BLOCK_BYTES {
            return if length == 0 { Ok(0) } else { refuse(Errno::EOPNOTSUPP) };
        }
        match self.volume.clone_bytes(source, from.1..from.1 + length, target, to.1) {
            Err(Error::Invalid) => return refuse(Errno::EOPNOTSUPP),
            outcome => outcome?,
        }
        self.volume.set_attributes(target, &modified())?;
        Ok(length as u32)
    }
}
