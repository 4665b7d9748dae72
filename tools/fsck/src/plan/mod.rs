// SPDX-License-Identifier: GPL-2.0

//! Works out what a damaged view should become, without writing.
//!
//! A plan takes a pass over the whole view. It says what to change and not what to end up with,
//! so it also serves the older views that have the same damage.

mod describe;
mod planner;
mod salvage;

pub(crate) use describe::describe;
pub(crate) use salvage::{Name, Salvaged};

use crate::check::claims::Claims;
use crate::check::survey::Flaws;
use crate::check::versions::{Moment, Versions};
use crate::disk::Slot;
use describe::Description;
use planner::Planner;
use simplefs_engine::engine::{Entry, FileKind, InodeNumber, Result};
use std::collections::BTreeMap;

const ROOT: InodeNumber = InodeNumber::ROOT;
const LOST_AND_FOUND: &[u8] = b"lost+found";

/// Where a name is: a directory, and a position in it.
type Place = (InodeNumber, u64);

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Fate {
    #[default]
    Keep,
    Remove,
    /// It becomes an empty directory with these permissions.
    Create(u16),
}

/// What to do to one inode, besides keeping only what makes sense in it.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Order {
    pub fate: Fate,
    /// Its type, if its name knows better than its record.
    pub kind: Option<FileKind>,
    /// What to add to a file's link count.
    pub links: i64,
    /// A directory's parent, if it records another.
    pub parent: Option<InodeNumber>,
    /// By position: the inode that an entry names, and its true type or None to remove it.
    pub entries: BTreeMap<u64, (InodeNumber, Option<FileKind>)>,
    pub added: Vec<Name>,
}

pub(crate) type Orders = BTreeMap<InodeNumber, Order>;

/// Where the files go that no directory leads to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shelter {
    /// `lost+found`, with its generation.
    Existing(InodeNumber, u32),
    /// A free inode, which becomes `lost+found`.
    New(InodeNumber),
    /// No inode is free, or nothing is lost.
    Root,
}

/// The changes that make a view sound.
pub(crate) struct Plan {
    /// All but those that concern the shelter.
    orders: Orders,
    /// The names to add there.
    homeless: Vec<Name>,
    pub shelter: Shelter,
    description: Description,
}

impl Plan {
    /// For the first of `moments`, which all have `flaws`.
    pub fn new(
        versions: Versions,
        moments: &[Moment],
        flaws: &Flaws,
        claims: &Claims,
    ) -> Result<Self> {
        let mut planner = Planner::run(versions, &moments[0], flaws, claims)?;
        if !planner.homeless.is_empty() {
            planner.shelter = planner.find_shelter(moments[moments.len() - 1].inode_blocks)?;
        }
        let description = Description::of(&planner)?;
        let Planner { orders, homeless, shelter, .. } = planner;
        Ok(Self { orders, homeless, shelter, description })
    }

    /// All the orders, for a view that has `shelter`.
    pub fn orders(&self, shelter: Shelter) -> Orders {
        let mut orders = self.orders.clone();
        let directory = shelter.inode();
        if shelter == Shelter::New(directory) {
            let (fate, parent) = (Fate::Create(0o700), Some(ROOT));
            orders.insert(directory, Order { fate, parent, ..Order::default() });
            let entry = Entry { inode: directory, kind: FileKind::Directory };
            orders.entry(ROOT).or_default().added.push(Name::new(LOST_AND_FOUND, entry));
        }
        for name in &self.homeless {
            orders.entry(directory).or_default().added.push(name.clone());
            if name.entry.kind == FileKind::Directory {
                orders.entry(name.entry.inode).or_default().parent = Some(directory);
            }
        }
        orders
    }

    /// The shelter of an older view. That of the view before it will do, if its inode is the same.
    pub fn shelter_in(
        &self,
        versions: Versions,
        moment: &Moment,
        newer: Shelter,
    ) -> Result<Shelter> {
        let disk = versions.disk;
        if self.homeless.is_empty() {
            return Ok(newer);
        }
        let index = disk.index_of(newer.inode());
        if newer != Shelter::Root && index < moment.inode_blocks {
            let block = versions.inodes(moment, index)?.block;
            let is_same = |Slot { record, .. }| match newer {
                Shelter::Existing(_, generation) => {
                    record.generation == generation && record.links > 0
                }
                _ => record.is_free(),
            };
            if disk.slot(newer.inode(), &block.bytes).is_some_and(is_same) {
                return Ok(newer);
            }
        }
        // A search of the whole store for each of many views would take too long.
        let last = moment.inode_blocks - 1;
        let (block, inodes) = (versions.inodes(moment, last)?.block, disk.inodes_of(last));
        let slots = (inodes.start.0..inodes.end.0)
            .filter_map(|own| disk.slot(InodeNumber(own), &block.bytes));
        let free = slots.rev().find(|slot| slot.record.is_free() && slot.number != ROOT);
        Ok(free.map_or(Shelter::Root, |slot| Shelter::New(slot.number)))
    }
}

impl Shelter {
    fn inode(self) -> InodeNumber {
        match self {
            Self::Existing(inode, _) | Self::New(inode) => inode,
            Self::Root => ROOT,
        }
    }
}
