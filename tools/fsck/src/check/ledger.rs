// SPDX-License-Identifier: GPL-2.0

//! Reads the volume-wide trees, and works out what they should hold.

use super::claims::{Claims, Holder};
use super::copies;
use super::state::Snapshots;
use super::versions::{CopiedBlock, Copies, Moment, Versions};
use super::walk::{Walk, LEDGER};
use crate::disk::{Disk, Stored};
use crate::runs::{between, Runs};
use crate::Problem;
use simplefs_engine::engine::format::{
    copy_key, orphan_key, snapshot_key, Field, Item, Key, LedgerTree, Reference, Retained, State,
    GROUP_BITS, MAX_EXTENT_BLOCKS,
};
use simplefs_engine::engine::{BlockNumber, Epoch, InodeNumber, Region, Result};
use std::collections::{BTreeMap, BTreeSet};

pub(crate) const TREES: [LedgerTree; 5] = [
    LedgerTree::Orphans,
    LedgerTree::References,
    LedgerTree::Snapshots,
    LedgerTree::Copies,
    LedgerTree::Retained,
];

/// The items of a tree, in order.
pub(crate) type Items = BTreeMap<Key, Vec<u8>>;

/// One tree as it is on the disk.
#[derive(Default)]
pub(crate) struct Shape {
    pub nodes: BTreeSet<BlockNumber>,
    /// The first thing found wrong with it.
    pub damage: Option<&'static str>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub shapes: [Shape; TREES.len()],
    pub tallest: u16,
    pub snapshots: Snapshots,
    pub copies: Copies,
    orphans: Vec<InodeNumber>,
    references: Runs<u64>,
    /// The records that are not of copies.
    retained: Vec<Retained>,
    copy_records: copies::Records,
}

impl Ledger {
    /// Reads the trees whose roots are in `block`, and claims their nodes.
    pub fn read(
        disk: &Disk,
        block: &Stored,
        stored: Option<&State>,
        claims: &mut Claims,
    ) -> Result<Self> {
        let (mut this, copies) = (Self::default(), Copies::new());
        let versions = Versions { disk, copies: &copies, present: Epoch(u32::MAX) };
        let live = Moment { epoch: versions.present, inode_blocks: 0, snapshot: None };
        for tree in TREES {
            let mut walk = Walk::new(versions, &live, LEDGER, |item| {
                if this.add(disk, tree, item, stored).is_none() {
                    this.spoil(tree, "a record is impossible");
                }
            });
            walk.claims = Some(claims);
            let summary = walk.root(&block.bytes[tree.root()], disk.geometry.state)?;
            let nodes = walk.nodes;
            let shape = &mut this.shapes[tree as usize];
            (shape.nodes, shape.damage) = (nodes, summary.damage.or(shape.damage));
            this.tallest = this.tallest.max(summary.level);
        }
        if !this.snapshots.problems.is_empty() {
            this.spoil(LedgerTree::Snapshots, "a record is impossible");
        }
        Ok(this)
    }

    fn spoil(&mut self, tree: LedgerTree, problem: &'static str) {
        self.shapes[tree as usize].damage.get_or_insert(problem);
    }

    fn spoil_copies(&mut self, problem: &'static str) {
        self.spoil(LedgerTree::Copies, problem);
        self.spoil(LedgerTree::Retained, "it must follow the record of copies");
    }

    fn add(
        &mut self,
        disk: &Disk,
        tree: LedgerTree,
        item: &Item,
        stored: Option<&State>,
    ) -> Option<()> {
        match tree {
            LedgerTree::Orphans => {
                let inode = InodeNumber(item.key.major as u32);
                (orphan_key(inode) == item.key).then(|| self.orphans.push(inode))?;
            }
            LedgerTree::References => {
                let Reference { region, count } = Reference::parse(item, &disk.geometry).ok()?;
                (self.references.first_piece(region) == (region, None))
                    .then(|| self.references.set(region, count))?;
            }
            LedgerTree::Snapshots => self.snapshots.add(item, stored),
            LedgerTree::Copies => {
                let (home, death) = (BlockNumber(item.key.major), Epoch(item.key.minor));
                self.copy_records
                    .entry((home, death, item.decode().ok()?))
                    .or_default()
                    .is_listed = true;
            }
            LedgerTree::Retained => match Retained::parse(item, &disk.geometry).ok()? {
                Retained { home: Some(home), region, birth, death } => {
                    self.copy_records.entry((home, death, region.start)).or_default().birth =
                        Some(birth)
                }
                record => self.retained.push(record),
            },
        }
        Some(())
    }

    /// Finds the copies and claims them.
    pub fn find_copies(&mut self, disk: &Disk, state: &State, claims: &mut Claims) -> Result {
        let records = std::mem::take(&mut self.copy_records);
        let all_agree;
        (self.copies, all_agree) = copies::choose(disk, state, &records, claims)?;
        if !all_agree {
            self.spoil_copies("a copy is lost, or its records disagree");
        }
        Ok(())
    }

    /// Makes each snapshot see as much of the inode store as was there when it was taken.
    pub fn fit_snapshots(&mut self, disk: &Disk, state: &State) -> Result {
        let versions = Versions { disk, copies: &self.copies, present: state.epoch };
        let (mut most, mut is_wrong) = (state.inode_blocks, false);
        for (&epoch, value) in self.snapshots.by_epoch.iter_mut().rev() {
            let mut count = value.inode_blocks.clamp(1, most);
            let moment = Moment { epoch, inode_blocks: most, snapshot: Some(*value) };
            while count < most && versions.inodes(&moment, count)?.is_sound {
                count += 1;
            }
            is_wrong |= value.inode_blocks != count;
            (value.inode_blocks, most) = (count, count);
        }
        if is_wrong {
            self.spoil(LedgerTree::Snapshots, "a snapshot's count of inodes is wrong");
        }
        Ok(())
    }

    /// Replaces what the trees hold with what the survey has found, and notes where that differs.
    pub fn reconcile(
        &mut self,
        disk: &Disk,
        state: &State,
        orphans: &[InodeNumber],
        claims: &mut Claims,
    ) {
        if self.orphans != orphans {
            self.spoil(LedgerTree::Orphans, "it disagrees with the inodes");
            self.orphans = orphans.to_vec();
        }
        let mut references = Runs::default();
        for (region, holder) in claims.holders.iter() {
            if let Holder::Data { count: count @ 2.., .. } = holder {
                references.set(region, count.into());
            }
        }
        if self.references != references {
            self.spoil(LedgerTree::References, "it disagrees with the files");
            self.references = references;
        }
        self.reconcile_retained(disk, state, claims);

        let count = self.copies.len();
        self.copies.retain(|&(home, death), copy| {
            let has_home = match claims.holders.get(home) {
                Some(Holder::Retained { death: own }) => own >= death,
                holder => {
                    holder == Some(Holder::Node) || home < disk.store_block(state.inode_blocks)
                }
            };
            // A repair can take a block out of a snapshot. The engine goes on copying it aside.
            let is_spare = self.snapshots.any_in(copy.birth, death);
            copy.is_seen.get()
                || is_spare && has_home && copy.matches_home
                || !is_spare && (copy.birth..death).contains(&state.deleting)
        });
        if self.copies.len() != count {
            self.spoil_copies("no snapshot needs a copy");
        }
    }

    fn reconcile_retained(&mut self, disk: &Disk, state: &State, claims: &mut Claims) {
        let count = self.retained.len();
        self.retained.retain(|&Retained { region, birth, death, .. }| {
            let fits = |(_, holder)| match holder {
                Some(Holder::Past { birth: own, last, .. }) => own == birth && last < death,
                other => other.is_none(),
            };
            let is_wanted = self.snapshots.any_in(birth, death)
                || state.deleting > Epoch(0) && (birth..death).contains(&state.deleting);
            let is_right =
                is_wanted && death <= state.epoch && claims.holders.pieces(region).all(fits);
            if is_right {
                claims.holders.set(region, Holder::Retained { death });
            }
            is_right
        });
        if self.retained.len() != count {
            self.spoil(LedgerTree::Retained, "it holds blocks that it should not");
        }

        let unrecorded = claims.holders.iter().filter_map(|(region, holder)| match holder {
            Holder::Past { birth, last, .. } => Some((region, birth, Epoch(last.0 + 1))),
            _ => None,
        });
        for (whole, birth, death) in unrecorded.collect::<Vec<_>>() {
            self.spoil(LedgerTree::Retained, "it lacks blocks that a snapshot sees");
            claims.holders.set(whole, Holder::Retained { death });
            let regions = cut(whole, disk.geometry.data.start, GROUP_BITS);
            self.retained.extend(regions.map(|region| Retained {
                region,
                birth,
                death,
                home: None,
            }));
        }
    }

    /// What `tree` should hold.
    pub fn items(&self, tree: LedgerTree) -> Items {
        let copies = self.copies.iter();
        match tree {
            LedgerTree::Orphans => {
                self.orphans.iter().map(|inode| (orphan_key(*inode), Vec::new())).collect()
            }
            LedgerTree::References => (self.references.iter())
                .flat_map(|(whole, count)| {
                    let regions = cut(whole, whole.start, MAX_EXTENT_BLOCKS);
                    regions.map(move |region| Reference { region, count })
                })
                .map(|record| (record.key(), record.encode().into()))
                .collect(),
            LedgerTree::Snapshots => (self.snapshots.by_epoch.iter())
                .map(|(epoch, value)| (snapshot_key(*epoch), value.encode().into()))
                .collect(),
            LedgerTree::Copies => copies
                .map(|(&(home, death), copy)| (copy_key(home, death), copy.address.encode().into()))
                .collect(),
            LedgerTree::Retained => copies
                .map(|(&(home, death), &CopiedBlock { address, birth, .. })| Retained {
                    region: Region::single(address),
                    birth,
                    death,
                    home: Some(home),
                })
                .chain(self.retained.iter().copied())
                .map(|record| (record.key(), record.encode().into()))
                .collect(),
        }
    }

    pub fn damaged_trees(&self) -> Vec<LedgerTree> {
        TREES.into_iter().filter(|tree| self.shapes[*tree as usize].damage.is_some()).collect()
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> + '_ {
        let trees = TREES.into_iter().zip(&self.shapes).filter_map(|(tree, shape)| {
            let name = match tree {
                LedgerTree::Orphans => "orphans",
                LedgerTree::References => "reference counts",
                LedgerTree::Snapshots => "snapshots",
                LedgerTree::Copies => "copies",
                LedgerTree::Retained => "retained blocks",
            };
            let damage = format!("the record of {name} is wrong: {}", shape.damage?);
            Some(match tree {
                LedgerTree::Snapshots => Problem::serious(damage, "keep those that can be read"),
                _ => Problem::routine(damage, "rebuild it"),
            })
        });
        trees.chain(self.snapshots.problems.iter().cloned())
    }
}

/// `region` in parts that end wherever the distance from `origin` is a multiple of `step`.
fn cut(mut region: Region, origin: BlockNumber, step: u64) -> impl Iterator<Item = Region> {
    std::iter::from_fn(move || {
        let blocks = region.blocks.min(step - (region.start - origin) % step);
        let part = (blocks > 0).then_some(Region { blocks, ..region })?;
        region = between(part.end(), region.end());
        Some(part)
    })
}
