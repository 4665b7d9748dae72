// SPDX-License-Identifier: GPL-2.0

//! Finds a single flipped bit in a metadata block.
//!
//! Random damage has the checksum of a single bit once in 131,072 blocks. So the checksum only
//! proposes. Here the block must agree with itself; `check::inquiry` asks the rest of the volume.

use crate::disk::AnyHost;
use crate::Problem;
use simplefs_engine::engine::format::{
    find_flipped_bit, BlockKind, Field, Header, SaltedJournalHeader, Seed, State, Superblock, BODY,
    GROUP_BITS,
};
use simplefs_engine::engine::{Bitmap, Block, BlockNumber, Epoch, InodeNumber, BLOCK_SIZE};
use simplefs_host::is_zero;

/// The state block's counters lie before this, and its roots after.
const FIRST_ROOT: usize = 512;

/// A bit of a block that the disk holds wrongly.
#[derive(Clone, Copy)]
pub(crate) struct Flip {
    pub kind: BlockKind,
    bit: usize,
}

impl Flip {
    /// Corrects the block of `kind` from `at`, if one bit may be all that is wrong with it.
    pub fn correct(
        block: &mut Block,
        seed: Seed,
        at: BlockNumber,
        kind: BlockKind,
    ) -> Option<Self> {
        let header = Header::of(block);
        if (header.kind ^ kind as u32).count_ones() + (header.address.0 ^ at.0).count_ones() > 1 {
            return None;
        }
        let (bit, mut corrected) = (proposed_bit(block, seed)?, *block);
        corrected[bit / 8] ^= 1 << (bit % 8);
        is_plausible(&corrected, at, kind).then(|| {
            *block = corrected;
            Self { kind, bit }
        })
    }

    pub fn problem(self, at: BlockNumber) -> Problem {
        let name = match self.kind {
            BlockKind::Superblock => "the superblock",
            BlockKind::State => "the state block",
            BlockKind::Journal => "the journal's header",
            BlockKind::Inodes => "a block of inodes",
            BlockKind::Bitmap | BlockKind::Summary => "a bitmap",
            BlockKind::Node => "a node of a file's tree",
            BlockKind::Ledger => "a node of the ledger",
        };
        problem(name, self.bit, at)
    }
}

/// The bit whose flipping would make the checksum of `block` right.
pub(crate) fn proposed_bit(block: &Block, seed: Seed) -> Option<usize> {
    let mut sealed = *block;
    seed.seal::<AnyHost>(&mut sealed);
    Some(match Header::of(block).checksum ^ Header::of(&sealed).checksum {
        syndrome if syndrome.is_power_of_two() => syndrome.ilog2() as usize,
        syndrome => find_flipped_bit(syndrome, BLOCK_SIZE - u32::SIZE)? + u32::BITS as usize,
    })
}

/// That `bit` is flipped in block `at`, which is or belongs to `name`.
pub(crate) fn problem(name: &str, bit: usize, at: BlockNumber) -> Problem {
    let (byte, bit) = (bit / 8, bit % 8);
    let damage = format!("{name} is damaged: bit {bit} of byte {byte} in block {at} is flipped");
    Problem::routine(damage, "correct the bit")
}

/// Whether all that a block of `kind` at `at` says twice or must leave zero is right.
fn is_plausible(block: &Block, at: BlockNumber, kind: BlockKind) -> bool {
    let (header, body) = (Header::of(block), &block[BODY]);
    let bare = Header { checksum: header.checksum, ..Header::new(kind, at) };
    let dated = Header { born: header.born, changed: header.changed, ..bare };
    let is_dated = Epoch(0) < header.born && header.born <= header.changed;
    match kind {
        BlockKind::Superblock => header == bare && is_zero(&body[Superblock::SIZE..]),
        BlockKind::Journal => header == bare && is_zero(&body[SaltedJournalHeader::SIZE..]),
        BlockKind::State => header == bare && is_zero(&block[BODY.start + State::SIZE..FIRST_ROOT]),
        BlockKind::Summary => {
            header == bare && body.iter().all(|byte| *byte <= Bitmap::summary_of(GROUP_BITS))
        }
        BlockKind::Bitmap => {
            header == Header { used: body.iter().map(|byte| byte.count_ones()).sum(), ..bare }
        }
        BlockKind::Inodes => header == dated && is_dated,
        // A repair does not date the ledger's nodes.
        BlockKind::Ledger => header == dated && header.born <= header.changed,
        BlockKind::Node => Header { owner: InodeNumber(0), ..header } == dated && is_dated,
    }
}
