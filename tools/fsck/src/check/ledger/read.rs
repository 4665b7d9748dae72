// SPDX-License-Identifier: GPL-2.0

//! Reads the volume-wide trees.

use super::{Items, Ledger, Shape};
use crate::check::claims::{Claims, Holder};
use crate::check::inquiry::Evidence;
use crate::check::state::{Snapshots, UNKNOWN_EPOCH};
use crate::check::strays::items_of;
use crate::check::versions::{Copies, Moment, Versions};
use crate::check::walk::{Trust, Walk, LEDGER};
use crate::disk::{Disk, Stored};
use crate::runs::Runs;
use simplefs_engine::engine::format::{
    orphan_key, snapshot_key, BlockKind, Field, Item, Key, LedgerTree, Reference, ReferenceValue,
    Retained, RetainedValue, SnapshotValue, State, SNAPSHOT_LIST_COPY_ROOT,
};
use simplefs_engine::engine::{BlockNumber, Epoch, InodeNumber, Result};
use std::collections::BTreeSet;

const TREES: [LedgerTree; 5] = [
    LedgerTree::Orphans,
    LedgerTree::References,
    LedgerTree::Snapshots,
    LedgerTree::Copies,
    LedgerTree::Retained,
];
const IMPOSSIBLE: &str = "a record is impossible";
/// Of the epochs in which nothing died, so many of the newest are tried as lost snapshots.
const QUIET_EPOCHS: u32 = 1024;

/// The records of one list of snapshots.
#[derive(Default)]
struct List {
    /// The index of its shape.
    shape: usize,
    sure: Items,
    damaged: Items,
}

impl Ledger {
    /// Reads the trees whose roots are in `block`, and claims their nodes.
    pub fn read(
        disk: &Disk,
        block: &Stored,
        stored: Option<&State>,
        evidence: &Evidence,
        claims: &mut Claims,
    ) -> Result<Self> {
        let (mut this, copies, mut lists) = (Self::default(), Copies::new(), Vec::new());
        let versions = Versions { disk, copies: &copies, present: Epoch(u32::MAX), evidence };
        let live = Moment { epoch: versions.present, inode_blocks: 0, snapshot: None };
        let has_second_list = disk.volume.superblock().features.has_snapshot_list_copy();
        let second_list =
            has_second_list.then_some((LedgerTree::Snapshots, SNAPSHOT_LIST_COPY_ROOT));
        for (tree, root) in TREES.map(|tree| (tree, tree.root())).into_iter().chain(second_list) {
            let (mut list, mut damage) =
                (List { shape: this.shapes.len(), ..List::default() }, None);
            let mut walk = Walk::new(versions, &live, LEDGER, |item, trust| {
                if trust != Trust::Sure {
                    damage = Some("it is in a damaged block");
                }
                if trust == Trust::Refused {
                    return;
                }
                if tree == LedgerTree::Snapshots {
                    let items =
                        if trust == Trust::Sure { &mut list.sure } else { &mut list.damaged };
                    items.insert(item.key, item.value.into());
                } else if this.add(disk, tree, item, trust).is_none() {
                    damage = Some(IMPOSSIBLE);
                }
            });
            walk.claims = Some(claims);
            let summary = walk.root(block, root.clone())?;
            let (nodes, gaps) = (walk.nodes, walk.gaps);
            this.shapes.push(Shape { tree, root, nodes, damage: summary.damage.or(damage), gaps });
            this.tallest = this.tallest.max(summary.level);
            lists.extend((tree == LedgerTree::Snapshots).then_some(list));
        }
        this.recall_copies(disk)?;
        // Stray leaves are told apart by their items, and not by an owner.
        claims.gaps.clear();
        let found = this.adopt(disk, evidence, claims)?;
        this.choose_snapshots(disk, lists, found, stored);
        if disk.lost_commit.borrow().is_some() {
            // It may have taken a snapshot.
            let newer = snapshot_key(this.snapshots.newest()).next()..Key::MAX;
            let lists = this.shapes.iter_mut().filter(|own| own.tree == LedgerTree::Snapshots);
            lists.for_each(|list| list.gaps.push(newer.clone()));
        }
        for &epoch in evidence.lost_snapshots.iter().flatten() {
            this.snapshots.add_lost(epoch);
        }
        if !this.snapshots.problems.is_empty() {
            this.spoil(LedgerTree::Snapshots, "a record is lost or impossible");
        }
        for copy in evidence.lost_copies.iter().flatten() {
            let record = this.copy_records.entry((copy.home, copy.death, copy.address));
            record.or_default().birth = Some(copy.birth);
        }
        Ok(this)
    }

    fn add(&mut self, disk: &Disk, tree: LedgerTree, item: &Item, trust: Trust) -> Option<()> {
        // A copy's header can vouch for its records. The rest can be worked out anew.
        let is_sure = trust == Trust::Sure;
        match tree {
            LedgerTree::Orphans if is_sure => {
                let inode = InodeNumber(item.key.major as u32);
                (orphan_key(inode) == item.key).then(|| self.orphans.push(inode))?;
            }
            LedgerTree::References => {
                let Reference { region, count } = Reference::parse(item, &disk.geometry).ok()?;
                (!self.references.touches(region)).then(|| self.references.set(region, count))?;
            }
            LedgerTree::Copies => {
                let (home, death) = (BlockNumber(item.key.major), Epoch(item.key.minor));
                let record =
                    self.copy_records.entry((home, death, item.decode().ok()?)).or_default();
                (record.is_listed, record.is_sure) = (true, record.is_sure || is_sure);
            }
            LedgerTree::Retained => match Retained::parse(item, &disk.geometry).ok()? {
                Retained { home: Some(home), region, birth, death } => {
                    let record = self.copy_records.entry((home, death, region.start)).or_default();
                    (record.birth, record.is_sure) = (Some(birth), record.is_sure || is_sure);
                }
                record => self.retained.extend(is_sure.then_some(record)),
            },
            _ => {}
        }
        Some(())
    }

    /// Adds the copies that leaves had before a lost commit damaged them.
    ///
    /// If that commit freed one, its block has not been reused: there was no checkpoint.
    fn recall_copies(&mut self, disk: &Disk) -> Result {
        let nodes = self.shapes[LedgerTree::Copies as usize].nodes.iter();
        for earlier in nodes.filter_map(|at| disk.read_earlier(*at)).collect::<Vec<_>>() {
            if !disk.read(earlier.at, BlockKind::Ledger)?.is_intact {
                for item in items_of(&earlier) {
                    self.add(disk, LedgerTree::Copies, &item, Trust::Sure);
                }
            }
        }
        Ok(())
    }

    /// Adds the records in the stray leaves, but returns those of snapshots.
    fn adopt(&mut self, disk: &Disk, evidence: &Evidence, claims: &mut Claims) -> Result<Items> {
        let strays = evidence.ledger_strays.iter().flatten();
        let leaves =
            strays.map(|at| disk.read(*at, BlockKind::Ledger)).collect::<Result<Vec<_>>>()?;
        // A snapshot's preallocated blocks may lie over a leaf that was freed long ago.
        let mut retained = Runs::default();
        for item in leaves.iter().flat_map(items_of) {
            Retained::parse(&item, &disk.geometry)
                .iter()
                .for_each(|own| retained.set(own.region, ()));
        }
        let mut snapshots = Items::new();
        for leaf in leaves.iter().filter(|leaf| retained.get(leaf.at).is_none()) {
            let tree = match items_of(leaf).next().map(|item| item.value.len()) {
                Some(SnapshotValue::SIZE) => LedgerTree::Snapshots,
                Some(ReferenceValue::SIZE) => LedgerTree::References,
                Some(BlockNumber::SIZE) => LedgerTree::Copies,
                Some(RetainedValue::SIZE) => LedgerTree::Retained,
                _ => continue,
            };
            let lacks = |shape: &&mut Shape| shape.tree == tree && !shape.gaps.is_empty();
            let Some(shape) = self.shapes.iter_mut().find(lacks) else { continue };
            shape.damage.get_or_insert("its root is lost");
            shape.nodes.insert(leaf.at);
            claims.claim_block(leaf.at, Holder::Ledger);
            for item in items_of(leaf) {
                if tree == LedgerTree::Snapshots {
                    snapshots.insert(item.key, item.value.into());
                }
                self.add(disk, tree, &item, Trust::Sure);
            }
        }
        Ok(snapshots)
    }

    /// Makes one list of the two, and of the records `found` in stray leaves.
    fn choose_snapshots(
        &mut self,
        disk: &Disk,
        lists: Vec<List>,
        found: Items,
        stored: Option<&State>,
    ) {
        let parse = |items: &Items| {
            let mut snapshots = Snapshots::default();
            for (&key, value) in items {
                snapshots.add(&Item { key, value, block: disk.geometry.state }, stored);
            }
            snapshots
        };
        let is_whole = |list: &&List| {
            let Shape { damage, gaps, .. } = &self.shapes[list.shape];
            damage.is_none() && gaps.is_empty() && parse(&list.sure).problems.is_empty()
        };
        let whole: Vec<_> = lists.iter().filter(|own| lists.len() > 1 && is_whole(own)).collect();
        let (sure, damaged) =
            (lists.iter().map(|own| &own.sure), lists.iter().map(|own| &own.damaged));
        let sources: Vec<_> = match whole[..] {
            [] => sure.chain([&found]).chain(damaged).collect(),
            _ => whole.iter().map(|list| &list.sure).collect(),
        };
        // The first to have a key wins.
        let items: Items = sources.into_iter().rev().flat_map(Items::clone).collect();
        self.snapshots = parse(&items);
        for list in lists.iter().filter(|list| list.sure != items) {
            self.shapes[list.shape].damage.get_or_insert("the two lists differ");
        }
    }

    /// Whether a block of the ledger is lost or has a bad checksum.
    pub fn has_gaps(&self) -> bool {
        self.shapes.iter().any(|shape| !shape.gaps.is_empty())
    }

    fn deaths(&self) -> impl Iterator<Item = Epoch> + '_ {
        self.retained.iter().map(|own| own.death).chain(self.copies.keys().map(|key| key.1))
    }

    /// The newest epoch in which anything was retained.
    pub fn last_death(&self) -> Epoch {
        self.deaths().filter(|death| *death < UNKNOWN_EPOCH).max().unwrap_or_default()
    }

    /// The epochs that may be snapshots, though every list has lost their records.
    pub fn possible_snapshots(&self, stored: Option<&State>, present: Epoch) -> BTreeSet<Epoch> {
        let lists = || self.shapes.iter().filter(|shape| shape.tree == LedgerTree::Snapshots);
        if lists().any(|list| list.gaps.is_empty()) {
            return BTreeSet::new();
        }
        let end = stored.map_or(present, |state| Epoch(state.latest.0 + 1)).min(present).0;
        let is_possible = |epoch: &Epoch| {
            (1..end).contains(&epoch.0)
                && stored.is_none_or(|state| state.deleting != *epoch)
                && !self.snapshots.by_epoch.contains_key(epoch)
                && lists()
                    .all(|list| list.gaps.iter().any(|gap| gap.contains(&snapshot_key(*epoch))))
        };
        let before_deaths = self.deaths().map(|death| death.0.saturating_sub(1));
        let epochs = before_deaths.chain(end.saturating_sub(QUIET_EPOCHS)..end);
        epochs.map(Epoch).filter(is_possible).collect()
    }
}
