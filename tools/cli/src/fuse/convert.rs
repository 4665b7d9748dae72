// SPDX-License-Identifier: GPL-2.0

//! The engine's values as `fuser`'s, and back.

use super::files::Status;
use fuser::{FileAttr, FileType, Generation, INodeNo, OpenFlags, Owner, Request, TimeOrNow};
use rustix::fs::OFlags;
use simplefs_engine::engine::{FileKind, Timestamp, BLOCK_BYTES};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(super) fn attr((number, attributes): &Status) -> FileAttr {
    FileAttr {
        ino: INodeNo(number.0.into()),
        size: attributes.size,
        blocks: attributes.blocks * (BLOCK_BYTES / 512),
        atime: system_time(attributes.atime),
        mtime: system_time(attributes.mtime),
        ctime: system_time(attributes.ctime),
        crtime: system_time(attributes.btime),
        kind: FileKind::from_mode(attributes.mode).map_or(FileType::RegularFile, file_type),
        perm: attributes.mode & !FileKind::MODE_MASK,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: BLOCK_BYTES as u32,
        flags: 0,
    }
}

pub(super) fn generation((_, attributes): &Status) -> Generation {
    Generation(attributes.generation.into())
}

pub(super) fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::Directory => FileType::Directory,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::Regular => FileType::RegularFile,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Socket => FileType::Socket,
    }
}

fn system_time(time: Timestamp) -> SystemTime {
    let distance = Duration::from_nanos(time.0.unsigned_abs());
    if time.0 < 0 {
        UNIX_EPOCH - distance
    } else {
        UNIX_EPOCH + distance
    }
}

/// A time out of range becomes the nearest whole second that is not, as with the module.
pub(super) fn timestamp(time: TimeOrNow, now: Timestamp) -> Timestamp {
    let TimeOrNow::SpecificTime(time) = time else { return now };
    let (distance, sign, limit) = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => (after, 1, Timestamp::MAX_SECONDS),
        Err(before) => (before.duration(), -1, Timestamp::MIN_SECONDS),
    };
    match distance.as_secs() < limit.unsigned_abs() {
        true => Timestamp(sign * distance.as_nanos() as i64),
        false => Timestamp::new(limit, 0),
    }
}

pub(super) fn open_flags(flags: OpenFlags) -> OFlags {
    OFlags::from_bits_retain(flags.0 as u32)
}

pub(super) fn caller(request: &Request) -> Owner {
    Owner { uid: request.uid().unwrap_or(u32::MAX), gid: request.gid().unwrap_or(u32::MAX) }
}
