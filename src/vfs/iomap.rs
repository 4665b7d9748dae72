// SPDX-License-Identifier: GPL-2.0

//! Where a file's bytes are on the device, as iomap asks it.

use super::{c, system::status, verified_cache::folio_for_writing};
use super::{Exclusive, File, FileSystem, Inode, Operations, BLOCK_SIZE};
use core::{marker::PhantomData, mem::zeroed, ops::Range};
use kernel::{ffi::c_int, prelude::*};

/// The mapping of a file's contents to the device. Ranges are in bytes.
pub(crate) trait DataOperations: FileSystem {
    /// Maps the start of `range`, which is not empty. A folio may be locked.
    fn map(inode: &Inode<Self>, range: Range<u64>, intent: Intent) -> Result<Extent>;

    /// A number that changes whenever an [`Extent`] given out earlier may have become wrong.
    fn mapping_version(inode: &Inode<Self>) -> u64;

    /// The size that the file would have after a crash, were all completed writes durable.
    fn stored_size(inode: &Inode<Self>) -> u64;

    /// The device has `range`, which was mapped as [`Backing::Unwritten`] or
    /// [`Backing::Replacement`], or was written under the exclusive lock past the stored size.
    ///
    /// `checksum` is the CRC32C, from all ones, of the whole blocks exactly as they were written.
    /// It is given for a small write that somebody is waiting for, if it can be known.
    fn complete_write(inode: &Inode<Self>, range: Range<u64>, checksum: Option<u32>) -> Result;

    /// Whether a failed write can have left `range` on the device older than in the cache.
    fn may_miss_writes(inode: &Inode<Self>, range: Range<u64>) -> Result<bool>;

    /// The file is about to become swap space.
    fn begin_swap(inode: &Inode<Self>) -> Result;

    /// Gives the file blocks that swap may overwrite. Only `slots` may lose its contents.
    fn prepare_swap(inode: &Exclusive<'_, Self>, slots: Range<u64>) -> Result;

    /// Undoes a successful [`DataOperations::begin_swap`].
    fn end_swap(inode: &Inode<Self>);
}

/// Why a mapping is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    /// To read, through the page cache or directly.
    Read {
        /// If not, fail with `EAGAIN` sooner than wait for a lock or the device.
        may_wait: bool,
    },
    /// To describe the file to user space.
    Report,
    /// To dirty the page cache. The answer says where the old contents are.
    Write,
    /// As `Write`, but only where the file has data.
    Zero,
    /// To let a mapping dirty a folio. All of the range is dirtied, whatever the answer covers.
    Fault,
    /// To write dirty pages. A hole is skipped.
    Writeback,
    /// To write directly. `ENOTBLK` sends the rest through the page cache.
    DirectWrite,
    /// To write directly. Fails with `EAGAIN` unless all of it is a plain overwrite.
    Overwrite {
        /// If not, it also fails so sooner than wait for a lock, the device or a commit.
        may_wait: bool,
    },
    /// To let swap overwrite the blocks at any time.
    Swap,
}

/// What holds a range of a file. Addresses are in bytes.
#[derive(Clone, Copy)]
pub(crate) enum Backing {
    /// Nothing.
    Hole,
    /// Only the page cache.
    Delayed,
    /// Blocks that hold the data. Writeback to them is not completed.
    Written(u64),
    /// Blocks that count as zeros until a write to them is completed.
    Unwritten(u64),
    /// Blocks that take the place of others when a write of all their bytes is completed.
    Replacement(u64),
}

/// A range of a file that has one kind of backing.
pub(crate) struct Extent {
    pub(crate) range: Range<u64>,
    pub(crate) backing: Backing,
    /// For a report: other files or snapshots have these blocks too.
    pub(crate) shared: bool,
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const MAP: &'static c::iomap_ops = &c::iomap_ops {
        iomap_begin: Some(Self::begin),
        // SAFETY: The other callbacks are optional.
        ..unsafe { zeroed() }
    };
    pub(super) const MAP_FOR_SWAP: &'static c::iomap_ops =
        &c::iomap_ops { iomap_begin: Some(Self::begin_swap), ..*Self::MAP };
    pub(super) const MAP_FOR_MOVING: &'static c::iomap_ops =
        &c::iomap_ops { iomap_begin: Some(Self::begin_move), ..*Self::MAP };
    const WRITE: &'static c::compat_write_ops = &c::compat_write_ops {
        iomap_valid: Some(Self::is_valid),
        // SAFETY: The other callbacks are optional.
        ..unsafe { zeroed() }
    };

    const VERIFYING_WRITE: &'static c::compat_write_ops =
        &c::compat_write_ops { get_folio: Some(folio_for_writing::<F>), ..*Self::WRITE };

    #[inline]
    pub(super) fn write_operations(inode: &Inode<F>) -> &'static c::compat_write_ops {
        if F::has_checksums(inode) {
            Self::VERIFYING_WRITE
        } else {
            Self::WRITE
        }
    }

    /// Asks the filesystem, and checks what iomap would otherwise trip over.
    pub(super) fn map(
        inode: &Inode<F>,
        start: i64,
        length: u64,
        intent: Intent,
        out: &mut c::iomap,
    ) -> Result {
        let start = start as u64;
        // Read first, so that a change during the call makes the answer stale.
        let version = F::mapping_version(inode);
        let extent = F::map(inode, start..start.saturating_add(length), intent)?;
        let block = BLOCK_SIZE as u64;
        let end = extent.range.end.min(i64::MAX as u64) / block * block;
        // iomap counts the blocks of a folio, and part of one would upset that.
        if extent.range.start % block != 0 || !(extent.range.start..end).contains(&start) {
            return Err(EIO);
        }
        (out.type_, out.addr, out.flags) = match extent.backing {
            Backing::Hole => (c::IOMAP_HOLE, c::IOMAP_NULL_ADDR, 0),
            Backing::Delayed => (c::IOMAP_DELALLOC, c::IOMAP_NULL_ADDR, 0),
            // iomap must never read such blocks itself.
            Backing::Written(_)
                if matches!(intent, Intent::Write | Intent::Zero) && F::has_checksums(inode) =>
            {
                (c::IOMAP_DELALLOC, c::IOMAP_NULL_ADDR, 0)
            }
            Backing::Written(address) => (c::IOMAP_MAPPED, address, 0),
            Backing::Unwritten(address) => (c::IOMAP_UNWRITTEN, address, 0),
            Backing::Replacement(address) => (c::IOMAP_MAPPED, address, c::IOMAP_F_SHARED),
        };
        if extent.shared {
            out.flags |= c::IOMAP_F_SHARED;
        }
        if let Intent::DirectWrite | Intent::Overwrite { .. } = intent {
            // The mapping itself may not be durable yet, so `O_DSYNC` must always sync the file.
            out.flags |= c::IOMAP_F_DIRTY;
        }
        out.offset = extent.range.start as i64;
        out.length = end - extent.range.start;
        out.bdev = inode.superblock().state().device.raw;
        #[cfg(not(HAVE_IOMAP_WRITE_OPS))]
        {
            out.folio_ops = Self::write_operations(inode);
        }
        out.validity_cookie = version;
        Ok(())
    }

    unsafe extern "C" fn begin(
        inode: *mut c::inode,
        start: i64,
        length: i64,
        flags: u32,
        out: *mut c::iomap,
        _source: *mut c::iomap,
    ) -> c_int {
        let has = |flag: u32| flags & flag != 0;
        let may_wait = !has(c::IOMAP_NOWAIT);
        let intent = match has(c::IOMAP_WRITE) {
            true if has(c::IOMAP_DIRECT) && may_wait => Intent::DirectWrite,
            true if has(c::IOMAP_DIRECT) => Intent::Overwrite { may_wait },
            true if has(c::IOMAP_FAULT) => Intent::Fault,
            true => Intent::Write,
            false if has(c::IOMAP_ZERO) => Intent::Zero,
            false if has(c::IOMAP_REPORT) => Intent::Report,
            false => Intent::Read { may_wait },
        };
        // SAFETY: By the callback contract. `out` is ours to fill.
        status(unsafe {
            Self::map(Inode::from_raw(inode), start, length as u64, intent, &mut *out)
        })
    }

    unsafe extern "C" fn begin_swap(
        inode: *mut c::inode,
        start: i64,
        length: i64,
        _flags: u32,
        out: *mut c::iomap,
        _source: *mut c::iomap,
    ) -> c_int {
        // SAFETY: By the callback contract. `out` is ours to fill.
        let (inode, out) = unsafe { (Inode::from_raw(inode), &mut *out) };
        status(Self::map(inode, start, length as u64, Intent::Swap, out))
    }

    /// Calls all written blocks shared, so that unsharing dirties them.
    unsafe extern "C" fn begin_move(
        inode: *mut c::inode,
        start: i64,
        length: i64,
        _flags: u32,
        out: *mut c::iomap,
        source: *mut c::iomap,
    ) -> c_int {
        // SAFETY: By the callback contract. `out` and `source` are ours to fill.
        let (inode, out, source) = unsafe { (Inode::from_raw(inode), &mut *out, &mut *source) };
        status(Self::map(inode, start, length as u64, Intent::Read { may_wait: true }, out).map(
            |()| {
                if out.type_ == c::IOMAP_MAPPED {
                    *source = *out;
                    out.flags |= c::IOMAP_F_SHARED;
                }
            },
        ))
    }

    unsafe extern "C" fn is_valid(inode: *mut c::inode, map: *const c::iomap) -> bool {
        // SAFETY: By the callback contract.
        unsafe { F::mapping_version(Inode::from_raw(inode)) == (*map).validity_cookie }
    }

    pub(super) unsafe extern "C" fn fiemap(
        inode: *mut c::inode,
        out: *mut c::fiemap_extent_info,
        start: u64,
        length: u64,
    ) -> c_int {
        // SAFETY: By the callback contract.
        let (inode, flags) = unsafe { (Inode::<F>::from_raw(inode), (*out).fi_flags) };
        let range = start..start.saturating_add(length);
        // With this flag, a program means to find the contents at the addresses that it is given.
        if flags & c::FIEMAP_FLAG_SYNC != 0 && inode.may_have_lost(&range) {
            let unfrozen = inode.superblock().try_start_write();
            if let Err(error) = unfrozen.and_then(|_unfrozen| inode.lock().store(range)) {
                return error.to_errno();
            }
        }
        // SAFETY: By the callback contract.
        unsafe { c::iomap_fiemap(inode.raw(), out, start, length, Self::MAP) }
    }

    pub(super) unsafe extern "C" fn llseek(file: *mut c::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: By the callback contract.
        unsafe {
            let inode = File::<F>::from_raw(file).inode();
            let found = match whence {
                c::SEEK_HOLE => c::iomap_seek_hole(inode.raw(), offset, Self::MAP),
                c::SEEK_DATA => c::iomap_seek_data(inode.raw(), offset, Self::MAP),
                _ => return c::generic_file_llseek(file, offset, whence),
            };
            if found < 0 {
                return found;
            }
            c::vfs_setpos(file, found, (*inode.superblock().raw()).s_maxbytes)
        }
    }
}
