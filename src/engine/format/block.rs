// SPDX-License-Identifier: GPL-2.0

//! The header that starts every metadata block, and changes to a block's bytes.

use super::Field;
use crate::engine::base::{
    Block, BlockNumber, Epoch, Error, InodeNumber, Platform, Result, BLOCK_SIZE,
};
use core::ops::Range;

/// What a metadata block holds. The values read as four letters in a hex dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum BlockKind {
    /// The superblock or its backup.
    Superblock = u32::from_le_bytes(*b"SUPR"),
    /// The volume's counters and the roots of the ledger.
    State = u32::from_le_bytes(*b"STAT"),
    /// The journal's first block.
    Journal = u32::from_le_bytes(*b"JRNL"),
    /// A block of the inode store.
    Inodes = u32::from_le_bytes(*b"INOD"),
    /// A block of either bitmap.
    Bitmap = u32::from_le_bytes(*b"BITS"),
    /// How full the blocks of a bitmap are.
    Summary = u32::from_le_bytes(*b"SUMM"),
    /// A node of an inode's tree.
    Node = u32::from_le_bytes(*b"NODE"),
    /// A node of a volume-wide tree.
    Ledger = u32::from_le_bytes(*b"LEDG"),
}

impl BlockKind {
    /// Whether snapshots see blocks of this kind.
    pub const fn in_snapshots(self) -> bool {
        matches!(self, Self::Inodes | Self::Node)
    }
}

on_disk! {
    /// The start of every metadata block.
    #[derive(Default)]
    pub struct Header [32] {
        /// CRC32C of the volume's UUID and then the rest of this block.
        checksum: u32,
        /// A [`BlockKind`].
        kind: u32,
        /// The block's own address.
        address: BlockNumber,
        /// In a node of an inode's tree, that inode.
        owner: InodeNumber,
        /// The epoch in which the block was allocated.
        born: Epoch,
        /// No snapshot of an earlier epoch sees the present contents.
        changed: Epoch,
        /// In a bitmap block, how many bits are set.
        used: u32,
    }
}

/// The bytes of a metadata block that follow its header.
pub const BODY: Range<usize> = Header::SIZE..BLOCK_SIZE;

/// The length of [`BODY`].
pub const BODY_SIZE: usize = BODY.end - BODY.start;

impl Header {
    /// The header of a block that belongs to no inode and no epoch.
    pub fn new(kind: BlockKind, address: BlockNumber) -> Self {
        Self { kind: kind as u32, address, ..Self::default() }
    }

    /// The header of `block`.
    #[inline]
    pub fn of(block: &Block) -> Self {
        Self::at(block, 0).unwrap_or_default()
    }
}

/// The CRC32C state after the volume's UUID, from which all its checksums continue.
#[derive(Clone, Copy, Debug)]
pub struct Seed(pub u32);

impl Seed {
    /// The seed of the volume with this UUID.
    pub fn new<P: Platform>(uuid: &[u8; 16]) -> Self {
        Self(P::crc32c(!0, uuid))
    }

    fn checksum<P: Platform>(self, block: &Block) -> u32 {
        !P::crc32c(self.0, &block[u32::SIZE..])
    }

    /// Stores the block's checksum in its header.
    pub fn seal<P: Platform>(self, block: &mut Block) {
        let checksum = self.checksum::<P>(block);
        block[..u32::SIZE].copy_from_slice(&checksum.encode());
    }

    /// Checks that `block` is intact and belongs at `address` of this volume.
    pub fn verify<P: Platform>(self, block: &Block, address: BlockNumber) -> Result {
        let header = Header::of(block);
        if header.checksum != self.checksum::<P>(block) {
            Err(Error::corrupt(address, "bad checksum"))
        } else if header.address != address {
            Err(Error::corrupt(address, "it holds another block's contents"))
        } else {
            Ok(())
        }
    }
}

/// The journal tracks changes in pieces of this many bytes, one bit of a `u64` each.
pub const GRANULE: usize = BLOCK_SIZE / u64::BITS as usize;

/// A block that is being changed. It records which granules the journal must log.
pub struct Editor<'a> {
    block: &'a mut Block,
    changed: &'a mut u64,
}

impl<'a> Editor<'a> {
    /// Edits `block`, setting a bit of `changed` for each granule touched.
    pub fn new(block: &'a mut Block, changed: &'a mut u64) -> Self {
        Self { block, changed }
    }

    /// The present contents.
    #[inline]
    pub fn block(&self) -> &Block {
        self.block
    }

    /// The bytes in `range`, for changing.
    #[inline]
    pub fn bytes(&mut self, range: Range<usize>) -> Result<&mut [u8]> {
        let bytes = self.block.get_mut(range.clone()).ok_or(Error::Invalid)?;
        if !range.is_empty() {
            let (first, last) = (range.start / GRANULE, (range.end - 1) / GRANULE);
            *self.changed |= (u64::MAX << first) & (u64::MAX >> (63 - last));
        }
        Ok(bytes)
    }

    /// Copies `bytes` to `offset`.
    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> Result {
        self.bytes(offset..offset + bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    /// Encodes `value` at `offset`.
    #[inline]
    pub fn put(&mut self, offset: usize, value: &impl Field) -> Result {
        self.write(offset, value.encode().as_ref())
    }
}
