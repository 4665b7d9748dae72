// SPDX-License-Identifier: GPL-2.0

//! Changes an unmounted volume's bytes, and corrects the checksums so that they hide it.

use crate::sample::{Disk, UUID};
use simplefs_engine::engine::format::{
    Field, FrameHeader, Header, InodeRecord, ItemKind, Key, LedgerTree, Node, NodeHeader, Seed,
    Slot, State, BODY,
};
use simplefs_engine::engine::{
    read_superblock, Bitmap, Block, BlockNumber, Geometry, InodeNumber, Region, View, Volume,
    BLOCK_SIZE,
};
use simplefs_host::{Device, Host, Names};
use std::ops::Range;

pub struct Forge {
    pub disk: Disk,
    pub geometry: Geometry,
}

/// Where a node is.
pub type NodeAt = (BlockNumber, Range<usize>);

/// Where an item of a leaf is.
#[derive(Clone, Copy)]
pub struct ItemAt {
    pub block: BlockNumber,
    pub key: Key,
    /// The offsets of its slot and its value.
    pub slot: usize,
    pub value: usize,
}

impl Forge {
    pub fn new(disk: &Disk) -> Self {
        let geometry = read_superblock(&Host::new(disk.clone()), BlockNumber(0)).unwrap().geometry;
        Self { disk: disk.clone(), geometry }
    }

    pub fn read(&self, at: BlockNumber) -> Block {
        let mut block = [0; BLOCK_SIZE];
        self.disk.read(at, &mut block).unwrap();
        block
    }

    /// Changes a block and leaves its checksum wrong.
    pub fn scratch(&self, at: BlockNumber, change: impl FnOnce(&mut Block)) {
        let mut block = self.read(at);
        change(&mut block);
        self.disk.write(at, &block).unwrap();
    }

    pub fn zero(&self, at: BlockNumber) {
        self.scratch(at, |block| block.fill(0));
    }

    /// Gives a block a checksum that no single bit explains.
    pub fn spoil(&self, at: BlockNumber) {
        self.scratch(at, |block| block[0] ^= 3);
    }

    pub fn bytes(&self, at: BlockNumber, change: impl FnOnce(&mut Block)) {
        self.scratch(at, |block| {
            change(block);
            Seed::new::<Host<Disk>>(&UUID).seal::<Host<Disk>>(block);
        });
    }

    pub fn get<T: Field>(&self, at: BlockNumber, offset: usize) -> T {
        T::at(&self.read(at), offset).unwrap()
    }

    pub fn edit<T: Field>(&self, at: BlockNumber, offset: usize, change: impl FnOnce(&mut T)) {
        let mut value = self.get(at, offset);
        change(&mut value);
        self.bytes(at, |block| block[offset..][..T::SIZE].copy_from_slice(value.encode().as_ref()));
    }

    /// Every block that has a metadata block's checksum, whether in use or not.
    pub fn metadata(&self) -> Vec<BlockNumber> {
        let seed = Seed::new::<Host<Disk>>(&UUID);
        let blocks = self.disk.contents().into_iter();
        let sealed = blocks.filter(|(at, block)| seed.verify::<Host<Disk>>(block, *at).is_ok());
        sealed.map(|(at, _)| at).collect()
    }

    pub fn header(&self, at: BlockNumber) -> Header {
        self.get(at, 0)
    }

    pub fn state(&self, change: impl FnOnce(&mut State)) {
        self.edit(self.geometry.state, BODY.start, change);
    }

    pub fn number(&self, path: &str) -> InodeNumber {
        let volume = Volume::open(Host::new(self.disk.clone())).unwrap();
        volume.resolve(View::Live, path.as_bytes(), false).unwrap()
    }

    pub fn place(&self, path: &str) -> NodeAt {
        self.geometry.locate(self.number(path)).unwrap()
    }

    pub fn record(&self, path: &str, change: impl FnOnce(&mut InodeRecord)) {
        let (at, slot) = self.place(path);
        self.edit(at, slot.start, change);
    }

    pub fn root(&self, path: &str) -> NodeAt {
        let (at, slot) = self.place(path);
        (at, slot.start + InodeRecord::SIZE..slot.end)
    }

    /// The first child of the root of `path`, which must be an inner node.
    pub fn inner_node(&self, path: &str) -> BlockNumber {
        let (at, area) = self.root(path);
        let block = self.read(at);
        let root = Node::new(&block[area], at).unwrap();
        assert!(root.level() >= 2);
        root.item(0).unwrap().decode().unwrap()
    }

    /// The frames that replay would read.
    pub fn frames(&self) -> Vec<(BlockNumber, FrameHeader)> {
        let (mut at, mut frames) = (self.geometry.log().start, Vec::new());
        let mut sequence: u64 = self.get(self.geometry.journal.start, BODY.start);
        loop {
            let frame: FrameHeader = self.get(at, 0);
            if (frame.magic, frame.sequence) != (FrameHeader::MAGIC, sequence) {
                return frames;
            }
            frames.push((at, frame));
            (at, sequence) = (
                at + frame.size().div_ceil(BLOCK_SIZE) as u64,
                sequence + u64::from(frame.commits),
            );
        }
    }

    /// Whether the bitmap, which has one group, has a block of the data region as free.
    pub fn is_free(&self, at: BlockNumber) -> bool {
        let (bit, bitmap) = (at - self.geometry.data.start, Bitmap::of_blocks(&self.geometry));
        let byte: u8 = self.get(bitmap.block_of(0), BODY.start + bit as usize / 8);
        self.geometry.data.contains(Region::single(at)) && (byte >> (bit % 8)) & 1 == 0
    }

    pub fn state_copy(&self) -> BlockNumber {
        BlockNumber(self.geometry.journal.end().0 - 1)
    }

    pub fn ledger(&self, tree: LedgerTree) -> NodeAt {
        (self.geometry.state, tree.root())
    }

    pub fn items(&self, (block, area): NodeAt) -> Vec<ItemAt> {
        let bytes = self.read(block);
        let node = Node::new(&bytes[area.clone()], block).unwrap();
        let below = |index| {
            let Slot { key, offset, .. } = node.slot(index);
            let slot = area.start + NodeHeader::SIZE + index * Slot::SIZE;
            let value = area.start + usize::from(offset);
            match node.level() {
                0 => vec![ItemAt { block, key, slot, value }],
                _ => self.items((self.get(block, value), BODY)),
            }
        };
        (0..node.count()).flat_map(below).collect()
    }

    /// The item of `kind` that is number `index` in the tree of `path`.
    pub fn item(&self, path: &str, kind: ItemKind, index: usize) -> ItemAt {
        let items = self.items(self.root(path)).into_iter();
        items.filter(|item| ItemKind::of(item.key) == Some(kind)).nth(index).unwrap()
    }

    pub fn value<T: Field>(&self, item: ItemAt, change: impl FnOnce(&mut T)) {
        self.edit(item.block, item.value, change);
    }

    pub fn key(&self, item: ItemAt, change: impl FnOnce(&mut Key)) {
        self.edit(item.block, item.slot, change);
    }

    /// Makes entry `index` of `directory` name another inode.
    pub fn redirect(&self, directory: &str, index: usize, to: InodeNumber) {
        self.value(self.item(directory, ItemKind::Entry, index), |inode| *inode = to);
    }

    pub fn empty(&self, (block, area): NodeAt) {
        self.edit(block, area.start, |header| *header = NodeHeader::default());
    }
}
