// SPDX-License-Identifier: GPL-2.0

//! Checksums of file data: the table that has one for each block, and a small file's digest.

use super::{crc::append_block, BODY, BODY_SIZE};
use super::{Features, Field, FileKind, Geometry, Header, InodeRecord, Region, Seed, Superblock};
use crate::engine::base::{BlockNumber, InodeNumber, Platform};

/// The kind in the header of the table's blocks.
pub const CHECKSUMS_KIND: u32 = u32::from_le_bytes(*b"CSUM");
/// How many checksums one block of the table has. A group of the bitmap has 32 times as many.
pub const CHECKSUMS_PER_BLOCK: u64 = (BODY_SIZE / u32::SIZE) as u64;
/// The most blocks that a [`Digest`] covers.
pub const MAX_DIGEST_BLOCKS: u64 = 32;
/// The attribute that exempts the files made in a directory. It has no value and is never listed.
pub const EXEMPT_XATTR: &[u8] = b"simplefs.nocow";

/// The checksum of one block of file data.
#[inline]
pub fn data_checksum<P: Platform>(block: &[u8]) -> u32 {
    P::crc32c(!0, block)
}

on_disk! {
    /// Where the table is. It lies beside the data region, or inside it and set in the bitmap.
    #[derive(Default)]
    pub struct ChecksumTable [20] {
        /// Its blocks. Beside the data region, they stay set aside while it is not in use.
        region: Region,
        /// 1 if every file that is not exempt has its checksums there, and otherwise 0.
        in_use: u32,
    }
}

impl ChecksumTable {
    /// Where this is in [`Superblock::reserved`].
    const OFFSET: usize = 4;

    /// The size of the table for a data region of `data_blocks`.
    pub const fn blocks_for(data_blocks: u64) -> u64 {
        data_blocks.div_ceil(CHECKSUMS_PER_BLOCK)
    }

    /// What the table holds for `checksum`. Zero is left to mean that a block has none.
    #[inline]
    pub fn entry(checksum: u32) -> u32 {
        checksum.max(1)
    }

    /// The block and the offset of the entry for `block` of the data region.
    #[inline]
    pub fn locate(&self, geometry: &Geometry, block: BlockNumber) -> (BlockNumber, usize) {
        let index = block - geometry.data.start;
        let offset = BODY.start + (index % CHECKSUMS_PER_BLOCK) as usize * u32::SIZE;
        (self.region.start + index / CHECKSUMS_PER_BLOCK, offset)
    }

    /// The header of the table's block at `address`. The seed tells it from an earlier volume's.
    pub fn header(address: BlockNumber, seed: Seed) -> Header {
        Header { kind: CHECKSUMS_KIND, address, owner: InodeNumber(seed.0), ..Header::default() }
    }

    /// Whether the block with `header` has ever been the table's block at `address`, though it may
    /// be damaged. Blocks are initialised as they come into use.
    pub fn is_initialised(header: &Header, address: BlockNumber, seed: Seed) -> bool {
        let wrong = (header.kind ^ CHECKSUMS_KIND).count_ones()
            + (header.address.0 ^ address.0).count_ones()
            + (header.owner.0 ^ seed.0).count_ones();
        wrong <= 1
    }

    /// Whether the table is large enough, and lies where it can.
    pub fn fits(&self, geometry: &Geometry) -> bool {
        let Geometry { inode_store, inode_bitmap, block_bitmap, state, journal, data, .. } =
            *geometry;
        let between_superblocks = Region { start: BlockNumber(1), blocks: geometry.blocks - 2 };
        let others = [inode_store, inode_bitmap, block_bitmap, Region::single(state), journal];
        self.region.blocks >= Self::blocks_for(data.blocks)
            && between_superblocks.contains(self.region)
            && others.iter().all(|other| !other.overlaps(self.region))
            && (data.contains(self.region) || !data.overlaps(self.region))
    }
}

impl Geometry {
    /// A planned layout with room for the table, between the journal and the data region.
    pub fn with_checksum_table(self) -> Self {
        let start =
            self.journal.end() + ChecksumTable::blocks_for(self.data.end() - self.journal.end());
        let start = start.max(self.data.start);
        Self { data: Region { start, blocks: self.data.end() - start }, ..self }
    }
}

impl Superblock {
    /// What the superblock says of the table of checksums, whether or not it is in use.
    pub fn checksum_table(&self) -> ChecksumTable {
        ChecksumTable::at(&self.reserved, ChecksumTable::OFFSET).unwrap_or_default()
    }

    /// Stores `table`. For it to be in use, [`Features::CHECKSUMS`] must be set too.
    pub fn set_checksum_table(&mut self, table: &ChecksumTable) {
        self.reserved[ChecksumTable::OFFSET..][..ChecksumTable::SIZE]
            .copy_from_slice(&table.encode());
    }

    /// The table, if file data has checksums.
    #[inline]
    pub fn checksums(&self) -> Option<ChecksumTable> {
        let has_feature = self.features.read_only & Features::CHECKSUMS != 0;
        has_feature.then(|| self.checksum_table()).filter(|table| table.in_use != 0)
    }
}

/// The checksum of a file's first blocks together, which spares reading the table for a small file.
///
/// It is only a hint: data that matches it is good, and other data is for the table to judge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Digest {
    /// How many blocks it covers.
    pub blocks: u64,
    /// Their CRC32C, as for one block.
    pub checksum: u32,
}

impl Digest {
    /// The digest of no blocks.
    pub const EMPTY: Self = Self { blocks: 0, checksum: !0 };

    /// The digest of these blocks followed by those with `checksums`.
    pub fn followed_by(self, checksums: &[u32]) -> Self {
        let checksum = checksums.iter().fold(self.checksum, |sum, next| append_block(sum, *next));
        Self { blocks: self.blocks + checksums.len() as u64, checksum }
    }
}

/// A regular file has no next position, and keeps its digest or its exemption there.
impl InodeRecord {
    const EXEMPT: u64 = u64::MAX;
    const DIGEST_SHIFT: u32 = 48;

    /// Whether this is a regular file that is overwritten in place, and has no checksums.
    #[inline]
    pub fn is_exempt(&self) -> bool {
        self.is(FileKind::Regular) && self.next_position == Self::EXEMPT
    }

    /// Exempts a regular file, or ends that.
    pub fn set_exempt(&mut self, is_exempt: bool) {
        self.next_position = if is_exempt { Self::EXEMPT } else { 0 };
    }

    /// The file's digest.
    #[inline]
    pub fn digest(&self) -> Digest {
        match self.next_position >> Self::DIGEST_SHIFT {
            blocks @ 1..=MAX_DIGEST_BLOCKS if self.is(FileKind::Regular) => {
                Digest { blocks, checksum: self.next_position as u32 }
            }
            _ => Digest::EMPTY,
        }
    }

    /// Stores the digest of a regular file that is not exempt.
    pub fn set_digest(&mut self, Digest { blocks, checksum }: Digest) {
        self.next_position = match blocks {
            1..=MAX_DIGEST_BLOCKS => (blocks << Self::DIGEST_SHIFT) | u64::from(checksum),
            _ => 0,
        };
    }
}
