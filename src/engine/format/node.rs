// SPDX-License-Identifier: GPL-2.0

//! One node of a B+tree: a header, sorted slots that grow up, and values that grow down.
//!
//! A node fills a block's body or, as a root, part of an inode or of the state block. All zeros
//! is an empty leaf. In a node above the leaves each value is a child's address and each key the
//! lowest that the child may hold, except that the first key means nothing.

use super::{Editor, Field};
use crate::engine::base::{BlockNumber, Error, Result};
use core::ops::Range;

/// The highest level of a root. Leaves are level 0.
pub const MAX_LEVEL: u16 = 8;
/// The longest value, such that four fit in a block.
pub const MAX_VALUE: usize = 992;

on_disk! {
    /// What orders the items of a tree.
    #[derive(Default, PartialOrd, Ord)]
    pub struct Key [12] {
        /// Compared first.
        major: u64,
        /// Compared second.
        minor: u32,
    }
}

impl Key {
    /// Above the key of any item.
    pub const MAX: Self = Self::new(u64::MAX, u32::MAX);
    /// The keys of all items.
    pub const ALL: Range<Self> = Self::new(0, 0)..Self::MAX;

    /// The key of these parts.
    pub const fn new(major: u64, minor: u32) -> Self {
        Self { major, minor }
    }

    /// The highest key below this one, if there is any.
    pub fn previous(self) -> Option<Self> {
        match self.minor.checked_sub(1) {
            Some(minor) => Some(Self::new(self.major, minor)),
            None => Some(Self::new(self.major.checked_sub(1)?, u32::MAX)),
        }
    }

    /// The lowest key above this one.
    #[inline]
    pub const fn next(self) -> Self {
        match self.minor.checked_add(1) {
            Some(minor) => Self::new(self.major, minor),
            None if self.major == u64::MAX => self,
            None => Self::new(self.major + 1, 0),
        }
    }
}

on_disk! {
    /// The start of a node.
    #[derive(Default)]
    pub struct NodeHeader [8] {
        /// How far the node is above the leaves.
        level: u16,
        /// How many slots follow.
        count: u16,
        /// Bytes at the node's end that hold values, present or removed.
        heap: u16,
        /// Bytes of the heap that present values use.
        live: u16,
    }
}

on_disk! {
    /// An item's key, and where its value is.
    #[derive(Default)]
    pub struct Slot [16] {
        /// The key.
        key: Key,
        /// From the start of the node.
        offset: u16,
        /// Bytes in the value.
        length: u16,
    }
}

const fn slot_offset(index: usize) -> usize {
    NodeHeader::SIZE + index * Slot::SIZE
}

/// A key and its value.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    /// The key.
    pub key: Key,
    /// The value.
    pub value: &'a [u8],
    /// The block that holds the item, to name in errors.
    pub block: BlockNumber,
}

impl<'a> Item<'a> {
    /// Decodes the start of the value and returns the rest.
    #[inline]
    pub fn split<T: Field>(&self) -> Result<(T, &'a [u8])> {
        T::split(self.value).ok_or(Error::corrupt(self.block, "an item is too short"))
    }

    /// Decodes the whole value.
    #[inline]
    pub fn decode<T: Field>(&self) -> Result<T> {
        let (value, rest) = self.split()?;
        self.require(rest.is_empty(), "an item is too long").map(|()| value)
    }

    /// Reports `problem` in the item's block unless `condition` holds.
    #[inline]
    pub fn require(&self, condition: bool, problem: &'static str) -> Result {
        condition.then_some(()).ok_or(Error::corrupt(self.block, problem))
    }
}

/// A node whose slots and heap are known to fit in its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Node<'a> {
    bytes: &'a [u8],
    header: NodeHeader,
    block: BlockNumber,
}

impl<'a> Node<'a> {
    /// Checks the node in `bytes`, which come from `block`.
    #[inline]
    pub fn new(bytes: &'a [u8], block: BlockNumber) -> Result<Self> {
        let fits = |header: &NodeHeader| {
            slot_offset(header.count.into()) + usize::from(header.heap) <= bytes.len()
                && header.live <= header.heap
                && header.level <= MAX_LEVEL
                && (header.level == 0 || header.count > 0)
        };
        match NodeHeader::at(bytes, 0).filter(fits) {
            Some(header) => Ok(Self { bytes, header, block }),
            None => Err(Error::corrupt(block, "a tree node's header is impossible")),
        }
    }

    /// The node's header.
    pub fn header(&self) -> NodeHeader {
        self.header
    }

    /// The node's bytes and the block that they come from: what [`Node::new`] was given.
    pub fn source(&self) -> (&'a [u8], BlockNumber) {
        (self.bytes, self.block)
    }

    /// How far the node is above the leaves.
    #[inline]
    pub fn level(&self) -> u16 {
        self.header.level
    }

    /// How many items the node has.
    #[inline]
    pub fn count(&self) -> usize {
        self.header.count.into()
    }

    /// The bytes that the items would take in another node.
    #[inline]
    pub fn used(&self) -> usize {
        self.count() * Slot::SIZE + usize::from(self.header.live)
    }

    /// Whether one more item with a value of `length` bytes fits, once the heap is compacted.
    #[inline]
    pub fn has_room(&self, length: usize) -> bool {
        NodeHeader::SIZE + self.used() + Slot::SIZE + length <= self.bytes.len()
    }

    /// The slot at `index`, which is below [`Node::count`].
    #[inline]
    pub fn slot(&self, index: usize) -> Slot {
        Slot::at(self.bytes, slot_offset(index)).unwrap_or_default()
    }

    /// The item at `index`.
    #[inline]
    pub fn item(&self, index: usize) -> Result<Item<'a>> {
        let slot = self.slot(index);
        let (start, length) = (usize::from(slot.offset), usize::from(slot.length));
        let in_heap = length == 0 || start >= self.bytes.len() - usize::from(self.header.heap);
        match self.bytes.get(start..start + length) {
            Some(value) if index < self.count() && in_heap && length <= MAX_VALUE => {
                Ok(Item { key: slot.key, value, block: self.block })
            }
            _ => Err(Error::corrupt(self.block, "an item lies outside its node")),
        }
    }

    /// The index of the first item from `first` on whose key is at least `key`.
    #[inline]
    pub fn lower_bound(&self, first: usize, key: Key) -> usize {
        let (mut low, mut high) = (first, self.count());
        while low < high {
            let middle = (low + high) / 2;
            if self.slot(middle).key < key {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// The index of the item with exactly this key, which the caller knows to exist.
    #[inline]
    pub fn index_of(&self, key: Key) -> Result<usize> {
        let index = self.lower_bound(0, key);
        if index < self.count() && self.slot(index).key == key {
            Ok(index)
        } else {
            Err(Error::corrupt(self.block, "an item is missing from its tree"))
        }
    }
}

/// A node that is being changed.
pub struct NodeEditor<'a, 'b> {
    editor: &'a mut Editor<'b>,
    area: Range<usize>,
    header: NodeHeader,
    block: BlockNumber,
}

impl<'a, 'b> NodeEditor<'a, 'b> {
    /// Checks and edits the node in `area` of `block`.
    #[inline]
    pub fn new(editor: &'a mut Editor<'b>, area: Range<usize>, block: BlockNumber) -> Result<Self> {
        let header = Node::new(editor.block().get(area.clone()).unwrap_or_default(), block)?.header;
        Ok(Self { editor, area, header, block })
    }

    /// The node as it is now.
    #[inline]
    pub fn node(&self) -> Node<'_> {
        let bytes = self.editor.block().get(self.area.clone()).unwrap_or_default();
        Node { bytes, header: self.header, block: self.block }
    }

    #[inline]
    fn set_header(&mut self, header: NodeHeader) -> Result {
        self.header = header;
        self.editor.put(self.area.start, &header)
    }

    #[inline]
    fn slots(&mut self, indexes: Range<usize>) -> Result<&mut [u8]> {
        let base = self.area.start;
        self.editor.bytes(base + slot_offset(indexes.start)..base + slot_offset(indexes.end))
    }

    /// Empties the node and moves it to `level`.
    pub fn reset(&mut self, level: u16) -> Result {
        self.set_header(NodeHeader { level, ..NodeHeader::default() })
    }

    /// Inserts an item before `index`, its value being `parts` joined, if the free bytes allow.
    pub fn try_insert(&mut self, index: usize, key: Key, parts: &[&[u8]]) -> Result<bool> {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let count = usize::from(self.header.count);
        let heap = usize::from(self.header.heap) + length;
        if index > count || length > MAX_VALUE {
            return Err(Error::Invalid);
        } else if slot_offset(count + 1) + heap > self.area.len() {
            return Ok(false);
        }
        let mut offset = self.area.end - heap;
        for part in parts {
            self.editor.write(offset, part)?;
            offset += part.len();
        }
        let slot = Slot { key, offset: (self.area.len() - heap) as u16, length: length as u16 };
        let slots = self.slots(index..count + 1)?;
        slots.copy_within(..(count - index) * Slot::SIZE, Slot::SIZE);
        slots[..Slot::SIZE].copy_from_slice(&slot.encode());
        let live = self.header.live + slot.length;
        self.set_header(NodeHeader {
            count: count as u16 + 1,
            heap: heap as u16,
            live,
            ..self.header
        })?;
        Ok(true)
    }

    /// Inserts an item before `index` in a node that the caller has made room in.
    pub fn insert(&mut self, index: usize, key: Key, value: &[u8]) -> Result {
        let inserted = self.try_insert(index, key, &[value])?;
        inserted.then_some(()).ok_or(Error::corrupt(self.block, "a tree node's sizes are wrong"))
    }

    /// Appends the items of `source` at `indexes`.
    pub fn append(&mut self, source: &Node<'_>, indexes: Range<usize>) -> Result {
        for index in indexes {
            let item = source.item(index)?;
            self.insert(self.header.count.into(), item.key, item.value)?;
        }
        Ok(())
    }

    /// Gives the item at `index` a new key that keeps the order, and overwrites its value's start.
    pub fn overwrite(&mut self, index: usize, key: Key, value: &[u8]) -> Result {
        let item = self.node().item(index)?;
        item.require(value.len() <= item.value.len(), "an item is too short")?;
        let slot = self.node().slot(index);
        if key != slot.key {
            self.editor.put(self.area.start + slot_offset(index), &key)?;
        }
        self.editor.write(self.area.start + usize::from(slot.offset), value)
    }

    /// Removes the items at `indexes`. Their values' bytes mostly wait for the next compaction.
    pub fn remove(&mut self, indexes: Range<usize>) -> Result {
        let mut header = self.header;
        let count = usize::from(header.count);
        for index in indexes.clone().rev() {
            let length = self.node().item(index)?.value.len() as u16;
            let is_newest = usize::from(self.node().slot(index).offset) + usize::from(header.heap)
                == self.area.len();
            header.live = header.live.saturating_sub(length);
            header.heap = header.heap.saturating_sub(if is_newest { length } else { 0 });
            header.count -= 1;
        }
        if header.count == 0 {
            return self.reset(0);
        } else if indexes.end < count {
            self.slots(indexes.start..count)?.copy_within(indexes.len() * Slot::SIZE.., 0);
        }
        self.set_header(header)
    }
}
