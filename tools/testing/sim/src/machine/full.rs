// SPDX-License-Identifier: GPL-2.0

//! The way out of a full volume: what no snapshot holds can always be removed.

use super::{require, Attempt, Machine, Need, Stop};
use crate::operation::{How, Kind};
use simplefs_engine::engine::{FileBlock, FileKind, InodeNumber, Target, MAX_FILE_SIZE};

const FILLER: &str = "filler";

/// Takes a refusal, or a lack of space, as an answer.
fn tolerate(outcome: Attempt) -> Attempt {
    match outcome {
        Err(Stop::Refused | Stop::Full) => Ok(()),
        outcome => outcome,
    }
}

impl Machine {
    fn is_held(&self, number: InodeNumber) -> bool {
        let newest = self.state.snapshots.last();
        newest.is_some_and(|frozen| self.node(number).identity() < frozen.created)
    }

    /// When removing or truncating the file may fail for lack of space.
    pub(super) fn need_to_remove(&self, number: InodeNumber) -> Need {
        if self.is_held(number) {
            Need::Removal
        } else {
            Need::Freeing
        }
    }

    /// The blocks that only this file has, and how many runs of others it shares.
    fn holdings(&mut self, file: InodeNumber) -> Attempt<(u64, u64)> {
        let (inode, mut own, mut shared) = (self.handle(file)?, 0, 0);
        let mut rest = FileBlock(0)..FileBlock::containing(MAX_FILE_SIZE);
        while self.node(file).is(FileKind::Regular) && !rest.is_empty() {
            let mapping = self.volume.map(&inode, rest.clone())?;
            match mapping.target {
                Target::Hole => {}
                _ if mapping.shared => shared += 1,
                _ => own += mapping.blocks,
            }
            rest.start = mapping.range().end;
        }
        Ok((own, shared))
    }

    /// Fills the volume, and then tries all that uses blocks up without freeing any.
    fn exhaust(&mut self) -> Attempt {
        tolerate(self.create(FILLER, Kind::File))?;
        let all = 0..self.volume.usage().blocks;
        tolerate(self.regular(FILLER).and_then(|filler| self.preallocate(filler, all, false)))?;
        for (path, number) in self.paths().into_iter().skip(1).rev() {
            if self.is_held(number) {
                tolerate(match number.0 % 4 {
                    0 => self.set_attributes(&path),
                    1 => self.rename(&path, &format!("moved{}~200", self.clock), How::Replace),
                    _ => self.remove(&path),
                })?;
            }
        }
        Ok(())
    }

    /// Exhausts the volume, remounts it, and removes every file that no snapshot holds.
    pub(super) fn escape_from_exhaustion(&mut self) -> Attempt {
        self.write_all_back()?;
        self.exhaust()?;
        self.remount()?;
        // The filler goes last, so that the others find the volume full.
        let mut paths = self.paths().split_off(1);
        paths.sort_by_key(|(path, _)| path != FILLER);
        for (path, number) in paths.into_iter().rev() {
            let node = self.node(number);
            if self.is_held(number) || !node.entries.is_empty() {
                continue;
            }
            let is_last_name = node.attributes.links == 1;
            let (own, shared) = if is_last_name { self.holdings(number)? } else { (0, 0) };
            let before = self.volume.usage().free_blocks;
            self.remove(&path)?;
            // The ledger may gain a record for each shared run, and for a leaf of the directory.
            let after = self.volume.usage().free_blocks + 2 + shared / 30;
            require(after >= before + own, "a removal did not give the space back")?;
        }
        Ok(())
    }
}
