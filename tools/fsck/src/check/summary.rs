// SPDX-License-Identifier: GPL-2.0

//! What a subtree adds up to, and whether an inode's record agrees.
//!
//! Summaries can be joined, so a subtree that many snapshots share is read once. Sets that must be
//! equal, such as a directory's entries and its index, are compared without being stored: one side
//! adds a 64-bit fingerprint of each member, the other subtracts it, and the balance must be zero.

use crate::disk::Disk;
use simplefs_engine::engine::format::{
    check_name, name_hash_key, BlobHeader, Extent, Field, InodeRecord, Item, ItemKind, Key,
};
use simplefs_engine::engine::{
    name_hash, Blob, BlockNumber, Entry, Epoch, Error, FileBlock, FileKind, Geometry, InodeNumber,
    Result,
};
use std::num::Wrapping;

pub(crate) type Balance = Wrapping<u64>;

/// A remark on an inode that needs no repair of its own: a bit of its tree has been corrected,
pub(crate) const CORRECTED_NODE: u8 = 1 << 0;
/// or a bit of its block of the store,
pub(crate) const CORRECTED_BLOCK: u8 = 1 << 1;
/// or some of its data has been replaced with zeros,
pub(crate) const LOST_DATA: u8 = 1 << 2;
/// or has lost its checksums.
pub(crate) const UNVERIFIED: u8 = 1 << 3;

/// What is wrong with an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    /// Its tree must be built anew from the items that are left.
    Tree(&'static str),
    /// Its record or its items are wrong.
    Contents(&'static str),
    /// Something that follows from its items is wrong.
    Count(&'static str),
}

fn fingerprint(first: u64, second: u64) -> Balance {
    // The finaliser of SplitMix64.
    let mix = |mut bits: u64| {
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    };
    Wrapping(mix(mix(first).wrapping_add(0x9e37_79b9_7f4a_7c15) ^ second))
}

fn item_print(key: Key, length: usize) -> Balance {
    fingerprint(key.major, (u64::from(key.minor) << 32) | length as u64)
}

/// The fingerprint of one name of a file. Only a directory knows where its name is.
pub(crate) fn name_print(Entry { inode, kind }: Entry, parent: InodeNumber) -> Balance {
    let parent = if kind == FileKind::Directory { parent.0 } else { 0 };
    fingerprint((u64::from(inode.0) << 8) | kind as u64, parent.into())
}

pub(crate) fn problem_of(error: Error) -> &'static str {
    match error {
        Error::Corrupt { problem, .. } => problem,
        _ => "an item is impossible",
    }
}

/// The entry and the name in `item`, if both are possible.
pub(crate) fn parse_entry<'a>(item: &Item<'a>, geometry: &Geometry) -> Result<(Entry, &'a [u8])> {
    let (entry, name) = Entry::parse(item, geometry)?;
    item.require(check_name(name).is_ok(), "a name is impossible").map(|()| (entry, name))
}

/// The nodes and items under one node of a tree.
#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    pub level: u16,
    /// The first key and the last.
    pub keys: Option<(Key, Key)>,
    /// Snapshots back to this epoch see exactly the same subtree.
    pub since: Epoch,
    /// The first thing found wrong with the tree itself.
    pub damage: Option<&'static str>,
    /// The versions of nodes that are lost or have bad checksums.
    wounds: Balance,
    pub remarks: u8,
    /// It was walked as part of a file that needs no checksums.
    pub is_exempt: bool,
    /// Nodes and data.
    pub blocks: u64,
    /// The names that the entries give.
    pub names: Balance,
    /// One bit for each [`ItemKind`].
    kinds: u8,
    pub entries: u64,
    pub subdirectories: u64,
    /// The index keys that the entries call for, less those that are there.
    index: Balance,
    /// The parts that attributes and link targets call for, less those that are there.
    parts: Balance,
    target_length: u32,
    /// Where the first extent starts.
    data_start: Option<FileBlock>,
    written_end: FileBlock,
}

impl Summary {
    pub fn spoil(&mut self, problem: &'static str) {
        self.damage.get_or_insert(problem);
    }

    /// Notes that the version of `home` that began in `since` is lost or has a bad checksum.
    pub fn wound(&mut self, home: BlockNumber, since: Epoch, problem: &'static str) {
        self.wounds += fingerprint(home.0, u64::from(since.0) + 1);
        self.damage = Some(problem);
    }

    pub fn is_wounded(&self) -> bool {
        self.wounds.0 != 0
    }

    /// What stays the same from view to view while the inode of `record` has the same damage.
    pub fn symptoms(&self, record: &InodeRecord) -> Balance {
        let links = u64::from(record.links).wrapping_sub(self.subdirectories);
        let identity = (u64::from(record.generation) << 16) | u64::from(record.mode >> 12);
        self.wounds + self.index + self.parts + fingerprint(identity, links)
    }

    fn has(&self, kind: ItemKind) -> bool {
        self.kinds & (1 << kind as u8) != 0
    }

    /// The number in the last key, if that is of `kind`.
    fn last(&self, kind: ItemKind) -> Option<u64> {
        let (_, last) = self.keys?;
        (ItemKind::of(last) == Some(kind)).then_some(ItemKind::number(last))
    }

    /// Notes that the keys from `first` to `last` come next.
    pub fn extend(&mut self, first: Key, last: Key) {
        if self.keys.is_some_and(|(_, previous)| previous >= first) || last == Key::MAX {
            self.spoil("keys are out of order");
        }
        self.keys = Some((self.keys.map_or(first, |(own, _)| own), last));
    }

    fn begin_data(&mut self, start: FileBlock) {
        if self.last(ItemKind::Extent).is_some_and(|end| start.0 < end) {
            self.spoil("extents overlap");
        }
        self.data_start.get_or_insert(start);
    }

    /// Adds an item of `owner`'s tree, but not yet its key. Returns its extent if it is one.
    pub fn add(&mut self, disk: &Disk, owner: InodeNumber, item: &Item) -> Result<Option<Extent>> {
        let kind =
            ItemKind::of(item.key).ok_or(Error::corrupt(item.block, "an item is unknown"))?;
        self.kinds |= 1 << kind as u8;
        match kind {
            ItemKind::Xattr | ItemKind::Symlink => self.add_part(disk, kind, item)?,
            ItemKind::NameHash => self.index -= item_print(item.key, item.value.len()),
            ItemKind::Entry => {
                let (entry, name) = parse_entry(item, &disk.geometry)?;
                let hash = name_hash(disk.hash_seed(), name);
                self.index += item_print(name_hash_key(hash, ItemKind::number(item.key)), 0);
                self.names += name_print(entry, owner);
                self.entries += 1;
                self.subdirectories += u64::from(entry.kind == FileKind::Directory);
            }
            ItemKind::Extent => {
                let extent = Extent::parse(item, &disk.geometry)?;
                self.begin_data(extent.start);
                self.blocks = self.blocks.saturating_add(extent.region.blocks);
                self.since = self.since.max(extent.birth);
                if !extent.unwritten {
                    self.written_end = extent.end();
                }
                return Ok(Some(extent));
            }
        }
        Ok(None)
    }

    fn add_part(&mut self, disk: &Disk, kind: ItemKind, item: &Item) -> Result {
        self.parts -= item_print(item.key, item.value.len());
        let mut value = item.value;
        if item.key.minor == 0 {
            let (blob, name) = Blob::parse(item)?;
            self.parts += blob.layout().map(|(key, size)| item_print(key, size)).sum::<Balance>();
            value = &value[BlobHeader::SIZE + name.len()..];
            if kind == ItemKind::Xattr {
                let key = kind.key(name_hash(disk.hash_seed(), name), 0);
                item.require(!name.is_empty() && key == item.key, "an attribute's name is wrong")?;
            } else {
                self.target_length = blob.value_length as u32;
            }
        }
        let is_target = ItemKind::number(item.key) == 0 && !value.contains(&0);
        item.require(kind == ItemKind::Xattr || is_target, "a link's target is impossible")
    }

    /// Appends the next child's subtree.
    pub fn join(&mut self, child: &Self) {
        self.damage = self.damage.or(child.damage);
        if let Some(start) = child.data_start {
            self.begin_data(start);
        }
        if let Some((first, last)) = child.keys {
            self.extend(first, last);
        }
        self.since = self.since.max(child.since);
        self.blocks = self.blocks.saturating_add(child.blocks);
        self.wounds += child.wounds;
        self.remarks |= child.remarks;
        self.names += child.names;
        self.kinds |= child.kinds;
        self.entries = self.entries.saturating_add(child.entries);
        self.subdirectories = self.subdirectories.saturating_add(child.subdirectories);
        self.index += child.index;
        self.parts += child.parts;
        self.target_length = self.target_length.max(child.target_length);
        self.written_end = self.written_end.max(child.written_end);
    }

    /// Compares the summary of a whole tree with its inode's record.
    pub fn judge(&self, record: &InodeRecord) -> Result<FileKind, Flaw> {
        use Flaw::{Contents, Count};
        let require = |condition: bool, flaw| condition.then_some(()).ok_or(flaw);
        self.damage.map_or(Ok(()), |damage| Err(Flaw::Tree(damage)))?;
        let kind = record.check().map_err(Contents)?;
        let own_kinds = match kind {
            FileKind::Regular => 1 << ItemKind::Extent as u8,
            FileKind::Directory => (1 << ItemKind::Entry as u8) | (1 << ItemKind::NameHash as u8),
            FileKind::Symlink => 1 << ItemKind::Symlink as u8,
            _ => 0,
        };
        let foreign = self.kinds & !(own_kinds | (1 << ItemKind::Xattr as u8));
        require(foreign == 0, Contents("its type does not match its contents"))?;

        // Deleting an inode removes its items one by one and leaves the record as it was.
        let is_deleted = record.links == 0;
        if !is_deleted {
            require(self.parts.0 == 0, Contents("part of an attribute or a link is missing"))?;
            let has_target =
                kind != FileKind::Symlink || record.size == u64::from(self.target_length);
            require(has_target, Contents("the link's target is missing or of the wrong length"))?;
        }
        if !record.has(InodeRecord::TRUNCATING) {
            let fits = self.written_end <= FileBlock::at_or_after(record.size);
            require(fits, Contents("it has data beyond its size"))?;
        }
        let (has_xattrs, says_so) =
            (self.has(ItemKind::Xattr), record.has(InodeRecord::HAS_XATTRS));
        require(has_xattrs || !says_so || is_deleted, Contents("its attributes are missing"))?;
        require(says_so || !has_xattrs, Count("it is marked as having no attributes"))?;
        if kind == FileKind::Directory {
            require(self.index.0 == 0, Count("the directory's index does not match its entries"))?;
            require(record.size == self.entries, Count("the count of its entries is wrong"))?;
            let is_ahead =
                self.last(ItemKind::Entry).is_none_or(|last| last < record.next_position);
            require(is_ahead, Count("the position of its next entry is taken"))?;
            let links = if is_deleted && self.entries == 0 { 0 } else { self.subdirectories + 2 };
            require(u64::from(record.links) == links, Count("its link count is wrong"))?;
        }
        require(record.blocks == self.blocks, Count("its block count is wrong")).map(|()| kind)
    }
}
