// SPDX-License-Identifier: GPL-2.0

//! Changing which blocks a file has: truncation, `fallocate` and cloning.

use super::{inode::set_times, CacheLock, Exclusive, Mount};
use crate::engine::{Change, FileBlock, Target, BLOCK_BYTES};
use crate::vfs::{Allocation, Remap};
use core::{ops::Range, sync::atomic::Ordering};
use kernel::prelude::*;

/// With fewer blocks free than this, a truncation under a snapshot may find no space.
const NEARLY_FULL_BLOCKS: u64 = 4096;

/// The bytes from `size` to the end of its block.
fn tail(size: u64) -> Range<u64> {
    size..size.next_multiple_of(BLOCK_BYTES)
}

fn zero(inode: &Exclusive<'_>, bytes: Range<u64>) -> Result {
    inode.superblock().retrying(|| inode.zero(bytes.clone()))
}

/// Prepares for a write of `bytes`, which may extend the file.
pub(super) fn prepare_write(inode: &Exclusive<'_>, bytes: &Range<u64>) -> Result {
    let tail = tail(inode.size());
    // The later blocks of an append can be completed before the first is written.
    let passes_cut = bytes.end >= tail.end && inode.node().cut.load(Ordering::Relaxed);
    if bytes.start >= tail.end || passes_cut {
        let replaces_block = bytes.start <= FileBlock::containing(tail.start).offset();
        match prepare_to_grow(inode) {
            // A damaged block has nothing to show after a crash, and this write mends it.
            Err(EIO) if replaces_block && inode.has_checksums() => Ok(()),
            result => result,
        }
    } else if bytes.start > tail.start {
        // The write takes the zeros to the device with it.
        zero(inode, tail)
    } else {
        Ok(())
    }
}

/// The rest of the last block may hold anything, so it is zeroed before the size passes it.
fn prepare_to_grow(inode: &Exclusive<'_>) -> Result {
    let tail = tail(inode.size());
    if !tail.is_empty() {
        zero(inode, tail.clone())?;
        if let Target::Written(_) = inode.mapping_of(FileBlock::touching(&tail))?.target {
            inode.store(tail)?;
        }
    }
    inode.node().cut.store(false, Ordering::Relaxed);
    Ok(())
}

fn grow(inode: &CacheLock<'_>, size: u64, change: &Change) -> Result {
    inode.superblock().change(|engine| engine.grow(inode.handle(), size, change))?;
    inode.truncate(size);
    Ok(())
}

pub(super) fn truncate(inode: &Exclusive<'_>, size: u64, change: &Change) -> Result {
    let (superblock, old_size) = (inode.superblock(), inode.size());
    superblock.check_writable()?;
    inode.wait_for_direct_io();
    let inode = &inode.lock_cache();
    if size > old_size {
        prepare_to_grow(inode)?;
        return grow(inode, size, change);
    }

    // The pages must go before their blocks do. If the second step fails, none may be lost.
    if superblock.volume().engine.usage().available_blocks < NEARLY_FULL_BLOCKS {
        inode.write_and_wait(size..old_size)?;
    }
    inode.truncate(size);
    if let Err(error) = superblock.change(|engine| engine.set_size(inode.handle(), size, change)) {
        if inode.handle().attributes().size != size {
            inode.set_size(old_size);
            // The folio that held the new end has been zeroed from there.
            inode.write_and_drop(size..old_size)?;
        }
        return Err(error);
    }
    if size < old_size {
        // A mapping shows these bytes. Nothing else does, so a full volume may leave them.
        let _ = zero(inode, tail(size));
        // A dirty large folio cannot be split. A fault would reserve it only up to the size, and
        // map all of it if the file grew meanwhile. `fsync` reports a failure to write it.
        let past = tail(size).end;
        let _ = inode.write_and_drop(past..past + 1);
        inode.node().cut.store(!tail(size).is_empty(), Ordering::Relaxed);
        inode.node().emptied.store(size == 0, Ordering::Relaxed);
    }
    Ok(())
}

/// Makes `bytes` read as zeros. The whole blocks in it become a hole, or unwritten if `allocate`.
fn erase(inode: &CacheLock<'_>, bytes: &Range<u64>, allocate: bool) -> Result {
    let size = inode.size();
    // What follows the file's end in its last block is not data, so it can go too.
    let end = if bytes.end >= size { bytes.end.max(tail(size).end) } else { bytes.end };
    let whole = FileBlock::at_or_after(bytes.start)..FileBlock::containing(end);
    let within_file = |start: u64, end: u64| start.min(size)..end.min(size);
    if whole.is_empty() {
        return zero(inode, within_file(bytes.start, end));
    }
    zero(inode, within_file(bytes.start, whole.start.offset()))?;
    zero(inode, within_file(whole.end.offset(), end))?;
    inode.write_and_drop(whole.start.offset()..whole.end.offset())?;
    inode.superblock().change(|engine| match allocate {
        true => engine.zero(inode.handle(), whole.clone()),
        false => engine.punch(inode.handle(), whole.clone()),
    })
}

pub(super) fn allocate(inode: &CacheLock<'_>, request: &Allocation) -> Result {
    let (superblock, range) = (inode.superblock(), &request.range);
    superblock.check_writable()?;
    let extend = request.extend && range.end > inode.size();
    if extend {
        inode.check_size(range.end)?;
    }
    if request.erase {
        erase(inode, range, request.allocate)?;
    }
    if request.allocate {
        superblock
            .change(|engine| engine.preallocate(inode.handle(), FileBlock::touching(range)))?;
    }
    if extend {
        prepare_to_grow(inode)?;
        grow(inode, range.end, &set_times(inode.times()))?;
    }
    Ok(())
}

pub(super) fn remap(request: &Remap<'_, Mount>) -> Result {
    let Remap { source, destination, .. } = *request;
    let (from, to) = (FileBlock::containing(request.from), FileBlock::touching(&request.to));
    let superblock = destination.superblock();
    superblock.check_writable()?;
    if request.to.start > destination.size() {
        prepare_to_grow(destination)?;
    }
    if !request.identical {
        destination.write_and_drop(to.start.offset()..to.end.offset())?;
    }
    let result = superblock.change(|engine| {
        engine.clone_range(source.handle(), from, destination.handle(), to.clone(), request.to.end)
    });
    // Even a clone that failed may have got some way.
    destination.set_size(destination.size().max(destination.handle().attributes().size));
    result
}
