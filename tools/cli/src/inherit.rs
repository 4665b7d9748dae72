// SPDX-License-Identifier: GPL-2.0

//! What a directory passes on to a new file.

use crate::acl::{self, Acl};
use crate::reader::ImageInode;
use rustix::fs::IFlags;
use simplefs_engine::engine::{Error, FileKind, NewInode, Result, Xattr};
use simplefs_host::Image;

pub(crate) const SET_GROUP_ID: u16 = 0o2000;

/// Makes a file with its directory's group and flags, and its `default` ACL or else `umask`.
pub(crate) fn create(
    volume: &Image,
    directory: &ImageInode,
    name: Option<&[u8]>,
    mut new: NewInode<'_>,
    umask: u16,
    default: Option<Acl>,
) -> Result<ImageInode> {
    let above = directory.attributes();
    let kind = FileKind::from_mode(new.mode).ok_or(Error::Invalid)?;
    if above.mode & SET_GROUP_ID != 0 {
        new.gid = above.gid;
        new.mode |= if kind == FileKind::Directory { SET_GROUP_ID } else { 0 };
    }
    let for_files = IFlags::NODUMP | IFlags::NOATIME | IFlags::SYNC;
    new.flags = match kind {
        FileKind::Directory => above.flags & (for_files | IFlags::DIRSYNC).bits(),
        FileKind::Regular => above.flags & for_files.bits(),
        _ => 0,
    };
    let mut acls = Vec::new();
    match default.filter(|_| kind != FileKind::Symlink) {
        None => new.mode &= !umask,
        Some(default) => {
            new.mode &= !0o777 | default.permissions();
            if default.is_extended() {
                acls.push((acl::ACCESS, default.with_permissions(new.mode)));
            }
            if kind == FileKind::Directory {
                acls.push((acl::DEFAULT, default));
            }
        }
    }
    let xattrs = &Vec::from_iter(acls.iter().map(|(name, acl)| Xattr { name, value: acl.bytes() }));
    let new = NewInode { xattrs, ..new };
    match name {
        Some(name) => volume.create(directory, name, &new),
        None => volume.create_unnamed(directory, &new),
    }
}
