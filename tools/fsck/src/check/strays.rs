// SPDX-License-Identifier: GPL-2.0

//! Finds the nodes that have lost their parent, by their headers.
//!
//! A freed node keeps its header, and so does a snapshot's copy. A node is still part of its
//! owner's tree if the bitmap has it in use and nothing else accounts for that. Its header and its
//! retention record then say which views see it.

use super::claims::Holder;
use super::doubts::Testimony;
use super::lost_commit::extent_in;
use crate::disk::{Disk, Stored};
use crate::runs::Runs;
use simplefs_engine::engine::format::{BlockKind, Header, Item, Key, Node, BODY};
use simplefs_engine::engine::{BlockNumber, Buffer, Epoch, InodeNumber, Platform, Region, Result};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

const BLOCKS_AHEAD: u64 = 7;

/// A node of a tree that has lost an inner node or its root.
pub(crate) struct Stray {
    pub home: BlockNumber,
    /// The epochs of the views that have it.
    pub life: Range<Epoch>,
    /// The version that was last looked at.
    pub glimpse: Cell<Option<Glimpse>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Glimpse {
    /// The oldest and the newest epoch that are known to see this version.
    pub epochs: (Epoch, Epoch),
    /// The first key and the last, if it is an intact leaf that has any.
    pub keys: Option<(Key, Key)>,
}

/// By their owner, the most certain first.
pub(crate) type Strays = BTreeMap<InodeNumber, Vec<Stray>>;

/// The items of `block`, if it is an intact leaf.
pub(crate) fn items_of(block: &Stored) -> impl Iterator<Item = Item<'_>> {
    let leaf = Node::new(&block.bytes[BODY], block.at).ok();
    let leaf = leaf.filter(|node| block.is_intact && node.level() == 0);
    leaf.into_iter()
        .flat_map(|node| (0..node.count()).filter_map(move |index| node.item(index).ok()))
}

/// Calls `visit` on each intact block of `kind` in `region` whose header `is_wanted`.
fn scan(
    disk: &Disk,
    region: Region,
    kind: BlockKind,
    is_wanted: impl Fn(&Header) -> bool,
    mut visit: impl FnMut(Stored),
) -> Result {
    for at in (region.start.0..region.end().0).map(BlockNumber) {
        let ahead = BLOCKS_AHEAD.min(region.end() - at - 1) as u32;
        let header = Header::of(&disk.volume.platform().read(at, ahead)?.lock());
        if (header.kind, header.address) == (kind as u32, at) && is_wanted(&header) {
            Some(disk.read(at, kind)?).filter(|block| block.is_intact).map(&mut visit);
        }
    }
    Ok(())
}

impl Testimony<'_> {
    /// The blocks that are in use, as far as anything intact says by nothing.
    fn unexplained(&self) -> impl Iterator<Item = Region> + '_ {
        let pieces = self.allocated.runs().flat_map(|run| self.claims.holders.pieces(run));
        pieces.filter_map(|(piece, holder)| holder.is_none().then_some(piece))
    }

    /// The blocks of `kind` that are in use, and that no tree or record leads to.
    pub fn unclaimed(&self, disk: &Disk, kind: BlockKind) -> Result<Vec<Stored>> {
        let mut found = Vec::new();
        for (piece, record) in self.unexplained().flat_map(|run| self.retained.pieces(run)) {
            if record.is_none() {
                scan(disk, piece, kind, |_| true, |block| found.push(block))?;
            }
        }
        Ok(found)
    }

    /// The nodes of the trees that have gaps.
    pub fn strays(&self, disk: &Disk) -> Result<Strays> {
        let in_other_views = self.claims.holders.iter().filter_map(|(run, holder)| {
            matches!(holder, Holder::Node | Holder::Past { is_node: true, .. })
                .then_some((run, true))
        });
        let (mut found, mut unwritten) = (Vec::new(), Runs::default());
        for (run, is_certain) in in_other_views.chain(self.unexplained().map(|run| (run, false))) {
            let is_wanted = |header: &Header| self.claims.gaps.contains(&header.owner);
            scan(disk, run, BlockKind::Node, is_wanted, |block| {
                let Header { owner, born, .. } = block.header;
                let death = match self.retained.get(block.at) {
                    Some((birth, death)) if birth == born => death,
                    Some(_) => return,
                    None if is_certain => Epoch(u32::MAX),
                    None => {
                        let extents = || items_of(&block).filter_map(|item| extent_in(disk, &item));
                        if !extents().all(|extent| self.allows_live(&extent, extent.region)) {
                            return;
                        }
                        extents()
                            .filter(|own| own.unwritten)
                            .for_each(|own| unwritten.set(own.region, ()));
                        Epoch(u32::MAX)
                    }
                };
                found.push((!is_certain, born, block.at, death, owner));
            })?;
        }
        // An interrupted repair may have left newer nodes that nothing points to.
        found.sort_unstable();
        let mut strays = Strays::new();
        for (is_doubtful, born, home, death, owner) in found {
            // Preallocating a block does not erase the node that was there.
            if !is_doubtful || unwritten.get(home).is_none() {
                let stray = Stray { home, life: born..death, glimpse: Cell::default() };
                strays.entry(owner).or_default().push(stray);
            }
        }
        Ok(strays)
    }
}
