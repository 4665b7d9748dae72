// SPDX-License-Identifier: GPL-2.0

//! Named values of any length in an inode's tree: extended attributes and the targets of links.
//!
//! A header, the name and the value are joined and cut into items of [`MAX_VALUE`] bytes, whose
//! keys differ only in their minor part. A short blob is one item, and often fits in the inode.

use crate::engine::base::{Error, Platform, Result};
use crate::engine::format::{BlobHeader, Field, Item, Key, MAX_VALUE, MAX_XATTR_VALUE};
use crate::engine::transaction::{Reader, Transaction};
use crate::engine::tree::Tree;

/// A blob that a tree holds, or will.
#[derive(Clone, Copy)]
pub struct Blob {
    /// The key of the first item.
    key: Key,
    name_length: usize,
    /// Bytes in the whole value.
    pub value_length: usize,
}

impl Blob {
    pub(in crate::engine) fn new(key: Key, name: &[u8], value: &[u8]) -> Self {
        Self { key, name_length: name.len(), value_length: value.len() }
    }

    /// The blob whose first item is `item`, and its name.
    pub fn parse<'a>(item: &Item<'a>) -> Result<(Self, &'a [u8])> {
        let (BlobHeader { name_length, value_length }, rest) = item.split()?;
        let blob = Self {
            key: item.key,
            name_length: name_length.into(),
            value_length: value_length as usize,
        };
        rest.get(..blob.name_length)
            .filter(|name| blob.value_length <= MAX_XATTR_VALUE && !name.contains(&0))
            .map(|name| (blob, name))
            .ok_or(Error::corrupt(item.block, "an attribute or a link is impossible"))
    }

    fn prefix_length(&self) -> usize {
        BlobHeader::SIZE + self.name_length
    }

    fn items(&self) -> u32 {
        (self.prefix_length() + self.value_length).div_ceil(MAX_VALUE) as u32
    }

    /// The leaves that the items can fill beyond a first. A split leaves at least two in each.
    pub(in crate::engine) fn extra_leaves(&self) -> u64 {
        u64::from(self.items() / 2)
    }

    /// The bytes of the value that item `index` holds.
    fn part(&self, index: u32) -> core::ops::Range<usize> {
        let boundary = |index: u32| {
            (index as usize * MAX_VALUE).saturating_sub(self.prefix_length()).min(self.value_length)
        };
        boundary(index)..boundary(index + 1)
    }

    /// The key and the length of each item that the blob consists of.
    pub fn layout(self) -> impl Iterator<Item = (Key, usize)> {
        (0..self.items()).map(move |index| {
            let prefix = if index == 0 { self.prefix_length() } else { 0 };
            (Key::new(self.key.major, index), prefix + self.part(index).len())
        })
    }

    /// Copies the value to the start of `buffer`.
    pub(in crate::engine) fn read<P: Platform>(
        &self,
        tree: &Tree,
        reader: Reader<'_, P>,
        buffer: &mut [u8],
    ) -> Result {
        let value = buffer.get_mut(..self.value_length).ok_or(Error::OutOfRange)?;
        let mut index = 0;
        let finished =
            tree.scan(reader, self.key..Key::new(self.key.major, self.items()), |item| {
                let skipped = if index == 0 { self.prefix_length() } else { 0 };
                let part = &mut value[self.part(index)];
                let is_next = item.key.minor == index && item.value.len() == skipped + part.len();
                item.require(is_next, "part of an attribute or a link is wrong")?;
                part.copy_from_slice(&item.value[skipped..]);
                index += 1;
                Ok((index == self.items()).then_some(()))
            })?;
        finished
            .ok_or(Error::corrupt(tree.root_block(), "part of an attribute or a link is missing"))
    }

    /// Adds the blob that [`Blob::new`] made of `name` and `value`.
    pub(in crate::engine) fn insert<P: Platform>(
        &self,
        tree: &mut Tree,
        transaction: &mut Transaction<'_, P>,
        name: &[u8],
        value: &[u8],
    ) -> Result {
        let header = BlobHeader { name_length: name.len() as u8, value_length: value.len() as u32 };
        tree.insert(transaction, self.key, &[&header.encode(), name, &value[self.part(0)]])?;
        (1..self.items()).try_for_each(|index| {
            tree.insert(transaction, Key::new(self.key.major, index), &[&value[self.part(index)]])
        })
    }

    pub(in crate::engine) fn remove<P: Platform>(
        &self,
        tree: &mut Tree,
        transaction: &mut Transaction<'_, P>,
    ) -> Result {
        (0..self.items())
            .try_for_each(|index| tree.remove(transaction, Key::new(self.key.major, index)))
    }
}
