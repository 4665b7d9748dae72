// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, and the targets of symbolic links, which are stored the same way.

use super::blob::Blob;
use super::{Body, Change, Inode};
use crate::engine::base::{name_hash, Error, Lock, Platform, Result};
use crate::engine::format::{
    FileKind, InodeRecord, ItemKind, Key, Superblock, EXEMPT_XATTR, MAX_NAME, MAX_XATTR_VALUE,
};
use crate::engine::transaction::{Cost, Priority, Reader};
use crate::engine::volume::{Update, Volume};

/// The key of the first item of a link's target.
pub(in crate::engine) const TARGET_KEY: Key = ItemKind::Symlink.key(0, 0);

fn xattr_key(superblock: &Superblock, name: &[u8]) -> Key {
    ItemKind::Xattr.key(name_hash(&superblock.hash_seed, name), 0)
}

/// An extended attribute.
#[derive(Clone, Copy, Debug)]
pub struct Xattr<'a> {
    /// The whole name, such as `user.colour`.
    pub name: &'a [u8],
    /// The value.
    pub value: &'a [u8],
}

/// What must be so before an attribute is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing. Removing an attribute that does not exist then succeeds.
    Either,
    /// It does not exist.
    Create,
    /// It exists.
    Replace,
}

/// What is stored under the key for a name.
enum Occupant {
    Nothing,
    Attribute(Blob),
    /// An attribute of another name with the same 56-bit hash.
    Collision,
}

impl<P: Platform> Volume<P> {
    /// Checks `xattr` against the format's limits, and describes how it would be stored.
    pub(in crate::engine) fn xattr_blob(&self, xattr: &Xattr<'_>) -> Result<Blob> {
        if xattr.name.is_empty() || xattr.name.contains(&0) {
            Err(Error::Invalid)
        } else if xattr.name.len() > MAX_NAME || xattr.value.len() > MAX_XATTR_VALUE {
            Err(Error::OutOfRange)
        } else {
            Ok(Blob::new(xattr_key(self.superblock(), xattr.name), xattr.name, xattr.value))
        }
    }

    /// Checks that one inode can have all of `xattrs`, and returns the further leaves they fill.
    pub(in crate::engine) fn check_xattrs(&self, xattrs: &[Xattr<'_>]) -> Result<u64> {
        let mut leaves = 0;
        for (index, xattr) in xattrs.iter().enumerate() {
            leaves += 1 + self.xattr_blob(xattr)?.extra_leaves();
            let key = xattr_key(self.superblock(), xattr.name);
            if xattrs
                .iter()
                .take(index)
                .any(|earlier| xattr_key(self.superblock(), earlier.name) == key)
            {
                return Err(Error::Exists);
            }
        }
        Ok(leaves)
    }

    /// Copies an attribute's value to `buffer`, unless that is empty, and returns its length.
    pub fn get_xattr(&self, inode: &Inode<P>, name: &[u8], buffer: &mut [u8]) -> Result<usize> {
        let (body, reader) = (inode.body.read(), self.reader(inode.view));
        let Occupant::Attribute(blob) = body.find_xattr(reader, name)? else {
            return Err(Error::NoAttribute);
        };
        if !buffer.is_empty() {
            blob.read(&body.tree, reader, buffer)?;
        }
        Ok(blob.value_length)
    }

    /// Calls `visit` on the name of each attribute. Locks are held meanwhile.
    pub fn list_xattrs(&self, inode: &Inode<P>, mut visit: impl FnMut(&[u8]) -> Result) -> Result {
        let body = inode.body.read();
        body.tree.scan(self.reader(inode.view), ItemKind::Xattr.keys_from(0), |item| {
            if item.key.minor == 0 {
                let (_, name) = Blob::parse(&item)?;
                item.require(
                    item.key == xattr_key(self.superblock(), name),
                    "an attribute's hash is wrong",
                )?;
                if name != EXEMPT_XATTR {
                    visit(name)?;
                }
            }
            Ok(None::<()>)
        })?;
        Ok(())
    }

    /// Sets an attribute, or removes it if there is no `value`, together with `change`.
    pub fn set_xattr(
        &self,
        inode: &Inode<P>,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        change: &Change,
    ) -> Result {
        let xattr = Xattr { name, value: value.unwrap_or_default() };
        let new = self.xattr_blob(&xattr)?;
        let old = match (inode.body.read().find_xattr(self.reader(inode.view), name)?, mode) {
            (Occupant::Attribute(_), XattrMode::Create) => return Err(Error::Exists),
            (Occupant::Attribute(blob), _) => Some(blob),
            (_, XattrMode::Replace) => return Err(Error::NoAttribute),
            (Occupant::Collision, _) if value.is_some() => return Err(Error::NoSpace),
            _ => None,
        };
        let records = 1 + old.map_or(0, |old| old.extra_leaves());
        let cost = match value {
            // A `chmod` rewrites the ACL, and must work on a full volume.
            Some(_) if old.is_some_and(|old| old.value_length >= new.value_length) => {
                Cost::new(Priority::Rearranging, 2, 1, records)
            }
            Some(_) => Cost::new(Priority::Ordinary, 2, 1, records),
            None => Cost::new(Priority::Removing, 0, 1, records),
        };
        self.update(Cost { leaves: new.extra_leaves(), ..cost }, |transaction| {
            transaction.change(inode, |transaction, body| {
                body.record = change.applied_to(&body.record);
                if let Some(old) = old {
                    old.remove(&mut body.tree, transaction)?;
                }
                if value.is_some() {
                    return transaction.add_xattr(body, &xattr);
                }
                let left =
                    body.tree.first_key(transaction.reader(), ItemKind::Xattr.keys_from(0))?;
                body.record.set(InodeRecord::HAS_XATTRS, left.is_some());
                Ok(())
            })
        })
    }

    /// Copies a symbolic link's target to `buffer` and returns its length.
    pub fn read_link(&self, inode: &Inode<P>, buffer: &mut [u8]) -> Result<usize> {
        let (body, reader) = (inode.body.read(), self.reader(inode.view));
        if !body.record.is(FileKind::Symlink) {
            return Err(Error::Invalid);
        }
        let impossible = Error::corrupt(body.tree.root_block(), "a link's target is impossible");
        let blob = body.tree.get(reader, TARGET_KEY, |item| Ok(Blob::parse(&item)?.0))?;
        let blob =
            blob.filter(|blob| blob.value_length as u64 == body.record.size).ok_or(impossible)?;
        blob.read(&body.tree, reader, buffer)?;
        if buffer[..blob.value_length].contains(&0) {
            Err(impossible)
        } else {
            Ok(blob.value_length)
        }
    }
}

impl<P: Platform> Body<P> {
    fn find_xattr(&self, reader: Reader<'_, P>, name: &[u8]) -> Result<Occupant> {
        if !self.record.has(InodeRecord::HAS_XATTRS) {
            return Ok(Occupant::Nothing);
        }
        let occupant = self.tree.get(reader, xattr_key(reader.superblock(), name), |item| {
            let (blob, own) = Blob::parse(&item)?;
            Ok(if own == name { Occupant::Attribute(blob) } else { Occupant::Collision })
        })?;
        Ok(occupant.unwrap_or(Occupant::Nothing))
    }
}

impl<P: Platform> Update<'_, P> {
    /// Adds an attribute whose key is free.
    pub(in crate::engine) fn add_xattr(&mut self, body: &mut Body<P>, xattr: &Xattr<'_>) -> Result {
        body.record.set(InodeRecord::HAS_XATTRS, true);
        self.volume.xattr_blob(xattr)?.insert(&mut body.tree, self, xattr.name, xattr.value)
    }
}
