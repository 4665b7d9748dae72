// SPDX-License-Identifier: GPL-2.0

//! Listing the blocks and the names that a view has, past any damage.

use super::{put, Cursor, Holding, Page};
use crate::engine::base::{Block, BlockNumber, Epoch, Error, InodeNumber, Platform, Result};
use crate::engine::format::{
    summary_blocks, BlockKind, Entry, Extent, Field, FileKind, Header, InodeRecord, Item, ItemKind,
    Key, LedgerTree, Region, CHECKSUMS_PER_BLOCK,
};
use crate::engine::space::Bitmap;
use crate::engine::transaction::{Reader, View};
use crate::engine::tree::Tree;
use crate::engine::volume::Volume;

/// Transactions wait for this many steps, each of which reads about one block.
const STEPS_PER_PAGE: usize = 256;

const LEDGER: [LedgerTree; 5] = [
    LedgerTree::Orphans,
    LedgerTree::References,
    LedgerTree::Snapshots,
    LedgerTree::Copies,
    LedgerTree::Retained,
];

/// Takes a holding and its name, or declines and so ends the listing there.
type Sink<'a> = &'a mut dyn FnMut(Holding, &[u8]) -> bool;

/// A listing under way. A step that is declined leaves the cursor where it can be repeated.
pub(super) struct Listing<'a, P: Platform> {
    volume: &'a Volume<P>,
    at: Cursor,
    sink: Sink<'a>,
    is_declined: bool,
    is_finished: bool,
}

fn view_of(epoch: Epoch) -> View {
    match epoch {
        Epoch(0) => View::Live,
        epoch => View::Snapshot(epoch),
    }
}

impl<P: Platform> Volume<P> {
    pub(super) fn list_holdings(&self, from: Cursor, reply: &mut Block) {
        let page = self.at_rest(|| {
            let (mut rest, mut holdings) = (&mut reply[Page::SIZE..], 0);
            let mut sink = |holding: Holding, name: &[u8]| {
                let room =
                    core::mem::take(&mut rest).split_at_mut_checked(Holding::SIZE + name.len());
                let Some((own, after)) = room else { return false };
                put(own, &holding);
                own[Holding::SIZE..].copy_from_slice(name);
                (rest, holdings) = (after, holdings + 1);
                true
            };
            let (next, is_last) = Listing::run(self, from, STEPS_PER_PAGE, &mut sink);
            Page { next, is_last: is_last.into(), holdings }
        });
        put(reply, &page);
    }

    fn has_view(&self, epoch: Epoch) -> bool {
        let is_listed = |before| {
            self.next_snapshot(Epoch(before))
                .is_ok_and(|next| next.is_some_and(|own| own.epoch == epoch))
        };
        epoch.0.checked_sub(1).is_none_or(is_listed)
    }
}

impl<'a, P: Platform> Listing<'a, P> {
    /// Takes up to `steps` steps. Returns where to go on, and whether that is the end.
    pub(super) fn run(
        volume: &'a Volume<P>,
        mut at: Cursor,
        steps: usize,
        sink: Sink<'a>,
    ) -> (Cursor, bool) {
        if !volume.has_view(at.newer) {
            at.kinds &= !Holding::SKIP_UNCHANGED;
        }
        let is_finished = !volume.has_view(at.epoch);
        let mut listing = Self { volume, at, sink, is_declined: false, is_finished };
        for _ in 0..steps {
            if listing.is_declined || listing.is_finished {
                break;
            } else if listing.at.inode == InodeNumber(0) {
                listing.step_in_volume();
            } else {
                listing.step_in_inode();
            }
        }
        (listing.at, listing.is_finished)
    }

    fn reader(&self) -> Reader<'a, P> {
        self.volume.reader(view_of(self.at.epoch))
    }

    fn emit(&mut self, kind: u32, number: u64, region: Region, name: &[u8]) {
        if self.at.kinds & kind != 0 && !self.is_declined {
            let holding =
                Holding { at: self.at, kind, name_length: name.len() as u32, number, region };
            self.is_declined = !(self.sink)(holding, name);
        }
    }

    /// Notes damage that affects `inodes`. What cannot be read is found when the disk is.
    fn note<T>(&mut self, outcome: Result<T>, inodes: u64) -> Option<T> {
        if let Err(Error::Corrupt { block, .. }) = outcome {
            self.emit(Holding::BROKEN, inodes, Region::single(block), &[]);
        }
        outcome.ok()
    }

    fn go_to(&mut self, next: Cursor) {
        if !self.is_declined {
            self.at = next;
        }
    }

    fn go_to_next_part(&mut self) {
        self.go_to(Cursor { part: self.at.part + 1, ..self.at.at_key(Key::ALL.start) });
    }

    fn skip_inodes(&mut self, inodes: u64) {
        let next = u32::try_from(u64::from(self.at.inode.0) + inodes);
        self.is_finished = next.is_err() && !self.is_declined;
        if let Ok(next) = next {
            self.go_to(Cursor { inode: InodeNumber(next), ..self.at.at_key(Key::ALL.start) });
        }
    }

    fn step_in_volume(&mut self) {
        let (superblock, geometry) = (self.volume.superblock(), self.volume.geometry());
        let tree = match self.at.part as usize {
            _ if self.at.epoch != Epoch(0) => return self.skip_inodes(1),
            0 => return self.list_snapshot(),
            1 => return self.list_fixed_blocks(),
            2 => return self.list_group(Bitmap::of_inodes(geometry), false),
            3 => return self.list_group(Bitmap::of_blocks(geometry), true),
            4 if !superblock.features.has_snapshot_list_copy() => return self.go_to_next_part(),
            4 => Tree::of_snapshot_list_copy(geometry),
            part => match LEDGER.get(part - 5) {
                Some(tree) => Tree::of_ledger(geometry, *tree),
                None => return self.skip_inodes(1),
            },
        };
        if self.list_leaf(&tree, None) {
            self.go_to_next_part();
        }
    }

    fn list_snapshot(&mut self) {
        let next = self.volume.next_snapshot(Epoch(self.at.minor));
        let Some(snapshot) = self.note(next, 0).flatten() else { return self.go_to_next_part() };
        self.emit(Holding::SNAPSHOT, snapshot.epoch.0.into(), Region::default(), snapshot.name());
        self.go_to(Cursor { minor: snapshot.epoch.0, ..self.at });
    }

    fn list_fixed_blocks(&mut self) {
        let geometry = self.volume.geometry();
        let singles =
            [BlockNumber(0), geometry.backup_superblock(), geometry.state, geometry.journal.start];
        let bitmaps = [
            (geometry.inode_bitmap, geometry.inodes.into()),
            (geometry.block_bitmap, geometry.data.blocks),
        ];
        let summaries =
            bitmaps.map(|(region, bits)| Region { blocks: summary_blocks(bits), ..region });
        for region in singles.map(Region::single).into_iter().chain(summaries) {
            self.emit(Holding::METADATA, 0, region, &[]);
        }
        self.go_to_next_part();
    }

    /// Lists the block of a group that has been used, and its part of the table of checksums.
    fn list_group(&mut self, bitmap: Bitmap, is_of_blocks: bool) {
        let group = self.at.major;
        if group >= bitmap.groups() {
            return self.go_to_next_part();
        }
        let summary = bitmap.summary(self.reader(), group);
        if self.note(summary, 0).is_some_and(|summary| summary != Bitmap::UNUSED) {
            self.emit(Holding::METADATA, 0, Region::single(bitmap.block_of(group)), &[]);
            if let Some(table) = self.volume.superblock().checksums().filter(|_| is_of_blocks) {
                let bits = bitmap.bits_of(group);
                let start = table.region.start + bits.start / CHECKSUMS_PER_BLOCK;
                let blocks = (bits.end - bits.start).div_ceil(CHECKSUMS_PER_BLOCK);
                self.emit(Holding::METADATA, 0, Region { start, blocks }, &[]);
            }
        }
        self.go_to(Cursor { major: group + 1, ..self.at });
    }

    /// Lists a block, and the copy that this view reads in its place.
    fn list_with_copy(&mut self, home: BlockNumber, kind: BlockKind, inodes: u64) {
        self.emit(Holding::METADATA, inodes, Region::single(home), &[]);
        let (volume, epoch) = (self.volume, self.at.epoch);
        let is_copied = |header: Header| header.changed > epoch;
        if epoch != Epoch(0) && self.header(Epoch(0), home, kind).is_ok_and(is_copied) {
            if let Ok(copy) = volume.find_copy(home, epoch) {
                self.emit(Holding::METADATA, inodes, Region::single(copy), &[]);
            }
        }
    }

    fn header(&self, epoch: Epoch, home: BlockNumber, kind: BlockKind) -> Result<Header> {
        self.volume.reader(view_of(epoch)).read(home, kind, |block| Ok(Header::of(block)))
    }

    /// Whether this snapshot lacks the block of inodes, or need not list it.
    ///
    /// Any change to an inode's tree changes the inode's block too.
    fn passes_over(&self, home: BlockNumber) -> bool {
        let Cursor { epoch, newer, kinds, .. } = self.at;
        let header = |view| self.header(view, home, BlockKind::Inodes);
        let is_unchanged = || header(newer).is_ok_and(|own| own.changed <= epoch);
        epoch != Epoch(0)
            && (header(Epoch(0)).is_ok_and(|own| own.born > epoch)
                || kinds & Holding::SKIP_UNCHANGED != 0 && is_unchanged())
    }

    fn step_in_inode(&mut self) {
        let (geometry, inode) = (self.volume.geometry(), self.at.inode);
        let initialised =
            geometry.inode_store.start + self.volume.store.counters.inode_blocks.get();
        let place = geometry.locate(inode).filter(|(home, _)| *home < initialised);
        let Some(((home, slot), tree)) = place.zip(Tree::of_inode(geometry, inode)) else {
            self.is_finished = true;
            return;
        };
        let per_block = geometry.inodes_per_block();
        let left = per_block - u64::from(inode.0 - 1) % per_block;
        if left == per_block && self.at.key() == Key::ALL.start {
            if self.passes_over(home) {
                return self.skip_inodes(left);
            }
            self.list_with_copy(home, BlockKind::Inodes, left);
        }
        let record = self.reader().read(home, BlockKind::Inodes, |block| {
            Ok(InodeRecord::at(block, slot.start).unwrap_or_default())
        });
        match self.note(record, left) {
            None => self.skip_inodes(left),
            Some(record) if record.is_free() || self.list_leaf(&tree, Some(&record)) => {
                self.skip_inodes(1)
            }
            Some(_) => {}
        }
    }

    /// Lists the nodes on the way to the cursor's key, and that leaf. Returns whether it is the last.
    fn list_leaf(&mut self, tree: &Tree, record: Option<&InodeRecord>) -> bool {
        let (reader, from, inodes) = (self.reader(), self.at.key(), u64::from(record.is_some()));
        let (end, descent) =
            tree.trace(reader, from, |node, kind| self.list_with_copy(node, kind, inodes));
        if self.note(descent, inodes).is_some() && !self.is_declined {
            let scan = tree.scan(reader, from..end, |item| {
                self.at = self.at.at_key(item.key);
                record.map_or(Ok(()), |record| self.list_item(record, &item))?;
                Ok(self.is_declined.then_some(()))
            });
            self.note(scan, inodes);
        }
        self.go_to(self.at.at_key(end));
        end == Key::MAX || end <= from
    }

    fn list_item(&mut self, record: &InodeRecord, item: &Item<'_>) -> Result {
        let (superblock, geometry) = (self.volume.superblock(), self.volume.geometry());
        match ItemKind::of(item.key) {
            Some(ItemKind::Extent) if superblock.checksums().is_some() && !record.is_exempt() => {
                let extent = Extent::parse(item, geometry)?;
                if !extent.unwritten {
                    self.emit(Holding::DATA, extent.start.0, extent.region, &[]);
                }
            }
            Some(ItemKind::Entry) => {
                let (entry, name) = Entry::parse(item, geometry)?;
                let is_directory = entry.kind == FileKind::Directory;
                let kind = if is_directory { Holding::DIRECTORY_NAME } else { Holding::FILE_NAME };
                self.emit(kind, entry.inode.0.into(), Region::default(), name);
            }
            _ => {}
        }
        Ok(())
    }
}
