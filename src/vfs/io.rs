// SPDX-License-Identifier: GPL-2.0

//! One read or write of a file, through the page cache or directly.

use super::{
    c, iomap, system::to_count, Exclusive, File, FileSystem, Inode, Intent, Operations, Shared,
    BLOCK_SIZE,
};
use core::{marker::PhantomData, ops::Range, ptr};
use kernel::{error::to_result, ffi::c_int, prelude::*};

/// A `kiocb` and its memory.
///
/// # Invariants
///
/// Both pointers are those of a read or write in progress, on a file of `inode`. `request` is null
/// once the I/O has been queued, because its completion may free the `kiocb` at any moment.
pub(crate) struct Io<'a, F: FileSystem> {
    request: *mut c::kiocb,
    memory: *mut c::iov_iter,
    inode: &'a Inode<F>,
}

/// The lock under which a write runs.
pub(crate) enum WriteLock<'a, F: FileSystem> {
    /// A direct write runs beside other direct I/O, in the background if the caller asked for that.
    Shared(&'a Shared<'a, F>),
    /// A direct write ends before the call returns. Only such a write may extend the file.
    Exclusive(&'a Exclusive<'a, F>),
}

impl<'a, F: Operations> Io<'a, F> {
    /// # Safety
    ///
    /// The pointers must be the arguments of `read_iter` or `write_iter`, and `'a` that call. Its
    /// caller holds the file throughout, even if the I/O completes sooner.
    pub(super) unsafe fn new(request: *mut c::kiocb, memory: *mut c::iov_iter) -> Self {
        // SAFETY: By the requirements.
        Self { request, memory, inode: unsafe { File::from_raw((*request).ki_filp).inode() } }
    }

    fn request(&self) -> Result<*mut c::kiocb> {
        (!self.request.is_null()).then_some(self.request).ok_or(EIOCBQUEUED)
    }

    /// The request, if `locked` is its own inode.
    fn request_under(&self, locked: &Inode<F>) -> Result<*mut c::kiocb> {
        if !ptr::eq(locked, self.inode) {
            return Err(EINVAL);
        }
        self.request()
    }

    fn has_flag(&self, flag: c_int) -> bool {
        // SAFETY: By the invariants.
        self.request().is_ok_and(|request| unsafe { (*request).ki_flags } & flag != 0)
    }

    /// The file's inode.
    pub(crate) fn inode(&self) -> &'a Inode<F> {
        self.inode
    }

    /// Whether the page cache is to be bypassed.
    pub(crate) fn is_direct(&self) -> bool {
        self.has_flag(c::IOCB_DIRECT)
    }

    /// Whether the caller prefers `EAGAIN` to waiting.
    pub(crate) fn must_not_wait(&self) -> bool {
        self.has_flag(c::IOCB_NOWAIT)
    }

    /// The bytes of the file that are still to be transferred.
    pub(crate) fn remaining(&self) -> Range<u64> {
        // SAFETY: By the invariants.
        self.request().map_or(0..0, |request| unsafe {
            let start = (*request).ki_pos as u64;
            start..start.saturating_add(c::iov_iter_count(self.memory) as u64)
        })
    }

    /// Reads through the page cache.
    pub(crate) fn read_cached(&mut self) -> Result<usize> {
        // SAFETY: By the invariants.
        to_count(unsafe { c::filemap_read(self.request()?, self.memory, 0) })
    }

    /// Reads from the device. The lock keeps the blocks from being freed.
    pub(crate) fn read_direct(&mut self, lock: &Shared<'_, F>) -> Result<usize> {
        // SAFETY: By the invariants.
        unsafe { c::file_accessed((*self.request()?).ki_filp) };
        self.queue_if_simple(lock, Intent::Read)?;
        self.run_direct(lock, ptr::null(), 0)
    }

    /// Applies `O_APPEND` and the limits on size, which may shorten the write. Needs `i_rwsem`.
    pub(crate) fn check_write(&mut self) -> Result<Range<u64>> {
        self.inode.check_mutable()?;
        // SAFETY: By the invariants.
        let count = to_count(unsafe { c::generic_write_checks(self.request()?, self.memory) })?;
        Ok(if count == 0 { 0..0 } else { self.remaining() })
    }

    /// Whether [`Io::mark_modified`] may have privileges to remove, and so needs the exclusive lock.
    pub(crate) fn may_remove_privileges(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { (*self.inode.raw()).i_flags & c::S_NOSEC == 0 }
    }

    /// Updates the times, and removes set-user-ID bits and file capabilities.
    pub(crate) fn mark_modified(&mut self, lock: WriteLock<'_, F>) -> Result {
        let request = match lock {
            WriteLock::Shared(_) if self.may_remove_privileges() => Err(EINVAL),
            WriteLock::Shared(lock) => self.request_under(lock),
            WriteLock::Exclusive(lock) => self.request_under(lock),
        }?;
        // SAFETY: By the invariants. If this calls `setattr`, we hold the exclusive lock.
        to_result(unsafe { c::kiocb_modified(request) })
    }

    /// Writes to the page cache, and extends the file if need be.
    pub(crate) fn write_cached(&mut self, lock: &Exclusive<'_, F>) -> Result<usize> {
        let request = self.request_under(lock)?;
        let (map, write) = (iomap::Table::<F>::MAP, iomap::Table::<F>::WRITE);
        // SAFETY: By the invariants, and the inode is locked.
        to_count(unsafe { c::compat_buffered_write(request, self.memory, map, write) })
    }

    /// Makes the last `written` bytes durable if the file was opened so. Needs no lock.
    pub(crate) fn sync_if_required(&mut self, written: usize) -> Result<usize> {
        // SAFETY: By the invariants.
        to_count(unsafe { c::generic_write_sync(self.request()?, written as isize) })
    }

    /// Writes to the device. What remains after a success must go through the page cache.
    pub(crate) fn write_direct(&mut self, lock: WriteLock<'_, F>) -> Result<usize> {
        let result = match lock {
            WriteLock::Shared(lock) => self
                .queue_if_simple(lock, Intent::DirectWrite { may_wait: false })
                .and_then(|()| self.run_direct(lock, Table::<F>::WITHIN_FILE, 0)),
            WriteLock::Exclusive(lock) => {
                self.run_direct(lock, Table::<F>::EXTENDING, c::IOMAP_DIO_FORCE_WAIT)
            }
        };
        if result == Err(ENOTBLK) {
            return Ok(0);
        }
        result
    }

    /// Ends a direct write whose last part went through the page cache, and returns the total.
    pub(crate) fn finish_fallback(
        &mut self,
        direct: usize,
        cached: Result<usize>,
    ) -> Result<usize> {
        let cached = super::system::count_or_status(cached);
        // SAFETY: By the invariants.
        to_count(unsafe {
            c::direct_write_fallback(self.request()?, self.memory, direct as isize, cached)
        })
    }

    /// Fails with `EIOCBQUEUED` if the I/O has gone to the device without iomap.
    #[cfg(HAVE_BIO_GET_PAGES)]
    fn queue_if_simple(&mut self, lock: &Shared<'_, F>, intent: Intent) -> Result {
        let (request, range) = (self.request_under(lock)?, self.remaining());
        // SAFETY: By the invariants, and the inode is locked.
        if unsafe { super::single_bio::try_queue(lock, request, self.memory, range, intent) }? {
            self.request = ptr::null_mut();
        }
        self.request().map(drop)
    }

    #[cfg(not(HAVE_BIO_GET_PAGES))]
    fn queue_if_simple(&mut self, _lock: &Shared<'_, F>, _intent: Intent) -> Result {
        Ok(())
    }

    fn run_direct(
        &mut self,
        locked: &Inode<F>,
        completion: *const c::iomap_dio_ops,
        flags: u32,
    ) -> Result<usize> {
        let (request, operations) = (self.request_under(locked)?, iomap::Table::<F>::MAP);
        // SAFETY: By the invariants, and our callers have `i_rwsem`.
        let result = to_count(unsafe {
            c::iomap_dio_rw(request, self.memory, operations, completion, flags, ptr::null_mut(), 0)
        });
        if result == Err(EIOCBQUEUED) {
            self.request = ptr::null_mut();
        }
        result
    }
}

struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    const WITHIN_FILE: &'static c::iomap_dio_ops = &c::iomap_dio_ops {
        end_io: Some(Self::end_write::<false>),
        submit_io: None,
        bio_set: ptr::null_mut(),
    };
    const EXTENDING: &'static c::iomap_dio_ops =
        &c::iomap_dio_ops { end_io: Some(Self::end_write::<true>), ..*Self::WITHIN_FILE };

    /// If `LOCKED`, this runs in the task that submitted the write and holds the exclusive lock.
    /// Otherwise a plain overwrite may end in an interrupt, so it must need nothing of `F`.
    unsafe extern "C" fn end_write<const LOCKED: bool>(
        request: *mut c::kiocb,
        written: isize,
        error: c_int,
        flags: u32,
    ) -> c_int {
        if error != 0 || written <= 0 {
            return error;
        }
        // SAFETY: By the callback contract. The position has not been advanced yet.
        let (inode, start) =
            unsafe { (File::<F>::from_raw((*request).ki_filp).inode(), (*request).ki_pos as u64) };
        let end = start + written as u64;
        if flags & c::IOMAP_DIO_COW != 0 && end % BLOCK_SIZE as u64 != 0 {
            // Unreadable memory cut the write short, within a block that has nothing else in it.
            return EFAULT.to_errno();
        }
        let is_overwrite = flags & (c::IOMAP_DIO_UNWRITTEN | c::IOMAP_DIO_COW) == 0;
        if !is_overwrite || (LOCKED && end > F::stored_size(inode)) {
            if let Err(error) = F::complete_write(inode, start..end, None) {
                return error.to_errno();
            }
        }
        if LOCKED && end > inode.size() {
            // SAFETY: As stated above.
            unsafe { inode.assume_locked() }.set_size(end);
        }
        0
    }
}
