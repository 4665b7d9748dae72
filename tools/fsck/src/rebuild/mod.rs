// SPDX-License-Identifier: GPL-2.0

//! Makes a volume sound, in rounds.
//!
//! Each round surveys the volume as it is and corrects one layer: the ledger, then each damaged
//! view from the newest on, then the bitmaps. No round relies on an earlier one's memory, so a
//! repair can stop anywhere and start again, and the last round is a check that finds nothing.

mod view;
mod writer;

use crate::check::bitmaps::Difference;
use crate::check::claims::Holder;
use crate::check::survey::Flaws;
use crate::check::versions::Moment;
use crate::check::Findings;
use crate::disk::{AnyDevice, Disk};
use crate::open::Opened;
use crate::plan::Plan;
use crate::{Failure, Progress, Report};
use simplefs_engine::engine::format::{BlockKind, Header, LedgerTree, BODY};
use simplefs_engine::engine::{write_superblock, BlockNumber, Epoch, Error, Result};
use std::collections::HashMap;
use writer::{encode_at, NewTree, Space};

pub(crate) use writer::put;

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

/// Opens the volume for writing, with a sound journal and superblocks, and marks it as damaged.
pub(crate) fn begin(device: &AnyDevice, mut opened: Opened) -> Result<Disk, Failure> {
    if opened.journal_damage.is_some() {
        opened = opened.replace_journal(device)?;
    }
    let Opened { disk, superblock, bad_superblocks, .. } = opened;
    disk.volume.start_writing()?;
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
        let mut round = Round { disk, space: Space::new(disk, &findings.claims), findings };
        let is_state_wrong = round.findings.stored != Some(round.findings.state);
        if is_state_wrong {
            round.store_state()?;
        }
        let trees = round.findings.ledger.damaged_trees();
        let damaged = std::mem::take(&mut round.findings.survey.damaged).into_iter().next();
        match damaged {
            // A wrong record of a copy could pass for a right one once its block is reused.
            Some((moment, flaws)) if trees.is_empty() || settling > 0 => {
                let spent = effort.entry(moment.epoch).or_default();
                if *spent >= ATTEMPTS_PER_VIEW * PARTIAL_ROUNDS {
                    return Ok(false);
                }
                let is_complete = round.repair_view(&moment, &flaws.unwrap_or_default(), report)?;
                *spent += if is_complete { PARTIAL_ROUNDS } else { 1 };
                settling = 0;
            }
            _ if settling >= SETTLING_ROUNDS => return Ok(false),
            _ if !trees.is_empty() => {
                round.store_trees(&trees)?;
                settling += 1;
            }
            _ if round.store_bitmaps()? || is_state_wrong => settling += 1,
            _ => return Ok(true),
        }
        disk.volume.checkpoint()?;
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
    fn store_state(&mut self) -> Result {
        let Findings { state_block, state, .. } = &mut self.findings;
        encode_at(&mut state_block.bytes, BODY.start, state);
        put(self.disk, &Header::new(BlockKind::State, self.disk.geometry.state), &state_block.bytes)
    }

    /// Returns whether anything had to be written.
    fn store_bitmaps(&mut self) -> Result<bool> {
        self.space.claim_taken(self.disk, &mut self.findings.claims);
        let store = |header: &Header, block: &_| put(self.disk, header, block);
        Ok(self.findings.compare_bitmaps(self.disk, store)? != <[Difference; 2]>::default())
    }

    /// Builds `trees` anew, and replaces them all at once.
    fn store_trees(&mut self, trees: &[LedgerTree]) -> Result {
        let Findings { ledger, state_block, claims, .. } = &mut self.findings;
        let (mut block, mut built) = (state_block.bytes.clone(), Vec::new());
        for &tree in trees {
            let nodes = std::mem::take(&mut ledger.shapes[tree as usize].nodes).into_iter();
            let is_private = |node: &BlockNumber| {
                claims.holders.get(*node) == Some(Holder::Ledger)
                    && claims.contested.get(*node).is_none()
            };
            let (template, root) =
                (Header::new(BlockKind::Ledger, BlockNumber(0)), (&mut *block, tree.root()));
            let spare = nodes.filter(is_private).collect();
            built.push(NewTree::build(ledger.items(tree), template, root, &mut self.space, spare)?);
        }
        state_block.bytes = block;
        self.store_bitmaps()?;
        built.iter().try_for_each(|tree| tree.write(self.disk))?;
        self.store_state()
    }

    /// Returns whether the whole plan was carried out.
    fn repair_view(&mut self, moment: &Moment, flaws: &Flaws, report: &mut Report) -> Result<bool> {
        let findings = &self.findings;
        let plan = Plan::new(findings.versions(self.disk), moment, flaws, &findings.claims)?;
        let last_created = plan.created.keys().next_back().map(|inode| self.disk.index_of(*inode));
        let changes = view::rewrite(&plan, findings, &mut self.space)?;
        if changes.done == 0 && !changes.is_complete {
            // With true bitmaps the volume can be mounted to make room.
            self.space = Space::new(self.disk, &self.findings.claims);
            self.store_bitmaps()?;
            return Err(Error::NoSpace);
        }
        changes.losses.into_iter().for_each(|loss| report.add(loss));

        if changes.copies.is_empty() {
            self.store_bitmaps()?;
        } else {
            self.findings.ledger.copies.extend(changes.copies);
            self.store_trees(&[LedgerTree::Copies, LedgerTree::Retained])?;
        }
        changes.blocks.iter().try_for_each(|(header, block)| put(self.disk, header, block))?;
        if changes.is_complete && last_created == Some(self.findings.state.inode_blocks) {
            self.findings.state.inode_blocks += 1;
            self.disk.volume.adopt(&self.findings.state);
        }
        Ok(changes.is_complete)
    }
}
