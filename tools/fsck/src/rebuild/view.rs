// SPDX-License-Identifier: GPL-2.0

//! Carries out the plan for one view, leaving what the others see as it is.
//!
//! New trees and new copies go to free blocks first. Then the ledger and the bitmap learn of them,
//! and only then do the inodes change. So a repair that is cut short has lost nothing.

use super::writer::{encode_at, put, NewTree, Space};
use crate::check::claims::Holder;
use crate::check::summary::Flaw;
use crate::check::versions::{CopiedBlock, Moment, Version};
use crate::check::Findings;
use crate::disk::{Slot, Stored};
use crate::plan::{Plan, Salvaged};
use crate::Problem;
use simplefs_engine::engine::format::{BlockKind, Extent, Header, InodeRecord};
use simplefs_engine::engine::{
    Block, BlockNumber, Epoch, Error, InodeNumber, Platform, Region, Result, BLOCK_SIZE,
};
use std::collections::BTreeSet;

/// The most blocks of the inode store that one round changes, since they wait in memory.
const BLOCKS_PER_ROUND: usize = 16384;
/// Copying contested data leaves this many blocks for trees.
const KEPT_FOR_TREES: u64 = 16;
const BLOCKS_PER_TRANSFER: u64 = 256;

/// What is left to do once the new trees and copies are written.
#[derive(Default)]
pub(crate) struct Changes {
    pub copies: Vec<((BlockNumber, Epoch), CopiedBlock)>,
    /// Blocks of the inode store, or copies of them, to overwrite.
    pub blocks: Vec<(Header, Box<Block>)>,
    /// How many blocks of the plan are dealt with.
    pub done: usize,
    /// Whether that is all of them.
    pub is_complete: bool,
    /// Files that lost data for lack of space.
    pub losses: Vec<Problem>,
}

struct Rewriter<'a> {
    plan: &'a Plan<'a>,
    findings: &'a Findings,
    space: &'a mut Space,
    changes: Changes,
}

/// Does as much of `plan` as there is space for.
pub(crate) fn rewrite(plan: &Plan, findings: &Findings, space: &mut Space) -> Result<Changes> {
    let disk = plan.versions.disk;
    let indexes = plan.changed.iter().map(|inode| disk.index_of(*inode));
    let indexes: BTreeSet<u32> = indexes.chain(plan.flaws.blocks.iter().copied()).collect();
    let mut rewriter = Rewriter { plan, findings, space, changes: Changes::default() };
    for &index in indexes.iter().take(BLOCKS_PER_ROUND) {
        match rewriter.rewrite_block(index) {
            Err(Error::NoSpace) => break,
            outcome => outcome?,
        }
        rewriter.changes.done += 1;
    }
    Ok(Changes { is_complete: rewriter.changes.done == indexes.len(), ..rewriter.changes })
}

impl Rewriter<'_> {
    fn rewrite_block(&mut self, index: u32) -> Result {
        let (plan, disk) = (self.plan, self.plan.versions.disk);
        let mut old = plan.versions.inodes(&plan.moment, index)?;
        if index >= plan.moment.inode_blocks {
            old.block = Stored::lost();
        }
        let (mut bytes, mut trees) = (old.block.bytes.clone(), Vec::new());
        for &number in plan.changed.range(disk.inodes_of(index)) {
            let slot = disk.slot(number, &old.block.bytes).ok_or(Error::Invalid)?;
            trees.extend(self.rewrite_inode(&slot, &old.block, &mut bytes)?);
        }
        // A new tree may be in the blocks of the old, so nothing can fail after it is written.
        self.place(index, &old, bytes)?;
        trees.iter().try_for_each(|tree| tree.write(disk))
    }

    fn rewrite_inode(
        &mut self,
        slot: &Slot,
        old: &Stored,
        block: &mut Block,
    ) -> Result<Option<NewTree>> {
        let (plan, disk, number) = (self.plan, self.plan.versions.disk, slot.number);
        let facts = plan.facts(number);
        let inode = match plan.created.get(&number) {
            Some(&permissions) => {
                Some(Salvaged::directory(&slot.record, permissions, simplefs_host::now()))
            }
            None if facts.kind.is_none() => None,
            None => Salvaged::read(plan.versions, &plan.moment, slot, old)?,
        };
        let Some(mut inode) = inode else {
            let free = InodeRecord { generation: slot.record.generation, ..Default::default() };
            block[slot.area.clone()].fill(0);
            encode_at(block, slot.area.start, &free);
            return Ok(None);
        };
        plan.mend_names(number, &mut inode);
        let is_broken = matches!(plan.flaws.inodes.get(&number), Some(Flaw::Tree(_)));
        if is_broken {
            inode.extents = self.move_contested(number, &inode.extents)?;
        }

        let items = inode.items(disk);
        let mut tree = None;
        if is_broken || items != inode.old_items || plan.created.contains_key(&number) {
            let epoch = plan.moment.epoch;
            let template = Header::new(BlockKind::Node, BlockNumber(0));
            let template = Header { owner: number, born: epoch, changed: epoch, ..template };
            let root = (&mut *block, slot.root_area());
            let spare = self.private_nodes(number, &inode.old_nodes)?;
            tree = Some(NewTree::build(items, template, root, self.space, spare)?);
        }
        let nodes = tree.as_ref().map_or(inode.old_nodes.len(), |tree| tree.nodes.len());
        encode_at(block, slot.area.start, &inode.record(nodes as u64, facts.names, facts.parent));
        Ok(tree)
    }

    /// Those of `nodes` that nothing but the live inode `owner` uses.
    fn private_nodes(
        &self,
        owner: InodeNumber,
        nodes: &BTreeSet<BlockNumber>,
    ) -> Result<Vec<BlockNumber>> {
        let (claims, mut private) = (&self.findings.claims, Vec::new());
        for &node in nodes.iter().filter(|_| self.plan.moment.is_live()) {
            let header = self.plan.versions.disk.read(node, BlockKind::Node)?.header;
            let is_shared = self.findings.moments.len() > 1
                && header.born <= self.findings.state.latest
                || claims.contested.get(node).is_some();
            if claims.holders.get(node) == Some(Holder::Node) && header.owner == owner && !is_shared
            {
                private.push(node);
            }
        }
        Ok(private)
    }

    /// Gives a file its own copy of the blocks that something else uses too.
    fn move_contested(&mut self, inode: InodeNumber, extents: &[Extent]) -> Result<Vec<Extent>> {
        let (contested, mut moved) = (&self.findings.claims.contested, Vec::new());
        let mut lost = 0;
        for extent in extents {
            let mut rest = *extent;
            while rest.region.blocks > 0 {
                let (piece, is_contested) = contested.first_piece(rest.region);
                let mut part = rest.prefix(piece.blocks);
                let room = self.space.blocks.saturating_sub(KEPT_FOR_TREES);
                if is_contested.is_none() {
                    moved.push(part);
                } else if room == 0 {
                    lost += piece.blocks;
                } else {
                    let region = self.space.take(piece.blocks.min(room))?;
                    if !part.unwritten {
                        self.copy_data(part.region.start, region)?;
                    }
                    part = Extent { region, birth: self.plan.moment.epoch, cloned: false, ..part };
                    moved.push(part);
                }
                rest = rest.within(part.end()..rest.end());
            }
        }
        if lost > 0 {
            let damage = format!("there is no space to copy {lost} blocks that it has to give up");
            let problem = Problem::serious(damage, "leave holes");
            let snapshot = self.plan.moment.name();
            self.changes.losses.push(Problem { snapshot, inode: Some(inode), ..problem });
        }
        Ok(moved)
    }

    fn copy_data(&self, from: BlockNumber, to: Region) -> Result {
        let host = self.plan.versions.disk.volume.platform();
        for done in (0..to.blocks).step_by(BLOCKS_PER_TRANSFER as usize) {
            let mut bytes =
                vec![0; BLOCKS_PER_TRANSFER.min(to.blocks - done) as usize * BLOCK_SIZE];
            host.read_blocks(from + done, &mut bytes)?;
            host.write_blocks(to.start + done, &bytes)?;
        }
        host.flush()
    }

    /// Makes `bytes` the view's version of the store's block `index`, in place of `old`.
    fn place(&mut self, index: u32, old: &Version, bytes: Box<Block>) -> Result {
        let (versions, moments) = (self.plan.versions, &self.findings.moments);
        let (disk, epoch) = (versions.disk, self.plan.moment.epoch);
        let home = disk.store_block(index);
        let rank = moments.iter().position(|moment| moment.epoch == epoch).unwrap_or(0);
        let shares = |other: Option<&Moment>| match other {
            Some(other) if index < other.inode_blocks && old.address.is_some() => {
                versions.inodes(other, index).map(|own| own.address == old.address)
            }
            _ => Ok(false),
        };
        let older_shares = shares(moments.get(rank + 1))?;
        let newer_shares = shares(rank.checked_sub(1).and_then(|newer| moments.get(newer)))?;
        let needs_block = newer_shares || old.address.is_none();
        if self.space.blocks < u64::from(older_shares) + u64::from(needs_block) {
            return Err(Error::NoSpace);
        }

        let oldest = moments.iter().rev().find(|moment| index < moment.inode_blocks);
        let born = oldest.map_or(epoch, |oldest| oldest.epoch);
        let header = |address, changed: Epoch| Header {
            born: born.min(changed),
            changed,
            ..Header::new(BlockKind::Inodes, address)
        };
        let mut add_copy = |birth, death, bytes: &Block| {
            let address = self.space.take(1)?.start;
            let copy = CopiedBlock { address, birth, ..CopiedBlock::default() };
            self.changes.copies.push(((home, death), copy));
            put(disk, &header(address, birth), bytes)
        };
        if older_shares {
            let previous = versions.copies.range((home, Epoch(0))..(home, epoch)).next_back();
            let guess = previous.map_or(born, |((_, death), _)| *death);
            add_copy(if old.is_sound { old.since } else { guess }, epoch, &old.block.bytes)?;
        }
        let next = Epoch(epoch.0.saturating_add(1));
        if needs_block {
            add_copy(epoch, next, &bytes)?;
        }
        match old.address {
            Some(at) if newer_shares => {
                self.changes.blocks.push((header(at, next), old.block.bytes.clone()));
            }
            Some(at) => self.changes.blocks.push((header(at, epoch), bytes)),
            None => {}
        }
        if old.address != Some(home) && old.home.born > epoch {
            let block = disk.read(home, BlockKind::Inodes)?;
            self.changes.blocks.push((header(home, block.header.changed), block.bytes));
        }
        Ok(())
    }
}
