// SPDX-License-Identifier: GPL-2.0

//! The B+tree that every inode and every part of the ledger is, and how it is searched.
//!
//! The caller's lock keeps a tree's shape still. Only one block is locked at a time, so a damaged
//! tree cannot deadlock. Levels must fall on the way down and keys must rise on the way along,
//! so it cannot loop either.

mod change;

use crate::engine::base::{Block, BlockNumber, Error, InodeNumber, Platform, Result};
use crate::engine::format::{
    BlockKind, Field, Geometry, Header, InodeRecord, Item, Key, LedgerTree, Node, Region, BODY,
    MAX_LEVEL, SNAPSHOT_LIST_COPY_ROOT,
};
use crate::engine::transaction::Reader;
use core::ops::Range;

/// A tree whose root lies in an inode or in the state block.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    root: BlockNumber,
    root_area: Range<u16>,
    /// No inode, for the ledger.
    owner: InodeNumber,
    /// Nodes allocated less nodes freed, until the owner accounts for them.
    pub(super) growth: i32,
}

/// Where a node is.
#[derive(Clone, Copy, Default)]
struct NodeRef {
    block: BlockNumber,
    /// The level that its parent implies, unless it is the root.
    level: Option<u16>,
}

/// The way from the root to the leaf where a key belongs.
#[derive(Default)]
struct Path {
    /// Each node above the leaf, with the index of the child that was taken.
    parents: [(NodeRef, usize); MAX_LEVEL as usize],
    depth: usize,
    leaf: NodeRef,
    /// The keys that belong in the leaf.
    bounds: Range<Key>,
}

impl Path {
    /// The nodes below the root.
    fn nodes(&self) -> impl Iterator<Item = &NodeRef> {
        let parents = self.parents.iter().take(self.depth).map(|(parent, _)| parent);
        parents.chain([&self.leaf]).skip(1)
    }
}

impl Tree {
    /// The tree of `inode`, unless the store has no such inode.
    pub fn of_inode(geometry: &Geometry, inode: InodeNumber) -> Option<Self> {
        let (root, slot) = geometry.locate(inode)?;
        let start = slot.start + InodeRecord::SIZE;
        Some(Self { root, root_area: start as u16..slot.end as u16, owner: inode, growth: 0 })
    }

    /// One of the volume-wide trees.
    pub fn of_ledger(geometry: &Geometry, tree: LedgerTree) -> Self {
        Self::in_state_block(geometry, tree.root())
    }

    /// The second list of snapshots, on a volume whose features say that it has one.
    pub fn of_snapshot_list_copy(geometry: &Geometry) -> Self {
        Self::in_state_block(geometry, SNAPSHOT_LIST_COPY_ROOT)
    }

    fn in_state_block(geometry: &Geometry, root: Range<usize>) -> Self {
        let root_area = root.start as u16..root.end as u16;
        Self { root: geometry.state, root_area, ..Self::default() }
    }

    /// The block that holds the root.
    pub fn root_block(&self) -> BlockNumber {
        self.root
    }

    fn root(&self) -> NodeRef {
        NodeRef { block: self.root, level: None }
    }

    fn is_ledger(&self) -> bool {
        self.owner == InodeNumber(0)
    }

    #[inline]
    fn kind(&self, node: NodeRef) -> BlockKind {
        match (self.is_ledger(), node.level) {
            (true, None) => BlockKind::State,
            (true, Some(_)) => BlockKind::Ledger,
            (false, None) => BlockKind::Inodes,
            (false, Some(_)) => BlockKind::Node,
        }
    }

    #[inline]
    fn area(&self, node: NodeRef) -> Range<usize> {
        match node.level {
            None => self.root_area.start.into()..self.root_area.end.into(),
            Some(_) => BODY,
        }
    }

    /// The node in `block`, if it is the one that its parent means.
    #[inline]
    fn parse<'a>(&self, at: NodeRef, block: &'a Block) -> Result<Node<'a>> {
        let node = Node::new(block.get(self.area(at)).unwrap_or_default(), at.block)?;
        if at
            .level
            .is_none_or(|level| level == node.level() && Header::of(block).owner == self.owner)
        {
            Ok(node)
        } else {
            Err(Error::corrupt(at.block, "a node belongs elsewhere"))
        }
    }

    #[inline]
    fn read_node<P: Platform, R>(
        &self,
        reader: Reader<'_, P>,
        at: NodeRef,
        inspect: impl FnOnce(Node<'_>) -> Result<R>,
    ) -> Result<R> {
        reader.read(at.block, self.kind(at), |block| inspect(self.parse(at, block)?))
    }

    /// The child at `index` of a node that is not a leaf.
    #[inline]
    fn child(node: &Node<'_>, index: usize, geometry: &Geometry) -> Result<NodeRef> {
        let item = node.item(index)?;
        let block = item.decode()?;
        let is_possible = node.level() > 0 && geometry.data.contains(Region::single(block));
        item.require(is_possible, "a node points outside the data region")?;
        Ok(NodeRef { block, level: Some(node.level() - 1) })
    }

    /// The index of the child where `key` belongs, with `bounds` narrowed to that child's.
    #[inline]
    fn choose(node: &Node<'_>, key: Key, bounds: &mut Range<Key>) -> usize {
        let above = node.lower_bound(1, key.next());
        if above > 1 {
            bounds.start = node.slot(above - 1).key;
        }
        if above < node.count() {
            bounds.end = bounds.end.min(node.slot(above).key);
        }
        above - 1
    }

    /// Finds the leaf where `key` belongs, without reading it unless it is the root.
    fn descend<P: Platform>(&self, reader: Reader<'_, P>, key: Key, path: &mut Path) -> Result {
        (path.depth, path.leaf, path.bounds) = (0, self.root(), Key::ALL);
        while path.leaf.level != Some(0) {
            let step = self.read_node(reader, path.leaf, |node| {
                if node.level() == 0 {
                    return Ok(None);
                }
                let index = Self::choose(&node, key, &mut path.bounds);
                Ok(Some((index, Self::child(&node, index, reader.geometry())?)))
            })?;
            let Some((index, child)) = step else { break };
            *path.parents.get_mut(path.depth).ok_or(Error::Invalid)? = (path.leaf, index);
            (path.depth, path.leaf) = (path.depth + 1, child);
        }
        Ok(())
    }

    /// Calls `visit` on the items with `keys`, in order, until it returns a value.
    ///
    /// The item's block is locked during the call.
    #[inline]
    pub fn scan<P: Platform, R>(
        &self,
        reader: Reader<'_, P>,
        keys: Range<Key>,
        mut visit: impl FnMut(Item<'_>) -> Result<Option<R>>,
    ) -> Result<Option<R>> {
        let (mut from, mut at, mut bounds) = (keys.start, self.root(), Key::ALL);
        let mut found = None;
        while found.is_none() && from < keys.end {
            self.read_node(reader, at, |node| {
                if node.level() > 0 {
                    at = Self::child(
                        &node,
                        Self::choose(&node, from, &mut bounds),
                        reader.geometry(),
                    )?;
                    return Ok(());
                }
                for index in node.lower_bound(0, from)..node.count() {
                    let item = node.item(index)?;
                    item.require((from..bounds.end).contains(&item.key), "keys are out of order")?;
                    if item.key >= keys.end {
                        break;
                    }
                    from = item.key.next();
                    found = visit(item)?;
                    if found.is_some() {
                        break;
                    }
                }
                // The search that chose this leaf saw that its upper bound is above `from`.
                from = core::mem::replace(&mut bounds, Key::ALL).end;
                at = self.root();
                Ok(())
            })?;
        }
        Ok(found)
    }

    /// What `parse` makes of the first item with `keys`.
    #[inline]
    pub fn first<P: Platform, R>(
        &self,
        reader: Reader<'_, P>,
        keys: Range<Key>,
        mut parse: impl FnMut(Item<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        self.scan(reader, keys, |item| parse(item).map(Some))
    }

    /// What `parse` makes of the item with `key`.
    #[inline]
    pub fn get<P: Platform, R>(
        &self,
        reader: Reader<'_, P>,
        key: Key,
        parse: impl FnMut(Item<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        self.first(reader, key..key.next(), parse)
    }

    /// What `parse` makes of the last item whose key is below `limit`.
    pub fn last_before<P: Platform, R>(
        &self,
        reader: Reader<'_, P>,
        mut limit: Key,
        mut parse: impl FnMut(Item<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        let mut path = Path::default();
        while let Some(key) = limit.previous() {
            self.descend(reader, key, &mut path)?;
            let found = self.read_node(reader, path.leaf, |leaf| {
                let index = leaf.lower_bound(0, limit).checked_sub(1);
                index.map(|index| parse(leaf.item(index)?)).transpose()
            })?;
            if found.is_some() {
                return Ok(found);
            }
            // The search that chose this leaf saw that its lower bound is at most `key`.
            limit = path.bounds.start;
        }
        Ok(None)
    }

    /// How many nodes between the root and `key` would be copied aside if they changed.
    pub(super) fn copies_towards<P: Platform>(
        &self,
        reader: Reader<'_, P>,
        key: Key,
    ) -> Result<u64> {
        let mut path = Path::default();
        self.descend(reader, key, &mut path)?;
        let mut copies = 0;
        for node in path.nodes() {
            copies += u64::from(reader.needs_copy(node.block, self.kind(*node))?);
        }
        Ok(copies)
    }

    /// Calls `visit` on each node between the root and `key`, up to any that cannot be used.
    ///
    /// Returns where the keys below the last one end, and whether that one is the leaf.
    pub(super) fn trace<P: Platform>(
        &self,
        reader: Reader<'_, P>,
        key: Key,
        mut visit: impl FnMut(BlockNumber, BlockKind),
    ) -> (Key, Result) {
        let mut path = Path::default();
        let outcome = self.descend(reader, key, &mut path);
        path.nodes().for_each(|node| visit(node.block, self.kind(*node)));
        (path.bounds.end, outcome)
    }

    /// The first of `keys` that the tree has.
    pub fn first_key<P: Platform>(
        &self,
        reader: Reader<'_, P>,
        keys: Range<Key>,
    ) -> Result<Option<Key>> {
        self.first(reader, keys, |item| Ok(item.key))
    }
}
