// SPDX-License-Identifier: GPL-2.0

//! Looks at every inode and every entry of a view, to make its names into one tree again.

use super::describe::Issue;
use super::{Fate, Name, Order, Orders, Place, Salvaged, Shelter, LOST_AND_FOUND, ROOT};
use crate::check::claims::Claims;
use crate::check::summary::parse_entry;
use crate::check::survey::Flaws;
use crate::check::versions::{Moment, Versions};
use crate::check::walk::{Trust, Walk};
use crate::disk::{Slot, Stored};
use simplefs_engine::engine::format::ItemKind;
use simplefs_engine::engine::{Entry, FileKind, InodeNumber, Result};
use std::collections::HashMap;
use std::rc::Rc;

/// What is known of one inode.
#[derive(Clone, Copy, Default)]
pub(super) struct Facts {
    /// None if it is free, or will be.
    pub kind: Option<FileKind>,
    is_free: bool,
    /// It has been unlinked, and only waits to be deleted.
    is_unlinked: bool,
    /// It is in a damaged block.
    is_doubtful: bool,
    /// Nothing but such a block says what type it has.
    may_be_any_kind: bool,
    recorded_links: u32,
    recorded_parent: InodeNumber,
    /// How many entries name it.
    pub names: u32,
    /// Where the first of them is.
    pub place: Place,
}

/// A directory's names, in the order of their positions.
pub(super) type Names = Rc<Vec<(u64, Name)>>;

pub(super) struct Planner<'a> {
    pub versions: Versions<'a>,
    moment: &'a Moment,
    pub flaws: &'a Flaws,
    /// By inode number.
    facts: Vec<Facts>,
    /// Those of the directories that had to be salvaged.
    salvaged_names: HashMap<InodeNumber, Names>,
    pub orders: Orders,
    pub homeless: Vec<Name>,
    pub shelter: Shelter,
    /// With the position of an entry, if it is that and not the inode that is wrong.
    pub issues: Vec<(InodeNumber, Option<u64>, Issue)>,
    /// The further names of damaged files.
    pub aliases: HashMap<InodeNumber, Vec<Place>>,
}

impl<'a> Planner<'a> {
    pub fn run(
        versions: Versions<'a>,
        moment: &'a Moment,
        flaws: &'a Flaws,
        claims: &Claims,
    ) -> Result<Self> {
        let (facts, salvaged_names, orders, homeless, issues, aliases) = Default::default();
        let shelter = Shelter::Root;
        let mut this = Self {
            versions,
            moment,
            flaws,
            facts,
            salvaged_names,
            orders,
            homeless,
            shelter,
            issues,
            aliases,
        };
        for index in 0..moment.inode_blocks {
            let free = Facts { is_free: true, ..Facts::default() };
            this.facts.resize(versions.disk.inodes_of(index).end.0 as usize, free);
            let block = versions.inodes(moment, index)?.block;
            for slot in versions.disk.slots(index, &block.bytes) {
                this.read_inode(&slot, &block, claims)?;
            }
        }
        if this.facts(ROOT).kind.is_none() {
            this.note(ROOT, Issue::LostRoot).fate = Fate::Create(0o755);
            this.salvaged_names.insert(ROOT, Names::default());
            *this.facts_mut(ROOT) = Facts { kind: Some(FileKind::Directory), ..Facts::default() };
            this.order(ROOT).parent = Some(ROOT);
            this.facts_mut(ROOT).recorded_parent = ROOT;
        }
        *this.facts_mut(ROOT) = Facts { names: 1, place: (ROOT, 0), ..this.facts(ROOT) };
        this.read_entries()?;
        this.break_cycles();
        this.compare_links();
        Ok(this)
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

    fn numbers(&self) -> impl DoubleEndedIterator<Item = InodeNumber> {
        (ROOT.0..self.facts.len() as u32).map(InodeNumber)
    }

    fn order(&mut self, inode: InodeNumber) -> &mut Order {
        self.orders.entry(inode).or_default()
    }

    fn note(&mut self, inode: InodeNumber, issue: Issue) -> &mut Order {
        self.issues.push((inode, None, issue));
        self.order(inode)
    }

    /// Has the entry at `place`, which names `inode`, removed or given the type `kind`.
    fn note_entry(
        &mut self,
        place: Place,
        inode: InodeNumber,
        kind: Option<FileKind>,
        issue: Issue,
    ) {
        self.issues.push((place.0, Some(place.1), issue));
        self.order(place.0).entries.insert(place.1, (inode, kind));
    }

    /// The names that a directory has before the repair.
    pub fn names_in(&self, directory: InodeNumber) -> Result<Names> {
        if let Some(names) = self.salvaged_names.get(&directory) {
            return Ok(names.clone());
        }
        let (disk, mut names) = (self.versions.disk, Vec::new());
        let block = self.versions.inodes(self.moment, disk.index_of(directory))?.block;
        let mut walk = Walk::new(self.versions, self.moment, directory, |item, trust| {
            let is_entry = ItemKind::of(item.key) == Some(ItemKind::Entry);
            if let Some(Ok((entry, name))) = is_entry.then(|| parse_entry(item, &disk.geometry)) {
                names.push((ItemKind::number(item.key), Name { trust, ..Name::new(name, entry) }));
            }
        });
        disk.slot(directory, &block.bytes)
            .map(|slot| walk.root(&block, slot.root_area()))
            .transpose()?;
        Ok(Rc::new(names))
    }

    fn read_inode(&mut self, slot: &Slot, block: &Stored, claims: &Claims) -> Result {
        let (number, record) = (slot.number, slot.record);
        let flaw = self.flaws.inodes.get(&number).map(|diagnosis| diagnosis.flaw);
        let is_doubtful = self.flaws.blocks.contains_key(&self.versions.disk.index_of(number));
        let mut facts = Facts {
            kind: FileKind::from_mode(record.mode),
            is_unlinked: record.links == 0,
            is_doubtful,
            recorded_links: record.links,
            recorded_parent: record.parent(),
            ..Facts::default()
        };
        if flaw.is_some() || is_doubtful || !claims.contested.is_empty() {
            let salvaged = Salvaged::read(self.versions, self.moment, slot, block)?;
            facts.kind = salvaged.as_ref().map(|own| own.kind);
            match (&salvaged, flaw) {
                (None, _) => self.note(number, Issue::Unsalvageable).fate = Fate::Remove,
                (_, Some(flaw)) => drop(self.note(number, Issue::Flawed(flaw))),
                (Some(own), None)
                    if own.extents.iter().any(|own| claims.contested.touches(own.region)) =>
                {
                    self.issues.push((number, None, Issue::Contested));
                }
                _ => {}
            }
            if let Some(own) = salvaged {
                self.issues.extend(is_doubtful.then_some((number, None, Issue::InDoubtfulBlock)));
                self.issues.extend((own.holes > 0).then_some((
                    number,
                    None,
                    Issue::Holes(own.holes),
                )));
                facts.is_unlinked &= own.names.is_empty();
                facts.may_be_any_kind = !block.is_intact && own.is_bare() && number != ROOT;
                if own.kind == FileKind::Directory || facts.may_be_any_kind {
                    self.salvaged_names.insert(number, Rc::new(own.names.into_iter().collect()));
                }
            }
        }
        let remarks = self.flaws.remarks.get(&number).copied().unwrap_or(0);
        self.issues.extend(Issue::of_remarks(remarks).map(|issue| (number, None, issue)));
        *self.facts_mut(number) = facts;
        Ok(())
    }

    /// Counts the sure names first. Another is kept only if its inode lacks a name without it.
    fn read_entries(&mut self) -> Result {
        let mut unsure = Vec::new();
        for directory in self.numbers() {
            if self.is_directory(directory) {
                for &(position, Name { entry, trust, .. }) in self.names_in(directory)?.iter() {
                    if trust == Trust::Sure {
                        self.count_name((directory, position), entry);
                    } else {
                        unsure.push((trust, entry.inode, (directory, position), entry));
                    }
                }
            }
        }
        unsure.sort_by_key(|own| (own.0, own.1));
        for rivals in unsure.chunk_by(|left, right| (left.0, left.1) == (right.0, right.1)) {
            let (trust, inode, ..) = rivals[0];
            let target = self.facts(inode);
            let fits = |(.., (directory, _), entry): &&(Trust, InodeNumber, Place, Entry)| {
                let is_placed =
                    entry.kind != FileKind::Directory || target.recorded_parent == *directory;
                target.is_doubtful || target.kind == Some(entry.kind) && is_placed
            };
            let links = if self.is_directory(inode) { 1 } else { target.recorded_links };
            let mut room =
                links.max(target.is_doubtful.into()).saturating_sub(target.names) as usize;
            // Of too many damaged names, any may be the one that belongs to another file.
            if trust == Trust::Damaged && rivals.iter().filter(fits).count() > room {
                room = 0;
            }
            for rival @ &(.., place, entry) in rivals {
                if target.kind.is_none() || room > 0 && fits(&rival) {
                    self.count_name(place, entry);
                    room = room.saturating_sub(1);
                } else {
                    self.note_entry(place, inode, None, Issue::Unconfirmed);
                }
            }
        }
        Ok(())
    }

    fn count_name(&mut self, place: Place, Entry { inode, kind: said }: Entry) {
        let mut target = self.facts(inode);
        if target.may_be_any_kind && target.kind != Some(said) && said != FileKind::Symlink {
            (target.kind, self.order(inode).kind) = (Some(said), Some(said));
        }
        let Some(kind) = target.kind else {
            return self.note_entry(place, inode, None, Issue::Dangling);
        };
        if kind == FileKind::Directory && target.names > 0 {
            // Of a directory's names, the one in the parent that it records is the true one.
            if target.recorded_parent != place.0 || target.place.0 == place.0 {
                return self.note_entry(place, inode, None, Issue::ExtraName);
            }
            self.note_entry(target.place, inode, None, Issue::ExtraName);
            target.names = 0;
        }
        if kind != said {
            self.note_entry(place, inode, Some(kind), Issue::WrongKind);
        }
        if target.names == 0 {
            target.place = place;
        } else if target.is_doubtful
            || self.flaws.inodes.contains_key(&inode)
            || self.flaws.remarks.contains_key(&inode)
        {
            self.aliases.entry(inode).or_default().push(place);
        }
        *self.facts_mut(inode) =
            Facts { names: target.names.saturating_add(1), may_be_any_kind: false, ..target };
    }

    /// Takes one name out of each ring of directories.
    fn break_cycles(&mut self) {
        let mut climbed_from = vec![InodeNumber(0); self.facts.len()];
        for start in self.numbers() {
            let mut at = start;
            while at != ROOT && self.is_directory(at) && self.facts(at).names > 0 {
                let (earlier, facts) = (&mut climbed_from[at.0 as usize], self.facts(at));
                if *earlier == start {
                    self.note_entry(facts.place, at, None, Issue::Cycle);
                    *self.facts_mut(at) = Facts { names: 0, place: Place::default(), ..facts };
                    break;
                } else if *earlier != InodeNumber(0) {
                    break;
                }
                (*earlier, at) = (start, facts.place.0);
            }
        }
    }

    fn compare_links(&mut self) {
        for number in self.numbers() {
            let facts = self.facts(number);
            let Some(kind) = facts.kind else { continue };
            let (recorded, counted, parent) = (facts.recorded_links, facts.names, facts.place.0);
            let is_directory = kind == FileKind::Directory;
            if counted == 0 && facts.is_unlinked {
                // A damaged inode that was about to be deleted is not worth mending.
                self.orders.entry(number).and_modify(|order| order.fate = Fate::Remove);
                continue;
            } else if counted == 0 {
                self.issues.push((number, None, Issue::Unreachable));
                self.homeless.push(Name::new(
                    format!("#{number}").as_bytes(),
                    Entry { inode: number, kind },
                ));
            } else if is_directory && facts.is_unlinked {
                self.note(number, Issue::Links { recorded, counted: 2 }).parent = Some(parent);
            } else if is_directory && parent != facts.recorded_parent {
                self.note(number, Issue::Parent).parent = Some(parent);
            } else if !is_directory && recorded != counted {
                self.note(number, Issue::Links { recorded, counted });
            }
            if !is_directory && recorded != counted.max(1) {
                self.order(number).links = i64::from(counted.max(1)) - i64::from(recorded);
            }
        }
    }

    /// Finds `lost+found`, or an inode for it. Older views have only `common` blocks of the store.
    pub fn find_shelter(&self, common: u32) -> Result<Shelter> {
        let disk = self.versions.disk;
        let is_dropped = |position| {
            let changed = self.orders.get(&ROOT).and_then(|order| order.entries.get(position));
            changed.is_some_and(|(_, kind)| kind.is_none())
        };
        let names = self.names_in(ROOT)?;
        let existing = names.iter().find(|(at, own)| own.name == LOST_AND_FOUND && !is_dropped(at));
        if let Some(inode) =
            existing.map(|own| own.1.entry.inode).filter(|own| self.is_directory(*own))
        {
            let block = self.versions.inodes(self.moment, disk.index_of(inode))?.block;
            let generation = disk.slot(inode, &block.bytes).map_or(0, |own| own.record.generation);
            return Ok(Shelter::Existing(inode, generation));
        }
        let next = InodeNumber(self.facts.len() as u32);
        let can_grow = self.moment.is_live() && disk.geometry.locate(next).is_some();
        // The last is the least likely to be in use in older views.
        let free = || self.numbers().rev().filter(|inode| self.facts(*inode).is_free);
        let free = free().find(|inode| disk.index_of(*inode) < common).or(free().next());
        Ok(free.or(can_grow.then_some(next)).map_or(Shelter::Root, Shelter::New))
    }

    /// The name that the shelter has, unless it is the root.
    pub fn shelter_name(&self) -> Result<Option<Vec<u8>>> {
        Ok(match self.shelter {
            Shelter::Existing(..) => Some(LOST_AND_FOUND.into()),
            Shelter::New(_) => {
                let names = self.names_in(ROOT)?;
                let is_taken = |name: &[u8]| names.iter().any(|(_, own)| own.name == name);
                Some(Name::vacant(LOST_AND_FOUND, is_taken))
            }
            Shelter::Root => None,
        })
    }
}
