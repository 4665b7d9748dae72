// SPDX-License-Identifier: GPL-2.0

//! Everything about a new volume but its size and contents.

use crate::options::Options;
use crate::staging::Staging;
use anyhow::Result;
use simplefs_engine::engine::format::Features;
use simplefs_engine::engine::{
    format_volume_with, FormatOptions, Geometry, Label, LayoutError, Timestamp, Volume, BLOCK_BYTES,
};
use simplefs_host::Host;
use simplefs_pack::source_date;
use uuid::Uuid;

/// A volume that is so far only in memory.
pub(crate) type StagedVolume = Volume<Host<Staging>>;

#[derive(Clone)]
pub(crate) struct Recipe {
    pub inodes: Option<u64>,
    pub now: Timestamp,
    inode_size: Option<u32>,
    journal_blocks: Option<u64>,
    uuid: Uuid,
    hash_seed: Uuid,
    label: Label,
    features: Features,
    root_owner: (u32, u32),
}

impl Recipe {
    pub fn new(options: &Options) -> Result<Self> {
        let date = source_date()?;
        Ok(Self {
            inodes: options.inodes,
            now: date.unwrap_or_else(simplefs_host::now),
            inode_size: options.inode_size,
            journal_blocks: options.journal_blocks,
            uuid: options.uuid.unwrap_or_else(Uuid::new_v4),
            // Anybody can read the UUID, so it keys the hash only when nothing may be random.
            hash_seed: date.and(options.uuid).unwrap_or_else(Uuid::new_v4),
            label: options.label.unwrap_or_default(),
            features: crate::features::choose(&options.features),
            root_owner: options.root_owner.unwrap_or_default(),
        })
    }

    pub fn geometry(&self, bytes: u64) -> Result<Geometry, LayoutError> {
        let plain =
            Geometry::plan(bytes / BLOCK_BYTES, self.inodes, self.inode_size, self.journal_blocks)?;
        let has_checksums = self.features.read_only & Features::CHECKSUMS != 0;
        Ok(if has_checksums { plain.with_checksum_table() } else { plain })
    }

    /// Makes an empty volume in memory.
    pub fn format(&self, geometry: Geometry) -> Result<StagedVolume> {
        let options = FormatOptions {
            geometry,
            uuid: self.uuid.into_bytes(),
            hash_seed: self.hash_seed.into_bytes(),
            label: self.label,
            now: self.now,
            root_uid: self.root_owner.0,
            root_gid: self.root_owner.1,
        };
        Ok(format_volume_with(Host::new(Staging::new(geometry.blocks)), &options, self.features)?)
    }
}
