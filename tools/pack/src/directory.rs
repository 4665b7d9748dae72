// SPDX-License-Identifier: GPL-2.0

//! Reads a directory of the host into a [`Tree`].

use crate::data::{blame_change, open_to_read, unreadable, FileData, Origin, Run};
use crate::stamp::{changed, Stamp};
use crate::{read_xattrs, Content, Filter, Node, NodeId, Tree};
use anyhow::Result;
use rustix::fs::{major, minor, seek, SeekFrom};
use rustix::io::Errno;
use simplefs_engine::engine::{Timestamp, BLOCK_BYTES};
use simplefs_host::{encode_device, escape_path};
use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

type Identity = (u64, u64);

fn identity(status: &Metadata) -> Identity {
    (status.dev(), status.ino())
}

/// Whether two paths lead to one existing file.
pub fn same_file(left: &Path, right: &Path) -> bool {
    let of = |path: &Path| path.metadata().ok().as_ref().map(identity);
    of(left).is_some() && of(left) == of(right)
}

struct Scanner {
    tree: Tree,
    hard_links: HashMap<Identity, NodeId>,
}

impl Tree {
    /// Reads `top`, which may be any kind of file, and all beneath it except the file `image`.
    ///
    /// Symbolic links are not followed. Fails if any file could not be read, or changed meanwhile.
    pub fn scan(top: &Path, image: &Path) -> Result<Self> {
        Self::scan_filtered(top, image, &Filter::default())
    }

    /// As [`Tree::scan`]. What `filter` leaves out is not read, so it need not be readable.
    pub fn scan_filtered(top: &Path, image: &Path, filter: &Filter) -> Result<Self> {
        let image = image.metadata().ok().filter(Metadata::is_file).as_ref().map(identity);
        let mut scanner = Scanner { tree: Self::default(), hard_links: HashMap::new() };
        let status = top.symlink_metadata().map_err(|error| unreadable(top, error))?;
        let filesystem = status.dev();
        let mut pending = vec![(scanner.add(top, &status)?, top.to_owned(), Stamp::of(&status))];
        while let Some((parent, directory, stamp)) = pending.pop() {
            if scanner.tree.children(parent).is_none() {
                continue;
            }
            let failed = |error| unreadable(&directory, blame_change(&directory, &stamp, error));
            let mut children = Vec::new();
            for entry in fs::read_dir(&directory).map_err(failed)? {
                let entry = entry.map_err(failed)?;
                let path = entry.path();
                if filter.excludes(path.strip_prefix(top)?.as_os_str().as_bytes()) {
                    continue;
                }
                let status = entry.metadata().map_err(|error| match error.kind() {
                    io::ErrorKind::NotFound => unreadable(&path, changed()),
                    _ => unreadable(&path, error),
                })?;
                if Some(identity(&status)) == image {
                    let warning = format!("{}: left out, as it is the image", escape_path(&path));
                    scanner.tree.warnings.push(warning);
                    continue;
                }
                let id = scanner.add(&path, &status)?;
                children.push((entry.file_name().into_vec(), id));
                if status.is_dir() && !(filter.one_file_system && status.dev() != filesystem) {
                    pending.push((id, path, Stamp::of(&status)));
                }
            }
            directory.symlink_metadata().and_then(|now| stamp.confirm(&now)).map_err(failed)?;
            scanner.tree.nodes[parent].content = Content::Directory(children.into_iter().collect());
        }
        Ok(scanner.tree)
    }
}

impl Scanner {
    fn add(&mut self, path: &Path, status: &Metadata) -> Result<NodeId> {
        if let Some(&id) = self.hard_links.get(&identity(status)) {
            return Ok(id);
        }
        let stamp = Stamp::of(status);
        let read = || Ok((read_xattrs(path)?, read_content(path, status)?));
        let (xattrs, content) =
            read().map_err(|error| unreadable(path, blame_change(path, &stamp, error)))?;
        let time = |seconds, nanoseconds| Timestamp::new(seconds, nanoseconds as u32);
        let node = Node {
            mode: status.mode() as u16,
            uid: status.uid(),
            gid: status.gid(),
            atime: time(status.atime(), status.atime_nsec()),
            mtime: time(status.mtime(), status.mtime_nsec()),
            ctime: time(status.ctime(), status.ctime_nsec()),
            xattrs,
            content,
        };
        let id = self.tree.add(node, path.as_os_str().as_bytes());
        if status.nlink() > 1 && !status.is_dir() {
            self.hard_links.insert(identity(status), id);
        }
        Ok(id)
    }
}

/// Also confirms that the file is still the one that had `status`, or leaves that to its reader.
fn read_content(path: &Path, status: &Metadata) -> io::Result<Content> {
    let (size, stamp) = (status.len(), Stamp::of(status));
    if status.is_dir() {
        return Ok(Content::Directory(Default::default()));
    }
    let content = if status.is_symlink() {
        Content::Symlink(fs::read_link(path)?.into_os_string().into_vec())
    } else if status.is_file() {
        // Opening it now finds an unreadable file before the target is overwritten.
        let runs = if size == 0 { Vec::new() } else { find_data(&open_to_read(path)?, status)? };
        Content::File(FileData { size, runs, origin: Origin::Path(path.to_owned(), stamp) })
    } else {
        let device = encode_device(major(status.rdev()), minor(status.rdev()));
        Content::Special { device: device.ok_or(Errno::OVERFLOW)? }
    };
    if !matches!(&content, Content::File(file) if !file.runs.is_empty()) {
        stamp.confirm(&path.symlink_metadata()?)?;
    }
    Ok(content)
}

fn find_data(file: &File, status: &Metadata) -> io::Result<Vec<Run>> {
    let size = status.len();
    let run = |start, end| Run { bytes: start..end, stored_at: start };
    let one_block = size <= BLOCK_BYTES && status.blocks() > 0;
    // A filesystem that cannot seek to holes has none to show.
    if one_block || seek(file, SeekFrom::Hole(0)).unwrap_or(size) >= size {
        return Ok(vec![run(0, size)]);
    }
    let mut runs = Vec::new();
    let mut end = 0;
    loop {
        let start = match seek(file, SeekFrom::Data(end)) {
            Ok(start) if start < size => start,
            Ok(_) | Err(Errno::NXIO) => return Ok(runs),
            Err(error) => return Err(error.into()),
        };
        end = seek(file, SeekFrom::Hole(start))?.clamp(start + 1, size);
        runs.push(run(start, end));
    }
}
