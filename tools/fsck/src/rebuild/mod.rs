// SPDX-License-Identifier: GPL-2.0

//! Makes a volume sound, in rounds.
//!
//! Each round surveys the volume as it is and corrects one layer: the ledger, then the damaged
//! views, then the bitmaps. No round relies on an earlier one's memory, so a repair can stop
//! anywhere and start again, and the last round is a check that finds nothing.
//!
//! Two repairs would destroy their own evidence if they stopped half-way: after a lost commit, and
//! of a state block without a copy. Their writes wait in memory until they no longer need it.

mod inode;
mod nodes;
mod patch;
mod space;
mod views;

use crate::check::bitmaps::Difference;
use crate::check::claims::Holder;
use crate::check::Findings;
use crate::disk::Disk;
use crate::open::Opened;
use crate::{Failure, Progress, Report};
use nodes::{Builder, Nodes};
use simplefs_engine::engine::format::{BlockKind, Field, Header, LedgerTree, BODY};
use simplefs_engine::engine::{
    write_superblock, Block, BlockNumber, Cost, Epoch, Error, Platform, Priority, Result,
    BLOCK_SIZE,
};
use space::Space;
use std::collections::HashMap;

/// One repair of a view can bring more damage to light, but not without end.
const ATTEMPTS_PER_VIEW: u32 = 6;
/// Rounds that stop early, for lack of memory or space, count for this much less.
const PARTIAL_ROUNDS: u32 = 4096;
/// The ledger and the bitmaps follow from the rest, and from where their own new nodes are.
const SETTLING_ROUNDS: u32 = 6;

const NO_SPACE: &str = "the volume is too full to finish the repair; \
                        mount it, delete a snapshot or some files, and run fsck.simplefs -y again";
const NO_END: &str = "the repair does not come to an end, which is a fault in fsck.simplefs; \
                      mount the volume read-only and copy the files to a new volume";

/// Writes `header` and the body of `block` through the journal, in the order of these calls.
pub(crate) fn put(disk: &Disk, header: &Header, block: &Block) -> Result {
    if let Some(lost) = disk.lost_commit.borrow_mut().as_mut() {
        lost.renew(header.address);
    }
    disk.volume.transact(Cost::new(Priority::Prepaid, 0, 0, 1), |transaction| {
        transaction.create(header, |editor| editor.write(BODY.start, &block[BODY]))
    })
}

/// Stores `value` at `offset` of `block`.
pub(crate) fn encode_at<T: Field>(block: &mut Block, offset: usize, value: &T) {
    block[offset..][..T::SIZE].copy_from_slice(value.encode().as_ref());
}

/// Opens the volume for writing, once what stood in for its journal and state is on the disk.
pub(crate) fn start_writing(disk: &Disk) -> Result<(), Failure> {
    let journal = disk.geometry.journal.start;
    disk.overlay().medium.guard(&[BlockNumber(0), journal, journal + 1])?;
    settle(disk)?;
    Ok(disk.volume.start_writing()?)
}

/// Writes what waits in memory, unless a lost commit is still being dealt with.
fn settle(disk: &Disk) -> Result {
    if disk.lost_commit.borrow().is_some() {
        return Ok(());
    }
    disk.overlay().settle(&disk.geometry)
}

/// Opens the volume for writing, with a sound journal and superblocks, and marks it as damaged.
pub(crate) fn begin(opened: Opened) -> Result<Disk, Failure> {
    let Opened { disk, superblock, bad_superblocks, .. } = opened;
    start_writing(&disk)?;
    disk.volume.set_damaged(true)?;
    for at in bad_superblocks {
        write_superblock(disk.volume.platform(), &superblock, at)?;
    }
    Ok(disk)
}

/// Repairs a volume that is open for writing, starting from `findings`.
pub(crate) fn run(
    disk: &Disk,
    findings: Findings,
    progress: Progress,
    report: &mut Report,
) -> Result<(), Failure> {
    let cause = match rounds(disk, findings, progress, report) {
        Ok(true) => return Ok(()),
        Ok(false) => NO_END,
        Err(Error::NoSpace) => NO_SPACE,
        Err(error) => return Err(error.into()),
    };
    disk.volume.stop_writing()?;
    settle(disk)?;
    Err(Failure::Unrepaired { cause, report: Box::new(std::mem::take(report)) })
}

/// Returns whether the volume ended up sound.
fn rounds(
    disk: &Disk,
    mut findings: Findings,
    progress: Progress,
    report: &mut Report,
) -> Result<bool> {
    let mut effort = HashMap::<Epoch, u32>::new();
    let mut settling = 0;
    loop {
        let mut round = Round { disk, space: Space::new(disk, &findings.claims)?, findings };
        let has_corrected = round.correct_state_and_bits()? | round.restore_checksums()?;
        let trees = round.findings.ledger.damaged_trees();
        let first = round.findings.survey.damaged().next().map(|group| group.views.start);
        let damaged = first.map(|rank| round.findings.moments[rank].epoch);
        let was_waiting = damaged.is_none() && disk.lost_commit.take().is_some();
        match damaged {
            // A wrong record of a copy could pass for a right one once its block is reused.
            Some(epoch) if trees.is_empty() || settling > 0 => {
                let spent = effort.entry(epoch).or_default();
                if *spent >= ATTEMPTS_PER_VIEW * PARTIAL_ROUNDS {
                    return Ok(false);
                }
                *spent += if round.repair_views(report)? { PARTIAL_ROUNDS } else { 1 };
                settling = 0;
            }
            _ if settling >= SETTLING_ROUNDS => return Ok(false),
            _ => {
                let has_housed = damaged.is_none() && round.restore_homes()?;
                if !trees.is_empty() {
                    round.store_trees(&trees)?;
                } else if !(round.store_bitmaps()? || has_corrected || has_housed || was_waiting) {
                    return round.rewrite_bad_sectors().map(|()| true);
                }
                settling += 1;
            }
        }
        disk.volume.checkpoint()?;
        settle(disk)?;
        drop(round);
        findings = Findings::gather(disk, progress)?;
    }
}

struct Round<'a> {
    disk: &'a Disk,
    findings: Findings,
    space: Space,
}

impl Round<'_> {
    /// Returns whether anything had to be written.
    fn correct_state_and_bits(&mut self) -> Result<bool> {
        let Findings { state_block, stored, state, ledger, .. } = &mut self.findings;
        if !state_block.is_intact {
            self.disk.overlay().hold();
            let old = std::mem::replace(&mut state_block.bytes, Box::new([0; BLOCK_SIZE]));
            for root in ledger.shapes.iter().map(|shape| shape.root.clone()) {
                state_block.bytes[root.clone()].copy_from_slice(&old[root]);
            }
        }
        // No commit can be made until the engine can read the state block.
        let is_state_wrong = *stored != Some(*state) || !state_block.is_pristine();
        if is_state_wrong {
            self.store_state()?;
        }
        for (&at, flip) in &self.findings.flips {
            let block = self.disk.read(at, flip.kind)?;
            put(self.disk, &block.header, &block.bytes)?;
        }
        Ok(is_state_wrong || !self.findings.flips.is_empty())
    }

    /// Returns whether anything had to be written.
    fn restore_checksums(&self) -> Result<bool> {
        self.findings.audit(self.disk).map_or(Ok(false), |(table, audit)| audit.repair(table))
    }

    fn store_state(&mut self) -> Result {
        let Findings { state_block, state, .. } = &mut self.findings;
        encode_at(&mut state_block.bytes, BODY.start, state);
        put(self.disk, &Header::new(BlockKind::State, self.disk.geometry.state), &state_block.bytes)
    }

    /// Makes empty nodes of the damaged homes that only lead to copies. Returns whether there are any.
    fn restore_homes(&self) -> Result<bool> {
        let homes = &self.findings.claims.bare_homes;
        homes.values().try_for_each(|header| put(self.disk, header, &[0; BLOCK_SIZE]))?;
        Ok(!homes.is_empty())
    }

    /// Writes over the unreadable blocks that hold nothing, so that the disk can replace them.
    fn rewrite_bad_sectors(&self) -> Result {
        let host = self.disk.volume.platform();
        let mut unused = self.disk.overlay().medium.unreadable();
        unused.retain(|at, _| {
            at.0 < self.disk.geometry.blocks && self.findings.claims.holders.get(*at).is_none()
        });
        unused.keys().try_for_each(|at| host.write_blocks(*at, &[0; BLOCK_SIZE]))?;
        unused.keys().next().map_or(Ok(()), |_| host.flush())
    }

    /// Returns whether anything had to be written.
    fn store_bitmaps(&mut self) -> Result<bool> {
        self.space.claim_taken(&mut self.findings.claims);
        let store = |header: &Header, block: &_| put(self.disk, header, block);
        Ok(self.findings.compare_bitmaps(self.disk, store)? != <[Difference; 2]>::default())
    }

    /// Builds the ledger's shapes at `indexes` anew, and replaces them all at once.
    fn store_trees(&mut self, indexes: &[usize]) -> Result {
        let Findings { ledger, state_block, claims, .. } = &mut self.findings;
        let (mut block, mut built) = (state_block.bytes.clone(), Vec::new());
        for shape in indexes.iter().map(|index| &ledger.shapes[*index]) {
            let is_private = |node: &BlockNumber| {
                claims.holders.get(*node) == Some(Holder::Ledger)
                    && claims.contested.get(*node).is_none()
            };
            let spare = shape.nodes.iter().copied().filter(is_private).collect();
            let (mut nodes, template) =
                (Nodes::default(), Header::new(BlockKind::Ledger, BlockNumber(0)));
            let mut builder = Builder::new(&mut nodes, &mut self.space, template, spare);
            let items = ledger.items(shape.tree).into_iter().collect();
            builder.finish(0, items, (&mut block, shape.root.clone()))?;
            built.push((builder.used, nodes));
        }
        state_block.bytes = block;
        self.store_bitmaps()?;
        for (used, nodes) in built {
            nodes.write(self.disk, used.into_iter().map(|address| (address, Epoch(0))))?;
        }
        self.store_state()
    }

    /// Returns whether all the plans were carried out.
    fn repair_views(&mut self, report: &mut Report) -> Result<bool> {
        let changes = views::rewrite(self.disk, &self.findings, &mut self.space)?;
        if changes.blocks.is_empty() && changes.copies.is_empty() && !changes.is_complete {
            // With true bitmaps the volume can be mounted to make room, if its live files are safe.
            if self.findings.survey.damaged().all(|group| group.views.start > 0) {
                self.disk.lost_commit.take();
            }
            self.space = Space::new(self.disk, &self.findings.claims)?;
            self.store_bitmaps()?;
            return Err(Error::NoSpace);
        }
        changes.losses.into_iter().for_each(|loss| report.add(loss));

        if changes.copies.is_empty() {
            self.store_bitmaps()?;
        } else {
            self.findings.ledger.copies.extend(changes.copies);
            self.store_trees(&[LedgerTree::Copies as usize, LedgerTree::Retained as usize])?;
        }
        changes.blocks.iter().try_for_each(|(header, block)| put(self.disk, header, block))?;
        if changes.grows_store {
            self.findings.state.inode_blocks += 1;
            self.disk.volume.adopt(&self.findings.state);
        }
        Ok(changes.is_complete)
    }
}
