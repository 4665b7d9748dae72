// SPDX-License-Identifier: GPL-2.0

//! Makes a sound inode of what is left of a damaged one.

use super::Order;
use crate::check::ledger::Items;
use crate::check::lost_commit::extent_in;
use crate::check::summary::parse_entry;
use crate::check::versions::{Moment, Versions};
use crate::check::walk::{Trust, Walk};
use crate::disk::{Disk, Slot, Stored};
use simplefs_engine::engine::format::{
    name_hash_key, BlobHeader, Extent, Field, InodeRecord, Item, ItemKind, Key, Node, FILE_END,
    POSITION_LIMIT,
};
use simplefs_engine::engine::{
    name_hash, Blob, Entry, FileBlock, FileKind, InodeNumber, Result, Timestamp, FIRST_POSITION,
    MAX_FILE_SIZE, MAX_SYMLINK, USER_FLAGS,
};
use std::collections::{BTreeMap, HashSet};

/// A name in a directory.
#[derive(Clone, PartialEq)]
pub(crate) struct Name {
    pub name: Vec<u8>,
    pub entry: Entry,
    pub trust: Trust,
}

impl Name {
    pub fn new(name: &[u8], entry: Entry) -> Self {
        Self { name: name.into(), entry, trust: Trust::Sure }
    }

    /// `wanted`, with a number after it if it is taken.
    pub fn vacant(wanted: &[u8], is_taken: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let numbered = (1u64..).map(|number| [wanted, format!(".{number}").as_bytes()].concat());
        [wanted.to_vec()]
            .into_iter()
            .chain(numbered)
            .find(|name| !is_taken(name))
            .unwrap_or_default()
    }
}

/// An inode and the items of its tree that make sense.
pub(crate) struct Salvaged {
    pub record: InodeRecord,
    pub kind: FileKind,
    /// By position.
    pub names: BTreeMap<u64, Name>,
    pub extents: Vec<Extent>,
    /// The items of whole attributes, and of a link's target.
    blobs: Items,
    target_length: Option<u64>,
    /// The items of the tree as it is.
    pub old_items: Items,
    /// How many extents it has to give up, since their blocks may be another file's.
    pub holes: u64,
}

impl Salvaged {
    fn new(record: InodeRecord, kind: FileKind) -> Self {
        let (names, extents, blobs, old_items, holes) = Default::default();
        Self { record, kind, names, extents, blobs, target_length: None, old_items, holes }
    }

    /// An empty directory in place of the free or lost inode `old`.
    pub fn directory(old: &InodeRecord, permissions: u16, now: Timestamp) -> Self {
        let record = InodeRecord {
            mode: permissions,
            generation: old.generation.wrapping_add(1).max(1),
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            ..InodeRecord::default()
        };
        Self::new(record, FileKind::Directory)
    }

    /// What can be saved of the inode in `slot` of `block`, if anything.
    pub fn read(
        versions: Versions,
        moment: &Moment,
        slot: &Slot,
        block: &Stored,
    ) -> Result<Option<Self>> {
        let (disk, root, at) = (versions.disk, &block.bytes[slot.root_area()], block.at);
        let is_noise = slot.record.check().is_err() && Node::new(root, at).is_err();
        if slot.record.is_free() || is_noise {
            return Ok(None);
        }
        let (mut this, mut found) = (Self::new(slot.record, FileKind::Regular), Vec::new());
        let mut walk = Walk::new(versions, moment, slot.number, |item, trust| match trust {
            Trust::Refused => this.holes += u64::from(extent_in(disk, item).is_some()),
            _ => found.push((item.key, trust, item.value.to_vec())),
        });
        walk.root(block, slot.root_area())?;
        // Wherever two items disagree, the surer comes first and stays.
        found.sort_by_key(|(key, trust, _)| (*key, *trust));
        found.dedup_by_key(|(key, ..)| *key);
        let mut order: Vec<_> = found.iter().collect();
        order.sort_by_key(|(_, trust, _)| *trust == Trust::Damaged);
        let (mut taken, mut names, mut extents) = (HashSet::new(), Vec::new(), BTreeMap::new());
        for &(key, trust, ref value) in order {
            let item = Item { key, value, block: at };
            if let Some(extent) = extent_in(disk, &item) {
                let next = extents
                    .range(extent.start + 1..)
                    .next()
                    .map(|(_, own): (_, &Extent)| own.start);
                if trust != Trust::Damaged || next.is_none_or(|start| start >= extent.end()) {
                    extents.insert(extent.end(), extent);
                }
            } else if ItemKind::of(key) == Some(ItemKind::Entry) {
                let parsed =
                    parse_entry(&item, &disk.geometry).ok().filter(|own| taken.insert(own.1));
                let name = parsed.map(|(entry, name)| Name { name: name.into(), entry, trust });
                names.extend(name.map(|name| (ItemKind::number(key), name)));
            }
        }
        this.names = names.into_iter().collect();
        extents.into_values().for_each(|extent| this.add_extent(moment, extent));
        let items: Items = found.into_iter().map(|(key, _, value)| (key, value)).collect();
        for (&key, value) in items.range(ItemKind::Xattr.key(0, 0)..ItemKind::NameHash.key(0, 0)) {
            this.add_blob(disk, &Item { key, value, block: at }, &items);
        }
        this.old_items = items;
        Ok(this.settle_kind(slot.number).then_some(this))
    }

    /// Whether nothing in its tree tells what type it has.
    pub fn is_bare(&self) -> bool {
        self.names.is_empty() && self.extents.is_empty() && self.target_length.is_none()
    }

    /// Keeps the attribute or the target that `item` starts, if it is whole.
    fn add_blob(&mut self, disk: &Disk, item: &Item, items: &Items) {
        let Some((blob, name)) = Blob::parse(item).ok().filter(|_| item.key.minor == 0) else {
            return;
        };
        let part = |(key, length)| items.get(&key).filter(|value| value.len() == length);
        let Some(parts) = blob.layout().map(part).collect::<Option<Vec<_>>>() else { return };
        let key = if ItemKind::of(item.key) == Some(ItemKind::Xattr) {
            (!name.is_empty()).then(|| ItemKind::Xattr.key(name_hash(disk.hash_seed(), name), 0))
        } else {
            let mut target = parts.iter().copied().flatten().skip(BlobHeader::SIZE + name.len());
            let is_possible =
                (1..=MAX_SYMLINK).contains(&blob.value_length) && target.all(|byte| *byte != 0);
            is_possible.then_some(ItemKind::Symlink.key(0, 0))
        };
        let Some(key) = key.filter(|key| !self.blobs.contains_key(key)) else { return };
        if ItemKind::of(key) == Some(ItemKind::Symlink) {
            self.target_length = Some(blob.value_length as u64);
        }
        let keys = (0..).map(|minor| Key { minor, ..key });
        self.blobs.extend(keys.zip(parts.into_iter().cloned()));
    }

    fn add_extent(&mut self, moment: &Moment, extent: Extent) {
        let free_from = self.extents.last().map_or(FileBlock(0), Extent::end);
        let birth = extent.birth.min(moment.epoch);
        self.extents.push(Extent { birth, ..extent.within(free_from..FILE_END) });
    }

    /// Chooses a type, by the items if they contradict the record, and drops those of other types.
    fn settle_kind(&mut self, number: InodeNumber) -> bool {
        let evidence = [
            (FileKind::Directory, !self.names.is_empty()),
            (FileKind::Regular, !self.extents.is_empty()),
            (FileKind::Symlink, self.target_length.is_some()),
        ];
        let recorded = FileKind::from_mode(self.record.mode);
        let mut shown = evidence.into_iter().filter(|(_, has)| *has).map(|(kind, _)| kind);
        let kind = shown.clone().find(|kind| Some(*kind) == recorded).or(shown.next());
        self.kind = match kind.or(recorded) {
            _ if number == InodeNumber::ROOT => FileKind::Directory,
            Some(FileKind::Symlink) if self.target_length.is_none() => return false,
            Some(kind) => kind,
            None if (1..POSITION_LIMIT).contains(&self.record.next_position) => FileKind::Directory,
            None => FileKind::Regular,
        };
        if self.kind != FileKind::Directory {
            self.names.clear();
        }
        if self.kind != FileKind::Regular {
            self.extents.clear();
        }
        if self.kind != FileKind::Symlink {
            self.blobs.retain(|key, _| ItemKind::of(*key) == Some(ItemKind::Xattr));
        }
        true
    }

    /// Makes its type and its names what `order` says.
    pub fn obey(&mut self, order: &Order) {
        if self.is_bare() {
            self.kind = order.kind.unwrap_or(self.kind);
        }
        for (position, &(inode, kind)) in &order.entries {
            match (self.names.get_mut(position).filter(|own| own.entry.inode == inode), kind) {
                (Some(name), Some(kind)) => name.entry.kind = kind,
                (Some(_), None) => drop(self.names.remove(position)),
                (None, _) => {}
            }
        }
        if self.kind == FileKind::Directory && !order.added.is_empty() {
            self.append(&order.added);
        }
    }

    /// Adds names after those that the directory has.
    fn append(&mut self, names: &[Name]) {
        let mut next = self.next_position();
        if next + names.len() as u64 >= POSITION_LIMIT - 1 {
            let old = std::mem::take(&mut self.names);
            self.names = (FIRST_POSITION..).zip(old.into_values()).collect();
            self.record.next_position = FIRST_POSITION;
            next = self.next_position();
        }
        let taken: HashSet<_> = self.names.values().map(|own| &own.name[..]).collect();
        let vacant = |own: &Name| {
            Name::new(&Name::vacant(&own.name, |name| taken.contains(name)), own.entry)
        };
        let added: Vec<_> = names.iter().map(vacant).collect();
        self.names.extend((next..).zip(added));
    }

    fn next_position(&self) -> u64 {
        let least = self.names.last_key_value().map_or(FIRST_POSITION, |(last, _)| last + 1);
        let recorded = Some(self.record.next_position).filter(|next| *next <= POSITION_LIMIT);
        recorded.unwrap_or(0).max(least)
    }

    /// What the tree should hold.
    pub fn items(&self, disk: &Disk) -> Items {
        let names = self.names.iter().flat_map(|(&position, Name { name, entry, .. })| {
            let hash = name_hash(disk.hash_seed(), name);
            let value = [&entry.encode()[..], name].concat();
            [(name_hash_key(hash, position), Vec::new()), (ItemKind::Entry.key(position, 0), value)]
        });
        let extents = self.extents.iter().map(|extent| (extent.key(), extent.encode().into()));
        self.blobs.clone().into_iter().chain(names).chain(extents).collect()
    }

    pub fn subdirectories(&self) -> u64 {
        self.names.values().filter(|own| own.entry.kind == FileKind::Directory).count() as u64
    }

    /// Its record, but for its links, its parent and the blocks of its tree.
    pub fn record(&self) -> InodeRecord {
        let old = &self.record;
        let mut record = InodeRecord {
            mode: self.kind.mode() | old.mode & !FileKind::MODE_MASK,
            status: 0,
            flags: old.flags & USER_FLAGS,
            size: 0,
            blocks: self.extents.iter().map(|extent| extent.region.blocks).sum(),
            ..*old
        };
        let has_xattrs = self.blobs.keys().any(|key| ItemKind::of(*key) == Some(ItemKind::Xattr));
        record.set(InodeRecord::HAS_XATTRS, has_xattrs);
        match self.kind {
            FileKind::Regular => {
                let written = self.extents.iter().rev().find(|extent| !extent.unwritten);
                let end = written.map_or(FileBlock(0), Extent::end);
                let is_possible = old.size <= MAX_FILE_SIZE;
                let is_truncating = is_possible && old.has(InodeRecord::TRUNCATING);
                let fits = is_truncating || is_possible && end <= FileBlock::at_or_after(old.size);
                record.size = if fits { old.size } else { end.offset() };
                record.set(InodeRecord::TRUNCATING, is_truncating);
                // This drops the digest, which may be of other extents.
                record.set_exempt(record.is_exempt());
            }
            FileKind::Directory => {
                record.size = self.names.len() as u64;
                record.next_position = self.next_position();
            }
            FileKind::Symlink => record.size = self.target_length.unwrap_or(0),
            _ => {}
        }
        record
    }
}
