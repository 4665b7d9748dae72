// SPDX-License-Identifier: GPL-2.0

//! Talks to the module about a mounted volume.

use super::{refusal, Listed};
use crate::offset::Offset;
use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::fstatfs;
use rustix::io::Errno;
use rustix::ioctl::{ioctl, Opcode, Updater};
use rustix::mount::{
    fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, FsMountFlags,
    FsOpenFlags, MountAttrFlags,
};
use simplefs_engine::engine::ioctl::{
    SnapshotRecord, RECORD_SIZE, SNAPSHOT_CREATE, SNAPSHOT_DELETE, SNAPSHOT_NEXT,
};
use simplefs_engine::engine::{Error, MAGIC};
use simplefs_host::{escape, escape_path, mounts};
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// An open directory of a mounted volume.
pub(crate) struct Mounted(File);

impl AsFd for Mounted {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Mounted {
    /// Returns `None` if `path` is no directory, and so may be an image.
    pub fn open(path: &Path, offset: Offset) -> Result<Option<Self>> {
        if !path.is_dir() {
            return Ok(None);
        }
        if offset.bytes > 0 {
            bail!("{}: --offset is for an image or a device; leave it out", escape_path(path));
        }
        let directory = File::open(path).with_context(|| escape_path(path))?;
        if fstatfs(&directory)?.f_type as u32 != MAGIC {
            bail!(
                "{}: not on a simplefs volume that the module has mounted; \
                 name such a mount point, or an image that is not in use",
                escape_path(path)
            );
        }
        Ok(Some(Self(directory)))
    }

    pub fn create(&self, name: &[u8]) -> Result<()> {
        let record = SnapshotRecord { name, ..Default::default() };
        self.call::<SNAPSHOT_CREATE>(record).map(drop).map_err(|error| match error {
            Errno::BUSY => anyhow!("the volume is frozen; thaw it with fsfreeze -u"),
            error => explain(error, name),
        })
    }

    pub fn delete(&self, name: &[u8]) -> Result<()> {
        let record = SnapshotRecord { name, ..Default::default() };
        self.call::<SNAPSHOT_DELETE>(record).map(drop).map_err(|error| match error {
            Errno::BUSY => {
                anyhow!("the snapshot '{}' is busy: it is mounted; unmount it first", escape(name))
            }
            error => explain(error, name),
        })
    }

    pub fn list(&self) -> Result<Vec<Listed>> {
        let mut listed = Vec::new();
        let mut after = SnapshotRecord::default();
        loop {
            let bytes = match self.call::<SNAPSHOT_NEXT>(after) {
                Err(Errno::NOENT) => return Ok(listed),
                outcome => outcome.map_err(|error| explain(error, b""))?,
            };
            let SnapshotRecord { name, epoch, created, exclusive_blocks } =
                SnapshotRecord::decode(&bytes).context("the module is newer than this tool")?;
            listed.push(Listed { name: name.to_vec(), created, exclusive_blocks });
            after.epoch = epoch;
        }
    }

    fn call<const COMMAND: Opcode>(
        &self,
        record: SnapshotRecord,
    ) -> Result<[u8; RECORD_SIZE], Errno> {
        let mut bytes = record.encode().ok_or(Errno::INVAL)?;
        // SAFETY: the directory is on simplefs, whose snapshot ioctls take one encoded record.
        unsafe { ioctl(&self.0, Updater::<COMMAND, _>::new(&mut bytes)) }?;
        Ok(bytes)
    }

    /// Mounts the root of a snapshot, or of the live files, where only this process can reach it.
    ///
    /// The mount ends with the descriptor, so nothing is left even if the process is killed.
    pub fn mount_privately(&self, snapshot: Option<&[u8]>) -> Result<OwnedFd> {
        let (mounts, device) = (mounts(), self.0.metadata()?.dev());
        let own = mounts.iter().find(|mount| mount.device == device);
        let source = &own.context("cannot find its device; is /proc mounted?")?.source;
        let writable =
            mounts.iter().any(|mount| mount.source == *source && mount.options.starts_with("rw"));
        let mount = || {
            let context = fsopen("simplefs", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_set_string(&context, "source", source)?;
            if let Some(name) = snapshot {
                fsconfig_set_string(&context, "snapshot", name)?;
            }
            // A second mount of the live superblock has to agree with the first.
            if snapshot.is_some() || !writable {
                fsconfig_set_flag(&context, "ro")?;
            }
            fsconfig_create(&context)?;
            fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::MOUNT_ATTR_RDONLY)
        };
        mount().map_err(|error| match (error, snapshot) {
            (Errno::NOENT | Errno::INVAL, Some(name)) if source.exists() => super::unknown(name),
            (Errno::PERM, _) => explain(error, b""),
            _ => anyhow!("cannot mount {} again: {error}", escape_path(source)),
        })
    }
}

fn explain(errno: Errno, name: &[u8]) -> anyhow::Error {
    let shared = [Error::NotFound, Error::Exists, Error::NoSpace];
    let error =
        shared.into_iter().find(|&error| simplefs_host::errno(error) == errno.raw_os_error());
    error.and_then(|error| refusal(error, name)).unwrap_or_else(|| match errno {
        Errno::PERM => {
            anyhow!("operation not permitted: snapshots need CAP_SYS_ADMIN; run as root")
        }
        Errno::ROFS => anyhow!("the mount is read-only; use a writable mount of the live volume"),
        Errno::TXTBSY => anyhow!("the volume holds an active swap file; run swapoff first"),
        _ => anyhow!("{errno}; the kernel log may say more"),
    })
}
