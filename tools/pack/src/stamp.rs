// SPDX-License-Identifier: GPL-2.0

//! Notices that a file of the host has changed.
//!
//! A file is looked at first and read later, in pieces. If its stamp is still the same after the
//! last piece, all of them are of the one version whose size and attributes were noted.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;

/// What tells one version of a file from another.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    identity: (u64, u64),
    mode: u32,
    size: u64,
    mtime: (i64, i64),
    ctime: (i64, i64),
    links: u64,
}

impl Stamp {
    pub fn of(status: &Metadata) -> Self {
        Self {
            identity: (status.dev(), status.ino()),
            mode: status.mode(),
            size: status.len(),
            mtime: (status.mtime(), status.mtime_nsec()),
            ctime: (status.ctime(), status.ctime_nsec()),
            links: status.nlink(),
        }
    }

    /// Fails unless `status` is of the same version.
    pub fn confirm(&self, status: &Metadata) -> io::Result<()> {
        let now = Self::of(status);
        let is_same_file = (now.identity, now.mode) == (self.identity, self.mode);
        // Only the change time betrays a writer that puts the other back. But a build that runs
        // beside this one moves it too, harmlessly, when it makes or removes a hard link.
        let is_untouched = (now.size, now.mtime) == (self.size, self.mtime)
            && (now.ctime == self.ctime || now.links != self.links);
        // A directory may gain names meanwhile, such as the image's.
        if is_same_file && (is_untouched || status.is_dir()) {
            return Ok(());
        }
        Err(changed())
    }
}

/// The error for a file that is no longer what it was.
pub(crate) fn changed() -> io::Error {
    io::ErrorKind::UnexpectedEof.into()
}
