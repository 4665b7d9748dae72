// SPDX-License-Identifier: GPL-2.0

//! The extended attributes of the host's files.
//!
//! fakeroot and its like stand in front of the C library, so they miss rustix's system calls.

use rustix::io::Errno;
use simplefs_host::Xattrs;
use std::ffi::{CStr, CString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Linux's limit on an attribute's value, and on the list of names.
const BUFFER: usize = 64 << 10;

/// The extended attributes of a file of the host, or of a symbolic link itself.
pub fn read_xattrs(path: &Path) -> io::Result<Xattrs> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let mut xattrs = Xattrs::new();
    // fakeroot shows only the attributes that were set under it, and hides the real ones.
    if std::env::var_os("FAKEROOTKEY").is_some() {
        xattrs = gather(
            |names| Ok(rustix::fs::llistxattr(&path, names)?),
            |name, value| Ok(rustix::fs::lgetxattr(&path, name, value)?),
        )?;
    }
    xattrs.append(&mut gather(|names| list(&path, names), |name, value| get(&path, name, value))?);
    Ok(xattrs)
}

/// Sets an attribute of a file of the host, or of a symbolic link itself.
pub fn write_xattr(path: &Path, name: &[u8], value: &[u8]) -> io::Result<()> {
    let (path, name) = (CString::new(path.as_os_str().as_bytes())?, CString::new(name)?);
    let (bytes, length) = (value.as_ptr().cast(), value.len());
    // SAFETY: both strings end with a zero, and the length is that of `value`.
    let status = unsafe { libc::lsetxattr(path.as_ptr(), name.as_ptr(), bytes, length, 0) };
    length_or_error(status as isize).map(drop)
}

fn gather(
    list: impl Fn(&mut [u8]) -> io::Result<usize>,
    get: impl Fn(&CStr, &mut [u8]) -> io::Result<usize>,
) -> io::Result<Xattrs> {
    let mut xattrs = Xattrs::new();
    // Most files have none, and are spared the buffer.
    if matches!(
        list(&mut [0; 1]).map_err(|e| Errno::from_io_error(&e)),
        Ok(0) | Err(Some(Errno::NOTSUP))
    ) {
        return Ok(xattrs);
    }
    let mut buffer = vec![0; BUFFER];
    let length = list(&mut buffer)?;
    let names = buffer[..length].to_vec();
    for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let length = get(&CString::new(name)?, &mut buffer)?;
        xattrs.insert(name.to_vec(), buffer[..length].to_vec());
    }
    Ok(xattrs)
}

fn list(path: &CStr, names: &mut [u8]) -> io::Result<usize> {
    // SAFETY: the path ends with a zero, and the length is that of `names`.
    length_or_error(unsafe {
        libc::llistxattr(path.as_ptr(), names.as_mut_ptr().cast(), names.len())
    })
}

fn get(path: &CStr, name: &CStr, value: &mut [u8]) -> io::Result<usize> {
    let (bytes, length) = (value.as_mut_ptr().cast(), value.len());
    // SAFETY: both strings end with a zero, and the length is that of `value`.
    length_or_error(unsafe { libc::lgetxattr(path.as_ptr(), name.as_ptr(), bytes, length) })
}

fn length_or_error(status: isize) -> io::Result<usize> {
    status.try_into().map_err(|_| io::Error::last_os_error())
}
