// SPDX-License-Identifier: GPL-2.0

//! Shortening a file, a transaction for each extent.

use crate::engine::base::{Error, FileBlock, Lock, Platform, Result};
use crate::engine::format::{InodeRecord, FILE_END};
use crate::engine::inode::{Body, Change, Inode};
use crate::engine::transaction::{Cost, Estimate, Priority, Reach};
use crate::engine::volume::{Update, Volume};

/// The inode may become an orphan, and a record of the ledger may be split or added.
const TRUNCATION: Cost = Cost::new(Priority::Removing, 2, 1, 1);

/// From which block on a file is being freed, if it is.
type Doomed = fn(&InodeRecord) -> Option<FileBlock>;

fn after_end(record: &InodeRecord) -> Option<FileBlock> {
    record.has(InodeRecord::TRUNCATING).then(|| FileBlock::at_or_after(record.size))
}

impl<P: Platform> Update<'_, P> {
    /// Frees some of what lies after the file's end, and returns whether more remains.
    fn truncate_step(&mut self, body: &mut Body<P>) -> Result<bool> {
        let after_end = FileBlock::at_or_after(body.record.size)..FILE_END;
        let has_more = self.unmap_step(body, after_end.clone())?.is_some()
            && body.first_extent(self.reader(), after_end)?.is_some();
        body.record.set(InodeRecord::TRUNCATING, has_more);
        Ok(has_more)
    }
}

impl<P: Platform> Volume<P> {
    /// Sets a file's size together with `change`, and frees all that lies after it.
    ///
    /// The first transaction makes the truncation happen. An orphan record covers the rest.
    pub fn set_size(&self, inode: &Inode<P>, size: u64, change: &Change) -> Result {
        self.prepare_size(inode, size)?;
        let end = FileBlock::at_or_after(size);
        let begin = |transaction: &mut Update<'_, P>, takes_step: bool| {
            transaction.remap(inode, |transaction, body| {
                body.pending.cancel(self, end..FILE_END, false)?;
                transaction.resize(body, size, change)?;
                body.record.set(InodeRecord::TRUNCATING, true);
                Ok(!takes_step || transaction.truncate_step(body)?)
            })
        };
        let with_step = || self.estimate_step(&TRUNCATION, inode, Some(end));
        let without = || {
            let copies = self.record_copies(&inode.body.read())?;
            let pays = self.pays_for(inode, end, copies)?;
            let estimate =
                Estimate::of_removal(&TRUNCATION, &self.store, copies, Reach::Everything);
            pays.then_some(estimate).ok_or(Error::NoSpace)
        };
        let has_more = match self.update_estimated(TRUNCATION, &with_step, |own| begin(own, true)) {
            // A snapshot has the first extent, but later ones may be worth freeing.
            Err(Error::NoSpace) => {
                self.update_estimated(TRUNCATION, &without, |own| begin(own, false))
            }
            outcome => outcome,
        }?;
        match has_more.then(|| self.finish_truncate(inode)) {
            // The size has changed. The next change to the file, or the next mount, goes on.
            Some(Err(Error::NoSpace)) | None => Ok(()),
            Some(result) => result,
        }
    }

    /// Frees what an interrupted [`Volume::set_size`] left after the file's end.
    pub fn finish_truncate(&self, inode: &Inode<P>) -> Result {
        let estimate = || {
            let start = after_end(&inode.body.read().record);
            start.map_or(Ok(Estimate::NOTHING), |_| self.estimate_step(&TRUNCATION, inode, start))
        };
        self.free_in_steps(inode, after_end, || {
            self.update_estimated(TRUNCATION, &estimate, |transaction| {
                transaction.remap(inode, |transaction, body| {
                    Ok(after_end(&body.record).is_some() && transaction.truncate_step(body)?)
                })
            })
        })
    }

    /// Calls `step` while it says that more remains.
    ///
    /// Unmapping what a snapshot has takes space. If that runs out, the newer extents go first.
    pub(super) fn free_in_steps(
        &self,
        inode: &Inode<P>,
        doomed: Doomed,
        step: impl Fn() -> Result<bool>,
    ) -> Result {
        let run = || {
            while step()? {}
            Ok(())
        };
        match run() {
            Err(Error::NoSpace) => self.free_new_extents(inode, doomed).and_then(|()| run()),
            outcome => outcome,
        }
    }

    #[cold]
    fn free_new_extents(&self, inode: &Inode<P>, doomed: Doomed) -> Result {
        let Some(first) = doomed(&inode.body.read().record) else { return Ok(()) };
        let mut start = first;
        loop {
            let Some(part) = self.next_new_extent(&inode.body.read(), start)? else {
                return Ok(());
            };
            let estimate = || self.estimate_step(&TRUNCATION, inode, Some(part.start));
            let outcome = self.update_estimated(TRUNCATION, &estimate, |transaction| {
                transaction.remap(inode, |transaction, body| {
                    // Another task may have finished the truncation, and written to the file.
                    if doomed(&body.record) != Some(first) {
                        return Ok(Some(FILE_END));
                    }
                    transaction.unmap_step(body, part.start..part.end())
                })
            });
            start = match outcome {
                Ok(Some(next)) => next,
                Ok(None) | Err(Error::NoSpace) => part.end(),
                Err(error) => return Err(error),
            };
        }
    }
}
