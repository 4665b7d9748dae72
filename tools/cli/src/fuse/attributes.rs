// SPDX-License-Identifier: GPL-2.0

//! Requests about an inode's attributes, plain and extended.

use super::files::{flags_of, forbid, refuse, Files, Result, Status, PROTECTED};
use crate::acl::{self, Acl};
use crate::inherit::SET_GROUP_ID;
use crate::reader::ImageInode;
use fuser::{Errno, INodeNo, Owner};
use rustix::fs::{IFlags, XattrFlags};
use simplefs_engine::engine::{Change, Error, XattrMode};
use simplefs_host::{now, Contents};

const SECONDS_A_DAY: i64 = 24 * 60 * 60;

/// The module stores no other attributes, so it could not show or remove them.
fn check_namespace(name: &[u8]) -> Result {
    let namespaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match namespaces.iter().find_map(|prefix| name.strip_prefix(*prefix)) {
        Some(b"") => refuse(Errno::EINVAL),
        None if name != acl::ACCESS && name != acl::DEFAULT => refuse(Errno::EOPNOTSUPP),
        _ => Ok(()),
    }
}

impl Files {
    /// Updates the access time as `relatime` does. A failure must not fail the read.
    pub fn note_access(&self, inode: &ImageInode) {
        let (old, now) = (inode.attributes(), now());
        let is_old = old.atime <= old.mtime.max(old.ctime)
            || now.seconds() - old.atime.seconds() >= SECONDS_A_DAY;
        if is_old
            && self.volume.is_writable()
            && !flags_of(inode).intersects(IFlags::NOATIME | IFlags::IMMUTABLE)
        {
            let _ = self
                .volume
                .set_attributes(inode, &Change { atime: Some(now), ..Change::default() });
        }
    }

    pub fn set_attributes(
        &self,
        number: INodeNo,
        size: Option<u64>,
        mut change: Change,
    ) -> Result<Status> {
        let inode = self.get(number)?;
        forbid(inode, PROTECTED)?;
        if let Some(size) = size {
            change.mtime = change.mtime.or(change.ctime);
            self.volume.truncate(inode, size, &change)?;
        }
        let acl = change.mode.map(|_| self.acl(inode, acl::ACCESS)).transpose()?.flatten();
        match acl.zip(change.mode).map(|(acl, mode)| acl.with_permissions(mode)) {
            Some(acl) => self.volume.set_xattr(
                inode,
                acl::ACCESS,
                Some(acl.bytes()),
                XattrMode::Either,
                &change,
            )?,
            None => self.volume.set_attributes(inode, &change)?,
        }
        self.status(number)
    }

    fn xattr(&self, inode: &ImageInode, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = match self.volume.get_xattr(inode, name, &mut []) {
            Err(Error::NoAttribute) => return Ok(None),
            length => vec![0; length?],
        };
        self.volume.get_xattr(inode, name, &mut value)?;
        Ok(Some(value))
    }

    pub fn acl(&self, inode: &ImageInode, name: &[u8]) -> Result<Option<Acl>> {
        let value = self.xattr(inode, name)?;
        value.map(|value| Acl::parse(value).map_or(refuse(Errno::EINVAL), Ok)).transpose()
    }

    pub fn get_xattr(&self, number: INodeNo, name: &[u8]) -> Result<Vec<u8>> {
        check_namespace(name)?;
        Ok(self.xattr(self.get(number)?, name)?.ok_or(Error::NoAttribute)?)
    }

    /// The names, each followed by a zero byte.
    pub fn list_xattrs(&self, number: INodeNo, is_root: bool) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        self.volume.list_xattrs(self.get(number)?, |name| {
            if is_root || !name.starts_with(b"trusted.") {
                names.extend(name.iter().chain(&[0]));
            }
            Ok(())
        })?;
        Ok(names)
    }

    /// Sets an attribute, or removes it if there is no `value`.
    pub fn set_xattr(
        &self,
        number: INodeNo,
        name: &[u8],
        mut value: Option<&[u8]>,
        flags: XattrFlags,
        caller: Owner,
    ) -> Result {
        let inode = self.get(number)?;
        check_namespace(name)?;
        forbid(inode, PROTECTED)?;
        let mut change = Change { ctime: Some(now()), ..Change::default() };
        if let Some(bytes) = value.filter(|_| name == acl::ACCESS) {
            let (acl, old) =
                (Acl::parse(bytes.to_vec()).ok_or(Error::Invalid)?, inode.attributes());
            // A request does not list the caller's other groups.
            let lost = if caller.uid == 0 || caller.gid == old.gid { 0 } else { SET_GROUP_ID };
            change.mode = Some(old.mode & !(0o777 | lost) | acl.permissions());
            value = value.filter(|_| acl.is_extended());
        }
        let mode = match flags {
            XattrFlags::CREATE => XattrMode::Create,
            XattrFlags::REPLACE => XattrMode::Replace,
            _ => XattrMode::Either,
        };
        match self.volume.set_xattr(inode, name, value, mode, &change) {
            Err(Error::NoAttribute) if name == acl::ACCESS || name == acl::DEFAULT => {
                Ok(self.volume.set_attributes(inode, &change)?)
            }
            outcome => Ok(outcome?),
        }
    }
}
