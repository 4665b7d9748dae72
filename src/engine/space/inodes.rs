// SPDX-License-Identifier: GPL-2.0

//! Choosing inodes.
//!
//! A directory fills one block of the store at a time. So its files lie in the order that it lists
//! them, and tasks in different directories rarely share a block.

use super::bitmap::Bitmap;
use super::Allocator;
use crate::engine::base::{Error, InodeNumber, Lock, Platform, Result};
use crate::engine::format::BlockKind;
use crate::engine::transaction::Transaction;

impl<P: Platform> Allocator<P> {
    /// Allocates an inode, if possible later in the block of `neighbour`.
    pub(crate) fn allocate_inode(
        &self,
        transaction: &mut Transaction<'_, P>,
        neighbour: InodeNumber,
    ) -> Result<InodeNumber> {
        let (store, reader) = (transaction.store(), transaction.reader());
        let geometry = store.geometry();
        let (bitmap, per_block) = (Bitmap::of_inodes(geometry), geometry.inodes_per_block());
        let mut rotor = self.inode_rotor.write();
        if self.free_inodes.get() == 0 {
            return Err(Error::NoInodes);
        }

        // An inode's bit is one below its number.
        let after_neighbour = u64::from(neighbour.0);
        let mut found = bitmap
            .first_clear(reader, after_neighbour..after_neighbour.next_multiple_of(per_block))?;
        for range in [*rotor..geometry.inodes.into(), 0..*rotor] {
            if found.is_none() {
                found = bitmap.first_clear(reader, range)?;
                *rotor = found.map_or(*rotor, |bit| (bit + 1).next_multiple_of(per_block));
            }
        }
        let initialised = store.counters.inode_blocks.get();
        let Some(bit) = found.filter(|bit| bit / per_block <= initialised) else {
            return Err(Error::corrupt(geometry.inode_bitmap.start, "the inode counts are wrong"));
        };

        bitmap.flip(transaction, bit..bit + 1, true)?;
        self.free_inodes.subtract(1);
        if bit / per_block == initialised {
            let at = geometry.inode_store.start + initialised;
            transaction
                .create(&store.new_header(BlockKind::Inodes, at, InodeNumber(0)), |_| Ok(()))?;
            store.counters.inode_blocks.add(1);
        }
        Ok(InodeNumber(bit as u32 + 1))
    }

    /// Frees an inode whose record already says that it is free.
    pub(crate) fn free_inode(
        &self,
        transaction: &mut Transaction<'_, P>,
        inode: InodeNumber,
    ) -> Result {
        let bit = u64::from(inode.0).saturating_sub(1);
        let mut rotor = self.inode_rotor.write();
        Bitmap::of_inodes(transaction.geometry()).flip(transaction, bit..bit + 1, false)?;
        self.free_inodes.add(1);
        *rotor = bit.min(*rotor);
        Ok(())
    }
}
