// SPDX-License-Identifier: GPL-2.0

//! Where a regular file's bytes are.

use crate::stamp::{changed, Stamp};
use anyhow::{anyhow, Result};
use simplefs_engine::engine::FileBlock;
use simplefs_host::escape_path;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Bytes of a file that are not a hole.
pub(crate) struct Run {
    pub bytes: Range<u64>,
    /// Where the first of them is in the origin.
    pub stored_at: u64,
}

pub(crate) enum Origin {
    /// A file of the host, which is opened when it is needed.
    Path(PathBuf, Stamp),
    /// An archive, or the temporary file that its members were copied to.
    Archive(Arc<Store>),
}

/// The file that holds the contents of an archive's members.
pub(crate) struct Store {
    pub file: File,
    /// What to call the archive.
    pub name: PathBuf,
    /// `None` for a temporary file, which nobody else can reach.
    pub stamp: Option<Stamp>,
}

/// A regular file's size and holes, and the way to its bytes.
pub struct FileData {
    /// The size in bytes.
    pub size: u64,
    /// Sorted, not empty, and not overlapping.
    pub(crate) runs: Vec<Run>,
    pub(crate) origin: Origin,
}

impl FileData {
    /// The blocks that are not holes.
    pub fn block_ranges(&self) -> Vec<Range<FileBlock>> {
        let mut ranges: Vec<Range<FileBlock>> = Vec::new();
        for Run { bytes, .. } in &self.runs {
            let range = FileBlock::touching(bytes);
            match ranges.last_mut() {
                Some(last) if last.end >= range.start => last.end = range.end,
                _ => ranges.push(range),
            }
        }
        ranges
    }

    /// Fills `buffer` from `offset`, with zeros in holes and after the end.
    ///
    /// Fails if the file is no longer the version that was found.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let mut read = |file: &File, stamp: Option<&Stamp>| {
            let outcome = self.read_runs(file, offset, buffer);
            stamp.map_or(Ok(()), |stamp| stamp.confirm(&file.metadata()?)).and(outcome)
        };
        match &self.origin {
            Origin::Path(path, stamp) => open_to_read(path)
                .map_err(|error| blame_change(path, stamp, error))
                .and_then(|file| read(&file, Some(stamp)))
                .map_err(|error| unreadable(path, error)),
            Origin::Archive(store) => read(&store.file, store.stamp.as_ref())
                .map_err(|error| unreadable(&store.name, error)),
        }
    }

    fn read_runs(&self, file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        let first = self.runs.partition_point(|run| run.bytes.end <= offset);
        let mut filled = 0;
        for run in self.runs[first..].iter().take_while(|run| run.bytes.start < end) {
            let start = run.bytes.start.max(offset);
            let within = (start - offset) as usize..(run.bytes.end.min(end) - offset) as usize;
            buffer[filled..within.start].fill(0);
            filled = within.end;
            file.read_exact_at(&mut buffer[within], run.stored_at + (start - run.bytes.start))?;
        }
        buffer[filled..].fill(0);
        Ok(())
    }
}

/// Opens a file without changing its access time, where that is allowed.
pub(crate) fn open_to_read(path: &Path) -> io::Result<File> {
    // The name may since have come to mean a link or a FIFO.
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let open = |flags| File::options().read(true).custom_flags(flags).open(path);
    match open(flags | libc::O_NOATIME) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => open(flags),
        opened => opened,
    }
}

/// Puts `error` down to a change, if `path` no longer leads to the version that has `stamp`.
pub(crate) fn blame_change(path: &Path, stamp: &Stamp, error: io::Error) -> io::Error {
    match path.symlink_metadata() {
        Ok(status) => stamp.confirm(&status).err().unwrap_or(error),
        Err(gone) if matches!(gone.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR)) => changed(),
        Err(_) => error,
    }
}

/// Names a source that could not be read, with the remedy.
pub(crate) fn unreadable(path: &Path, error: io::Error) -> anyhow::Error {
    let path = escape_path(path);
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!(
                "{path}: cannot read it: permission denied; make it readable, or run as its owner"
            )
        }
        io::ErrorKind::NotFound => anyhow!("{path}: no such file or directory; check the path"),
        io::ErrorKind::UnexpectedEof => {
            anyhow!(
                "{path}: it changed while it was being packed; try again when nothing changes it"
            )
        }
        _ => anyhow!("{path}: cannot read it: {error}"),
    }
}
