// SPDX-License-Identifier: GPL-2.0

//! The table of checksums: one for each block of the data region, by its address.
//!
//! An entry changes in the transaction that maps its block, and means nothing unless a file has
//! that block written. So freeing leaves the table alone, clones and snapshots share entries as
//! they share blocks, and storing one never needs space.

use crate::engine::base::{BlockNumber, Platform, Result, BLOCK_SIZE};
use crate::engine::format::{ChecksumTable, Field, Header, CHECKSUMS_KIND, CHECKSUMS_PER_BLOCK};
use crate::engine::transaction::{Reader, Transaction};

/// Allocation moves forwards, so a writer wants these next: one request for each 128 MiB.
const WRITER_READ_AHEAD: u64 = 31;

/// A volume's table. A block's lock is all that guards its entries.
#[derive(Clone, Copy)]
pub(crate) struct Checksums(ChecksumTable);

impl Checksums {
    /// The table of a volume whose data has checksums.
    #[inline]
    pub(crate) fn of<P: Platform>(reader: Reader<'_, P>) -> Option<Self> {
        reader.superblock().checksums().map(Self)
    }

    /// How many blocks from `first` on have their entries in one block of the table.
    #[inline]
    pub(crate) fn room<P: Platform>(self, reader: Reader<'_, P>, first: BlockNumber) -> u64 {
        ((BLOCK_SIZE - self.0.locate(reader.geometry(), first).1) / u32::SIZE) as u64
    }

    fn at_most_ahead(self, at: BlockNumber, blocks: u64) -> u32 {
        blocks.min(self.0.region.end() - (at + 1)) as u32
    }

    /// The entry of `block`.
    pub(crate) fn get<P: Platform>(self, reader: Reader<'_, P>, block: BlockNumber) -> Result<u32> {
        self.get_reading_ahead(reader, block, 0)
    }

    /// The same, for a caller that goes through the disk in order.
    pub(crate) fn get_in_order<P: Platform>(
        self,
        reader: Reader<'_, P>,
        block: BlockNumber,
    ) -> Result<u32> {
        self.get_reading_ahead(reader, block, WRITER_READ_AHEAD)
    }

    fn get_reading_ahead<P: Platform>(
        self,
        reader: Reader<'_, P>,
        block: BlockNumber,
        ahead: u64,
    ) -> Result<u32> {
        let (at, offset) = self.0.locate(reader.geometry(), block);
        let ahead = self.at_most_ahead(at, ahead);
        reader.read_tagged(at, CHECKSUMS_KIND, ahead, |table| u32::at(table, offset).unwrap_or(0))
    }

    /// The block of the table that has the entry of `block`.
    pub(crate) fn block_for<P: Platform>(
        self,
        reader: Reader<'_, P>,
        block: BlockNumber,
    ) -> BlockNumber {
        self.0.locate(reader.geometry(), block).0
    }

    /// How many of `checksums` match, of the blocks from `first` on, up to [`Checksums::room`].
    ///
    /// The extent goes on for `following` blocks, whose entries a long read will want next.
    pub(crate) fn count_matching<P: Platform>(
        self,
        reader: Reader<'_, P>,
        first: BlockNumber,
        checksums: &[u32],
        following: u64,
    ) -> Result<usize> {
        let (at, offset) = self.0.locate(reader.geometry(), first);
        let is_long = checksums.len() >= 16;
        let ahead = if is_long { (following / CHECKSUMS_PER_BLOCK).min(7) } else { 0 };
        reader.read_tagged(at, CHECKSUMS_KIND, self.at_most_ahead(at, ahead), |table| {
            let entries = table[offset..].chunks_exact(u32::SIZE).zip(checksums);
            entries
                .take_while(|(entry, own)| **entry == ChecksumTable::entry(**own).encode())
                .count()
        })
    }

    /// Stores `checksums`, at most [`Checksums::room`], for the blocks from `first` on.
    pub(crate) fn store<P: Platform>(
        self,
        transaction: &mut Transaction<'_, P>,
        first: BlockNumber,
        checksums: &[u32],
    ) -> Result {
        let (at, offset) = self.0.locate(transaction.geometry(), first);
        let seed = transaction.store().journal.disk().seed;
        let is_initialised = |header: &Header| ChecksumTable::is_initialised(header, at, seed);
        let (header, ahead) =
            (ChecksumTable::header(at, seed), self.at_most_ahead(at, WRITER_READ_AHEAD));
        transaction.edit_or_start(&header, ahead, is_initialised, |editor| {
            let entries = editor.bytes(offset..offset + checksums.len() * u32::SIZE)?;
            for (entry, checksum) in entries.chunks_exact_mut(u32::SIZE).zip(checksums) {
                entry.copy_from_slice(&ChecksumTable::entry(*checksum).encode());
            }
            Ok(())
        })
    }
}
