// SPDX-License-Identifier: GPL-2.0

//! Makes a sound inode of what is left of a damaged one.

use crate::check::ledger::Items;
use crate::check::summary::parse_entry;
use crate::check::versions::{Moment, Versions};
use crate::check::walk::Walk;
use crate::disk::{Disk, Slot, Stored};
use simplefs_engine::engine::format::{
    name_hash_key, BlobHeader, Extent, Field, InodeRecord, Item, ItemKind, Key, Node, FILE_END,
    POSITION_LIMIT,
};
use simplefs_engine::engine::{
    name_hash, Blob, BlockNumber, Entry, FileBlock, FileKind, InodeNumber, Result, Timestamp,
    FIRST_POSITION, MAX_FILE_SIZE, MAX_SYMLINK, USER_FLAGS,
};
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// A name in a directory.
#[derive(Clone)]
pub(crate) struct Name {
    pub name: Vec<u8>,
    pub entry: Entry,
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
    /// The items and the nodes of the tree as it is.
    pub old_items: Items,
    pub old_nodes: BTreeSet<BlockNumber>,
}

impl Salvaged {
    fn new(record: InodeRecord, kind: FileKind) -> Self {
        let (names, extents, blobs, old_items, old_nodes) = Default::default();
        Self { record, kind, names, extents, blobs, target_length: None, old_items, old_nodes }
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
        let (disk, root) = (versions.disk, &block.bytes[slot.root_area()]);
        let at = disk.store_block(disk.index_of(slot.number));
        let is_noise = slot.record.check().is_err() && Node::new(root, at).is_err();
        if slot.record.is_free() || is_noise {
            return Ok(None);
        }
        let mut items = Items::new();
        let mut walk = Walk::new(versions, moment, slot.number, |item| {
            items.entry(item.key).or_insert_with(|| item.value.to_vec());
        });
        walk.root(root, at)?;
        let old_nodes = walk.nodes;

        let mut this = Self::new(slot.record, FileKind::Regular);
        let mut taken = HashSet::new();
        for (&key, value) in &items {
            let item = Item { key, value, block: at };
            match ItemKind::of(key) {
                Some(ItemKind::Xattr | ItemKind::Symlink) => this.add_blob(disk, &item, &items),
                Some(ItemKind::Extent) => this.add_extent(disk, moment, &item),
                Some(ItemKind::Entry) => match parse_entry(&item, &disk.geometry) {
                    Ok((entry, name)) if taken.insert(name) => {
                        this.names.insert(ItemKind::number(key), Name { name: name.into(), entry });
                    }
                    _ => {}
                },
                Some(ItemKind::NameHash) | None => {}
            }
        }
        (this.old_items, this.old_nodes) = (items, old_nodes);
        Ok(this.settle_kind(slot.number).then_some(this))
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

    fn add_extent(&mut self, disk: &Disk, moment: &Moment, item: &Item) {
        if let Ok(extent) = Extent::parse(item, &disk.geometry) {
            let free_from = self.extents.last().map_or(FileBlock(0), Extent::end);
            let birth = extent.birth.min(moment.epoch);
            self.extents.push(Extent { birth, ..extent.within(free_from..FILE_END) });
        }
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
            None if self.record.next_position > 0 => FileKind::Directory,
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

    /// Adds names after those that the directory has.
    pub fn append(&mut self, names: &[Name]) {
        let mut next = self.next_position();
        if !names.is_empty() && next + names.len() as u64 >= POSITION_LIMIT - 1 {
            let old = std::mem::take(&mut self.names);
            self.names = (FIRST_POSITION..).zip(old.into_values()).collect();
            self.record.next_position = FIRST_POSITION;
            next = self.next_position();
        }
        self.names.extend((next..).zip(names.iter().cloned()));
    }

    fn next_position(&self) -> u64 {
        let least = self.names.last_key_value().map_or(FIRST_POSITION, |(last, _)| last + 1);
        let recorded = Some(self.record.next_position).filter(|next| *next <= POSITION_LIMIT);
        recorded.unwrap_or(0).max(least)
    }

    /// What the tree should hold.
    pub fn items(&self, disk: &Disk) -> Items {
        let mut items = self.blobs.clone();
        for (&position, Name { name, entry }) in &self.names {
            items.insert(name_hash_key(name_hash(disk.hash_seed(), name), position), Vec::new());
            items.insert(ItemKind::Entry.key(position, 0), [&entry.encode()[..], name].concat());
        }
        items.extend(self.extents.iter().map(|extent| (extent.key(), extent.encode().into())));
        items
    }

    /// The record for a tree of `nodes` nodes, and an inode with so many `names` in `parent`.
    pub fn record(&self, nodes: u64, names: u32, parent: InodeNumber) -> InodeRecord {
        let old = &self.record;
        let mut record = InodeRecord {
            mode: self.kind.mode() | old.mode & !FileKind::MODE_MASK,
            status: 0,
            flags: old.flags & USER_FLAGS,
            links: names,
            size: 0,
            blocks: nodes + self.extents.iter().map(|extent| extent.region.blocks).sum::<u64>(),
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
            }
            FileKind::Directory => {
                let kinds = self.names.values().map(|name| name.entry.kind);
                record.links = 2 + kinds.filter(|kind| *kind == FileKind::Directory).count() as u32;
                record.size = self.names.len() as u64;
                record.next_position = self.next_position();
                record.parent_or_device = parent.0;
            }
            FileKind::Symlink => record.size = self.target_length.unwrap_or(0),
            _ => {}
        }
        record
    }
}
