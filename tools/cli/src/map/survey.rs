// SPDX-License-Identifier: GPL-2.0

//! Finds out what each part of a volume is used for.

use crate::log::{read_commits, LEDGER};
use crate::runs::{counted, Runs};
use simplefs_engine::engine::format::{
    BlockKind, Extent, Field, InodeRecord, Item, ItemKind, Key, LedgerTree, Node, Reference,
    Retained, BODY, CHECKSUMS_PER_BLOCK, SNAPSHOT_LIST_COPY_ROOT,
};
use simplefs_engine::engine::{
    read_journal_header, Bitmap, BlockNumber, Error, InodeNumber, Region, Result, Tree, View,
};
use simplefs_host::{escape, Image, Size};
use std::collections::BTreeSet;
use std::ops::Range;

/// What a block of the data region holds. The first that applies counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    ChosenFile,
    Checksums,
    Trees,
    Snapshots,
    Shared,
    Files,
}

impl Content {
    pub fn name(self) -> &'static str {
        match self {
            Self::ChosenFile => "this file",
            Self::Checksums => "checksums",
            Self::Trees => "directories and trees",
            Self::Snapshots => "only in snapshots",
            Self::Shared => "shared by clones",
            Self::Files => "file data",
        }
    }
}

/// One region of the disk.
pub(super) struct Area {
    pub name: &'static str,
    pub blocks: Range<u64>,
    /// What the region is counted in, and how many of those it has.
    pub unit: &'static str,
    pub capacity: u64,
    /// The units in use, from 0.
    pub used: Runs,
}

impl Area {
    pub fn size(&self) -> Size {
        Size::of_blocks(self.blocks.end - self.blocks.start)
    }

    pub fn use_in_words(&self) -> String {
        format!("{} of {}", self.used.count(), counted(self.capacity, self.unit))
    }

    /// How full each of `count` equal slices is, from 0 to 1.
    pub fn fill(&self, count: u64) -> impl Iterator<Item = f64> + '_ {
        let edge = move |index: u64| {
            (u128::from(self.capacity) * u128::from(index) / u128::from(count)) as u64
        };
        (0..count).map(move |index| {
            let slice = edge(index)..edge(index + 1).max(edge(index) + 1);
            self.used.count_in(slice.clone()) as f64 / (slice.end - slice.start) as f64
        })
    }
}

/// The file whose extents are shown.
pub(super) struct ChosenFile {
    pub path: String,
    pub inode: InodeNumber,
    pub size: u64,
    pub extents: Vec<Extent>,
}

impl ChosenFile {
    pub fn summary(&self) -> String {
        let extents = counted(self.extents.len() as u64, "extent");
        format!("inode {}, {} in {extents}", self.inode, Size(self.size))
    }
}

pub(super) struct Survey {
    pub label: String,
    pub blocks: u64,
    pub areas: Vec<Area>,
    pub data: Range<u64>,
    /// The used blocks of the data region, each in one of these. None is empty.
    pub contents: Vec<(Content, Runs)>,
    pub file: Option<ChosenFile>,
}

impl Survey {
    pub fn new(volume: &Image, file: Option<ChosenFile>) -> Result<Self> {
        let geometry = volume.geometry();
        let (inodes, inode_bitmap) = read_bitmap(volume, Bitmap::of_inodes(geometry))?;
        let (blocks, block_bitmap) = read_bitmap(volume, Bitmap::of_blocks(geometry))?;
        let first = geometry.data.start.0;
        let mut rest = Runs::from_iter(blocks.iter().map(|run| first + run.start..first + run.end));
        let chosen = file.iter().flat_map(|file| &file.extents).map(|extent| range(extent.region));
        let table = volume.superblock().checksums();
        let kinds = [
            (Content::ChosenFile, chosen.collect()),
            (Content::Checksums, table.map(|own| range(own.region)).into_iter().collect()),
            (Content::Trees, tree_nodes(volume, &inodes)?),
            (
                Content::Snapshots,
                ledger(volume, LedgerTree::Retained, |item| {
                    Ok(Retained::parse(item, geometry)?.region)
                })?,
            ),
            (
                Content::Shared,
                ledger(volume, LedgerTree::References, |item| {
                    Ok(Reference::parse(item, geometry)?.region)
                })?,
            ),
            (Content::Files, rest.clone()),
        ];
        let mut contents = Vec::new();
        for (content, runs) in kinds {
            let others = rest.without(&runs);
            contents.push((content, rest.without(&others)));
            rest = others;
        }
        contents.retain(|(_, runs)| runs.count() > 0);

        let journal = Runs::from_iter(Some(0..journal_blocks(volume)?));
        let areas =
            simplefs_mkfs::all_regions(volume.superblock()).into_iter().map(|(name, region)| {
                let size = region.end - region.start;
                let (unit, capacity, used) = match BlockNumber(region.start) {
                    at if at == geometry.inode_store.start => {
                        ("inode", geometry.inodes.into(), inodes.clone())
                    }
                    at if at == geometry.inode_bitmap.start => {
                        ("block", size, inode_bitmap.clone())
                    }
                    at if at == geometry.block_bitmap.start => {
                        ("block", size, block_bitmap.clone())
                    }
                    at if at == geometry.journal.start => ("block", size, journal.clone()),
                    at if at == geometry.data.start => ("block", size, blocks.clone()),
                    at if at == volume.superblock().checksum_table().region.start && at.0 > 0 => {
                        let pages = blocks.iter().filter(|_| table.is_some()).map(|run| {
                            run.start / CHECKSUMS_PER_BLOCK..run.end.div_ceil(CHECKSUMS_PER_BLOCK)
                        });
                        ("block", size, pages.collect())
                    }
                    _ => ("block", size, Runs::from_iter(Some(0..size))),
                };
                Area { name, blocks: region, unit, capacity, used }
            });
        let (label, data) = (escape(volume.label()?.as_bytes()), range(geometry.data));
        Ok(Self { label, blocks: geometry.blocks, areas: areas.collect(), data, contents, file })
    }

    /// The blocks in a cell, if the data region is to fit in `most` cells. Round numbers read best.
    pub fn cell_blocks(&self, most: u64) -> u64 {
        (self.data.end - self.data.start).div_ceil(most).next_power_of_two()
    }

    /// The data region in cells of `blocks` blocks.
    pub fn cells(&self, blocks: u64) -> impl Iterator<Item = Range<u64>> + '_ {
        self.data
            .clone()
            .step_by(blocks as usize)
            .map(move |start| start..self.data.end.min(start + blocks))
    }

    /// How many blocks of `cell` hold each kind of content that it has.
    pub fn contents_of(&self, cell: Range<u64>) -> Vec<(Content, u64)> {
        let counts =
            self.contents.iter().map(|(content, runs)| (*content, runs.count_in(cell.clone())));
        counts.filter(|(_, count)| *count > 0).collect()
    }

    pub fn summary(&self) -> String {
        let label =
            if self.label.is_empty() { String::new() } else { format!(", label {}", self.label) };
        format!("{} in {} blocks of 4 KiB{label}", Size::of_blocks(self.blocks), self.blocks)
    }

    pub fn free_blocks(&self) -> u64 {
        let used: u64 = self.contents.iter().map(|(_, runs)| runs.count()).sum();
        self.data.end - self.data.start - used
    }
}

pub(super) fn range(region: Region) -> Range<u64> {
    region.start.0..region.end().0
}

/// The extents of an inode, in file order.
pub(super) fn extents(volume: &Image, view: View, inode: InodeNumber) -> Result<Vec<Extent>> {
    let tree = Tree::of_inode(volume.geometry(), inode).ok_or(Error::Stale)?;
    let mut extents = Vec::new();
    tree.scan(volume.reader(view), ItemKind::Extent.keys_from(0), |item| {
        extents.push(Extent::parse(&item, volume.geometry())?);
        Ok(None::<()>)
    })?;
    Ok(extents)
}

/// A bitmap's set bits, and which of its own blocks are initialised.
fn read_bitmap(volume: &Image, bitmap: Bitmap) -> Result<(Runs, Runs)> {
    let reader = volume.reader(View::Live);
    let summaries = bitmap.block_of(0) - bitmap.summary_place(0).0;
    let (mut bits, mut initialised) = (Runs::default(), Vec::from_iter(Some(0..summaries)));
    for group in 0..bitmap.groups() {
        if bitmap.summary(reader, group)? != Bitmap::UNUSED {
            initialised.push(summaries + group..summaries + group + 1);
            reader.read(bitmap.block_of(group), BlockKind::Bitmap, |block| {
                bits.push_bits(block[BODY].iter().copied(), bitmap.bits_of(group));
                Ok(())
            })?;
        }
    }
    Ok((bits, initialised.into_iter().collect()))
}

/// The header and the frames after it.
fn journal_blocks(volume: &Image) -> Result<u64> {
    let (host, superblock) = (volume.platform(), volume.superblock());
    let commits = read_commits(host, superblock, read_journal_header(host, superblock)?.sequence)?;
    Ok(1 + commits.iter().map(|commit| commit.frames.blocks).sum::<u64>())
}

fn ledger(
    volume: &Image,
    tree: LedgerTree,
    region: impl Fn(&Item<'_>) -> Result<Region>,
) -> Result<Runs> {
    let mut ranges = Vec::new();
    volume.ledger_tree(tree).scan(volume.reader(View::Live), Key::ALL, |item| {
        ranges.push(range(region(&item)?));
        Ok(None::<()>)
    })?;
    Ok(ranges.into_iter().collect())
}

/// The blocks of every live tree. Leaves are not read.
fn tree_nodes(volume: &Image, inodes: &Runs) -> Result<Runs> {
    let geometry = volume.geometry();
    let inode_roots = inodes.iter().flatten().filter_map(|bit| {
        let (at, slot) = geometry.locate(InodeNumber(bit as u32 + 1))?;
        Some((at, BlockKind::Inodes, slot.start + InodeRecord::SIZE..slot.end))
    });
    let has_list_copy = volume.superblock().features.has_snapshot_list_copy();
    let ledger_roots = (LEDGER.map(LedgerTree::root).into_iter())
        .chain(has_list_copy.then_some(SNAPSHOT_LIST_COPY_ROOT))
        .map(|root| (geometry.state, BlockKind::State, root));
    let mut nodes = BTreeSet::new();
    for root in inode_roots.chain(ledger_roots) {
        let below = if root.1 == BlockKind::State { BlockKind::Ledger } else { BlockKind::Node };
        let mut waiting = vec![root];
        while let Some((at, kind, area)) = waiting.pop() {
            volume.reader(View::Live).read(at, kind, |block| {
                let node = Node::new(&block[area], at)?;
                for index in (0..node.count()).take_while(|_| node.level() > 0) {
                    let child: BlockNumber = node.item(index)?.decode()?;
                    if nodes.insert(child) && node.level() > 1 {
                        waiting.push((child, below, BODY));
                    }
                }
                Ok(())
            })?;
        }
    }
    Ok(nodes.into_iter().map(|at| range(Region::single(at))).collect())
}
