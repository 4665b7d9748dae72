// SPDX-License-Identifier: GPL-2.0

//! Finds the homes of copies whose records were both in a lost state block.
//!
//! A copy does not name its home. But it has the same birth, and some of the same contents.

use super::claims::Holder;
use super::Findings;
use crate::disk::{Disk, Stored};
use simplefs_engine::engine::format::{BlockKind, Node, BODY};
use simplefs_engine::engine::{BlockNumber, Epoch, InodeNumber, Result};
use std::collections::{BTreeMap, HashMap, HashSet};

/// Both trees' roots together hold fewer records than this. With more, the rest were in leaves.
const MOST_COPIES: usize = 256;

pub(crate) struct LostCopy {
    pub home: BlockNumber,
    pub address: BlockNumber,
    pub birth: Epoch,
    /// The birth of the next version that is left. Deleted snapshots may have had others between.
    pub death: Epoch,
    /// That version is the home.
    is_last: bool,
}

impl LostCopy {
    /// Whether its life speaks for a snapshot of `epoch`.
    pub fn suggests(&self, epoch: Epoch) -> bool {
        epoch == self.birth || self.is_last && epoch.0 + 1 == self.death.0
    }
}

/// What only versions of one block have in common.
type Family = (u32, InodeNumber, Epoch, u16);

fn family(block: &Stored) -> Family {
    let header = &block.header;
    let node = Node::new(&block.bytes[BODY], block.at).ok().filter(|_| header.owner.0 != 0);
    (header.kind, header.owner, header.born, node.map_or(0, |node| node.level()))
}

/// What tends to stay as a block changes: its keys, or when the file in each slot was made.
fn traits(disk: &Disk, block: &Stored) -> HashSet<(u64, u64)> {
    if block.header.kind == BlockKind::Inodes as u32 {
        let slots = disk.slots(0, &block.bytes).map(|slot| (slot.number, slot.record));
        let print = |number: InodeNumber, generation: u64| (u64::from(number.0) << 32) | generation;
        return slots
            .map(|(at, own)| (print(at, own.generation.into()), own.btime.0 as u64))
            .collect();
    }
    let node = Node::new(&block.bytes[BODY], block.at);
    let keys = node.iter().flat_map(|node| (0..node.count()).map(|index| node.slot(index).key));
    keys.map(|key| (key.major, key.minor.into())).collect()
}

pub(super) fn find(disk: &Disk, findings: &Findings) -> Result<Vec<LostCopy>> {
    if findings.state.epoch <= Epoch(1) {
        return Ok(Vec::new());
    }
    let testimony = findings.testimony(disk)?;
    let mut copies = testimony.unclaimed(disk, BlockKind::Inodes)?;
    copies.extend(testimony.unclaimed(disk, BlockKind::Node)?);
    if copies.is_empty() || copies.len() > MOST_COPIES {
        return Ok(Vec::new());
    }
    let families: Vec<_> = copies.iter().map(|copy| (family(copy), traits(disk, copy))).collect();
    let store = (0..findings.state.inode_blocks).map(|index| disk.store_block(index));
    let nodes = findings.claims.holders.iter().filter(|(_, holder)| *holder == Holder::Node);
    let nodes = nodes.flat_map(|(run, _)| run.start.0..run.end().0).map(BlockNumber);
    let homes =
        store.map(|at| (at, BlockKind::Inodes)).chain(nodes.map(|at| (at, BlockKind::Node)));

    // By copy: how much the best home shares with it, and that home unless another is as good.
    let mut best = HashMap::<usize, (usize, Option<(BlockNumber, Epoch)>)>::new();
    for (at, kind) in homes {
        let home = disk.read(at, kind)?;
        let (own, own_traits) = (family(&home), traits(disk, &home));
        for (index, (family, traits)) in families.iter().enumerate() {
            let shared = traits.intersection(&own_traits).count();
            if own == *family && copies[index].header.changed < home.header.changed && shared > 0 {
                let (most, chosen) = best.entry(index).or_default();
                if shared >= *most {
                    *chosen = (shared > *most).then_some((at, home.header.changed));
                    *most = shared;
                }
            }
        }
    }
    let matched = best.into_iter().filter_map(|(index, (_, home))| Some((home?, &copies[index])));
    let matched: BTreeMap<_, _> =
        matched.map(|((home, last), copy)| ((home, copy.header.changed, copy.at), last)).collect();
    let lost = matched.iter().map(|(&(home, birth, address), &last)| {
        let next = matched.range((home, birth, address + 1)..).next().map(|(next, _)| *next);
        let death = next.filter(|next| next.0 == home).map_or(last, |next| next.1);
        LostCopy { home, address, birth, death, is_last: death == last }
    });
    Ok(lost.collect())
}
