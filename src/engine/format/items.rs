// SPDX-License-Identifier: GPL-2.0

//! The keys and values that the trees hold.

use super::{
    Field, FileKind, Geometry, Item, Key, Region, FIRST_POSITION, GROUP_BITS, MAX_FILE_SIZE,
    POSITION_LIMIT,
};
use crate::engine::base::{BlockNumber, Epoch, Error, FileBlock, InodeNumber, Result, Timestamp};
use core::ops::Range;

/// The longest name of a file or an extended attribute.
pub const MAX_NAME: usize = 255;
/// The longest value of an extended attribute.
pub const MAX_XATTR_VALUE: usize = 65536;
/// The longest name of a snapshot.
pub const MAX_SNAPSHOT_NAME: usize = 64;
/// The most blocks in one extent: 64 GiB.
pub const MAX_EXTENT_BLOCKS: u64 = 1 << 24;
/// No extent ends after this.
pub const FILE_END: FileBlock = FileBlock::containing(MAX_FILE_SIZE);

/// What an item of an inode's tree is: the top byte of its key.
///
/// Entries and extents come last, so that adding one usually appends to the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemKind {
    /// Part of an extended attribute, by the name's hash and the part's number.
    Xattr = 1,
    /// Part of a symbolic link's target, by the part's number.
    Symlink = 2,
    /// A directory's index. The key holds a name's hash and its position; there is no value.
    NameHash = 3,
    /// A directory entry, by position.
    Entry = 4,
    /// An extent, by the file block after its last.
    Extent = 5,
}

impl ItemKind {
    const SHIFT: u32 = 56;

    /// The key of this kind with the low 56 bits of `number`.
    #[inline]
    pub const fn key(self, number: u64, minor: u32) -> Key {
        Key::new(((self as u64) << Self::SHIFT) | Self::number(Key::new(number, 0)), minor)
    }

    /// The 56 bits of `key` that follow its kind.
    #[inline]
    pub const fn number(key: Key) -> u64 {
        key.major & ((1 << Self::SHIFT) - 1)
    }

    /// Every key of this kind from `number` on.
    #[inline]
    pub const fn keys_from(self, number: u64) -> Range<Key> {
        self.key(number, 0)..Key::new((self as u64 + 1) << Self::SHIFT, 0)
    }

    /// The kind of `key`.
    pub fn of(key: Key) -> Option<Self> {
        [Self::Xattr, Self::Symlink, Self::NameHash, Self::Entry, Self::Extent]
            .into_iter()
            .find(|kind| *kind as u64 == key.major >> Self::SHIFT)
    }
}

on_disk! {
    /// The start of part 0 of an attribute or a link's target. The name and the value follow.
    pub struct BlobHeader [5] {
        /// Bytes in the name; none for a link.
        name_length: u8,
        /// Bytes in the whole value.
        value_length: u32,
    }
}

/// The index key for the name with this hash at `position`: 40 bits of one and 48 of the other.
#[inline]
pub const fn name_hash_key(hash: u64, position: u64) -> Key {
    ItemKind::NameHash.key((hash << 16) | (position >> 32), position as u32)
}

/// The position in an index key.
#[inline]
pub const fn indexed_position(key: Key) -> u64 {
    ((key.major & 0xffff) << 32) | key.minor as u64
}

/// Checks that a directory can hold `name`.
pub fn check_name(name: &[u8]) -> Result {
    if name.len() > MAX_NAME {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| matches!(byte, 0 | b'/'))
    {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}

/// What a name in a directory stands for. On the disk the name follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The inode.
    pub inode: InodeNumber,
    /// The inode's type.
    pub kind: FileKind,
}

impl Entry {
    /// The start of the entry's value.
    pub fn encode(&self) -> [u8; 5] {
        let [a, b, c, d] = self.inode.encode();
        [a, b, c, d, self.kind as u8]
    }

    /// The entry and the unchecked name in `item`.
    #[inline]
    pub fn parse<'a>(item: &Item<'a>, geometry: &Geometry) -> Result<(Self, &'a [u8])> {
        let ([a, b, c, d, code], name) = item.split()?;
        let inode = InodeNumber(u32::from_le_bytes([a, b, c, d]));
        let is_possible = (InodeNumber::ROOT.0 + 1..=geometry.inodes).contains(&inode.0)
            && (FIRST_POSITION..POSITION_LIMIT - 1).contains(&ItemKind::number(item.key))
            && item.key.minor == 0;
        match FileKind::from_code(code) {
            Some(kind) if is_possible => Ok((Self { inode, kind }, name)),
            _ => Err(Error::corrupt(item.block, "a directory entry is impossible")),
        }
    }
}

on_disk! {
    /// The value of an extent.
    pub struct ExtentValue [16] {
        /// The first block, with two flags in the top bits.
        address: u64,
        /// How many blocks.
        blocks: u32,
        /// The epoch in which the blocks were allocated.
        birth: Epoch,
    }
}

/// Consecutive blocks of a file that are consecutive on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where they start in the file.
    pub start: FileBlock,
    /// Where they are on the device.
    pub region: Region,
    /// The epoch in which they were allocated. Clones and splits inherit it.
    pub birth: Epoch,
    /// They read as zeros.
    pub unwritten: bool,
    /// They have been cloned, so they may have a reference count.
    pub cloned: bool,
}

impl Extent {
    const UNWRITTEN: u64 = 1 << 63;
    const CLONED: u64 = 1 << 62;

    /// The file block after the last.
    #[inline]
    pub fn end(&self) -> FileBlock {
        self.start + self.region.blocks
    }

    /// The extent's key. Keyed by its end, the extent that holds a block is the first one above.
    #[inline]
    pub fn key(&self) -> Key {
        ItemKind::Extent.key(self.end().0, 0)
    }

    /// The extent's value.
    pub fn encode(&self) -> [u8; ExtentValue::SIZE] {
        let flag = |on, bit| if on { bit } else { 0 };
        let flags = flag(self.unwritten, Self::UNWRITTEN) | flag(self.cloned, Self::CLONED);
        let blocks = self.region.blocks as u32;
        ExtentValue { address: self.region.start.0 | flags, blocks, birth: self.birth }.encode()
    }

    /// The extent in `item`.
    #[inline]
    pub fn parse(item: &Item<'_>, geometry: &Geometry) -> Result<Self> {
        let ExtentValue { address, blocks, birth } = item.decode()?;
        let start = BlockNumber(address & !(Self::UNWRITTEN | Self::CLONED));
        let region = Region { start, blocks: blocks.into() };
        let end = ItemKind::number(item.key);
        let is_possible = (1..=MAX_EXTENT_BLOCKS.min(end)).contains(&region.blocks)
            && end <= FILE_END.0
            && item.key.minor == 0
            && birth > Epoch(0);
        item.require(is_possible, "an extent is impossible")?;
        item.require(geometry.data.contains(region), "an extent points outside the data region")?;
        Ok(Self {
            start: FileBlock(end - region.blocks),
            region,
            birth,
            unwritten: address & Self::UNWRITTEN != 0,
            cloned: address & Self::CLONED != 0,
        })
    }

    /// The part of the extent inside `range`, which may be empty.
    #[inline]
    pub fn within(&self, range: Range<FileBlock>) -> Self {
        let start = self.start.max(range.start);
        let blocks = self.end().min(range.end) - start;
        let region = Region { start: self.region.start + (start - self.start), blocks };
        Self { start, region, ..*self }
    }

    /// The first `blocks` blocks.
    pub fn prefix(&self, blocks: u64) -> Self {
        self.within(self.start..self.start + blocks)
    }

    /// This extent and `next` as one, if `next` continues it in every way.
    pub fn join(&self, next: &Self) -> Option<Self> {
        let region = Region { start: self.region.end(), blocks: next.region.blocks };
        let blocks = self.region.blocks + next.region.blocks;
        (*next == Self { start: self.end(), region, ..*self } && blocks <= MAX_EXTENT_BLOCKS)
            .then_some(Self { region: Region { blocks, ..self.region }, ..*self })
    }
}

/// The key of an orphan. There is no value.
pub const fn orphan_key(inode: InodeNumber) -> Key {
    Key::new(inode.0 as u64, 0)
}

/// Data blocks that more than one live extent maps. Blocks without a record have one owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    /// The blocks.
    pub region: Region,
    /// How many extents map them: at least two.
    pub count: u64,
}

on_disk! {
    /// The value of a reference count.
    pub struct ReferenceValue [12] {
        /// How many blocks.
        blocks: u32,
        /// How many extents map them.
        count: u64,
    }
}

impl Reference {
    /// The record's key: like an extent's, the block after its last.
    pub fn key(&self) -> Key {
        Key::new(self.region.end().0, 0)
    }

    /// The record's value.
    pub fn encode(&self) -> [u8; ReferenceValue::SIZE] {
        ReferenceValue { blocks: self.region.blocks as u32, count: self.count }.encode()
    }

    /// The record in `item`.
    pub fn parse(item: &Item<'_>, geometry: &Geometry) -> Result<Self> {
        let ReferenceValue { blocks, count } = item.decode()?;
        let start = BlockNumber(item.key.major.saturating_sub(blocks.into()));
        let this = Self { region: Region { start, blocks: blocks.into() }, count };
        let is_possible = blocks > 0
            && (2..u64::MAX).contains(&count)
            && this.key() == item.key
            && geometry.data.contains(this.region);
        item.require(is_possible, "a reference count is impossible").map(|()| this)
    }
}

on_disk! {
    /// The value of a snapshot, which is keyed by its epoch.
    pub struct SnapshotValue [76] {
        /// When it was taken.
        created: Timestamp,
        /// How many blocks of the inode store were initialised then.
        inode_blocks: u32,
        /// The name, padded with zeros.
        name: [u8; MAX_SNAPSHOT_NAME],
    }
}

/// The key of the snapshot that ended `epoch`.
pub const fn snapshot_key(epoch: Epoch) -> Key {
    Key::new(epoch.0 as u64, 0)
}

/// The key of the copy of what `home` held until the epoch `death`. The value is its address.
pub const fn copy_key(home: BlockNumber, death: Epoch) -> Key {
    Key::new(home.0, death.0)
}

/// Blocks that the live volume no longer uses, kept for the snapshots in `birth..death`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retained {
    /// The blocks, which lie in one group.
    pub region: Region,
    /// The first epoch that sees them.
    pub birth: Epoch,
    /// The first epoch that does not.
    pub death: Epoch,
    /// For a copy of a metadata block, that block.
    pub home: Option<BlockNumber>,
}

on_disk! {
    /// The value of a retention record.
    pub struct RetainedValue [16] {
        /// How many blocks.
        blocks: u32,
        /// The first epoch that sees them.
        birth: Epoch,
        /// For a copy, the block that was copied; otherwise 0.
        home: BlockNumber,
    }
}

impl Retained {
    /// Every key whose death is after `epoch`.
    pub const fn keys_after(epoch: Epoch) -> Range<Key> {
        Key::new(((epoch.0 as u64) << 32) | u32::MAX as u64, u32::MAX)..Key::MAX
    }

    /// The record's key: 32 bits of death, then 64 of address.
    pub fn key(&self) -> Key {
        let address = self.region.start.0;
        Key::new((u64::from(self.death.0) << 32) | (address >> 32), address as u32)
    }

    /// The record's value.
    pub fn encode(&self) -> [u8; RetainedValue::SIZE] {
        let (blocks, home) = (self.region.blocks as u32, self.home.unwrap_or_default());
        RetainedValue { blocks, birth: self.birth, home }.encode()
    }

    /// The record in `item`.
    pub fn parse(item: &Item<'_>, geometry: &Geometry) -> Result<Self> {
        let RetainedValue { blocks, birth, home } = item.decode()?;
        let start = BlockNumber((item.key.major << 32) | u64::from(item.key.minor));
        let region = Region { start, blocks: blocks.into() };
        let death = Epoch((item.key.major >> 32) as u32);
        let home = (home.0 != 0).then_some(home);
        let can_be_copied = |home| {
            let home = Region::single(home);
            blocks == 1 && (geometry.data.contains(home) || geometry.inode_store.contains(home))
        };
        let group_room = GROUP_BITS - (start - geometry.data.start) % GROUP_BITS;
        let is_possible = geometry.data.contains(region)
            && (1..=group_room).contains(&region.blocks)
            && birth < death
            && home.is_none_or(can_be_copied);
        item.require(is_possible, "a retention record is impossible")?;
        Ok(Self { region, birth, death, home })
    }
}
