// SPDX-License-Identifier: GPL-2.0

//! Works out what a damaged view should become, without writing.
//!
//! The survey says only that a view is damaged. Here every inode and every entry is looked at, to
//! say exactly where, and to make the names into one tree again.

mod describe;
mod salvage;

pub(crate) use salvage::{Name, Salvaged};

use crate::check::claims::Claims;
use crate::check::summary::Flaw;
use crate::check::survey::Flaws;
use crate::check::versions::{Moment, Versions};
use simplefs_engine::engine::{Entry, FileKind, InodeNumber, Result};
use std::collections::{BTreeMap, BTreeSet, HashSet};

const ROOT: InodeNumber = InodeNumber::ROOT;
const LOST_AND_FOUND: &str = "lost+found";

/// Where a name is: a directory, and a position in it.
type Place = (InodeNumber, u64);

/// What is known of one inode.
#[derive(Clone, Copy, Default)]
pub(crate) struct Facts {
    /// None if it is free, or will be.
    pub kind: Option<FileKind>,
    is_free: bool,
    /// It has been unlinked, and only waits to be deleted.
    is_unlinked: bool,
    recorded_links: u32,
    recorded_parent: InodeNumber,
    /// How many entries will name it.
    pub names: u32,
    /// The directory of its first name, or 0.
    pub parent: InodeNumber,
    /// The position of that name, or 0 if the repair adds it.
    position: u64,
}

/// Something wrong with an inode or an entry.
#[derive(Clone, Copy, PartialEq)]
enum Issue {
    Flawed(Flaw),
    InDoubtfulBlock,
    Unsalvageable,
    Contested,
    Unreachable,
    Links { recorded: u32, counted: u32 },
    Parent,
    LostRoot,
    Dangling,
    WrongKind,
    ExtraName,
    Cycle,
}

/// The changes that make one view sound.
pub(crate) struct Plan<'a> {
    pub versions: Versions<'a>,
    pub moment: Moment,
    pub flaws: &'a Flaws,
    /// By inode number.
    facts: Vec<Facts>,
    /// The inodes to write anew.
    pub changed: BTreeSet<InodeNumber>,
    /// The directories to make, and their permissions.
    pub created: BTreeMap<InodeNumber, u16>,
    added: BTreeMap<InodeNumber, Vec<Name>>,
    dropped: BTreeSet<Place>,
    /// With the position of an entry, if it is that and not the inode that is wrong.
    issues: Vec<(InodeNumber, Option<u64>, Issue)>,
}

impl<'a> Plan<'a> {
    pub fn new(
        versions: Versions<'a>,
        moment: &Moment,
        flaws: &'a Flaws,
        claims: &Claims,
    ) -> Result<Self> {
        let (facts, changed, created, added, dropped, issues) = Default::default();
        let mut plan = Self {
            versions,
            moment: *moment,
            flaws,
            facts,
            changed,
            created,
            added,
            dropped,
            issues,
        };
        plan.read_inodes(claims)?;
        if plan.facts(ROOT).kind.is_none() {
            plan.note(ROOT, Issue::LostRoot);
            plan.create(ROOT, 0o755);
        }
        *plan.facts_mut(ROOT) = Facts { names: 1, parent: ROOT, ..plan.facts(ROOT) };
        for directory in plan.numbers() {
            if plan.is_directory(directory) {
                plan.read_entries(directory)?;
            }
        }
        plan.break_cycles();
        plan.compare_links();
        plan.reconnect()?;
        Ok(plan)
    }

    pub fn facts(&self, inode: InodeNumber) -> Facts {
        self.facts.get(inode.0 as usize).copied().unwrap_or_default()
    }

    fn facts_mut(&mut self, inode: InodeNumber) -> &mut Facts {
        &mut self.facts[inode.0 as usize]
    }

    fn is_directory(&self, inode: InodeNumber) -> bool {
        self.facts(inode).kind == Some(FileKind::Directory)
    }

    fn numbers(&self) -> impl Iterator<Item = InodeNumber> {
        (ROOT.0..self.facts.len() as u32).map(InodeNumber)
    }

    fn note(&mut self, inode: InodeNumber, issue: Issue) {
        self.issues.push((inode, None, issue));
        self.changed.insert(inode);
    }

    fn note_entry(&mut self, (directory, position): Place, issue: Issue) {
        self.issues.push((directory, Some(position), issue));
        self.changed.insert(directory);
        if issue != Issue::WrongKind {
            self.dropped.insert((directory, position));
        }
    }

    fn create(&mut self, inode: InodeNumber, permissions: u16) {
        let (kind, recorded_parent) = (Some(FileKind::Directory), ROOT);
        self.facts.resize(self.facts.len().max(inode.0 as usize + 1), Facts::default());
        *self.facts_mut(inode) =
            Facts { kind, recorded_links: 2, recorded_parent, ..Facts::default() };
        self.created.insert(inode, permissions);
        self.changed.insert(inode);
    }

    /// The names that a directory has before the repair.
    fn names_in(&self, directory: InodeNumber) -> Result<BTreeMap<u64, Name>> {
        let disk = self.versions.disk;
        if self.created.contains_key(&directory) {
            return Ok(BTreeMap::new());
        }
        let block = self.versions.inodes(&self.moment, disk.index_of(directory))?.block;
        let read = |slot| Salvaged::read(self.versions, &self.moment, &slot, &block);
        let salvaged = disk.slot(directory, &block.bytes).map(read).transpose()?.flatten();
        Ok(salvaged.map(|salvaged| salvaged.names).unwrap_or_default())
    }

    fn read_inodes(&mut self, claims: &Claims) -> Result {
        let disk = self.versions.disk;
        for index in 0..self.moment.inode_blocks {
            let free = Facts { is_free: true, ..Facts::default() };
            self.facts.resize(disk.inodes_of(index).end.0 as usize, free);
            let block = self.versions.inodes(&self.moment, index)?.block;
            for slot in disk.slots(index, &block.bytes) {
                let (number, record) = (slot.number, slot.record);
                let salvaged = Salvaged::read(self.versions, &self.moment, &slot, &block)?;
                let flaw = self.flaws.inodes.get(&number).copied();
                let is_doubtful = self.flaws.blocks.contains(&index);
                match (&salvaged, flaw) {
                    (None, Some(_)) => self.note(number, Issue::Unsalvageable),
                    (_, Some(flaw)) => self.note(number, Issue::Flawed(flaw)),
                    (Some(own), None) if is_contested(own, claims) => {
                        self.issues.push((number, None, Issue::Contested));
                    }
                    _ => {}
                }
                if is_doubtful && salvaged.is_some() {
                    self.issues.push((number, None, Issue::InDoubtfulBlock));
                }
                *self.facts_mut(number) = Facts {
                    kind: salvaged.as_ref().map(|own| own.kind),
                    is_unlinked: record.links == 0
                        && salvaged.is_none_or(|own| own.names.is_empty()),
                    recorded_links: record.links,
                    recorded_parent: record.parent(),
                    ..Facts::default()
                };
            }
        }
        Ok(())
    }

    fn read_entries(&mut self, directory: InodeNumber) -> Result {
        for (position, Name { entry, .. }) in self.names_in(directory)? {
            let (place, mut target) = ((directory, position), self.facts(entry.inode));
            let Some(kind) = target.kind else {
                self.note_entry(place, Issue::Dangling);
                continue;
            };
            if kind == FileKind::Directory && target.names > 0 {
                // Of a directory's names, the one in the parent that it records is the true one.
                if target.recorded_parent != directory || target.parent == directory {
                    self.note_entry(place, Issue::ExtraName);
                    continue;
                }
                self.note_entry((target.parent, target.position), Issue::ExtraName);
                target.names = 0;
            }
            if kind != entry.kind {
                self.note_entry(place, Issue::WrongKind);
            }
            if target.names == 0 {
                (target.parent, target.position) = place;
            }
            *self.facts_mut(entry.inode) =
                Facts { names: target.names.saturating_add(1), ..target };
        }
        Ok(())
    }

    /// Takes one name out of each ring of directories.
    fn break_cycles(&mut self) {
        let mut climbed_from = vec![InodeNumber(0); self.facts.len()];
        for start in self.numbers() {
            let mut at = start;
            while at != ROOT && self.is_directory(at) && self.facts(at).names > 0 {
                let (earlier, facts) = (&mut climbed_from[at.0 as usize], self.facts(at));
                if *earlier == start {
                    self.note_entry((facts.parent, facts.position), Issue::Cycle);
                    *self.facts_mut(at) =
                        Facts { names: 0, parent: InodeNumber(0), position: 0, ..facts };
                    break;
                } else if *earlier != InodeNumber(0) {
                    break;
                }
                (*earlier, at) = (start, facts.parent);
            }
        }
    }

    fn compare_links(&mut self) {
        for number in self.numbers() {
            let facts = self.facts(number);
            let (recorded, counted) = (facts.recorded_links, facts.names);
            let is_orphan = counted == 0 && facts.is_unlinked;
            match facts.kind {
                None => {}
                // A damaged inode that was about to be deleted is not worth mending.
                Some(_) if is_orphan && self.changed.contains(&number) => {
                    self.facts_mut(number).kind = None;
                }
                Some(_) if is_orphan => {}
                Some(_) if counted == 0 => self.note(number, Issue::Unreachable),
                Some(FileKind::Directory) if facts.is_unlinked => {
                    self.note(number, Issue::Links { recorded, counted: 2 });
                }
                Some(FileKind::Directory) if facts.parent != facts.recorded_parent => {
                    self.note(number, Issue::Parent);
                }
                Some(FileKind::Directory) => {}
                Some(_) if recorded != counted => {
                    self.note(number, Issue::Links { recorded, counted })
                }
                Some(_) => {}
            }
        }
    }

    /// Gives each unreachable inode a name in `lost+found`.
    fn reconnect(&mut self) -> Result {
        let issues = self.issues.iter().filter(|(.., issue)| *issue == Issue::Unreachable);
        let lost: Vec<_> = issues.map(|(inode, ..)| *inode).collect();
        if lost.is_empty() {
            return Ok(());
        }
        let directory = self.lost_and_found()?;
        let mut taken = self.names_in(directory)?.into_values().map(|own| own.name).collect();
        for inode in lost {
            self.add_name(directory, &format!("#{inode}"), inode, &mut taken);
        }
        Ok(())
    }

    /// Finds or makes `lost+found`. If no inode is free for it, the root has to do.
    fn lost_and_found(&mut self) -> Result<InodeNumber> {
        let mut names = self.names_in(ROOT)?;
        names.retain(|position, _| !self.dropped.contains(&(ROOT, *position)));
        let existing = names.values().find(|own| own.name == LOST_AND_FOUND.as_bytes());
        if let Some(own) = existing.filter(|own| self.is_directory(own.entry.inode)) {
            return Ok(own.entry.inode);
        }
        let next = InodeNumber(self.facts.len() as u32);
        let can_grow = self.moment.is_live() && self.versions.disk.geometry.locate(next).is_some();
        let free = self.numbers().find(|inode| self.facts(*inode).is_free);
        let Some(inode) = free.or(can_grow.then_some(next)) else { return Ok(ROOT) };
        self.create(inode, 0o700);
        self.add_name(
            ROOT,
            LOST_AND_FOUND,
            inode,
            &mut names.into_values().map(|own| own.name).collect(),
        );
        Ok(inode)
    }

    fn add_name(
        &mut self,
        directory: InodeNumber,
        wanted: &str,
        inode: InodeNumber,
        taken: &mut HashSet<Vec<u8>>,
    ) {
        let (mut name, mut tries) = (wanted.as_bytes().to_vec(), 0);
        while !taken.insert(name.clone()) {
            tries += 1;
            name = format!("{wanted}.{tries}").into_bytes();
        }
        let facts = self.facts_mut(inode);
        (facts.names, facts.parent) = (1, directory);
        let entry = Entry { inode, kind: facts.kind.unwrap_or(FileKind::Regular) };
        self.added.entry(directory).or_default().push(Name { name, entry });
        self.changed.insert(directory);
    }

    /// Makes the names of the directory `number` what the plan says.
    pub fn mend_names(&self, number: InodeNumber, directory: &mut Salvaged) {
        directory.names.retain(|position, Name { entry, .. }| {
            entry.kind = self.facts(entry.inode).kind.unwrap_or(entry.kind);
            !self.dropped.contains(&(number, *position))
        });
        directory.append(self.added.get(&number).map_or(&[], Vec::as_slice));
    }
}

/// Whether something else has claimed any of the inode's blocks too.
fn is_contested(inode: &Salvaged, claims: &Claims) -> bool {
    let contested = &claims.contested;
    let mut pieces = inode.extents.iter().flat_map(|extent| contested.pieces(extent.region));
    !contested.is_empty() && pieces.any(|(_, value)| value.is_some())
}
