// SPDX-License-Identifier: GPL-2.0

//! Adding, changing and removing a tree's items.
//!
//! An insertion that finds its leaf full splits one node and starts again, so the tree is whole
//! between steps. A removal allocates nothing: it frees empty nodes and merges sparse leaves.

use super::{NodeRef, Path, Tree};
use crate::engine::base::{BlockNumber, Error, List, Platform, Result};
use crate::engine::format::{Field, Key, Node, NodeEditor, NodeHeader, BODY, BODY_SIZE, MAX_LEVEL};
use crate::engine::transaction::Transaction;
use core::ops::Range;

/// A private copy of a node, so that items can move without two blocks being locked.
struct NodeCopy<P: Platform> {
    bytes: P::Vec<u8>,
    block: BlockNumber,
}

impl<P: Platform> NodeCopy<P> {
    fn of(node: Node<'_>) -> Result<Self> {
        let (bytes, block) = node.source();
        let mut copy = Self { bytes: Default::default(), block };
        copy.bytes.extend_from_slice(bytes).map(|()| copy)
    }

    fn node(&self) -> Result<Node<'_>> {
        Node::new(&self.bytes, self.block)
    }
}

/// Makes `node` hold exactly the items of `source`, with no gaps in its heap.
fn refill(node: &mut NodeEditor<'_, '_>, source: &Node<'_>) -> Result {
    node.reset(source.level())?;
    node.append(source, 0..source.count())
}

fn compact<P: Platform>(node: &mut NodeEditor<'_, '_>) -> Result {
    refill(node, &NodeCopy::<P>::of(node.node())?.node()?)
}

/// Inserts an item before `index`, unless the node is full.
fn place<P: Platform>(
    node: &mut NodeEditor<'_, '_>,
    index: usize,
    key: Key,
    parts: &[&[u8]],
) -> Result<bool> {
    if node.try_insert(index, key, parts)? {
        return Ok(true);
    } else if node.node().has_room(parts.iter().map(|part| part.len()).sum()) {
        compact::<P>(node)?;
    }
    node.try_insert(index, key, parts)
}

impl Tree {
    #[inline]
    fn edit_node<P: Platform, R>(
        &self,
        transaction: &mut Transaction<'_, P>,
        at: NodeRef,
        change: impl FnOnce(&mut NodeEditor<'_, '_>) -> Result<R>,
    ) -> Result<R> {
        transaction.edit(at.block, self.kind(at), |editor| {
            self.parse(at, editor.block())?;
            change(&mut NodeEditor::new(editor, self.area(at), at.block)?)
        })
    }

    /// Adds an item whose value is `parts` joined. The key must be new.
    pub fn insert<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        key: Key,
        parts: &[&[u8]],
    ) -> Result {
        // Each level splits once, and a leaf again while long values crowd the chosen half.
        const MOST_SPLITS: u16 = 2 * MAX_LEVEL + 8;
        let mut path = Path::default();
        for _ in 0..MOST_SPLITS {
            self.descend(transaction.reader(), key, &mut path)?;
            let is_placed = self.edit_node(transaction, path.leaf, |leaf| {
                let node = leaf.node();
                let index = node.lower_bound(0, key);
                if index < node.count() && node.slot(index).key == key {
                    return Err(Error::corrupt(path.leaf.block, "a new item's key is taken"));
                }
                place::<P>(leaf, index, key, parts)
            })?;
            if is_placed {
                return Ok(());
            }
            self.split_or_deepen(transaction, &path, key)?;
        }
        Err(Error::corrupt(path.leaf.block, "splitting a node makes no room"))
    }

    /// Splits the lowest node of `path` whose parent has room, or else deepens the tree.
    #[inline(never)]
    fn split_or_deepen<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        path: &Path,
        key: Key,
    ) -> Result {
        let reader = transaction.reader();
        let mut full = path.leaf;
        for &(parent, index) in path.parents.iter().take(path.depth).rev() {
            if self.read_node(reader, parent, |node| Ok(node.has_room(BlockNumber::SIZE)))? {
                let (separator, right) = self.split(transaction, full, key)?;
                let is_placed = self.edit_node(transaction, parent, |node| {
                    place::<P>(node, index + 1, separator, &[&right.encode()])
                })?;
                return is_placed
                    .then_some(())
                    .ok_or(Error::corrupt(parent.block, "a node's sizes are wrong"));
            }
            full = parent;
        }
        self.deepen(transaction)
    }

    /// Moves the upper items of `full` to a new node, and returns that with its first key.
    fn split<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        full: NodeRef,
        key: Key,
    ) -> Result<(Key, BlockNumber)> {
        let copy = self.read_node(transaction.reader(), full, NodeCopy::<P>::of)?;
        let node = copy.node()?;
        let count = node.count();
        if count < 2 {
            return Err(Error::corrupt(full.block, "a node's sizes are wrong"));
        }
        // Appending, or splitting the last extent over and over, leaves full nodes behind. Some
        // items move all the same, or descending keys would each get a node of their own.
        let is_appending = count > 4 && key > node.slot(count - 2).key;
        let first = if is_appending { count - 2 } else { count / 2 };
        let right = self.new_node(transaction, &node, first..count)?;
        self.edit_node(transaction, full, |left| left.remove(first..count))?;
        Ok((node.slot(first).key, right))
    }

    /// Moves the root's items to a new node, which becomes its only child.
    fn deepen<P: Platform>(&mut self, transaction: &mut Transaction<'_, P>) -> Result {
        let copy = self.read_node(transaction.reader(), self.root(), NodeCopy::<P>::of)?;
        let node = copy.node()?;
        let level = node.level() + 1;
        if level > MAX_LEVEL {
            return Err(Error::corrupt(self.root, "a tree is too tall"));
        }
        let child = self.new_node(transaction, &node, 0..node.count())?;
        transaction.store().counters.tallest.raise_to(level.into());
        self.edit_node(transaction, self.root(), |root| {
            root.reset(level)?;
            root.insert(0, Key::default(), &child.encode())
        })
    }

    fn new_node<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        source: &Node<'_>,
        indexes: Range<usize>,
    ) -> Result<BlockNumber> {
        let block = transaction.keeper().allocate_node(transaction)?;
        let kind = self.kind(NodeRef { block, level: Some(source.level()) });
        self.growth += 1;
        transaction.create(&transaction.store().new_header(kind, block, self.owner), |editor| {
            let mut node = NodeEditor::new(editor, BODY, block)?;
            node.reset(source.level())?;
            node.append(source, indexes).map(|()| block)
        })
    }

    fn free_node<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        node: NodeRef,
    ) -> Result {
        self.growth -= 1;
        transaction.keeper().release_node(transaction, node.block, self.kind(node))
    }

    /// Replaces the item `old` with `new` and `value`, which is as long as the old value.
    ///
    /// If the key stays the same, `value` may be shorter and replaces only the start.
    pub fn replace<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        old: Key,
        new: Key,
        value: &[u8],
    ) -> Result {
        let mut path = Path::default();
        self.descend(transaction.reader(), old, &mut path)?;
        let is_done = self.edit_node(transaction, path.leaf, |leaf| {
            let node = leaf.node();
            let index = node.index_of(old)?;
            let keeps_order = path.bounds.contains(&new)
                && (index == 0 || node.slot(index - 1).key < new)
                && (index + 1 == node.count() || new < node.slot(index + 1).key);
            if keeps_order || new == old {
                leaf.overwrite(index, new, value)?;
            }
            Ok(keeps_order || new == old)
        })?;
        if !is_done {
            self.insert(transaction, new, &[value])?;
            self.remove(transaction, old)?;
        }
        Ok(())
    }

    /// Removes the item with `key`, which must exist.
    pub fn remove<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        key: Key,
    ) -> Result {
        let mut path = Path::default();
        self.descend(transaction.reader(), key, &mut path)?;
        let (count, used) = self.edit_node(transaction, path.leaf, |leaf| {
            let index = leaf.node().index_of(key)?;
            leaf.remove(index..index + 1)?;
            Ok((leaf.node().count(), leaf.node().used()))
        })?;
        if path.depth == 0 {
            return Ok(());
        } else if count == 0 {
            self.detach(transaction, &path)?;
        } else if used < BODY_SIZE / 4 && count.is_power_of_two() && !transaction.is_thrifty {
            // Trying at powers of two alone spares most removals a look at the sibling.
            self.merge(transaction, &mut path)?;
        } else if used > self.shrink_limit() {
            return Ok(());
        }
        self.shrink(transaction)
    }

    /// Frees the leaf of `path`, and each node above that this leaves empty.
    fn detach<P: Platform>(&mut self, transaction: &mut Transaction<'_, P>, path: &Path) -> Result {
        let mut empty = path.leaf;
        for &(parent, index) in path.parents.iter().take(path.depth).rev() {
            self.free_node(transaction, empty)?;
            let left = self.edit_node(transaction, parent, |node| {
                node.remove(index..index + 1).map(|()| node.node().count())
            })?;
            if left > 0 {
                break;
            }
            empty = parent;
        }
        Ok(())
    }

    /// Joins the leaf of `path` with a sibling, if the two leave room to spare.
    #[inline(never)]
    fn merge<P: Platform>(
        &mut self,
        transaction: &mut Transaction<'_, P>,
        path: &mut Path,
    ) -> Result {
        let reader = transaction.reader();
        let Some((parent, index)) = path.parents.iter_mut().take(path.depth).next_back() else {
            return Ok(());
        };
        *index = (*index).max(1);
        let pair = self.read_node(reader, *parent, |node| {
            let child = |index| Self::child(&node, index, reader.geometry());
            (*index < node.count()).then(|| Ok((child(*index - 1)?, child(*index)?))).transpose()
        })?;
        let Some((left, right)) = pair else { return Ok(()) };
        let used = |at| self.read_node(reader, at, |node| Ok(node.used()));
        if used(left)? + used(right)? > BODY_SIZE * 3 / 4 {
            return Ok(());
        }
        let copy = self.read_node(reader, right, NodeCopy::<P>::of)?;
        let moved = copy.node()?;
        self.edit_node(transaction, left, |node| {
            compact::<P>(node)?;
            node.append(&moved, 0..moved.count())
        })?;
        path.leaf = right;
        self.detach(transaction, path)
    }

    /// Half of the root's room, so that a tree near that size does not grow and shrink in turn.
    fn shrink_limit(&self) -> usize {
        (self.root_area.len() - NodeHeader::SIZE) / 2
    }

    /// Moves the items of an only child up into the root, while they fit easily.
    #[inline(never)]
    fn shrink<P: Platform>(&mut self, transaction: &mut Transaction<'_, P>) -> Result {
        let reader = transaction.reader();
        loop {
            let only_child = self.read_node(reader, self.root(), |root| {
                let has_one = root.level() > 0 && root.count() == 1;
                has_one.then(|| Self::child(&root, 0, reader.geometry())).transpose()
            })?;
            let Some(child) = only_child else { return Ok(()) };
            let copy = self.read_node(reader, child, |node| {
                (node.used() <= self.shrink_limit()).then(|| NodeCopy::<P>::of(node)).transpose()
            })?;
            let Some(copy) = copy else { return Ok(()) };
            self.edit_node(transaction, self.root(), |root| refill(root, &copy.node()?))?;
            self.free_node(transaction, child)?;
        }
    }
}
