// SPDX-License-Identifier: GPL-2.0

//! A device with a superblock, and the blocks that are read and written without the journal.

use crate::engine::base::{Block, BlockNumber, Error, OpenError, Platform, Result};
use crate::engine::format::{
    BlockKind, Editor, Field, Geometry, Header, JournalHeader, SaltedJournalHeader, Seed,
    Superblock, BODY,
};

/// A device, and what its superblock says.
pub(crate) struct Disk<P: Platform> {
    /// As it was when the volume was opened.
    pub(crate) superblock: Superblock,
    pub(crate) seed: Seed,
    pub(crate) platform: P,
}

impl<P: Platform> Disk<P> {
    pub(crate) fn new(platform: P, superblock: &Superblock) -> Self {
        Self { superblock: *superblock, seed: Seed::new::<P>(&superblock.uuid), platform }
    }

    #[inline]
    pub(crate) fn geometry(&self) -> &Geometry {
        &self.superblock.geometry
    }

    /// Makes the next reads of the journal see what a mount has written to it meanwhile.
    pub(super) fn forget_journal(&self) {
        let journal = self.geometry().journal;
        self.platform.forget_pages(journal.start, journal.blocks);
    }
}

/// The first block of `bytes`.
pub(super) fn first_block(bytes: &mut [u8]) -> Result<&mut Block> {
    bytes.first_chunk_mut().ok_or(Error::Invalid)
}

/// Reads one block, bypassing the cache.
pub(super) fn read_block<P: Platform>(platform: &P, address: BlockNumber) -> Result<P::Pages> {
    let mut pages = P::allocate_pages(1)?;
    platform.read_pages(address, &mut pages, 1).map(|()| pages)
}

/// Writes a block of `header` and `body` through `pages`, bypassing the cache.
pub(super) fn write_block<P: Platform>(
    platform: &P,
    pages: &mut P::Pages,
    seed: Seed,
    header: &Header,
    body: &impl Field,
) -> Result {
    let block = first_block(pages)?;
    block.fill(0);
    let mut changed = 0;
    let mut editor = Editor::new(block, &mut changed);
    editor.put(0, header)?;
    editor.put(BODY.start, body)?;
    seed.seal::<P>(block);
    platform.write_pages(header.address, pages, 1)
}

/// Reads and checks the superblock, or its backup, at `address`.
pub fn read_superblock<P: Platform>(
    platform: &P,
    address: BlockNumber,
) -> Result<Superblock, OpenError> {
    if address.0 >= platform.device_blocks() {
        return Err(OpenError::NotSimplefs);
    }
    Superblock::parse::<P>(first_block(&mut read_block(platform, address)?)?, address)
}

/// Durably writes `superblock` at `address`, as the first or as the backup.
pub fn write_superblock<P: Platform>(
    platform: &P,
    superblock: &Superblock,
    address: BlockNumber,
) -> Result {
    let (seed, header) =
        (Seed::new::<P>(&superblock.uuid), Header::new(BlockKind::Superblock, address));
    write_block(platform, &mut P::allocate_pages(1)?, seed, &header, superblock)?;
    platform.flush()
}

/// Reads and checks the journal's header.
pub fn read_journal_header<P: Platform>(
    platform: &P,
    superblock: &Superblock,
) -> Result<JournalHeader> {
    Ok(read_salted_journal_header(platform, superblock)?.header)
}

/// The same, with the salt that [`LogReader::frame_after_gap`](super::LogReader) needs.
pub fn read_salted_journal_header<P: Platform>(
    platform: &P,
    superblock: &Superblock,
) -> Result<SaltedJournalHeader> {
    let address = superblock.geometry.journal.start;
    let mut pages = read_block(platform, address)?;
    let block = first_block(&mut pages)?;
    Seed::new::<P>(&superblock.uuid).verify::<P>(block, address)?;
    SaltedJournalHeader::at(block, BODY.start)
        .filter(|salted| is_sequence(salted.header.sequence))
        .filter(|_| Header::of(block).kind == BlockKind::Journal as u32)
        .ok_or(Error::corrupt(address, "the journal's header is impossible"))
}

/// Whether a log can start at `sequence`, with no risk of overflow.
pub(super) fn is_sequence(sequence: u64) -> bool {
    (1..1 << 62).contains(&sequence)
}

/// Makes the journal empty, durably, whatever it held.
///
/// All of it is zeroed, or frames of an earlier volume with the same UUID could pass as new ones.
pub fn erase_journal<P: Platform>(platform: &P, superblock: &Superblock) -> Result {
    const BATCH: u64 = 256;
    let journal = superblock.geometry.journal;
    let mut pages = P::allocate_pages(BATCH as usize)?;
    for done in (0..journal.blocks).step_by(BATCH as usize) {
        platform.write_pages(
            journal.start + done,
            &pages,
            BATCH.min(journal.blocks - done) as usize,
        )?;
    }
    platform.flush()?;
    let header = Header::new(BlockKind::Journal, journal.start);
    let body = JournalHeader { sequence: 1, flags: 0 };
    write_block(platform, &mut pages, Seed::new::<P>(&superblock.uuid), &header, &body)?;
    platform.flush()
}
