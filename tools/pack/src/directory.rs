// SPDX-License-Identifier: GPL-2.0

//! Reads a directory of the host into a [`Tree`].

use crate::data::{open_to_read, unreadable, FileData, Origin, Run};
use crate::{Content, Node, NodeId, Tree};
use anyhow::Result;
use rustix::fs::{lgetxattr, llistxattr, major, minor, seek, SeekFrom};
use rustix::io::Errno;
use simplefs_engine::engine::{Timestamp, BLOCK_BYTES};
use simplefs_host::{encode_device, escape_path, Xattrs};
use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Linux's limit on an attribute's value, and on the list of names.
const XATTR_BUFFER: usize = 64 << 10;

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
    /// Symbolic links are not followed. Fails if any file could not be read.
    pub fn scan(top: &Path, image: &Path) -> Result<Self> {
        let image = image.metadata().ok().filter(Metadata::is_file).as_ref().map(identity);
        let mut scanner = Scanner { tree: Self::default(), hard_links: HashMap::new() };
        let root = top.symlink_metadata().and_then(|status| scanner.add(top, &status));
        let mut pending = vec![(root.map_err(|error| unreadable(top, error))?, top.to_owned())];
        while let Some((parent, directory)) = pending.pop() {
            if scanner.tree.children(parent).is_none() {
                continue;
            }
            let mut children = Vec::new();
            for entry in fs::read_dir(&directory).map_err(|error| unreadable(&directory, error))? {
                let entry = entry.map_err(|error| unreadable(&directory, error))?;
                let path = entry.path();
                let status = entry.metadata().map_err(|error| unreadable(&path, error))?;
                if Some(identity(&status)) == image {
                    let warning = format!("{}: left out, as it is the image", escape_path(&path));
                    scanner.tree.warnings.push(warning);
                    continue;
                }
                let id = scanner.add(&path, &status).map_err(|error| unreadable(&path, error))?;
                children.push((entry.file_name().into_vec(), id));
                if status.is_dir() {
                    pending.push((id, path));
                }
            }
            scanner.tree.nodes[parent].content = Content::Directory(children.into_iter().collect());
        }
        Ok(scanner.tree)
    }
}

impl Scanner {
    fn add(&mut self, path: &Path, status: &Metadata) -> io::Result<NodeId> {
        if let Some(&id) = self.hard_links.get(&identity(status)) {
            return Ok(id);
        }
        let time = |seconds, nanoseconds| Timestamp::new(seconds, nanoseconds as u32);
        let node = Node {
            mode: status.mode() as u16,
            uid: status.uid(),
            gid: status.gid(),
            atime: time(status.atime(), status.atime_nsec()),
            mtime: time(status.mtime(), status.mtime_nsec()),
            ctime: time(status.ctime(), status.ctime_nsec()),
            xattrs: read_xattrs(path)?,
            content: read_content(path, status)?,
        };
        let id = self.tree.add(node, path.as_os_str().as_bytes());
        if status.nlink() > 1 && !status.is_dir() {
            self.hard_links.insert(identity(status), id);
        }
        Ok(id)
    }
}

/// The extended attributes of a file of the host, or of a symbolic link itself.
pub fn read_xattrs(path: &Path) -> io::Result<Xattrs> {
    // Most files have none, and are spared the buffer.
    if matches!(llistxattr(path, &mut [0; 1]), Ok(0) | Err(Errno::NOTSUP)) {
        return Ok(Xattrs::new());
    }
    let mut buffer = vec![0; XATTR_BUFFER];
    let length = llistxattr(path, &mut buffer[..])?;
    let list = buffer[..length].to_vec();
    let mut xattrs = Xattrs::new();
    for name in list.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        let length = lgetxattr(path, name, &mut buffer[..])?;
        xattrs.insert(name.to_vec(), buffer[..length].to_vec());
    }
    Ok(xattrs)
}

fn read_content(path: &Path, status: &Metadata) -> io::Result<Content> {
    Ok(if status.is_dir() {
        Content::Directory(Default::default())
    } else if status.is_symlink() {
        Content::Symlink(fs::read_link(path)?.into_os_string().into_vec())
    } else if status.is_file() {
        let size = status.len();
        // Opening it now finds an unreadable file before the target is overwritten.
        let runs = if size == 0 { Vec::new() } else { find_data(&open_to_read(path)?, status)? };
        Content::File(FileData { size, runs, origin: Origin::Path(path.to_owned()) })
    } else {
        let device = encode_device(major(status.rdev()), minor(status.rdev()));
        Content::Special { device: device.ok_or(Errno::OVERFLOW)? }
    })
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
