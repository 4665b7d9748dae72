// SPDX-License-Identifier: GPL-2.0

//! Finds out whether a volume is sound. Nothing here writes.

pub(crate) mod bitmaps;
pub(crate) mod checksums;
pub(crate) mod claims;
mod copies;
pub(crate) mod doubts;
mod inquiry;
pub(crate) mod ledger;
pub(crate) mod lost_commit;
mod lost_copies;
pub(crate) mod state;
pub(crate) mod strays;
pub(crate) mod summary;
pub(crate) mod survey;
pub(crate) mod versions;
pub(crate) mod walk;

use crate::disk::{Disk, Stored};
use crate::flip::Flip;
use crate::plan::{self, Plan};
use crate::table::Table;
use crate::{Problem, Progress, Report};
use bitmaps::{Allocated, Difference};
use checksums::Audit;
use claims::{Claims, Holder};
use doubts::Testimony;
use inquiry::Evidence;
use ledger::Ledger;
use simplefs_engine::engine::format::{BlockKind, Header, State};
use simplefs_engine::engine::{Bitmap, Block, BlockNumber, Result};
use std::collections::BTreeMap;
use survey::{Group, Survey};
use versions::{Moment, Versions};

/// What a check has found. [`Findings::gather`] makes it.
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
    /// The flipped bits of the blocks in use. All the rest takes them as corrected.
    pub flips: BTreeMap<BlockNumber, Flip>,
    /// How the inode bitmap and the block bitmap are wrong.
    differences: [Difference; 2],
    evidence: Evidence,
}

impl Findings {
    /// Reads the ledger and every view once.
    fn pass(disk: &Disk, evidence: Evidence, progress: Progress) -> Result<Self> {
        let state_block = disk.read(disk.geometry.state, BlockKind::State)?;
        let (stored, mut claims) = (state::trusted(disk, &state_block), Claims::default());
        if let Some(run) = Table::of(disk).and_then(Table::inside_data) {
            claims.claim(run, Holder::Table);
        }
        let mut ledger = Ledger::read(disk, &state_block, stored.as_ref(), &evidence, &mut claims)?;
        let mut state = ledger.snapshots.state(disk, stored)?;
        state.epoch = evidence.epoch.unwrap_or(state.epoch);
        disk.volume.adopt(&state);
        ledger.find_copies(disk, &state, &mut claims)?;
        ledger.fit_snapshots(disk, &state)?;

        let (moments, (flips, differences)) =
            (ledger.snapshots.moments(&state), Default::default());
        let versions =
            Versions { disk, copies: &ledger.copies, present: state.epoch, evidence: &evidence };
        let survey = Survey::run(versions, &moments, &mut claims, progress)?;
        Ok(Self {
            state_block,
            stored,
            state,
            moments,
            ledger,
            claims,
            survey,
            flips,
            differences,
            evidence,
        })
    }

    /// Works out what the ledger, the counters and the bitmaps should be, from what the views use.
    fn reconcile(&mut self, disk: &Disk) -> Result {
        let Self { state, ledger, claims, survey, .. } = self;
        ledger.reconcile(disk, state, &survey.orphans, claims);
        let inodes: u32 = survey.in_use.iter().map(|word| word.count_ones()).sum();
        state.free_inodes = disk.geometry.inodes - inodes;
        state.free_blocks = disk.geometry.data.blocks - claims.used();
        state.tallest = state.tallest.max(survey.tallest.max(ledger.tallest).into());
        disk.volume.adopt(state);
        self.differences = self.compare_bitmaps(disk, |_, _| Ok(()))?;
        self.flips.extend(disk.flips.take());
        Ok(())
    }

    pub fn versions<'a>(&'a self, disk: &'a Disk) -> Versions<'a> {
        let Self { ledger, state, evidence, .. } = self;
        Versions { disk, copies: &ledger.copies, present: state.epoch, evidence }
    }

    /// The table of checksums and what is wrong with it, if the volume has one.
    pub fn audit<'a>(&'a self, disk: &'a Disk) -> Option<(Table<'a>, &'a Audit)> {
        Table::of(disk).zip(self.evidence.audit.as_ref())
    }

    fn testimony(&self, disk: &Disk) -> Result<Testimony<'_>> {
        let Self { claims, ledger, .. } = self;
        Ok(Testimony {
            claims,
            ledger,
            allocated: Allocated::read(disk)?,
            retained: ledger.lifetimes(),
        })
    }

    /// The plan for the newest view of `group`, unless its flaws are not known.
    pub fn plan<'a>(&self, disk: &Disk, group: &'a Group) -> Result<Option<&'a Plan>> {
        let Some(flaws) = group.flaws.as_ref().filter(|_| group.plan.get().is_none()) else {
            return Ok(group.plan.get());
        };
        let moments = &self.moments[group.views.clone()];
        let plan = Plan::new(self.versions(disk), moments, flaws, &self.claims)?;
        Ok(Some(group.plan.get_or_init(|| plan)))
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
        for (at, said) in disk.overlay().medium.unreadable() {
            let remedy = "rebuild what it held, unless that is file data";
            report.add(Problem::routine(format!("block {at} cannot be read: {said}"), remedy));
        }
        self.flips.iter().for_each(|(at, flip)| report.add(flip.problem(*at)));
        if let Some((table, audit)) = self.audit(disk) {
            audit.problems(table).for_each(|problem| report.add(problem));
        }
        self.describe_counters(report);
        self.survey.groups.iter().try_for_each(|own| plan::describe(disk, self, own, report))?;
        for at in self.claims.bare_homes.keys() {
            let damage = format!("block {at}, which leads snapshots to their copies, is damaged");
            report.add(Problem::routine(damage, "rebuild it"));
        }
        self.ledger.problems().for_each(|problem| report.add(problem));
        for (name, Difference { leaked, unmarked, blocks }) in
            ["inode", "block"].iter().zip(&self.differences)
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
