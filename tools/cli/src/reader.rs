// SPDX-License-Identifier: GPL-2.0

//! Reads the files of an image, or of one of its snapshots.

use crate::offset::Offset;
use crate::output::warn;
use anyhow::{anyhow, bail, Context, Result};
use clap::Args;
use simplefs_engine::engine::{self, Error, Inode, InodeNumber, View};
use simplefs_host::{
    escape, escape_path, explain, open_image_at, usage_by_kernel, Access, Contents, FileDevice,
    Host, Image, Names,
};
use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// How much of a file is in memory at a time.
pub(crate) const CHUNK: usize = 1 << 20;

pub(crate) type ImageInode = Inode<Host<FileDevice>>;

/// The arguments that say what to read.
#[derive(Args)]
pub(crate) struct Source {
    /// An image file or block device
    pub image: PathBuf,

    /// Read this snapshot and not the live files
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<OsString>,

    #[command(flatten)]
    pub offset: Offset,
}

impl Source {
    pub fn open(&self) -> Result<Reader> {
        let volume = open_to_read(&self.image, self.offset)?;
        let view = view_of(&volume, self.snapshot.as_deref());
        Ok(Reader { view: view.with_context(|| escape_path(&self.image))?, volume })
    }
}

/// Warns that a mounted image may change while it is read.
pub(crate) fn warn_if_mounted(path: &Path) {
    if let Some(usage) = usage_by_kernel(path) {
        warn(format_args!("{} {usage} for results that are sure to be current", escape_path(path)));
    }
}

/// Opens an image that will never be written to, with its journal replayed in memory.
pub(crate) fn open_to_read(path: &Path, offset: Offset) -> Result<Image> {
    warn_if_mounted(path);
    open_image_at(path, Access::Read, offset.bytes)
}

/// The view of the named snapshot, or the live one.
pub(crate) fn view_of(volume: &Image, snapshot: Option<&OsStr>) -> Result<View> {
    let Some(name) = snapshot.map(OsStr::as_bytes) else { return Ok(View::Live) };
    match volume.open_snapshot(name) {
        Ok(epoch) => Ok(View::Snapshot(epoch)),
        Err(Error::NotFound | Error::Invalid | Error::NameTooLong) => {
            Err(crate::snapshot::unknown(name))
        }
        Err(error) => Err(explain(volume, error)),
    }
}

/// Finds `path` in a volume, with an error that a user can act on.
pub(crate) fn find(volume: &Image, view: View, path: &[u8], follow: bool) -> Result<InodeNumber> {
    let found = volume.resolve(view, path, follow).map_err(|error| match error {
        Error::NotFound => anyhow!("no such file in the image; simplefs ls lists what is there"),
        Error::TooManyLinks => anyhow!("too many levels of symbolic links"),
        error => describe(volume, error),
    });
    found.with_context(|| escape(path))
}

/// Explains an error that came of following a directory entry.
pub(crate) fn describe(volume: &Image, error: Error) -> anyhow::Error {
    match error {
        Error::Stale => anyhow!("its name leads to a free inode; run fsck.simplefs"),
        error => explain(volume, error),
    }
}

/// Refuses the second sight of a directory, so that no walk of a damaged image is endless.
#[derive(Default)]
pub(crate) struct Visited(HashSet<InodeNumber>);

impl Visited {
    pub fn enter(&mut self, directory: InodeNumber) -> Result<()> {
        if !self.0.insert(directory) {
            bail!("directory inode {directory} has two names; run fsck.simplefs");
        }
        Ok(())
    }
}

/// Adds a name to a path, which may be empty.
pub(crate) fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    let slash = if path.is_empty() || path.ends_with(b"/") { &b""[..] } else { b"/" };
    [path, slash, name].concat()
}

/// One view of an image.
pub(crate) struct Reader {
    pub volume: Image,
    pub view: View,
}

impl Reader {
    pub fn check<T>(&self, outcome: engine::Result<T>) -> Result<T> {
        outcome.map_err(|error| describe(&self.volume, error))
    }

    pub fn inode(&self, number: InodeNumber) -> Result<ImageInode> {
        self.check(self.volume.inode(self.view, number))
    }

    pub fn find(&self, path: &[u8], follow: bool) -> Result<ImageInode> {
        self.inode(find(&self.volume, self.view, path, follow)?).with_context(|| escape(path))
    }

    /// A directory's names, sorted.
    pub fn children(&self, directory: &ImageInode) -> Result<Vec<(Vec<u8>, InodeNumber)>> {
        let entries = self.check(self.volume.entries(directory))?;
        let mut children: Vec<_> = entries.into_iter().map(|(name, to)| (name, to.inode)).collect();
        children.sort_unstable();
        Ok(children)
    }

    /// Passes `bytes` of a file to `sink` a chunk at a time, with each chunk's offset.
    pub fn stream(
        &self,
        file: &ImageInode,
        bytes: Range<u64>,
        mut sink: impl FnMut(u64, &[u8]) -> std::io::Result<()>,
    ) -> Result<()> {
        let chunk_at = |offset: u64| (bytes.end - offset).min(CHUNK as u64) as usize;
        let mut buffer = vec![0; chunk_at(bytes.start)];
        for offset in bytes.clone().step_by(CHUNK) {
            let chunk = &mut buffer[..chunk_at(offset)];
            let length = self.check(self.volume.read_at(file, offset, chunk))?;
            sink(offset, &chunk[..length])?;
        }
        Ok(())
    }
}

/// The kind of an inode.
pub(crate) fn file_type(mode: u16) -> rustix::fs::FileType {
    rustix::fs::FileType::from_raw_mode(mode.into())
}
