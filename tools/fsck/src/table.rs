// SPDX-License-Identifier: GPL-2.0

//! Reads and writes the table of file data's checksums, however damaged it is.

use crate::disk::{AnyHost, Disk};
use crate::rebuild::put;
use simplefs_engine::engine::format::{
    data_checksum, ChecksumTable, Field, Header, BODY, CHECKSUMS_PER_BLOCK,
};
use simplefs_engine::engine::{
    Block, BlockNumber, Buffer, BufferGuard, Platform, Region, Result, BLOCK_SIZE,
};

/// The entry of a block that could not be read. Whatever it reads as later is not vouched for.
pub(crate) const UNREADABLE: u32 = 1;

#[derive(Clone, Copy)]
pub(crate) struct Table<'a> {
    pub disk: &'a Disk,
    pub place: ChecksumTable,
}

/// A private copy of a block of the table.
pub(crate) struct Page {
    pub at: BlockNumber,
    /// The blocks whose entries it has.
    pub covers: Region,
    pub bytes: Box<Block>,
}

impl Page {
    fn offset(&self, block: BlockNumber) -> usize {
        BODY.start + (block - self.covers.start) as usize * u32::SIZE
    }

    pub fn get(&self, block: BlockNumber) -> u32 {
        u32::at(&self.bytes[..], self.offset(block)).unwrap_or(0)
    }

    pub fn set(&mut self, block: BlockNumber, entry: u32) {
        let offset = self.offset(block);
        self.bytes[offset..][..u32::SIZE].copy_from_slice(&entry.encode());
    }
}

pub(crate) fn each_block(region: Region) -> impl Iterator<Item = BlockNumber> {
    (region.start.0..region.end().0).map(BlockNumber)
}

impl<'a> Table<'a> {
    /// The table of a volume whose data has checksums.
    pub fn of(disk: &'a Disk) -> Option<Self> {
        disk.volume.superblock().checksums().map(|place| Self { disk, place })
    }

    /// The blocks that it takes of the data region, if it lies there.
    pub fn inside_data(self) -> Option<Region> {
        Some(self.place.region).filter(|own| self.disk.geometry.data.contains(*own))
    }

    pub fn pages(self) -> u64 {
        ChecksumTable::blocks_for(self.disk.geometry.data.blocks)
    }

    pub fn header(self, page: &Page) -> Header {
        ChecksumTable::header(page.at, self.disk.seed)
    }

    /// The table's block `index`, without entries.
    pub fn blank(self, index: u64) -> Page {
        let data = self.disk.geometry.data;
        let start = data.start + index * CHECKSUMS_PER_BLOCK;
        let covers = Region { start, blocks: CHECKSUMS_PER_BLOCK.min(data.end() - start) };
        Page { at: self.place.region.start + index, covers, bytes: Box::new([0; BLOCK_SIZE]) }
    }

    /// The table's block `index` as it reads, and whether it is intact. A miss reads `ahead` more.
    pub fn read(self, index: u64, ahead: u64) -> Result<(Page, bool)> {
        let mut page = self.blank(index);
        let ahead = ahead.min(self.pages() - index - 1) as u32;
        let buffer = self.disk.volume.platform().read(page.at, ahead)?;
        let block = buffer.lock();
        *page.bytes = *block;
        // A block that a repair has written gets its checksum at the next commit.
        let is_intact = self.has_header(&page) && (block.marks().checked || self.is_sealed(&page));
        Ok((page, is_intact))
    }

    pub fn has_header(self, page: &Page) -> bool {
        Header { checksum: 0, ..Header::of(&page.bytes) } == self.header(page)
    }

    fn is_sealed(self, page: &Page) -> bool {
        self.disk.seed.verify::<AnyHost>(&page.bytes, page.at).is_ok()
    }

    /// Writes `page` through the journal.
    pub fn write(self, page: &Page) -> Result {
        put(self.disk, &self.header(page), &page.bytes)
    }

    /// The entries that the data of `run`, which one page covers, calls for. None where it cannot be read.
    pub fn compute(self, run: Region) -> Result<Vec<(BlockNumber, Option<u32>)>> {
        let (volume, mut bytes) = (&self.disk.volume, vec![0; run.blocks as usize * BLOCK_SIZE]);
        volume.platform().read_blocks(run.start, &mut bytes)?;
        let (unreadable, has_log) =
            (self.disk.overlay().medium.unreadable(), volume.pinned_blocks() > 0);
        let entry = |data: &[u8]| ChecksumTable::entry(data_checksum::<AnyHost>(data));
        let entries = each_block(run).zip(bytes.chunks_exact(BLOCK_SIZE)).map(|(at, home)| {
            // Data that went through the log is not home yet.
            let logged = has_log.then(|| volume.platform().cached(at)).flatten();
            let own = logged.map_or_else(|| entry(home), |buffer| entry(&buffer.lock()[..]));
            (at, (!unreadable.contains_key(&at)).then_some(own))
        });
        Ok(entries.collect())
    }

    /// Gives the copies in `to` the entries of the blocks from `from` on, right or wrong.
    pub fn copy(self, from: BlockNumber, to: Region) -> Result {
        let index = |block| (block - self.disk.geometry.data.start) / CHECKSUMS_PER_BLOCK;
        let mut done = 0;
        while done < to.blocks {
            let (first, copy) = (from + done, to.start + done);
            let (source, has_entries) = self.read(index(first), 0)?;
            let (target, is_intact) = self.read(index(copy), 0)?;
            let mut target = if is_intact { target } else { self.blank(index(copy)) };
            let blocks =
                (to.blocks - done).min(source.covers.end() - first).min(target.covers.end() - copy);
            for offset in 0..blocks {
                target.set(copy + offset, if has_entries { source.get(first + offset) } else { 0 });
            }
            self.write(&target)?;
            done += blocks;
        }
        Ok(())
    }
}
