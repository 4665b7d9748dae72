// SPDX-License-Identifier: GPL-2.0

//! Decides which copies of metadata blocks there are.
//!
//! Three things speak of each: its record among the copies, its retention record, and its own
//! header. Where they disagree, each reading is a candidate, and the best that fit together win.

use super::claims::{Claims, Holder};
use super::versions::{CopiedBlock, Copies};
use crate::disk::Disk;
use simplefs_engine::engine::format::{BlockKind, State};
use simplefs_engine::engine::{BlockNumber, Epoch, Region, Result};
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// What the two trees say of a copy.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mentions {
    /// The tree of copies has it.
    pub is_listed: bool,
    /// The birth in its retention record, if it has one.
    pub birth: Option<Epoch>,
    /// One of the two is in an intact block.
    pub is_sure: bool,
}

/// A copy's home, death and address.
type Identity = (BlockNumber, Epoch, BlockNumber);

pub(crate) type Records = BTreeMap<Identity, Mentions>;

struct Candidate {
    home: BlockNumber,
    death: Epoch,
    copy: CopiedBlock,
    is_listed: bool,
    /// Its retention record says exactly this.
    is_retained: bool,
}

/// Claims the copies that `records` lead to, and says whether the records were all right.
pub(crate) fn choose(
    disk: &Disk,
    state: &State,
    records: &Records,
    claims: &mut Claims,
) -> Result<(Copies, bool)> {
    let mut candidates = Vec::new();
    for (&identity, &mentions) in records {
        examine(disk, state, identity, mentions, &mut candidates)?;
    }
    // An interrupted repair may have begun to split a copy's epochs. The undivided one dies last.
    candidates.sort_by_key(|Candidate { death, copy, is_listed, is_retained, .. }| {
        let is_certain = *is_listed && *is_retained && copy.matches_home;
        Reverse((is_certain, copy.matches_home, *death, *is_retained, *is_listed))
    });
    let (mut copies, mut right) = (Copies::new(), 0);
    for Candidate { home, death, copy, is_listed, is_retained } in candidates {
        // No epoch has two versions of a block. The survey relies on that to skip what is shared.
        let mut alive = copies.range((home, Epoch(copy.birth.0 + 1))..=(home, Epoch(u32::MAX)));
        let overlaps = alive.next().is_some_and(|(_, other)| other.birth < death);
        if !overlaps && claims.holders.get(copy.address).is_none() {
            claims.claim_block(copy.address, Holder::Copy);
            copies.insert((home, death), copy);
            right += usize::from(is_listed && is_retained);
        }
    }
    Ok((copies, right == records.len()))
}

fn examine(
    disk: &Disk,
    state: &State,
    (home, recorded_death, address): Identity,
    mentions: Mentions,
    candidates: &mut Vec<Candidate>,
) -> Result {
    let geometry = &disk.geometry;
    let in_store = geometry.inode_store.contains(Region::single(home));
    let in_data = |block| geometry.data.contains(Region::single(block));
    if !in_data(address) || !(in_store || in_data(home)) || address == home {
        return Ok(());
    }
    let kind = if in_store { BlockKind::Inodes } else { BlockKind::Node };
    let (copy, original) = (disk.read(address, kind)?, disk.read(home, kind)?);
    let (own, theirs) = (copy.header, original.header);
    let is_related =
        original.is_intact && (in_store || (theirs.owner, theirs.born) == (own.owner, own.born));
    let mut death = recorded_death.min(state.epoch);
    if is_related && theirs.changed >= theirs.born {
        death = death.min(theirs.changed);
    }
    let by_header = Some(own.changed).filter(|changed| mentions.birth != Some(*changed));
    for birth in mentions.birth.into_iter().chain(by_header) {
        if !copy.is_lost() && Epoch(0) < birth && birth < death {
            let matches_home = is_related && copy.is_intact && birth == own.changed;
            candidates.extend((mentions.is_sure || matches_home).then(|| Candidate {
                home,
                death,
                copy: CopiedBlock { address, birth, matches_home, ..CopiedBlock::default() },
                is_listed: mentions.is_listed,
                is_retained: mentions.birth == Some(birth) && death == recorded_death,
            }));
        }
    }
    Ok(())
}
