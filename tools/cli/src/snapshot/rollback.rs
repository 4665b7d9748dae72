// SPDX-License-Identifier: GPL-2.0

//! `simplefs snapshot rollback`. This decides whether it may happen; fsck's passes do the work.

use super::unknown;
use crate::offset::Offset;
use anyhow::{bail, Context, Result};
use clap::Args;
use simplefs_engine::engine::{read_superblock, BlockNumber, Epoch, Volume};
use simplefs_host::{escape, escape_path, Access, FileDevice, Host};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

/// Return an unmounted volume to a snapshot, discarding every change since
#[derive(Args)]
pub(crate) struct Rollback {
    /// An image or device that is not in use
    #[arg(value_name = "IMAGE-OR-DEVICE")]
    volume: PathBuf,

    /// The snapshot to return to; it is kept
    name: OsString,

    /// Delete the snapshots that are newer than NAME
    #[arg(long)]
    delete_newer: bool,

    #[command(flatten)]
    offset: Offset,
}

impl Rollback {
    pub fn run(self) -> Result<()> {
        let name = escape_path(&self.volume);
        if self.volume.is_dir() {
            bail!(
                "{name}: a mounted volume cannot be rolled back; unmount it, and name its device"
            );
        }
        let device = Arc::new(FileDevice::open_at(&self.volume, Access::Write, self.offset.bytes)?);
        self.check(Host::new(device.clone())).context(name.clone())?;
        simplefs_fsck::rollback(device, self.name.as_bytes()).context(name)
    }

    /// Refuses, without writing, a rollback that would destroy more than was asked.
    fn check(&self, host: Host<Arc<FileDevice>>) -> Result<()> {
        // Not `Volume::open`, which refuses an interrupted rollback.
        let superblock = read_superblock(&host, BlockNumber(0))?;
        let volume = Volume::open_for_repair(host, &superblock)?;
        let state = volume.stored_state()?;
        volume.adopt(&state);

        let name = self.name.as_bytes();
        let mut epoch = volume.find_snapshot(name)?.ok_or_else(|| unknown(name))?.epoch;
        let is_other_unfinished = ![Epoch(0), epoch].contains(&state.rollback);
        let mut newer = Vec::new();
        while let Some(snapshot) = volume.next_snapshot(epoch)? {
            newer.push(escape(snapshot.name()));
            epoch = snapshot.epoch;
        }
        match newer.last() {
            Some(newest) if is_other_unfinished => {
                bail!("a rollback to '{newest}' was interrupted; run that one again first")
            }
            Some(_) if !self.delete_newer => bail!(
                "rolling back would destroy newer snapshots: {}; delete them, or use --delete-newer",
                newer.join(", ")
            ),
            _ => Ok(()),
        }
    }
}
