// SPDX-License-Identifier: GPL-2.0

//! Rewrites inodes, view after view, at the cost of what differs from the view before.
//!
//! An inode is salvaged once. What that changes in its sound leaves is then a patch for each older
//! view with the same damage. Leaves that the patch does not touch stay where they are.

use super::encode_at;
use super::nodes::{Builder, Nodes};
use super::patch::{Leaves, Patch};
use super::space::Space;
use crate::check::claims::Holder;
use crate::check::summary::Flaw;
use crate::check::survey::Diagnosis;
use crate::check::versions::{Moment, Versions};
use crate::check::walk::{Memo, Walk};
use crate::check::Findings;
use crate::disk::{Slot, Stored};
use crate::plan::{Fate, Order, Salvaged};
use crate::table::Table;
use crate::Problem;
use simplefs_engine::engine::format::{BlockKind, Extent, Header, InodeRecord};
use simplefs_engine::engine::{
    Block, BlockNumber, Epoch, InodeNumber, Platform, Region, Result, Timestamp, BLOCK_SIZE,
};
use std::collections::{BTreeSet, HashMap};

/// Copying contested data leaves this many blocks for trees.
const KEPT_FOR_TREES: u64 = 16;
const BLOCKS_PER_TRANSFER: u64 = 256;

/// One inode of one view, and what is to be done to it.
pub(super) struct Job<'a> {
    pub moment: &'a Moment,
    pub slot: Slot,
    pub block: &'a Stored,
    pub order: &'a Order,
    pub diagnosis: Option<Diagnosis>,
}

/// What an inode became in the last view that had a job for it.
pub(super) struct Outcome {
    order: Order,
    diagnosis: Option<Diagnosis>,
    /// Its bytes before, and whether their block was intact.
    old: (Vec<u8>, bool),
    new: Vec<u8>,
    patch: Option<Patch>,
    /// Views back to this epoch have the same nodes under the same root.
    pub since: Epoch,
    /// The new nodes that it has.
    pub nodes: Vec<BlockNumber>,
}

pub(super) struct InodeWriter<'a> {
    versions: Versions<'a>,
    findings: &'a Findings,
    pub space: &'a mut Space,
    pub nodes: Nodes,
    /// Files that lost data which they had to give up.
    pub losses: Vec<Problem>,
    outcomes: HashMap<InodeNumber, Outcome>,
    leaves: Memo,
    now: Timestamp,
}

impl<'a> InodeWriter<'a> {
    pub fn new(versions: Versions<'a>, findings: &'a Findings, space: &'a mut Space) -> Self {
        let (nodes, losses, outcomes, leaves) = Default::default();
        Self {
            versions,
            findings,
            space,
            nodes,
            losses,
            outcomes,
            leaves,
            now: simplefs_host::now(),
        }
    }

    /// Puts the new inode in `block`. Views must come from the newest to the oldest.
    pub fn rewrite(&mut self, job: &Job, block: &mut Block) -> Result<&Outcome> {
        let (number, area) = (job.slot.number, job.slot.area.clone());
        let old = (job.block.bytes[area.clone()].to_vec(), job.block.is_intact);
        let last = self.outcomes.remove(&number);
        let outcome =
            match last.filter(|own| own.order == *job.order && own.diagnosis == job.diagnosis) {
                Some(last) if last.old == old && last.since <= job.moment.epoch => {
                    block[area].copy_from_slice(&last.new);
                    last
                }
                last => {
                    let (order, diagnosis, patch) =
                        (job.order.clone(), job.diagnosis, last.and_then(|own| own.patch));
                    let (new, since, nodes) = Default::default();
                    let mut outcome = Outcome { order, diagnosis, old, new, patch, since, nodes };
                    self.build(job, block, &mut outcome)?;
                    Outcome { new: block[area].into(), ..outcome }
                }
            };
        Ok(self.outcomes.entry(number).or_insert(outcome))
    }

    fn build(&mut self, job: &Job, block: &mut Block, outcome: &mut Outcome) -> Result {
        let (versions, slot) = (self.versions, &job.slot);
        let mut walk = Walk::new(versions, job.moment, slot.number, |_, _| {});
        (walk.leaves, walk.memo) = (Some(Vec::new()), Some(&mut self.leaves));
        if job.order.fate == Fate::Keep && !slot.record.is_free() {
            outcome.since = walk.root(job.block, slot.root_area())?.since;
        }
        let (old_nodes, mut leaves) = (walk.nodes, Leaves::sound(walk.leaves.unwrap_or_default()));
        // What is wrong behind good checksums may be anywhere, so none of such a tree is kept.
        if job.diagnosis.is_some_and(|own| !own.is_wounded) {
            leaves = Leaves::default();
        }
        let is_broken = job.diagnosis.is_some_and(|own| matches!(own.flaw, Flaw::Tree(_)));

        let mut newer =
            outcome.patch.take().filter(|own| !leaves.is_empty() && own.suits(&slot.record));
        let applies =
            newer.as_mut().map(|own| own.read(versions, job.moment, &leaves)).transpose()?;
        let mut patch = if let Some(patch) = newer.filter(|_| applies == Some(true)) {
            patch
        } else {
            let Some(inode) = self.salvage(job, is_broken)? else {
                let free = InodeRecord { generation: slot.record.generation, ..Default::default() };
                block[slot.area.clone()].fill(0);
                encode_at(block, slot.area.start, &free);
                return Ok(());
            };
            Patch::new(versions, job, inode, &leaves)?
        };

        let mut nodes = old_nodes.len();
        if is_broken || patch.changes_items || job.order.fate != Fate::Keep {
            let kept: BTreeSet<_> = patch.untouched(&leaves).collect();
            let spare = self.private_nodes(job, old_nodes.difference(&kept))?;
            let template =
                Header { owner: slot.number, ..Header::new(BlockKind::Node, BlockNumber(0)) };
            let mut builder = Builder::new(&mut self.nodes, self.space, template, spare);
            patch.build(&leaves, &mut builder, (block, slot.root_area()))?;
            (nodes, outcome.nodes) = (kept.len() + builder.used.len(), builder.used);
        }
        encode_at(block, slot.area.start, &patch.record(job, &leaves, nodes as u64));
        outcome.patch = Some(patch).filter(|_| !leaves.is_empty());
        Ok(())
    }

    /// The inode as it should be, unless it should be free.
    fn salvage(&mut self, job: &Job, is_broken: bool) -> Result<Option<Salvaged>> {
        let inode = match job.order.fate {
            Fate::Create(permissions) => {
                Some(Salvaged::directory(&job.slot.record, permissions, self.now))
            }
            Fate::Remove => None,
            Fate::Keep => Salvaged::read(self.versions, job.moment, &job.slot, job.block)?,
        };
        let Some(mut inode) = inode else { return Ok(None) };
        inode.obey(job.order);
        if is_broken {
            inode.extents = self.move_contested(job, &inode.extents)?;
        }
        Ok(Some(inode))
    }

    /// Those of `nodes` that nothing but the live inode uses.
    fn private_nodes<'n>(
        &self,
        job: &Job,
        nodes: impl Iterator<Item = &'n BlockNumber>,
    ) -> Result<Vec<BlockNumber>> {
        let (Findings { claims, moments, state, .. }, mut private) = (self.findings, Vec::new());
        for &node in nodes.filter(|_| job.moment.is_live()) {
            let Stored { header, is_intact, .. } =
                self.versions.disk.read(node, BlockKind::Node)?;
            let is_shared = moments.len() > 1 && (header.born <= state.latest || !is_intact)
                || claims.contested.get(node).is_some();
            if claims.holders.get(node) == Some(Holder::Node)
                && header.owner == job.slot.number
                && !is_shared
            {
                private.push(node);
            }
        }
        Ok(private)
    }

    /// Gives a file its own copy of the blocks that something else uses too.
    fn move_contested(&mut self, job: &Job, extents: &[Extent]) -> Result<Vec<Extent>> {
        let (contested, mut moved) = (&self.findings.claims.contested, Vec::new());
        // After a lost commit, the data is as likely to be the other file's.
        let may_copy = self.versions.disk.lost_commit.borrow().is_none();
        let mut lost = 0;
        for extent in extents {
            let mut rest = *extent;
            while rest.region.blocks > 0 {
                let (piece, is_contested) = contested.first_piece(rest.region);
                let mut part = rest.prefix(piece.blocks);
                let room = self.space.blocks.saturating_sub(KEPT_FOR_TREES);
                if is_contested.is_none() {
                    moved.push(part);
                } else if room == 0 || !may_copy {
                    lost += piece.blocks;
                } else {
                    let region = self.space.take(piece.blocks.min(room))?;
                    if !part.unwritten {
                        self.copy_data(job, part.region.start, region)?;
                    }
                    part = Extent { region, cloned: false, ..part };
                    moved.push(part);
                }
                rest = rest.within(part.end()..rest.end());
            }
        }
        if lost > 0 {
            self.note_loss(job, format!("{lost} blocks that it has to give up cannot be copied"));
        }
        Ok(moved)
    }

    fn note_loss(&mut self, job: &Job, damage: String) {
        let (snapshot, inode) = (job.moment.name(), Some(job.slot.number));
        self.losses.push(Problem { snapshot, inode, ..Problem::serious(damage, "leave zeros") });
    }

    fn copy_data(&mut self, job: &Job, from: BlockNumber, to: Region) -> Result {
        let disk = self.versions.disk;
        let host = disk.volume.platform();
        for done in (0..to.blocks).step_by(BLOCKS_PER_TRANSFER as usize) {
            let mut bytes =
                vec![0; BLOCKS_PER_TRANSFER.min(to.blocks - done) as usize * BLOCK_SIZE];
            host.read_blocks(from + done, &mut bytes)?;
            host.write_blocks(to.start + done, &bytes)?;
        }
        for (at, _) in disk.overlay().medium.unreadable().range(from..from + to.blocks) {
            self.note_loss(job, format!("its data in block {at} cannot be read"));
        }
        host.flush()?;
        Table::of(disk).map_or(Ok(()), |table| table.copy(from, to))
    }
}
