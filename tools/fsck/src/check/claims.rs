// SPDX-License-Identifier: GPL-2.0

//! What uses each block of the data region, as the trees have it.

use super::checksums::Need;
use super::doubts::{Doubt, Witnesses};
use crate::runs::Runs;
use simplefs_engine::engine::format::Header;
use simplefs_engine::engine::{BlockNumber, Epoch, InodeNumber, Region};
use std::collections::{BTreeMap, BTreeSet};

/// What a block is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    /// A node of the ledger.
    Ledger,
    /// The old contents of a metadata block.
    Copy,
    /// A node of a live inode's tree.
    Node,
    /// Data that `count` live extents map.
    Data { birth: Epoch, count: u32, cloned: bool },
    /// A node or data that only snapshots see, of which `last` is the newest.
    Past { birth: Epoch, last: Epoch, is_node: bool },
    /// Blocks with a correct retention record.
    Retained { death: Epoch },
    /// The table of checksums.
    Table,
    /// Blocks that a repair has just taken.
    Repair,
}

/// The holder of each block that is in use. The live volume claims first, then ever older snapshots.
#[derive(Default)]
pub(crate) struct Claims {
    pub holders: Runs<Holder>,
    /// Blocks that something else has claimed too.
    pub contested: Runs<()>,
    /// The data that must have checksums.
    pub checksummed: Runs<Need>,
    /// The extents of damaged blocks, which have not been allowed to claim.
    pub doubts: Vec<Doubt>,
    pub witnesses: Witnesses,
    /// The owners of the trees that may have stray leaves.
    pub gaps: BTreeSet<InodeNumber>,
    /// The damaged homes that lead snapshots to intact copies, and the header that each needs.
    pub bare_homes: BTreeMap<BlockNumber, Header>,
}

impl Claims {
    /// Claims `region`, and returns whether `new` can have all of it.
    pub fn claim(&mut self, region: Region, new: Holder) -> bool {
        let mut is_granted = true;
        self.holders.update(region, |piece, old| {
            let Some(old) = old else { return new };
            share(old, new).unwrap_or_else(|| {
                self.contested.set(piece, ());
                is_granted = false;
                old
            })
        });
        is_granted
    }

    pub fn claim_block(&mut self, block: BlockNumber, new: Holder) -> bool {
        self.claim(Region::single(block), new)
    }

    pub fn used(&self) -> u64 {
        self.holders.iter().map(|(region, _)| region.blocks).sum()
    }
}

/// The holder of a block that both `old` and `new` use, if they may.
fn share(old: Holder, new: Holder) -> Option<Holder> {
    use Holder::{Data, Node, Past};
    match (old, new) {
        (Data { birth, count, cloned: true }, Data { birth: own, cloned: true, .. }) => {
            (birth == own).then_some(Data { birth, count: count.checked_add(1)?, cloned: true })
        }
        (
            Data { birth, .. } | Past { birth, is_node: false, .. },
            Past { birth: own, is_node: false, .. },
        ) => (birth == own).then_some(old),
        (Node | Past { is_node: true, .. }, Past { is_node: true, .. }) => Some(old),
        _ => None,
    }
}
