// SPDX-License-Identifier: GPL-2.0

//! `simplefs snapshot diff`.
//!
//! No contents are read. A block that a snapshot sees is never overwritten, so two versions of a
//! file that have the same size and the same blocks hold the same bytes.

use super::mounted::Mounted;
use crate::offset::Offset;
use crate::output::Listing;
use crate::reader::{file_type, join, open_to_read, view_of};
use anyhow::{Context, Result};
use clap::Args;
use rustix::fs::FileType;
use serde_json::json;
use simplefs_host::{escape, escape_path};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use version::{Facts, ImageVersion, MountedVersion, Version};

mod version;

/// List the paths added, removed and changed between two snapshots
#[derive(Args)]
pub(crate) struct Diff {
    /// A directory of a mounted volume, or an image or device
    #[arg(value_name = "MOUNTPOINT-OR-IMAGE")]
    volume: PathBuf,

    /// The snapshot to compare from
    #[arg(value_name = "A")]
    from: OsString,

    /// The snapshot to compare with [default: the live files]
    #[arg(value_name = "B")]
    to: Option<OsString>,

    /// Print a JSON array
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    offset: Offset,
}

impl Diff {
    pub fn run(self) -> Result<()> {
        let (from, to) = (Some(&*self.from), self.to.as_deref());
        let name = || escape_path(&self.volume);
        let mut listing = Listing::new(self.json);
        if let Some(mounted) = Mounted::open(&self.volume, self.offset)? {
            let version = |snapshot: Option<&std::ffi::OsStr>| {
                let root = mounted.mount_privately(snapshot.map(OsStrExt::as_bytes));
                root.map(MountedVersion).with_context(name)
            };
            compare([version(from)?, version(to)?], &mut listing)?;
        } else {
            let volume = open_to_read(&self.volume, self.offset)?;
            let version = |snapshot| {
                view_of(&volume, snapshot)
                    .map(|view| ImageVersion::new(&volume, view))
                    .with_context(name)
            };
            compare([version(from)?, version(to)?], &mut listing)?;
        }
        listing.finish()
    }
}

fn compare<V: Version>(mut versions: [V; 2], listing: &mut Listing) -> Result<()> {
    let mut pending = vec![(b"/".to_vec(), [0, 1].map(|side| Some(versions[side].root())))];
    while let Some((path, files)) = pending.pop() {
        let mut facts: [Option<Facts>; 2] = [None, None];
        let mut children = [BTreeMap::new(), BTreeMap::new()];
        for (side, file) in files.iter().enumerate() {
            let Some(file) = file else { continue };
            facts[side] = versions[side].facts(file).with_context(|| escape(&path))?;
            if facts[side].as_ref().map(|facts| file_type(facts.mode)) == Some(FileType::Directory)
            {
                children[side] = versions[side].children(file).with_context(|| escape(&path))?;
            }
        }

        let change = match facts {
            [None, Some(_)] => Some("added"),
            [Some(_), None] => Some("removed"),
            [old, new] => (old != new).then_some("changed"),
        };
        if let Some(change) = change {
            let path = escape(&path);
            listing.row(
                format_args!("{change:7} {path}"),
                || json!({ "change": change, "path": path }),
            )?;
        }
        let names: BTreeSet<_> = children.iter().flat_map(BTreeMap::keys).cloned().collect();
        for name in names.iter().rev() {
            pending.push((join(&path, name), [0, 1].map(|side| children[side].remove(name))));
        }
    }
    Ok(())
}
