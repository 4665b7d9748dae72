// SPDX-License-Identifier: GPL-2.0

//! What the commands that change an image's files have in common.

use crate::offset::Offset;
use crate::reader::{describe, ImageInode};
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::IFlags;
use simplefs_engine::engine::{self, Error, InodeNumber, Timestamp, View};
use simplefs_host::{escape_path, explain, open_image_at, Access, Image};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// An image that is open for writing.
pub(crate) struct Editor {
    pub volume: Image,
    /// The time of every change.
    pub now: Timestamp,
}

impl Editor {
    /// Does `work`, and leaves the image clean whether or not that succeeds.
    pub fn run(path: &Path, offset: Offset, work: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let now = simplefs_pack::source_date()?.unwrap_or_else(simplefs_host::now);
        let editor = Self { volume: open_image_at(path, Access::Write, offset.bytes)?, now };
        let outcome = work(&editor);
        let stopped = editor.volume.stop_writing().map_err(|error| explain(&editor.volume, error));
        outcome.and(stopped.with_context(|| escape_path(path)))
    }

    pub fn check<T>(&self, outcome: engine::Result<T>) -> Result<T> {
        outcome.map_err(|error| match error {
            Error::NoSpace | Error::NoInodes => {
                anyhow!("{error}; delete files or snapshots, or make a larger image")
            }
            error => describe(&self.volume, error),
        })
    }

    pub fn inode(&self, number: InodeNumber) -> Result<ImageInode> {
        self.check(self.volume.inode(View::Live, number))
    }
}

/// Does `work` on each path. As in coreutils, one that fails does not stop the others.
pub(crate) fn each_path(paths: &[OsString], work: impl Fn(&[u8]) -> Result<()>) -> Result<()> {
    let mut last = Ok(());
    for error in paths.iter().filter_map(|path| work(path.as_bytes()).err()) {
        if let Err(earlier) = std::mem::replace(&mut last, Err(error)) {
            eprintln!("simplefs: {earlier:#}");
        }
    }
    last
}

/// Refuses an inode that has any of these `chattr` flags.
pub(crate) fn respect(inode: &ImageInode, flags: IFlags) -> Result<()> {
    if inode.attributes().flags & flags.bits() != 0 {
        bail!(
            "it or its directory is immutable or append-only; mount the volume and run chattr -ia"
        );
    }
    Ok(())
}
