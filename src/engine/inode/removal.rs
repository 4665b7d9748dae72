// SPDX-License-Identifier: GPL-2.0

//! What removing an inode, or part of it, takes and gives back. Only a full volume asks.
//!
//! Making a file copies aside the blocks that its inode and its name go into, and writing data
//! does the same for the leaf that maps it. So what is newer than the newest snapshot can be
//! removed without more copies, and may use the last free blocks for the ledger's records.

use super::{Body, Inode};
use crate::engine::base::{Error, FileBlock, Lock, Platform, Result};
use crate::engine::format::{BlockKind, Extent, ItemKind, Key};
use crate::engine::transaction::{Cost, Estimate, Reach, View};
use crate::engine::volume::Volume;

impl<P: Platform> Volume<P> {
    /// Whether no snapshot has the inode.
    pub(in crate::engine) fn is_new(&self, inode: &Inode<P>) -> bool {
        let generation = inode.attributes().generation;
        let is_absent = self.ask_newest_snapshot(|view| match self.inode(view, inode.number) {
            Err(Error::Stale) => Ok(true),
            old => Ok(old?.attributes().generation != generation),
        });
        is_absent.unwrap_or(!self.store.has_snapshots())
    }

    /// How many blocks a change to the inode's record copies aside: one or none.
    pub(in crate::engine) fn record_copies(&self, body: &Body<P>) -> Result<u64> {
        self.reader(View::Live).needs_copy(body.tree.root_block(), BlockKind::Inodes).map(u64::from)
    }

    /// The most blocks that changing the inode's record and the items with `keys` copies aside.
    pub(in crate::engine) fn copies_for(
        &self,
        body: &Body<P>,
        keys: impl IntoIterator<Item = Key>,
    ) -> Result<u64> {
        keys.into_iter().try_fold(self.record_copies(body)?, |copies, key| {
            Ok(copies + body.tree.copies_towards(self.reader(View::Live), key)?)
        })
    }

    /// The first part of an extent, from `start` on, that no snapshot has.
    pub(in crate::engine) fn next_new_extent(
        &self,
        body: &Body<P>,
        start: FileBlock,
    ) -> Result<Option<Extent>> {
        body.tree.scan(self.reader(View::Live), ItemKind::Extent.keys_from(start.0 + 1), |item| {
            let extent = Extent::parse(&item, self.geometry())?;
            Ok((!self.store.snapshots_see(extent.birth))
                .then(|| extent.within(start..extent.end())))
        })
    }

    /// Whether unmapping the file from `start` on frees more than `copies` and their records take.
    pub(in crate::engine) fn pays_for(
        &self,
        inode: &Inode<P>,
        mut start: FileBlock,
        copies: u64,
    ) -> Result<bool> {
        let (body, mut freed) = (inode.body.read(), 0);
        while freed <= 2 * copies {
            let Some(extent) = self.next_new_extent(&body, start)? else { return Ok(false) };
            let (is_shared, blocks) = self.ledger.sharing(self.reader(View::Live), &extent)?;
            freed += if is_shared { 0 } else { blocks };
            start = extent.start + blocks;
        }
        Ok(true)
    }

    /// For one step that unmaps the file from `start` on, or with no `start` removes its first item.
    pub(in crate::engine) fn estimate_step(
        &self,
        cost: &Cost,
        inode: &Inode<P>,
        start: Option<FileBlock>,
    ) -> Result<Estimate> {
        let (is_new, body) = (self.is_new(inode), inode.body.read());
        let keys = start.map_or(Key::ALL, |start| ItemKind::Extent.keys_from(start.0 + 1));
        let first = body.tree.first(self.reader(View::Live), keys, |item| {
            let is_extent = ItemKind::of(item.key) == Some(ItemKind::Extent);
            Ok((item.key, is_extent.then(|| Extent::parse(&item, self.geometry())).transpose()?))
        })?;
        let extent = first.and_then(|(_, extent)| extent);
        // What stays of an extent gets a lower key, which may belong in another leaf.
        let cut = start.filter(|start| extent.is_some_and(|extent| extent.start < *start));
        let kept = cut.map(|end| ItemKind::Extent.key(end.0, 0));
        let copies = self.copies_for(&body, first.map(|(key, _)| key).into_iter().chain(kept))?;
        let reach = match extent {
            Some(extent) if !is_new && self.store.snapshots_see(extent.birth) => Reach::Removing,
            Some(extent) if extent.cloned => Reach::Uncloning,
            None if copies > 0 => Reach::Removing,
            _ => Reach::Everything,
        };
        Ok(Estimate::of_removal(cost, &self.store, copies, reach))
    }
}
