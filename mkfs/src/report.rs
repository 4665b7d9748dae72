// SPDX-License-Identifier: GPL-2.0

//! Describes a volume's layout.

use anyhow::Result;
use simplefs_engine::engine::{Geometry, Platform, Region, Superblock, Volume};
use simplefs_host::{escape, Size};
use std::fmt::Write;
use std::ops::Range;
use uuid::Uuid;

/// The names and blocks of a volume's regions, in order.
pub fn regions(geometry: &Geometry) -> [(&'static str, Range<u64>); 8] {
    let blocks = |region: Region| region.start.0..region.end().0;
    [
        ("superblock", 0..1),
        ("inode store", blocks(geometry.inode_store)),
        ("inode bitmap", blocks(geometry.inode_bitmap)),
        ("block bitmap", blocks(geometry.block_bitmap)),
        ("state", blocks(Region::single(geometry.state))),
        ("journal", blocks(geometry.journal)),
        ("data", blocks(geometry.data)),
        ("backup superblock", blocks(Region::single(geometry.backup_superblock()))),
    ]
}

/// The same, and the table of checksums if it has a region of its own.
pub fn all_regions(superblock: &Superblock) -> Vec<(&'static str, Range<u64>)> {
    let (geometry, table) = (&superblock.geometry, superblock.checksum_table().region);
    let mut all = Vec::from(regions(geometry));
    if table.blocks > 0 && !geometry.data.overlaps(table) {
        all.insert(all.len() - 2, ("checksums", table.start.0..table.end().0));
    }
    all
}

/// A volume's identity, free space, features and regions, as lines of text.
pub fn summary<P: Platform>(volume: &Volume<P>) -> Result<String> {
    let superblock = volume.superblock();
    let geometry = &superblock.geometry;
    let usage = volume.usage();
    let label = escape(volume.label()?.as_bytes());
    let mut text = String::new();
    writeln!(text, "Label      {}", if label.is_empty() { "(none)" } else { &label })?;
    writeln!(text, "UUID       {}", Uuid::from_bytes(superblock.uuid))?;
    let (size, free) = (Size::of_blocks(geometry.blocks), Size::of_blocks(usage.available_blocks));
    writeln!(text, "Size       {size} ({} blocks of 4 KiB), {free} available", geometry.blocks)?;
    let (inodes, free) = (usage.inodes, usage.free_inodes);
    writeln!(text, "Inodes     {inodes} of {} bytes, {free} free", geometry.inode_size)?;
    text += &crate::describe_features(superblock.features);
    writeln!(text, "\n{:<17} {:>12} {:>12} {:>11}", "Region", "First block", "Blocks", "Size")?;
    for (name, Range { start, end }) in all_regions(superblock) {
        let size = Size::of_blocks(end - start);
        writeln!(text, "{name:<17} {start:>12} {:>12} {size:>11}", end - start)?;
    }
    Ok(text)
}
