// SPDX-License-Identifier: GPL-2.0

//! Extended attributes in the `user`, `trusted` and `security` namespaces.

use super::{
    attributes::finish_change,
    c, is_administrator,
    system::{c_string, count_or_status, status},
    AttributeChange, FileSystem, Inode, List, Operations,
};
use core::ffi::CStr;
use core::{ffi::c_void, marker::PhantomData, ptr, slice};
use kernel::{error::to_result, ffi::c_int, prelude::*};

const TRUSTED: &CStr = c"trusted.";
const SECURITY: &CStr = c"security.";

/// Extended attributes, by their full names. ACLs are among them.
pub(crate) trait XattrOperations: FileSystem {
    /// Copies a value and returns its length. An empty buffer asks for the length alone.
    fn get_xattr(inode: &Inode<Self>, name: &[u8], value: &mut [u8]) -> Result<usize>;

    /// Gives each name to `visit`, which only copies it.
    fn list_xattrs(inode: &Inode<Self>, visit: impl FnMut(&[u8])) -> Result;

    /// Stores both changes, or neither.
    fn set_xattr(
        inode: &Inode<Self>,
        change: &XattrChange<'_>,
        attributes: &AttributeChange,
    ) -> Result;
}

/// A change to one extended attribute.
pub(crate) struct XattrChange<'a> {
    pub(crate) name: &'a [u8],
    /// None removes it.
    pub(crate) value: Option<&'a [u8]>,
    pub(crate) condition: XattrCondition,
}

/// What must be true of an extended attribute before it is set.
#[derive(Clone, Copy)]
pub(crate) enum XattrCondition {
    None,
    Absent,
    Present,
}

/// Adds the labels that security modules give a new inode to `xattrs`.
///
/// # Safety
///
/// The pointers must be valid, and nobody else may use the new inode yet.
pub(super) unsafe fn security_labels(
    inode: *mut c::inode,
    directory: *mut c::inode,
    name: *const c::qstr,
    xattrs: &mut List<(List<u8>, List<u8>)>,
) -> Result {
    unsafe extern "C" fn collect(
        _inode: *mut c::inode,
        mut label: *const c::xattr,
        xattrs: *mut c_void,
    ) -> c_int {
        // SAFETY: `xattrs` is the list passed below. The labels end with one that has no name.
        status((|| unsafe {
            let xattrs = &mut *xattrs.cast::<List<(List<u8>, List<u8>)>>();
            while !(*label).name.is_null() {
                let suffix = c_string((*label).name).to_bytes();
                let value = bytes((*label).value, (*label).value_len).unwrap_or_default();
                let name = List::joined(&[SECURITY.to_bytes(), suffix])?;
                xattrs.push((name, List::joined(&[value])?))?;
                label = label.add(1);
            }
            Ok(())
        })())
    }
    let xattrs = ptr::from_mut(xattrs).cast();
    // SAFETY: By the requirements.
    to_result(unsafe {
        c::security_inode_init_security(inode, directory, name, Some(collect), xattrs)
    })
}

/// # Safety
///
/// `start` must be null, or readable for `length` bytes during `'a`.
unsafe fn bytes<'a>(start: *const c_void, length: usize) -> Option<&'a [u8]> {
    // SAFETY: By the requirement.
    (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), length) })
}

/// The buffer that the VFS wants filled. It may come uninitialised, so it is zeroed.
///
/// # Safety
///
/// `start` must be null, or writable for `length` bytes by us alone during `'a`.
unsafe fn output<'a>(start: *mut u8, length: usize) -> &'a mut [u8] {
    if start.is_null() {
        return &mut [];
    }
    // SAFETY: By the requirement.
    unsafe {
        start.write_bytes(0, length);
        slice::from_raw_parts_mut(start, length)
    }
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const HANDLERS: &'static [*const c::xattr_handler] =
        &[&Self::handler(c"user."), &Self::handler(TRUSTED), &Self::handler(SECURITY), ptr::null()];

    const fn handler(prefix: &'static CStr) -> c::xattr_handler {
        c::xattr_handler {
            name: ptr::null(),
            prefix: prefix.as_ptr().cast(),
            flags: 0,
            list: None,
            get: Some(Self::get),
            set: Some(Self::set),
        }
    }

    unsafe extern "C" fn get(
        handler: *const c::xattr_handler,
        _dentry: *mut c::dentry,
        inode: *mut c::inode,
        suffix: *const u8,
        buffer: *mut c_void,
        size: usize,
    ) -> c_int {
        // SAFETY: By the callback contract. The suffix points into the full name.
        let (inode, name, value) = unsafe {
            let name = c_string(c::xattr_full_name(handler, suffix));
            (Inode::<F>::from_raw(inode), name.to_bytes(), output(buffer.cast(), size))
        };
        // The VFS copies as many bytes as we say.
        let fits = |length| if size == 0 || length <= size { Ok(length) } else { Err(ERANGE) };
        count_or_status(F::get_xattr(inode, name, value).and_then(fits)) as c_int
    }

    unsafe extern "C" fn set(
        handler: *const c::xattr_handler,
        _idmap: *mut c::mnt_idmap,
        _dentry: *mut c::dentry,
        inode: *mut c::inode,
        suffix: *const u8,
        value: *const c_void,
        size: usize,
        flags: c_int,
    ) -> c_int {
        // SAFETY: By the callback contract. The suffix points into the full name.
        let (inode, name, value) = unsafe {
            let name = c_string(c::xattr_full_name(handler, suffix));
            (Inode::<F>::from_raw(inode), name.to_bytes(), bytes(value, size))
        };
        let condition = match flags {
            _ if flags & c::XATTR_CREATE != 0 => XattrCondition::Absent,
            _ if flags & c::XATTR_REPLACE != 0 => XattrCondition::Present,
            _ => XattrCondition::None,
        };
        let attributes = AttributeChange::touch(inode);
        let result = F::set_xattr(inode, &XattrChange { name, value, condition }, &attributes);
        status(result.and_then(|()| finish_change(inode, &attributes)))
    }

    pub(super) unsafe extern "C" fn list(
        dentry: *mut c::dentry,
        buffer: *mut u8,
        size: usize,
    ) -> isize {
        // SAFETY: By the callback contract.
        let (inode, out) =
            unsafe { (Inode::<F>::from_raw((*dentry).d_inode), output(buffer, size)) };
        let mut length = 0;
        let result = F::list_xattrs(inode, |name| {
            if name.starts_with(TRUSTED.to_bytes()) && !is_administrator() {
                return;
            }
            // The zero after each name is there already.
            if let Some(slot) = out.get_mut(length..length + name.len()) {
                slot.copy_from_slice(name);
            }
            length += name.len() + 1;
        });
        count_or_status(result.and(if size == 0 || length <= size {
            Ok(length)
        } else {
            Err(ERANGE)
        }))
    }
}
