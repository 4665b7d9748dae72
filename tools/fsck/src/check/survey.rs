// SPDX-License-Identifier: GPL-2.0

//! Checks the inodes of every view: the live volume, then ever older snapshots.
//!
//! The live volume takes one pass over the inode store. A snapshot differs from the view before it
//! only in the blocks that have changed since it was taken, so only those are read again.

use super::checksums::Need;
use super::claims::Claims;
use super::summary::{name_print, Balance, Flaw, CORRECTED_BLOCK, CORRECTED_NODE};
use super::versions::{Moment, Versions};
use super::walk::{Memo, Walk};
use crate::disk::{Slot, Stored};
use crate::plan::Plan;
use crate::Progress;
use simplefs_engine::engine::format::BlockKind;
use simplefs_engine::engine::{Entry, Epoch, FileKind, InodeNumber, Result};
use std::cell::OnceCell;
use std::collections::{BTreeMap, BinaryHeap};
use std::num::Wrapping;
use std::ops::Range;

/// Naming the damage in a group of views takes a pass over all its files, so only so many get that.
const DETAILED_GROUPS: usize = 256;

/// What is wrong with an inode, in a way that tells whether another view has the same.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Diagnosis {
    pub flaw: Flaw,
    pub symptoms: Balance,
    /// A block of its own is lost or has a bad checksum.
    pub is_wounded: bool,
}

/// The damage in one view.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Flaws {
    pub inodes: BTreeMap<InodeNumber, Diagnosis>,
    /// Blocks of the store that cannot be trusted, and whether each is intact all the same.
    pub blocks: BTreeMap<u32, bool>,
    pub remarks: BTreeMap<InodeNumber, u8>,
    /// The names that the entries give, less those that the inodes expect.
    names: Balance,
}

impl Flaws {
    pub fn has_lost_blocks(&self) -> bool {
        self.blocks.values().any(|is_intact| !is_intact)
            || self.inodes.values().any(|own| own.is_wounded)
    }

    /// Whether an inode has a corrected block of `kind`, and a flaw that no lost block explains.
    pub fn blames_a_correction(&self, kind: BlockKind) -> bool {
        let remark = if kind == BlockKind::Node { CORRECTED_NODE } else { CORRECTED_BLOCK };
        let mut corrected = self.remarks.iter().filter(|(_, remarks)| *remarks & remark != 0);
        corrected.any(|(inode, _)| self.inodes.get(inode).is_some_and(|own| !own.is_wounded))
    }
}

/// Neighbouring views that have the same damage.
pub(crate) struct Group {
    /// Their indexes among the moments.
    pub views: Range<usize>,
    /// Unless there are too many groups.
    pub flaws: Option<Flaws>,
    /// They have only remarks.
    pub is_sound: bool,
    /// For the newest of them, once it has been needed.
    pub plan: OnceCell<Plan>,
}

/// What the pass over all views has found.
#[derive(Default)]
pub(crate) struct Survey {
    /// Newest first.
    pub groups: Vec<Group>,
    /// The live inodes in use, as bits of the inode bitmap.
    pub in_use: Vec<u64>,
    pub orphans: Vec<InodeNumber>,
    /// The highest level of any root.
    pub tallest: u16,
    /// The newest epoch in anything live.
    pub newest: Epoch,
}

struct Directory {
    parent: InodeNumber,
    /// The last climb towards the root that came through here.
    climb: u32,
}

struct Surveyor<'a> {
    versions: Versions<'a>,
    claims: &'a mut Claims,
    survey: Survey,
    /// Only if there are snapshots.
    memo: Option<Memo>,
    /// Each block's share of [`Flaws::names`], if there are snapshots.
    shares: Vec<Balance>,
    /// The blocks of the store, by the oldest epoch that sees them and their trees as last read.
    expiry: BinaryHeap<(Epoch, u32)>,
    flaws: Flaws,
    directories: BTreeMap<InodeNumber, Directory>,
    /// The directories that have been read for the present view.
    unclimbed: Vec<InodeNumber>,
    climbs: u32,
}

impl Survey {
    /// Checks `moments`, which are newest first, and claims their blocks.
    pub fn run(
        versions: Versions,
        moments: &[Moment],
        claims: &mut Claims,
        progress: Progress,
    ) -> Result<Self> {
        let mut surveyor = Surveyor {
            versions,
            claims,
            survey: Self::default(),
            memo: (moments.len() > 1).then(Memo::new),
            shares: Vec::new(),
            expiry: BinaryHeap::new(),
            flaws: Flaws::default(),
            directories: BTreeMap::new(),
            unclimbed: Vec::new(),
            climbs: 0,
        };
        let live_blocks = u64::from(moments[0].inode_blocks);
        let steps = live_blocks + moments.len() as u64;
        for (rank, moment) in moments.iter().enumerate() {
            if moment.is_live() {
                for index in 0..moment.inode_blocks {
                    surveyor.read_block(moment, index)?;
                    progress(index.into(), steps);
                }
            } else {
                surveyor.step_back(moment)?;
            }
            surveyor.conclude(rank);
            progress(live_blocks + rank as u64 + 1, steps);
        }
        Ok(surveyor.survey)
    }

    pub fn damaged(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().filter(|group| !group.is_sound)
    }

    /// The set bits of the inode bitmap.
    pub fn inode_bits(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        (0..).zip(&self.in_use).flat_map(|(index, &word)| {
            let set = (0..64).filter(move |bit| (word >> bit) & 1 != 0);
            set.map(move |bit| index * 64 + bit..index * 64 + bit + 1)
        })
    }
}

fn remove_range<K: Ord + Copy, V>(map: &mut BTreeMap<K, V>, keys: Range<K>) {
    while let Some((&key, _)) = map.range(keys.clone()).next() {
        map.remove(&key);
    }
}

impl Surveyor<'_> {
    /// Turns what is known of the next newer view into the same for `moment`.
    fn step_back(&mut self, moment: &Moment) -> Result {
        while self.shares.len() > moment.inode_blocks as usize {
            self.forget_block(self.shares.len() as u32 - 1);
            self.shares.pop();
        }
        let mut changed = Vec::new();
        while self.expiry.peek().is_some_and(|(since, _)| *since > moment.epoch) {
            changed.extend(self.expiry.pop().map(|(_, index)| index));
        }
        changed.sort_unstable();
        for index in changed.into_iter().take_while(|index| *index < moment.inode_blocks) {
            self.forget_block(index);
            self.read_block(moment, index)?;
        }
        Ok(())
    }

    fn forget_block(&mut self, index: u32) {
        let inodes = self.versions.disk.inodes_of(index);
        self.flaws.names -= self.shares[index as usize];
        self.flaws.blocks.remove(&index);
        remove_range(&mut self.flaws.inodes, inodes.clone());
        remove_range(&mut self.flaws.remarks, inodes.clone());
        remove_range(&mut self.directories, inodes);
    }

    fn read_block(&mut self, moment: &Moment, index: u32) -> Result {
        let version = self.versions.inodes(moment, index)?;
        let (before, mut since) = (self.flaws.names, version.since);
        if !version.is_sound {
            self.flaws.blocks.insert(index, version.block.is_intact);
        }
        if !version.block.is_intact {
            let inodes = self.versions.disk.inodes_of(index);
            self.claims.gaps.extend((inodes.start.0..inodes.end.0).map(InodeNumber));
        }
        for slot in self.versions.disk.slots(index, &version.block.bytes) {
            since = since.max(self.read_inode(moment, &slot, &version.block)?);
        }
        if self.memo.is_some() {
            self.shares.resize(self.shares.len().max(index as usize + 1), Wrapping(0));
            self.shares[index as usize] = self.flaws.names - before;
            self.expiry.push((since, index));
        }
        if moment.is_live() && version.is_sound {
            self.survey.newest = self.survey.newest.max(version.since);
        }
        Ok(())
    }

    /// Returns the oldest epoch for which the result holds.
    fn read_inode(&mut self, moment: &Moment, slot: &Slot, block: &Stored) -> Result<Epoch> {
        let (number, record, disk) = (slot.number, &slot.record, self.versions.disk);
        let mut walk = Walk::new(self.versions, moment, number, |_, _| {});
        (walk.claims, walk.memo) = (Some(&mut *self.claims), self.memo.as_mut());
        if disk.volume.superblock().checksums().is_some() {
            walk.need = Need::of(record, block.is_intact);
        }
        let summary = walk.root(block, slot.root_area())?;
        let remarks = summary.remarks | if block.is_corrected { CORRECTED_BLOCK } else { 0 };
        self.flaws.remarks.extend((remarks != 0).then_some((number, remarks)));
        self.survey.tallest = self.survey.tallest.max(summary.level);
        if moment.is_live() {
            let bit = number.0 as usize - 1;
            self.survey.in_use.resize(bit / 64 + 1, 0);
            self.survey.in_use[bit / 64] |= 1 << (bit % 64);
            self.survey.orphans.extend(record.is_orphan().then_some(number));
            if summary.damage.is_none() {
                self.survey.newest = self.survey.newest.max(summary.since);
            }
        }

        let verdict = summary.judge(record).and_then(|kind| {
            let is_lost =
                kind == FileKind::Directory && disk.geometry.locate(record.parent()).is_none();
            (!is_lost).then_some(kind).ok_or(Flaw::Count("its parent is impossible"))
        });
        if let Err(flaw) = verdict {
            let is_wounded = summary.is_wounded() || !block.is_intact;
            let diagnosis = Diagnosis { flaw, symptoms: summary.symptoms(record), is_wounded };
            self.flaws.inodes.insert(number, diagnosis);
        }
        let kind = FileKind::from_mode(record.mode).unwrap_or(FileKind::Regular);
        let mut names = record.links;
        if kind == FileKind::Directory && record.links > 0 {
            names = (number != InodeNumber::ROOT).into();
            self.directories.insert(number, Directory { parent: record.parent(), climb: 0 });
            self.unclimbed.push(number);
        }
        let print = name_print(Entry { inode: number, kind }, record.parent());
        self.flaws.names += summary.names - print * Wrapping(names.into());
        Ok(summary.since)
    }

    /// Whether each directory that has changed leads to the root, as the others did before.
    fn is_connected(&mut self) -> bool {
        let first_climb = self.climbs + 1;
        let mut is_connected = self
            .directories
            .get(&InodeNumber::ROOT)
            .is_some_and(|root| root.parent == InodeNumber::ROOT);
        self.unclimbed.retain(|directory| self.directories.contains_key(directory));
        for mut at in self.unclimbed.iter().copied() {
            self.climbs = self.climbs.saturating_add(1);
            while is_connected && at != InodeNumber::ROOT {
                match self.directories.get_mut(&at) {
                    Some(directory) if directory.climb < first_climb => {
                        (directory.climb, at) = (self.climbs, directory.parent);
                    }
                    Some(directory) if directory.climb < self.climbs => break,
                    _ => is_connected = false,
                }
            }
        }
        if is_connected {
            self.unclimbed.clear();
        }
        is_connected
    }

    fn conclude(&mut self, rank: usize) {
        let is_sound = self.flaws.names.0 == 0
            && self.flaws.inodes.is_empty()
            && self.flaws.blocks.is_empty()
            && self.is_connected();
        if is_sound && self.flaws.remarks.is_empty() {
            return;
        }
        let is_detailed = self.survey.groups.len() < DETAILED_GROUPS;
        let is_alike = |group: &&mut Group| {
            (group.views.end, group.is_sound) == (rank, is_sound)
                && group.flaws.as_ref().is_none_or(|flaws| *flaws == self.flaws)
        };
        if let Some(group) = self.survey.groups.last_mut().filter(is_alike) {
            group.views.end += 1;
        } else {
            let (flaws, plan) = (is_detailed.then(|| self.flaws.clone()), OnceCell::new());
            self.survey.groups.push(Group { views: rank..rank + 1, flaws, is_sound, plan });
        }
    }
}
