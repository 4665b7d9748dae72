// SPDX-License-Identifier: GPL-2.0

//! The superblock, which only a new label changes, and the state block, which commits change.

use super::{BlockKind, Field, Geometry, Header, Seed, BODY, MAX_LEVEL};
use crate::engine::base::{
    Block, BlockNumber, Epoch, Error, OpenError, Platform, Result, Timestamp, BLOCK_SIZE,
};
use core::ops::Range;

/// The bytes that mark a superblock.
pub const SIGNATURE: [u8; 8] = *b"SIMPLEFS";
/// The filesystem type that `statfs` reports.
pub const MAGIC: u32 = u32::from_be_bytes(*b"SMFS");
/// The format version.
pub const VERSION: u32 = 1;
/// The features that this code knows.
pub const KNOWN_FEATURES: Features =
    Features { read_only: Features::CHECKSUMS | Features::SNAPSHOT_LIST_COPY, ..Features::NONE };
/// The most bytes in a label.
pub const MAX_LABEL: usize = 64;

/// The first four bytes of a volume of the C teaching filesystem.
const TEACHING_MAGIC: u32 = 0x00DE_ADCE;

on_disk! {
    /// Masks of what a volume uses beyond the base format.
    pub struct Features [24] {
        /// Code that does not know one of these may still write.
        compatible: u64,
        /// Code that does not know one of these may only read.
        read_only: u64,
        /// Code that does not know one of these must refuse the volume.
        incompatible: u64,
    }
}

impl Features {
    /// The base format, which every version can write.
    pub const NONE: Self = Self { compatible: 0, read_only: 0, incompatible: 0 };
    /// Read-only: file data may have checksums. See [`Superblock::checksums`].
    pub const CHECKSUMS: u64 = 1 << 0;
    /// Read-only: the tree at [`SNAPSHOT_LIST_COPY_ROOT`] repeats the list of snapshots.
    pub const SNAPSHOT_LIST_COPY: u64 = 1 << 3;

    /// Those that `other` does not have.
    pub const fn without(&self, other: &Self) -> Self {
        Self {
            compatible: self.compatible & !other.compatible,
            read_only: self.read_only & !other.read_only,
            incompatible: self.incompatible & !other.incompatible,
        }
    }

    /// Whether the list of snapshots has a second copy.
    pub const fn has_snapshot_list_copy(&self) -> bool {
        self.read_only & Self::SNAPSHOT_LIST_COPY != 0
    }
}

on_disk! {
    /// A volume's name.
    pub struct Label [64] {
        /// The name, padded with zeros.
        padded: [u8; MAX_LABEL],
    }
}

impl Default for Label {
    fn default() -> Self {
        Self { padded: [0; MAX_LABEL] }
    }
}

impl Label {
    /// The label `name`, unless it is too long or holds a zero byte.
    pub fn new(name: &[u8]) -> Option<Self> {
        let mut label = Self::default();
        label.padded.get_mut(..name.len())?.copy_from_slice(name);
        (!name.contains(&0)).then_some(label)
    }

    /// The name without its padding.
    pub fn as_bytes(&self) -> &[u8] {
        self.padded.split(|byte| *byte == 0).next().unwrap_or_default()
    }
}

on_disk! {
    /// The body of the volume's first and last blocks.
    ///
    /// It ends with the first sector, so a torn write leaves it wholly old or wholly new.
    pub struct Superblock [480] {
        /// [`SIGNATURE`].
        signature: [u8; 8],
        /// [`VERSION`].
        version: u32,
        /// Always 4096.
        block_size: u32,
        /// What the volume uses beyond the base format.
        features: Features,
        /// The volume's identity.
        uuid: [u8; 16],
        /// The volume's name.
        label: Label,
        /// The SipHash key for the names of files and attributes.
        hash_seed: [u8; 16],
        /// When the volume was formatted.
        created: Timestamp,
        /// Where everything else is.
        geometry: Geometry,
        /// For later features. Zeros in a new volume, and kept as it is.
        reserved: [u8; 232],
    }
}

impl Superblock {
    /// Decodes and checks the superblock that was read from `address`.
    pub fn parse<P: Platform>(block: &Block, address: BlockNumber) -> Result<Self, OpenError> {
        let Some(this) = Self::at(block, BODY.start).filter(|this| this.signature == SIGNATURE)
        else {
            return Err(match u32::at(block, 0) {
                Some(TEACHING_MAGIC) => OpenError::TeachingFilesystem,
                _ => OpenError::NotSimplefs,
            });
        };
        Seed::new::<P>(&this.uuid).verify::<P>(block, address)?;
        let unknown = this.features.incompatible & !KNOWN_FEATURES.incompatible;
        if this.version != VERSION {
            Err(OpenError::UnknownVersion(this.version))
        } else if unknown != 0 {
            Err(OpenError::UnknownFeatures(unknown))
        } else if Header::of(block).kind != BlockKind::Superblock as u32
            || this.block_size as usize != BLOCK_SIZE
            || !this.geometry.is_valid()
            || this.checksums().is_some_and(|table| !table.fits(&this.geometry))
        {
            Err(Error::corrupt(address, "the superblock's layout is impossible").into())
        } else {
            Ok(this)
        }
    }
}

on_disk! {
    /// The start of the state block's body. The roots of the ledger follow.
    #[derive(Default)]
    pub struct State [36] {
        /// Clear bits in the block bitmap.
        free_blocks: u64,
        /// Clear bits in the inode bitmap.
        free_inodes: u32,
        /// How many blocks at the start of the inode store are initialised.
        inode_blocks: u32,
        /// The highest level that the root of any tree has had. It sizes reservations.
        tallest: u32,
        /// The present epoch, from 1.
        epoch: Epoch,
        /// The newest snapshot, or 0. It may still name the one being deleted.
        latest: Epoch,
        /// The deleted snapshot whose blocks are still being freed, or 0.
        deleting: Epoch,
        /// The snapshot that an unfinished rollback is restoring, or 0.
        rollback: Epoch,
    }
}

impl State {
    /// Whether the counters are possible on a volume of this geometry.
    pub fn is_valid(&self, geometry: &Geometry) -> bool {
        self.free_blocks <= geometry.data.blocks
            && self.free_inodes <= geometry.inodes
            && u64::from(self.inode_blocks) <= geometry.inode_store.blocks
            && self.tallest <= MAX_LEVEL.into()
            && self.latest.max(self.deleting).max(self.rollback) < self.epoch
    }
}

/// The volume-wide trees, together called the ledger. No snapshot sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LedgerTree {
    /// Inodes that are unlinked or half truncated.
    Orphans,
    /// Reference counts of data that clones share.
    References,
    /// The snapshots.
    Snapshots,
    /// Where the old contents of metadata blocks were copied.
    Copies,
    /// Blocks that only snapshots hold.
    Retained,
}

impl LedgerTree {
    /// The bytes of the state block that hold this tree's root.
    pub const fn root(self) -> Range<usize> {
        ledger_root(self as usize)
    }
}

/// The bytes of the state block that hold the root of [`Features::SNAPSHOT_LIST_COPY`]'s tree.
pub const SNAPSHOT_LIST_COPY_ROOT: Range<usize> = ledger_root(5);

const fn ledger_root(index: usize) -> Range<usize> {
    const ROOT_SIZE: usize = 512;
    (index + 1) * ROOT_SIZE..(index + 2) * ROOT_SIZE
}
