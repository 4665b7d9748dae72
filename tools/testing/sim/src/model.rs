// SPDX-License-Identifier: GPL-2.0

//! What a volume holds, in ordinary collections. Copies share whatever has not changed.

use simplefs_engine::engine::{
    Attributes, Block, FileKind, InodeNumber, Label, Timestamp, BLOCK_BYTES, BLOCK_SIZE,
};
use simplefs_host::is_zero;
use std::collections::BTreeMap;
use std::rc::Rc;

pub(crate) type Bytes = Rc<[u8]>;

pub(crate) static ZEROS: Block = [0; BLOCK_SIZE];

/// A file of any type.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Node {
    /// Without what depends on the layout: see [`Node::new`].
    pub(crate) attributes: Attributes,
    pub(crate) xattrs: BTreeMap<Bytes, Bytes>,
    /// As `chattr +C` makes a file or a directory.
    pub(crate) is_exempt: bool,
    pub(crate) target: Vec<u8>,
    /// In the order that a listing has.
    pub(crate) entries: Vec<(Bytes, InodeNumber)>,
    /// The blocks that are not all zeros. Bytes after the end of the file are zeros.
    pub(crate) blocks: BTreeMap<u64, Rc<Block>>,
}

impl Node {
    pub(crate) fn new(attributes: Attributes) -> Self {
        let is_directory = FileKind::from_mode(attributes.mode) == Some(FileKind::Directory);
        let size = if is_directory { 0 } else { attributes.size };
        Self {
            attributes: Attributes { size, blocks: 0, ..attributes },
            xattrs: BTreeMap::new(),
            is_exempt: false,
            target: Vec::new(),
            entries: Vec::new(),
            blocks: BTreeMap::new(),
        }
    }

    pub(crate) fn is(&self, kind: FileKind) -> bool {
        FileKind::from_mode(self.attributes.mode) == Some(kind)
    }

    /// Makes the attributes follow a change to the extended ones, or to the exemption.
    pub(crate) fn count_xattrs(&mut self) {
        let has_hidden = self.is_exempt && self.is(FileKind::Directory);
        self.attributes.has_xattrs = has_hidden || !self.xattrs.is_empty();
    }

    /// Tells this file from all others, since no two are born at the same time.
    pub(crate) fn identity(&self) -> Timestamp {
        self.attributes.btime
    }

    pub(crate) fn child(&self, name: &[u8]) -> Option<InodeNumber> {
        self.entries.iter().find(|(own, _)| **own == *name).map(|(_, inode)| *inode)
    }

    pub(crate) fn block(&self, index: u64) -> &Block {
        self.blocks.get(&index).map_or(&ZEROS, |block| block)
    }

    /// Stores the part of `block` that lies inside the file.
    pub(crate) fn set_block(&mut self, index: u64, mut block: Rc<Block>) {
        let inside = self.attributes.size.saturating_sub(index * BLOCK_BYTES);
        if inside < BLOCK_BYTES {
            Rc::make_mut(&mut block)[inside as usize..].fill(0);
        }
        if is_zero(&block[..]) {
            self.blocks.remove(&index);
        } else {
            self.blocks.insert(index, block);
        }
    }

    pub(crate) fn resize(&mut self, size: u64) {
        self.attributes.size = size;
        let last = size / BLOCK_BYTES;
        if let Some(block) = self.blocks.split_off(&last).remove(&last) {
            self.set_block(last, block);
        }
    }

    /// The first thing in which `other` differs, leaving out the size and the contents.
    pub(crate) fn metadata_difference(&self, other: &Self) -> Option<&'static str> {
        let size = other.attributes.size;
        if (Attributes { size, ..self.attributes }) != other.attributes {
            Some("attributes")
        } else if self.is_exempt != other.is_exempt {
            Some("exemption")
        } else if self.entries != other.entries {
            Some("entries")
        } else if self.xattrs != other.xattrs {
            Some("extended attributes")
        } else {
            (self.target != other.target).then_some("target")
        }
    }
}

/// The files of the live volume or of a snapshot.
pub(crate) type Tree = BTreeMap<InodeNumber, Rc<Node>>;

/// The files that have names.
pub(crate) fn named(tree: &Tree) -> impl Iterator<Item = (&InodeNumber, &Rc<Node>)> {
    tree.iter().filter(|(_, node)| node.attributes.links > 0)
}

#[derive(PartialEq, Eq)]
pub(crate) struct Frozen {
    pub(crate) name: Vec<u8>,
    pub(crate) created: Timestamp,
    pub(crate) tree: Tree,
}

/// A whole volume, without data that has not been written back.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct State {
    pub(crate) label: Label,
    pub(crate) has_checksums: bool,
    pub(crate) live: Tree,
    /// Oldest first.
    pub(crate) snapshots: Vec<Rc<Frozen>>,
}

impl State {
    /// Describes the first thing in which `found` differs.
    pub(crate) fn difference(&self, found: &Self) -> Option<String> {
        let names = |state: &Self| -> Vec<_> {
            let name = |frozen: &Frozen| frozen.name.escape_ascii().to_string();
            state.snapshots.iter().map(|frozen| (name(frozen), frozen.created.0)).collect()
        };
        if self.label != found.label {
            return Some("the label differs".into());
        } else if names(self) != names(found) {
            return Some(format!("expected snapshots {:?}, found {:?}", names(self), names(found)));
        }
        let in_snapshot = self.snapshots.iter().zip(&found.snapshots).find_map(|(own, other)| {
            let difference = tree_difference(&own.tree, &other.tree)?;
            Some(format!("in snapshot {}, {difference}", own.name.escape_ascii()))
        });
        in_snapshot.or_else(|| tree_difference(&self.live, &found.live))
    }
}

fn tree_difference(expected: &Tree, found: &Tree) -> Option<String> {
    if let Some(extra) = found.keys().find(|number| !expected.contains_key(number)) {
        return Some(format!("inode {extra} should not exist"));
    }
    expected.iter().find_map(|(number, own)| {
        let Some(other) = found.get(number) else {
            return Some(format!("inode {number} is missing"));
        };
        if own.attributes != other.attributes {
            let (own, other) = (own.attributes, other.attributes);
            return Some(format!("inode {number} should have {own:?}, and has {other:?}"));
        } else if let Some(what) = own.metadata_difference(other) {
            return Some(format!("inode {number} has the wrong {what}"));
        }
        let mut indexes = own.blocks.keys().chain(other.blocks.keys());
        let index = indexes.find(|index| own.block(**index) != other.block(**index))?;
        Some(format!("inode {number} has the wrong bytes in block {index}"))
    })
}
