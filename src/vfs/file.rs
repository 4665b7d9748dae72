// SPDX-License-Identifier: GPL-2.0

//! Operations on an open regular file.

use super::{
    attributes::sync_if_required,
    c, errno,
    io::Io,
    iomap, page_cache, remap,
    system::{status, to_offset},
    CacheLock, FileSystem, Inode, Operations, Read, Remap, SuperBlock, Write,
};
use core::{marker::PhantomData, mem::zeroed, ops::Range};
use kernel::{
    error::to_result,
    ffi::{c_int, c_long},
    prelude::*,
    types::{Opaque, ScopeGuard},
};

/// Operations on open files. Directories share `sync_file` and `ioctl`.
pub(crate) trait FileOperations: FileSystem {
    /// Fails if the filesystem can no longer be read.
    fn check_readable(inode: &Inode<Self>) -> Result;

    /// The last reference to an open file has gone.
    fn close(inode: &Inode<Self>);

    /// Reads, and returns how many bytes.
    fn read(io: &mut Read<'_, Self>) -> Result<usize>;

    /// Writes, and returns how many bytes.
    fn write(io: &mut Write<'_, Self>) -> Result<usize>;

    /// A write fault has failed, perhaps for lack of space. `is_refused` tries it again.
    fn retry_fault(inode: &Inode<Self>, is_refused: &mut dyn FnMut() -> bool);

    /// Makes the file durable. Its data has been written.
    fn sync_file(inode: &Inode<Self>, data_only: bool) -> Result;

    /// Does an `fallocate`. No direct I/O is in flight, and the times have been set.
    fn allocate(inode: &CacheLock<'_, Self>, request: &Allocation) -> Result;

    /// Makes two ranges share their blocks. Both are written, and have no I/O in flight.
    fn remap(request: &Remap<'_, Self>) -> Result;

    /// Handles an ioctl whose argument is an address in user space. `ENOTTY` if it is unknown.
    fn ioctl(file: &File<Self>, command: u32, argument: usize) -> Result;
}

/// The arguments of `fallocate`.
pub(crate) struct Allocation {
    pub(crate) range: Range<u64>,
    /// What the range holds is replaced by zeros.
    pub(crate) erase: bool,
    /// The range gets blocks.
    pub(crate) allocate: bool,
    /// The file grows to the end of the range.
    pub(crate) extend: bool,
}

/// An open `file`.
///
/// # Invariants
///
/// Behind a reference the file is open, on an inode of `F`.
#[repr(transparent)]
pub(crate) struct File<F>(Opaque<c::file>, PhantomData<F>);

impl<F: FileSystem> File<F> {
    /// # Safety
    ///
    /// The invariants must hold for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::file) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*raw.cast() }
    }

    /// The inode.
    pub(crate) fn inode(&self) -> &Inode<F> {
        // SAFETY: An open file holds its inode.
        unsafe { Inode::from_raw((*self.0.get()).f_inode) }
    }

    /// Whether the calling task owns the file, or may act as if it did.
    pub(crate) fn is_callers_own(&self) -> bool {
        // SAFETY: An open file holds its mount and its inode.
        unsafe { c::inode_owner_or_capable(c::file_mnt_idmap(self.0.get()), self.inode().raw()) }
    }

    /// Starts to read `range` into the page cache.
    pub(crate) fn prefetch(&self, range: Range<u64>) {
        // The kernel heeds only so much advice at once.
        const STEP: usize = 128 << 10;
        for start in range.step_by(STEP).take_while(|_| !super::fatal_signal_pending()) {
            // SAFETY: The file is open.
            unsafe {
                c::generic_fadvise(
                    self.0.get(),
                    to_offset(start),
                    STEP as i64,
                    c::POSIX_FADV_WILLNEED as c_int,
                )
            };
        }
    }

    /// Runs `action` while the mount is kept writable and unfrozen.
    pub(crate) fn while_writable<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: The file is open.
        to_result(unsafe { c::mnt_want_write_file(self.0.get()) })?;
        let result = action();
        // SAFETY: It was taken above.
        unsafe { c::mnt_drop_write_file(self.0.get()) };
        result
    }

    /// The same, but `EBUSY` if the filesystem is frozen, and not a wait that nothing can end.
    pub(crate) fn while_writable_unless_frozen<T>(
        &self,
        action: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let _unfrozen = self.inode().superblock().try_start_write()?;
        // SAFETY: An open file holds its mount.
        unsafe {
            let mount = c::compat_file_mount(self.0.get());
            to_result(c::mnt_get_write_access(mount))?;
            let result = action();
            c::mnt_put_write_access(mount);
            result
        }
    }
}

impl<F: FileSystem> SuperBlock<F> {
    /// Keeps the filesystem from being frozen while the guard lives. `EBUSY` if it is too late.
    pub(super) fn try_start_write(&self) -> Result<impl Sized + '_> {
        // SAFETY: The superblock is alive.
        unsafe { c::sb_start_write_trylock(self.raw()) }.then_some(()).ok_or(EBUSY)?;
        // SAFETY: It was started above. The raw pointer keeps the guard in this task.
        Ok(ScopeGuard::new_with_data(self.raw(), |raw| unsafe { c::sb_end_write(raw) }))
    }
}

/// Lets `syncfs` of a file that is being opened report a loss that others have heard of already.
pub(super) fn tell_of_loss<F: Operations>(inode: &Inode<F>) {
    if let Err(error) = F::check_durable(inode.superblock()) {
        inode.superblock().report_to_syncfs(error);
    }
}

impl<F: Operations> File<F> {
    /// Makes a change durable if the file was opened with `O_SYNC` or `O_DSYNC`, or is synchronous.
    pub(super) fn sync_if_required(&self) -> Result {
        // SAFETY: The file is open. `fcntl` may be changing other flags.
        if unsafe { (&raw const (*self.0.get()).f_flags).read_volatile() } & c::O_DSYNC != 0 {
            return F::sync_metadata(self.inode());
        }
        sync_if_required(self.inode())
    }
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const FILE: &'static c::file_operations = &c::file_operations {
        fop_flags: c::FOP_BUFFER_RASYNC | c::FOP_DIO_PARALLEL_WRITE,
        open: Some(Self::open),
        release: Some(Self::release),
        llseek: Some(iomap::Table::<F>::llseek),
        read_iter: Some(Self::read),
        write_iter: Some(Self::write),
        iopoll: Some(c::iocb_bio_iopoll),
        splice_read: Some(Self::splice_read),
        splice_write: Some(c::iter_file_splice_write),
        mmap: Some(page_cache::Table::<F>::mmap),
        #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
        get_unmapped_area: Some(c::thp_get_unmapped_area),
        fsync: Some(Self::fsync),
        fallocate: Some(Self::fallocate),
        remap_file_range: Some(remap::remap::<F>),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: Some(Self::compat_ioctl),
        #[cfg(CONFIG_FILE_LOCKING)]
        setlease: Some(c::generic_setlease),
        // SAFETY: The other callbacks are optional, and the mount pins the module.
        ..unsafe { zeroed() }
    };

    unsafe extern "C" fn open(inode: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: By the callback contract the file is ours until it is open.
        status((|| unsafe {
            F::check_readable(Inode::from_raw(inode))?;
            tell_of_loss(Inode::<F>::from_raw(inode));
            (*file).f_mode |= c::FMODE_NOWAIT | c::FMODE_CAN_ODIRECT;
            to_result(c::generic_file_open(inode, file))
        })())
    }

    unsafe extern "C" fn release(inode: *mut c::inode, _file: *mut c::file) -> c_int {
        // SAFETY: By the callback contract.
        F::close(unsafe { Inode::from_raw(inode) });
        0
    }

    unsafe extern "C" fn read(request: *mut c::kiocb, memory: *mut c::iov_iter) -> isize {
        // SAFETY: By the callback contract.
        unsafe { Io::serve(request, memory, F::read) }
    }

    unsafe extern "C" fn write(request: *mut c::kiocb, memory: *mut c::iov_iter) -> isize {
        // SAFETY: By the callback contract.
        unsafe { Io::serve(request, memory, F::write) }
    }

    unsafe extern "C" fn splice_read(
        file: *mut c::file,
        position: *mut i64,
        pipe: *mut c::pipe_inode_info,
        length: usize,
        flags: u32,
    ) -> isize {
        // SAFETY: By the callback contract.
        unsafe {
            match F::check_readable(File::from_raw(file).inode()) {
                Ok(()) => c::filemap_splice_read(file, position, pipe, length, flags),
                Err(error) => error.to_errno() as isize,
            }
        }
    }

    pub(super) unsafe extern "C" fn fsync(
        file: *mut c::file,
        first: i64,
        last: i64,
        data_only: c_int,
    ) -> c_int {
        // SAFETY: By the callback contract.
        let (inode, written) = unsafe {
            (File::<F>::from_raw(file).inode(), c::file_write_and_wait_range(file, first, last))
        };
        status(to_result(written).and_then(|()| F::sync_file(inode, data_only != 0)))
    }

    unsafe extern "C" fn fallocate(
        raw: *mut c::file,
        mode: c_int,
        start: i64,
        length: i64,
    ) -> c_long {
        let (erase, allocate) = match mode & !c::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            c::FALLOC_FL_ZERO_RANGE => (true, true),
            c::FALLOC_FL_PUNCH_HOLE => (true, false),
            _ => return errno::not_supported().to_errno() as c_long,
        };
        // The VFS has checked the range.
        let range = start as u64..start as u64 + length as u64;
        let request =
            Allocation { range, erase, allocate, extend: mode & c::FALLOC_FL_KEEP_SIZE == 0 };
        // SAFETY: By the callback contract.
        let file = unsafe { File::<F>::from_raw(raw) };
        let inode = file.inode().lock();
        inode.wait_for_direct_io();
        let result = inode.superblock().gate().enter().and_then(|_pass| {
            // SAFETY: The file is open and its inode is locked.
            to_result(unsafe { c::file_modified(raw) })?;
            F::allocate(&inode.lock_cache(), &request)
        });
        status(result.and_then(|()| file.sync_if_required())) as c_long
    }

    pub(super) unsafe extern "C" fn ioctl(
        file: *mut c::file,
        command: u32,
        argument: usize,
    ) -> c_long {
        // SAFETY: By the callback contract.
        status(F::ioctl(unsafe { File::from_raw(file) }, command, argument)) as c_long
    }

    /// A 32-bit program passes the same structures at a shorter address.
    pub(super) unsafe extern "C" fn compat_ioctl(
        file: *mut c::file,
        command: u32,
        argument: usize,
    ) -> c_long {
        // SAFETY: By the callback contract.
        unsafe { Self::ioctl(file, command, argument as u32 as usize) }
    }
}
