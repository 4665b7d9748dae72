// SPDX-License-Identifier: GPL-2.0

//! Recovery: applying the log's commits to pinned blocks in memory.
//!
//! Nothing is written, so this serves read-only devices too. A home may be torn or older than the
//! log, so blocks are checked at their first use, against the checksums that the log gave them.

use super::{read_journal_header, Log, LogReader};
use crate::engine::format::{
    granule_runs, Proof, Record, FRAME_BLOCKS, MAX_LOGGED_BLOCKS, MAX_PROOFS,
};
use crate::engine::{
    Buffer, BufferGuard, Error, List, Lock, Marks, Platform, Result, Volume, BLOCK_SIZE,
};

impl<P: Platform> Volume<P> {
    pub(in crate::engine) fn replay(&self) -> Result {
        let header = read_journal_header(&self.platform, &self.superblock)?;
        let mut log = self.journal.log.write();
        (log.first_sequence, log.flags) = (header.sequence, header.flags);
        let mut pages = P::allocate_pages(FRAME_BLOCKS)?;
        let end = self.find_end(header.sequence, &mut pages)?;
        if end > header.sequence {
            let mut frames =
                LogReader::new(&self.platform, &self.superblock, header.sequence, &mut pages);
            while let Some(frame) = frames.next_frame()?.filter(|frame| frame.header.sequence < end)
            {
                frame.each_record(|record| self.apply(&mut log, record))?;
            }
        }
        self.journal.running.set(end);
        self.journal.durable.set(end - 1);
        Ok(())
    }

    /// The sequence number of the first commit that does not count.
    fn find_end(&self, first: u64, pages: &mut P::Pages) -> Result<u64> {
        let mut frames = LogReader::new(&self.platform, &self.superblock, first, pages);
        let (mut end, mut proofs, mut last_proofs) =
            <(u64, P::Vec<Proof>, P::Vec<Proof>)>::default();
        while let Some(frame) = frames.next_frame()? {
            // Any later frame was written after the previous commit's flush.
            last_proofs.truncate(0);
            frame.each_record(|record| match record {
                Record::Proof(proof) if proofs.len() < MAX_PROOFS => proofs.push(proof),
                Record::Proof(_) => {
                    Err(Error::corrupt(frame.address, "a commit has too many proofs"))
                }
                Record::Change { .. } => Ok(()),
            })?;
            if frame.header.commits != 0 {
                end = frame.header.sequence + 1;
                core::mem::swap(&mut proofs, &mut last_proofs);
            }
        }
        for Proof { region, checksum } in last_proofs.iter() {
            let blocks = region.blocks as usize;
            self.platform.read_pages(region.start, pages, blocks)?;
            if P::crc32c(!0, &pages[..blocks * BLOCK_SIZE]) != *checksum {
                return Ok(end - 1);
            }
        }
        Ok(end.max(first))
    }

    fn apply(&self, log: &mut Log<P>, record: Record<'_>) -> Result {
        let Record::Change { block: at, fresh, mask, mut granules } = record else {
            return Ok(());
        };
        let buffer = if fresh { self.platform.zeroed(at)? } else { self.platform.read(at, 0)? };
        self.pin(log, &buffer)?;
        if log.pinned.len() as u64 > MAX_LOGGED_BLOCKS {
            return Err(Error::corrupt(
                self.geometry().journal.start,
                "the log changes too many blocks",
            ));
        }
        let mut block = buffer.lock();
        for run in granule_runs(mask) {
            let (bytes, rest) = granules.split_at_checked(run.len()).ok_or(Error::Invalid)?;
            block[run].copy_from_slice(bytes);
            granules = rest;
        }
        block.set_marks(Marks { checked: false, ..block.marks() });
        Ok(())
    }
}
