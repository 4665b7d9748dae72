// SPDX-License-Identifier: GPL-2.0

//! Swap files. Swap overwrites their blocks without asking, so no snapshot may hold any.

use super::{volume::Activity, Exclusive, Inode};
use crate::engine::{FileBlock, Mapping, Target};
use crate::vfs::log_error;
use core::ops::Range;
use kernel::prelude::*;

pub(super) fn begin(inode: &Inode) -> Result {
    let superblock = inode.superblock();
    superblock.check_writable()?;
    if !superblock.filesystem().is_writer() {
        return Err(EROFS);
    }
    superblock.volume().try_begin(Activity::Swap).then_some(()).ok_or(EBUSY)
}

pub(super) fn end(inode: &Inode) {
    inode.superblock().volume().end(Activity::Swap);
}

/// Gives the file blocks of its own where snapshots hold them, and takes its checksums away.
///
/// The blocks of `slots` are not copied.
pub(super) fn prepare(inode: &Exclusive<'_>, slots: Range<u64>) -> Result {
    let (superblock, size) = (inode.superblock(), inode.size());
    inode.store(0..u64::MAX)?;
    let whole = FileBlock::touching(&(0..size));
    let used = FileBlock(0)..FileBlock::containing(size);
    if inode.any_mapping(used, |mapping| Ok(mapping.target == Target::Hole))?
        || superblock.query(|engine| engine.has_clones(inode.handle(), whole.clone()))?
    {
        let message = "a swap file cannot have holes or clones; make it anew with fallocate";
        log_error(superblock.volume().device.name(), format_args!("{message}"));
        return Err(EINVAL);
    }
    let unshare = || {
        for kept in [0..slots.start, slots.end.min(size)..size] {
            for_each_shared(inode, FileBlock::touching(&kept), |mapping| match mapping.target {
                Target::Written(_) => inode.rewrite(bytes_of(mapping)),
                _ => Ok(()),
            })?;
        }
        let inode = inode.lock_cache();
        for_each_shared(&inode, whole, |mapping| {
            inode.write_and_drop(bytes_of(mapping))?;
            superblock.change(|engine| engine.renew(inode.handle(), mapping.range()))
        })?;
        if !inode.has_checksums() {
            return Ok(());
        }
        // A mapping may have dirtied the file since.
        inode.write_and_wait(0..u64::MAX)?;
        // What is still pending belongs to writes that failed.
        superblock.query(|engine| engine.release(inode.handle()))?;
        superblock.change(|engine| engine.drop_checksums(inode.handle()))
    };
    unshare().inspect_err(|error| {
        if *error == ENOSPC {
            let cause =
                "a snapshot holds the swap file's blocks, and there is no room for new ones";
            let remedy = "delete the snapshot, or free some space";
            log_error(superblock.volume().device.name(), format_args!("{cause}; {remedy}"));
        }
    })
}

fn bytes_of(mapping: &Mapping) -> Range<u64> {
    mapping.start.offset()..mapping.range().end.offset()
}

fn for_each_shared(
    inode: &Inode,
    blocks: Range<FileBlock>,
    mut action: impl FnMut(&Mapping) -> Result,
) -> Result {
    let visit = |mapping: &Mapping| match mapping.shared {
        true => action(mapping).map(|()| false),
        false => Ok(false),
    };
    inode.any_mapping(blocks, visit).map(drop)
}
