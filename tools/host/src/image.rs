// SPDX-License-Identifier: GPL-2.0

//! Opens a volume in an image file or on a block device.

use crate::{escape_path, Access, Device, FileDevice, Host};
use anyhow::{Context, Result};
use simplefs_engine::engine::{Error, Timestamp, Volume};
use std::path::Path;
use std::time::SystemTime;

/// A volume in an image file or on a block device.
pub type Image = Volume<Host<FileDevice>>;

/// Opens a volume, whose journal is replayed into memory unless `access` is [`Access::Write`].
///
/// A writer ends with [`Volume::stop_writing`]; dropping the volume is like cutting the power.
pub fn open_image(path: &Path, access: Access) -> Result<Image> {
    open_image_at(path, access, 0)
}

/// [`open_image`] for a volume that starts `offset` bytes into a disk.
pub fn open_image_at(path: &Path, access: Access, offset: u64) -> Result<Image> {
    let host = Host::new(FileDevice::open_at(path, access, offset)?);
    let open = || -> Result<Image> {
        let volume = Volume::open(host)?;
        if access == Access::Write {
            volume.start_writing()?;
            volume.recover().map_err(|error| explain(&volume, error))?;
        }
        Ok(volume)
    };
    open().with_context(|| escape_path(path))
}

/// Adds to an error what the device said, and what stopped the journal.
pub fn explain<D: Device>(volume: &Volume<Host<D>>, error: Error) -> anyhow::Error {
    let host = volume.platform();
    let cause = if error == Error::Stopped { host.stop_cause().unwrap_or(error) } else { error };
    match host.take_io_error() {
        Some(detail) if cause == Error::Io => anyhow::Error::new(detail).context(cause),
        _ => cause.into(),
    }
}

/// The time of day.
pub fn now() -> Timestamp {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Timestamp(elapsed.as_nanos().try_into().unwrap_or(i64::MAX))
}
