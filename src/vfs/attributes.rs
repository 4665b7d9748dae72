// SPDX-License-Identifier: GPL-2.0

//! What every kind of inode has: `stat`, `chmod` and its kin, and `chattr`; and symbolic links.

use super::{
    acl, c, errno, iomap, system::status, xattr, Exclusive, FileSystem, Inode, List, Operations,
    Time, Times, BLOCK_SIZE,
};
use core::{
    marker::PhantomData,
    mem::zeroed,
    ptr, slice,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{error::to_result, ffi::c_int, prelude::*};

/// The `chattr` flags that a directory can pass on.
pub(crate) mod inode_flags {
    use super::c;

    pub(crate) const SYNC: u32 = c::FS_SYNC_FL;
    pub(crate) const DIRECTORY_SYNC: u32 = c::FS_DIRSYNC_FL;
    pub(crate) const NO_ATIME: u32 = c::FS_NOATIME_FL;
    pub(crate) const NO_DUMP: u32 = c::FS_NODUMP_FL;
    pub(crate) const NO_COPY_ON_WRITE: u32 = c::FS_NOCOW_FL;
}

/// Reading and changing an inode's attributes.
pub(crate) trait AttributeOperations: FileSystem {
    /// The attributes that the VFS does not keep.
    fn extra_attributes(inode: &Inode<Self>) -> ExtraAttributes;

    /// All of the `FS_*_FL` bits, with any that take a search to find.
    fn flags(inode: &Inode<Self>) -> Result<u32>;

    /// Stores a change that has been permitted. The VFS inode takes all but the size afterwards.
    fn set_attributes(inode: &Exclusive<'_, Self>, change: &AttributeChange) -> Result;

    /// The VFS inode has taken a change of attributes or extended attributes.
    fn attributes_applied(inode: &Inode<Self>);

    /// Makes the changes to an inode durable, for a synchronous mount, directory or NFS.
    fn sync_metadata(inode: &Inode<Self>) -> Result;

    /// Fills `target`, which is as long as the symbolic link's size.
    fn read_link(inode: &Inode<Self>, target: &mut [u8]) -> Result;
}

/// The attributes that the VFS does not keep.
pub(crate) struct ExtraAttributes {
    pub(crate) blocks: u64,
    pub(crate) born: Time,
    /// `FS_*_FL` bits.
    pub(crate) flags: u32,
}

/// New attributes, to be stored all or not at all.
pub(crate) struct AttributeChange {
    pub(crate) mode: Option<u16>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    /// `FS_*_FL` bits.
    pub(crate) flags: Option<u32>,
    pub(crate) times: Times,
    /// The extended attribute, by name and value, that holds the access ACL for the new mode.
    pub(crate) acl: Option<(&'static [u8], List<u8>)>,
}

impl AttributeChange {
    /// A change of nothing but the time of the last change.
    pub(super) fn touch<F: FileSystem>(inode: &Inode<F>) -> Self {
        let times = Times { changed: inode.now(), ..inode.times() };
        Self { mode: None, uid: None, gid: None, size: None, flags: None, times, acl: None }
    }
}

/// Makes the VFS obey these `FS_*_FL` bits.
///
/// # Safety
///
/// `raw` must be an inode that is new, or locked for writing.
pub(super) unsafe fn apply_flags(raw: *mut c::inode, flags: u32) {
    let pairs = [
        (c::FS_SYNC_FL, c::S_SYNC),
        (c::FS_DIRSYNC_FL, c::S_DIRSYNC),
        (c::FS_APPEND_FL, c::S_APPEND),
        (c::FS_IMMUTABLE_FL, c::S_IMMUTABLE),
        (c::FS_NOATIME_FL, c::S_NOATIME),
    ];
    let translate = |flags: u32| {
        pairs.iter().filter(|(stored, _)| flags & stored != 0).fold(0, |all, (_, bit)| all | bit)
    };
    // SAFETY: By the requirement.
    unsafe { c::inode_set_flags(raw, translate(flags), translate(!0)) };
}

/// Ends a change whose other parts the VFS inode has taken.
pub(super) fn finish_change<F: Operations>(inode: &Inode<F>, change: &AttributeChange) -> Result {
    inode.set_changed(change.times.changed);
    F::attributes_applied(inode);
    sync_if_required(inode)
}

/// Makes an inode durable if it or its mount is synchronous.
pub(super) fn sync_if_required<F: Operations>(inode: &Inode<F>) -> Result {
    // SAFETY: The inode is alive.
    if unsafe { c::rust_is_sync(inode.raw()) } {
        F::sync_metadata(inode)?;
    }
    Ok(())
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const SPECIAL: &'static c::inode_operations = &c::inode_operations {
        getattr: Some(Self::getattr),
        setattr: Some(Self::setattr),
        listxattr: Some(xattr::Table::<F>::list),
        get_inode_acl: Some(acl::get::<F>),
        set_acl: Some(acl::set::<F>),
        // SAFETY: The other callbacks are optional.
        ..unsafe { zeroed() }
    };
    pub(super) const SYMLINK: &'static c::inode_operations =
        &c::inode_operations { get_link: Some(Self::get_link), set_acl: None, ..*Self::SPECIAL };
    pub(super) const WITH_FLAGS: c::inode_operations = c::inode_operations {
        fileattr_get: Some(Self::get_flags),
        fileattr_set: Some(Self::set_flags),
        ..*Self::SPECIAL
    };
    pub(super) const FILE: &'static c::inode_operations =
        &c::inode_operations { fiemap: Some(iomap::Table::<F>::fiemap), ..Self::WITH_FLAGS };

    unsafe extern "C" fn getattr(
        idmap: *mut c::mnt_idmap,
        path: *const c::path,
        stat: *mut c::kstat,
        wanted: u32,
        _flags: u32,
    ) -> c_int {
        // SAFETY: By the callback contract. `stat` is ours to fill.
        let (inode, stat) = unsafe {
            let inode = Inode::<F>::from_raw((*(*path).dentry).d_inode);
            c::generic_fillattr(idmap, wanted, inode.raw(), stat);
            c::generic_fill_statx_attr(inode.raw(), stat);
            (inode, &mut *stat)
        };
        let extra = F::extra_attributes(inode);
        stat.blocks = extra.blocks.saturating_mul(BLOCK_SIZE as u64 / 512);
        stat.btime = extra.born.into();
        stat.result_mask |= c::STATX_BTIME;
        stat.attributes_mask |= c::STATX_ATTR_NODUMP;
        if extra.flags & c::FS_NODUMP_FL != 0 {
            stat.attributes |= c::STATX_ATTR_NODUMP;
        }
        if wanted & c::STATX_DIOALIGN != 0 && inode.is_regular() {
            let device = &inode.superblock().state().device;
            stat.result_mask |= c::STATX_DIOALIGN;
            // SAFETY: The device is open.
            stat.dio_mem_align = unsafe { c::bdev_dma_alignment(device.raw) } + 1;
            stat.dio_offset_align = device.sector_size();
        }
        0
    }

    unsafe extern "C" fn setattr(
        idmap: *mut c::mnt_idmap,
        dentry: *mut c::dentry,
        request: *mut c::iattr,
    ) -> c_int {
        // SAFETY: By the callback contract the arguments are valid and the inode is locked.
        status((|| unsafe {
            let inode = Inode::<F>::from_raw((*dentry).d_inode).assume_locked();
            inode.check_mutable()?;
            to_result(c::setattr_prepare(idmap, dentry, request))?;
            let resizes = (*request).ia_valid & c::ATTR_SIZE != 0;
            let _pass = resizes.then(|| inode.superblock().gate().enter()).transpose()?;
            let mut change = Self::requested_change(idmap, &inode, &*request);
            if let Some(mode) = change.mode {
                change.acl = acl::for_mode(&inode, mode)?;
            }
            F::set_attributes(&inode, &change)?;
            c::setattr_copy(idmap, inode.raw(), request);
            if change.size.is_some() {
                inode.set_modified(change.times.modified);
            }
            if change.acl.is_some() {
                c::forget_cached_acl(inode.raw(), c::ACL_TYPE_ACCESS);
            }
            finish_change(&inode, &change)
        })())
    }

    /// # Safety
    ///
    /// `idmap` must be valid.
    unsafe fn requested_change(
        idmap: *mut c::mnt_idmap,
        inode: &Inode<F>,
        request: &c::iattr,
    ) -> AttributeChange {
        let has = |bit: u32| request.ia_valid & bit != 0;
        let mut change = AttributeChange::touch(inode);
        change.mode = has(c::ATTR_MODE).then_some(request.ia_mode);
        change.size = has(c::ATTR_SIZE).then_some(request.ia_size as u64);
        // SAFETY: By the requirement. The VFS always gives the owners as the mount sees them.
        unsafe {
            let users = c::i_user_ns(inode.raw());
            change.uid = has(c::ATTR_UID)
                .then(|| c::from_vfsuid(idmap, users, request.__bindgen_anon_1.ia_vfsuid).val);
            change.gid = has(c::ATTR_GID)
                .then(|| c::from_vfsgid(idmap, users, request.__bindgen_anon_2.ia_vfsgid).val);
        }
        if has(c::ATTR_CTIME) {
            change.times.changed = request.ia_ctime.into();
        }
        if has(c::ATTR_ATIME) {
            change.times.accessed = request.ia_atime.into();
        }
        if has(c::ATTR_MTIME) {
            change.times.modified = request.ia_mtime.into();
        } else if has(c::ATTR_SIZE) {
            // truncate(2) leaves the times to the filesystem.
            change.times.modified = change.times.changed;
        }
        change
    }

    unsafe extern "C" fn get_flags(dentry: *mut c::dentry, out: *mut c::compat_fileattr) -> c_int {
        // SAFETY: By the callback contract.
        status(unsafe {
            F::flags(Inode::from_raw((*dentry).d_inode))
                .map(|flags| c::fileattr_fill_flags(out, flags))
        })
    }

    unsafe extern "C" fn set_flags(
        _idmap: *mut c::mnt_idmap,
        dentry: *mut c::dentry,
        request: *mut c::compat_fileattr,
    ) -> c_int {
        // SAFETY: By the callback contract the arguments are valid and the inode is locked.
        status((|| unsafe {
            if c::fileattr_has_fsx(request) {
                return Err(errno::not_supported());
            }
            let inode = Inode::<F>::from_raw((*dentry).d_inode).assume_locked();
            let flags = (*request).flags;
            if flags & c::FS_IMMUTABLE_FL != 0 && inode.is_regular() {
                // This also makes the next write through a mapping fault, and be refused.
                inode.wait_for_direct_io();
                inode.write_and_wait(0..u64::MAX)?;
            }
            let change = AttributeChange { flags: Some(flags), ..AttributeChange::touch(&inode) };
            let result = F::set_attributes(&inode, &change);
            inode.choose_stable_writes();
            result?;
            apply_flags(inode.raw(), flags);
            finish_change(&inode, &change)
        })())
    }

    /// Keeps the target in `i_link`, where later walks find it without calling here.
    unsafe extern "C" fn get_link(
        dentry: *mut c::dentry,
        raw: *mut c::inode,
        _cleanup: *mut c::delayed_call,
    ) -> *const u8 {
        if dentry.is_null() {
            // An RCU walk may not sleep, and its inode may be gone.
            return ECHILD.to_ptr();
        }
        // SAFETY: By the callback contract the dentry holds the inode.
        let inode = unsafe { Inode::<F>::from_raw(raw) };
        let length = inode.size() as usize;
        if length == 0 || length >= c::PATH_MAX as usize {
            return errno::corrupt().to_ptr();
        }
        // SAFETY: The copy is zeroed and one byte longer than the target. Once it is in `i_link`
        // it never changes, and is freed with the inode.
        unsafe {
            let copy = c::rust_kmalloc(length + 1, c::GFP_KERNEL | c::__GFP_ZERO).cast::<u8>();
            if copy.is_null() {
                return ENOMEM.to_ptr();
            }
            let link = AtomicPtr::from_ptr(c::compat_inode_link(raw));
            F::read_link(inode, slice::from_raw_parts_mut(copy, length))
                .map_err(Error::to_ptr)
                .and_then(|()| {
                    link.compare_exchange(
                        ptr::null_mut(),
                        copy,
                        Ordering::AcqRel,
                        Ordering::Acquire,
                    )
                })
                .map_or_else(
                    |error_or_earlier_copy| {
                        c::kfree(copy.cast());
                        error_or_earlier_copy
                    },
                    |_| copy,
                )
        }
    }
}
