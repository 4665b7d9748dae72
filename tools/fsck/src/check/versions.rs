// SPDX-License-Identifier: GPL-2.0

//! Which version of a metadata block each view sees.
//!
//! This is the rule of the engine's reader, except that it goes on where that would give up.

use crate::disk::{Disk, Stored};
use simplefs_engine::engine::format::{BlockKind, Header, SnapshotValue};
use simplefs_engine::engine::{BlockNumber, Epoch, Platform, Result, View};
use std::cell::Cell;
use std::collections::BTreeMap;

const BLOCKS_PER_READ: u32 = 16;

/// The live volume, or a snapshot.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Moment {
    /// Nothing that it sees is newer than this.
    pub epoch: Epoch,
    /// How many blocks of the inode store it sees.
    pub inode_blocks: u32,
    pub snapshot: Option<SnapshotValue>,
}

impl Moment {
    pub fn is_live(&self) -> bool {
        self.snapshot.is_none()
    }

    pub fn view(&self) -> View {
        if self.is_live() {
            View::Live
        } else {
            View::Snapshot(self.epoch)
        }
    }

    pub fn name(&self) -> Option<Vec<u8>> {
        Some(self.snapshot?.name.into_iter().take_while(|byte| *byte != 0).collect())
    }
}

/// The old contents of a metadata block.
#[derive(Clone, Default)]
pub(crate) struct CopiedBlock {
    pub address: BlockNumber,
    pub birth: Epoch,
    /// Its header and its home's say that they belong together.
    pub matches_home: bool,
    /// A snapshot has been found to see it.
    pub is_seen: Cell<bool>,
}

/// The copies, by their home and the epoch in which that changed.
pub(crate) type Copies = BTreeMap<(BlockNumber, Epoch), CopiedBlock>;

/// A metadata block as one view sees it.
pub(crate) struct Version {
    pub block: Stored,
    /// Where it is, unless the copy that the view needs is missing.
    pub address: Option<BlockNumber>,
    /// The header at its home.
    pub home: Header,
    /// Snapshots back to this epoch see the same.
    pub since: Epoch,
    /// The engine can read it too.
    pub is_sound: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Versions<'a> {
    pub disk: &'a Disk,
    pub copies: &'a Copies,
    /// The live volume's epoch.
    pub present: Epoch,
}

impl Versions<'_> {
    /// Whether the epochs in a block's header can be relied on.
    pub fn is_dated(&self, block: &Stored) -> bool {
        let Header { born, changed, .. } = block.header;
        block.is_intact && Epoch(0) < born && born <= changed && changed <= self.present
    }

    pub fn resolve(&self, moment: &Moment, at: BlockNumber, kind: BlockKind) -> Result<Version> {
        let block = self.disk.read(at, kind)?;
        let (home, epoch) = (block.header, moment.epoch);
        let is_sound = if kind.in_snapshots() { self.is_dated(&block) } else { block.is_intact };
        let since = home.changed.min(epoch);
        let at_home = Version { block, address: Some(at), home, since, is_sound };
        if moment.is_live() || (is_sound && home.changed <= epoch) {
            return Ok(at_home);
        }
        let mut later = self.copies.range((at, Epoch(epoch.0 + 1))..=(at, Epoch(u32::MAX)));
        Ok(match later.next() {
            Some((_, copy)) if copy.birth <= epoch => {
                copy.is_seen.set(true);
                let block = self.disk.read(copy.address, kind)?;
                let is_sound = is_sound
                    && home.born <= epoch
                    && self.is_dated(&block)
                    && block.header.changed == copy.birth;
                let since = copy.birth.max(home.born).min(epoch);
                Version { block, address: Some(copy.address), home, since, is_sound }
            }
            None if !is_sound => at_home,
            _ => Version { block: Stored::lost(), address: None, home, since, is_sound: false },
        })
    }

    /// The version of the inode store's block `index`.
    pub fn inodes(&self, moment: &Moment, index: u32) -> Result<Version> {
        let home = self.disk.store_block(index);
        // The live store is read from its start to its end, but a snapshot's only here and there.
        if moment.is_live() && index % BLOCKS_PER_READ == 0 && index < moment.inode_blocks {
            let blocks = BLOCKS_PER_READ.min(moment.inode_blocks - index);
            self.disk.volume.platform().read(home, blocks - 1)?;
        }
        self.resolve(moment, home, BlockKind::Inodes)
    }
}
