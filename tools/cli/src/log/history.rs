// SPDX-License-Identifier: GPL-2.0

//! Recovers the meaning of a commit, which holds only bytes.
//!
//! The blocks' homes are as the last checkpoint left them. Applying the commits in turn gives each
//! block before and after each commit, and the two are decoded and compared. Items are gathered
//! from all of a commit's blocks first, so those that only moved between nodes cancel out.

use super::commits::Commit;
use crate::runs::Runs;
use simplefs_engine::engine::format::{
    granule_runs, BlockKind, Field, Header, InodeRecord, Key, LedgerTree, Node, Seed, State, BODY,
    CHECKSUMS_KIND, MAX_LEVEL,
};
use simplefs_engine::engine::{
    Bitmap, Block, BlockNumber, Error, Geometry, InodeNumber, Label, Region, Result, Superblock,
    BLOCK_SIZE,
};
use simplefs_host::{Device, Host};
use std::collections::{BTreeMap, BTreeSet, HashMap};

pub(crate) const LEDGER: [LedgerTree; 5] = [
    LedgerTree::Orphans,
    LedgerTree::References,
    LedgerTree::Snapshots,
    LedgerTree::Copies,
    LedgerTree::Retained,
];

const KINDS: [(BlockKind, &str); 7] = [
    (BlockKind::Superblock, "superblock"),
    (BlockKind::State, "state"),
    (BlockKind::Inodes, "inodes"),
    (BlockKind::Bitmap, "bitmap"),
    (BlockKind::Summary, "bitmap summary"),
    (BlockKind::Node, "tree node"),
    (BlockKind::Ledger, "ledger node"),
];

/// The owner of the ledger's nodes.
const NO_INODE: InodeNumber = InodeNumber(0);

pub(super) type Items = BTreeMap<Key, Vec<u8>>;

/// What the blocks of a commit hold, on one side of it.
#[derive(Default)]
pub(super) struct Contents {
    pub inodes: BTreeMap<InodeNumber, InodeRecord>,
    pub items: BTreeMap<InodeNumber, Items>,
    /// The items of all the ledger's trees, since a node does not say which it belongs to.
    pub ledger: BTreeSet<(Key, Vec<u8>)>,
    /// The nodes that these blocks point to, with their owners and levels.
    pub nodes: BTreeMap<BlockNumber, (InodeNumber, u16)>,
    /// The same nodes by owner.
    children: BTreeSet<(InodeNumber, BlockNumber)>,
    pub used_inodes: Runs,
    pub used_blocks: Runs,
    pub state: Option<State>,
    pub label: Option<Label>,
}

impl Contents {
    pub fn nodes_of(&self, inode: InodeNumber) -> impl Iterator<Item = BlockNumber> + '_ {
        self.children
            .range((inode, BlockNumber(0))..=(inode, BlockNumber(u64::MAX)))
            .map(|(_, at)| *at)
    }

    fn add_node(&mut self, owner: InodeNumber, bytes: &[u8], at: BlockNumber) -> Result {
        let node = Node::new(bytes, at)?;
        for index in 0..node.count() {
            let item = node.item(index)?;
            if node.level() > 0 {
                let child = item.decode()?;
                self.nodes.insert(child, (owner, node.level() - 1));
                self.children.insert((owner, child));
            } else if owner == NO_INODE {
                self.ledger.insert((item.key, item.value.to_vec()));
            } else {
                self.items.entry(owner).or_default().insert(item.key, item.value.to_vec());
            }
        }
        Ok(())
    }

    /// Adds a block that lies outside the data region.
    fn add_fixed(&mut self, geometry: &Geometry, at: BlockNumber, block: &Block) -> Result {
        let is_in = |region: Region| region.contains(Region::single(at));
        if is_in(geometry.inode_store) {
            let per_block = geometry.inodes_per_block();
            let first = (at - geometry.inode_store.start) * per_block + 1;
            for number in (first..first + per_block).map(|number| InodeNumber(number as u32)) {
                let slot = &block[geometry.locate(number).ok_or(Error::Invalid)?.1];
                let (record, root) = InodeRecord::split(slot).ok_or(Error::Invalid)?;
                if !record.is_free() {
                    self.inodes.insert(number, record);
                    self.add_node(number, root, at)?;
                }
            }
        } else if is_in(geometry.inode_bitmap) {
            add_group(&mut self.used_inodes, Bitmap::of_inodes(geometry), 1, at, block);
        } else if is_in(geometry.block_bitmap) {
            let first = geometry.data.start.0;
            add_group(&mut self.used_blocks, Bitmap::of_blocks(geometry), first, at, block);
        } else if at == geometry.state {
            self.state = State::at(block, BODY.start);
            for tree in LEDGER {
                self.add_node(NO_INODE, &block[tree.root()], at)?;
            }
        } else if at == BlockNumber(0) {
            self.label = Superblock::at(block, BODY.start).map(|superblock| superblock.label);
        }
        Ok(())
    }
}

/// Adds the bits of a block of `bitmap`, whose bit 0 stands for `first`, unless it is a summary.
fn add_group(used: &mut Runs, bitmap: Bitmap, first: u64, at: BlockNumber, block: &Block) {
    let group = at.0.checked_sub(bitmap.block_of(0).0).filter(|group| *group < bitmap.groups());
    if let Some(bits) = group.map(|group| bitmap.bits_of(group)) {
        used.push_bits(block[BODY].iter().copied(), first + bits.start..first + bits.end);
    }
}

/// What one commit did.
#[derive(Default)]
pub(super) struct Difference {
    pub before: Contents,
    pub after: Contents,
    /// Blocks whose earlier contents are damaged or have been overwritten since.
    pub unknown: BTreeSet<BlockNumber>,
    /// The changed blocks of the table of checksums.
    pub checksums: Vec<BlockNumber>,
    /// The blocks of file data that it holds.
    pub data: Vec<BlockNumber>,
}

/// A changed block. A fresh one has no earlier contents.
struct Versions {
    before: Option<Box<Block>>,
    after: Box<Block>,
}

/// The metadata as of some commit of the log.
pub(super) struct History<'a, D> {
    host: &'a Host<D>,
    geometry: &'a Geometry,
    seed: Seed,
    changed: HashMap<BlockNumber, Box<Block>>,
    /// Those of them that are file data.
    data: BTreeSet<BlockNumber>,
}

impl<'a, D: Device> History<'a, D> {
    /// Starts before the first commit.
    pub fn new(host: &'a Host<D>, superblock: &'a Superblock) -> Self {
        let seed = Seed::new::<Host<D>>(&superblock.uuid);
        Self {
            host,
            geometry: &superblock.geometry,
            seed,
            changed: HashMap::new(),
            data: BTreeSet::new(),
        }
    }

    /// What a block that the log has changed holds.
    pub fn kind_name(&self, at: BlockNumber) -> &'static str {
        let code = self.changed.get(&at).map(|block| Header::of(block).kind);
        if self.data.contains(&at) {
            return "file data";
        } else if code == Some(CHECKSUMS_KIND) {
            return "checksums";
        }
        KINDS
            .iter()
            .find(|(kind, _)| Some(*kind as u32) == code)
            .map_or("unknown", |(_, name)| name)
    }

    fn read(&self, at: BlockNumber) -> Result<Box<Block>> {
        if let Some(block) = self.changed.get(&at) {
            return Ok(block.clone());
        }
        let mut block = Box::new([0; BLOCK_SIZE]);
        self.host.read_blocks(at, &mut block[..]).map(|()| block)
    }

    fn is_intact(&self, at: BlockNumber, block: &Block) -> bool {
        self.seed.verify::<Host<D>>(block, at).is_ok()
    }

    /// Moves past `commit`.
    pub fn advance(&mut self, commit: &Commit) -> Result<Difference> {
        let mut difference = Difference::default();
        let mut blocks = BTreeMap::new();
        for edit in &commit.edits {
            let at = edit.block;
            let before = (!edit.fresh).then(|| self.read(at)).transpose()?;
            let mut after = before.clone().unwrap_or_else(|| Box::new([0; BLOCK_SIZE]));
            let offsets = granule_runs(edit.mask).flatten();
            offsets.zip(&edit.granules).for_each(|(offset, byte)| after[offset] = *byte);
            self.changed.insert(at, after.clone());
            self.data.remove(&at);
            // Only file data is logged whole and without a checksum of its own.
            if edit.fresh && edit.mask == u64::MAX && !self.is_intact(at, &after) {
                self.data.insert(at);
                difference.data.push(at);
            } else if Header::of(&after).kind == CHECKSUMS_KIND {
                difference.checksums.push(at);
            } else if before.iter().chain([&after]).all(|block| self.is_intact(at, block)) {
                blocks.insert(at, Versions { before, after });
            } else {
                difference.unknown.insert(at);
            }
        }
        let (nodes, fixed): (BTreeMap<_, _>, BTreeMap<_, _>) = blocks
            .into_iter()
            .partition(|(at, _)| self.geometry.data.contains(Region::single(*at)));
        for (at, Versions { before, after }) in fixed {
            let old = before.map(|block| difference.before.add_fixed(self.geometry, at, &block));
            if old
                .unwrap_or(Ok(()))
                .and(difference.after.add_fixed(self.geometry, at, &after))
                .is_err()
            {
                difference.unknown.insert(at);
            }
        }
        for level in (0..MAX_LEVEL).rev() {
            self.add_level(&mut difference, &nodes, level);
        }
        Ok(difference)
    }

    /// Adds the nodes of `level` that changed, joined a tree or left one. Their parents are done.
    ///
    /// A fresh block that no parent points to is a snapshot's copy, or was freed again.
    fn add_level(
        &self,
        Difference { before, after, unknown, .. }: &mut Difference,
        changed: &BTreeMap<BlockNumber, Versions>,
        level: u16,
    ) {
        let mut candidates = BTreeMap::new();
        for (at, versions) in changed {
            let Some(block) = &versions.before else { continue };
            if Node::new(&block[BODY], *at).is_ok_and(|node| node.level() == level) {
                candidates.insert(*at, Header::of(block).owner);
            }
        }
        let children = before.nodes.iter().chain(&after.nodes);
        candidates
            .extend(children.filter(|(_, node)| node.1 == level).map(|(at, node)| (*at, node.0)));

        for (at, owner) in candidates {
            let (was_child, is_child) =
                (before.nodes.contains_key(&at), after.nodes.contains_key(&at));
            let added = match changed.get(&at) {
                Some(versions) => {
                    let old = versions.before.as_ref().filter(|_| was_child || !is_child);
                    let new = (is_child || !was_child).then_some(&versions.after);
                    [(&mut *before, old), (&mut *after, new)].into_iter().try_for_each(
                        |(side, block)| {
                            block.map_or(Ok(()), |block| side.add_node(owner, &block[BODY], at))
                        },
                    )
                }
                None if was_child == is_child || unknown.contains(&at) => Ok(()),
                None => self.read(at).and_then(|block| {
                    self.seed.verify::<Host<D>>(&block, at)?;
                    let side = if was_child { &mut *before } else { &mut *after };
                    side.add_node(owner, &block[BODY], at)
                }),
            };
            if added.is_err() {
                unknown.insert(at);
            }
        }
    }
}
