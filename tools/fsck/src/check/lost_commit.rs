// SPDX-License-Identifier: GPL-2.0

//! What to believe when a commit in the middle of the journal is lost.
//!
//! A block that no later commit touched has a good checksum, and may still be stale. The lost
//! commit may have deleted a file whose blocks or inode a later one gave to somebody else.

use super::bitmaps::Allocated;
use super::doubts::Origin;
use super::walk::Trust;
use crate::device::Blocks;
use crate::disk::{Disk, Stored};
use crate::open::Gap;
use crate::runs::Runs;
use simplefs_engine::engine::format::{
    BlockKind, Extent, Field, Item, ItemKind, Node, NodeHeader, Slot, State, BODY, GRANULE,
};
use simplefs_engine::engine::{Block, BlockNumber, Entry, Epoch, InodeNumber, Region, Result};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

pub(crate) struct LostCommit {
    /// The granules of each block that have been written since.
    later: HashMap<BlockNumber, u64>,
    /// What those blocks held before.
    earlier: Blocks,
    /// The data that later extents map.
    taken: Runs<Taker>,
    /// The inodes that have become other files since.
    reborn: HashSet<InodeNumber>,
    allocated: Allocated,
}

#[derive(Clone, Copy, PartialEq)]
struct Taker {
    origin: Origin,
    /// A clone of it may be older than the lost commit.
    may_have_clones: bool,
}

impl LostCommit {
    pub fn new(disk: &Disk, Gap { later, earlier }: Gap) -> Result<Self> {
        let (taken, reborn, allocated) = (Runs::default(), HashSet::new(), Allocated::read(disk)?);
        let mut this = Self { later, earlier: Blocks::new(), taken, reborn, allocated };
        let state = disk.read(disk.geometry.state, BlockKind::State)?;
        let latest = State::at(&state.bytes[..], BODY.start).unwrap_or_default().latest;
        let store = disk.geometry.inode_store;
        for (&at, before) in earlier.range(store.start..store.end()) {
            let block = disk.read(at, BlockKind::Inodes)?;
            for slot in disk.slots((at - disk.geometry.inode_store.start) as u32, &block.bytes) {
                let old = disk.slot(slot.number, before).map(|old| old.record.generation);
                this.reborn.extend((old != Some(slot.record.generation)).then_some(slot.number));
                this.take(disk, &block, slot.root_area(), slot.number, latest);
            }
        }
        for (&at, _) in earlier.range(disk.geometry.data.start..disk.geometry.data.end()) {
            let block = disk.read(at, BlockKind::Node)?;
            if (block.header.kind, block.header.address) == (BlockKind::Node as u32, at) {
                this.take(disk, &block, BODY, block.header.owner, latest);
            }
        }
        Ok(Self { earlier, ..this })
    }

    /// Notes the later extents of the node in `area` of `block`.
    fn take(
        &mut self,
        disk: &Disk,
        block: &Stored,
        area: Range<usize>,
        owner: InodeNumber,
        latest: Epoch,
    ) {
        let node = Node::new(&block.bytes[area.clone()], block.at);
        let Some(node) = node.ok().filter(|node| node.level() == 0) else { return };
        for index in 0..node.count() {
            let extent = node.item(index).ok().and_then(|item| extent_in(disk, &item));
            let is_later = self.trust(block, area.start, &node, index) == Trust::Sure;
            if let Some(extent) = extent.filter(|_| is_later) {
                let may_have_clones = extent.cloned || block.header.changed <= latest;
                let taker = Taker { origin: Origin::of(owner, &extent), may_have_clones };
                self.taken.set(extent.region, taker);
            }
        }
    }

    pub fn earlier(&self, at: BlockNumber) -> Option<&Block> {
        self.earlier.get(&at).map(|block| &**block)
    }

    /// Whether a later extent maps any of `region`.
    pub fn maps(&self, region: Region) -> bool {
        self.taken.touches(region)
    }

    /// Notes that a repair has written all of a block.
    pub fn renew(&mut self, at: BlockNumber) {
        self.later.insert(at, u64::MAX);
    }

    /// How far to trust item `index` of `node`, which starts at `offset` of `block`.
    pub fn trust(&self, block: &Stored, offset: usize, node: &Node, index: usize) -> Trust {
        let later = self.later.get(&block.at).copied().unwrap_or(0);
        if block.is_intact {
            let is_older = later == 0 || self.earlier(block.at) == Some(&block.bytes);
            return if is_older { Trust::Stale } else { Trust::Sure };
        }
        let is_later = |start: usize, length: usize| {
            let granules = (offset + start) / GRANULE..(offset + start + length).div_ceil(GRANULE);
            length == 0 || granules.into_iter().all(|own| own < 64 && (later >> own) & 1 != 0)
        };
        let slot = node.slot(index);
        let parts = [
            (0, NodeHeader::SIZE),
            (NodeHeader::SIZE + index * Slot::SIZE, Slot::SIZE),
            (slot.offset.into(), slot.length.into()),
        ];
        if parts.into_iter().all(|(start, length)| is_later(start, length)) {
            return Trust::Sure;
        }
        // A key of one time may lie beside a value of another, and so make an item that never was.
        let was_there = |before: &Block| -> Result<bool> {
            let old = Node::new(&before[offset..][..node.source().0.len()], block.at)?;
            Ok(old.item(old.index_of(slot.key)?)?.value == node.item(index)?.value)
        };
        match self.earlier(block.at).map(was_there) {
            None | Some(Ok(true)) => Trust::Damaged,
            Some(_) => Trust::Refused,
        }
    }

    /// Whether something later contradicts an older item of `owner`'s tree.
    pub fn withdraws(&self, disk: &Disk, owner: InodeNumber, is_live: bool, item: &Item) -> bool {
        let names_another = ItemKind::of(item.key) == Some(ItemKind::Entry)
            && Entry::parse(item, &disk.geometry)
                .is_ok_and(|own| self.reborn.contains(&own.0.inode));
        if is_live && (names_another || self.reborn.contains(&owner)) {
            return true;
        }
        let Some(extent) = extent_in(disk, item) else { return false };
        let origin = Origin::of(owner, &extent);
        let is_another = |taker: Taker| {
            let is_clone = !is_live || extent.cloned && taker.may_have_clones;
            taker.origin != origin && !(is_clone && taker.origin.birth == origin.birth)
        };
        self.allocated.has_free(extent.region)
            || self.taken.pieces(extent.region).any(|(_, taker)| taker.is_some_and(is_another))
    }
}

/// The extent in `item`, if it is a possible one.
pub(crate) fn extent_in(disk: &Disk, item: &Item) -> Option<Extent> {
    let is_extent = ItemKind::of(item.key) == Some(ItemKind::Extent);
    is_extent.then(|| Extent::parse(item, &disk.geometry).ok()).flatten()
}
