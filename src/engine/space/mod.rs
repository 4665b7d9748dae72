// SPDX-License-Identifier: GPL-2.0

//! Free blocks and free inodes.
//!
//! A block goes from free to reserved (counted, but not chosen), to claimed (chosen in memory
//! while its data is written), to allocated (set in the bitmap by the transaction that maps it).
//! A crash forgets reservations and claims, so they never need cleaning up. A freed block is held
//! until a checkpoint has taken the commit that freed it out of the log.

mod bitmap;
mod blocks;
mod inodes;
mod reservation;
mod runs;
mod trim;

pub use bitmap::Bitmap;
pub(super) use reservation::most_that_fits;
pub(super) use runs::Goal;

use crate::engine::base::{Counter, Lock, LockClass, Platform, Result};
use crate::engine::format::{Region, State, Superblock};
use runs::Runs;

/// What `df` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Blocks in the data region.
    pub blocks: u64,
    /// Those that are neither used nor reserved for data.
    pub free_blocks: u64,
    /// Those of them that new data can have.
    pub available_blocks: u64,
    /// Inodes in the store.
    pub inodes: u64,
    /// Those that are not used.
    pub free_inodes: u64,
}

/// The two bitmaps, and what is promised of them.
pub(crate) struct Allocator<P: Platform> {
    data: Region,
    inodes: u32,
    /// Clear bits in the block bitmap. Each is available, reserved or held.
    free_blocks: Counter,
    /// Free blocks that nobody has been promised.
    available: Counter,
    /// Free blocks that wait for a checkpoint or a discard.
    held: Counter,
    /// Free blocks, less those that are reserved for file data.
    unused: Counter,
    /// The reserved blocks that are for the metadata of pending writes.
    spares: Counter,
    /// The reserved blocks that are for data which takes the place of other data.
    replacing: Counter,
    /// How many reservations were refused only because of those two.
    postponements: Counter,
    /// Blocks that `df` does not show, so that a full volume can still be tidied.
    pool: u64,
    free_inodes: Counter,
    /// Guards the inode bitmap. The bit where the next search starts.
    inode_rotor: P::Lock<u64>,
    /// Guards the block bitmap.
    runs: P::Lock<Runs<P>>,
    /// Held alone during a discard, and shared by whoever needs its blocks back.
    discarding: P::Lock<()>,
}

impl<P: Platform> Allocator<P> {
    /// An allocator with nothing free, until [`Allocator::adopt`].
    pub(crate) fn new(superblock: &Superblock) -> Result<Self> {
        let geometry = &superblock.geometry;
        Ok(Self {
            data: geometry.data,
            inodes: geometry.inodes,
            free_blocks: Counter::new(0),
            available: Counter::new(0),
            held: Counter::new(0),
            unused: Counter::new(0),
            spares: Counter::new(0),
            replacing: Counter::new(0),
            postponements: Counter::new(0),
            pool: reservation::pool_for(superblock),
            free_inodes: Counter::new(0),
            inode_rotor: Lock::new(LockClass::InodeAllocator, 0)?,
            runs: Lock::new(LockClass::BlockAllocator, Runs::default())?,
            discarding: Lock::new(LockClass::Log, ())?,
        })
    }

    /// Takes the free counts of `state`. Nothing may be reserved or held.
    pub(crate) fn adopt(&self, state: &State) {
        self.free_blocks.set(state.free_blocks);
        self.available.set(state.free_blocks);
        self.unused.set(state.free_blocks);
        self.free_inodes.set(state.free_inodes.into());
        *self.inode_rotor.write() = 0;
    }

    /// `state` with the present free counts.
    pub(crate) fn count_in(&self, state: State) -> State {
        let (free_blocks, free_inodes) = (self.free_blocks.get(), self.free_inodes.get() as u32);
        State { free_blocks, free_inodes, ..state }
    }

    pub(crate) fn usage(&self) -> Usage {
        let free_blocks = self.unused.get();
        Usage {
            blocks: self.data.blocks,
            free_blocks,
            available_blocks: free_blocks.saturating_sub(self.pool),
            inodes: self.inodes.into(),
            free_inodes: self.free_inodes.get(),
        }
    }
}
