// SPDX-License-Identifier: GPL-2.0

//! What is to be packed: names and attributes in memory, and where to find each file's bytes.
//!
//! Directories and archives both become a [`Tree`]. Its names are sorted, so the order in which
//! they were found leaves no trace in the image.

mod acl;
mod archive;
mod data;
mod date;
mod decompress;
mod directory;
mod filter;
mod member;
mod member_node;
mod pipe;
mod stamp;
mod stream;
mod xattrs;

pub use data::FileData;
pub use date::source_date;
pub use directory::same_file;
pub use filter::{Filter, Pattern};
pub use xattrs::{read_xattrs, write_xattr};

use rustix::fs::FileType;
use simplefs_engine::engine::{self, Change, Inode, NewInode, Platform, Timestamp, Volume, Xattr};
use simplefs_host::{escape, Xattrs};
use std::collections::BTreeMap;

/// An index into [`Tree::nodes`].
pub type NodeId = usize;

/// What kind of file a [`Node`] is, and what it holds.
pub enum Content {
    /// A directory.
    Directory(BTreeMap<Vec<u8>, NodeId>),
    /// A regular file.
    File(FileData),
    /// A symbolic link and its target.
    Symlink(Vec<u8>),
    /// A device, FIFO or socket.
    Special {
        /// The device number, as an inode holds it.
        device: u32,
    },
}

/// A future inode.
pub struct Node {
    /// The type and permissions.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The time of the last access.
    pub atime: Timestamp,
    /// The time of the last change to the contents.
    pub mtime: Timestamp,
    /// The time of the last change of any kind.
    pub ctime: Timestamp,
    /// Extended attributes, ACLs among them.
    pub xattrs: Xattrs,
    /// What it holds.
    pub content: Content,
}

impl Node {
    /// One that belongs to root, for a source that says nothing of its attributes.
    fn plain(kind: FileType, permissions: u16, content: Content, now: Timestamp) -> Self {
        let (mode, xattrs) = (kind.as_raw_mode() as u16 | permissions, Xattrs::new());
        Self { mode, uid: 0, gid: 0, atime: now, mtime: now, ctime: now, xattrs, content }
    }

    /// Creates the inode, empty if it is a file or directory, in `directory` and perhaps unnamed.
    pub fn create<P: Platform>(
        &self,
        volume: &Volume<P>,
        directory: &Inode<P>,
        name: Option<&[u8]>,
        now: Timestamp,
    ) -> engine::Result<Inode<P>> {
        let xattrs: Vec<_> =
            self.xattrs.iter().map(|(name, value)| Xattr { name, value }).collect();
        let (device, target) = match &self.content {
            Content::Special { device } => (*device, &[][..]),
            Content::Symlink(target) => (0, &target[..]),
            Content::Directory(_) | Content::File(_) => (0, &[][..]),
        };
        let (mode, uid, gid) = (self.mode, self.uid, self.gid);
        let new = NewInode { mode, uid, gid, device, flags: 0, target, xattrs: &xattrs, now };
        match name {
            Some(name) => volume.create(directory, name, &new),
            None => volume.create_unnamed(directory, &new),
        }
    }

    /// The change that gives an inode this mode, owner and times.
    pub fn attributes(&self) -> Change {
        Change {
            mode: Some(self.mode),
            uid: Some(self.uid),
            gid: Some(self.gid),
            atime: Some(self.atime),
            mtime: Some(self.mtime),
            ctime: Some(self.ctime),
            ..Change::default()
        }
    }
}

/// A hierarchy of files. Hard links are several names for one node.
#[derive(Default)]
pub struct Tree {
    /// The nodes, among them any that a later member of an archive replaced.
    pub nodes: Vec<Node>,
    /// What was left out, for the user to see.
    pub warnings: Vec<String>,
}

impl Tree {
    /// The top of the tree.
    pub const ROOT: NodeId = 0;

    /// Each node that has a name, once: the root, then each directory's children, depth first.
    pub fn reachable(&self) -> Vec<NodeId> {
        let mut seen = vec![false; self.nodes.len()];
        let mut order = vec![Self::ROOT];
        let mut pending = vec![Self::ROOT];
        while let Some(id) = pending.pop() {
            if let Content::Directory(children) = &self.nodes[id].content {
                let first_sight = |child: &&NodeId| !std::mem::replace(&mut seen[**child], true);
                order.extend(children.values().filter(first_sight));
                pending.extend(children.values().rev());
            }
        }
        order
    }

    /// One of a node's paths, for messages. This searches the whole tree.
    pub fn path_of(&self, wanted: NodeId) -> Vec<u8> {
        let mut pending = vec![(Self::ROOT, b".".to_vec())];
        while let Some((id, path)) = pending.pop() {
            if id == wanted {
                return path;
            }
            if let Content::Directory(children) = &self.nodes[id].content {
                let below = |name: &[u8]| [&path[..], name].join(&b'/');
                pending.extend(children.iter().map(|(name, &child)| (child, below(name))));
            }
        }
        Vec::new()
    }

    /// Gives everything to root if asked, and removes the times that differ between two builds.
    pub fn normalise(&mut self, all_root: bool, source_date: Option<Timestamp>) {
        for node in &mut self.nodes {
            if all_root {
                (node.uid, node.gid) = (0, 0);
            }
            if let Some(date) = source_date {
                node.mtime = node.mtime.min(date);
                (node.atime, node.ctime) = (node.mtime, node.mtime);
            }
        }
    }

    /// Adds a node without the attributes that Linux could not read back from simplefs.
    fn add(&mut self, mut node: Node, path: &[u8]) -> NodeId {
        node.xattrs.retain(|name, _| {
            let namespaces = [&b"user."[..], b"trusted.", b"security."];
            let known = namespaces.iter().any(|&prefix| name.starts_with(prefix) && name != prefix)
                || [acl::ACCESS, acl::DEFAULT].contains(&&name[..]);
            if !known {
                let (path, name) = (escape(path), escape(name));
                self.warnings.push(format!("{path}: left out the foreign attribute {name}"));
            }
            known
        });
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn children(&mut self, id: NodeId) -> Option<&mut BTreeMap<Vec<u8>, NodeId>> {
        match &mut self.nodes[id].content {
            Content::Directory(children) => Some(children),
            _ => None,
        }
    }
}
