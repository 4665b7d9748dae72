// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`.

use super::{c, errno, system::status, Inode, InodeRef, Operations, SuperBlock};
use core::{marker::PhantomData, mem::zeroed};
use kernel::ffi::c_int;

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const EXPORT: &'static c::export_operations = &c::export_operations {
        encode_fh: Some(c::generic_encode_ino32_fh),
        fh_to_dentry: Some(Self::handle_to_dentry),
        fh_to_parent: Some(Self::handle_to_parent),
        get_parent: Some(Self::parent),
        commit_metadata: Some(Self::commit_metadata),
        // SAFETY: The other callbacks are optional.
        ..unsafe { zeroed() }
    };

    unsafe extern "C" fn find(raw: *mut c::super_block, number: u64, wanted: u32) -> *mut c::inode {
        // SAFETY: By the callback contract.
        let superblock = unsafe { SuperBlock::<F>::from_raw(raw) };
        let found = superblock.inode(number, || F::load_exported(superblock, number, wanted));
        InodeRef::into_raw_result(found.and_then(|inode| {
            // SAFETY: The inode is alive, and its generation does not change.
            let generation = unsafe { (*inode.raw()).i_generation };
            (generation == wanted).then_some(Some(inode)).ok_or_else(errno::stale)
        }))
    }

    unsafe extern "C" fn handle_to_dentry(
        raw: *mut c::super_block,
        handle: *mut c::fid,
        length: c_int,
        kind: c_int,
    ) -> *mut c::dentry {
        // SAFETY: By the callback contract.
        unsafe { c::generic_fh_to_dentry(raw, handle, length, kind, Some(Self::find)) }
    }

    unsafe extern "C" fn handle_to_parent(
        raw: *mut c::super_block,
        handle: *mut c::fid,
        length: c_int,
        kind: c_int,
    ) -> *mut c::dentry {
        // SAFETY: By the callback contract.
        unsafe { c::generic_fh_to_parent(raw, handle, length, kind, Some(Self::find)) }
    }

    unsafe extern "C" fn parent(child: *mut c::dentry) -> *mut c::dentry {
        // SAFETY: By the callback contract. `d_obtain_alias` takes the count or an error.
        unsafe {
            let parent = F::parent(Inode::from_raw((*child).d_inode));
            c::d_obtain_alias(InodeRef::into_raw_result(parent.map(Some)))
        }
    }

    unsafe extern "C" fn commit_metadata(inode: *mut c::inode) -> c_int {
        // SAFETY: By the callback contract.
        status(F::sync_metadata(unsafe { Inode::from_raw(inode) }))
    }
}
