// SPDX-License-Identifier: GPL-2.0

//! An inode in the cache, its references and its lock.

use super::{c, system::to_offset, writeback::Waiter, FileSystem, SuperBlock};
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::Deref,
    ptr::{self, NonNull},
    sync::atomic::{AtomicBool, AtomicU32},
};
use kernel::{error::to_result, prelude::*, types::Opaque};

/// A time of day.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Time {
    pub(crate) seconds: i64,
    pub(crate) nanoseconds: u32,
}

impl From<c::timespec64> for Time {
    fn from(time: c::timespec64) -> Self {
        Self { seconds: time.tv_sec, nanoseconds: time.tv_nsec as u32 }
    }
}

impl From<Time> for c::timespec64 {
    fn from(time: Time) -> Self {
        Self { tv_sec: time.seconds, tv_nsec: time.nanoseconds as _ }
    }
}

/// The times that the VFS keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Times {
    pub(crate) accessed: Time,
    pub(crate) modified: Time,
    pub(crate) changed: Time,
}

/// What the VFS needs to bring an inode into its cache.
pub(crate) struct Metadata {
    pub(crate) number: u64,
    pub(crate) generation: u32,
    pub(crate) mode: u16,
    pub(crate) links: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) size: u64,
    /// As `new_encode_dev` gives it.
    pub(crate) device: u32,
    /// `FS_*_FL` bits.
    pub(crate) flags: u32,
    pub(crate) times: Times,
    /// If not, the VFS need never ask for ACLs or file capabilities.
    pub(crate) has_xattrs: bool,
}

/// An `inode` and the filesystem's part of it.
///
/// # Invariants
///
/// Behind a reference the inode is alive, belongs to a superblock of `F`, and has a node. The node
/// is set while the inode is new, and taken at the end of its eviction.
#[repr(C)]
pub(crate) struct Inode<F: FileSystem> {
    raw: Opaque<c::inode>,
    pub(super) node: UnsafeCell<Option<F::Node>>,
    /// Set and read only by the task that `i_private` names.
    pub(super) waiter: Opaque<*mut Waiter>,
    /// The mapping's error sequence when the device was last known to have every clean page.
    pub(super) rewritten_after: AtomicU32,
    /// Set under both `i_rwsem` and `invalidate_lock`.
    pub(super) being_cloned: AtomicBool,
}

impl<F: FileSystem> Inode<F> {
    /// # Safety
    ///
    /// The invariants must hold for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *const c::inode) -> &'a Self {
        // SAFETY: Every inode of `F` is the first field of an `Inode<F>`.
        unsafe { &*raw.cast() }
    }

    pub(super) fn raw(&self) -> *mut c::inode {
        self.raw.get()
    }

    /// The filesystem's part.
    pub(crate) fn node(&self) -> &F::Node {
        // SAFETY: By the invariants.
        unsafe { (*self.node.get()).as_ref().unwrap_unchecked() }
    }

    /// The superblock.
    pub(crate) fn superblock(&self) -> &SuperBlock<F> {
        // SAFETY: A superblock's state outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.raw()).i_sb) }
    }

    /// The size, including data that is only in the page cache.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The inode is alive.
        unsafe { c::i_size_read(self.raw()) as u64 }
    }

    /// Fails if the file may not have this size.
    pub(crate) fn check_size(&self, size: u64) -> Result {
        // SAFETY: The inode is alive.
        to_result(unsafe { c::inode_newsize_ok(self.raw(), to_offset(size)) })
    }

    /// The bits of the mode that hold the type.
    pub(crate) fn file_type(&self) -> u16 {
        // SAFETY: The inode is alive, and its type does not change. The permissions beside it may.
        unsafe { (&raw const (*self.raw()).i_mode).read_volatile() & c::S_IFMT }
    }

    /// Whether this is a regular file.
    pub(crate) fn is_regular(&self) -> bool {
        self.file_type() == c::S_IFREG
    }

    /// Other inodes have no operations on pages.
    pub(super) fn check_regular(&self) -> Result {
        self.is_regular().then_some(()).ok_or(EINVAL)
    }

    /// Tests a bit of `i_flags`, which may be changing.
    pub(super) fn has_flag(&self, flag: u32) -> bool {
        // SAFETY: The inode is alive.
        unsafe { (&raw const (*self.raw()).i_flags).read_volatile() & flag != 0 }
    }

    /// The VFS tests this when a file is opened, but not for one that is open already.
    pub(super) fn check_mutable(&self) -> Result {
        (!self.has_flag(c::S_IMMUTABLE)).then_some(()).ok_or(EPERM)
    }

    /// The number of names.
    pub(crate) fn links(&self) -> u32 {
        // SAFETY: The inode is alive.
        unsafe { (&raw const (*self.raw()).__bindgen_anon_1.i_nlink).read_volatile() }
    }

    /// The times. As in C, one that is changing may be read half old and half new.
    pub(crate) fn times(&self) -> Times {
        // SAFETY: The inode is alive.
        unsafe {
            Times {
                accessed: c::inode_get_atime(self.raw()).into(),
                modified: c::inode_get_mtime(self.raw()).into(),
                changed: c::inode_get_ctime(self.raw()).into(),
            }
        }
    }

    /// The time of day, by the clock that the VFS stamps this inode with.
    pub(crate) fn now(&self) -> Time {
        // SAFETY: The inode is alive.
        unsafe { c::current_time(self.raw()) }.into()
    }

    /// Sets the time of the last change to the contents.
    pub(crate) fn set_modified(&self, time: Time) {
        // SAFETY: The inode is alive.
        unsafe { c::inode_set_mtime_to_ts(self.raw(), time.into()) };
    }

    /// Sets the time of the last change to the inode.
    pub(crate) fn set_changed(&self, time: Time) {
        // SAFETY: The inode is alive.
        unsafe { c::inode_set_ctime_to_ts(self.raw(), time.into()) };
    }

    /// Has the VFS call `write_inode` later.
    pub(crate) fn mark_dirty(&self) {
        // SAFETY: The inode is alive.
        unsafe { c::mark_inode_dirty_sync(self.raw()) };
    }

    /// Waits for direct I/O in flight.
    pub(crate) fn wait_for_direct_io(&self) {
        // SAFETY: The inode is alive.
        unsafe { c::inode_dio_wait(self.raw()) };
    }

    /// Takes `i_rwsem` for writing.
    pub(crate) fn lock(&self) -> Exclusive<'_, F> {
        // SAFETY: The inode is alive.
        unsafe { c::inode_lock(self.raw()) };
        Exclusive(self, PhantomData)
    }

    /// Takes `i_rwsem` for reading.
    pub(crate) fn lock_shared(&self) -> Shared<'_, F> {
        // SAFETY: The inode is alive.
        unsafe { c::inode_lock_shared(self.raw()) };
        Shared(self, PhantomData)
    }

    /// Takes `i_rwsem` for reading, if that needs no waiting.
    pub(crate) fn try_lock_shared(&self) -> Option<Shared<'_, F>> {
        // SAFETY: The inode is alive.
        (unsafe { c::inode_trylock_shared(self.raw()) } != 0).then(|| Shared(self, PhantomData))
    }

    /// # Safety
    ///
    /// This task must hold `i_rwsem` for writing as long as the result lives.
    pub(super) unsafe fn assume_locked(&self) -> ManuallyDrop<Exclusive<'_, F>> {
        ManuallyDrop::new(Exclusive(self, PhantomData))
    }
}

/// Proof that this task holds `i_rwsem` for writing.
pub(crate) struct Exclusive<'a, F: FileSystem>(&'a Inode<F>, PhantomData<*mut ()>);

impl<F: FileSystem> Exclusive<'_, F> {
    /// Sets the size, and leaves the page cache alone.
    pub(crate) fn set_size(&self, size: u64) {
        // SAFETY: The lock serialises changes of size.
        unsafe { c::i_size_write(self.raw(), to_offset(size)) };
    }

    /// Sets the number of names.
    pub(crate) fn set_links(&self, links: u32) {
        if links != self.links() {
            // SAFETY: The lock serialises changes of the count.
            unsafe { c::set_nlink(self.raw(), links) };
        }
    }
}

impl<F: FileSystem> Deref for Exclusive<'_, F> {
    type Target = Inode<F>;

    fn deref(&self) -> &Inode<F> {
        self.0
    }
}

impl<F: FileSystem> Drop for Exclusive<'_, F> {
    fn drop(&mut self) {
        // SAFETY: This task holds it for writing.
        unsafe { c::inode_unlock(self.raw()) };
    }
}

/// Proof that this task holds `i_rwsem` for reading.
pub(crate) struct Shared<'a, F: FileSystem>(&'a Inode<F>, PhantomData<*mut ()>);

impl<F: FileSystem> Deref for Shared<'_, F> {
    type Target = Inode<F>;

    fn deref(&self) -> &Inode<F> {
        self.0
    }
}

impl<F: FileSystem> Drop for Shared<'_, F> {
    fn drop(&mut self) {
        // SAFETY: This task holds it for reading.
        unsafe { c::inode_unlock_shared(self.raw()) };
    }
}

/// A counted reference to an inode.
///
/// It is not `Send`, so no filesystem state can hold it, and it ends with the operation that got it.
///
/// # Invariants
///
/// It owns one count of an inode that meets the invariants of [`Inode`].
pub(crate) struct InodeRef<F: FileSystem>(NonNull<Inode<F>>);

impl<F: FileSystem> InodeRef<F> {
    /// # Safety
    ///
    /// The caller gives up a count that meets the invariants.
    pub(super) unsafe fn from_raw(raw: NonNull<c::inode>) -> Self {
        Self(raw.cast())
    }

    /// Passes the count to C.
    pub(super) fn into_raw(self) -> *mut c::inode {
        ManuallyDrop::new(self).raw()
    }

    /// Passes the count, the absence or the error to C.
    pub(super) fn into_raw_result(result: Result<Option<Self>>) -> *mut c::inode {
        result.map_or_else(Error::to_ptr, |inode| inode.map_or(ptr::null_mut(), Self::into_raw))
    }
}

impl<F: FileSystem> Deref for InodeRef<F> {
    type Target = Inode<F>;

    fn deref(&self) -> &Inode<F> {
        // SAFETY: By the invariants.
        unsafe { self.0.as_ref() }
    }
}

impl<F: FileSystem> Drop for InodeRef<F> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe { c::iput(self.0.as_ptr().cast()) };
    }
}
