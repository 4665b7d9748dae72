// SPDX-License-Identifier: GPL-2.0

//! What each inode was called at some point of the log.

use simplefs_engine::engine::{BlockNumber, FileKind, InodeNumber, Superblock, View, Volume};
use simplefs_host::{escape, Device, FileDevice, Host};
use std::collections::{BTreeSet, HashSet};
use std::io;
use std::sync::Arc;

/// Paths are cut short after this many names, so that a damaged loop of directories ends.
const MAX_DEPTH: usize = 64;

/// A name for an inode in a directory.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Link {
    pub inode: InodeNumber,
    pub directory: InodeNumber,
    pub name: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Paths(BTreeSet<Link>);

impl Paths {
    /// The names as of the last checkpoint, as far as they can be read.
    pub fn before_the_log(device: Arc<FileDevice>, superblock: &Superblock) -> Self {
        let mut paths = Self::default();
        let log = superblock.geometry.log().start;
        let Ok(volume) = Volume::open(Host::new(WithoutLog { device, log })) else { return paths };
        let (mut waiting, mut seen) = (vec![InodeNumber::ROOT], HashSet::new());
        while let Some(directory) = waiting.pop() {
            let Ok(handle) = volume.inode(View::Live, directory) else { continue };
            // Without its name an inode still has its number.
            let _ = volume.read_directory(&handle, 0, |_, name, entry| {
                if entry.kind == FileKind::Directory && seen.insert(entry.inode) {
                    waiting.push(entry.inode);
                }
                paths.add(Link { inode: entry.inode, directory, name: name.to_vec() });
                true
            });
        }
        paths
    }

    pub fn add(&mut self, link: Link) {
        self.0.insert(link);
    }

    pub fn remove(&mut self, link: &Link) {
        self.0.remove(link);
    }

    /// One of the inode's paths, escaped.
    pub fn of(&self, mut inode: InodeNumber) -> Option<String> {
        let mut path = String::new();
        for _ in 0..MAX_DEPTH {
            if inode == InodeNumber::ROOT {
                return Some(if path.is_empty() { "/".into() } else { path });
            }
            let lowest = Link { inode, directory: InodeNumber(0), name: Vec::new() };
            let link = self.0.range(lowest..).next().filter(|link| link.inode == inode)?;
            path = format!("/{}{path}", escape(&link.name));
            inode = link.directory;
        }
        Some(format!("...{path}"))
    }
}

/// A device whose log looks empty.
struct WithoutLog {
    device: Arc<FileDevice>,
    log: BlockNumber,
}

impl Device for WithoutLog {
    fn blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        if first != self.log {
            return self.device.read(first, bytes);
        }
        bytes.fill(0);
        Ok(())
    }

    fn write(&self, _: BlockNumber, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
