// SPDX-License-Identifier: GPL-2.0

//! Works out what the volume-wide trees should hold.

mod read;

use super::claims::{Claims, Holder};
use super::copies;
use super::inquiry::Evidence;
use super::state::Snapshots;
use super::versions::{CopiedBlock, Copies, Moment, Versions};
use crate::disk::Disk;
use crate::runs::{between, Runs};
use crate::Problem;
use simplefs_engine::engine::format::{
    copy_key, orphan_key, snapshot_key, Field, Key, LedgerTree, Reference, Retained, State,
    GROUP_BITS, MAX_EXTENT_BLOCKS, SNAPSHOT_LIST_COPY_ROOT,
};
use simplefs_engine::engine::{BlockNumber, Epoch, InodeNumber, Region, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The items of a tree, in order.
pub(crate) type Items = BTreeMap<Key, Vec<u8>>;

/// One tree as it is on the disk.
pub(crate) struct Shape {
    /// What its items are. Two trees may hold the list of snapshots.
    pub tree: LedgerTree,
    /// Where in the state block its root is.
    pub root: Range<usize>,
    pub nodes: BTreeSet<BlockNumber>,
    /// The first thing found wrong with it.
    pub damage: Option<&'static str>,
    /// The keys that were in or below damaged blocks.
    gaps: Vec<Range<Key>>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub shapes: Vec<Shape>,
    pub tallest: u16,
    pub snapshots: Snapshots,
    pub copies: Copies,
    orphans: Vec<InodeNumber>,
    pub references: Runs<u64>,
    /// The records that are not of copies.
    retained: Vec<Retained>,
    copy_records: copies::Records,
}

impl Ledger {
    fn spoil(&mut self, tree: LedgerTree, problem: &'static str) {
        for shape in self.shapes.iter_mut().filter(|shape| shape.tree == tree) {
            shape.damage.get_or_insert(problem);
        }
    }

    fn spoil_copies(&mut self, problem: &'static str) {
        self.spoil(LedgerTree::Copies, problem);
        self.spoil(LedgerTree::Retained, "it must follow the record of copies");
    }

    /// The birth and the death of each retained block that is not a copy.
    pub fn lifetimes(&self) -> Runs<(Epoch, Epoch)> {
        let mut lifetimes = Runs::default();
        self.retained.iter().for_each(|own| lifetimes.set(own.region, (own.birth, own.death)));
        lifetimes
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
        let evidence = &Evidence::default();
        let versions = Versions { disk, copies: &self.copies, present: state.epoch, evidence };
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

        let mut unrecorded = Vec::new();
        for (whole, holder) in claims.holders.iter() {
            let Holder::Past { birth, last, is_node } = holder else { continue };
            for region in cut(whole, whole.start, if is_node { 1 } else { whole.blocks }) {
                // A home must outlive its copies.
                let copies = self.copies.range((region.start, Epoch(0))..(region.end(), Epoch(0)));
                let deaths = copies.filter(|(_, copy)| copy.is_seen.get()).map(|(key, _)| key.1);
                unrecorded.push((region, birth, deaths.fold(Epoch(last.0 + 1), Epoch::max)));
            }
        }
        for (whole, birth, death) in unrecorded {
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

    /// The indexes of the shapes that must be built anew.
    pub fn damaged_trees(&self) -> Vec<usize> {
        (0..self.shapes.len()).filter(|index| self.shapes[*index].damage.is_some()).collect()
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> + '_ {
        let is_sound_list = |own: &Shape| own.tree == LedgerTree::Snapshots && own.damage.is_none();
        let has_a_list = self.shapes.iter().any(is_sound_list);
        let trees = self.shapes.iter().filter_map(move |shape| {
            let tree = shape.tree;
            let name = match tree {
                LedgerTree::Orphans => "orphans",
                LedgerTree::References => "reference counts",
                _ if shape.root == SNAPSHOT_LIST_COPY_ROOT => "snapshots, in its second copy,",
                LedgerTree::Snapshots => "snapshots",
                LedgerTree::Copies => "copies",
                LedgerTree::Retained => "retained blocks",
            };
            let damage = format!("the record of {name} is wrong: {}", shape.damage?);
            Some(match tree {
                LedgerTree::Snapshots if !has_a_list => {
                    Problem::serious(damage, "keep those that can be read")
                }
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
