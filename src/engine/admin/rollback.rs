// SPDX-License-Identifier: GPL-2.0

//! Making the live volume what its newest snapshot sees. Only the tools do this.
//!
//! It takes many transactions, so the state block records the intent, and the volume does not
//! mount meanwhile. Between [`Volume::restore_snapshot`] and [`Volume::end_rollback`] the caller
//! rebuilds the bitmaps, the counters, the reference counts and the orphans, as fsck does.

use super::snapshot::LEDGER_REMOVAL;
use crate::engine::base::{BlockNumber, Epoch, Error, List, Platform, Result};
use crate::engine::format::{BlockKind, Header, Region, Retained, BODY};
use crate::engine::transaction::View;
use crate::engine::volume::{Update, Volume};

impl<P: Platform> Volume<P> {
    /// Durably records the intent to roll back to `epoch`, which must be the newest snapshot.
    pub fn begin_rollback(&self, epoch: Epoch) -> Result {
        self.finish_snapshot_deletion()?;
        if epoch == Epoch(0) || epoch != self.store.counters.latest.epoch() {
            return Err(Error::Invalid);
        }
        self.update_alone(LEDGER_REMOVAL, |_| {
            self.store.counters.rollback.set_epoch(epoch);
            // Inodes that are made afterwards get generations of their own, so old handles go stale.
            self.store.counters.epoch.set_epoch(Epoch(self.store.epoch().0.saturating_add(1)));
            Ok(())
        })?;
        self.commit()
    }

    /// Puts back every block that has changed since the snapshot. Allocates nothing.
    ///
    /// Each step removes its own record, so after a crash this goes on where it stopped.
    pub fn restore_snapshot(&self) -> Result {
        let epoch = self.store.counters.rollback.epoch();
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
        let (reader, keys) = (self.reader(View::Live), Retained::keys_after(epoch));
        while let Some(record) = self.ledger.scan_retained(reader, keys.clone(), Some)? {
            self.update(LEDGER_REMOVAL, |transaction| {
                if let Some(home) = record.home {
                    transaction.put_back(record.region.start, home)?;
                }
                self.ledger.forget_retained(transaction, &record)
            })?;
        }
        self.update_alone(LEDGER_REMOVAL, |_| {
            self.store.counters.inode_blocks.set(snapshot.inode_blocks.into());
            Ok(())
        })?;
        // The log must not change blocks that are about to be marked free.
        self.checkpoint()
    }

    /// Durably withdraws the intent, so that the volume mounts again.
    pub fn end_rollback(&self) -> Result {
        self.update_alone(LEDGER_REMOVAL, |_| {
            self.store.counters.rollback.set(0);
            Ok(())
        })?;
        self.commit()
    }
}

impl<P: Platform> Update<'_, P> {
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
