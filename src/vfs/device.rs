// SPDX-License-Identifier: GPL-2.0

//! An exclusive claim on a block device, which several superblocks may share.
//!
//! The kernel's `fs_holder_ops` take the holder for a superblock. Here the holder is the claim
//! itself, and it passes the block layer's requests to the superblock that has the device's number.

use super::{buffer, c, system::c_string, LockClass, RwLock, BLOCK_SIZE};
use core::ffi::CStr;
use core::sync::atomic::{AtomicBool, Ordering};
use core::{ops::Range, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    ffi::c_int,
    prelude::*,
};

const SECTORS_PER_BLOCK: u64 = BLOCK_SIZE as u64 / 512;

/// The first sector of `block`. A block that no device can have stays out of range.
pub(super) fn sector(block: u64) -> u64 {
    block.min(1 << 56) * SECTORS_PER_BLOCK
}

/// A block device's major and minor numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct DeviceNumber(pub(super) c::dev_t);

/// What the block layer's requests reach.
struct Holder {
    /// It is null or has not been killed.
    superblock: RwLock<*mut c::super_block>,
    /// The medium has been removed or replaced.
    is_gone: AtomicBool,
}

/// An open block device. Its cache is empty when it is opened, and discarded when it is closed.
///
/// # Invariants
///
/// `file` is an open file of `raw`, claimed with the address of `holder`, and its block size is
/// [`BLOCK_SIZE`]. `name` holds a NUL.
pub(crate) struct Device {
    file: *mut c::file,
    pub(super) raw: *mut c::block_device,
    holder: KBox<Holder>,
    name: [u8; 32],
}

// SAFETY: Any task may close a block device.
unsafe impl Send for Device {}
// SAFETY: The block layer does its own locking, and the holder has a lock.
unsafe impl Sync for Device {}

impl Device {
    /// Claims the device. As for any mount, a claim made for reading can write after a remount.
    ///
    /// `EAGAIN` if it is frozen, since any I/O would then wait.
    pub(crate) fn open(number: DeviceNumber, read_only: bool) -> Result<Self> {
        static CLASS: LockClass = LockClass::new(c"device_holder");
        let superblock = RwLock::new(&CLASS, ptr::null_mut())?;
        let holder = KBox::new(Holder { superblock, is_gone: false.into() }, GFP_KERNEL)?;
        let address = ptr::from_ref::<Holder>(&holder).cast_mut().cast();
        // SAFETY: The holder is what `Table` expects, and outlives the claim.
        let file = from_err_ptr(unsafe {
            c::bdev_file_open_by_dev(number.0, c::rust_open_mode(read_only), address, Table::HOLDER)
        })?;
        // SAFETY: `file` is an open block device.
        let mut device = Self { file, raw: unsafe { c::file_bdev(file) }, holder, name: [0; 32] };
        if device.is_frozen() {
            return Err(EAGAIN);
        }
        let name = &mut device.name;
        // SAFETY: The device is open and claimed. `snprintf` ends the name within its buffer.
        unsafe {
            c::snprintf(name.as_mut_ptr(), name.len(), c"%pg".as_ptr().cast(), device.raw);
            to_result(c::sync_blockdev(device.raw))?;
            to_result(c::set_blocksize(file, BLOCK_SIZE as c_int))?;
        }
        device.discard_cache();
        Ok(device)
    }

    fn discard_cache(&self) {
        buffer::release_recent();
        // SAFETY: The device is open. A buffer that is still in use keeps its folio.
        unsafe {
            let mapping = (*self.file).f_mapping;
            // This empties the per-CPU lists of buffers, but skips any folio that is being read.
            c::invalidate_bdev(self.raw);
            c::filemap_invalidate_lock(mapping);
            c::truncate_inode_pages(mapping, 0);
            c::filemap_invalidate_unlock(mapping);
        }
    }

    /// The name that the kernel's log uses, such as `loop0`.
    pub(crate) fn name(&self) -> &CStr {
        // SAFETY: By the invariants.
        unsafe { c_string(self.name.as_ptr()) }
    }

    /// The size in whole blocks.
    pub(crate) fn blocks(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { c::bdev_nr_sectors(self.raw) / SECTORS_PER_BLOCK }
    }

    /// Bytes in the smallest unit that can be read or written.
    pub(crate) fn sector_size(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { c::bdev_logical_block_size(self.raw) }
    }

    /// Whether the device refuses writes.
    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { c::compat_is_read_only(self.raw) }
    }

    /// Whether the medium has been removed or replaced. This type then does no more I/O.
    #[inline]
    pub(crate) fn is_gone(&self) -> bool {
        self.holder.is_gone.load(Ordering::Acquire)
    }

    pub(super) fn check_present(&self) -> Result {
        (!self.is_gone()).then_some(()).ok_or(EIO)
    }

    /// Makes every write that has completed durable.
    pub(crate) fn flush(&self) -> Result {
        self.check_present()?;
        // SAFETY: The device is open.
        to_result(unsafe { c::blkdev_issue_flush(self.raw) })
    }

    /// Bytes in the smallest unit that the device can discard, if it can.
    pub(crate) fn discard_granularity(&self) -> Option<u32> {
        // SAFETY: The device is open.
        unsafe {
            (c::bdev_max_discard_sectors(self.raw) != 0)
                .then(|| c::bdev_discard_granularity(self.raw))
        }
    }

    /// Tells the device that `blocks` hold nothing.
    pub(crate) fn discard(&self, blocks: Range<u64>) -> Result {
        self.check_present()?;
        let count = sector(blocks.end.saturating_sub(blocks.start));
        // SAFETY: The device is open, and checks the range.
        to_result(unsafe {
            c::blkdev_issue_discard(self.raw, sector(blocks.start), count, c::GFP_NOFS)
        })
    }

    /// Directs the block layer's requests to `superblock`, or to nobody if it is null.
    ///
    /// # Safety
    ///
    /// The superblock must be replaced before its `kill_sb` returns.
    pub(super) unsafe fn set_superblock(&self, superblock: *mut c::super_block) {
        *self.holder.superblock.write() = superblock;
    }

    /// Whether the device is frozen, as it is while the device mapper has it suspended.
    pub(crate) fn is_frozen(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { c::atomic_read(&raw const (*self.raw).bd_fsfreeze_count) > 0 }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: The file is ours. What others wrote to the device is not ours to discard.
        unsafe { c::sync_blockdev(self.raw) };
        self.discard_cache();
        // SAFETY: This is the file's last use. It ends the claim under `bd_holder_lock`, so no
        // callback can reach the holder afterwards.
        unsafe { c::bdev_fput(self.file) };
    }
}

struct Table;

impl Table {
    const HOLDER: &'static c::blk_holder_ops = &c::blk_holder_ops {
        mark_dead: Some(Self::mark_dead),
        sync: Some(Self::sync),
        freeze: Some(Self::freeze),
        thaw: Some(Self::thaw),
    };
    const BY_DEVICE: c::freeze_holder =
        c::freeze_holder_FREEZE_HOLDER_USERSPACE | c::freeze_holder_FREEZE_MAY_NEST;

    /// Releases `bd_holder_lock`, and runs `action` on the mounted superblock if there is one.
    ///
    /// `finally` runs in either case.
    ///
    /// # Safety
    ///
    /// The caller must hold `bd_holder_lock` of a device that a [`Device`] has claimed.
    unsafe fn with_superblock(
        device: *mut c::block_device,
        action: impl FnOnce(*mut c::super_block) -> c_int,
        finally: impl FnOnce(&Holder),
    ) -> c_int {
        // SAFETY: `bd_holder_lock` keeps the holder alive, and the holder's lock the superblock,
        // until the active reference keeps both. `s_umount` waits for a mount in progress.
        unsafe {
            let holder = (*device).bd_holder.cast::<Holder>();
            let guard = (*holder).superblock.read();
            let superblock = *guard;
            let active =
                !superblock.is_null() && c::atomic_inc_not_zero(&raw mut (*superblock).s_active);
            drop(guard);
            if !active {
                finally(&*holder);
                c::mutex_unlock(&raw mut (*device).bd_holder_lock);
                // A superblock that is being unmounted is still writing.
                return if superblock.is_null() { 0 } else { EBUSY.to_errno() };
            }
            c::mutex_unlock(&raw mut (*device).bd_holder_lock);
            c::down_read(&raw mut (*superblock).s_umount);
            let mounted = (*superblock).s_flags & c::SB_ACTIVE != 0;
            c::up_read(&raw mut (*superblock).s_umount);
            let status = if mounted { action(superblock) } else { 0 };
            finally(&*holder);
            c::deactivate_super(superblock);
            status
        }
    }

    /// # Safety
    ///
    /// The caller must hold an active reference to a mounted superblock.
    unsafe fn sync_superblock(superblock: *mut c::super_block) -> c_int {
        // SAFETY: By the requirement. `sync_filesystem` needs `s_umount`.
        unsafe {
            c::down_read(&raw mut (*superblock).s_umount);
            let status = c::sync_filesystem(superblock);
            c::up_read(&raw mut (*superblock).s_umount);
            status
        }
    }

    /// Superblocks with anonymous numbers, and those being made or killed, learn it from the flag.
    unsafe extern "C" fn mark_dead(device: *mut c::block_device, surprise: bool) {
        let mark = |holder: &Holder| holder.is_gone.store(true, Ordering::Release);
        // SAFETY: Holder operations are entered with `bd_holder_lock`, which keeps the holder.
        unsafe {
            if surprise {
                mark(&*(*device).bd_holder.cast());
            }
            let shut_down = |superblock: *mut c::super_block| {
                if !surprise {
                    Self::sync_superblock(superblock);
                }
                if let Some(shutdown) = (*(*superblock).s_op).shutdown {
                    shutdown(superblock);
                }
                0
            };
            Self::with_superblock(device, shut_down, mark);
        }
    }

    unsafe extern "C" fn sync(device: *mut c::block_device) {
        // SAFETY: Holder operations are entered with `bd_holder_lock`.
        unsafe { Self::with_superblock(device, |mounted| Self::sync_superblock(mounted), |_| ()) };
    }

    unsafe extern "C" fn freeze(device: *mut c::block_device) -> c_int {
        // SAFETY: Holder operations are entered with `bd_holder_lock`. Our superblocks have a
        // `freeze_super`.
        unsafe {
            let freeze = |mounted| c::compat_call_freeze(mounted, Self::BY_DEVICE);
            Self::with_superblock(device, freeze, |_| ())
        }
    }

    unsafe extern "C" fn thaw(device: *mut c::block_device) -> c_int {
        // SAFETY: Holder operations are entered with `bd_holder_lock`.
        unsafe {
            let thaw = |mounted| c::compat_thaw_super(mounted, Self::BY_DEVICE);
            Self::with_superblock(device, thaw, |_| ())
        }
    }
}
