// SPDX-License-Identifier: GPL-2.0

//! Choosing inodes.
//!
//! A directory fills one block of the store at a time. So its files lie in the order that it lists
//! them, and tasks in different directories rarely share a block.

use super::Bitmap;
use crate::engine::format::BlockKind;
use crate::engine::{Error, InodeNumber, Lock, Platform, Result, Transaction};

impl<P: Platform> Transaction<'_, P> {
    /// Allocates an inode, if possible later in the block of `neighbour`.
    pub(in crate::engine) fn allocate_inode(
        &mut self,
        neighbour: InodeNumber,
    ) -> Result<InodeNumber> {
        let (volume, reader) = (self.volume, self.reader());
        let geometry = volume.geometry();
        let (bitmap, per_block) = (Bitmap::of_inodes(geometry), geometry.inodes_per_block());
        let mut rotor = volume.inode_rotor.write();
        if volume.counters.free_inodes.get() == 0 {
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
        let initialised = volume.counters.inode_blocks.get();
        let Some(bit) = found.filter(|bit| bit / per_block <= initialised) else {
            return Err(Error::corrupt(geometry.inode_bitmap.start, "the inode counts are wrong"));
        };

        bitmap.flip(self, bit..bit + 1, true)?;
        volume.counters.free_inodes.subtract(1);
        if bit / per_block == initialised {
            let at = geometry.inode_store.start + initialised;
            self.create(&volume.new_header(BlockKind::Inodes, at, InodeNumber(0)), |_| Ok(()))?;
            volume.counters.inode_blocks.add(1);
        }
        Ok(InodeNumber(bit as u32 + 1))
    }

    /// Frees an inode whose record already says that it is free.
    pub(in crate::engine) fn free_inode(&mut self, inode: InodeNumber) -> Result {
        let volume = self.volume;
        let bit = u64::from(inode.0).saturating_sub(1);
        let mut rotor = volume.inode_rotor.write();
        Bitmap::of_inodes(volume.geometry()).flip(self, bit..bit + 1, false)?;
        volume.counters.free_inodes.add(1);
        *rotor = bit.min(*rotor);
        Ok(())
    }
}
