// SPDX-License-Identifier: GPL-2.0

//! Finds out who else is using an image or a device.

use crate::{escape_path, Access};
use anyhow::{anyhow, Result};
use rustix::fs::{flock, FlockOperation};
use rustix::io::Errno;
use rustix::process::{fcntl_getlk, Flock, FlockType};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A line of `/proc/self/mountinfo`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    /// The `st_dev` of its files.
    pub device: u64,
    /// Where it is mounted.
    pub point: PathBuf,
    /// The filesystem type.
    pub kind: String,
    /// The path that the device had when it was mounted.
    pub source: PathBuf,
    /// The superblock's options, which start with `ro` or `rw`.
    pub options: String,
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        let mut fields = line.split(|&byte| byte == b' ');
        let numbers = text(fields.nth(2)?);
        let (major, minor) = numbers.split_once(':')?;
        let point = unescape(fields.nth(1)?);
        fields.find(|field| field == b"-")?;
        Some(Self {
            device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
            point,
            kind: text(fields.next()?),
            source: unescape(fields.next()?),
            options: text(fields.next()?),
        })
    }
}

/// The kernel writes spaces and the like as `\040`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    let mut rest = field;
    loop {
        let (byte, after) = match rest {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', after @ ..] => {
                (((a & 7) << 6) | ((b & 7) << 3) | (c & 7), after)
            }
            [byte, after @ ..] => (*byte, after),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        rest = after;
    }
}

/// The mounts that this process can see.
pub fn mounts() -> Vec<Mount> {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect()
}

/// What a file or block device is, under whichever name.
#[derive(PartialEq)]
enum Identity {
    Device(u64),
    File { device: u64, inode: u64 },
}

impl Identity {
    fn of(path: &Path) -> Option<Self> {
        let status = path.metadata().ok()?;
        Some(if status.file_type().is_block_device() {
            Self::Device(status.rdev())
        } else {
            Self::File { device: status.dev(), inode: status.ino() }
        })
    }
}

fn mount_point(device: &Path) -> Option<String> {
    let wanted = Identity::of(device).filter(|found| matches!(found, Identity::Device(_)))?;
    // Snapshots and btrfs have device numbers of their own, so the source counts too.
    let mount = mounts().into_iter().find(|mount| {
        Identity::Device(mount.device) == wanted
            || mount.source.starts_with("/dev")
                && Identity::of(&mount.source).as_ref() == Some(&wanted)
    })?;
    Some(escape_path(&mount.point))
}

fn loop_device(backing: &Path) -> Option<PathBuf> {
    let wanted = Identity::of(backing)?;
    fs::read_dir("/sys/block").ok()?.flatten().find_map(|disk| {
        let line = fs::read(disk.path().join("loop/backing_file")).ok()?;
        let name = line.strip_suffix(b"\n")?.to_vec();
        (Identity::of(OsString::from_vec(name).as_ref())? == wanted)
            .then(|| Path::new("/dev").join(disk.file_name()))
    })
}

/// Says how the kernel is using an image or device and how to end that, if it is.
pub fn usage_by_kernel(path: &Path) -> Option<String> {
    if let Some(point) = mount_point(path) {
        return Some(format!("is mounted on {point}; unmount it first"));
    }
    let device = loop_device(path)?;
    let name = device.display();
    Some(match mount_point(&device) {
        Some(point) => format!("is mounted on {point} through {name}; unmount it first"),
        None => format!("is attached to {name}; use that device, or run losetup -d {name} first"),
    })
}

/// Explains why a block device could not be opened exclusively.
pub(crate) fn holder(path: &Path) -> String {
    usage_by_kernel(path).unwrap_or_else(|| {
        "is busy: it or a partition is mounted, is swap, is part of another device, \
         or is open in another program; release it first (see lsblk)"
            .into()
    })
}

/// Whether `path` is a write-protected block device, which Linux lets anybody open for writing.
pub(crate) fn is_write_protected(path: &Path) -> bool {
    let Some(Identity::Device(number)) = Identity::of(path) else { return false };
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    fs::read(format!("/sys/dev/block/{major}:{minor}/ro")).is_ok_and(|flag| flag.starts_with(b"1"))
}

/// Locks an open file for `access`, or says who is in the way.
pub(crate) fn claim(file: &File, path: &Path, access: Access) -> Result<(), String> {
    let lock = match access {
        Access::Peek => return Ok(()),
        Access::Read => FlockOperation::NonBlockingLockShared,
        Access::Write => FlockOperation::NonBlockingLockExclusive,
    };
    // A block device has O_EXCL instead; udev gives flock another meaning there.
    if path.is_file() {
        // Other failures come from filesystems without locks, which must stay usable.
        if flock(file, lock) == Err(Errno::WOULDBLOCK) {
            return Err("is in use by another simplefs tool; wait for it to finish, \
                        or unmount it if that is simplefs fuse"
                .into());
        }
        // QEMU marks its disks with record locks.
        let whole_file = Flock::from(FlockType::WriteLock);
        if access == Access::Write && matches!(fcntl_getlk(file, &whole_file), Ok(Some(_))) {
            return Err("is in use by another program, such as a virtual machine; \
                        stop that first"
                .into());
        }
    }
    match access {
        Access::Write => usage_by_kernel(path).map_or(Ok(()), Err),
        _ => Ok(()),
    }
}

/// Repeats `attempt` for a second while it says why the device is busy.
///
/// A loop device detaches, and udev lets go, a moment after the command that caused it returns.
pub(crate) fn patiently<T>(mut attempt: impl FnMut() -> Result<Result<T, String>>) -> Result<T> {
    for _ in 0..10 {
        if let Ok(claimed) = attempt()? {
            return Ok(claimed);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    attempt()?.map_err(|busy| anyhow!(busy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_a_mount_with_optional_fields_and_escapes() {
        let line = br"36 35 7:1 / /mnt/my\040disk rw shared:1 - simplefs /dev/loop1 ro,snapshot=a";
        let expected = Mount {
            device: rustix::fs::makedev(7, 1),
            point: "/mnt/my disk".into(),
            kind: "simplefs".into(),
            source: "/dev/loop1".into(),
            options: "ro,snapshot=a".into(),
        };
        assert_eq!(Mount::parse(line), Some(expected));
        assert_eq!(Mount::parse(b""), None);
    }
}
