// SPDX-License-Identifier: GPL-2.0

//! Carries out the plans for the damaged views, leaving what the others see as it is.
//!
//! Views that shared a block and need the same repair share the repaired block.
//!
//! New trees and new copies go to free blocks first. Then the ledger and the bitmap learn of them,
//! and only then do the inodes change. So a repair that is cut short has lost nothing.

use super::inode::{InodeWriter, Job};
use super::put;
use super::space::Space;
use crate::check::survey::{Flaws, Group};
use crate::check::versions::{CopiedBlock, Moment, Version, Versions};
use crate::check::Findings;
use crate::disk::{Disk, Stored};
use crate::plan::{Fate, Orders};
use crate::Problem;
use simplefs_engine::engine::format::{BlockKind, Header};
use simplefs_engine::engine::{Block, BlockNumber, Epoch, Error, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The most versions of blocks of the inode store that one round makes, since they wait in memory.
const VERSIONS_PER_ROUND: usize = 16384;

/// What is left to do once the new trees and copies are written.
#[derive(Default)]
pub(super) struct Changes {
    pub copies: Vec<((BlockNumber, Epoch), CopiedBlock)>,
    /// Blocks of the inode store, or copies of them, to overwrite.
    pub blocks: Vec<(Header, Box<Block>)>,
    /// One of those is the first after the initialised store.
    pub grows_store: bool,
    /// All the plans have been carried out.
    pub is_complete: bool,
    /// Files that lost data which they had to give up.
    pub losses: Vec<Problem>,
}

/// A repaired block of the store.
struct Repaired {
    /// The indexes of the moments that are to see it.
    views: Range<usize>,
    /// What they see now.
    old: Version,
    bytes: Box<Block>,
    /// The new nodes that its inodes have.
    nodes: Vec<BlockNumber>,
    /// While the orders of this turn hold, views back to this epoch would get the same.
    validity: (u32, Epoch),
}

struct Rewriter<'a> {
    versions: Versions<'a>,
    findings: &'a Findings,
    inodes: InodeWriter<'a>,
    /// By index in the store, newest first.
    repaired: BTreeMap<u32, Vec<Repaired>>,
    count: usize,
    /// Rises whenever the orders change.
    turn: u32,
    changes: Changes,
}

/// Does as much as there is space for.
pub(super) fn rewrite(disk: &Disk, findings: &Findings, space: &mut Space) -> Result<Changes> {
    let versions = findings.versions(disk);
    let (inodes, repaired, changes) =
        (InodeWriter::new(versions, findings, space), BTreeMap::new(), Changes::default());
    let mut rewriter =
        Rewriter { versions, findings, inodes, repaired, count: 0, turn: 0, changes };
    match findings.survey.damaged().try_for_each(|group| rewriter.rewrite_group(group)) {
        Err(Error::NoSpace) => {}
        outcome => rewriter.changes.is_complete = outcome.map(|()| true)?,
    }
    rewriter.finish()
}

impl Rewriter<'_> {
    /// Lack of memory counts as lack of space. Either way the next round goes on.
    fn rewrite_group(&mut self, group: &Group) -> Result {
        let (versions, disk) = (self.versions, self.versions.disk);
        let (plan, flaws) =
            self.findings.plan(disk, group)?.zip(group.flaws.as_ref()).ok_or(Error::NoSpace)?;
        let (mut shelter, mut orders, mut indexes) = (None, Orders::new(), BTreeSet::new());
        for rank in group.views.clone() {
            let moment = &self.findings.moments[rank];
            let own = shelter
                .map_or(Ok(plan.shelter), |newer| plan.shelter_in(versions, moment, newer))?;
            if shelter.replace(own) != Some(own) {
                orders = plan.orders(own);
                indexes = orders.keys().map(|inode| disk.index_of(*inode)).collect();
                indexes.extend(flaws.blocks.keys());
                self.turn += 1;
            }
            for &index in
                indexes.iter().filter(|own| moment.is_live() || **own < moment.inode_blocks)
            {
                self.rewrite_block(rank, index, &orders, flaws)?;
            }
        }
        Ok(())
    }

    /// The block `index` as the view before `rank` is to see it, if that has been repaired.
    fn newer(&mut self, rank: usize, index: u32) -> Option<&mut Repaired> {
        self.repaired.get_mut(&index)?.last_mut().filter(|own| own.views.end == rank)
    }

    fn rewrite_block(&mut self, rank: usize, index: u32, orders: &Orders, flaws: &Flaws) -> Result {
        let (moment, disk, turn) = (&self.findings.moments[rank], self.versions.disk, self.turn);
        let is_valid =
            |own: &&mut Repaired| own.validity.0 == turn && own.validity.1 <= moment.epoch;
        if let Some(newer) = self.newer(rank, index).filter(is_valid) {
            newer.views.end += 1;
            return Ok(());
        }
        let mut old = self.versions.inodes(moment, index)?;
        if index >= moment.inode_blocks {
            let at = disk.store_block(index);
            old = Version { block: Stored::lost(at), is_sound: false, since: moment.epoch, ..old };
        }
        let (mut bytes, mut nodes, mut since) = (old.block.bytes.clone(), Vec::new(), old.since);
        for (&number, order) in orders.range(disk.inodes_of(index)) {
            let slot = disk.slot(number, &old.block.bytes).ok_or(Error::Invalid)?;
            let diagnosis = flaws.inodes.get(&number).copied();
            // The plan may be a newer view's. An orphan that it does not know of stays one.
            let is_named = slot.record.links > 0 || order.links > 0 || order.parent.is_some();
            if is_named || diagnosis.is_some() || order.fate != Fate::Keep {
                let job = Job { moment, slot, block: &old.block, order, diagnosis };
                let outcome = self.inodes.rewrite(&job, &mut bytes)?;
                nodes.extend(&outcome.nodes);
                since = since.max(outcome.since);
            }
        }

        let is_same = |own: &&mut Repaired| own.old.address == old.address && own.bytes == bytes;
        if let Some(newer) =
            self.newer(rank, index).filter(is_same).filter(|own| own.old.since <= moment.epoch)
        {
            (newer.views.end, newer.validity) = (rank + 1, (turn, since));
            return Ok(());
        } else if self.count >= VERSIONS_PER_ROUND {
            return Err(Error::NoSpace);
        }
        let (newer, older) =
            (self.sees(rank.wrapping_sub(1), index, &old)?, self.sees(rank + 1, index, &old)?);
        self.inodes.space.reserve(u64::from(newer || old.address.is_none()) + u64::from(older))?;
        let repaired =
            Repaired { views: rank..rank + 1, old, bytes, nodes, validity: (turn, since) };
        self.repaired.entry(index).or_default().push(repaired);
        self.count += 1;
        Ok(())
    }

    /// Whether there is a view of `rank` that sees `version` of the store's block `index`.
    fn sees(&self, rank: usize, index: u32, version: &Version) -> Result<bool> {
        let has_it = |moment: &&Moment| index < moment.inode_blocks && version.address.is_some();
        let Some(moment) = self.findings.moments.get(rank).filter(has_it) else { return Ok(false) };
        Ok(self.versions.inodes(moment, index)?.address == version.address)
    }

    fn finish(mut self) -> Result<Changes> {
        let (disk, moments) = (self.versions.disk, &self.findings.moments);
        let mut births = BTreeMap::new();
        self.inodes.space.release();
        for (index, mut all) in std::mem::take(&mut self.repaired) {
            for own in &all {
                let epoch = moments[own.views.end - 1].epoch;
                for &node in &own.nodes {
                    births
                        .entry(node)
                        .and_modify(|own: &mut Epoch| *own = epoch.min(*own))
                        .or_insert(epoch);
                }
            }
            all.retain(|own| !own.old.is_sound || own.bytes != own.old.block.bytes);
            for versions in all.chunk_by(|newer, older| {
                newer.old.address.is_some() && newer.old.address == older.old.address
            }) {
                self.place(index, versions)?;
            }
            self.redate_home(index)?;
            self.changes.grows_store |= index >= self.findings.state.inode_blocks;
        }
        self.inodes.nodes.write(disk, births)?;
        Ok(Changes { losses: self.inodes.losses, ..self.changes })
    }

    /// The epoch of the oldest view that has the store's block `index`.
    fn born(&self, index: u32) -> Epoch {
        let moments = &self.findings.moments;
        moments[moments.partition_point(|moment| index < moment.inode_blocks).max(1) - 1].epoch
    }

    /// Puts the `repaired` blocks in the place of the one version that all their views see.
    ///
    /// The newest part of its life stays at its address, and each older part becomes a copy.
    fn place(&mut self, index: u32, repaired: &[Repaired]) -> Result {
        let (disk, old, born) = (self.versions.disk, &repaired[0].old, self.born(index));
        let epoch_of = |rank: usize| self.findings.moments[rank].epoch;
        let first = repaired[0].views.start;
        let mut next =
            if self.sees(first.wrapping_sub(1), index, old)? { first - 1 } else { first };
        let mut parts = Vec::new();
        for Repaired { views, bytes, .. } in repaired {
            parts.extend(
                (next < views.start).then(|| (epoch_of(views.start - 1), &old.block.bytes)),
            );
            parts.push((epoch_of(views.end - 1), bytes));
            next = views.end;
        }
        if self.sees(next, index, old)? {
            parts.push((old.since.max(born).min(epoch_of(next)), &old.block.bytes));
        }
        if let Some((birth, _)) = parts.last_mut().filter(|_| old.is_sound) {
            *birth = old.since.min(*birth);
        }

        let (mut address, mut death) = (old.address, Epoch(epoch_of(first).0.saturating_add(1)));
        for (birth, bytes) in parts {
            let header = |address| {
                let born = if old.is_sound { old.block.header.born } else { born };
                Header {
                    born: born.min(birth),
                    changed: birth,
                    ..Header::new(BlockKind::Inodes, address)
                }
            };
            if let Some(at) = address.take() {
                self.changes.blocks.push((header(at), bytes.clone()));
            } else {
                let address = self.inodes.space.take(1)?.start;
                let copy = CopiedBlock { address, birth, ..CopiedBlock::default() };
                self.changes.copies.push(((disk.store_block(index), death), copy));
                put(disk, &header(address), bytes)?;
            }
            death = birth;
        }
        Ok(())
    }

    /// Corrects a home that says that it is newer than a view that has it.
    fn redate_home(&mut self, index: u32) -> Result {
        let (disk, born) = (self.versions.disk, self.born(index));
        let Stored { at, bytes, header, is_intact, .. } =
            disk.read(disk.store_block(index), BlockKind::Inodes)?;
        if is_intact && header.born > born {
            match self.changes.blocks.iter_mut().find(|(own, _)| own.address == at) {
                Some((new, _)) => new.born = new.born.min(born),
                None => self.changes.blocks.push((Header { born, ..header }, bytes)),
            }
        }
        Ok(())
    }
}
