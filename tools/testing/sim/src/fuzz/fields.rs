// SPDX-License-Identifier: GPL-2.0

//! Finds every field of the metadata that an image uses.

use crate::disk::{read_block, Platform};
use anyhow::Result;
use simplefs_engine::engine::format::{
    BlockKind, Field, Header, InodeRecord, ItemKind, LedgerTree, Node, NodeHeader, Seed, Slot,
    BODY, CHECKSUMS_KIND, SNAPSHOT_LIST_COPY_ROOT,
};
use simplefs_engine::engine::{Bitmap, Block, BlockNumber, InodeNumber, Region, Superblock};
use simplefs_host::MemoryDevice;
use std::collections::BTreeMap;
use std::ops::Range;

/// A little-endian number in a block.
#[derive(Clone, Copy)]
pub(super) struct Spot {
    pub(super) block: BlockNumber,
    pub(super) offset: usize,
    pub(super) width: usize,
}

/// The instances of each field. Choosing a field first keeps rare structures from being drowned.
pub(super) type Fields = Vec<Vec<Spot>>;

/// The widths of the fields of each structure, in order.
const HEADER: &[usize] = &[4, 8, 4, 4, 4, 4];
const RECORD: &[usize] = &[2, 2, 4, 4, 4, 4, 4, 8, 8, 8, 8, 8, 8, 4, 8];
const STATE: &[usize] = &[8, 4, 4, 4, 4, 4, 4, 4];
const GEOMETRY: &[usize] = &[8, 4, 4, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8];
const SLOT: &[usize] = &[4, 3, 1, 4, 2, 2];
const LEDGER: [LedgerTree; 5] = [
    LedgerTree::Orphans,
    LedgerTree::References,
    LedgerTree::Snapshots,
    LedgerTree::Copies,
    LedgerTree::Retained,
];

struct Finder {
    fields: BTreeMap<(String, usize), Vec<Spot>>,
    block: BlockNumber,
}

impl Finder {
    fn add(&mut self, structure: &str, mut offset: usize, widths: &[usize]) {
        for (index, &width) in widths.iter().enumerate() {
            let spots = self.fields.entry((structure.into(), index)).or_default();
            spots.push(Spot { block: self.block, offset, width });
            offset += width;
        }
    }

    fn add_node(&mut self, block: &Block, area: Range<usize>, is_ledger: bool) -> Result<()> {
        let node = Node::new(&block[area.clone()], self.block)?;
        let place = if area == BODY { "node" } else { "root" };
        self.add(&format!("{place} {is_ledger} {}", node.level()), area.start, &[2; 4]);
        for index in 0..node.count() {
            let slot = node.slot(index);
            let (name, widths): (_, &[usize]) =
                match (is_ledger, ItemKind::of(slot.key), slot.length) {
                    _ if node.level() > 0 => ("child", &[8]),
                    (true, _, 0) => ("orphan", &[]),
                    (true, _, 8) => ("copy", &[8]),
                    (true, _, 12) => ("reference", &[4, 8]),
                    (true, _, 16) => ("retained", &[4, 4, 8]),
                    (true, ..) => ("snapshot", &[8, 4, 1, 1]),
                    (_, Some(ItemKind::Extent), _) => ("extent", &[7, 1, 4, 4]),
                    (_, Some(ItemKind::Entry), _) => ("entry", &[4, 1, 1]),
                    (_, Some(ItemKind::NameHash), _) => ("index", &[]),
                    _ if slot.key.minor > 0 => ("part", &[1]),
                    (_, Some(ItemKind::Symlink), _) => ("target", &[1, 4, 1]),
                    _ => ("attribute", &[1, 4, 1]),
                };
            self.add(
                &format!("{name} slot"),
                area.start + NodeHeader::SIZE + index * Slot::SIZE,
                SLOT,
            );
            self.add(name, area.start + usize::from(slot.offset), widths);
        }
        Ok(())
    }

    fn add_block(&mut self, block: &Block, superblock: &Superblock) -> Result<()> {
        let (kind, geometry) = (Header::of(block).kind, &superblock.geometry);
        let is = |own: BlockKind| own as u32 == kind;
        let in_trees = is(BlockKind::Inodes) || is(BlockKind::Node);
        self.add(&format!("header {}", if in_trees { kind } else { 0 }), u32::SIZE, HEADER);
        if is(BlockKind::Superblock) {
            self.add("superblock", BODY.start, &[8, 4, 4, 8, 8, 8, 8, 8, 8]);
            self.add(
                "geometry",
                BODY.start + Superblock::SIZE
                    - superblock.reserved.len()
                    - GEOMETRY.iter().sum::<usize>(),
                GEOMETRY,
            );
            if superblock.checksums().is_some() {
                let reserved = BODY.start + Superblock::SIZE - superblock.reserved.len();
                self.add("table's place", reserved + u32::SIZE, &[8, 8, 4]);
            }
        } else if kind == CHECKSUMS_KIND {
            self.add("table's header", u32::SIZE, &HEADER[..3]);
            for entry in BODY.step_by(u32::SIZE).filter(|at| u32::at(block, *at) != Some(0)) {
                self.add("checksum", entry, &[u32::SIZE]);
            }
        } else if is(BlockKind::Journal) {
            self.add("journal", BODY.start, &[8, 4]);
        } else if is(BlockKind::Summary) {
            self.add("summary", BODY.start, &[1, 1]);
        } else if is(BlockKind::Bitmap) {
            self.add("bitmap", BODY.start, &[1, 1, 2, 4, 8, 8]);
        } else if is(BlockKind::State) {
            // Twice, since so much depends on them.
            self.add("state", BODY.start, STATE);
            self.add("state again", BODY.start, STATE);
            LEDGER.iter().try_for_each(|tree| self.add_node(block, tree.root(), true))?;
            if superblock.features.has_snapshot_list_copy() {
                self.add_node(block, SNAPSHOT_LIST_COPY_ROOT, true)?;
            }
        } else if is(BlockKind::Inodes) {
            for number in 1..=geometry.inodes_per_block() as u32 {
                let (_, area) =
                    geometry.locate(InodeNumber(number)).expect("the store has a block");
                let record = InodeRecord::at(block, area.start).unwrap_or_default();
                if record.is_free() {
                    self.add("free inode", area.start, &RECORD[..1]);
                    continue;
                }
                self.add(&format!("inode {}", (record.mode >> 12).clamp(3, 9)), area.start, RECORD);
                self.add_node(block, area.start + InodeRecord::SIZE..area.end, false)?;
            }
        } else {
            self.add_node(block, BODY, is(BlockKind::Ledger))?;
        }
        Ok(())
    }
}

/// The fields of `image`, whose log is empty and whose block bitmap has one group.
pub(super) fn find_fields(superblock: &Superblock, image: &MemoryDevice) -> Result<Fields> {
    let (seed, data) = (Seed::new::<Platform>(&superblock.uuid), superblock.geometry.data);
    let bitmap = read_block(image, Bitmap::of_blocks(&superblock.geometry).block_of(0));
    let is_free = |at: BlockNumber| {
        let bit = (at - data.start) as usize;
        data.contains(Region::single(at)) && (bitmap[BODY][bit / 8] >> (bit % 8)) & 1 == 0
    };
    let mut finder = Finder { fields: BTreeMap::new(), block: BlockNumber(0) };
    for (at, block) in image.contents() {
        let is_state_copy = superblock.geometry.log().contains(Region::single(at));
        if seed.verify::<Platform>(&block, at).is_ok() && !is_free(at) && !is_state_copy {
            finder.block = at;
            finder.add_block(&block, superblock)?;
        }
    }
    Ok(finder.fields.into_values().collect())
}
