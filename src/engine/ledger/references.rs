// SPDX-License-Identifier: GPL-2.0

//! How many live extents map each data block, for the blocks where that is more than one.

use crate::engine::format::{Extent, Key, LedgerTree, Reference, Region};
use crate::engine::{BlockNumber, Lock, Platform, Result, Transaction, View, Volume};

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

impl<P: Platform> Volume<P> {
    /// The start of `region`, as far as one count holds. Needs the ledger's lock.
    fn first_run(&self, region: Region) -> Result<Run> {
        let keys = Key::new(region.start.0, 0).next()..Key::MAX;
        let next = self.ledger_tree(LedgerTree::References).first(
            self.reader(View::Live),
            keys,
            |item| Reference::parse(&item, self.geometry()),
        )?;
        let (record, end) = match next {
            Some(record) if record.region.start <= region.start => (next, record.region.end()),
            Some(record) => (None, record.region.start),
            None => (None, region.end()),
        };
        Ok(Run {
            region: Region { blocks: end.min(region.end()) - region.start, ..region },
            record,
        })
    }

    /// Whether a snapshot or a clone shares the start of `extent`, and for how many blocks.
    #[inline]
    pub(in crate::engine) fn sharing(&self, extent: &Extent) -> Result<(bool, u64)> {
        let in_snapshot = self.snapshots_see(extent.birth);
        if in_snapshot || !extent.cloned {
            return Ok((in_snapshot, extent.region.blocks));
        }
        let _ledger = self.ledger.read();
        self.first_run(extent.region).map(|run| (run.count() > 1, run.region.blocks))
    }
}

impl<P: Platform> Transaction<'_, P> {
    /// Gives the blocks of `run` a new count. Needs the ledger's lock.
    fn set_count(&mut self, run: &Run, count: u64) -> Result {
        let mut tree = self.volume.ledger_tree(LedgerTree::References);
        let new = Reference { region: run.region, count };
        let old = run.record.unwrap_or(Reference { count: 1, ..new });
        if old.region == new.region && old.count > 1 && count > 1 {
            return tree.replace(self, old.key(), new.key(), &new.encode());
        } else if old.count > 1 {
            tree.remove(self, old.key())?;
        }
        let part = |start, end| Reference { region: Region { start, blocks: end - start }, ..old };
        [part(old.region.start, new.region.start), new, part(new.region.end(), old.region.end())]
            .iter()
            .filter(|record| record.count > 1 && record.region.blocks > 0)
            .try_for_each(|record| tree.insert(self, record.key(), &[&record.encode()]))
    }

    /// Counts a new mapping of the blocks from `gained` on, and the end of the mapping `lost`.
    ///
    /// Handles as many of `blocks` as one step can, and returns how many that is.
    pub(in crate::engine) fn move_references(
        &mut self,
        mut blocks: u64,
        gained: Option<BlockNumber>,
        lost: Option<&Extent>,
    ) -> Result<u64> {
        let volume = self.volume;
        let counted = lost.filter(|lost| lost.cloned).map(|lost| lost.region.start);
        if let Some(lost) = lost {
            blocks = blocks.min(volume.group_room(lost.region.start));
        }
        let mut others_remain = false;
        if gained.is_some() || counted.is_some() {
            let _ledger = volume.ledger.write();
            for start in gained.into_iter().chain(counted) {
                blocks = volume.first_run(Region { start, blocks })?.region.blocks;
            }
            // Where the two partly overlap, the gain would split the run that is lost.
            if let Some((gained, lost)) =
                gained.zip(counted).filter(|(gained, lost)| gained != lost)
            {
                blocks = blocks.min(gained.0.abs_diff(lost.0));
            }
            if let Some(start) = gained {
                let run = volume.first_run(Region { start, blocks })?;
                self.set_count(&run, run.count() + 1)?;
            }
            if let Some(start) = counted {
                let run = volume.first_run(Region { start, blocks })?;
                others_remain = run.count() > 1;
                if others_remain {
                    self.set_count(&run, run.count() - 1)?;
                    volume.last_unshare.set(volume.journal.running());
                }
            }
        }
        match lost {
            Some(lost) if !others_remain => {
                self.release_data(&lost.prefix(blocks)).map(|()| blocks)
            }
            _ => Ok(blocks),
        }
    }
}
