// SPDX-License-Identifier: GPL-2.0

//! Writes whole metadata blocks through the journal, and builds trees in free blocks.
//!
//! The engine's allocator and its copying aside rely on the bitmap and the ledger, which may be
//! what is damaged. So blocks come from the survey's claims instead.

use crate::check::claims::{Claims, Holder};
use crate::check::ledger::Items;
use crate::disk::Disk;
use crate::runs::between;
use simplefs_engine::engine::format::{
    Editor, Field, Header, Key, NodeEditor, NodeHeader, Slot, BODY,
};
use simplefs_engine::engine::{
    Block, BlockNumber, Cost, Error, Priority, Region, Result, BLOCK_SIZE,
};
use std::ops::Range;

/// Writes `header` and the body of `block`. Blocks reach the disk in the order of these calls.
pub(crate) fn put(disk: &Disk, header: &Header, block: &Block) -> Result {
    disk.volume.transact(Cost::new(Priority::Prepaid, 0, 0, 1), |transaction| {
        transaction.create(header, |editor| editor.write(BODY.start, &block[BODY]))
    })
}

/// Stores `value` at `offset` of `block`.
pub(crate) fn encode_at<T: Field>(block: &mut Block, offset: usize, value: &T) {
    block[offset..][..T::SIZE].copy_from_slice(value.encode().as_ref());
}

/// The blocks that nothing has claimed. Nothing becomes free before the next survey.
pub(crate) struct Space {
    /// Last first.
    free: Vec<Region>,
    pub blocks: u64,
}

impl Space {
    pub fn new(disk: &Disk, claims: &Claims) -> Self {
        let pieces = claims.holders.pieces(disk.geometry.data);
        let mut free: Vec<_> =
            pieces.filter_map(|(piece, holder)| holder.is_none().then_some(piece)).collect();
        free.reverse();
        Self { blocks: free.iter().map(|region| region.blocks).sum(), free }
    }

    /// Takes between one and `most` consecutive blocks.
    pub fn take(&mut self, most: u64) -> Result<Region> {
        let run = self.free.pop().ok_or(Error::NoSpace)?;
        let taken = Region { blocks: run.blocks.min(most), ..run };
        self.free.extend((taken != run).then(|| between(taken.end(), run.end())));
        self.blocks -= taken.blocks;
        Ok(taken)
    }

    /// Claims everything that has been taken.
    pub fn claim_taken(&self, disk: &Disk, claims: &mut Claims) {
        let data = disk.geometry.data;
        let end = self.free.last().map_or(data.end(), |next| next.start);
        claims.holders.update(between(data.start, end), |_, old| old.unwrap_or(Holder::Repair));
    }
}

/// A tree that has its blocks, and is yet to be written.
pub(crate) struct NewTree {
    pub nodes: Vec<(Header, Box<Block>)>,
}

impl NewTree {
    /// Packs `items` into full nodes with headers like `template`, under a root in `area` of `block`.
    ///
    /// When space runs out it takes the `spare` blocks, which belong to the tree that it replaces.
    pub fn build(
        items: Items,
        template: Header,
        (block, area): (&mut Block, Range<usize>),
        space: &mut Space,
        mut spare: Vec<BlockNumber>,
    ) -> Result<Self> {
        let (mut items, mut level) = (Vec::from_iter(items), 0);
        let mut nodes = Vec::new();
        while count_fitting(&items, area.len()) < items.len() {
            let (mut rest, mut children) = (&items[..], Vec::new());
            while !rest.is_empty() {
                let (own, after) = rest.split_at(count_fitting(rest, BODY.len()));
                let address =
                    space.take(1).map(|run| run.start).or_else(|full| spare.pop().ok_or(full))?;
                let mut node = Box::new([0; BLOCK_SIZE]);
                fill(&mut node, BODY, level, own)?;
                nodes.push((Header { address, ..template }, node));
                children.push((own[0].0, address.encode().to_vec()));
                rest = after;
            }
            (items, level) = (children, level + 1);
        }
        fill(block, area, level, &items).map(|()| Self { nodes })
    }

    pub fn write(&self, disk: &Disk) -> Result {
        self.nodes.iter().try_for_each(|(header, block)| put(disk, header, block))
    }
}

/// How many of the first `items` fit in a node of `bytes` bytes.
fn count_fitting(items: &[(Key, Vec<u8>)], bytes: usize) -> usize {
    let mut used = NodeHeader::SIZE;
    let fits = |(_, value): &&(Key, Vec<u8>)| {
        used += Slot::SIZE + value.len();
        used <= bytes
    };
    items.iter().take_while(fits).count()
}

fn fill(block: &mut Block, area: Range<usize>, level: u16, items: &[(Key, Vec<u8>)]) -> Result {
    block[area.clone()].fill(0);
    let mut changed = 0;
    let mut editor = Editor::new(block, &mut changed);
    let mut node = NodeEditor::new(&mut editor, area, BlockNumber(0))?;
    node.reset(level)?;
    items.iter().enumerate().try_for_each(|(index, (key, value))| node.insert(index, *key, value))
}
