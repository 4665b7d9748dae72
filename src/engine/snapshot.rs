// SPDX-License-Identifier: GPL-2.0

//! Taking, listing and deleting snapshots.
//!
//! Taking one only ends the epoch. The cost comes later, in `ledger::retention`, for what changes.

use super::format::{snapshot_key, Field, Item, Key, LedgerTree, Retained, SnapshotValue};
use super::{
    Cost, Epoch, Error, List, Lock, Platform, Priority, Result, Timestamp, View, Volume,
    MAX_SNAPSHOT_NAME,
};
use core::ops::Range;

/// Removing from the ledger allocates nothing, so deleting a snapshot works on a full volume.
pub(super) const LEDGER_REMOVAL: Cost = Cost::new(Priority::Prepaid, 0, 2, 1);

/// A snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// The epoch that it ended.
    pub epoch: Epoch,
    /// When it was taken.
    pub created: Timestamp,
    /// How many blocks of the inode store it sees.
    pub inode_blocks: u32,
    padded_name: [u8; MAX_SNAPSHOT_NAME],
}

impl Snapshot {
    /// The snapshot's name.
    pub fn name(&self) -> &[u8] {
        self.padded_name.split(|byte| *byte == 0).next().unwrap_or_default()
    }

    /// The snapshot in an item of [`LedgerTree::Snapshots`].
    pub fn parse(item: &Item<'_>) -> Result<Self> {
        let SnapshotValue { created, inode_blocks, name } = item.decode()?;
        let this =
            Self { epoch: Epoch(item.key.major as u32), created, inode_blocks, padded_name: name };
        let is_possible = this.epoch > Epoch(0)
            && snapshot_key(this.epoch) == item.key
            && check_snapshot_name(this.name()).is_ok();
        item.require(is_possible, "a snapshot's record is impossible").map(|()| this)
    }
}

/// Checks that a snapshot can have `name`, which must be usable as a mount option.
pub fn check_snapshot_name(name: &[u8]) -> Result<(), &'static str> {
    if name.is_empty() {
        Err("a snapshot's name cannot be empty")
    } else if name.len() > MAX_SNAPSHOT_NAME {
        Err("a snapshot's name can have at most 64 bytes")
    } else if name.iter().any(|byte| byte.is_ascii_control() || b" ,/\\\"'".contains(byte)) {
        Err("a snapshot's name must work as a mount option, so it cannot hold \
             spaces, commas, slashes, backslashes, quotes or control characters")
    } else {
        Ok(())
    }
}

/// Which retention records no snapshot but one needs.
struct Exclusive {
    /// Those that died after it and by the next snapshot,
    keys: Range<Key>,
    /// and were born after this, the previous one.
    previous: Epoch,
}

impl<P: Platform> Volume<P> {
    /// Calls `visit` on the snapshots with `keys`, oldest first, until it returns a value.
    fn scan_snapshots<R>(
        &self,
        keys: Range<Key>,
        mut visit: impl FnMut(Snapshot) -> Option<R>,
    ) -> Result<Option<R>> {
        let _ledger = self.ledger.read();
        self.ledger_tree(LedgerTree::Snapshots).scan(self.reader(View::Live), keys, |item| {
            let snapshot = Snapshot::parse(&item)?;
            item.require(
                snapshot.epoch <= self.counters.latest.epoch(),
                "a snapshot is from the future",
            )?;
            Ok(visit(snapshot))
        })
    }

    /// The oldest snapshot that is newer than `after`.
    pub fn next_snapshot(&self, after: Epoch) -> Result<Option<Snapshot>> {
        self.scan_snapshots(snapshot_key(after).next()..Key::MAX, Some)
    }

    /// The snapshot called `name`.
    pub fn find_snapshot(&self, name: &[u8]) -> Result<Option<Snapshot>> {
        self.scan_snapshots(Key::ALL, |snapshot| (snapshot.name() == name).then_some(snapshot))
    }

    /// The newest snapshot before `limit`, or epoch 0.
    fn snapshot_before(&self, limit: Key) -> Result<Epoch> {
        let mut newest = Epoch(0);
        self.scan_snapshots(Key::ALL.start..limit, |snapshot| {
            newest = snapshot.epoch;
            None::<()>
        })?;
        Ok(newest)
    }

    /// Takes a snapshot, durably. The caller has written back all data and holds off new writes.
    pub fn create_snapshot(&self, name: &[u8], now: Timestamp) -> Result<Snapshot> {
        check_snapshot_name(name).map_err(|_| Error::Invalid)?;
        let _open = self.open_snapshots.write();
        self.sweep()?;
        if self.find_snapshot(name)?.is_some() {
            return Err(Error::Exists);
        }
        let mut padded_name = [0; MAX_SNAPSHOT_NAME];
        padded_name[..name.len()].copy_from_slice(name);
        let snapshot =
            self.transact_alone(Cost::new(Priority::Rearranging, 1, 0, 0), |transaction| {
                let (epoch, inode_blocks) =
                    (self.counters.epoch.epoch(), self.counters.inode_blocks.get() as u32);
                let next = Epoch(epoch.0.checked_add(1).ok_or(Error::NoSpace)?);
                let value = SnapshotValue { created: now, inode_blocks, name: padded_name };
                let _ledger = self.ledger.write();
                self.ledger_tree(LedgerTree::Snapshots).insert(
                    transaction,
                    snapshot_key(epoch),
                    &[&value.encode()],
                )?;
                self.counters.latest.set_epoch(epoch);
                self.counters.epoch.set_epoch(next);
                transaction.depend_on_data(None)?;
                Ok(Snapshot { epoch, created: now, inode_blocks, padded_name })
            })?;
        self.commit().map(|()| snapshot)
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
        self.transact_alone(LEDGER_REMOVAL, |transaction| {
            let _ledger = self.ledger.write();
            self.counters.deleting.set_epoch(epoch);
            self.ledger_tree(LedgerTree::Snapshots).remove(transaction, snapshot_key(epoch))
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
            previous: self.snapshot_before(snapshot_key(epoch))?,
        })
    }

    /// The next retention record of `exclusive`, which moves past it.
    fn next_exclusive(&self, exclusive: &mut Exclusive) -> Result<Option<Retained>> {
        let _ledger = self.ledger.read();
        self.ledger_tree(LedgerTree::Retained).scan(
            self.reader(View::Live),
            exclusive.keys.clone(),
            |item| {
                exclusive.keys.start = item.key.next();
                Ok(Some(Retained::parse(&item, self.geometry())?)
                    .filter(|record| record.birth > exclusive.previous))
            },
        )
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
        let epoch = self.counters.deleting.epoch();
        if epoch == Epoch(0) {
            return Ok(());
        }
        // The snapshot must be gone for good before its data can be overwritten in place.
        self.commit()?;
        let latest = self.snapshot_before(Key::MAX)?;
        self.transact_alone(LEDGER_REMOVAL, |_| {
            self.counters.latest.set_epoch(latest);
            Ok(())
        })?;
        let (mut exclusive, mut freed) = (self.exclusive_to(epoch)?, 0);
        while let Some(record) = self.next_exclusive(&mut exclusive)? {
            self.transact(LEDGER_REMOVAL, |transaction| {
                transaction.forget_retained(&record)?;
                transaction.free_until_checkpoint(record.region)
            })?;
            freed += 1;
            if freed % RECORDS_PER_CHECKPOINT == 0 {
                self.checkpoint()?;
            }
        }
        self.transact_alone(LEDGER_REMOVAL, |_| {
            self.counters.deleting.set(0);
            Ok(())
        })?;
        self.checkpoint()
    }
}
