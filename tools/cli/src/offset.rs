// SPDX-License-Identifier: GPL-2.0

//! `--offset`, which every command that opens an image takes.

use clap::Args;
use simplefs_host::parse_size;

#[derive(Args, Clone, Copy)]
pub(crate) struct Offset {
    /// The volume starts this far into the image or device, as in a partitioned disk
    #[arg(id = "offset", long = "offset", value_name = "BYTES", value_parser = parse_size)]
    #[arg(default_value_t = 0, hide_default_value = true)]
    pub bytes: u64,
}
