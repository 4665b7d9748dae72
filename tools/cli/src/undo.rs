// SPDX-License-Identifier: GPL-2.0

//! `simplefs undo`.

use crate::offset::Offset;
use anyhow::{Context, Result};
use clap::Args;
use simplefs_host::{escape_path, Access, FileDevice};
use std::io::{self, Write};
use std::path::PathBuf;

/// Take back a repair, from the file that fsck.simplefs --undo made
///
/// An image that has changed since is refused.
#[derive(Args)]
pub(crate) struct Undo {
    /// An image file or block device that is not in use
    image: PathBuf,

    /// The undo file
    file: PathBuf,

    #[command(flatten)]
    offset: Offset,
}

impl Undo {
    pub fn run(self) -> Result<()> {
        let (device, name) = (
            FileDevice::open_at(&self.image, Access::Write, self.offset.bytes)?,
            escape_path(&self.image),
        );
        let blocks = simplefs_fsck::undo(device, &self.file).context(name.clone())?;
        let plural = if blocks == 1 { "" } else { "s" };
        Ok(writeln!(io::stdout(), "{name}: {blocks} block{plural} put back")?)
    }
}
