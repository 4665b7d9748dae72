// SPDX-License-Identifier: GPL-2.0

//! Decides which extents of damaged blocks to keep.
//!
//! Such an extent claims nothing until every intact block has. It is kept only if the rest of the
//! volume shows that all its blocks are its own. A wrong length moves all of them, so it is kept
//! whole or not at all.

use super::bitmaps::Allocated;
use super::claims::{Claims, Holder};
use super::ledger::Ledger;
use crate::runs::Runs;
use simplefs_engine::engine::format::Extent;
use simplefs_engine::engine::{Epoch, InodeNumber, Region};
use std::collections::{HashMap, HashSet};

/// What is the same for every extent that maps a block to the same place in the same file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    owner: InodeNumber,
    shift: u64,
    pub birth: Epoch,
}

impl Origin {
    pub fn of(owner: InodeNumber, extent: &Extent) -> Self {
        Self {
            owner,
            shift: extent.region.start.0.wrapping_sub(extent.start.0),
            birth: extent.birth,
        }
    }
}

/// An extent in a damaged block.
#[derive(Clone, Copy)]
pub(crate) struct Doubt {
    pub owner: InodeNumber,
    pub extent: Extent,
    /// The newest snapshot that has it, unless it is live.
    pub snapshot: Option<Epoch>,
}

/// Names a [`Doubt`].
pub(crate) type Identity = (Origin, u64, u64);

/// The blocks that intact extents map, of those that are in doubt.
pub(crate) type Witnesses = HashMap<Origin, Runs<()>>;

pub(crate) fn identity(owner: InodeNumber, extent: &Extent) -> Identity {
    (Origin::of(owner, extent), extent.start.0, extent.region.blocks)
}

/// What the intact parts of a volume say of its blocks.
pub(crate) struct Testimony<'a> {
    pub claims: &'a Claims,
    pub ledger: &'a Ledger,
    pub allocated: Allocated,
    /// The birth and the death of each retained block.
    pub retained: Runs<(Epoch, Epoch)>,
}

impl Testimony<'_> {
    /// Whether a live extent can have `region`, which is a part of it, beside the intact ones.
    pub fn allows_live(&self, extent: &Extent, region: Region) -> bool {
        let fits = |(piece, holder)| match holder {
            None => true,
            Some(Holder::Data { birth, count, cloned }) => {
                cloned && extent.cloned && birth == extent.birth && self.counts(piece, count + 1)
            }
            Some(Holder::Past { birth, is_node: false, .. }) => birth == extent.birth,
            Some(_) => false,
        };
        self.allocated.has_all(region)
            && !self.retained.touches(region)
            && self.claims.holders.pieces(region).all(fits)
    }

    /// Whether the reference counts of `region` are `least` or more.
    fn counts(&self, region: Region, least: u32) -> bool {
        self.ledger.references.pieces(region).all(|(_, count)| count >= Some(least.into()))
    }

    /// Whether `doubt` can have `region`, though no intact extent of its file maps it so.
    fn allows(&self, Doubt { extent, snapshot, .. }: &Doubt, region: Region) -> bool {
        let is_unclaimed = || !self.claims.holders.touches(region);
        let Some(epoch) = *snapshot else {
            return self.allows_live(extent, region) && (extent.cloned || is_unclaimed());
        };
        let is_seen = |(birth, death)| birth == extent.birth && epoch < death;
        is_unclaimed() && self.retained.pieces(region).all(|(_, own)| own.is_some_and(is_seen))
    }

    /// The doubts that are to be kept.
    pub fn uphold(&self) -> HashSet<Identity> {
        let (mut possible, mut rivals) = (Vec::new(), Runs::<Rivals>::default());
        for doubt in &self.claims.doubts {
            let (origin, region) = (Origin::of(doubt.owner, &doubt.extent), doubt.extent.region);
            let unproved: Vec<_> = match self.claims.witnesses.get(&origin) {
                Some(own) => {
                    own.pieces(region).filter(|own| own.1.is_none()).map(|own| own.0).collect()
                }
                None => vec![region],
            };
            let is_dead = doubt.snapshot.is_none() && self.retained.touches(region);
            if !is_dead && unproved.iter().all(|piece| self.allows(doubt, *piece)) {
                let new = Rivals { origin, count: 1, are_clones: doubt.extent.cloned };
                for &piece in &unproved {
                    rivals.update(piece, |_, old| old.map_or(new, |old| old.with(new)));
                }
                possible.push((doubt, unproved));
            }
        }
        // Between two damaged claims there is no telling which is right.
        let is_undisputed = |(piece, rivals): (Region, Option<Rivals>)| {
            rivals
                .is_none_or(|own| own.count == 1 || own.are_clones && self.counts(piece, own.count))
        };
        possible
            .retain(|(_, own)| own.iter().flat_map(|own| rivals.pieces(*own)).all(is_undisputed));
        possible.iter().map(|(doubt, _)| identity(doubt.owner, &doubt.extent)).collect()
    }
}

/// The doubts that claim a block.
#[derive(Clone, Copy, PartialEq)]
struct Rivals {
    /// Of the first.
    origin: Origin,
    count: u32,
    are_clones: bool,
}

impl Rivals {
    fn with(self, new: Self) -> Self {
        let are_clones = self.are_clones && new.are_clones && self.origin.birth == new.origin.birth;
        Self { count: self.count + u32::from(self.origin != new.origin), are_clones, ..self }
    }
}
