// SPDX-License-Identifier: GPL-2.0

//! The list of snapshots, and its second copy on a volume that has one.

use super::Ledger;
use crate::engine::base::{Epoch, Error, Platform, Result, Timestamp};
use crate::engine::format::{
    snapshot_key, Field, Item, Key, LedgerTree, SnapshotValue, MAX_SNAPSHOT_NAME,
};
use crate::engine::transaction::{Reader, Transaction};
use crate::engine::tree::Tree;
use core::ops::Range;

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

/// The snapshot in `item`, which the volume's counters must allow.
fn parse<P: Platform>(reader: Reader<'_, P>, item: &Item<'_>) -> Result<Snapshot> {
    let snapshot = Snapshot::parse(item)?;
    let is_past = reader.store().snapshots_see(snapshot.epoch);
    item.require(is_past, "a snapshot is from the future").map(|()| snapshot)
}

/// Each tree that holds the list.
fn lists<P: Platform>(reader: Reader<'_, P>) -> impl Iterator<Item = Tree> {
    let has_copy = reader.superblock().features.has_snapshot_list_copy();
    let copy = has_copy.then(|| Tree::of_snapshot_list_copy(reader.geometry()));
    [Tree::of_ledger(reader.geometry(), LedgerTree::Snapshots)].into_iter().chain(copy)
}

impl<P: Platform> Ledger<P> {
    /// The oldest snapshot with one of `keys` that `is_wanted`.
    pub(crate) fn first_snapshot(
        &self,
        reader: Reader<'_, P>,
        keys: Range<Key>,
        is_wanted: impl Fn(&Snapshot) -> bool,
    ) -> Result<Option<Snapshot>> {
        let _ledger = self.read();
        Tree::of_ledger(reader.geometry(), LedgerTree::Snapshots)
            .scan(reader, keys, |item| Ok(Some(parse(reader, &item)?).filter(&is_wanted)))
    }

    /// The epoch of the newest snapshot before `limit`, or 0.
    pub(crate) fn snapshot_before(&self, reader: Reader<'_, P>, limit: Key) -> Result<Epoch> {
        let _ledger = self.read();
        let list = Tree::of_ledger(reader.geometry(), LedgerTree::Snapshots);
        let newest = list.last_before(reader, limit, |item| parse(reader, &item))?;
        Ok(newest.map_or(Epoch(0), |snapshot| snapshot.epoch))
    }

    /// Ends the epoch, as the snapshot of a checked `name`. No other transaction runs.
    pub(crate) fn add_snapshot(
        &self,
        transaction: &mut Transaction<'_, P>,
        name: &[u8],
        created: Timestamp,
    ) -> Result<Snapshot> {
        let counters = &transaction.store().counters;
        let (epoch, inode_blocks) = (counters.epoch.epoch(), counters.inode_blocks.get() as u32);
        let next = Epoch(epoch.0.checked_add(1).ok_or(Error::NoSpace)?);
        let mut padded_name = [0; MAX_SNAPSHOT_NAME];
        padded_name.get_mut(..name.len()).ok_or(Error::Invalid)?.copy_from_slice(name);
        let value = SnapshotValue { created, inode_blocks, name: padded_name }.encode();
        let _ledger = self.write();
        for mut list in lists(transaction.reader()) {
            list.insert(transaction, snapshot_key(epoch), &[&value])?;
        }
        counters.latest.set_epoch(epoch);
        counters.epoch.set_epoch(next);
        Ok(Snapshot { epoch, created, inode_blocks, padded_name })
    }

    /// Takes a snapshot off the list, as the one being deleted. No other transaction runs.
    pub(crate) fn remove_snapshot(
        &self,
        transaction: &mut Transaction<'_, P>,
        epoch: Epoch,
    ) -> Result {
        let _ledger = self.write();
        transaction.store().counters.deleting.set_epoch(epoch);
        lists(transaction.reader())
            .try_for_each(|mut list| list.remove(transaction, snapshot_key(epoch)))
    }
}
