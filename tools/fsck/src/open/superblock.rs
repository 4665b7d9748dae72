// SPDX-License-Identifier: GPL-2.0

//! Finds the superblocks, wherever the backup is.
//!
//! A device may hold other superblocks: of images that are stored as files, and of volumes that
//! were there before. A backup counts only at the address that it gives for itself, and only if
//! the blocks at fixed places have its volume's checksums.

use crate::device::{boxed, read_block, Medium};
use crate::disk::AnyHost;
use crate::flip::Flip;
use crate::{Failure, Progress};
use simplefs_engine::engine::format::{
    BlockKind, Field, Header, InodeRecord, Seed, BODY, MIN_BLOCKS,
};
use simplefs_engine::engine::{
    Block, BlockNumber, Error, OpenError, Result, Superblock, BLOCK_SIZE,
};
use simplefs_host::Device;
use std::io;

const FIRST: BlockNumber = BlockNumber(0);
const BLOCKS_PER_READ: u64 = 256;
/// A device is searched to its end only if this much of its start has a trace of simplefs.
const TRACE_BLOCKS: u64 = 16384;
/// How many things can speak for a backup.
const WITNESSES: usize = 6;

/// The superblock to believe, and an intact backup of the same volume that contradicts it.
pub(super) fn find(
    medium: &Medium,
    progress: Progress,
) -> Result<(Superblock, Option<Superblock>), Failure> {
    if medium.blocks() == 0 {
        return Err(OpenError::NotSimplefs.into());
    }
    let block = read_block(medium, FIRST)?;
    let error = match Superblock::parse::<AnyHost>(&block, FIRST) {
        Ok(first) => return Ok((first, contradicting_backup(medium, &first)?)),
        Err(error @ (OpenError::NotSimplefs | OpenError::Failed(Error::Corrupt { .. }))) => error,
        Err(error) => return Err(error.into()),
    };
    let mut search = Search { medium, remains: Superblock::at(&block[..], BODY.start), best: None };
    // A damaged superblock may still give the size of a volume that does not fill its device.
    let sizes = search.remains.map(|own| own.geometry.blocks).into_iter().chain([medium.blocks()]);
    for blocks in sizes.filter(|blocks| (1..=medium.blocks()).contains(blocks)) {
        let at = BlockNumber(blocks - 1);
        search.consider(&*read_block(medium, at)?, at)?;
    }
    search.consider(&block, FIRST)?;
    search.scan(progress)?;
    match (search.best, medium.unreadable().remove(&FIRST)) {
        (Some((_, superblock)), _) => Ok((superblock, None)),
        (None, Some(said)) => Err(Failure::Device(io::Error::other(format!(
            "reading from block 0: {said}, and no backup of the superblock can be found"
        )))),
        (None, None) => Err(error.into()),
    }
}

fn contradicting_backup(medium: &Medium, first: &Superblock) -> Result<Option<Superblock>> {
    for blocks in [first.geometry.blocks, medium.blocks()] {
        if blocks > medium.blocks() {
            continue;
        }
        let at = BlockNumber(blocks - 1);
        let backup = Superblock::parse::<AnyHost>(&*read_block(medium, at)?, at).ok();
        let is_ours = |own: &Superblock| {
            blocks == first.geometry.blocks
                || (own.uuid, own.created) == (first.uuid, first.created)
        };
        if let Some(backup) = backup.filter(|own| own.geometry.blocks == blocks && is_ours(own)) {
            return Ok(
                Some(backup).filter(|_| *first != Superblock { label: first.label, ..backup })
            );
        }
    }
    Ok(None)
}

/// The superblock in `block`, which may have one flipped bit.
fn parse_or_correct(block: &Block, at: BlockNumber) -> Option<Superblock> {
    let parse = |block: &Block| Superblock::parse::<AnyHost>(block, at).ok();
    let stored = Superblock::at(block, BODY.start)?;
    // The UUID seeds the checksum, so a flip there shows twice and has to be tried.
    let with_other_uuid = |bit: usize| {
        let (mut own, mut block) = (stored, boxed(block));
        own.uuid[bit / 8] ^= 1 << (bit % 8);
        block[BODY.start..][..Superblock::SIZE].copy_from_slice(&own.encode());
        parse(&block)
    };
    parse(block).or_else(|| {
        let (mut corrected, seed) = (*block, Seed::new::<AnyHost>(&stored.uuid));
        let flip = Flip::correct(&mut corrected, seed, at, BlockKind::Superblock);
        flip.and_then(|_| parse(&corrected)).or_else(|| (0..128).find_map(with_other_uuid))
    })
}

struct Search<'a> {
    medium: &'a Medium,
    /// What the damaged first block seems to say.
    remains: Option<Superblock>,
    /// With how many witnesses it has.
    best: Option<(usize, Superblock)>,
}

impl Search<'_> {
    fn is_settled(&self) -> bool {
        // What is left of the first superblock is the best witness of all.
        self.best.is_some_and(|(witnesses, best)| {
            witnesses == WITNESSES || self.remains.is_some_and(|own| own.uuid == best.uuid)
        })
    }

    fn consider(&mut self, block: &Block, at: BlockNumber) -> Result {
        let is_placed = |own: &Superblock| at == FIRST || own.geometry.backup_superblock() == at;
        let Some(candidate) = parse_or_correct(block, at).filter(is_placed) else { return Ok(()) };
        if candidate.geometry.blocks <= self.medium.blocks() {
            let witnesses = self.count_witnesses(&candidate)?;
            let (most, newest) = self.best.map_or((0, None), |(n, own)| (n, Some(own.created)));
            if witnesses > 0 && (witnesses, Some(candidate.created)) > (most, newest) {
                self.best = Some((witnesses, candidate));
            }
        }
        Ok(())
    }

    fn count_witnesses(&self, candidate: &Superblock) -> Result<usize> {
        let (geometry, seed) = (&candidate.geometry, Seed::new::<AnyHost>(&candidate.uuid));
        let mut witnesses = 0;
        for (at, kind) in [
            (geometry.inode_store.start, BlockKind::Inodes),
            (geometry.inode_bitmap.start, BlockKind::Summary),
            (geometry.block_bitmap.start, BlockKind::Summary),
            (geometry.state, BlockKind::State),
            (geometry.journal.start, BlockKind::Journal),
        ] {
            let mut block = read_block(self.medium, at)?;
            let is_ours = seed.verify::<AnyHost>(&block, at).is_ok()
                || Flip::correct(&mut block, seed, at, kind).is_some();
            let header = Header::of(&block);
            if (header.kind, header.address) != (kind as u32, at) {
                continue;
            }
            witnesses += usize::from(is_ours);
            // Every volume has its root in the same block, so that one belongs to the newest.
            if kind == BlockKind::Inodes && is_ours {
                let root = InodeRecord::at(&block[..], BODY.start);
                witnesses += usize::from(root.is_some_and(|own| own.btime == candidate.created));
            } else if kind == BlockKind::Inodes
                && self.remains.is_none_or(|own| own.uuid != candidate.uuid)
            {
                return Ok(0);
            }
        }
        Ok(witnesses)
    }

    fn scan(&mut self, progress: Progress) -> Result {
        let (blocks, mut has_trace) = (self.medium.blocks(), false);
        let mut bytes = vec![0; BLOCKS_PER_READ as usize * BLOCK_SIZE];
        for first in (0..blocks).step_by(BLOCKS_PER_READ as usize) {
            if self.is_settled() || first >= TRACE_BLOCKS && !has_trace {
                break;
            }
            let bytes = &mut bytes[..BLOCKS_PER_READ.min(blocks - first) as usize * BLOCK_SIZE];
            self.medium.read(BlockNumber(first), bytes).map_err(|_| Error::Io)?;
            for (at, block) in (first..).map(BlockNumber).zip(bytes.chunks_exact(BLOCK_SIZE)) {
                let header = Header::at(block, 0).filter(|header| header.address == at);
                let is = |kind| header.is_some_and(|header| header.kind == kind as u32);
                has_trace |=
                    is(BlockKind::Inodes) || is(BlockKind::Summary) || is(BlockKind::State);
                if is(BlockKind::Superblock) && at.0 + 1 >= MIN_BLOCKS {
                    self.consider(&boxed(block), at)?;
                }
            }
            progress(first, blocks);
        }
        Ok(())
    }
}
