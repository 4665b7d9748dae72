// SPDX-License-Identifier: GPL-2.0

//! Reading, writing and syncing open files.

use super::mapping::is_aligned;
use super::{ioctl, resize, CacheLock, Exclusive, Inode, Mount};
use crate::engine::FileBlock;
use crate::vfs::{self, errno, Allocation, File, Remap, Shared, WriteLock};
use core::{ops::Range, sync::atomic::Ordering};
use kernel::prelude::*;

type Read<'a> = vfs::Read<'a, Mount>;
type Write<'a> = vfs::Write<'a, Mount>;

fn lock_shared(inode: &Inode, must_not_wait: bool) -> Result<Shared<'_, Mount>> {
    match must_not_wait {
        true => inode.try_lock_shared().ok_or(EAGAIN),
        false => Ok(inode.lock_shared()),
    }
}

/// Returns the bytes that the write will cover, once it is allowed and prepared for.
fn begin_write(io: &mut Write<'_>, inode: &Exclusive<'_>) -> Result<Range<u64>> {
    let range = io.check_write(WriteLock::Exclusive(inode))?;
    if !range.is_empty() {
        io.mark_modified(WriteLock::Exclusive(inode))?;
        resize::prepare_write(inode, &range)?;
    }
    Ok(range)
}

/// Gives back the space that a failed write reserved in `bytes` and did not use.
#[cold]
pub(super) fn abandon_write(inode: &Exclusive<'_>, bytes: &Range<u64>) {
    inode.wait_for_direct_io();
    let inode = inode.lock_cache();
    // Once the range is clean, and nobody can dirty it, what is still reserved has no data.
    let blocks = FileBlock::touching(bytes);
    let bytes = blocks.start.offset()..blocks.end.offset();
    // A lost page is found again by its reservation.
    if inode.write_and_wait(bytes.clone()).is_ok() && !inode.may_have_lost(&bytes) {
        // What cannot be given back now is when the inode leaves the cache.
        let _ = inode.superblock().volume().engine.abandon(inode.handle(), blocks);
    }
}

/// Copies as much into the page cache as there is space for.
fn write_cached(io: &mut Write<'_>, inode: &Exclusive<'_>) -> Result<usize> {
    let mut total = 0;
    while !io.remaining().is_empty() {
        match inode.superblock().retrying(|| io.write_cached(inode)) {
            Ok(0) => break,
            Ok(written) => total += written,
            Err(error) => {
                abandon_write(inode, &io.remaining());
                return if total == 0 { Err(error) } else { Ok(total) };
            }
        }
    }
    Ok(total)
}

/// Writes whole blocks within the file beside other direct I/O. Returns zero for anything else.
fn write_direct_concurrently(io: &mut Write<'_>) -> Result<usize> {
    let inode = io.inode();
    let lock = lock_shared(inode, io.must_not_wait())?;
    if inode.is_being_cloned() {
        return Ok(0);
    }
    let range = io.check_write(WriteLock::Shared(&lock))?;
    if range.is_empty()
        || !is_aligned(&range)
        || range.end > inode.size()
        || io.may_remove_privileges()
    {
        return Ok(0);
    }
    io.mark_modified(WriteLock::Shared(&lock))?;
    let result = io.write_direct(WriteLock::Shared(&lock));
    drop(lock);
    if result.is_err_and(|error| error != EIOCBQUEUED) && !io.must_not_wait() {
        io.leave_gate();
        abandon_write(&inode.lock(), &range);
    }
    result
}

/// Extends the file or writes parts of blocks, whose other parts may have to be zeroed or copied.
fn write_direct_alone(io: &mut Write<'_>) -> Result<usize> {
    if io.must_not_wait() {
        return Err(EAGAIN);
    }
    let inode = io.inode().lock();
    inode.wait_for_direct_io();
    let range = begin_write(io, &inode)?;
    let direct = io
        .write_direct(WriteLock::Exclusive(&inode))
        .inspect_err(|_| abandon_write(&inode, &range))?;
    if io.remaining().is_empty() {
        return Ok(direct);
    }
    let cached = write_cached(io, &inode);
    let total = io.finish_fallback(direct, cached)?;
    io.sync_if_required(total)
}

/// Writes `bytes` from the cache to the device, and drops them from the cache.
fn write_out(inode: &Inode, bytes: &Range<u64>) -> Result {
    inode.write_and_wait(bytes.clone())?;
    // Another task may have been told of the failure. A write that failed stays pending.
    if inode.has_failed_writes()
        && inode.any_mapping(FileBlock::touching(bytes), |mapping| Ok(mapping.pending))?
    {
        return Err(EIO);
    }
    inode.drop_clean(bytes.clone());
    Ok(())
}

/// Leaves the file as the device has it, after `bytes` could not be written there.
#[cold]
fn take_back(inode: &Exclusive<'_>, bytes: &Range<u64>, least_size: u64) {
    let cache = inode.lock_cache();
    // First, since this waits for what is still being written and may raise the stored size.
    inode.drop_clean(bytes.clone());
    let size = least_size.max(inode.handle().attributes().size);
    if size < inode.size() {
        cache.truncate(size);
    }
    drop(cache);
    abandon_write(inode, bytes);
}

/// Writes directly by way of the cache, where the program cannot change what is being summed.
fn write_bounced(io: &mut Write<'_>) -> Result<usize> {
    if io.must_not_wait() {
        return Err(EAGAIN);
    }
    let inode = io.inode();
    let lock = inode.lock();
    let (old_size, range) = (inode.size(), io.check_write(WriteLock::Exclusive(&lock))?);
    if range.is_empty() {
        return Ok(0);
    }
    io.check_alignment()?;
    io.check_memory()?;
    begin_write(io, &lock)?;
    let written = write_cached(io, &lock)?;
    io.leave_gate();
    let bytes = range.start..range.start + written as u64;
    // Others wait only if a failure would shorten the file, or take back their part of a block.
    let lock = (bytes.end > old_size || !is_aligned(&bytes)).then_some(lock);
    if let Err(error) = write_out(inode, &bytes) {
        match lock {
            Some(lock) => take_back(&lock, &bytes, old_size),
            None => take_back(&inode.lock(), &bytes, u64::MAX),
        }
        return Err(error);
    }
    drop(lock);
    if written == 0 {
        Ok(0)
    } else {
        io.sync_if_required(written)
    }
}

fn write_direct(io: &mut Write<'_>) -> Result<usize> {
    if io.inode().has_checksums() {
        return write_bounced(io);
    }
    if io.must_not_wait() && io.awaits_sync() {
        return Err(EAGAIN);
    }
    let done = write_direct_concurrently(io)?;
    if io.remaining().is_empty() {
        return Ok(done);
    }
    if done == 0 {
        // The holder of the exclusive lock may be waiting at the gate.
        io.leave_gate();
    }
    match write_direct_alone(io) {
        Err(_) if done != 0 => Ok(done),
        rest => Ok(done + rest?),
    }
}

impl vfs::FileOperations for Mount {
    fn check_readable(inode: &Inode) -> Result {
        inode.superblock().check_readable()
    }

    fn close(inode: &Inode) {
        // Programs replace a file by truncating and rewriting it, often without an fsync. Writing
        // it now shortens the time in which a crash would leave it empty.
        let emptied = &inode.node().emptied;
        if emptied.load(Ordering::Relaxed) && inode.handle().has_pending_data() {
            emptied.store(false, Ordering::Relaxed);
            inode.start_writeback();
        }
    }

    fn read(io: &mut Read<'_>) -> Result<usize> {
        io.inode().superblock().check_readable()?;
        // After a failed write, only the cache may have the data.
        if !io.is_direct() || io.inode().may_have_lost(&io.remaining()) {
            return io.read_cached();
        }
        if io.remaining().is_empty() {
            return Ok(0);
        }
        io.read_direct(&lock_shared(io.inode(), io.must_not_wait())?)
    }

    fn write(io: &mut Write<'_>) -> Result<usize> {
        io.inode().superblock().check_writable()?;
        if io.is_direct() {
            return write_direct(io);
        }
        if io.must_not_wait() {
            return Err(errno::not_supported());
        }
        let inode = io.inode().lock();
        begin_write(io, &inode)?;
        let written = write_cached(io, &inode)?;
        drop(inode);
        if written == 0 {
            return Ok(0);
        }
        io.sync_if_required(written)
    }

    fn retry_fault(inode: &Inode, is_refused: &mut dyn FnMut() -> bool) {
        inode.superblock().retry_while_full(is_refused);
    }

    fn sync_file(inode: &Inode, data_only: bool) -> Result {
        inode.sync(data_only)
    }

    fn allocate(inode: &CacheLock<'_>, request: &Allocation) -> Result {
        resize::allocate(inode, request)
    }

    fn remap(request: &Remap<'_, Self>) -> Result {
        resize::remap(request)
    }

    fn ioctl(file: &File<Self>, command: u32, argument: usize) -> Result {
        ioctl::dispatch(file, command, argument)
    }
}
