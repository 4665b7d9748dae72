// SPDX-License-Identifier: GPL-2.0

//! Reading blocks from the disk, judging those that fail, and correcting a flipped bit.

use super::list::Listing;
use super::{is_marked, mark, Cursor, Holding, Mask, Verdict, Window, WINDOW_BLOCKS};
use crate::engine::base::{
    Block, BlockNumber, Buffer, BufferGuard, Error, Platform, Result, BLOCK_SIZE,
};
use crate::engine::checksums::Checksums;
use crate::engine::format::{
    data_checksum, find_flipped_bit, ChecksumTable, Header, ItemKind, Region,
};
use crate::engine::transaction::{Cost, Priority, View};
use crate::engine::volume::Volume;

/// Reading through a gap of up to this many blocks is cheaper than another request.
const SHORT_GAP: usize = 16;

const GOOD: Verdict = Verdict::of(Verdict::GOOD);

/// What is needed of a block's bytes, so that they need not stay locked.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    Data(u32),
    Metadata {
        is_intact: bool,
    },
    /// A block of the table that has never had an entry.
    Uninitialised,
}

impl<P: Platform> Volume<P> {
    fn contents(&self, at: BlockNumber, is_data: bool, block: &Block) -> Contents {
        let (seed, table) = (self.journal().disk().seed, self.superblock().checksums());
        if is_data {
            Contents::Data(data_checksum::<P>(block))
        } else if table.is_some_and(|table| table.region.contains(Region::single(at)))
            && !ChecksumTable::is_initialised(&Header::of(block), at, seed)
        {
            Contents::Uninitialised
        } else {
            Contents::Metadata { is_intact: seed.verify::<P>(block, at).is_ok() }
        }
    }

    /// The entry of a block of data, or else the block of the table that should have it.
    fn entry(&self, at: BlockNumber) -> Result<u32, BlockNumber> {
        let reader = self.reader(View::Live);
        let table = Checksums::of(reader).ok_or(at)?;
        table.get_in_order(reader, at).map_err(|_| table.block_for(reader, at))
    }

    fn matches(&self, at: BlockNumber, contents: Contents) -> bool {
        match contents {
            Contents::Data(checksum) => self.entry(at) == Ok(ChecksumTable::entry(checksum)),
            Contents::Metadata { is_intact } => is_intact,
            // Unless the cache knows better.
            Contents::Uninitialised => self.platform().cached(at).is_none_or(|buffer| {
                let cached = self.contents(at, false, &buffer.lock());
                cached == Contents::Uninitialised
            }),
        }
    }

    /// If the log is ahead of the block's home, whether what will be written there is good.
    fn matches_in_log(&self, at: BlockNumber, is_data: bool) -> Option<bool> {
        let buffer = self.platform().cached(at)?;
        let block = buffer.lock();
        let marks = block.marks();
        if !marks.pinned && marks.changed == 0 {
            return None;
        }
        // Replay applies the log to a home that may be damaged.
        let unchecked = (!marks.checked).then(|| self.contents(at, is_data, &block));
        drop(block);
        Some(unchecked.is_none_or(|contents| self.matches(at, contents)))
    }

    /// Reads the blocks of `window`, and returns those that may be damaged.
    pub(super) fn find_suspects(&self, window: &Window) -> Result<Mask> {
        let Window { first, data, metadata } = window;
        let is_wanted = |index: &usize| is_marked(data, *index) || is_marked(metadata, *index);
        let is_possible = |index: usize| match *first + index as u64 {
            at if is_marked(data, index) => self.geometry().data.contains(Region::single(at)),
            at => at.0 < self.geometry().blocks,
        };
        if !(0..WINDOW_BLOCKS).filter(is_wanted).all(is_possible) {
            return Err(Error::Invalid);
        }
        let mut pages = P::allocate_pages((0..WINDOW_BLOCKS).rfind(is_wanted).unwrap_or(0) + 1)?;
        let (mut suspects, mut end) = (Mask::default(), 0);
        while let Some(start) = (end..WINDOW_BLOCKS).find(is_wanted) {
            end = start + 1;
            while let Some(next) = (end..WINDOW_BLOCKS.min(end + SHORT_GAP + 1)).find(is_wanted) {
                end = next + 1;
            }
            // After a failure, judging reads each block alone.
            let read = self.platform().read_pages(*first + start as u64, &mut pages, end - start);
            for index in (start..end).filter(is_wanted) {
                let at = *first + index as u64;
                let block =
                    pages[(index - start) * BLOCK_SIZE..].first_chunk().filter(|_| read.is_ok());
                let is_good_as = |is_data| {
                    block.is_some_and(|block| self.matches(at, self.contents(at, is_data, block)))
                        || read.is_ok() && self.matches_in_log(at, is_data) == Some(true)
                };
                if is_marked(data, index) && !is_good_as(true)
                    || is_marked(metadata, index) && !is_good_as(false)
                {
                    mark(&mut suspects, index);
                }
            }
        }
        Ok(suspects)
    }

    /// Whether a listing would still give the first block of `holding`.
    fn still_holds(&self, holding: &Holding) -> bool {
        let (block, mut holds) = (holding.region.start, false);
        let mut at = Cursor { kinds: holding.kind, ..holding.at };
        if holding.kind == Holding::DATA {
            at = at.at_key(ItemKind::Extent.key(holding.number.saturating_add(1), 0));
        }
        // An extent's key is that of its end, which can be in the next leaf.
        let steps = 1 + usize::from(holding.kind == Holding::DATA);
        Listing::run(self, at, steps, &mut |own, _| {
            holds = own.at.inode == at.inode && own.region.contains(Region::single(block));
            !holds
        });
        holds
    }

    /// Reads a block into `pages` unless the log has it, and says what is wrong with it.
    fn examine(&self, holding: &Holding, pages: &mut P::Pages) -> Verdict {
        let (at, is_data) = (holding.region.start, holding.kind == Holding::DATA);
        // This comes first, since a checkpoint can write the home at any moment.
        if let Some(is_good) = self.matches_in_log(at, is_data) {
            return if is_good { GOOD } else { Verdict::of(Verdict::MISMATCH) };
        }
        let read = self.platform().read_pages(at, pages, 1);
        let Some(block) = pages.first_chunk().filter(|_| read.is_ok()) else {
            return Verdict::of(Verdict::UNREADABLE);
        };
        match self.contents(at, is_data, block) {
            contents if self.matches(at, contents) => GOOD,
            Contents::Data(checksum) => match self.entry(at) {
                Err(table) => Verdict { kind: Verdict::NO_CHECKSUM, detail: table.0 },
                Ok(entry) => match find_flipped_bit(checksum ^ entry, BLOCK_SIZE) {
                    Some(bit) => Verdict { kind: Verdict::FLIPPED, detail: bit as u64 },
                    None => Verdict::of(Verdict::MISMATCH),
                },
            },
            _ => Verdict::of(Verdict::MISMATCH),
        }
    }

    fn check_holding(&self, holding: &Holding) -> Result {
        let is_possible = match holding.kind {
            Holding::DATA => self.geometry().data.contains(Region::single(holding.region.start)),
            Holding::METADATA => holding.region.start.0 < self.geometry().blocks,
            _ => false,
        };
        is_possible.then_some(()).ok_or(Error::Invalid)
    }

    /// The last word on the first block of `holding`.
    pub(super) fn judge(&self, holding: &Holding) -> Result<Verdict> {
        self.check_holding(holding)?;
        let mut pages = P::allocate_pages(1)?;
        let first = self.examine(holding, &mut pages);
        if first == GOOD {
            return Ok(first);
        }
        self.still_holds(holding);
        let _alone = self.journal().enter_alone();
        Ok(match first.kind {
            _ if !self.still_holds(holding) => Verdict::of(Verdict::GONE),
            // No race explains that, and a failing disk is too slow for transactions to wait for.
            Verdict::UNREADABLE => first,
            _ => self.examine(holding, &mut pages),
        })
    }

    /// Judges likewise, and durably corrects the block if the verdict is [`Verdict::FLIPPED`].
    ///
    /// The block keeps its place and its checksum, so each clone and snapshot that has it is mended.
    pub(super) fn repair(&self, holding: &Holding) -> Result<Verdict> {
        self.check_holding(holding)?;
        let mut pages = P::allocate_pages(1)?;
        let verdict = self.update_alone(Cost::new(Priority::Prepaid, 0, 0, 1), |transaction| {
            if !self.still_holds(holding) {
                return Ok(Verdict::of(Verdict::GONE));
            }
            let verdict = self.examine(holding, &mut pages);
            if verdict.kind == Verdict::FLIPPED {
                let block = pages.first_chunk_mut().ok_or(Error::Invalid)?;
                block[verdict.detail as usize / 8] ^= 1 << (verdict.detail % 8);
                transaction.write_data(holding.region.start, block)?;
            }
            Ok(verdict)
        })?;
        self.checkpoint().map(|()| verdict)
    }
}
