// SPDX-License-Identifier: GPL-2.0

//! A mounted filesystem, and the operations on it as a whole.

use super::{
    buffer, c, gate::Gate, inode_cache, system::status, writeback::Completions, Device, FileSystem,
    Inode, Metadata, Operations, Worker, BLOCK_SIZE,
};
use core::ffi::CStr;
use core::{marker::PhantomData, mem::zeroed, sync::atomic::Ordering::Relaxed};
use kernel::{
    error::to_result,
    ffi::{c_int, c_long},
    prelude::*,
    sync::Arc,
    types::{Opaque, ScopeGuard},
};

/// Operations on a whole filesystem, and on the cache of its inodes.
pub(crate) trait SuperOperations: FileSystem {
    /// Reads an inode for a file handle. `ESTALE` if that generation of it is gone.
    fn load_exported(
        superblock: &SuperBlock<Self>,
        number: u64,
        generation: u32,
    ) -> Result<(Self::Node, Metadata)>;

    /// Records the times that the VFS changed, and waits until that is durable if told to.
    fn write_inode(inode: &Inode<Self>, durable: bool) -> Result;

    /// The inode is leaving the cache. Its pages are gone already.
    fn evict(inode: &Inode<Self>);

    /// Fails if changes that were accepted can no longer be made durable.
    fn check_durable(superblock: &SuperBlock<Self>) -> Result;

    /// Makes everything durable. File data has been written.
    fn sync(superblock: &SuperBlock<Self>) -> Result;

    /// Leaves the device clean. Nothing changes until the thaw.
    fn freeze(superblock: &SuperBlock<Self>) -> Result;

    /// Undoes a successful [`SuperOperations::freeze`].
    fn thaw(superblock: &SuperBlock<Self>);

    /// The device has gone.
    fn device_removed(superblock: &SuperBlock<Self>);

    /// Counts blocks and inodes.
    fn statistics(superblock: &SuperBlock<Self>) -> Statistics;

    /// Lists the options for `/proc/mounts`.
    fn show_options(&self, list: &mut OptionList);

    /// How many pages [`SuperOperations::reclaim`] could free. Must not wait for anything.
    fn reclaimable(&self) -> u64;

    /// Memory is short. Must not wait for anything.
    fn reclaim(&self);
}

/// The answer to `statfs`.
pub(crate) struct Statistics {
    pub(crate) blocks: u64,
    pub(crate) free_blocks: u64,
    pub(crate) available_blocks: u64,
    pub(crate) inodes: u64,
    pub(crate) free_inodes: u64,
    pub(crate) name_length: usize,
    pub(crate) id: u64,
}

/// The options in a line of `/proc/mounts`.
///
/// # Invariants
///
/// The pointer is the file of the callback that made the list.
pub(crate) struct OptionList(*mut c::seq_file);

impl OptionList {
    /// Appends `,key=value`.
    pub(crate) fn add(&mut self, key: &CStr, value: &[u8]) {
        // SAFETY: By the invariants. The format takes one string, and `value` is readable.
        unsafe {
            c::seq_printf(self.0, c",%s=".as_ptr().cast(), key.as_ptr());
            let special = c", \t\n\\".as_ptr().cast();
            c::seq_escape_mem(self.0, value.as_ptr(), value.len(), c::ESCAPE_OCTAL, special);
        }
    }

    /// Appends `,key=number`.
    pub(crate) fn add_number(&mut self, key: &CStr, number: u32) {
        // SAFETY: By the invariants. The format takes a string and a number.
        unsafe { c::seq_printf(self.0, c",%s=%u".as_ptr().cast(), key.as_ptr(), number) };
    }
}

/// What `s_fs_info` points to.
pub(super) struct State<F: FileSystem> {
    pub(super) completions: Worker<Completions>,
    pub(super) verifiers: super::verified_cache::Verifiers,
    pub(super) gate: Gate,
    pub(super) device: Arc<Device>,
    pub(super) filesystem: F,
}

/// A `super_block`.
///
/// # Invariants
///
/// Its `s_fs_info` is a live `State<F>`.
#[repr(transparent)]
pub(crate) struct SuperBlock<F>(Opaque<c::super_block>, PhantomData<F>);

impl<F: FileSystem> SuperBlock<F> {
    /// # Safety
    ///
    /// The invariants must hold for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::super_block) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*raw.cast() }
    }

    pub(super) fn raw(&self) -> *mut c::super_block {
        self.0.get()
    }

    pub(super) fn state(&self) -> &State<F> {
        // SAFETY: By the invariants.
        unsafe { &*(*self.raw()).s_fs_info.cast() }
    }

    pub(super) fn gate(&self) -> &Gate {
        &self.state().gate
    }

    /// The filesystem's own state.
    pub(crate) fn filesystem(&self) -> &F {
        &self.state().filesystem
    }

    /// Writes all dirty file data and waits for it, unless a remount or a freeze is doing so.
    ///
    /// The caller must not have a folio locked.
    pub(crate) fn write_all_data(&self) {
        // SAFETY: The superblock is alive, and `sync_inodes_sb` needs `s_umount`.
        unsafe {
            let lock = &raw mut (*self.raw()).s_umount;
            if c::down_read_trylock(lock) != 0 {
                c::sync_inodes_sb(self.raw());
                c::up_read(lock);
            }
        }
    }

    /// Writes all dirty data and inodes, and waits for them. The caller must have no lock of either.
    pub(super) fn write_back(&self) -> Result {
        // SAFETY: The superblock is alive, and `sync_inodes_sb` needs `s_umount`.
        unsafe {
            let lock = &raw mut (*self.raw()).s_umount;
            to_result(c::down_read_killable(lock))?;
            c::sync_inodes_sb(self.raw());
            c::up_read(lock);
        }
        Ok(())
    }

    /// Makes the next `syncfs` of each open file fail.
    pub(super) fn report_to_syncfs(&self, error: Error) {
        // SAFETY: The superblock is alive.
        unsafe { c::errseq_set(&raw mut (*self.raw()).s_wb_err, error.to_errno()) };
    }

    /// Marks the superblock read-only after a failure, if that needs no waiting.
    pub(crate) fn try_make_read_only(&self) {
        // The VFS does not ask a read-only filesystem whether it is synced.
        self.report_to_syncfs(EIO);
        let raw = self.raw();
        // SAFETY: The superblock is alive, and `s_umount` guards the flags. A thaw would not
        // release the writers of a superblock that became read-only while it was frozen.
        unsafe {
            if !c::sb_rdonly(raw) && c::down_write_trylock(&raw mut (*raw).s_umount) != 0 {
                if (*raw).s_writers.frozen == 0 {
                    (&raw mut (*raw).s_flags).write_volatile((*raw).s_flags | c::SB_RDONLY);
                }
                c::up_write(&raw mut (*raw).s_umount);
            }
        }
    }

    /// Waits until the filesystem is not frozen, and keeps it so while the guard lives.
    pub(crate) fn prevent_freezing(&self) -> impl Sized + '_ {
        // SAFETY: The superblock is alive.
        unsafe { c::sb_start_intwrite(self.raw()) };
        // SAFETY: It was started above. The raw pointer keeps the guard in this task.
        ScopeGuard::new_with_data(self.raw(), |raw| unsafe { c::sb_end_intwrite(raw) })
    }

    /// Runs `action` with all data written and all writers held off.
    ///
    /// `EBUSY` if user space has frozen the filesystem, as it then expects no writes at all.
    pub(crate) fn while_frozen<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        let holder = c::freeze_holder_FREEZE_HOLDER_KERNEL | c::freeze_holder_FREEZE_MAY_NEST;
        // SAFETY: The superblock is alive.
        let by_user = unsafe {
            to_result(c::compat_freeze_super(self.raw(), holder))?;
            (&raw const (*self.raw()).s_writers.freeze_ucount).read_volatile() != 0
        };
        let result = if by_user { Err(EBUSY) } else { action() };
        // SAFETY: This ends our own freeze.
        to_result(unsafe { c::compat_thaw_super(self.raw(), holder) }).and(result)
    }
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const SUPER: &'static c::super_operations = &c::super_operations {
        alloc_inode: Some(inode_cache::allocate::<F>),
        free_inode: Some(inode_cache::free),
        evict_inode: Some(inode_cache::evict::<F>),
        write_inode: Some(Self::write_inode),
        sync_fs: Some(Self::sync),
        freeze_super: Some(Self::check_and_freeze),
        freeze_fs: Some(Self::freeze),
        unfreeze_fs: Some(Self::thaw),
        shutdown: Some(Self::shutdown),
        statfs: Some(Self::statfs),
        show_options: Some(Self::show_options),
        show_stats: Some(Self::show_pauses),
        nr_cached_objects: Some(Self::count_cached),
        free_cached_objects: Some(Self::free_cached),
        // SAFETY: The other callbacks are optional.
        ..unsafe { zeroed() }
    };

    unsafe extern "C" fn write_inode(
        inode: *mut c::inode,
        control: *mut c::writeback_control,
    ) -> c_int {
        // SAFETY: By the callback contract. Only an inode that was filled in can be dirty.
        let (inode, durable, for_sync) = unsafe {
            let for_sync = (*control).for_sync() != 0;
            (Inode::<F>::from_raw(inode), super::writeback::is_awaited(control), for_sync)
        };
        let result = F::write_inode(inode, durable);
        if let (Err(error), true) = (result, for_sync) {
            // The flusher drops what we return.
            inode.superblock().report_to_syncfs(error);
        }
        status(result)
    }

    unsafe extern "C" fn sync(raw: *mut c::super_block, wait: c_int) -> c_int {
        if wait == 0 {
            return 0;
        }
        // SAFETY: By the callback contract.
        status(F::sync(unsafe { SuperBlock::from_raw(raw) }))
    }

    /// `freeze_super` would succeed on a filesystem that a failure has made read-only.
    unsafe extern "C" fn check_and_freeze(
        raw: *mut c::super_block,
        holder: c::freeze_holder,
        #[cfg(HAVE_FREEZE_OWNER)] owner: *const core::ffi::c_void,
    ) -> c_int {
        // SAFETY: By the callback contract, which is that of `freeze_super`.
        unsafe {
            match F::check_durable(SuperBlock::from_raw(raw)) {
                #[cfg(HAVE_FREEZE_OWNER)]
                Ok(()) => c::freeze_super(raw, holder, owner),
                #[cfg(not(HAVE_FREEZE_OWNER))]
                Ok(()) => c::freeze_super(raw, holder),
                Err(error) => error.to_errno(),
            }
        }
    }

    unsafe extern "C" fn thaw(raw: *mut c::super_block) -> c_int {
        // SAFETY: By the callback contract.
        F::thaw(unsafe { SuperBlock::from_raw(raw) });
        0
    }

    unsafe extern "C" fn freeze(raw: *mut c::super_block) -> c_int {
        // SAFETY: By the callback contract.
        status(F::freeze(unsafe { SuperBlock::from_raw(raw) }))
    }

    unsafe extern "C" fn shutdown(raw: *mut c::super_block) {
        // SAFETY: By the callback contract.
        F::device_removed(unsafe { SuperBlock::from_raw(raw) });
    }

    unsafe extern "C" fn statfs(dentry: *mut c::dentry, out: *mut c::kstatfs) -> c_int {
        // SAFETY: By the callback contract. `out` is ours to fill.
        let (superblock, magic, out) = unsafe {
            let raw = (*dentry).d_sb;
            (SuperBlock::<F>::from_raw(raw), (*raw).s_magic, &mut *out)
        };
        let statistics = F::statistics(superblock);
        out.f_type = magic as c_long;
        out.f_bsize = BLOCK_SIZE as c_long;
        out.f_blocks = statistics.blocks;
        out.f_bfree = statistics.free_blocks;
        out.f_bavail = statistics.available_blocks;
        out.f_files = statistics.inodes;
        out.f_ffree = statistics.free_inodes;
        out.f_namelen = statistics.name_length as c_long;
        out.f_fsid.val = [statistics.id as c_int, (statistics.id >> 32) as c_int];
        0
    }

    unsafe extern "C" fn show_options(file: *mut c::seq_file, root: *mut c::dentry) -> c_int {
        // SAFETY: By the callback contract.
        let superblock = unsafe { SuperBlock::<F>::from_raw((*root).d_sb) };
        superblock.filesystem().show_options(&mut OptionList(file));
        0
    }

    /// The end of the mount's line in `/proc/PID/mountstats`.
    unsafe extern "C" fn show_pauses(file: *mut c::seq_file, root: *mut c::dentry) -> c_int {
        let format = c"pauses=%llu last_pause_us=%llu longest_pause_us=%llu".as_ptr().cast();
        // SAFETY: By the callback contract. The format takes three 64-bit numbers.
        unsafe {
            let pauses = &SuperBlock::<F>::from_raw((*root).d_sb).gate().pauses;
            let [count, last, longest] =
                [&pauses.count, &pauses.last, &pauses.longest].map(|value| value.load(Relaxed));
            c::seq_printf(file, format, count, last, longest);
        }
        0
    }

    /// Never zero, so that `free_cached` gets to release the recently used buffers.
    unsafe extern "C" fn count_cached(
        raw: *mut c::super_block,
        _: *mut c::shrink_control,
    ) -> c_long {
        // SAFETY: The shrinker calls only between the end of the mount and `kill_sb`.
        unsafe { SuperBlock::<F>::from_raw(raw) }.filesystem().reclaimable().max(1) as c_long
    }

    unsafe extern "C" fn free_cached(
        raw: *mut c::super_block,
        _: *mut c::shrink_control,
    ) -> c_long {
        // SAFETY: The shrinker calls only between the end of the mount and `kill_sb`.
        unsafe { SuperBlock::<F>::from_raw(raw) }.filesystem().reclaim();
        buffer::release_recent();
        0
    }
}
