// SPDX-License-Identifier: GPL-2.0

//! An open volume: opening it, recovering it, and what it says of itself.

use super::counters::{Counter, Counters};
use super::format::{BlockKind, Field, Header, Seed, State, BODY};
use super::journal::Journal;
use super::space::{BlockAllocator, Reservations};
use super::{
    BlockNumber, Cost, Epoch, Error, Geometry, InodeNumber, Label, Lock, LockClass, OpenError,
    Platform, Priority, Result, Superblock, View,
};

/// A volume, shared by its live mount and those of its snapshots. Dropping it writes nothing.
pub struct Volume<P: Platform> {
    pub(super) superblock: Superblock,
    pub(super) seed: Seed,
    pub(super) counters: Counters,
    pub(super) reservations: Reservations,
    pub(super) journal: Journal<P>,
    /// The epoch of each snapshot that is open, as often as it is.
    pub(super) open_snapshots: P::Lock<P::Vec<Epoch>>,
    pub(super) ledger: P::Lock<()>,
    /// The last commit that lowered a reference count.
    pub(super) last_unshare: Counter,
    /// The bit of the inode bitmap where the next search starts.
    pub(super) inode_rotor: P::Lock<u64>,
    pub(super) block_allocator: P::Lock<BlockAllocator<P>>,
    /// Last, so that it outlives the buffers above.
    pub(super) platform: P,
}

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

/// Reads and checks the superblock, or its backup, at `address`.
pub fn read_superblock<P: Platform>(
    platform: &P,
    address: BlockNumber,
) -> Result<Superblock, OpenError> {
    if address.0 >= platform.device_blocks() {
        return Err(OpenError::NotSimplefs);
    }
    let mut pages = P::allocate_pages(1)?;
    platform.read_pages(address, &mut pages, 1)?;
    Superblock::parse::<P>(pages.first_chunk().ok_or(Error::Invalid)?, address)
}

impl<P: Platform> Volume<P> {
    /// Opens a volume for reading, with its journal replayed in memory.
    pub fn open(platform: P) -> Result<Self, OpenError> {
        let superblock = read_superblock(&platform, BlockNumber(0))?;
        let volume = Self::open_for_repair(platform, &superblock)?;
        let state = volume.stored_state()?;
        volume.adopt(&state);
        if state.rollback == Epoch(0) {
            Ok(volume)
        } else {
            Err(OpenError::RollbackUnfinished)
        }
    }

    /// Replays the journal in memory and no more. The caller goes on to [`Volume::adopt`] a state.
    pub fn open_for_repair(platform: P, superblock: &Superblock) -> Result<Self, OpenError> {
        let (volume, device) = (superblock.geometry.blocks, platform.device_blocks());
        if volume > device {
            return Err(OpenError::Truncated { volume, device });
        }
        let volume = Self {
            superblock: *superblock,
            seed: Seed::new::<P>(&superblock.uuid),
            counters: Counters::default(),
            reservations: Reservations::new(&superblock.geometry),
            journal: Journal::new(&platform, &superblock.geometry)?,
            open_snapshots: Lock::new(LockClass::Snapshots, Default::default())?,
            ledger: Lock::new(LockClass::Ledger, ())?,
            last_unshare: Counter::new(0),
            inode_rotor: Lock::new(LockClass::InodeAllocator, 0)?,
            block_allocator: Lock::new(LockClass::BlockAllocator, BlockAllocator::default())?,
            platform,
        };
        volume.replay()?;
        Ok(volume)
    }

    /// The counters in the state block, if they are possible.
    pub fn stored_state(&self) -> Result<State> {
        let at = self.geometry().state;
        let state = self
            .reader(View::Live)
            .read(at, BlockKind::State, |block| Ok(State::at(block, BODY.start)))?;
        state
            .filter(|state| state.is_valid(self.geometry()))
            .ok_or(Error::corrupt(at, "the volume's counters are impossible"))
    }

    /// The counters as they are in memory.
    pub fn state(&self) -> State {
        self.counters.get()
    }

    /// Takes `state` as the truth, for the next commit to store.
    ///
    /// Nothing may be reserved, and nothing freed since the last checkpoint.
    pub fn adopt(&self, state: &State) {
        self.counters.set(state);
        self.reservations.available.set(state.free_blocks);
        *self.inode_rotor.write() = 0;
    }

    /// Finishes the deletions and truncations that a crash interrupted. No live inode is open.
    pub fn recover(&self) -> Result {
        self.finish_snapshot_deletion()?;
        let mut last = InodeNumber(0);
        while let Some(number) = self.next_orphan(last)? {
            let inode = self.inode(View::Live, number).map_err(|error| match error {
                Error::Stale => Error::corrupt(self.geometry().state, "an orphan is not in use"),
                other => other,
            })?;
            let has_names = inode.attributes().links > 0;
            match if has_names { self.finish_truncate(&inode) } else { self.delete(&inode) } {
                // Snapshots fill the volume. The orphan can wait until one is deleted.
                Ok(()) | Err(Error::NoSpace) => last = number,
                failure => return failure,
            }
        }
        Ok(())
    }

    /// The platform that the volume was opened on.
    #[inline]
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// The superblock as it was when the volume was opened. For the label, see [`Volume::label`].
    #[inline]
    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// Where the volume's regions are.
    #[inline]
    pub fn geometry(&self) -> &Geometry {
        &self.superblock.geometry
    }

    /// How much of the volume is free.
    pub fn usage(&self) -> Usage {
        let free_blocks =
            self.counters.free_blocks.get().saturating_sub(self.reservations.delayed.get());
        Usage {
            blocks: self.geometry().data.blocks,
            free_blocks,
            available_blocks: free_blocks.saturating_sub(self.reservations.pool),
            inodes: self.geometry().inodes.into(),
            free_inodes: self.counters.free_inodes.get(),
        }
    }

    /// The volume's label.
    pub fn label(&self) -> Result<Label> {
        let _ledger = self.ledger.read();
        self.reader(View::Live).read(BlockNumber(0), BlockKind::Superblock, |block| {
            Ok(Superblock::at(block, BODY.start).unwrap_or(self.superblock).label)
        })
    }

    /// Changes the label, and writes both superblocks home, where `blkid` and mount read them.
    pub fn set_label(&self, label: Label) -> Result {
        let superblock = Superblock { label, ..self.superblock };
        self.transact(Cost::new(Priority::Prepaid, 0, 0, 2), |transaction| {
            // Each block is zeroed before it is filled, which no reader may see.
            let _ledger = self.ledger.write();
            [BlockNumber(0), self.geometry().backup_superblock()].into_iter().try_for_each(|at| {
                let header = Header::new(BlockKind::Superblock, at);
                transaction.create(&header, |editor| editor.put(BODY.start, &superblock))
            })
        })?;
        self.checkpoint()
    }
}
