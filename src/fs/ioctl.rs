// SPDX-License-Identifier: GPL-2.0

//! The ioctls that the VFS leaves to the filesystem.

use super::{inode::now, volume::Activity, Mount, SuperBlock};
use crate::engine::ioctl::{SnapshotRecord, SNAPSHOT_CREATE, SNAPSHOT_DELETE, SNAPSHOT_NEXT};
use crate::engine::ioctl::{SCRUB_DESCRIBE, SCRUB_REPAIR};
use crate::engine::{self, BlockNumber, Label, Snapshot, BLOCK_BYTES, MAX_LABEL};
use crate::vfs::{self, copy_in, copy_out, errno};
use kernel::ioctl::{_IOR, _IOW, _IOWR};
use kernel::{ffi::c_long, prelude::*};

type File = vfs::File<Mount>;

/// Bytes in the buffer of the label ioctls.
const LABEL_BUFFER: usize = 256;

const GET_GENERATION: u32 = _IOR::<c_long>(b'v' as u32, 1);
const GET_LABEL: u32 = _IOR::<[u8; LABEL_BUFFER]>(0x94, 49);
const SET_LABEL: u32 = _IOW::<[u8; LABEL_BUFFER]>(0x94, 50);
const TRIM: u32 = _IOWR::<[u64; 3]>(b'X' as u32, 121);
/// XFS's `XFS_IOC_GOINGDOWN`, which ext4 and others have too.
const SHUT_DOWN: u32 = _IOR::<u32>(b'X' as u32, 125);

pub(super) fn dispatch(file: &File, command: u32, argument: usize) -> Result {
    let privileged: fn(&File, usize) -> Result = match command {
        GET_GENERATION => {
            return copy_out(
                argument,
                &file.inode().handle().attributes().generation.to_ne_bytes(),
            );
        }
        engine::ioctl::DEFRAGMENT => return super::defragment::defragment(file, argument),
        GET_LABEL => return get_label(file.inode().superblock(), argument),
        SCRUB_DESCRIBE..=SCRUB_REPAIR => return super::scrub::answer(file, command, argument),
        SET_LABEL => set_label,
        TRIM => trim,
        SHUT_DOWN => shut_down,
        SNAPSHOT_CREATE => create_snapshot,
        SNAPSHOT_DELETE => delete_snapshot,
        SNAPSHOT_NEXT => next_snapshot,
        _ => return Err(ENOTTY),
    };
    if !vfs::is_administrator() {
        return Err(EPERM);
    }
    privileged(file, argument)
}

fn get_label(superblock: &SuperBlock, argument: usize) -> Result {
    let label = superblock.query(|engine| engine.label())?;
    let mut terminated = [0; MAX_LABEL + 1];
    terminated[..label.as_bytes().len()].copy_from_slice(label.as_bytes());
    copy_out(argument, &terminated)
}

fn set_label(file: &File, argument: usize) -> Result {
    let bytes = copy_in::<{ MAX_LABEL + 1 }>(argument)?;
    let label = bytes.split(|&byte| byte == 0).next().and_then(Label::new).ok_or(EINVAL)?;
    file.while_writable(|| file.inode().superblock().change(|engine| engine.set_label(label)))
}

fn trim(file: &File, argument: usize) -> Result {
    let superblock = file.inode().superblock();
    let device = &superblock.volume().device;
    let granularity = device.discard_granularity().ok_or_else(errno::not_supported)?;
    let field = |index: usize| copy_in(argument.wrapping_add(8 * index)).map(u64::from_ne_bytes);
    let (start, length, smallest) = (field(0)?, field(1)?, field(2)?);
    let smallest = smallest.max(granularity.into());
    let size = superblock.volume().engine.geometry().blocks * BLOCK_BYTES;
    if start >= size || length < BLOCK_BYTES || smallest > size {
        return Err(EINVAL);
    }
    let end = start.saturating_add(length).min(size);
    let range = BlockNumber(start.div_ceil(BLOCK_BYTES))..BlockNumber(end / BLOCK_BYTES);
    let discard = |first: BlockNumber, blocks| match vfs::fatal_signal_pending() {
        // Any error ends the walk, and a task that was killed never sees which.
        true => Err(engine::Error::Busy),
        false => device.discard(first.0..first.0 + blocks).or(Err(engine::Error::Io)),
    };
    let trimmed = file.while_writable(|| {
        superblock.check_writable()?;
        superblock.query(|engine| engine.trim(range, smallest.div_ceil(BLOCK_BYTES), discard))
    })?;
    copy_out(
        argument,
        [start, trimmed * BLOCK_BYTES, smallest].map(u64::to_ne_bytes).as_flattened(),
    )
}

fn shut_down(file: &File, argument: usize) -> Result {
    const AFTER_WRITING_EVERYTHING: u32 = 0;
    const AFTER_A_COMMIT: u32 = 1;
    const AT_ONCE: u32 = 2;

    let superblock = file.inode().superblock();
    if !superblock.filesystem().is_live() {
        return Err(EROFS);
    }
    let volume = superblock.volume();
    let stop = || {
        volume.shut_down("on request");
        Ok(())
    };
    let was_shut_down = volume.is_shut_down();
    let synced = match u32::from_ne_bytes(copy_in(argument)?) {
        AFTER_WRITING_EVERYTHING => {
            superblock.check_durable().and_then(|()| superblock.while_frozen(stop))
        }
        AFTER_A_COMMIT => <Mount as vfs::SuperOperations>::sync(superblock),
        AT_ONCE => Ok(()),
        _ => return Err(EINVAL),
    };
    // The shutdown goes ahead even if what should precede it fails.
    stop().and(if was_shut_down { Ok(()) } else { synced })
}

fn copy_snapshot_out(argument: usize, snapshot: &Snapshot, exclusive_blocks: u64) -> Result {
    let (epoch, created) = (snapshot.epoch, snapshot.created);
    let record = SnapshotRecord { name: snapshot.name(), epoch, created, exclusive_blocks };
    copy_out(argument, &record.encode().ok_or(EINVAL)?)
}

fn create_snapshot(file: &File, argument: usize) -> Result {
    let bytes = copy_in(argument)?;
    let name = SnapshotRecord::decode(&bytes).ok_or(EINVAL)?.name;
    engine::check_snapshot_name(name).or(Err(EINVAL))?;
    let superblock = file.inode().superblock();
    let snapshot = file.while_writable_unless_frozen(|| {
        superblock.check_writable()?;
        if !superblock.volume().try_begin(Activity::Snapshot) {
            return Err(ETXTBSY);
        }
        let snapshot = take_snapshot(file, name);
        superblock.volume().end(Activity::Snapshot);
        snapshot
    })?;
    copy_snapshot_out(argument, &snapshot, 0)
}

/// Writers wait only for the cut, and for none of the work before and after it.
fn take_snapshot(file: &File, name: &[u8]) -> Result<Snapshot> {
    let superblock = file.inode().superblock();
    superblock.query(|engine| engine.finish_snapshot_deletion())?;
    if superblock.query(|engine| engine.find_snapshot(name))?.is_some() {
        return Err(EEXIST);
    }
    let snapshot = superblock
        .while_quiet(|| superblock.query(|engine| engine.cut_snapshot(name, now(file.inode()))))?;
    superblock.query(|engine| engine.commit()).map(|()| snapshot)
}

fn delete_snapshot(file: &File, argument: usize) -> Result {
    let bytes = copy_in(argument)?;
    let name = SnapshotRecord::decode(&bytes).ok_or(EINVAL)?.name;
    engine::check_snapshot_name(name).or(Err(EINVAL))?;
    let superblock = file.inode().superblock();
    file.while_writable_unless_frozen(|| {
        superblock.change(|engine| engine.delete_snapshot(name))?;
        superblock.retry_deletions();
        Ok(())
    })
}

fn next_snapshot(file: &File, argument: usize) -> Result {
    let after = SnapshotRecord::decode(&copy_in(argument)?).ok_or(EINVAL)?.epoch;
    let superblock = file.inode().superblock();
    let snapshot = superblock.query(|engine| engine.next_snapshot(after))?.ok_or(ENOENT)?;
    let blocks = superblock.query(|engine| engine.snapshot_exclusive_blocks(snapshot.epoch))?;
    copy_snapshot_out(argument, &snapshot, blocks)
}
