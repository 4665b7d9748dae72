// SPDX-License-Identifier: GPL-2.0

//! Which version of a metadata block each view sees.
//!
//! This is the rule of the engine's reader, except that it goes on where that would give up.

use super::inquiry::Evidence;
use super::strays::{items_of, Glimpse};
use crate::disk::{Disk, Slot, Stored};
use simplefs_engine::engine::format::{
    BlockKind, Field, Header, InodeRecord, ItemKind, Key, Node, SnapshotValue, BODY, MAX_LEVEL,
};
use simplefs_engine::engine::{
    BlockNumber, Epoch, FileKind, InodeNumber, Platform, Region, Result, View, FIRST_POSITION,
};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

const BLOCKS_PER_READ: u32 = 16;

/// The live volume, or a snapshot.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Moment {
    /// Nothing that it sees is newer than this.
    pub epoch: Epoch,
    /// How many blocks of the inode store it sees.
    pub inode_blocks: u32,
    pub snapshot: Option<SnapshotValue>,
}

impl Moment {
    pub fn is_live(&self) -> bool {
        self.snapshot.is_none()
    }

    pub fn view(&self) -> View {
        if self.is_live() {
            View::Live
        } else {
            View::Snapshot(self.epoch)
        }
    }

    pub fn name(&self) -> Option<Vec<u8>> {
        Some(self.snapshot?.name.into_iter().take_while(|byte| *byte != 0).collect())
    }
}

/// The old contents of a metadata block.
#[derive(Clone, Default)]
pub(crate) struct CopiedBlock {
    pub address: BlockNumber,
    pub birth: Epoch,
    /// Its header and its home's say that they belong together.
    pub matches_home: bool,
    /// A snapshot has been found to see it.
    pub is_seen: Cell<bool>,
}

/// The copies, by their home and the epoch in which that changed.
pub(crate) type Copies = BTreeMap<(BlockNumber, Epoch), CopiedBlock>;

/// A metadata block as one view sees it.
pub(crate) struct Version {
    pub block: Stored,
    /// Where it is, unless the copy that the view needs is missing.
    pub address: Option<BlockNumber>,
    /// The header that its home has, or else needs.
    pub home: Header,
    /// The home is damaged, and this is an intact copy.
    pub needs_home: bool,
    /// Snapshots back to this epoch see the same.
    pub since: Epoch,
    /// The engine can read it too, once it has a home and its flipped bits are corrected.
    pub is_sound: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Versions<'a> {
    pub disk: &'a Disk,
    pub copies: &'a Copies,
    /// The live volume's epoch.
    pub present: Epoch,
    pub evidence: &'a Evidence,
}

/// Leaves by their first key, with their last key and their home.
pub(crate) type Leaves = BTreeMap<Key, (Key, BlockNumber)>;

/// The value that a tree has under a key.
pub(crate) enum Lookup {
    Found(Vec<u8>),
    Missing,
    /// A damaged block is in the way.
    Unknown,
}

impl Versions<'_> {
    /// Whether the epochs in a block's header can be relied on.
    pub fn is_dated(&self, block: &Stored) -> bool {
        let Header { born, changed, .. } = block.header;
        block.is_intact && Epoch(0) < born && born <= changed && changed <= self.present
    }

    pub fn resolve(&self, moment: &Moment, at: BlockNumber, kind: BlockKind) -> Result<Version> {
        let block = self.disk.read(at, kind)?;
        let (mut home, epoch) = (block.header, moment.epoch);
        let is_sound = if kind.in_snapshots() { self.is_dated(&block) } else { block.is_intact };
        let copies = |first: Epoch, last: Epoch| self.copies.range((at, first)..=(at, last));
        let last_death =
            |last| copies(Epoch(0), last).next_back().map_or(Epoch(1), |(key, _)| key.1);
        let next = Epoch(epoch.0.saturating_add(1));
        // Every commit logs a block's header, so a later one has made that right.
        let earlier = self.disk.read_earlier(at).filter(|_| !block.is_lost());
        let has_date = is_sound || earlier.is_some() && home.changed <= self.present;
        let is_current = has_date && home.changed <= epoch;
        // A version that has lost its header began when the one before it died.
        let since = if is_current { home.changed } else { last_death(epoch) };
        let version =
            Version { block, address: Some(at), home, needs_home: false, since, is_sound };
        if moment.is_live() || is_current {
            return Ok(version);
        }
        Ok(match copies(next, Epoch(u32::MAX)).next() {
            Some((_, copy)) if copy.birth <= epoch => {
                copy.is_seen.set(true);
                let block = self.disk.read(copy.address, kind)?;
                let needs_home = !version.block.is_intact && block.is_intact;
                if needs_home {
                    let changed = last_death(Epoch(u32::MAX));
                    home = Header { address: at, changed, ..block.header };
                }
                let is_sound = (is_sound || needs_home)
                    && home.born <= epoch
                    && self.is_dated(&block)
                    && block.header.changed == copy.birth;
                let since = copy.birth.max(home.born).min(epoch);
                Version { block, address: Some(copy.address), home, needs_home, since, is_sound }
            }
            None if !has_date => version,
            _ => {
                // The lost commit may have made the copy that is missing.
                let is_seen = |own: &Stored| self.is_dated(own) && own.header.changed <= epoch;
                let block = earlier.filter(is_seen).unwrap_or_else(|| Stored::lost(at));
                let since = since.max(block.header.changed);
                Version { block, address: None, since, is_sound: false, ..version }
            }
        })
    }

    /// The stray leaves of `owner` that hold `keys`, and the oldest epoch that has the same.
    pub fn strays(
        &self,
        moment: &Moment,
        owner: InodeNumber,
        keys: &Range<Key>,
    ) -> Result<(Leaves, Epoch)> {
        let (mut leaves, mut since, epoch) = (Leaves::new(), Epoch(0), moment.epoch);
        let strays = self.evidence.strays.as_ref().and_then(|strays| strays.get(&owner));
        for stray in strays.into_iter().flatten().filter(|stray| stray.life.start <= epoch) {
            if stray.life.end <= epoch && stray.life.end != Epoch(u32::MAX) {
                since = since.max(stray.life.end);
                continue;
            }
            let is_current = |own: &Glimpse| (own.epochs.0..=own.epochs.1).contains(&epoch);
            let glimpse = match stray.glimpse.get().filter(is_current) {
                Some(known) => known,
                None => {
                    let version = self.resolve(moment, stray.home, BlockKind::Node)?;
                    let keys = || items_of(&version.block).map(|item| item.key);
                    Glimpse { epochs: (version.since, epoch), keys: keys().min().zip(keys().max()) }
                }
            };
            stray.glimpse.set(Some(glimpse));
            since = since.max(glimpse.epochs.0);
            let Some((first, last)) = glimpse.keys else { continue };
            let overlaps = leaves.range(..=last).next_back().is_some_and(|(_, own)| own.0 >= first);
            if keys.contains(&first) && keys.contains(&last) && !overlaps {
                leaves.insert(first, (last, stray.home));
            }
        }
        Ok((leaves, since))
    }

    /// What the tree of `owner` has under `key`, and the oldest epoch that has the same.
    pub fn lookup(&self, moment: &Moment, owner: InodeNumber, key: Key) -> Result<(Lookup, Epoch)> {
        let index = self.disk.index_of(owner);
        let mut version = self.resolve(moment, self.disk.store_block(index), BlockKind::Inodes)?;
        let slot =
            self.disk.slot(owner, &version.block.bytes).filter(|_| index < moment.inode_blocks);
        let Some(mut area) = slot.map(|slot| slot.root_area()) else {
            return Ok((Lookup::Missing, moment.epoch));
        };
        let mut since = version.since;
        for _ in 0..=MAX_LEVEL {
            let node = Node::new(&version.block.bytes[area], version.block.at);
            let Some(node) = node.ok().filter(|_| version.is_sound) else { break };
            if node.level() == 0 {
                let item = node.index_of(key).and_then(|index| node.item(index));
                return Ok((
                    item.map_or(Lookup::Missing, |own| Lookup::Found(own.value.into())),
                    since,
                ));
            }
            let child = node.item(node.lower_bound(1, key.next()) - 1).and_then(|own| own.decode());
            let data = self.disk.geometry.data;
            let Some(child) = child.ok().filter(|at| data.contains(Region::single(*at))) else {
                break;
            };
            (version, area) = (self.resolve(moment, child, BlockKind::Node)?, BODY);
            since = since.max(version.since);
        }
        Ok((Lookup::Unknown, since))
    }

    /// Gives a record to each inode of a damaged block of which only stray leaves are left.
    fn revive(&self, moment: &Moment, index: u32, version: &mut Version) -> Result {
        let owners =
            self.evidence.strays.iter().flat_map(|own| own.range(self.disk.inodes_of(index)));
        for (&number, _) in owners {
            let (leaves, since) = self.strays(moment, number, &Key::ALL)?;
            version.since = version.since.max(since);
            let is_lost = |slot: &Slot| slot.record.check().is_err();
            let slot = self.disk.slot(number, &version.block.bytes).filter(is_lost);
            let Some((slot, (last, _))) = slot.zip(leaves.into_values().next_back()) else {
                continue;
            };
            // Nobody knows whose it was, so only root may read it.
            let mode = match ItemKind::of(last) {
                _ if number == InodeNumber::ROOT => FileKind::Directory.mode() | 0o755,
                Some(ItemKind::Entry | ItemKind::NameHash) => FileKind::Directory.mode() | 0o700,
                _ => FileKind::Regular.mode() | 0o600,
            };
            let (links, next_position) =
                if mode & 0o100 == 0 { (1, 0) } else { (2, FIRST_POSITION) };
            let record =
                InodeRecord { mode, links, next_position, generation: 1, ..Default::default() };
            let bytes = &mut version.block.bytes[slot.area];
            bytes.fill(0);
            bytes[..InodeRecord::SIZE].copy_from_slice(&record.encode());
        }
        Ok(())
    }

    /// The version of the inode store's block `index`.
    pub fn inodes(&self, moment: &Moment, index: u32) -> Result<Version> {
        let home = self.disk.store_block(index);
        // The live store is read from its start to its end, but a snapshot's only here and there.
        if moment.is_live() && index % BLOCKS_PER_READ == 0 && index < moment.inode_blocks {
            let blocks = BLOCKS_PER_READ.min(moment.inode_blocks - index);
            self.disk.volume.platform().read(home, blocks - 1)?;
        }
        let mut version = self.resolve(moment, home, BlockKind::Inodes)?;
        if !version.block.is_intact {
            self.revive(moment, index, &mut version)?;
        }
        Ok(version)
    }
}
