// SPDX-License-Identifier: GPL-2.0

//! Where each region of a volume lies, and how large mkfs makes it.

use super::{Field, BODY, BODY_SIZE};
use crate::engine::base::{BlockNumber, InodeNumber, BLOCK_BYTES, BLOCK_SIZE};
use core::{fmt, ops::Range};

/// The smallest volume: 1 MiB.
pub const MIN_BLOCKS: u64 = 256;
/// The largest volume: 1 EiB.
pub const MAX_BLOCKS: u64 = 1 << 48;
/// The smallest journal, which holds any one operation on a volume of a few MiB.
pub const MIN_JOURNAL_BLOCKS: u64 = 64;
/// The largest journal: 1 GiB.
pub const MAX_JOURNAL_BLOCKS: u64 = 1 << 18;
/// The inode sizes that a volume can have.
pub const INODE_SIZES: [u32; 4] = [128, 256, 512, 1024];
/// Bits in one block of a bitmap, which is called a group.
pub const GROUP_BITS: u64 = BODY_SIZE as u64 * 8;
/// Groups that one summary block describes, a byte each.
pub const SUMMARY_GROUPS: u64 = BODY_SIZE as u64;

on_disk! {
    /// Consecutive blocks.
    #[derive(Default)]
    pub struct Region [16] {
        /// The first block.
        start: BlockNumber,
        /// How many blocks.
        blocks: u64,
    }
}

impl Region {
    /// The block after the last.
    #[inline]
    pub fn end(&self) -> BlockNumber {
        self.start + self.blocks
    }

    /// Whether `other` lies wholly inside.
    #[inline]
    pub fn contains(&self, other: Region) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }

    /// Whether the two share a block.
    pub fn overlaps(&self, other: Region) -> bool {
        self.start < other.end() && other.start < self.end()
    }

    /// The region of the one block `start`.
    pub const fn single(start: BlockNumber) -> Self {
        Self { start, blocks: 1 }
    }
}

on_disk! {
    /// The size of a volume and the positions of its parts.
    pub struct Geometry [104] {
        /// Blocks in the volume. The last holds the backup superblock.
        blocks: u64,
        /// Inodes in the inode store: a whole number of blocks.
        inodes: u32,
        /// One of [`INODE_SIZES`], which includes the inode's share of its block's header.
        inode_size: u32,
        /// The inodes.
        inode_store: Region,
        /// Summary blocks, then one bit for each inode.
        inode_bitmap: Region,
        /// Summary blocks, then one bit for each block of the data region.
        block_bitmap: Region,
        /// The state block.
        state: BlockNumber,
        /// The journal's header, then its log.
        journal: Region,
        /// File contents and tree nodes.
        data: Region,
    }
}

/// The summary blocks at the start of a bitmap of `bits` bits.
pub const fn summary_blocks(bits: u64) -> u64 {
    bits.div_ceil(GROUP_BITS).div_ceil(SUMMARY_GROUPS)
}

const fn bitmap_blocks(bits: u64) -> u64 {
    summary_blocks(bits) + bits.div_ceil(GROUP_BITS)
}

/// At least as many inodes as `mkfs.ext4 -b 4096` makes, so that the same trees fit.
fn default_inodes(blocks: u64) -> u64 {
    const MIB: u64 = 1 << 20;
    let bytes = blocks * BLOCK_BYTES;
    let bytes_per_inode = match bytes / MIB {
        0..3 => 8192,
        3..512 => 4096,
        512..4_194_304 => 16384,
        4_194_304..16_777_216 => 32768,
        _ => 65536,
    };
    // ext4 rounds up to a block of inodes in each of its groups.
    bytes / bytes_per_inode + blocks / 2048
}

/// Never larger than ext4's: 32 MiB from 2 GiB to 16 GiB, and 128 MiB from 64 GiB.
fn default_journal_blocks(blocks: u64) -> u64 {
    (blocks / 64).min(8192).max(blocks / 512).min(32768)
}

fn min_journal_blocks(blocks: u64) -> u64 {
    // Larger volumes can have taller trees, and so larger operations.
    (blocks / 32).clamp(MIN_JOURNAL_BLOCKS, 256)
}

impl Geometry {
    /// Lays out a volume of `blocks` blocks, choosing whatever is not given.
    pub fn plan(
        blocks: u64,
        inodes: Option<u64>,
        inode_size: Option<u32>,
        journal_blocks: Option<u64>,
    ) -> Result<Self, LayoutError> {
        const MIN_DATA_BLOCKS: u64 = 64;
        if blocks < MIN_BLOCKS {
            return Err(LayoutError::VolumeTooSmall);
        } else if blocks > MAX_BLOCKS {
            return Err(LayoutError::VolumeTooLarge);
        }
        let inode_size = inode_size.unwrap_or(256);
        if !INODE_SIZES.contains(&inode_size) {
            return Err(LayoutError::InodeSize);
        }
        let per_block = BLOCK_BYTES / u64::from(inode_size);
        let most = u64::from(u32::MAX) / per_block * per_block;
        let inodes = inodes.unwrap_or(default_inodes(blocks).min(most));
        if !(1..=most).contains(&inodes) {
            return Err(LayoutError::InodeCount { most });
        }
        let inodes = inodes.next_multiple_of(per_block);
        let least = min_journal_blocks(blocks);
        let journal_blocks = journal_blocks.unwrap_or(default_journal_blocks(blocks).max(least));
        if !(least..=MAX_JOURNAL_BLOCKS).contains(&journal_blocks) {
            return Err(LayoutError::JournalSize { least });
        }

        let mut next = BlockNumber(1);
        let mut take = |blocks| {
            let region = Region { start: next, blocks };
            next = region.end();
            region
        };
        let inode_store = take(inodes / per_block);
        let inode_bitmap = take(bitmap_blocks(inodes));
        let block_bitmap = take(bitmap_blocks(blocks));
        let state = take(1).start;
        let journal = take(journal_blocks);
        let data = Region { start: next, blocks: BlockNumber(blocks - 1) - next };
        if data.blocks < MIN_DATA_BLOCKS {
            return Err(LayoutError::NoRoomForData { needed: next.0 + MIN_DATA_BLOCKS + 1 });
        }
        let inodes = inodes as u32;
        Ok(Self {
            blocks,
            inodes,
            inode_size,
            inode_store,
            inode_bitmap,
            block_bitmap,
            state,
            journal,
            data,
        })
    }

    /// Whether the regions are large enough, inside the volume and apart from each other.
    pub fn is_valid(&self) -> bool {
        if !(MIN_BLOCKS..=MAX_BLOCKS).contains(&self.blocks)
            || !INODE_SIZES.contains(&self.inode_size)
        {
            return false;
        }
        let between_superblocks = Region { start: BlockNumber(1), blocks: self.blocks - 2 };
        let regions = [
            self.inode_store,
            self.inode_bitmap,
            self.block_bitmap,
            Region::single(self.state),
            self.journal,
            self.data,
        ];
        let placed = |(index, region): (usize, &Region)| {
            region.blocks > 0
                && between_superblocks.contains(*region)
                && regions.iter().take(index).all(|other| !other.overlaps(*region))
        };
        regions.iter().enumerate().all(placed)
            && u64::from(self.inodes) == self.inode_store.blocks * self.inodes_per_block()
            && self.inode_bitmap.blocks >= bitmap_blocks(self.inodes.into())
            && self.block_bitmap.blocks >= bitmap_blocks(self.data.blocks)
            && (MIN_JOURNAL_BLOCKS..=MAX_JOURNAL_BLOCKS).contains(&self.journal.blocks)
    }

    /// Where the backup superblock is.
    pub fn backup_superblock(&self) -> BlockNumber {
        BlockNumber(self.blocks - 1)
    }

    /// The log: the journal without its header.
    pub fn log(&self) -> Region {
        Region { start: self.journal.start + 1, blocks: self.journal.blocks - 1 }
    }

    #[inline]
    fn inodes_per_block_shift(&self) -> u32 {
        BLOCK_SIZE.trailing_zeros() - self.inode_size.trailing_zeros()
    }

    /// Inodes in one block of the store.
    #[inline]
    pub fn inodes_per_block(&self) -> u64 {
        1 << self.inodes_per_block_shift()
    }

    /// The block that holds `inode` and its bytes there, unless the store has no such inode.
    #[inline]
    pub fn locate(&self, inode: InodeNumber) -> Option<(BlockNumber, Range<usize>)> {
        let index = inode.0.checked_sub(1).filter(|index| *index < self.inodes)?;
        let shift = self.inodes_per_block_shift();
        let length = BODY_SIZE >> shift;
        let start = BODY.start + (index & ((1 << shift) - 1)) as usize * length;
        Some((self.inode_store.start + u64::from(index >> shift), start..start + length))
    }
}

/// Why a volume cannot be laid out as asked. The message gives the remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LayoutError {
    /// Fewer than [`MIN_BLOCKS`].
    VolumeTooSmall,
    /// More than [`MAX_BLOCKS`].
    VolumeTooLarge,
    /// Not one of [`INODE_SIZES`].
    InodeSize,
    /// No inodes, or too many.
    InodeCount {
        /// The most that can be numbered.
        most: u64,
    },
    /// The journal is too small or too large.
    JournalSize {
        /// The fewest blocks for this volume.
        least: u64,
    },
    /// The inodes and the journal fill the volume.
    NoRoomForData {
        /// The blocks that this layout needs.
        needed: u64,
    },
}

impl fmt::Display for LayoutError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kib = |blocks: &u64| blocks * (BLOCK_BYTES / 1024);
        match self {
            Self::VolumeTooSmall => {
                out.write_str("the volume is too small; the minimum is 1 MiB (1048576 bytes)")
            }
            Self::VolumeTooLarge => out.write_str("the volume is too large; the maximum is 1 EiB"),
            Self::InodeSize => out.write_str("the inode size must be 128, 256, 512 or 1024 bytes"),
            Self::InodeCount { most } => {
                write!(out, "the number of inodes must be between 1 and {most}")
            }
            Self::JournalSize { least } => {
                write!(out, "this volume's journal must be between {} KiB and 1 GiB", kib(least))
            }
            Self::NoRoomForData { needed } => write!(
                out,
                "the inodes and the journal leave no room for data; \
                 ask for fewer inodes, a smaller journal, or a volume of at least {} KiB",
                kib(needed)
            ),
        }
    }
}

impl core::error::Error for LayoutError {}
