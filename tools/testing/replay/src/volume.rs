// SPDX-License-Identifier: GPL-2.0

//! Recovers a volume and compares it with what is expected, through the engine or the kernel.

use crate::expected::{Listing, Reader};
use crate::kernel::Mounted;
use crate::Expected;
use anyhow::{ensure, Context, Result};
use rustix::mount::MountFlags;
use simplefs_engine::engine::{BlockNumber, InodeNumber, View, Volume, BLOCK_SIZE};
use simplefs_host::{Access, Contents, Device, FileDevice, Host, MemoryDevice, Names};
use std::fs;
use std::path::Path;
use std::sync::Arc;

/// Copies an image into memory.
pub fn load_image(path: &Path) -> Result<MemoryDevice> {
    let bytes = fs::read(path).with_context(|| path.display().to_string())?;
    let disk = MemoryDevice::new((bytes.len() / BLOCK_SIZE) as u64);
    disk.write(BlockNumber(0), &bytes)?;
    Ok(disk)
}

/// Checks the volume with fsck, recovers it, compares it, and checks it again.
pub fn check_by_engine(disk: MemoryDevice, expected: &Expected) -> Result<()> {
    let disk = Arc::new(disk);
    fsck(disk.clone()).context("before recovery")?;
    let volume = Volume::open(Host::new(disk.clone()))?;
    volume.start_writing()?;
    volume.recover()?;
    expected.check(&volume)?;
    volume.stop_writing()?;
    fsck(disk).context("after recovery")
}

/// The same with a mount of `device`, which is left recovered.
pub fn check_by_kernel(device: &Path, expected: &Expected) -> Result<()> {
    fsck(FileDevice::open(device, Access::Read)?).context("before recovery")?;
    let mounted = Mounted::new(device, MountFlags::empty(), "")?;
    expected.check(&mounted)?;
    drop(mounted);
    fsck(FileDevice::open(device, Access::Read)?).context("after recovery")
}

fn fsck(device: impl Device) -> Result<()> {
    let report = simplefs_fsck::check(device)?;
    ensure!(report.is_clean(), "fsck found damage:\n{report}");
    Ok(())
}

fn list_view<D: Device>(volume: &Volume<Host<D>>, view: View) -> Result<Listing> {
    let mut listing = Listing::new();
    for (name, entry) in volume.entries(&volume.inode(view, InodeNumber::ROOT)?)? {
        let file = volume.inode(view, entry.inode)?;
        let mut bytes = vec![0; file.attributes().size as usize];
        volume.read_at(&file, 0, &mut bytes)?;
        listing.insert(String::from_utf8(name)?, bytes);
    }
    Ok(listing)
}

impl<D: Device> Reader for Volume<Host<D>> {
    fn live(&self) -> Result<Listing> {
        list_view(self, View::Live)
    }

    fn snapshot(&self, name: &str) -> Result<Option<Listing>> {
        let snapshot = self.find_snapshot(name.as_bytes())?;
        snapshot.map(|snapshot| list_view(self, View::Snapshot(snapshot.epoch))).transpose()
    }
}

impl Reader for Mounted {
    fn live(&self) -> Result<Listing> {
        let mut listing = Listing::new();
        for entry in fs::read_dir(&self.directory)? {
            let entry = entry?;
            listing.insert(entry.file_name().to_string_lossy().into(), fs::read(entry.path())?);
        }
        Ok(listing)
    }

    fn snapshot(&self, name: &str) -> Result<Option<Listing>> {
        match Mounted::new(&self.device, MountFlags::RDONLY, &format!("snapshot={name}")) {
            Err(refusal) if refusal.is(libc::ENOENT) => Ok(None),
            mounted => mounted?.live().map(Some),
        }
    }
}
