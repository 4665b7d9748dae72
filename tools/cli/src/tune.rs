// SPDX-License-Identifier: GPL-2.0

//! `simplefs tune`.

use crate::offset::Offset;
use crate::output::warn;
use anyhow::{Context, Result};
use clap::{ArgGroup, Args, ValueEnum};
use simplefs_engine::engine::{read_superblock, BlockNumber};
use simplefs_host::{escape_path, Access, FileDevice, Host};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Switch {
    On,
    Off,
}

/// Change the features of an unmounted volume
#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub(crate) struct Tune {
    /// An image file or block device that is not in use
    image: PathBuf,

    /// Keep checksums of file data; simplefs 1.0 can then only read the volume
    #[arg(long, value_name = "on|off", group = "change", hide_possible_values = true)]
    checksums: Option<Switch>,

    /// Keep the list of snapshots twice; simplefs 1.0 can then only read the volume
    #[arg(long, value_name = "on|off", group = "change", hide_possible_values = true)]
    snapshot_list_copy: Option<Switch>,

    #[command(flatten)]
    offset: Offset,
}

impl Tune {
    pub fn run(self) -> Result<()> {
        let device = Arc::new(FileDevice::open_at(&self.image, Access::Write, self.offset.bytes)?);
        let name = escape_path(&self.image);
        if let Some(switch) = self.snapshot_list_copy {
            simplefs_fsck::set_snapshot_list_copy(device.clone(), switch == Switch::On)
                .context(name.clone())?;
        }
        let mut unreadable = Vec::new();
        if let Some(switch) = self.checksums {
            let bar = simplefs_fsck::Bar::new("Computing checksums");
            let progress = &|done, total| bar.show(done, total);
            unreadable =
                simplefs_fsck::set_checksums(device.clone(), switch == Switch::On, progress)
                    .context(name.clone())?;
        }
        for block in unreadable {
            warn(format_args!(
                "{name}: block {block} cannot be read, and has no checksum; \
                 simplefs scrub names its file"
            ));
        }
        let features = read_superblock(&Host::new(device), BlockNumber(0)).context(name)?.features;
        Ok(write!(io::stdout(), "{}", simplefs_mkfs::describe_features(features))?)
    }
}
