// SPDX-License-Identifier: GPL-2.0

//! What the scrub ioctls take and give: packed, little-endian, and the same for 32-bit callers.

use crate::engine::base::{BlockNumber, Epoch, InodeNumber};
use crate::engine::format::{Field, Key, Region};

/// No request is longer.
pub const REQUEST_SIZE: usize = 128;
/// The most blocks in a [`Window`].
pub const WINDOW_BLOCKS: usize = 256;

/// A bit for each block of a [`Window`], the lowest of a byte first.
pub type Mask = [u8; WINDOW_BLOCKS / 8];

/// Sets the bit of block `index`.
pub fn mark(mask: &mut Mask, index: usize) {
    mask[index / 8] |= 1 << (index % 8);
}

/// Whether that bit is set.
pub fn is_marked(mask: &Mask, index: usize) -> bool {
    (mask[index / 8] >> (index % 8)) & 1 != 0
}

on_disk! {
    /// A place in the listing of one view. A listing starts with zeros after the first three fields.
    #[derive(Default)]
    pub struct Cursor [32] {
        /// The snapshot, or zero for the live volume.
        epoch: Epoch,
        /// The next snapshot, or zero for the live volume: see [`Holding::SKIP_UNCHANGED`].
        newer: Epoch,
        /// Which kinds of [`Holding`] are wanted.
        kinds: u32,
        /// Zero for what belongs to the volume, which comes first.
        inode: InodeNumber,
        /// Which of the volume's own structures.
        part: u32,
        /// With the next, the key in the tree.
        major: u64,
        /// The rest of that key.
        minor: u32,
    }
}

impl Cursor {
    pub(super) fn key(&self) -> Key {
        Key::new(self.major, self.minor)
    }

    pub(super) fn at_key(self, Key { major, minor }: Key) -> Self {
        Self { major, minor, ..self }
    }
}

on_disk! {
    /// Something that a view has. In a listing, its name follows it.
    #[derive(Default)]
    pub struct Holding [64] {
        /// Where a listing finds it, with the inode that owns it.
        at: Cursor,
        /// One of the constants.
        kind: u32,
        /// Bytes in its name.
        name_length: u32,
        /// As the kind says.
        number: u64,
        /// Its blocks, if it has any.
        region: Region,
    }
}

impl Holding {
    /// File data with checksums, from the file's block `number` on.
    pub const DATA: u32 = 1;
    /// Metadata, of `number` inodes from the owner on.
    pub const METADATA: u32 = 1 << 1;
    /// The same, which the listing could not use since it is damaged.
    pub const BROKEN: u32 = 1 << 2;
    /// A name for the inode `number`, which is no directory.
    pub const FILE_NAME: u32 = 1 << 3;
    /// A name for the directory `number`.
    pub const DIRECTORY_NAME: u32 = 1 << 4;
    /// The snapshot of epoch `number`. The live volume lists these.
    pub const SNAPSHOT: u32 = 1 << 5;
    /// No kind, but a wish to leave out the inodes that [`Cursor::newer`] has in the same state.
    pub const SKIP_UNCHANGED: u32 = 1 << 31;
}

on_disk! {
    /// The start of the answer to a listing.
    #[derive(Default)]
    pub struct Page [40] {
        /// Where to go on.
        next: Cursor,
        /// 1 if there is no more.
        is_last: u32,
        /// How many holdings follow.
        holdings: u32,
    }
}

on_disk! {
    /// Blocks to read from the disk.
    #[derive(Default)]
    pub struct Window [72] {
        /// The block of each mask's first bit.
        first: BlockNumber,
        /// Those that should match their entries in the table of checksums.
        data: Mask,
        /// Those that should be metadata.
        metadata: Mask,
    }
}

on_disk! {
    /// What is wrong with a block.
    pub struct Verdict [12] {
        /// One of the constants.
        kind: u32,
        /// As the kind says.
        detail: u64,
    }
}

impl Verdict {
    /// Nothing.
    pub const GOOD: u32 = 0;
    /// Its owner has let go of it since it was listed.
    pub const GONE: u32 = 1;
    /// The device cannot read it.
    pub const UNREADABLE: u32 = 2;
    /// It does not match its checksum.
    pub const MISMATCH: u32 = 3;
    /// It is data that would match if bit `detail` were flipped.
    pub const FLIPPED: u32 = 4;
    /// It is data whose checksum is lost with block `detail` of the table.
    pub const NO_CHECKSUM: u32 = 5;

    pub(super) const fn of(kind: u32) -> Self {
        Self { kind, detail: 0 }
    }
}
