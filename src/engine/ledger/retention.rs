// SPDX-License-Identifier: GPL-2.0

//! Keeping what snapshots see.
//!
//! Before a metadata block that a snapshot sees is changed, its contents are copied aside. A block
//! that a snapshot sees is retained rather than freed. That goes for the home of a copy too, so
//! a snapshot can always look at the home first, and a rollback can always put the copy back.

use crate::engine::format::{
    copy_key, BlockKind, Extent, Field, Header, Key, LedgerTree, Region, Retained, BODY,
};
use crate::engine::{
    BlockNumber, Buffer, Epoch, Error, InodeNumber, List, Lock, Platform, Result, Transaction,
    View, Volume,
};

impl<P: Platform> Volume<P> {
    #[inline]
    pub(in crate::engine) fn has_snapshots(&self) -> bool {
        self.counters.latest.get() != 0
    }

    /// Whether a snapshot sees something that has been as it is since `epoch`.
    #[inline]
    pub(in crate::engine) fn snapshots_see(&self, epoch: Epoch) -> bool {
        self.has_snapshots() && epoch <= self.counters.latest.epoch()
    }

    /// The header of a block that is allocated now.
    pub fn new_header(&self, kind: BlockKind, address: BlockNumber, owner: InodeNumber) -> Header {
        let epoch = self.counters.epoch.epoch();
        Header { owner, born: epoch, changed: epoch, ..Header::new(kind, address) }
    }

    /// Where the contents that `home` had in `epoch` were copied.
    #[inline(never)]
    pub fn find_copy(&self, home: BlockNumber, epoch: Epoch) -> Result<BlockNumber> {
        let _ledger = self.ledger.read();
        let keys = copy_key(home, epoch).next()..Key::new(home.0 + 1, 0);
        let copy =
            self.ledger_tree(LedgerTree::Copies).first(self.reader(View::Live), keys, |item| {
                let copy = item.decode()?;
                let is_possible =
                    copy != home && self.geometry().data.contains(Region::single(copy));
                item.require(is_possible, "a copy's address is impossible").map(|()| copy)
            })?;
        copy.ok_or(Error::corrupt(home, "its copy for a snapshot is missing"))
    }
}

impl<P: Platform> Transaction<'_, P> {
    /// Copies the block in `buffer` for the snapshots that see it. It is checked, and not locked.
    #[inline(never)]
    pub(in crate::engine) fn copy_aside(&mut self, buffer: &P::Buffer) -> Result {
        let volume = self.volume;
        let _ledger = volume.ledger.write();
        let mut contents = P::Vec::<u8>::default();
        let header = {
            let block = buffer.lock();
            contents.extend_from_slice(&block[BODY])?;
            Header::of(&block)
        };
        // A task that changes another inode of this block may have come first.
        if !volume.snapshots_see(header.changed) {
            return Ok(());
        }
        let (home, now) = (buffer.number(), volume.counters.epoch.epoch());
        let copy = self.allocate_metadata()?;
        self.create(&Header { address: copy, ..header }, |editor| {
            editor.write(BODY.start, &contents)
        })?;
        volume.ledger_tree(LedgerTree::Copies).insert(
            self,
            copy_key(home, now),
            &[&copy.encode()],
        )?;
        self.record_retained(Region::single(copy), header.changed, Some(home))?;
        self.edit_locked(buffer, &mut buffer.lock(), |editor| {
            editor.put(0, &Header { changed: now, ..header })
        })
    }

    /// Needs the ledger's lock.
    fn record_retained(
        &mut self,
        region: Region,
        birth: Epoch,
        home: Option<BlockNumber>,
    ) -> Result {
        let record = Retained { region, birth, death: self.volume.counters.epoch.epoch(), home };
        self.volume.ledger_tree(LedgerTree::Retained).insert(
            self,
            record.key(),
            &[&record.encode()],
        )
    }

    fn retain(&mut self, region: Region, birth: Epoch) -> Result {
        let volume = self.volume;
        let _ledger = volume.ledger.write();
        self.record_retained(region, birth, None)
    }

    /// Frees or retains a node that an inode's tree no longer has.
    pub(in crate::engine) fn release_node(&mut self, node: BlockNumber) -> Result {
        let born = self.reader().read(node, BlockKind::Node, |block| Ok(Header::of(block).born))?;
        if self.volume.snapshots_see(born) {
            self.retain(Region::single(node), born)
        } else {
            self.free_metadata(node)
        }
    }

    /// Frees or retains data in one group that no live extent maps any more.
    pub(super) fn release_data(&mut self, extent: &Extent) -> Result {
        if self.volume.snapshots_see(extent.birth) {
            self.retain(extent.region, extent.birth)
        } else {
            self.free_data(extent.region)
        }
    }

    /// Removes a retention record, and that of its copy if it is one. The blocks stay allocated.
    pub(in crate::engine) fn forget_retained(&mut self, record: &Retained) -> Result {
        let volume = self.volume;
        let _ledger = volume.ledger.write();
        if let Some(home) = record.home {
            volume.ledger_tree(LedgerTree::Copies).remove(self, copy_key(home, record.death))?;
        }
        volume.ledger_tree(LedgerTree::Retained).remove(self, record.key())
    }
}
