// SPDX-License-Identifier: GPL-2.0

//! The ioctls that are simplefs's own, shared by the module and the tools.
//!
//! All but [`DEFRAGMENT`] work on any file or directory of a mounted volume, and need
//! `CAP_SYS_ADMIN`. Those for snapshots take a pointer to one encoded [`SnapshotRecord`]. Those for
//! scrub take a pointer to a block that starts with a record of the `scrub` layer, and replace it
//! with their reply.

use super::{Epoch, Timestamp, BLOCK_SIZE};

/// Takes a snapshot with the record's name, and fills in the rest of the record.
pub const SNAPSHOT_CREATE: u32 = command(READ | WRITE, 1);
/// Deletes the snapshot with the record's name.
pub const SNAPSHOT_DELETE: u32 = command(WRITE, 2);
/// Replaces the record with that of the next snapshot after its epoch, or fails with `ENOENT`.
///
/// A listing starts from the default record.
pub const SNAPSHOT_NEXT: u32 = command(READ | WRITE, 3);

/// Takes nothing, and gives 32 bits, the lowest of which says that file data has checksums.
pub const SCRUB_DESCRIBE: u32 = scrub_command(16);
/// Takes a `Cursor`, and gives a `Page` of the holdings from there on.
pub const SCRUB_LIST: u32 = scrub_command(17);
/// Reads a `Window` from the disk, and gives the `Mask` of its blocks that may be damaged.
pub const SCRUB_READ: u32 = scrub_command(18);
/// Takes a `Holding`, and gives the `Verdict` on its first block.
pub const SCRUB_JUDGE: u32 = scrub_command(19);
/// The same, and corrects the bit if that is what the verdict names.
pub const SCRUB_REPAIR: u32 = scrub_command(20);

/// Rewrites the short extents that start in a range of a file, for its owner.
///
/// It takes three native `u64`s: the range's start and end in bytes, and flags. It replaces the
/// first by the offset to go on from, also when it fails on the way.
pub const DEFRAGMENT: u32 = ((READ | WRITE) << 30) | (24 << 16) | (FAMILY << 8) | 8;
/// A flag of [`DEFRAGMENT`]: also copy the blocks that clones or snapshots share.
pub const DEFRAGMENT_SHARED: u64 = 1;

/// Bytes in an encoded [`SnapshotRecord`].
pub const RECORD_SIZE: usize = NAME + NAME_CAPACITY;

const WRITE: u32 = 1;
const READ: u32 = 2;
const FAMILY: u32 = 0xF5;

// The record's fields are little-endian. Bytes 24 to 31 are reserved, and zero.
const EPOCH: usize = 0;
const NAME_LENGTH: usize = 4;
const CREATED: usize = 8;
const EXCLUSIVE_BLOCKS: usize = 16;
const RESERVED: usize = 24;
const NAME: usize = 32;
const NAME_CAPACITY: usize = 64;

const fn command(direction: u32, number: u32) -> u32 {
    (direction << 30) | ((RECORD_SIZE as u32) << 16) | (FAMILY << 8) | number
}

const fn scrub_command(number: u32) -> u32 {
    ((READ | WRITE) << 30) | ((BLOCK_SIZE as u32) << 16) | (FAMILY << 8) | number
}

/// The argument of a snapshot ioctl.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnapshotRecord<'a> {
    /// The snapshot's name.
    pub name: &'a [u8],
    /// The epoch that the snapshot ended.
    pub epoch: Epoch,
    /// When it was taken.
    pub created: Timestamp,
    /// How many blocks deleting it would free.
    pub exclusive_blocks: u64,
}

impl<'a> SnapshotRecord<'a> {
    /// Returns the bytes to pass, or `None` if the name is too long.
    pub fn encode(&self) -> Option<[u8; RECORD_SIZE]> {
        let mut bytes = [0; RECORD_SIZE];
        bytes[NAME..].get_mut(..self.name.len())?.copy_from_slice(self.name);
        bytes[EPOCH..NAME_LENGTH].copy_from_slice(&self.epoch.0.to_le_bytes());
        bytes[NAME_LENGTH..CREATED].copy_from_slice(&(self.name.len() as u32).to_le_bytes());
        bytes[CREATED..EXCLUSIVE_BLOCKS].copy_from_slice(&self.created.0.to_le_bytes());
        bytes[EXCLUSIVE_BLOCKS..RESERVED].copy_from_slice(&self.exclusive_blocks.to_le_bytes());
        Some(bytes)
    }

    /// Returns `None` if the name is too long or a reserved byte is set.
    pub fn decode(bytes: &'a [u8; RECORD_SIZE]) -> Option<Self> {
        if bytes[RESERVED..NAME].iter().any(|&byte| byte != 0) {
            return None;
        }
        let name_length = u32::from_le_bytes(*bytes[NAME_LENGTH..].first_chunk()?);
        Some(Self {
            name: bytes[NAME..].get(..name_length as usize)?,
            epoch: Epoch(u32::from_le_bytes(*bytes[EPOCH..].first_chunk()?)),
            created: Timestamp(i64::from_le_bytes(*bytes[CREATED..].first_chunk()?)),
            exclusive_blocks: u64::from_le_bytes(*bytes[EXCLUSIVE_BLOCKS..].first_chunk()?),
        })
    }
}
