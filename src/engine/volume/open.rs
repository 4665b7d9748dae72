// SPDX-License-Identifier: GPL-2.0

//! Opening a volume, and its counters in the state block.

use super::Volume;
use crate::engine::base::{
    BlockNumber, Epoch, Error, Lock, LockClass, OpenError, Platform, Result,
};
use crate::engine::format::{BlockKind, Field, State, Superblock, BODY};
use crate::engine::journal::{read_superblock, Disk, Journal, LogDamage};
use crate::engine::ledger::Ledger;
use crate::engine::space::Allocator;
use crate::engine::transaction::{Store, View};

impl<P: Platform> Volume<P> {
    /// Opens a volume for reading, with its journal replayed in memory.
    ///
    /// It gets past sectors that cannot be read where it can: see [`Volume::log_damage`].
    pub fn open(platform: P) -> Result<Self, OpenError> {
        let (superblock, is_backup) = readable_superblock(&platform)?;
        let mut volume = Self::replayed(platform, &superblock)?;
        if is_backup {
            volume.store.journal.note_unreadable(BlockNumber(0));
        }
        volume.store.journal.load_state()?;
        let damage = volume.log_damage();
        let state = match volume.stored_state() {
            // Reading the live files needs none of the counters.
            Err(_) if damage == Some(LogDamage::Unreadable(superblock.geometry.state)) => State {
                inode_blocks: superblock.geometry.inode_store.blocks as u32,
                epoch: Epoch(1),
                ..State::default()
            },
            other => other?,
        };
        volume.adopt(&state);
        if state.rollback == Epoch(0) {
            Ok(volume)
        } else {
            Err(OpenError::RollbackUnfinished)
        }
    }

    /// Replays the journal in memory and no more. The caller goes on to [`Volume::adopt`] a state.
    pub fn open_for_repair(platform: P, superblock: &Superblock) -> Result<Self, OpenError> {
        let volume = Self::replayed(platform, superblock)?;
        volume.check_nothing_was_unreadable()?;
        Ok(volume)
    }

    /// Writing would make permanent whatever opening had to do without.
    pub(super) fn check_nothing_was_unreadable(&self) -> Result {
        match self.log_damage() {
            Some(LogDamage::Unreadable(_)) => Err(Error::Io),
            _ => Ok(()),
        }
    }

    fn replayed(platform: P, superblock: &Superblock) -> Result<Self, OpenError> {
        let (volume, device) = (superblock.geometry.blocks, platform.device_blocks());
        if volume > device {
            return Err(OpenError::Truncated { volume, device });
        }
        let journal = Journal::open(Disk::new(platform, superblock))?;
        Ok(Self {
            open_snapshots: Lock::new(LockClass::Snapshots, Default::default())?,
            ledger: Ledger::new()?,
            allocator: Allocator::new(&journal.disk().superblock)?,
            store: Store::new(journal),
        })
    }

    /// The worst damage that opening the volume got past.
    pub fn log_damage(&self) -> Option<LogDamage> {
        self.journal().damage()
    }

    /// The counters in the state block, if they are possible.
    pub fn stored_state(&self) -> Result<State> {
        let problem = Error::corrupt(self.geometry().state, "the volume's counters are impossible");
        self.read_state()?.filter(|state| state.is_valid(self.geometry())).ok_or(problem)
    }

    pub(super) fn read_state(&self) -> Result<Option<State>> {
        let at = self.geometry().state;
        self.reader(View::Live).read(at, BlockKind::State, |block| Ok(State::at(block, BODY.start)))
    }

    /// Takes `state` as the truth, for the next commit to store.
    ///
    /// Nothing may be reserved, and nothing freed since the last checkpoint.
    pub fn adopt(&self, state: &State) {
        self.store.adopt(state);
        self.allocator.adopt(state);
    }
}

/// The superblock, and whether it is the backup. That is used only if the first cannot be read:
/// one that has been wiped or overwritten means that the volume is gone.
fn readable_superblock<P: Platform>(platform: &P) -> Result<(Superblock, bool), OpenError> {
    let last = BlockNumber(platform.device_blocks().saturating_sub(1));
    match read_superblock(platform, BlockNumber(0)) {
        Err(failure @ OpenError::Failed(Error::Io)) => read_superblock(platform, last)
            .ok()
            .filter(|backup| backup.geometry.backup_superblock() == last)
            .map(|backup| (backup, true))
            .ok_or(failure),
        other => Ok((other?, false)),
    }
}
