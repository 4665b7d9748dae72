// SPDX-License-Identifier: GPL-2.0

//! Taking, listing and deleting snapshots.
//!
//! Taking one only ends the epoch. The cost comes later, in `ledger::retention`, for what changes.

use crate::engine::base::{Epoch, Error, List, Lock, Platform, Result, Timestamp};
use crate::engine::format::{snapshot_key, Key, Retained};
use crate::engine::ledger::{check_snapshot_name, Snapshot};
use crate::engine::transaction::{Cost, Priority, View};
use crate::engine::volume::Volume;
use core::ops::Range;

/// Removing from the ledger allocates nothing, so deleting a snapshot works on a full volume.
pub(super) const LEDGER_REMOVAL: Cost = Cost::new(Priority::Prepaid, 0, 2, 1);

/// Which retention records no snapshot but one needs.
struct Exclusive {
    /// Those that died after it and by the next snapshot,
    keys: Range<Key>,
    /// and were born after this, the previous one.
    previous: Epoch,
}

impl<P: Platform> Volume<P> {
    /// The oldest snapshot that is newer than `after`.
    pub fn next_snapshot(&self, after: Epoch) -> Result<Option<Snapshot>> {
        let keys = snapshot_key(after).next()..Key::MAX;
        self.ledger.first_snapshot(self.reader(View::Live), keys, |_| true)
    }

    /// The snapshot called `name`.
    pub fn find_snapshot(&self, name: &[u8]) -> Result<Option<Snapshot>> {
        self.ledger.first_snapshot(self.reader(View::Live), Key::ALL, |own| own.name() == name)
    }

    /// Takes a snapshot, durably. The caller has written back all data and holds off new writes.
    pub fn create_snapshot(&self, name: &[u8], now: Timestamp) -> Result<Snapshot> {
        let snapshot = self.cut_snapshot(name, now)?;
        self.commit().map(|()| snapshot)
    }

    /// The same, but the next commit makes it durable. Writes need not be held off for that.
    pub fn cut_snapshot(&self, name: &[u8], now: Timestamp) -> Result<Snapshot> {
        check_snapshot_name(name).map_err(|_| Error::Invalid)?;
        let _open = self.open_snapshots.write();
        self.sweep()?;
        if self.find_snapshot(name)?.is_some() {
            return Err(Error::Exists);
        }
        let lists = 1 + u64::from(self.superblock().features.has_snapshot_list_copy());
        self.update_alone(Cost::new(Priority::Rearranging, lists, 0, 0), |transaction| {
            let snapshot = self.ledger.add_snapshot(transaction, name, now)?;
            transaction.depend_on_data(None).map(|()| snapshot)
        })
    }

    /// Keeps the snapshot called `name` from being deleted, until [`Volume::close_snapshot`].
    pub fn open_snapshot(&self, name: &[u8]) -> Result<Epoch> {
        let mut open = self.open_snapshots.write();
        let epoch = self.find_snapshot(name)?.ok_or(Error::NotFound)?.epoch;
        open.try_reserve(1)?;
        open.push(epoch).map(|()| epoch)
    }

    /// Undoes one [`Volume::open_snapshot`].
    pub fn close_snapshot(&self, epoch: Epoch) {
        let mut open = self.open_snapshots.write();
        if let Some(index) = open.iter().position(|own| *own == epoch) {
            open.remove(index);
        }
    }

    /// Deletes a snapshot, and frees every block that nothing else holds.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result {
        let open = self.open_snapshots.write();
        self.sweep()?;
        let epoch = self.find_snapshot(name)?.ok_or(Error::NotFound)?.epoch;
        if open.contains(&epoch) {
            return Err(Error::Busy);
        }
        self.update_alone(LEDGER_REMOVAL, |transaction| {
            self.ledger.remove_snapshot(transaction, epoch)
        })?;
        self.sweep()
    }

    /// Finishes the deletion of a snapshot, if a crash interrupted one.
    pub fn finish_snapshot_deletion(&self) -> Result {
        let _open = self.open_snapshots.write();
        self.sweep()
    }

    fn exclusive_to(&self, epoch: Epoch) -> Result<Exclusive> {
        let next = self
            .next_snapshot(epoch)?
            .map_or(Key::MAX, |next| Retained::keys_after(next.epoch).start);
        Ok(Exclusive {
            keys: Retained::keys_after(epoch).start..next,
            previous: self.ledger.snapshot_before(self.reader(View::Live), snapshot_key(epoch))?,
        })
    }

    /// The next retention record of `exclusive`, which moves past it.
    fn next_exclusive(&self, exclusive: &mut Exclusive) -> Result<Option<Retained>> {
        self.ledger.scan_retained(self.reader(View::Live), exclusive.keys.clone(), |record| {
            exclusive.keys.start = record.key().next();
            (record.birth > exclusive.previous).then_some(record)
        })
    }

    /// How many blocks deleting the snapshot of `epoch` would free.
    pub fn snapshot_exclusive_blocks(&self, epoch: Epoch) -> Result<u64> {
        let (mut exclusive, mut blocks) = (self.exclusive_to(epoch)?, 0);
        while let Some(record) = self.next_exclusive(&mut exclusive)? {
            blocks += record.region.blocks;
        }
        Ok(blocks)
    }

    /// Frees what only the deleted snapshot held. Needs the lock of the open snapshots.
    fn sweep(&self) -> Result {
        /// Freed blocks are remembered in memory until a checkpoint.
        const RECORDS_PER_CHECKPOINT: u64 = 1 << 16;
        let epoch = self.store.counters.deleting.epoch();
        if epoch == Epoch(0) {
            return Ok(());
        }
        // The snapshot must be gone for good before its data can be overwritten in place.
        self.checkpoint()?;
        let latest = self.ledger.snapshot_before(self.reader(View::Live), Key::MAX)?;
        self.update_alone(LEDGER_REMOVAL, |_| {
            self.store.counters.latest.set_epoch(latest);
            Ok(())
        })?;
        let (mut exclusive, mut freed) = (self.exclusive_to(epoch)?, 0);
        while let Some(record) = self.next_exclusive(&mut exclusive)? {
            self.update(LEDGER_REMOVAL, |transaction| {
                self.ledger.forget_retained(transaction, &record)?;
                self.allocator.free(transaction, record.region)
            })?;
            freed += 1;
            if freed % RECORDS_PER_CHECKPOINT == 0 {
                self.checkpoint()?;
            }
        }
        self.update_alone(LEDGER_REMOVAL, |_| {
            self.store.counters.deleting.set(0);
            Ok(())
        })?;
        self.checkpoint()
    }
}
