// SPDX-License-Identifier: GPL-2.0

//! How many live extents map each data block, for the blocks where that is more than one.

use super::{Commit, Ledger};
use crate::engine::base::{BlockNumber, Lock, Platform, Result};
use crate::engine::format::{Extent, Key, LedgerTree, Reference, Region, MAX_EXTENT_BLOCKS};
use crate::engine::space::Allocator;
use crate::engine::transaction::{Reader, Transaction};
use crate::engine::tree::Tree;

/// Blocks that all have the same count.
struct Run {
    region: Region,
    /// The record that covers them, unless their count is one.
    record: Option<Reference>,
}

impl Run {
    fn count(&self) -> u64 {
        self.record.map_or(1, |record| record.count)
    }
}

/// The first record that ends at or after `end`.
fn first_record<P: Platform>(reader: Reader<'_, P>, end: BlockNumber) -> Result<Option<Reference>> {
    let tree = Tree::of_ledger(reader.geometry(), LedgerTree::References);
    tree.first(reader, Key::new(end.0, 0)..Key::MAX, |item| {
        Reference::parse(&item, reader.geometry())
    })
}

/// The start of `region`, as far as one count holds.
fn first_run<P: Platform>(reader: Reader<'_, P>, region: Region) -> Result<Run> {
    let next = first_record(reader, region.start + 1)?;
    let (record, end) = match next {
        Some(record) if record.region.start <= region.start => (next, record.region.end()),
        Some(record) => (None, record.region.start),
        None => (None, region.end()),
    };
    Ok(Run { region: Region { blocks: end.min(region.end()) - region.start, ..region }, record })
}

/// Gives the blocks of `run` a new count.
fn set_count<P: Platform>(transaction: &mut Transaction<'_, P>, run: &Run, count: u64) -> Result {
    let mut tree = Tree::of_ledger(transaction.geometry(), LedgerTree::References);
    let new = Reference { region: run.region, count };
    let old = run.record.unwrap_or(Reference { count: 1, ..new });
    if old.region == new.region && old.count > 1 && count > 1 {
        return tree.replace(transaction, old.key(), new.key(), &new.encode());
    } else if old.count > 1 {
        tree.remove(transaction, old.key())?;
    }
    let part = |start, end| Reference { region: Region { start, blocks: end - start }, ..old };
    [part(old.region.start, new.region.start), new, part(new.region.end(), old.region.end())]
        .iter()
        .filter(|record| record.count > 1 && record.region.blocks > 0)
        .try_for_each(|record| tree.insert(transaction, record.key(), &[&record.encode()]))
}

/// Makes one record of the two that meet at `boundary`, if they have the same count.
fn join_at<P: Platform>(transaction: &mut Transaction<'_, P>, boundary: BlockNumber) -> Result {
    let reader = transaction.reader();
    let Some(left) = first_record(reader, boundary)?.filter(|own| own.region.end() == boundary)
    else {
        return Ok(());
    };
    let continues = |right: &Reference| {
        (right.region.start, right.count) == (boundary, left.count)
            && left.region.blocks + right.region.blocks <= MAX_EXTENT_BLOCKS
    };
    let Some(right) = first_record(reader, boundary + 1)?.filter(continues) else { return Ok(()) };
    let region = Region { blocks: left.region.blocks + right.region.blocks, ..left.region };
    let mut tree = Tree::of_ledger(reader.geometry(), LedgerTree::References);
    tree.replace(transaction, right.key(), right.key(), &Reference { region, ..right }.encode())?;
    tree.remove(transaction, left.key())
}

impl<P: Platform> Ledger<P> {
    /// Whether a clone shares the start of `extent`, and for how many blocks.
    #[inline]
    pub(crate) fn sharing(&self, reader: Reader<'_, P>, extent: &Extent) -> Result<(bool, u64)> {
        if !extent.cloned {
            return Ok((false, extent.region.blocks));
        }
        let _ledger = reader.share(&self.unshared)?;
        first_run(reader, extent.region).map(|run| (run.count() > 1, run.region.blocks))
    }

    /// Whether losing commits from the log could bring back another owner of some of `region`.
    pub(crate) fn was_lately_shared(&self, reader: Reader<'_, P>, region: Region) -> Result<bool> {
        Ok(self.last_unshare.get() != 0
            && reader.share(&self.unshared)?.first_in(region.start.0..region.end().0).is_some())
    }

    /// Forgets the owners that commits before `sequence` took away.
    pub(crate) fn checkpointed(&self, sequence: u64) {
        if self.last_unshare.get() != 0 {
            let mut unshared = self.unshared.write();
            unshared.retain(|span| span.value.0 >= sequence);
            if unshared.spans() == 0 {
                self.last_unshare.set(0);
            }
        }
    }

    /// Counts a new mapping of the blocks from `gained` on, and the end of the mapping `lost`.
    ///
    /// Handles as many of `blocks` as one step can, and returns how many that is.
    pub(crate) fn move_references(
        &self,
        transaction: &mut Transaction<'_, P>,
        allocator: &Allocator<P>,
        mut blocks: u64,
        gained: Option<BlockNumber>,
        lost: Option<&Extent>,
    ) -> Result<u64> {
        let reader = transaction.reader();
        let counted = lost.filter(|lost| lost.cloned).map(|lost| lost.region.start);
        if let Some(lost) = lost {
            blocks = blocks.min(allocator.group_room(lost.region.start));
        }
        let mut others_remain = false;
        if gained.is_some() || counted.is_some() {
            let mut unshared = self.unshared.write();
            for start in gained.into_iter().chain(counted) {
                blocks = first_run(reader, Region { start, blocks })?.region.blocks;
            }
            // Where the two partly overlap, the gain would split the run that is lost.
            if let Some((gained, lost)) =
                gained.zip(counted).filter(|(gained, lost)| gained != lost)
            {
                blocks = blocks.min(gained.0.abs_diff(lost.0));
            }
            if let Some(start) = gained {
                let run = first_run(reader, Region { start, blocks })?;
                set_count(transaction, &run, run.count() + 1)?;
            }
            if let Some(start) = counted {
                let run = first_run(reader, Region { start, blocks })?;
                others_remain = run.count() > 1;
                if others_remain {
                    set_count(transaction, &run, run.count() - 1)?;
                }
                if run.count() == 2 {
                    let running = reader.store().journal.running();
                    unshared.clear(start.0..start.0 + blocks)?;
                    unshared.insert(start.0..start.0 + blocks, Commit(running))?;
                    self.last_unshare.set(running);
                }
            }
            for start in gained.into_iter().chain(counted.filter(|_| others_remain)) {
                join_at(transaction, start)?;
                join_at(transaction, start + blocks)?;
            }
        }
        match lost {
            Some(lost) if !others_remain => {
                let region = lost.prefix(blocks).region;
                self.release(transaction, allocator, region, lost.birth).map(|()| blocks)
            }
            _ => Ok(blocks),
        }
    }
}
