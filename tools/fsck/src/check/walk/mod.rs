// SPDX-License-Identifier: GPL-2.0

//! Visits all that can be read of a tree, however damaged it is.
//!
//! A damaged node's pointers are never followed, since they could lead to a freed node that looks
//! intact. The leaves below it are taken from those that a search has found.

mod trust;

pub(crate) use trust::Trust;

use super::checksums::Need;
use super::claims::{Claims, Holder};
use super::doubts::Origin;
use super::summary::{parse_entry, problem_of, Summary, CORRECTED_NODE, LOST_DATA, UNVERIFIED};
use super::versions::{Moment, Version, Versions};
use crate::disk::Stored;
use simplefs_engine::engine::format::{
    indexed_position, name_hash_key, BlockKind, Extent, Item, ItemKind, Key, Node, BODY, MAX_LEVEL,
};
use simplefs_engine::engine::{BlockNumber, Epoch, InodeNumber, Region, Result, Tree};
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

/// The owner of the ledger's nodes.
pub(crate) const LEDGER: InodeNumber = InodeNumber(0);

const LOST_NODE: &str = "a node of its tree is lost";

/// The subtrees that a newer view has walked, by owner and address.
pub(crate) type Memo = HashMap<(InodeNumber, BlockNumber), Summary>;

/// One walk of one tree.
pub(crate) struct Walk<'a, F> {
    pub versions: Versions<'a>,
    pub moment: &'a Moment,
    pub owner: InodeNumber,
    /// Where to claim the nodes and the data.
    pub claims: Option<&'a mut Claims>,
    /// What the data needs of the table of checksums.
    pub need: Need,
    /// Where to look for subtrees that need not be walked again.
    pub memo: Option<&'a mut Memo>,
    /// The nodes met so far.
    pub nodes: BTreeSet<BlockNumber>,
    /// Where to list the leaves, if anywhere.
    pub leaves: Option<Vec<(BlockNumber, Summary)>>,
    /// The keys that were in or below damaged blocks.
    pub gaps: Vec<Range<Key>>,
    /// The most that the items being visited can be trusted.
    trust: Trust,
    /// Called on each item of a leaf.
    visit: F,
}

/// What a node's parent says of it.
#[derive(Clone)]
struct Place {
    keys: Range<Key>,
    depth: u16,
    is_leaf: bool,
}

impl<'a, F: FnMut(&Item, Trust)> Walk<'a, F> {
    pub fn new(versions: Versions<'a>, moment: &'a Moment, owner: InodeNumber, visit: F) -> Self {
        let (claims, memo, nodes, leaves, gaps) = Default::default();
        Self {
            versions,
            moment,
            owner,
            claims,
            memo,
            nodes,
            leaves,
            gaps,
            need: Need::Nothing,
            trust: Trust::Sure,
            visit,
        }
    }

    /// Walks the tree whose root is in `area` of `block`.
    pub fn root(&mut self, block: &Stored, area: Range<usize>) -> Result<Summary> {
        let place = Place { keys: Key::ALL, depth: 0, is_leaf: false };
        if block.is_intact {
            return self.node(block, area, &place);
        }
        self.gaps.push(Key::ALL);
        let leaf =
            Node::new(&block.bytes[area.clone()], block.at).ok().filter(|own| own.level() == 0);
        if leaf.is_some_and(|leaf| leaf.count() > 0) {
            return self.node(block, area, &place);
        }
        let mut summary = self.adopt(Key::ALL)?;
        if leaf.is_none_or(|leaf| !is_heap_sound(&leaf)) || summary.keys.is_some() {
            summary.wound(block.at, Epoch(0), "the root of its tree is lost");
        }
        Ok(summary)
    }

    fn node(&mut self, block: &Stored, area: Range<usize>, place: &Place) -> Result<Summary> {
        let mut summary = Summary::default();
        let node = match Node::new(&block.bytes[area.clone()], block.at) {
            Ok(node) => node,
            Err(error) => {
                summary.spoil(problem_of(error));
                return Ok(summary);
            }
        };
        summary.level = node.level();
        if !is_heap_sound(&node) {
            summary.spoil("the items of a tree node overlap, or their sizes are wrong");
        }
        for index in 0..node.count() {
            match node.item(index) {
                Ok(item) if node.level() > 0 => {
                    self.branch(&node, index, &item, place, &mut summary)?
                }
                Ok(item) if block.is_intact || place.keys.contains(&item.key) => {
                    let trust = self.judge(block, area.start, &node, index, &item);
                    self.item(&item, trust, &mut summary);
                }
                Ok(_) => summary.spoil("keys are out of order"),
                Err(error) => summary.spoil(problem_of(error)),
            }
        }
        Ok(summary)
    }

    fn item(&mut self, item: &Item, trust: Trust, summary: &mut Summary) {
        (self.visit)(item, trust);
        if trust == Trust::Refused {
            return summary.spoil("it claims what may be another file's");
        } else if self.owner != LEDGER {
            self.compare_names(summary, item.key);
            match summary.add(self.versions.disk, self.owner, item) {
                Ok(Some(extent)) => self.claim_data(&extent, summary),
                Ok(None) => {}
                Err(error) => summary.spoil(problem_of(error)),
            }
        }
        summary.extend(item.key, item.key);
    }

    fn claim_data(&mut self, extent: &Extent, summary: &mut Summary) {
        let (birth, last) = (extent.birth.min(self.moment.epoch), self.moment.epoch);
        if birth != extent.birth {
            summary.spoil("an extent is from the future");
        }
        if self.versions.disk.lost_data.touches(extent.region) {
            summary.remarks |= LOST_DATA;
        }
        if self.need != Need::Nothing && !extent.unwritten {
            self.claim_checksums(extent.region, summary);
        }
        let Some(claims) = &mut self.claims else { return };
        let holder = if self.moment.is_live() {
            Holder::Data { birth, count: 1, cloned: extent.cloned }
        } else {
            Holder::Past { birth, last, is_node: false }
        };
        if !claims.claim(extent.region, holder) {
            summary.spoil("its data is in blocks that something else uses");
        }
        if self.versions.evidence.watched.touches(extent.region) {
            let origin = Origin::of(self.owner, extent);
            claims.witnesses.entry(origin).or_default().set(extent.region, ());
        }
    }

    fn claim_checksums(&mut self, region: Region, summary: &mut Summary) {
        let disk = self.versions.disk;
        if let Some(audit) = &self.versions.evidence.audit {
            summary.remarks |= if audit.unverified.touches(region) { UNVERIFIED } else { 0 };
        } else if let Some(claims) = &mut self.claims {
            // A later commit can repeat an extent whose checksums only the lost one had.
            let is_in_doubt =
                disk.lost_commit.borrow().as_ref().is_some_and(|own| own.maps(region))
                    && !disk.lost_data.touches(region);
            let need = if is_in_doubt { Need::Proof } else { self.need };
            claims.checksummed.update(region, |_, old| old.map_or(need, |old| old.max(need)));
        }
    }

    fn branch(
        &mut self,
        node: &Node,
        index: usize,
        item: &Item,
        parent: &Place,
        summary: &mut Summary,
    ) -> Result {
        let data = self.versions.disk.geometry.data;
        let Some(home) = item.decode().ok().filter(|home| data.contains(Region::single(*home)))
        else {
            summary.spoil("a tree node points outside the data region");
            return Ok(());
        };
        if parent.depth >= MAX_LEVEL || !self.nodes.insert(home) {
            summary.spoil("its tree has a loop");
            return Ok(());
        }
        let start = if index == 0 { parent.keys.start } else { item.key };
        let end =
            if index + 1 == node.count() { parent.keys.end } else { node.slot(index + 1).key };
        let place = Place { keys: start..end, depth: parent.depth + 1, is_leaf: node.level() == 1 };
        let child = self.child(home, &place)?;
        summary.damage = summary.damage.or(child.damage);
        match child.keys {
            Some((first, last)) => {
                let is_bounded =
                    (index == 0 || start <= first) && (index + 1 == node.count() || last < end);
                if !is_bounded {
                    summary.spoil("keys are out of order");
                } else if child.level + 1 != node.level() {
                    summary.spoil("a tree node is on the wrong level");
                }
                self.compare_names(summary, first);
            }
            None => summary.spoil("a tree node is empty"),
        }
        summary.join(&child);
        Ok(())
    }

    fn child(&mut self, home: BlockNumber, place: &Place) -> Result<Summary> {
        let (key, epoch) = ((self.owner, home), self.moment.epoch);
        let known = self.memo.as_ref().and_then(|memo| memo.get(&key)).copied();
        let may_skip = place.is_leaf || self.leaves.is_none();
        let is_exempt = self.need == Need::Nothing;
        let known = known.filter(|known| known.is_exempt == is_exempt);
        let summary = match known.filter(|known| known.since <= epoch && may_skip) {
            Some(known) => known,
            None => {
                let mut summary = self.read_child(home, place)?;
                summary.is_exempt = is_exempt;
                self.memo.as_mut().map(|memo| memo.insert(key, summary));
                summary
            }
        };
        if let Some(leaves) = self.leaves.as_mut().filter(|_| place.is_leaf) {
            leaves.push((home, summary));
        }
        Ok(summary)
    }

    fn read_child(&mut self, home: BlockNumber, place: &Place) -> Result<Summary> {
        let kind = if self.owner == LEDGER { BlockKind::Ledger } else { BlockKind::Node };
        let version = self.versions.resolve(self.moment, home, kind)?;
        let block = &version.block;
        let is_ours = !block.is_lost() && block.header.owner == self.owner;
        let is_granted = is_ours && self.claim_node(home, &version);
        let is_leaf = || Node::new(&block.bytes[BODY], home).is_ok_and(|node| node.level() == 0);
        let mut summary = if is_ours && (block.is_intact || place.is_leaf && is_leaf()) {
            self.node(block, BODY, place)?
        } else if place.is_leaf {
            Summary::default()
        } else {
            self.adopt(place.keys.clone())?
        };
        summary.blocks = summary.blocks.saturating_add(1);
        summary.since = summary.since.max(version.since);
        if block.is_corrected {
            summary.remarks |= CORRECTED_NODE;
        }
        // Whatever else is wrong follows from this.
        let problem =
            if is_ours { "a node of its tree has a bad checksum or header" } else { LOST_NODE };
        if !is_ours || !block.is_intact || version.address.is_none() {
            self.gaps.push(place.keys.clone());
            summary.wound(home, version.since, problem);
        } else if !version.is_sound {
            summary.damage = Some(problem);
        } else if !is_granted {
            summary.spoil("a node of its tree is in a block that something else uses");
        }
        Ok(summary)
    }

    /// Returns whether the tree can have the node.
    fn claim_node(&mut self, home: BlockNumber, version: &Version) -> bool {
        let holder = match self.moment.epoch {
            _ if self.owner == LEDGER => Holder::Ledger,
            _ if self.moment.is_live() => Holder::Node,
            last => {
                Holder::Past { birth: version.home.born.clamp(Epoch(1), last), last, is_node: true }
            }
        };
        version.home.owner == self.owner
            && self.claims.as_mut().is_none_or(|claims| {
                let is_granted = claims.claim_block(home, holder);
                if is_granted && version.needs_home {
                    claims.bare_homes.entry(home).or_insert(version.home);
                }
                is_granted
            })
    }

    /// Walks the stray leaves that hold `keys`.
    fn adopt(&mut self, keys: Range<Key>) -> Result<Summary> {
        if let Some(claims) = &mut self.claims {
            claims.gaps.insert(self.owner);
        }
        let (leaves, since) = self.versions.strays(self.moment, self.owner, &keys)?;
        let mut summary = Summary::default();
        summary.since = since;
        let place = Place { keys, depth: MAX_LEVEL, is_leaf: true };
        let trust = std::mem::replace(&mut self.trust, Trust::Stale);
        for home in leaves.into_values().map(|(_, home)| home) {
            if self.nodes.insert(home) {
                summary.join(&self.child(home, &place)?);
            }
        }
        self.trust = trust;
        Ok(summary)
    }

    /// Looks for a repeated name if `next` and the key before it index the same hash.
    fn compare_names(&self, summary: &mut Summary, next: Key) {
        let Some((_, previous)) = summary.keys else { return };
        let hash = ItemKind::number(next) >> 16;
        let positions = [previous, next].map(indexed_position);
        if [previous, next] != positions.map(|position| name_hash_key(hash, position)) {
            return;
        }
        let disk = self.versions.disk;
        let names = positions.map(|position| {
            let (reader, key) =
                (disk.volume.reader(self.moment.view()), ItemKind::Entry.key(position, 0));
            let name = |item: Item| Ok(parse_entry(&item, &disk.geometry)?.1.to_vec());
            // The walk reports whatever damage makes this fail.
            Tree::of_inode(&disk.geometry, self.owner)?.get(reader, key, name).ok()?
        });
        if names[0].is_some() && names[0] == names[1] {
            summary.spoil("the directory has a name twice");
        }
    }
}

/// Whether the values of a node are apart, and add up to what its header says.
fn is_heap_sound(node: &Node) -> bool {
    let values = || {
        let slots = (0..node.count()).map(|index| node.slot(index));
        let used = slots.filter(|slot| slot.length > 0);
        used.map(|slot| (usize::from(slot.offset), usize::from(slot.length)))
    };
    let (mut total, mut lowest, mut descends) = (0, usize::MAX, true);
    for (offset, length) in values() {
        descends &= offset + length <= lowest;
        (total, lowest) = (total + length, offset);
    }
    let are_apart = || {
        let mut sorted: Vec<_> = values().collect();
        sorted.sort_unstable();
        sorted.windows(2).all(|pair| pair[0].0 + pair[0].1 <= pair[1].0)
    };
    total == usize::from(node.header().live) && (descends || are_apart())
}
