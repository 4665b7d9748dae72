// SPDX-License-Identifier: GPL-2.0

//! `simplefs snapshot`, by ioctl on a mounted volume and through the engine on an image.

mod diff;
mod mounted;
mod rollback;

use crate::offset::Offset;
use crate::output::{exact_time, local_time, Listing};
use crate::reader::open_to_read;
use anyhow::{anyhow, Context, Result};
use clap::{Args, Subcommand};
pub(crate) use mounted::Mounted;
use serde_json::json;
use simplefs_engine::engine::{self, check_snapshot_name, Epoch, Error, Timestamp};
use simplefs_host::{
    escape, escape_path, explain, open_image_at, usage_by_kernel, Access, Image, Size,
};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Create, list, compare, delete and roll back to snapshots
#[derive(Subcommand)]
pub(crate) enum Snapshot {
    /// Take a snapshot of the whole volume
    Create(Named),
    /// Delete a snapshot, and free the blocks that only it holds
    Delete(Named),
    /// List the snapshots, oldest first, with the space that deleting each would free
    List {
        /// A directory of a mounted volume, or an image or device
        #[arg(value_name = "MOUNTPOINT-OR-IMAGE")]
        volume: PathBuf,

        /// Print a JSON array
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        offset: Offset,
    },
    Diff(diff::Diff),
    Rollback(rollback::Rollback),
}

#[derive(Args)]
pub(crate) struct Named {
    /// A directory of a mounted volume, or an image or device that is not in use
    #[arg(value_name = "MOUNTPOINT-OR-IMAGE")]
    volume: PathBuf,

    /// The snapshot's name
    name: OsString,

    #[command(flatten)]
    offset: Offset,
}

/// A snapshot as it is listed.
pub(crate) struct Listed {
    name: Vec<u8>,
    created: Timestamp,
    exclusive_blocks: u64,
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create(named) => {
                let now = simplefs_pack::source_date()?.unwrap_or_else(simplefs_host::now);
                named.change(Mounted::create, |volume, name| {
                    volume.create_snapshot(name, now).map(drop)
                })
            }
            Self::Delete(named) => named.change(Mounted::delete, Image::delete_snapshot),
            Self::List { volume, json, offset } => list(&volume, offset, json),
            Self::Diff(command) => command.run(),
            Self::Rollback(command) => command.run(),
        }
    }
}

impl Named {
    fn change(
        &self,
        on_mount: fn(&Mounted, &[u8]) -> Result<()>,
        on_image: impl FnOnce(&Image, &[u8]) -> engine::Result,
    ) -> Result<()> {
        let name = self.name.as_bytes();
        check_snapshot_name(name)
            .map_err(|rule| anyhow!("'{}' cannot name a snapshot: {rule}", escape(name)))?;
        let outcome = if let Some(mounted) = Mounted::open(&self.volume, self.offset)? {
            on_mount(&mounted, name)
        } else {
            let volume =
                open_image_at(&self.volume, Access::Write, self.offset.bytes).map_err(|error| {
                    match usage_by_kernel(&self.volume) {
                        Some(_) => anyhow!("{error:#}, or name a mount point of the volume"),
                        None => error,
                    }
                })?;
            let changed = on_image(&volume, name).and(volume.stop_writing());
            changed.map_err(|error| refusal(error, name).unwrap_or_else(|| explain(&volume, error)))
        };
        outcome.with_context(|| escape_path(&self.volume))
    }
}

/// The error for a name that no snapshot has.
pub(crate) fn unknown(name: &[u8]) -> anyhow::Error {
    anyhow!("no snapshot is named '{}'; simplefs snapshot list shows the names", escape(name))
}

/// Words the errors that mean something particular for a snapshot.
fn refusal(error: Error, name: &[u8]) -> Option<anyhow::Error> {
    let shown = escape(name);
    Some(match error {
        Error::NotFound => unknown(name),
        Error::Exists => {
            anyhow!("the snapshot '{shown}' exists already; delete it or choose another name")
        }
        Error::NoSpace => anyhow!("no space left on the volume; delete files or a snapshot"),
        _ => return None,
    })
}

/// An image's snapshots, oldest first. Their sizes take time to find, and are zero unless `sized`.
pub(crate) fn list_image(volume: &Image, sized: bool) -> Result<Vec<Listed>> {
    let gather = || -> engine::Result<_> {
        let mut listed = Vec::new();
        let mut after = Epoch(0);
        while let Some(snapshot) = volume.next_snapshot(after)? {
            after = snapshot.epoch;
            listed.push(Listed {
                name: snapshot.name().to_vec(),
                created: snapshot.created,
                exclusive_blocks: if sized { volume.snapshot_exclusive_blocks(after)? } else { 0 },
            });
        }
        Ok(listed)
    };
    gather().map_err(|error| explain(volume, error))
}

fn list(path: &Path, offset: Offset, json: bool) -> Result<()> {
    let snapshots = match Mounted::open(path, offset)? {
        Some(mounted) => mounted.list(),
        None => list_image(&open_to_read(path, offset)?, true),
    };
    let snapshots = snapshots.with_context(|| escape_path(path))?;
    let widths = snapshots.iter().map(|snapshot| escape(&snapshot.name).chars().count());
    let width = widths.fold("NAME".len(), usize::max);
    let mut listing = Listing::new(json);
    if !snapshots.is_empty() {
        listing.heading(format_args!("{:width$}  {:19}  {:>10}", "NAME", "CREATED", "FREES"))?;
    }
    for Listed { name, created, exclusive_blocks } in snapshots {
        let (name, frees) = (escape(&name), Size::of_blocks(exclusive_blocks));
        listing.row(
            format_args!("{name:width$}  {}  {frees:>10}", local_time(created)),
            || json!({ "name": name, "created": exact_time(created), "exclusive_bytes": frees.0 }),
        )?;
    }
    listing.finish()
}
