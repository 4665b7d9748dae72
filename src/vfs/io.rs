// SPDX-License-Identifier: GPL-2.0

//! One read or write of a file, through the page cache or directly.

use super::{
    c,
    gate::Pass,
    iomap,
    system::{count_or_status, to_count},
    Exclusive, File, FileSystem, Inode, Intent, Operations, Shared, BLOCK_SIZE,
};
use core::{marker::PhantomData, ops::Range, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    ffi::c_int,
    prelude::*,
    types::ScopeGuard,
};

/// A `kiocb` and its memory.
///
/// # Invariants
///
/// Both pointers are those of a write in progress if `WRITES`, and else of a read, on a file of
/// `inode`. `request` is null once the I/O has been queued, because its completion may free the
/// `kiocb` at any moment.
pub(crate) struct Io<'a, F: FileSystem, const WRITES: bool> {
    request: *mut c::kiocb,
    pub(super) memory: *mut c::iov_iter,
    inode: &'a Inode<F>,
    /// A write stays inside the gate from its check to its last byte, so that no snapshot tears it.
    pass: Option<Pass<'a>>,
}

/// A read in progress.
pub(crate) type Read<'a, F> = Io<'a, F, false>;

/// A write in progress.
pub(crate) type Write<'a, F> = Io<'a, F, true>;

/// The lock under which a write runs.
pub(crate) enum WriteLock<'a, F: FileSystem> {
    /// A direct write runs beside other direct I/O, in the background if the caller asked for that.
    Shared(&'a Shared<'a, F>),
    /// A direct write ends before the call returns. Only such a write may extend the file.
    Exclusive(&'a Exclusive<'a, F>),
}

impl<'a, F: FileSystem> WriteLock<'a, F> {
    fn inode(&self) -> &'a Inode<F> {
        match *self {
            Self::Shared(lock) => lock,
            Self::Exclusive(lock) => lock,
        }
    }
}

impl<'a, F: Operations, const WRITES: bool> Io<'a, F, WRITES> {
    /// Has `transfer` do the I/O, and returns what the VFS can rely on, whatever that returned.
    ///
    /// # Safety
    ///
    /// The pointers must be the arguments of `write_iter` if `WRITES`, and else of `read_iter`, and
    /// `'a` that call. Its caller holds the file throughout, even if the I/O completes sooner.
    pub(super) unsafe fn serve(
        request: *mut c::kiocb,
        memory: *mut c::iov_iter,
        transfer: impl FnOnce(&mut Self) -> Result<usize>,
    ) -> isize {
        // SAFETY: By the requirements.
        let (inode, left) =
            unsafe { (File::from_raw((*request).ki_filp).inode(), || c::iov_iter_count(memory)) };
        let (mut io, wanted) = (Self { request, memory, inode, pass: None }, left());
        let result = transfer(&mut io);
        count_or_status(io.request().and_then(|_| match result {
            // Nothing would complete the request.
            Err(EIOCBQUEUED) => Err(EIO),
            // The caller would use bytes that were never filled in.
            Ok(count) if count > wanted.saturating_sub(left()) => Err(EIO),
            result => result,
        }))
    }

    pub(super) fn request(&self) -> Result<*mut c::kiocb> {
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

    /// Forgets the request if `result` says that it has been queued.
    fn note_if_queued(&mut self, result: Result<usize>) -> Result<usize> {
        if result == Err(EIOCBQUEUED) {
            self.request = ptr::null_mut();
        }
        result
    }
}

impl<F: Operations> Read<'_, F> {
    /// Reads through the page cache.
    pub(crate) fn read_cached(&mut self) -> Result<usize> {
        // SAFETY: By the invariants.
        to_count(unsafe { c::filemap_read(self.request()?, self.memory, 0) })
    }

    /// Reads from the device. The lock keeps the blocks from being freed.
    pub(crate) fn read_direct(&mut self, lock: &Shared<'_, F>) -> Result<usize> {
        let (request, map) = (self.request_under(lock)?, iomap::Table::<F>::MAP);
        // SAFETY: By the invariants.
        unsafe { c::file_accessed((*request).ki_filp) };
        if F::has_checksums(lock) {
            return self.read_bounced();
        }
        self.queue_if_simple(lock, Intent::Read { may_wait: !self.must_not_wait() })?;
        // SAFETY: By the invariants, and the inode is locked.
        self.note_if_queued(to_count(unsafe {
            c::iomap_dio_rw(request, self.memory, map, ptr::null(), 0, ptr::null_mut(), 0)
        }))
    }
}

impl<F: Operations> Write<'_, F> {
    /// Passes the gate, and applies `O_APPEND` and the limits on size, which may shorten the write.
    pub(crate) fn check_write(&mut self, lock: WriteLock<'_, F>) -> Result<Range<u64>> {
        let request = self.request_under(lock.inode())?;
        self.inode.check_mutable()?;
        if self.pass.is_none() {
            let gate = self.inode.superblock().gate();
            let pass =
                if self.must_not_wait() { gate.try_enter().ok_or(EAGAIN) } else { gate.enter() };
            self.pass = Some(pass?);
        }
        // SAFETY: By the invariants, and the inode is locked.
        let count = to_count(unsafe { c::generic_write_checks(request, self.memory) })?;
        Ok(if count == 0 { 0..0 } else { self.remaining() })
    }

    /// Lets a snapshot go ahead of the rest of the write, which must be checked again.
    pub(crate) fn leave_gate(&mut self) {
        self.pass = None;
    }

    /// The request, if it has been checked and `locked` is its own inode.
    fn checked_request(&self, locked: &Inode<F>) -> Result<*mut c::kiocb> {
        self.request_under(locked)
            .and_then(|request| self.pass.as_ref().map(|_| request).ok_or(EINVAL))
    }

    /// Whether the call itself must make the write durable.
    pub(crate) fn awaits_sync(&self) -> bool {
        // SAFETY: By the invariants.
        self.request()
            .is_ok_and(|request| unsafe { c::is_sync_kiocb(request) && c::iocb_is_dsync(request) })
    }

    /// Whether [`Io::mark_modified`] may have privileges to remove, and so needs the exclusive lock.
    pub(crate) fn may_remove_privileges(&self) -> bool {
        !self.inode.has_flag(c::S_NOSEC)
    }

    /// Updates the times, and removes set-user-ID bits and file capabilities.
    pub(crate) fn mark_modified(&mut self, lock: WriteLock<'_, F>) -> Result {
        if matches!(lock, WriteLock::Shared(_)) && self.may_remove_privileges() {
            return Err(EINVAL);
        }
        // SAFETY: By the invariants. If this calls `setattr`, we hold the exclusive lock.
        to_result(unsafe { c::kiocb_modified(self.checked_request(lock.inode())?) })
    }

    /// Writes to the page cache, and extends the file if need be.
    pub(crate) fn write_cached(&mut self, lock: &Exclusive<'_, F>) -> Result<usize> {
        let request = self.checked_request(lock)?;
        let (map, write) = (iomap::Table::<F>::MAP, iomap::Table::write_operations(lock));
        // SAFETY: By the invariants, and the inode is locked.
        to_count(unsafe { c::compat_buffered_write(request, self.memory, map, write) })
    }

    /// Ends the write, making its last `written` bytes durable if the file was opened so.
    pub(crate) fn sync_if_required(&mut self, written: usize) -> Result<usize> {
        self.leave_gate();
        // SAFETY: By the invariants.
        to_count(unsafe { c::generic_write_sync(self.request()?, written as isize) })
    }

    /// Writes to the device. What remains after a success must go through the page cache.
    pub(crate) fn write_direct(&mut self, lock: WriteLock<'_, F>) -> Result<usize> {
        let request = self.checked_request(lock.inode())?;
        let (completion, flags) = match lock {
            WriteLock::Shared(lock) => {
                self.queue_if_simple(lock, Intent::Overwrite { may_wait: !self.must_not_wait() })?;
                (Table::<F>::WITHIN_FILE, 0)
            }
            WriteLock::Exclusive(_) => (Table::<F>::EXTENDING, c::IOMAP_DIO_FORCE_WAIT),
        };
        let (gate, map) = (self.inode.superblock().gate(), iomap::Table::<F>::MAP);
        gate.begin_flight();
        // SAFETY: By the invariants, and the inode is locked. `end_write` ends the flight, unless
        // iomap gives up before it has begun.
        let result = unsafe {
            let private = ptr::null_mut();
            match from_err_ptr(c::__iomap_dio_rw(
                request,
                self.memory,
                map,
                completion,
                flags,
                private,
                0,
            )) {
                Ok(write) if !write.is_null() => to_count(c::iomap_dio_complete(write)),
                Err(EIOCBQUEUED) => Err(EIOCBQUEUED),
                not_begun => {
                    gate.end_flight();
                    not_begun.map(|_| 0)
                }
            }
        };
        match self.note_if_queued(result) {
            Err(ENOTBLK) => Ok(0),
            result => result,
        }
    }

    /// Ends a direct write whose last part went through the page cache, and returns the total.
    pub(crate) fn finish_fallback(
        &mut self,
        direct: usize,
        cached: Result<usize>,
    ) -> Result<usize> {
        let cached = count_or_status(cached);
        // SAFETY: By the invariants.
        to_count(unsafe {
            c::direct_write_fallback(self.request()?, self.memory, direct as isize, cached)
        })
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
        // SAFETY: By the callback contract. The position has not been advanced yet.
        let (inode, start) =
            unsafe { (File::<F>::from_raw((*request).ki_filp).inode(), (*request).ki_pos as u64) };
        let _flight = ScopeGuard::new(|| inode.superblock().gate().end_flight());
        if error != 0 || written <= 0 {
            return error;
        }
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
