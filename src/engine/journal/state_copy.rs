// SPDX-License-Identifier: GPL-2.0

//! The state block's second copy, in the log's last block.
//!
//! A checkpoint writes it with the sequence number that the header is about to get, so the log
//! brings it up to date just as it does the home. It needs no feature bit: code that does not know
//! of it raises the header's number as soon as it writes, which shows that the copy is stale.

use super::disk::{first_block, read_block, Disk};
use super::{Journal, Log};
use crate::engine::base::{Block, BlockNumber, Buffer, BufferGuard, Epoch, Platform, Result};
use crate::engine::format::{
    BlockKind, Field, Geometry, Header, Seed, State, Superblock, BODY, STATE_COPY_SEQUENCE,
};

const SEQUENCE: core::ops::Range<usize> = STATE_COPY_SEQUENCE..STATE_COPY_SEQUENCE + u64::SIZE;

fn address(geometry: &Geometry) -> BlockNumber {
    geometry.log().start + (geometry.log().blocks - 1)
}

/// Makes `block` one that belongs at `address` and carries `sequence`.
fn relabel<P: Platform>(block: &mut Block, seed: Seed, address: BlockNumber, sequence: u64) {
    block[..Header::SIZE].copy_from_slice(&Header::new(BlockKind::State, address).encode());
    block[SEQUENCE].copy_from_slice(&sequence.encode());
    seed.seal::<P>(block);
}

/// The state block as its copy has it, and the copy's sequence number, if there is an intact one.
///
/// It is stale if that number is below the journal header's. The log applies on top of it.
pub fn read_state_copy<P: Platform>(
    platform: &P,
    superblock: &Superblock,
) -> Result<Option<(u64, P::Pages)>> {
    let (geometry, seed) = (&superblock.geometry, Seed::new::<P>(&superblock.uuid));
    let mut pages = read_block(platform, address(geometry))?;
    let block = first_block(&mut pages)?;
    let is_intact = seed.verify::<P>(block, address(geometry)).is_ok()
        && Header::of(block).kind == BlockKind::State as u32;
    let Some(sequence) = u64::at(block, SEQUENCE.start).filter(|_| is_intact) else {
        return Ok(None);
    };
    relabel::<P>(block, seed, geometry.state, 0);
    Ok(Some((sequence, pages)))
}

impl<P: Platform> Journal<P> {
    /// Copies the committed state block, if it is intact and has snapshots to lose.
    pub(super) fn write_state_copy(&self, log: &mut Log<P>, sequence: u64) -> Result {
        let Disk { platform, seed, .. } = &self.disk;
        let (home, copy) = (self.disk.geometry().state, address(self.disk.geometry()));
        let pages = &mut log.writer.pages;
        if let Some(pin) = log.pinned.get(home) {
            pin.copy_committed(first_block(pages)?);
        } else if !self.copy_unchanged(home, first_block(pages)?)
            && platform.read_pages(home, pages, 1).is_err()
        {
            return Ok(());
        }
        let block = first_block(pages)?;
        let has_snapshots = State::at(block, BODY.start).is_some_and(|own| own.latest > Epoch(0));
        if has_snapshots && seed.verify::<P>(block, home).is_ok() {
            relabel::<P>(block, *seed, copy, sequence);
            platform.write_pages(copy, pages, 1)?;
        }
        Ok(())
    }

    /// Copies a block from the cache, unless the running group has changed it.
    fn copy_unchanged(&self, at: BlockNumber, target: &mut Block) -> bool {
        self.disk.platform.read(at, 0).is_ok_and(|buffer| {
            let block = buffer.lock();
            target.copy_from_slice(&block[..]);
            block.marks().changed == 0
        })
    }
}
