// SPDX-License-Identifier: GPL-2.0

//! Decides how far a walk can believe an item.

use super::{Walk, LEDGER};
use crate::check::doubts::{identity, Doubt};
use crate::check::lost_commit::extent_in;
use crate::disk::Stored;
use simplefs_engine::engine::format::{Extent, Item, Node};

/// How far an item can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trust {
    Sure,
    /// It was true once: it is in a stray leaf, or older than a lost commit.
    Stale,
    /// It is in a damaged block.
    Damaged,
    /// It is not sure, and keeping it might show another file's contents.
    Refused,
}

impl<F> Walk<'_, F> {
    /// How far to trust `item`, which is at `index` in `node`, which is at `offset` in `block`.
    pub(super) fn judge(
        &mut self,
        block: &Stored,
        offset: usize,
        node: &Node,
        index: usize,
        item: &Item,
    ) -> Trust {
        let (disk, owner, is_live) = (self.versions.disk, self.owner, self.moment.is_live());
        // A damaged home may be newer than the snapshots that are left with it.
        let is_newer = |extent: Extent| extent.birth > self.moment.epoch;
        if !block.is_intact && !is_live && extent_in(disk, item).is_some_and(is_newer) {
            return Trust::Refused;
        }
        // The ledger is compared with the views in any case.
        let may_be_stale = owner != LEDGER || !block.is_intact;
        let trust = match disk.lost_commit.borrow().as_ref().filter(|_| may_be_stale) {
            None if block.is_intact => return self.trust,
            None => Trust::Damaged,
            Some(lost) => match lost.trust(block, offset, node, index) {
                Trust::Sure => return self.trust,
                _ if lost.withdraws(disk, owner, is_live, item) => return Trust::Refused,
                trust => trust,
            },
        };
        let is_doubtful = trust == Trust::Damaged && owner != LEDGER;
        let Some(extent) = extent_in(disk, item).filter(|_| is_doubtful) else { return trust };
        if self.versions.evidence.upholds(&identity(owner, &extent)) {
            return trust;
        } else if let Some(claims) = &mut self.claims {
            let snapshot = (!is_live).then_some(self.moment.epoch);
            claims.doubts.push(Doubt { owner, extent, snapshot });
        }
        Trust::Refused
    }
}
