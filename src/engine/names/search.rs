// SPDX-License-Identifier: GPL-2.0

//! Finding a name in a directory.
//!
//! The index leads from a name's hash to its position. Two hints spare the commonest searches that
//! walk: the second search for a name that is about to be created, and those of a program that
//! goes through a directory in the order of its listing.

use crate::engine::base::{name_hash, Error, Platform, Result};
use crate::engine::format::{
    check_name, indexed_position, name_hash_key, Entry, ItemKind, POSITION_LIMIT,
};
use crate::engine::inode::Body;
use crate::engine::transaction::Reader;

/// Names up to this many positions after the last one found count as being in order.
const NEARBY: u64 = 16;

/// Where a name is in a directory, or would go.
#[derive(Clone, Copy)]
pub(super) struct Search {
    pub(super) hash: u64,
    /// The entry and its position.
    pub(super) found: Option<(u64, Entry)>,
}

impl Search {
    pub(super) fn entry(&self) -> Option<Entry> {
        self.found.map(|(_, entry)| entry)
    }
}

impl<P: Platform> Body<P> {
    /// Looks `name` up in this directory.
    pub(super) fn search(&self, reader: Reader<'_, P>, name: &[u8]) -> Result<Search> {
        self.require_directory()?;
        check_name(name)?;
        let hash = name_hash(&reader.superblock().hash_seed, name);
        if self.hints.absent.get() == name_hash_key(hash, 0).major {
            return Ok(Search { hash, found: None });
        }
        let hint = self.hints.last.get();
        let (last, was_in_order) = (hint / 2, hint % 2 == 1);
        let nearby = if was_in_order { self.search_from(reader, last, name)? } else { None };
        let found = match nearby {
            Some(_) => nearby,
            None => self.search_index(reader, hash, name)?,
        };
        let (position, is_in_order) = found.map_or((last, false), |(position, _)| {
            (position, nearby.is_some() || (last + 1..=last + NEARBY).contains(&position))
        });
        self.hints.last.set(position * 2 + u64::from(is_in_order));
        Ok(Search { hash, found })
    }

    /// Compares `name` with the first two entries from `position` on.
    fn search_from(
        &self,
        reader: Reader<'_, P>,
        position: u64,
        name: &[u8],
    ) -> Result<Option<(u64, Entry)>> {
        let mut is_second = false;
        let found = self.tree.scan(reader, ItemKind::Entry.keys_from(position), |item| {
            let (entry, own) = Entry::parse(&item, reader.geometry())?;
            let found = (own == name).then(|| (ItemKind::number(item.key), entry));
            Ok((core::mem::replace(&mut is_second, true) || found.is_some()).then_some(found))
        })?;
        Ok(found.flatten())
    }

    fn search_index(
        &self,
        reader: Reader<'_, P>,
        hash: u64,
        name: &[u8],
    ) -> Result<Option<(u64, Entry)>> {
        let first = name_hash_key(hash, 0);
        let mut keys = first..name_hash_key(hash, POSITION_LIMIT - 1);
        while let Some((key, block)) =
            self.tree.first(reader, keys.clone(), |item| Ok((item.key, item.block)))?
        {
            let position = indexed_position(key);
            let candidate = self.tree.get(reader, ItemKind::Entry.key(position, 0), |item| {
                Entry::parse(&item, reader.geometry())
                    .map(|(entry, own)| (own == name).then_some(entry))
            })?;
            if let Some(entry) =
                candidate.ok_or(Error::corrupt(block, "an indexed name has no entry"))?
            {
                return Ok(Some((position, entry)));
            }
            keys.start = key.next();
        }
        if keys.start == first {
            self.hints.absent.set(first.major);
        }
        Ok(None)
    }
}
