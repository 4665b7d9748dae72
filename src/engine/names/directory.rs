// SPDX-License-Identifier: GPL-2.0

//! A directory's entries and their index.
//!
//! Each entry gets the next position, which never changes and serves as its `readdir` cookie.

use super::search::Search;
use crate::engine::base::{Error, FileBlock, List, Lock, Platform, Result, Timestamp, BLOCK_SIZE};
use crate::engine::format::{
    check_name, name_hash_key, Entry, Field, FileKind, ItemKind, Key, FIRST_POSITION,
    POSITION_LIMIT,
};
use crate::engine::inode::{Body, Inode};
use crate::engine::transaction::{Cost, Estimate, Reach, View};
use crate::engine::volume::{Update, Volume};

const LISTING_READ_AHEAD: u64 = 15;

fn entry_key(position: u64) -> Key {
    ItemKind::Entry.key(position, 0)
}

impl<P: Platform> Body<P> {
    pub(super) fn require_directory(&self) -> Result {
        self.record.is(FileKind::Directory).then_some(()).ok_or(Error::NotDirectory)
    }

    /// Whether [`Update::set_entry`] can add a name.
    pub(super) fn check_can_add(&self) -> Result {
        if self.record.links == 0 {
            Err(Error::NotFound)
        } else if self.record.next_position >= POSITION_LIMIT - 1 {
            Err(Error::NoSpace)
        } else {
            Ok(())
        }
    }
}

impl<P: Platform> Update<'_, P> {
    /// Makes `name`, for which `search` was made, stand for `entry` or for nothing.
    ///
    /// The directory's link count follows its subdirectories.
    pub(super) fn set_entry(
        &mut self,
        directory: &mut Body<P>,
        name: &[u8],
        search: Search,
        entry: Option<Entry>,
        now: Timestamp,
    ) -> Result {
        let Body { tree, record, hints, .. } = directory;
        match (search.found, entry) {
            (None, None) => {}
            (None, Some(entry)) => {
                let position = record.next_position;
                hints.name_added();
                tree.insert(self, name_hash_key(search.hash, position), &[])?;
                tree.insert(self, entry_key(position), &[&entry.encode(), name])?;
                record.next_position += 1;
                record.size += 1;
            }
            (Some((position, _)), Some(entry)) => {
                tree.replace(self, entry_key(position), entry_key(position), &entry.encode())?;
            }
            (Some((position, _)), None) => {
                tree.remove(self, name_hash_key(search.hash, position))?;
                tree.remove(self, entry_key(position))?;
                let wrong_count = Error::corrupt(tree.root_block(), "a directory's size is wrong");
                record.size = record.size.checked_sub(1).ok_or(wrong_count)?;
                if record.size == 0 {
                    // Small positions suit programs with a 32-bit `off_t`.
                    record.next_position = FIRST_POSITION;
                }
            }
        }
        let subdirectories = |entry: Option<Entry>| {
            u32::from(entry.is_some_and(|entry| entry.kind == FileKind::Directory))
        };
        record.links =
            (record.links + subdirectories(entry)).saturating_sub(subdirectories(search.entry()));
        if record.links < 2 {
            return Err(Error::corrupt(tree.root_block(), "a directory's link count is wrong"));
        }
        (record.mtime, record.ctime) = (now, now);
        Ok(())
    }
}

impl<P: Platform> Inode<P> {
    /// Every entry that this directory has now lies before this position.
    pub fn end_position(&self) -> u64 {
        self.body.read().record.next_position
    }
}

impl<P: Platform> Volume<P> {
    /// What `name` stands for in `directory`.
    pub fn lookup(&self, directory: &Inode<P>, name: &[u8]) -> Result<Option<Entry>> {
        Ok(directory.body.read().search(self.reader(directory.view), name)?.entry())
    }

    /// What taking `name` from `inode` needs.
    ///
    /// It may use the last free blocks if no snapshot has the file, or if its newer data pays.
    pub(super) fn estimate_unlink(
        &self,
        cost: &Cost,
        directory: &Inode<P>,
        name: &[u8],
        inode: &Inode<P>,
    ) -> Result<Estimate> {
        let in_directory = {
            let body = directory.body.read();
            let search = body.search(self.reader(View::Live), name)?;
            let (position, _) = search.found.ok_or(Error::NotFound)?;
            self.copies_for(&body, [name_hash_key(search.hash, position), entry_key(position)])?
        };
        let copies = in_directory + self.record_copies(&inode.body.read())?;
        let is_last_name = inode.attributes().links == 1;
        let frees =
            self.is_new(inode) || is_last_name && self.pays_for(inode, FileBlock(0), copies)?;
        let reach = if frees { Reach::Everything } else { Reach::Removing };
        Ok(Estimate::of_removal(cost, &self.store, copies, reach))
    }

    /// Gives `emit` the position, name and entry of each name from `position` on, until it declines.
    ///
    /// No lock is held meanwhile, so `emit` may fault on a page of this volume.
    pub fn read_directory(
        &self,
        directory: &Inode<P>,
        mut position: u64,
        mut emit: impl FnMut(u64, &[u8], Entry) -> bool,
    ) -> Result {
        let mut batch = P::Vec::<u8>::default();
        batch.try_reserve(BLOCK_SIZE)?;
        while position < POSITION_LIMIT {
            batch.truncate(0);
            let next = self.copy_entries(directory, position, &mut batch)?;
            let mut rest = &batch[..];
            while let Some((at, name, entry, after)) = split_copied(rest) {
                if !emit(at, name, entry) {
                    return Ok(());
                }
                rest = after;
            }
            position = next.unwrap_or(POSITION_LIMIT);
        }
        Ok(())
    }

    /// Copies a block's worth of entries to `batch`, and returns the next one's position.
    fn copy_entries(
        &self,
        directory: &Inode<P>,
        from: u64,
        batch: &mut P::Vec<u8>,
    ) -> Result<Option<u64>> {
        let body = directory.body.read();
        body.require_directory()?;
        // A large directory's leaves lie together, in the order that they filled.
        let ahead =
            if body.record.blocks > 2 * LISTING_READ_AHEAD { LISTING_READ_AHEAD } else { 0 };
        let reader = self.reader(directory.view).reading_ahead(ahead);
        body.tree.scan(reader, ItemKind::Entry.keys_from(from), |item| {
            let (entry, name) = Entry::parse(&item, self.geometry())?;
            item.require(check_name(name).is_ok(), "a name is impossible")?;
            let position = ItemKind::number(item.key);
            let parts = [&position.encode()[..], &entry.encode(), &[name.len() as u8], name];
            if batch.len() + parts.iter().map(|part| part.len()).sum::<usize>() > BLOCK_SIZE {
                return Ok(Some(position));
            }
            parts.iter().try_for_each(|part| batch.extend_from_slice(part)).map(|()| None)
        })
    }
}

/// The first entry that [`Volume::copy_entries`] put in `batch`, and the rest.
fn split_copied(batch: &[u8]) -> Option<(u64, &[u8], Entry, &[u8])> {
    let (position, rest) = u64::split(batch)?;
    let (inode, rest) = Field::split(rest)?;
    let ([code, length], rest) = Field::split(rest)?;
    let (name, rest) = rest.split_at_checked(length.into())?;
    Some((position, name, Entry { inode, kind: FileKind::from_code(code)? }, rest))
}
