// SPDX-License-Identifier: GPL-2.0

//! `simplefs info`.

use crate::offset::Offset;
use crate::output::{exact_time, local_time};
use crate::reader::open_to_read;
use crate::runs::numbered;
use crate::snapshot::list_image;
use anyhow::Result;
use clap::Args;
use serde_json::{json, Value};
use simplefs_engine::engine::BLOCK_SIZE;
use simplefs_host::escape;
use std::io::{self, Write};
use std::path::PathBuf;
use uuid::Uuid;

/// Show a volume's identity, features, free space and layout
#[derive(Args)]
pub(crate) struct Info {
    /// An image file or block device
    image: PathBuf,

    /// Print a JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    offset: Offset,
}

impl Info {
    pub fn run(self) -> Result<()> {
        let volume = open_to_read(&self.image, self.offset)?;
        let superblock = volume.superblock();
        let snapshots = list_image(&volume, false)?.len();
        // Replay into memory pins the blocks that it changes.
        let replayed = volume.pinned_blocks() > 0;
        let table = superblock.checksums().map(|table| table.region);
        let mut out = io::stdout().lock();
        if !self.json {
            let (version, created) = (superblock.version, local_time(superblock.created));
            writeln!(out, "Format     simplefs {version}, made {created}")?;
            writeln!(out, "Journal    {}", if replayed { "not yet replayed" } else { "empty" })?;
            writeln!(out, "Snapshots  {snapshots}")?;
            let place = table.map(|own| numbered("block", own.start.0..own.end().0));
            writeln!(out, "Checksums  {}", place.map_or("off".into(), |own| format!("in {own}")))?;
            return Ok(write!(out, "{}", simplefs_mkfs::summary(&volume)?)?);
        }

        let (geometry, features, usage) =
            (&superblock.geometry, superblock.features, volume.usage());
        let regions = simplefs_mkfs::all_regions(superblock).into_iter().map(|(name, blocks)| {
            json!({ "name": name, "start": blocks.start, "blocks": blocks.end - blocks.start })
        });
        let object = json!({
            "version": superblock.version,
            "features": {
                "compatible": features.compatible,
                "read_only": features.read_only,
                "incompatible": features.incompatible,
            },
            "feature_names": simplefs_mkfs::feature_names(features),
            "checksum_table": table.map(|own| json!({ "start": own.start.0, "blocks": own.blocks })),
            "label": escape(volume.label()?.as_bytes()),
            "uuid": Uuid::from_bytes(superblock.uuid).to_string(),
            "created": exact_time(superblock.created),
            "journal_needs_replay": replayed,
            "snapshots": snapshots,
            "block_size": BLOCK_SIZE,
            "blocks": geometry.blocks,
            "free_blocks": usage.free_blocks,
            "available_blocks": usage.available_blocks,
            "inode_size": geometry.inode_size,
            "inodes": usage.inodes,
            "free_inodes": usage.free_inodes,
            "regions": Value::from_iter(regions),
        });
        Ok(writeln!(out, "{object:#}")?)
    }
}
