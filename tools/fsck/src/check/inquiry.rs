// SPDX-License-Identifier: GPL-2.0

//! Gathers evidence about damage, in as many passes as that takes. A sound volume takes one.
//!
//! What is unaccounted for shows only once everything intact has made its claims. So a pass leaves
//! questions, and the next one starts with the answers.

use super::bitmaps::Difference;
use super::checksums::Audit;
use super::claims::Holder;
use super::doubts::Identity;
use super::lost_copies::{self, LostCopy};
use super::state::UNKNOWN_EPOCH;
use super::strays::Strays;
use super::Findings;
use crate::disk::Disk;
use crate::runs::Runs;
use crate::table::Table;
use crate::Progress;
use simplefs_engine::engine::format::BlockKind;
use simplefs_engine::engine::{BlockNumber, Epoch, Region, Result};
use std::collections::{BTreeSet, HashSet};

/// The answers so far. None stands for a question that has not come up.
#[derive(Default)]
pub(crate) struct Evidence {
    /// The ledger's nodes that have lost their parent.
    pub ledger_strays: Option<Vec<BlockNumber>>,
    /// The present epoch, if the state block has lost it.
    pub epoch: Option<Epoch>,
    /// The copies that have lost both their records.
    pub lost_copies: Option<Vec<LostCopy>>,
    /// The epochs of the snapshots that have lost their records.
    pub lost_snapshots: Option<BTreeSet<Epoch>>,
    /// Each of those has been found whole.
    are_snapshots_tried: bool,
    pub strays: Option<Strays>,
    /// The blocks that damaged extents claim.
    pub watched: Runs<()>,
    /// What is wrong with the table of checksums.
    pub audit: Option<Audit>,
    /// The damaged extents that are kept.
    upheld: Option<HashSet<Identity>>,
}

impl Evidence {
    pub fn upholds(&self, extent: &Identity) -> bool {
        self.upheld.as_ref().is_some_and(|upheld| upheld.contains(extent))
    }
}

impl Findings {
    pub fn gather(disk: &Disk, progress: Progress) -> Result<Self> {
        let mut evidence = Evidence::default();
        loop {
            disk.flips.borrow_mut().clear();
            let mut findings = Self::pass(disk, evidence, progress)?;
            if findings.learn(disk)? || findings.examine_table(disk)? {
                evidence = findings.evidence;
                continue;
            }
            findings.keep_flips_in_use(disk);
            findings.reconcile(disk)?;
            let refuted = findings.refuted_flips(disk);
            if refuted.is_empty() {
                return Ok(findings);
            }
            disk.refuted.borrow_mut().extend(refuted);
            evidence = Evidence::default();
        }
    }

    /// Answers the first open question. Returns whether that calls for another pass.
    fn learn(&mut self, disk: &Disk) -> Result<bool> {
        if self.ledger.has_gaps() && self.evidence.ledger_strays.is_none() {
            let found = self.testimony(disk)?.unclaimed(disk, BlockKind::Ledger)?;
            let found = found.iter().map(|block| block.at).collect();
            if !self.evidence.ledger_strays.insert(found).is_empty() {
                return Ok(true);
            }
        }
        if self.state.epoch == UNKNOWN_EPOCH && self.evidence.epoch.is_none() {
            let after_snapshots = Epoch(self.state.latest.max(self.state.deleting).0 + 1);
            let newest = self.survey.newest.max(self.ledger.last_death());
            self.evidence.epoch = Some(newest.max(after_snapshots));
            return Ok(true);
        }
        if !self.state_block.is_intact && self.evidence.lost_copies.is_none() {
            let found = lost_copies::find(disk, self)?;
            if !self.evidence.lost_copies.insert(found).is_empty() {
                return Ok(true);
            }
        }
        if self.guess_snapshots() {
            return Ok(true);
        }
        if !self.claims.gaps.is_empty() && self.evidence.strays.is_none() {
            let found = self.testimony(disk)?.strays(disk)?;
            if !self.evidence.strays.insert(found).is_empty() {
                return Ok(true);
            }
        }
        if self.claims.doubts.is_empty() || self.evidence.upheld.is_some() {
            return Ok(false);
        }
        let regions = self.claims.doubts.iter().map(|doubt| doubt.extent.region);
        let contested: Vec<_> = regions.filter(|own| self.claims.holders.touches(*own)).collect();
        if self.evidence.watched.is_empty() && !contested.is_empty() {
            contested.into_iter().for_each(|region| self.evidence.watched.set(region, ()));
            return Ok(true);
        }
        let upheld = self.testimony(disk)?.uphold();
        Ok(!self.evidence.upheld.insert(upheld).is_empty())
    }

    /// Returns whether data has lost its checksums, so that another pass must name its files.
    fn examine_table(&mut self, disk: &Disk) -> Result<bool> {
        let Some(table) = Table::of(disk).filter(|_| self.evidence.audit.is_none()) else {
            return Ok(false);
        };
        let audit = Audit::run(table, &std::mem::take(&mut self.claims.checksummed))?;
        Ok(!self.evidence.audit.insert(audit).unverified.is_empty())
    }

    /// Tries each epoch whose record may be lost as a snapshot, and then keeps those that are whole.
    fn guess_snapshots(&mut self) -> bool {
        let Some(guesses) = &mut self.evidence.lost_snapshots else {
            let mut guesses =
                self.ledger.possible_snapshots(self.stored.as_ref(), self.state.epoch);
            if let Some(copies) = self.evidence.lost_copies.as_ref().filter(|own| !own.is_empty()) {
                guesses.retain(|epoch| copies.iter().any(|copy| copy.suggests(*epoch)));
            }
            return !self.evidence.lost_snapshots.insert(guesses).is_empty();
        };
        if std::mem::replace(&mut self.evidence.are_snapshots_tried, true) {
            return false;
        }
        let count = guesses.len();
        for group in self.survey.groups.iter().filter(|group| !group.is_sound) {
            let epochs = || self.moments[group.views.clone()].iter().map(|moment| moment.epoch);
            // Damage that a known view has too is no sign that the snapshot was deleted.
            if epochs().all(|epoch| guesses.contains(&epoch)) {
                for epoch in epochs() {
                    guesses.remove(&epoch);
                }
            }
        }
        guesses.len() != count
    }

    /// Forgets the corrections of blocks that were only looked at. Those may be file data by now.
    fn keep_flips_in_use(&mut self, disk: &Disk) {
        let unused = disk.store_block(self.state.inode_blocks)..disk.geometry.inode_store.end();
        self.flips = disk.flips.take();
        self.flips.retain(|at, _| match self.claims.holders.get(*at) {
            Some(Holder::Data { .. } | Holder::Past { is_node: false, .. }) => false,
            Some(_) => true,
            None => !disk.geometry.data.contains(Region::single(*at)) && !unused.contains(at),
        });
    }

    /// The corrected blocks that the rest of the volume does not bear out.
    ///
    /// Whatever is wrong counts against the corrections, unless a lost block can explain it.
    fn refuted_flips(&self, disk: &Disk) -> Vec<BlockNumber> {
        let flaws = || self.survey.groups.iter().filter_map(|group| group.flaws.as_ref());
        let has_lost_blocks = self.ledger.has_gaps()
            || disk.lost_commit.borrow().is_some()
            || flaws().any(|flaws| flaws.has_lost_blocks());
        let [inodes, blocks] = &self.differences;
        let is_off = |own: &Difference| own.leaked + own.unmarked > 0;
        let is_unexplained = !has_lost_blocks
            && (self.survey.damaged().next().is_some()
                || !self.ledger.damaged_trees().is_empty()
                || is_off(inodes)
                || is_off(blocks));
        let mut refuted = Vec::new();
        for (&at, flip) in &self.flips {
            let is_refuted = match flip.kind {
                BlockKind::Inodes | BlockKind::Node => {
                    is_unexplained
                        || blocks.unmarked > 0
                        || !self.claims.contested.is_empty()
                        || flaws().any(|flaws| flaws.blames_a_correction(flip.kind))
                }
                BlockKind::State => is_unexplained || self.stored.is_none(),
                BlockKind::Ledger => is_unexplained,
                // These are compared with the truth bit by bit.
                _ => false,
            };
            refuted.extend(is_refuted.then_some(at));
        }
        refuted
    }
}
