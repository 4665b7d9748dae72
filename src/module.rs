// SPDX-License-Identifier: GPL-2.0

//! The simplefs kernel module.
//!
//! [`engine`] is the filesystem, `vfs` is safe Rust over the kernel's interfaces, and `fs` joins them.

#![allow(clippy::incompatible_msrv, reason = "the kernel's minimum is 1.78, and ours 1.85")]

pub mod engine;
mod fs;
mod vfs;

use kernel::prelude::*;

module! {
    type: Simplefs,
    name: "simplefs",
    description: "A small journalled filesystem with snapshots",
    license: "GPL",
    alias: ["fs-simplefs"],
}

struct Simplefs {
    _registration: vfs::Registration<fs::Mount>,
}

impl kernel::Module for Simplefs {
    fn init(module: &'static ThisModule) -> Result<Self> {
        vfs::choose_crc32c()?;
        Ok(Self { _registration: vfs::Registration::new(module, fs::Volumes::new()?)? })
    }
}
