// SPDX-License-Identifier: GPL-2.0

//! A volume's commits and checkpoints, and starting and stopping its writing.

use super::Volume;
use crate::engine::base::{Epoch, OpenError, Platform, Result};
use crate::engine::format::{BlockKind, BODY, KNOWN_FEATURES};
use crate::engine::journal::Client;
use crate::engine::transaction::Transaction;

impl<P: Platform> Client for Volume<P> {
    fn before_commit(&self) -> Result {
        let (at, state) = (self.geometry().state, self.state());
        if self.read_state()? != Some(state) {
            Transaction::new(&self.store, self, 0)
                .edit(at, BlockKind::State, |editor| editor.put(BODY.start, &state))?;
        }
        Ok(())
    }

    fn checkpointed(&self, sequence: u64) {
        self.ledger.checkpointed(sequence);
        self.allocator.checkpointed(sequence);
    }

    fn needs_state_copy(&self) -> bool {
        // A repair may write before it has adopted a state.
        self.store.has_snapshots() || self.store.epoch() == Epoch(0)
    }
}

impl<P: Platform> Volume<P> {
    /// Makes every finished transaction and every completed data write durable.
    pub fn commit(&self) -> Result {
        self.journal().make_durable(self, self.journal().running())
    }

    /// Commits, writes every changed block home, and empties the log.
    pub fn checkpoint(&self) -> Result {
        self.journal().checkpoint(self)
    }

    /// Commits or checkpoints if some other task would soon have to, and so keeps it from waiting.
    pub fn work_ahead(&self) -> Result {
        self.journal().work_ahead(self)?;
        if self.allocator.holds_many_blocks() {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Allows changes, after writing home whatever replay has found.
    pub fn start_writing(&self) -> Result<(), OpenError> {
        let unknown = self.superblock().features.read_only & !KNOWN_FEATURES.read_only;
        if unknown != 0 {
            return Err(OpenError::ReadOnlyFeatures(unknown));
        }
        self.check_nothing_was_unreadable()?;
        Ok(self.journal().start_writing(self)?)
    }

    /// Leaves the volume clean on the disk, and refuses changes until it is started again.
    pub fn stop_writing(&self) -> Result {
        self.journal().stop_writing(self)
    }

    /// Notes on the disk, if the device allows, that fsck has work to do. The log is untouched.
    pub fn record_damage(&self) -> Result {
        self.set_damaged(true)
    }

    /// Sets or clears [`JournalHeader::DAMAGED`](crate::engine::format::JournalHeader::DAMAGED) on
    /// a volume that is open for writing.
    pub fn set_damaged(&self, damaged: bool) -> Result {
        self.journal().set_damaged(damaged)
    }

    /// Stops the journal as a power cut would, losing whatever is not committed.
    pub fn shut_down(&self) {
        self.journal().shut_down();
    }

    /// Whether a failure or [`Volume::shut_down`] has stopped the journal.
    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.journal().is_stopped()
    }

    /// Whether the volume is between [`Volume::start_writing`] and [`Volume::stop_writing`].
    pub fn is_writable(&self) -> bool {
        self.journal().is_writable()
    }

    /// Whether there is anything to commit.
    pub fn has_changes(&self) -> bool {
        self.journal().has_changes()
    }

    /// How many committed blocks stay in memory until the next checkpoint.
    pub fn pinned_blocks(&self) -> u64 {
        self.journal().pinned_blocks()
    }

    /// The flags in the journal's header.
    pub fn journal_flags(&self) -> u32 {
        self.journal().flags()
    }
}
