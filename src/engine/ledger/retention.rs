// SPDX-License-Identifier: GPL-2.0

//! Keeping what snapshots see.
//!
//! Before a metadata block that a snapshot sees is changed, its contents are copied aside. A block
//! that a snapshot sees is retained rather than freed. That goes for the home of a copy too, so
//! a snapshot can always look at the home first, and a rollback can always put the copy back.

use super::Ledger;
use crate::engine::base::{BlockNumber, Buffer, Epoch, Error, List, Platform, Result};
use crate::engine::format::{copy_key, Field, Header, Key, LedgerTree, Region, Retained, BODY};
use crate::engine::space::Allocator;
use crate::engine::transaction::{Reader, Transaction};
use crate::engine::tree::Tree;
use core::ops::Range;

/// Needs the ledger's lock.
fn record_retained<P: Platform>(
    transaction: &mut Transaction<'_, P>,
    region: Region,
    birth: Epoch,
    home: Option<BlockNumber>,
) -> Result {
    let record = Retained { region, birth, death: transaction.store().epoch(), home };
    let mut retained = Tree::of_ledger(transaction.geometry(), LedgerTree::Retained);
    retained.insert(transaction, record.key(), &[&record.encode()])
}

impl<P: Platform> Ledger<P> {
    /// Where the contents that `home` had in `epoch` were copied.
    #[inline(never)]
    pub(crate) fn find_copy(
        &self,
        reader: Reader<'_, P>,
        home: BlockNumber,
        epoch: Epoch,
    ) -> Result<BlockNumber> {
        let (_ledger, geometry) = (self.read(), reader.geometry());
        let keys = copy_key(home, epoch).next()..Key::new(home.0 + 1, 0);
        let copy = Tree::of_ledger(geometry, LedgerTree::Copies).first(reader, keys, |item| {
            let copy = item.decode()?;
            let is_possible = copy != home && geometry.data.contains(Region::single(copy));
            item.require(is_possible, "a copy's address is impossible").map(|()| copy)
        })?;
        copy.ok_or(Error::corrupt(home, "its copy for a snapshot is missing"))
    }

    /// Copies the block in `buffer` for the snapshots that see it. It is checked, and not locked.
    #[inline(never)]
    pub(crate) fn copy_aside(
        &self,
        transaction: &mut Transaction<'_, P>,
        allocator: &Allocator<P>,
        buffer: &P::Buffer,
    ) -> Result {
        let (_ledger, store) = (self.write(), transaction.store());
        let mut contents = P::Vec::<u8>::default();
        let header = {
            let block = buffer.lock();
            contents.extend_from_slice(&block[BODY])?;
            Header::of(&block)
        };
        // A task that changes another inode of this block may have come first.
        if !store.snapshots_see(header.changed) {
            return Ok(());
        }
        let (home, now) = (buffer.number(), store.epoch());
        let copy = allocator.allocate_metadata(transaction)?;
        transaction.create(&Header { address: copy, ..header }, |editor| {
            editor.write(BODY.start, &contents)
        })?;
        let mut copies = Tree::of_ledger(store.geometry(), LedgerTree::Copies);
        copies.insert(transaction, copy_key(home, now), &[&copy.encode()])?;
        record_retained(transaction, Region::single(copy), header.changed, Some(home))?;
        transaction.edit_locked(buffer, &mut buffer.lock(), |editor| {
            editor.put(0, &Header { changed: now, ..header })
        })
    }

    /// Frees or retains blocks in one group that the live volume has had since `birth`.
    pub(crate) fn release(
        &self,
        transaction: &mut Transaction<'_, P>,
        allocator: &Allocator<P>,
        region: Region,
        birth: Epoch,
    ) -> Result {
        if !transaction.store().snapshots_see(birth) {
            return allocator.free(transaction, region);
        }
        let _ledger = self.write();
        record_retained(transaction, region, birth, None)
    }

    /// Calls `visit` on the retention records with `keys`, until it returns a value.
    pub(crate) fn scan_retained<R>(
        &self,
        reader: Reader<'_, P>,
        keys: Range<Key>,
        mut visit: impl FnMut(Retained) -> Option<R>,
    ) -> Result<Option<R>> {
        let _ledger = self.read();
        Tree::of_ledger(reader.geometry(), LedgerTree::Retained)
            .scan(reader, keys, |item| Retained::parse(&item, reader.geometry()).map(&mut visit))
    }

    /// Removes a retention record, and that of its copy if it is one. The blocks stay allocated.
    pub(crate) fn forget_retained(
        &self,
        transaction: &mut Transaction<'_, P>,
        record: &Retained,
    ) -> Result {
        let (_ledger, geometry) = (self.write(), transaction.geometry());
        if let Some(home) = record.home {
            Tree::of_ledger(geometry, LedgerTree::Copies)
                .remove(transaction, copy_key(home, record.death))?;
        }
        Tree::of_ledger(geometry, LedgerTree::Retained).remove(transaction, record.key())
    }
}
