// SPDX-License-Identifier: GPL-2.0

//! Has the module scrub a mounted volume.

use crate::snapshot::Mounted;
use anyhow::{anyhow, bail, Result};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, Opcode, Updater};
use simplefs_engine::engine::ioctl::{
    SCRUB_DESCRIBE, SCRUB_JUDGE, SCRUB_LIST, SCRUB_READ, SCRUB_REPAIR,
};
use simplefs_engine::engine::Block;
use simplefs_host::mounts;
use simplefs_host::scrub::Subject;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Where the module has mounted the device at `path`, for writing if it has at all.
pub(super) fn mount_point_of(path: &Path) -> Option<PathBuf> {
    let number = |path: &Path| {
        let status = path.metadata().ok()?;
        status.file_type().is_block_device().then(|| status.rdev())
    };
    let wanted = number(path)?;
    let own = mounts().into_iter().filter(|mount| {
        // Another mount may cover it.
        mount.kind == "simplefs"
            && (mount.device == wanted || number(&mount.source) == Some(wanted))
            && mount
                .point
                .metadata()
                .is_ok_and(|point| point.is_dir() && point.dev() == mount.device)
    });
    own.min_by_key(|mount| !mount.options.starts_with("rw")).map(|mount| mount.point)
}

fn send<const COMMAND: Opcode>(mounted: &Mounted, buffer: &mut Block) -> Result<(), Errno> {
    // SAFETY: the directory is on simplefs, whose scrub ioctls take one block.
    unsafe { ioctl(mounted.as_fd(), Updater::<COMMAND, _>::new(buffer)) }
}

impl Subject for Mounted {
    fn call(&self, command: u32, buffer: &mut Block) -> Result<()> {
        let send = match command {
            SCRUB_DESCRIBE => send::<SCRUB_DESCRIBE>,
            SCRUB_LIST => send::<SCRUB_LIST>,
            SCRUB_READ => send::<SCRUB_READ>,
            SCRUB_JUDGE => send::<SCRUB_JUDGE>,
            SCRUB_REPAIR => send::<SCRUB_REPAIR>,
            _ => bail!("{command:#x} is no scrub ioctl"),
        };
        send(self, buffer).map_err(|errno| match errno {
            Errno::PERM => anyhow!("scrubbing a mounted volume needs CAP_SYS_ADMIN; run as root"),
            Errno::NOTTY => anyhow!("the loaded module cannot scrub; update it, or unmount the volume and name its device"),
            Errno::ROFS => anyhow!("the mount is read-only; use a writable mount of the live volume"),
            _ => anyhow!("{errno}; the kernel log may say more"),
        })
    }
}
