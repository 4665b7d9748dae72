// SPDX-License-Identifier: GPL-2.0

//! Making the live volume what its newest snapshot sees. Only the tools do this.
//!
//! It takes many transactions, so the state block records the intent, and the volume does not
//! mount meanwhile. Between [`Volume::restore_snapshot`] and [`Volume::end_rollback`] the caller
//! rebuilds the bitmaps, the counters, the reference counts and the orphans, as fsck does.

use super::format::{BlockKind, Header, LedgerTree, Region, Retained, BODY};
use super::snapshot::LEDGER_REMOVAL;
use super::{BlockNumber, Epoch, Error, List, Platform, Result, Transaction, View, Volume};

impl<P: Platform> Volume<P> {
    /// Durably records the intent to roll back to `epoch`, which must be the newest snapshot.
    pub fn begin_rollback(&self, epoch: Epoch) -> Result {
        self.finish_snapshot_deletion()?;
        if epoch == Epoch(0) || epoch != self.counters.latest.epoch() {
            return Err(Error::Invalid);
        }
        self.set_rollback(epoch)
    }

    /// Puts back every block that has changed since the snapshot. Allocates nothing.
    ///
    /// Each step removes its own record, so after a crash this goes on where it stopped.
    pub fn restore_snapshot(&self) -> Result {
        let epoch = self.counters.rollback.epoch();
        let snapshot = self.next_snapshot(Epoch(epoch.0.checked_sub(1).ok_or(Error::Invalid)?))?;
        let snapshot = snapshot
            .filter(|snapshot| snapshot.epoch == epoch)
            .filter(|snapshot| {
                u64::from(snapshot.inode_blocks) <= self.geometry().inode_store.blocks
            })
            .ok_or(Error::corrupt(
                self.geometry().state,
                "the snapshot to roll back to is missing",
            ))?;
        let (retained, reader) = (self.ledger_tree(LedgerTree::Retained), self.reader(View::Live));
        while let Some(record) = retained.first(reader, Retained::keys_after(epoch), |item| {
            Retained::parse(&item, self.geometry())
        })? {
            self.transact(LEDGER_REMOVAL, |transaction| {
                if let Some(home) = record.home {
                    transaction.put_back(record.region.start, home)?;
                }
                transaction.forget_retained(&record)
            })?;
        }
        self.transact_alone(LEDGER_REMOVAL, |_| {
            self.counters.inode_blocks.set(snapshot.inode_blocks.into());
            Ok(())
        })?;
        // The log must not change blocks that are about to be marked free.
        self.checkpoint()
    }

    /// Durably withdraws the intent, so that the volume mounts again.
    pub fn end_rollback(&self) -> Result {
        self.set_rollback(Epoch(0))
    }

    fn set_rollback(&self, epoch: Epoch) -> Result {
        self.transact_alone(LEDGER_REMOVAL, |_| {
            self.counters.rollback.set_epoch(epoch);
            Ok(())
        })?;
        self.commit()
    }
}

impl<P: Platform> Transaction<'_, P> {
    fn put_back(&mut self, copy: BlockNumber, home: BlockNumber) -> Result {
        let in_store = self.volume.geometry().inode_store.contains(Region::single(home));
        let kind = if in_store { BlockKind::Inodes } else { BlockKind::Node };
        let mut contents = P::Vec::<u8>::default();
        let header = self.reader().read(copy, kind, |block| {
            contents.extend_from_slice(&block[BODY]).map(|()| Header::of(block))
        })?;
        self.create(&Header { address: home, ..header }, |editor| {
            editor.write(BODY.start, &contents)
        })
    }
}
