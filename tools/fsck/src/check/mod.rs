// SPDX-License-Identifier: GPL-2.0

//! Finds out whether a volume is sound. Nothing here writes.

pub(crate) mod bitmaps;
pub(crate) mod claims;
mod copies;
pub(crate) mod ledger;
pub(crate) mod state;
pub(crate) mod summary;
pub(crate) mod survey;
pub(crate) mod versions;
pub(crate) mod walk;

use crate::disk::{Disk, Stored};
use crate::plan::Plan;
use crate::{Problem, Progress, Report};
use bitmaps::Difference;
use claims::Claims;
use ledger::Ledger;
use simplefs_engine::engine::format::{BlockKind, Header, State};
use simplefs_engine::engine::{Bitmap, Block, Epoch, Result};
use state::UNKNOWN_EPOCH;
use survey::Survey;
use versions::{Moment, Versions};

/// What one pass over a volume has found.
pub(crate) struct Findings {
    pub state_block: Stored,
    /// The counters on the disk, if they are possible.
    pub stored: Option<State>,
    /// What they should be.
    pub state: State,
    /// The live volume and the snapshots, newest first.
    pub moments: Vec<Moment>,
    pub ledger: Ledger,
    pub claims: Claims,
    pub survey: Survey,
}

impl Findings {
    pub fn gather(disk: &Disk, progress: Progress) -> Result<Self> {
        let first = Self::gather_in(disk, None, progress)?;
        if first.state.epoch != UNKNOWN_EPOCH {
            return Ok(first);
        }
        // A state block that has lost its epoch needs a pass just to find that.
        let epoch =
            first.survey.newest.max(Epoch(first.state.latest.max(first.state.deleting).0 + 1));
        drop(first);
        Self::gather_in(disk, Some(epoch), progress)
    }

    fn gather_in(disk: &Disk, epoch: Option<Epoch>, progress: Progress) -> Result<Self> {
        let state_block = disk.read(disk.geometry.state, BlockKind::State)?;
        let (stored, mut claims) = (state::trusted(disk, &state_block), Claims::default());
        let mut ledger = Ledger::read(disk, &state_block, stored.as_ref(), &mut claims)?;
        let mut state = ledger.snapshots.state(disk, stored)?;
        state.epoch = epoch.unwrap_or(state.epoch);
        disk.volume.adopt(&state);
        ledger.find_copies(disk, &state, &mut claims)?;
        ledger.fit_snapshots(disk, &state)?;

        let moments = ledger.snapshots.moments(&state);
        let versions = Versions { disk, copies: &ledger.copies, present: state.epoch };
        let survey = Survey::run(versions, &moments, &mut claims, progress)?;
        ledger.reconcile(disk, &state, &survey.orphans, &mut claims);

        let inodes: u32 = survey.in_use.iter().map(|word| word.count_ones()).sum();
        state.free_inodes = disk.geometry.inodes - inodes;
        state.free_blocks = disk.geometry.data.blocks - claims.used();
        state.tallest = state.tallest.max(survey.tallest.max(ledger.tallest).into());
        disk.volume.adopt(&state);
        Ok(Self { state_block, stored, state, moments, ledger, claims, survey })
    }

    pub fn versions<'a>(&'a self, disk: &'a Disk) -> Versions<'a> {
        Versions { disk, copies: &self.ledger.copies, present: self.state.epoch }
    }

    /// Compares the inode bitmap and the block bitmap, and gives `correct` each wrong block anew.
    pub fn compare_bitmaps(
        &self,
        disk: &Disk,
        mut correct: impl FnMut(&Header, &Block) -> Result,
    ) -> Result<[Difference; 2]> {
        let (geometry, start) = (&disk.geometry, disk.geometry.data.start);
        let blocks =
            self.claims.holders.iter().map(|(run, _)| run.start - start..run.end() - start);
        let inodes = self.survey.inode_bits();
        Ok([
            bitmaps::compare(disk, Bitmap::of_inodes(geometry), inodes, &mut correct)?,
            bitmaps::compare(disk, Bitmap::of_blocks(geometry), blocks, &mut correct)?,
        ])
    }

    /// Adds every problem to `report`, naming the files that it touches.
    pub fn describe(&self, disk: &Disk, report: &mut Report) -> Result {
        self.describe_counters(report);
        for (moment, flaws) in &self.survey.damaged {
            let listed = (report.problems.len(), report.unlisted);
            if let Some(flaws) = flaws {
                Plan::new(self.versions(disk), moment, flaws, &self.claims)?.describe(report)?;
            }
            if listed == (report.problems.len(), report.unlisted) {
                let problem = Problem::serious("its files are damaged", "keep what can be read");
                report.add(Problem { snapshot: moment.name(), ..problem });
            }
        }
        self.ledger.problems().for_each(|problem| report.add(problem));
        let differences = self.compare_bitmaps(disk, |_, _| Ok(()))?;
        for (name, Difference { leaked, unmarked, blocks }) in
            ["inode", "block"].iter().zip(differences)
        {
            let damage = match (leaked, unmarked, blocks) {
                (.., 0) => continue,
                (0, 0, _) => format!("the {name} bitmap is damaged in {blocks} of its blocks"),
                _ => format!(
                    "the {name} bitmap is wrong: {unmarked} in use but marked free, \
                     {leaked} free but marked in use"
                ),
            };
            report.add(Problem::routine(damage, "rebuild it"));
        }
        Ok(())
    }

    fn describe_counters(&self, report: &mut Report) {
        let Some(stored) = self.stored else {
            let remedy = "count everything anew, and keep the snapshots that can be read";
            return report.add(Problem::serious("the state block is damaged", remedy));
        };
        let values = |state: &State| {
            [
                ("the count of free blocks", state.free_blocks),
                ("the count of free inodes", state.free_inodes.into()),
                ("the count of initialised inode blocks", state.inode_blocks.into()),
                ("the height of the tallest tree", state.tallest.into()),
                ("the present epoch", state.epoch.0.into()),
                ("the newest snapshot's epoch", state.latest.0.into()),
                ("the epoch that is being deleted", state.deleting.0.into()),
                ("the epoch that is being rolled back to", state.rollback.0.into()),
            ]
        };
        for ((name, found), (_, right)) in values(&stored).into_iter().zip(values(&self.state)) {
            if found != right {
                report
                    .add(Problem::routine(format!("{name} is {found}, not {right}"), "correct it"));
            }
        }
    }
}
