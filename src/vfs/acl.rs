// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs, kept in the extended attributes that user space knows them by.

use super::{
    attributes::finish_change, c, errno, system::status, AttributeChange, FileSystem, Inode, List,
    Operations, XattrChange, XattrCondition,
};
use core::ptr;
use kernel::{
    error::{from_err_ptr, to_result},
    ffi::c_int,
    prelude::*,
};

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";

fn xattr_name(kind: c_int) -> &'static [u8] {
    if kind == c::ACL_TYPE_ACCESS {
        ACCESS
    } else {
        DEFAULT
    }
}

/// Null, or a counted reference to an ACL.
struct Acl(*mut c::posix_acl);

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: The count is ours, and null is allowed.
        unsafe { c::posix_acl_release(self.0) };
    }
}

/// The value of the attribute that holds `acl`, or none if it is null.
///
/// # Safety
///
/// `acl` must be null or valid.
unsafe fn encode(acl: *const c::posix_acl) -> Result<Option<List<u8>>> {
    if acl.is_null() {
        return Ok(None);
    }
    // SAFETY: By the requirement. The value has the size that the ACL needs.
    unsafe {
        let mut value = List::zeros(c::compat_acl_size(acl))?;
        to_result(c::compat_acl_to_xattr(acl, value.as_mut_ptr().cast(), value.len()))?;
        Ok(Some(value))
    }
}

/// Adds the ACLs that a new inode inherits to `xattrs`, and returns its mode under them.
pub(super) fn inherit<F: FileSystem>(
    directory: &Inode<F>,
    mut mode: u16,
    xattrs: &mut List<(List<u8>, List<u8>)>,
) -> Result<u16> {
    let (mut default, mut access) = (Acl(ptr::null_mut()), Acl(ptr::null_mut()));
    // SAFETY: The directory is alive. Each ACL comes back null or counted.
    to_result(unsafe {
        c::posix_acl_create(directory.raw(), &mut mode, &mut default.0, &mut access.0)
    })?;
    for (name, acl) in [(DEFAULT, &default), (ACCESS, &access)] {
        // SAFETY: It is null or counted.
        if let Some(value) = unsafe { encode(acl.0) }? {
            xattrs.push((List::joined(&[name])?, value))?;
        }
    }
    Ok(mode)
}

/// The inode's access ACL as a change to `mode` leaves it, if it has one.
pub(super) fn for_mode<F: FileSystem>(
    inode: &Inode<F>,
    mode: u16,
) -> Result<Option<(&'static [u8], List<u8>)>> {
    // SAFETY: The inode is alive. `__posix_acl_chmod` swaps our reference for one to a changed
    // copy, or for null if it fails.
    unsafe {
        let mut acl = Acl(from_err_ptr(c::get_inode_acl(inode.raw(), c::ACL_TYPE_ACCESS))?);
        if !acl.0.is_null() {
            to_result(c::__posix_acl_chmod(&mut acl.0, c::GFP_KERNEL, mode))?;
        }
        Ok(encode(acl.0)?.map(|value| (ACCESS, value)))
    }
}

fn read<F: Operations>(inode: &Inode<F>, name: &[u8]) -> Result<List<u8>> {
    loop {
        let mut value = List::zeros(F::get_xattr(inode, name, &mut [])?)?;
        // A permission check holds no lock, so the ACL can grow between the two calls.
        match F::get_xattr(inode, name, &mut value) {
            Ok(length) if length <= value.len() => {
                value.truncate(length);
                return Ok(value);
            }
            Err(error) if error != ERANGE => return Err(error),
            _ => {}
        }
    }
}

pub(super) unsafe extern "C" fn get<F: Operations>(
    raw: *mut c::inode,
    kind: c_int,
    in_rcu_walk: bool,
) -> *mut c::posix_acl {
    if in_rcu_walk {
        return ECHILD.to_ptr();
    }
    // SAFETY: By the callback contract.
    match read(unsafe { Inode::<F>::from_raw(raw) }, xattr_name(kind)) {
        // SAFETY: The value is readable, and the parser checks it.
        Ok(value) => unsafe {
            c::posix_acl_from_xattr(&raw mut c::init_user_ns, value.as_ptr().cast(), value.len())
        },
        Err(error) if error == errno::no_data() => ptr::null_mut(),
        Err(error) => error.to_ptr(),
    }
}

pub(super) unsafe extern "C" fn set<F: Operations>(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    mut acl: *mut c::posix_acl,
    kind: c_int,
) -> c_int {
    // SAFETY: By the callback contract the inode is locked, and `acl` is null or borrowed.
    status((|| unsafe {
        let inode = Inode::<F>::from_raw((*dentry).d_inode);
        let mut attributes = AttributeChange::touch(inode);
        if kind == c::ACL_TYPE_ACCESS && !acl.is_null() {
            // This drops an ACL that says no more than the mode.
            let mode = attributes.mode.insert(0);
            to_result(c::posix_acl_update_mode(idmap, inode.raw(), mode, &mut acl))?;
        }
        let value = encode(acl)?;
        let (name, condition) = (xattr_name(kind), XattrCondition::None);
        let change = XattrChange { name, value: value.as_deref(), condition };
        match F::set_xattr(inode, &change, &attributes) {
            Err(error) if error == errno::no_data() => {
                F::set_attributes(&inode.assume_locked(), &attributes)?;
            }
            result => result?,
        }
        if let Some(mode) = attributes.mode {
            // A permission check reads it without the lock.
            (&raw mut (*inode.raw()).i_mode).write_volatile(mode);
        }
        c::set_cached_acl(inode.raw(), kind, acl);
        finish_change(inode, &attributes)
    })())
}
