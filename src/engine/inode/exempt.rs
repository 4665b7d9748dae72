// SPDX-License-Identifier: GPL-2.0

//! Files that are exempt from checksums and overwritten in place, as `chattr +C` asks.

use super::{Change, Inode, XattrMode, RECORD_CHANGE};
use crate::engine::base::{Error, Lock, Platform, Result};
use crate::engine::format::{FileKind, InodeRecord, EXEMPT_XATTR};
use crate::engine::volume::Volume;
use core::sync::atomic::Ordering;

impl<P: Platform> Inode<P> {
    #[inline]
    pub(in crate::engine) fn is_exempt_file(&self) -> bool {
        self.is_exempt.load(Ordering::Acquire)
    }
}

impl<P: Platform> Volume<P> {
    /// Whether a file is exempt, or a directory makes its new files and subdirectories so.
    pub fn is_exempt(&self, inode: &Inode<P>) -> Result<bool> {
        if !inode.body.read().record.is(FileKind::Directory) {
            return Ok(inode.is_exempt_file());
        }
        match self.get_xattr(inode, EXEMPT_XATTR, &mut []) {
            Err(Error::NoAttribute) => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Changes that. Fails with [`Error::Invalid`] unless `inode` is a directory or an empty file.
    pub fn set_exempt(&self, inode: &Inode<P>, is_exempt: bool) -> Result {
        if self.is_exempt(inode)? == is_exempt {
            return Ok(());
        } else if inode.body.read().record.is(FileKind::Directory) {
            let value = is_exempt.then_some(&[][..]);
            return self.set_xattr(
                inode,
                EXEMPT_XATTR,
                value,
                XattrMode::Either,
                &Change::default(),
            );
        }
        self.mark_exempt(inode, is_exempt, false)
    }

    /// Durably exempts a file whatever it holds, as swap needs. None of its writes is pending.
    pub fn drop_checksums(&self, inode: &Inode<P>) -> Result {
        if self.superblock().checksums().is_none() || inode.is_exempt_file() {
            return Ok(());
        }
        self.mark_exempt(inode, true, true)?;
        // Data that went through the log must be home before anything else writes there.
        self.checkpoint()
    }

    fn mark_exempt(&self, inode: &Inode<P>, is_exempt: bool, may_have_data: bool) -> Result {
        self.update(RECORD_CHANGE, |transaction| {
            transaction.change(inode, |_, body| {
                let is_busy = body.pending.any() || body.record.has(InodeRecord::TRUNCATING);
                let has_data = body.record.size > 0 && !may_have_data;
                if !body.record.is(FileKind::Regular) || is_busy || has_data {
                    return Err(Error::Invalid);
                }
                body.record.set_exempt(is_exempt);
                inode.is_exempt.store(is_exempt, Ordering::Release);
                inode.version.add(1);
                Ok(())
            })
        })
    }
}
