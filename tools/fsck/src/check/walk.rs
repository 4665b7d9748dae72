// SPDX-License-Identifier: GPL-2.0

//! Visits all that can be read of a tree, however damaged it is.

use super::claims::{Claims, Holder};
use super::summary::{parse_entry, problem_of, Summary};
use super::versions::{Moment, Versions};
use simplefs_engine::engine::format::{
    indexed_position, name_hash_key, BlockKind, Extent, Item, ItemKind, Key, Node, BODY, MAX_LEVEL,
};
use simplefs_engine::engine::{BlockNumber, Epoch, InodeNumber, Region, Result, Tree};
use std::collections::{BTreeSet, HashMap};

/// The owner of the ledger's nodes.
pub(crate) const LEDGER: InodeNumber = InodeNumber(0);

/// The subtrees that a newer view has walked, by owner and address.
pub(crate) type Memo = HashMap<(InodeNumber, BlockNumber), Summary>;

/// One walk of one tree.
pub(crate) struct Walk<'a, F> {
    pub versions: Versions<'a>,
    pub moment: &'a Moment,
    pub owner: InodeNumber,
    /// Where to claim the nodes and the data.
    pub claims: Option<&'a mut Claims>,
    /// Where to look for subtrees that need not be walked again.
    pub memo: Option<&'a mut Memo>,
    /// The nodes met so far.
    pub nodes: BTreeSet<BlockNumber>,
    /// Called on each item of a leaf.
    pub visit: F,
}

impl<'a, F: FnMut(&Item)> Walk<'a, F> {
    pub fn new(versions: Versions<'a>, moment: &'a Moment, owner: InodeNumber, visit: F) -> Self {
        Self { versions, moment, owner, claims: None, memo: None, nodes: BTreeSet::new(), visit }
    }

    /// Walks the tree whose root is `bytes`, which come from `block`.
    pub fn root(&mut self, bytes: &[u8], block: BlockNumber) -> Result<Summary> {
        self.node(bytes, block, 0)
    }

    fn node(&mut self, bytes: &[u8], block: BlockNumber, depth: u16) -> Result<Summary> {
        let mut summary = Summary::default();
        let node = match Node::new(bytes, block) {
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
                Ok(item) if node.level() == 0 => self.item(&item, &mut summary),
                Ok(item) => self.branch(&node, index, &item, depth, &mut summary)?,
                Err(error) => summary.spoil(problem_of(error)),
            }
        }
        Ok(summary)
    }

    fn item(&mut self, item: &Item, summary: &mut Summary) {
        (self.visit)(item);
        if self.owner != LEDGER {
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
        let holder = if self.moment.is_live() {
            Holder::Data { birth, count: 1, cloned: extent.cloned }
        } else {
            Holder::Past { birth, last, is_node: false }
        };
        if self.claims.as_mut().is_some_and(|claims| !claims.claim(extent.region, holder)) {
            summary.spoil("its data is in blocks that something else uses");
        }
    }

    fn branch(
        &mut self,
        node: &Node,
        index: usize,
        item: &Item,
        depth: u16,
        summary: &mut Summary,
    ) -> Result {
        let data = self.versions.disk.geometry.data;
        let Some(home) = item.decode().ok().filter(|home| data.contains(Region::single(*home)))
        else {
            summary.spoil("a tree node points outside the data region");
            return Ok(());
        };
        if depth >= MAX_LEVEL || !self.nodes.insert(home) {
            summary.spoil("its tree has a loop");
            return Ok(());
        }
        let child = self.child(home, depth + 1)?;
        summary.damage = summary.damage.or(child.damage);
        match child.keys {
            Some((first, last)) => {
                let is_bounded = (index == 0 || item.key <= first)
                    && (index + 1 == node.count() || last < node.slot(index + 1).key);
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

    fn child(&mut self, home: BlockNumber, depth: u16) -> Result<Summary> {
        let (key, epoch) = ((self.owner, home), self.moment.epoch);
        let known = self.memo.as_ref().and_then(|memo| memo.get(&key));
        if let Some(known) = known.filter(|known| known.since <= epoch && known.damage.is_none()) {
            return Ok(*known);
        }
        let summary = self.read_child(home, depth)?;
        if let Some(memo) = &mut self.memo {
            memo.insert(key, summary);
        }
        Ok(summary)
    }

    fn read_child(&mut self, home: BlockNumber, depth: u16) -> Result<Summary> {
        let kind = if self.owner == LEDGER { BlockKind::Ledger } else { BlockKind::Node };
        let version = self.versions.resolve(self.moment, home, kind)?;
        if version.block.is_lost() || version.block.header.owner != self.owner {
            let mut summary = Summary::default();
            summary.spoil("a node of its tree is lost");
            return Ok(summary);
        }
        let is_home = version.home.owner == self.owner;
        let holder = match kind {
            BlockKind::Ledger => Holder::Ledger,
            _ if self.moment.is_live() => Holder::Node,
            _ => {
                let last = self.moment.epoch;
                Holder::Past { birth: version.home.born.clamp(Epoch(1), last), last, is_node: true }
            }
        };
        let is_granted =
            is_home && self.claims.as_mut().is_none_or(|claims| claims.claim_block(home, holder));

        let mut summary = self.node(&version.block.bytes[BODY], home, depth)?;
        summary.blocks = summary.blocks.saturating_add(1);
        summary.since = summary.since.max(version.since);
        if !version.is_sound {
            // Whatever else is wrong follows from this.
            summary.damage = Some("a node of its tree has a bad checksum or header");
        } else if !is_granted {
            summary.spoil("a node of its tree is in a block that something else uses");
        }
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
