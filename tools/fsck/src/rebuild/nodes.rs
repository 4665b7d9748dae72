// SPDX-License-Identifier: GPL-2.0

//! Builds trees in free blocks. Equal nodes of one owner are made once, so views share them.

use super::put;
use super::space::Space;
use crate::disk::{AnyHost, Disk};
use simplefs_engine::engine::format::{
    Editor, Field, Header, Key, NodeEditor, NodeHeader, Slot, BODY,
};
use simplefs_engine::engine::{
    Block, BlockNumber, Epoch, InodeNumber, Platform, Result, BLOCK_SIZE,
};
use std::collections::HashMap;
use std::ops::Range;

/// Keys and their values, in order.
pub(super) type Pairs = Vec<(Key, Vec<u8>)>;

/// A block, and the part of it that holds a tree's root.
pub(super) type Root<'a> = (&'a mut Block, Range<usize>);

/// Nodes that have their blocks, and are yet to be written.
#[derive(Default)]
pub(super) struct Nodes {
    made: HashMap<BlockNumber, (Header, Box<Block>)>,
    by_checksum: HashMap<(InodeNumber, u32), BlockNumber>,
}

impl Nodes {
    /// Writes those that are wanted, each with the epoch of the oldest view that has it.
    pub fn write(
        &self,
        disk: &Disk,
        wanted: impl IntoIterator<Item = (BlockNumber, Epoch)>,
    ) -> Result {
        wanted.into_iter().try_for_each(|(address, born)| {
            let (header, block) = &self.made[&address];
            put(disk, &Header { born, changed: born, ..*header }, block)
        })
    }
}

/// Builds one tree.
pub(super) struct Builder<'a> {
    nodes: &'a mut Nodes,
    space: &'a mut Space,
    template: Header,
    /// Blocks of the tree that it replaces, for when space runs out.
    spare: Vec<BlockNumber>,
    /// The new nodes that it has.
    pub used: Vec<BlockNumber>,
}

impl<'a> Builder<'a> {
    pub fn new(
        nodes: &'a mut Nodes,
        space: &'a mut Space,
        template: Header,
        spare: Vec<BlockNumber>,
    ) -> Self {
        Self { nodes, space, template, spare, used: Vec::new() }
    }

    /// Packs `items` into full nodes of `level`, and returns the items that point to those.
    pub fn pack(&mut self, level: u16, mut items: &[(Key, Vec<u8>)]) -> Result<Pairs> {
        let mut parents = Pairs::new();
        while !items.is_empty() {
            let (own, rest) = items.split_at(count_fitting(items, BODY.len()));
            let mut node = Box::new([0; BLOCK_SIZE]);
            fill(&mut node, BODY, level, own)?;
            parents.push((own[0].0, self.keep(node)?.encode().into()));
            items = rest;
        }
        Ok(parents)
    }

    fn keep(&mut self, node: Box<Block>) -> Result<BlockNumber> {
        let Nodes { made, by_checksum } = &mut *self.nodes;
        let print = (self.template.owner, AnyHost::crc32c(0, &node[..]));
        let address = match by_checksum.get(&print).filter(|own| made[own].1 == node) {
            Some(equal) => *equal,
            None => {
                let free = self.space.take(1).map(|run| run.start);
                let address = free.or_else(|full| self.spare.pop().ok_or(full))?;
                made.insert(address, (Header { address, ..self.template }, node));
                by_checksum.insert(print, address);
                address
            }
        };
        self.used.push(address);
        Ok(address)
    }

    /// Takes over what an earlier [`Builder::pack`] returned.
    pub fn reuse(&mut self, parents: &Pairs) -> Pairs {
        self.used.extend(parents.iter().filter_map(|(_, value)| BlockNumber::at(value, 0)));
        parents.clone()
    }

    /// Puts `items`, which are of `level`, in `root` or in nodes below it.
    pub fn finish(&mut self, mut level: u16, mut items: Pairs, (block, area): Root) -> Result {
        while count_fitting(&items, area.len()) < items.len() {
            (items, level) = (self.pack(level, &items)?, level + 1);
        }
        fill(block, area, level, &items)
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
