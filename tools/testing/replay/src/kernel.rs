// SPDX-License-Identifier: GPL-2.0

//! System calls and their errors, mounts, loop devices, and the kernel's fault injection.

use anyhow::{ensure, Context, Result};
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use simplefs_engine::engine::{BLOCK_BYTES, BLOCK_SIZE};
use simplefs_host::{Device, MemoryDevice};
use std::collections::BTreeMap;
use std::ffi::CString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fmt, io};

/// A system call that failed.
#[derive(Debug)]
pub(crate) struct Refusal {
    call: &'static str,
    error: io::Error,
}

pub(crate) type Attempt<T = ()> = Result<T, Refusal>;

impl Refusal {
    pub(crate) fn is(&self, errno: i32) -> bool {
        self.error.raw_os_error() == Some(errno)
    }

    /// Such as `EIO`.
    pub(crate) fn errno(&self) -> String {
        macro_rules! names {
            ($($name:ident)*) => { [$((libc::$name, stringify!($name))),*] };
        }
        let names = names!(
            EACCES EBUSY EEXIST EFAULT EFBIG EINVAL EIO ELOOP EMLINK ENODATA ENOENT ENOMEM ENOSPC
            ENOTEMPTY EOPNOTSUPP EOVERFLOW EPERM EROFS EUCLEAN
        );
        let known = names.into_iter().find(|(number, _)| self.is(*number));
        known.map_or_else(|| self.error.to_string(), |(_, name)| name.into())
    }

    /// Such as `fsync:EIO`.
    pub(crate) fn name(&self) -> String {
        format!("{}:{}", self.call, self.errno())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.call, self.error)
    }
}

impl std::error::Error for Refusal {}

/// Names the system call that a result came from.
pub(crate) trait Call<T> {
    fn call(self, call: &'static str) -> Attempt<T>;
}

impl<T, E: Into<io::Error>> Call<T> for Result<T, E> {
    fn call(self, call: &'static str) -> Attempt<T> {
        self.map_err(|error| Refusal { call, error: error.into() })
    }
}

/// How often each thing happened. Shown as `NAME=COUNT NAME=COUNT`.
#[derive(Default)]
pub struct Tally(BTreeMap<String, u64>);

impl Tally {
    pub(crate) fn count(&mut self, name: impl Into<String>) {
        *self.0.entry(name.into()).or_default() += 1;
    }

    pub(crate) fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(name, count)| *self.0.entry(name).or_default() += count);
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts: Vec<_> = self.0.iter().map(|(name, count)| format!("{name}={count}")).collect();
        out.write_str(&counts.join(" "))
    }
}

/// # Safety
///
/// `argument` must be what `command` takes.
pub(crate) unsafe fn ioctl<T>(file: &File, command: u32, argument: &mut T) -> io::Result<()> {
    // SAFETY: By the requirement.
    match unsafe { libc::ioctl(file.as_raw_fd(), command as _, std::ptr::from_mut(argument)) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Lends `action` a copy of `data` that is fit for direct I/O.
pub(crate) fn with_aligned<T>(data: &[u8], action: impl FnOnce(&[u8]) -> T) -> T {
    let mut buffer = vec![0; data.len() + BLOCK_SIZE];
    let start = buffer.as_ptr().align_offset(BLOCK_SIZE);
    let aligned = &mut buffer[start..][..data.len()];
    aligned.copy_from_slice(data);
    action(aligned)
}

fn new_mount_point() -> io::Result<PathBuf> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let name = format!("faults-{}-{}", std::process::id(), COUNT.fetch_add(1, Relaxed));
    let directory = std::env::temp_dir().join(name);
    fs::create_dir(&directory).map(|()| directory)
}

/// A mount on a directory of its own, until this is dropped.
pub(crate) struct Mounted {
    pub(crate) device: PathBuf,
    pub(crate) directory: PathBuf,
}

impl Mounted {
    pub(crate) fn new(device: &Path, flags: MountFlags, options: &str) -> Attempt<Self> {
        let directory = new_mount_point().call("mkdir")?;
        let options = CString::new(options).call("mount")?;
        if let Err(error) = mount(device, &directory, "simplefs", flags, options.as_c_str()) {
            fs::remove_dir(&directory).call("rmdir")?;
            return Err(error).call("mount");
        }
        Ok(Self { device: device.into(), directory })
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        unmount(&self.directory, UnmountFlags::empty()).expect("cannot unmount");
        fs::remove_dir(&self.directory).expect("cannot remove the mount point");
    }
}

/// A loop device whose contents are replaced for each trial.
pub struct LoopDevice {
    /// The device's node.
    pub path: PathBuf,
    image: File,
}

impl LoopDevice {
    /// Takes over the loop device at `path`, which is attached to `image`.
    pub fn new(path: &Path, image: &Path) -> Result<Self> {
        let file = File::options().write(true).open(image);
        Ok(Self { path: path.into(), image: file.with_context(|| image.display().to_string())? })
    }

    /// Gives the device the size and contents of `disk`.
    pub fn load(&self, disk: &MemoryDevice) -> Result<()> {
        const LOOP_SET_CAPACITY: u32 = 0x4C07;
        let (size, old_size) = (disk.blocks() * BLOCK_BYTES, self.image.metadata()?.len());
        self.image.set_len(0)?;
        self.image.set_len(size)?;
        for (block, bytes) in disk.contents() {
            self.image.write_all_at(&bytes[..], block.0 * BLOCK_BYTES)?;
        }
        if size != old_size {
            // SAFETY: The command takes no argument.
            unsafe { ioctl(&File::open(&self.path)?, LOOP_SET_CAPACITY, &mut ()) }?;
        }
        Ok(())
    }
}

/// Fails chosen allocations of the thread that made it.
pub(crate) struct Starver(File);

impl Starver {
    pub(crate) fn new() -> Result<Self> {
        let file = File::options().read(true).write(true).open("/proc/thread-self/fail-nth");
        file.map(Self).context("this kernel has no fault injection; use the debug kernel")
    }

    /// Fails the `nth` allocation in `action`, and says whether there were that many.
    pub(crate) fn fail<T>(&self, nth: u32, action: impl FnOnce() -> T) -> Result<(T, bool)> {
        let mut left = [0];
        self.0.write_all_at(nth.to_string().as_bytes(), 0)?;
        let result = action();
        self.0.read_exact_at(&mut left, 0)?;
        self.0.write_all_at(b"0", 0)?;
        Ok((result, left == *b"0"))
    }
}

/// Mounts `device` again and again, failing each of the allocations in turn.
///
/// The first mounts are read-only, so that every one of them has the same journal to replay.
pub fn starve_mounts(device: &Path) -> Result<Tally> {
    let (starver, directory) = (Starver::new()?, new_mount_point()?);
    let mut errors = Tally::default();
    for flags in [MountFlags::RDONLY, MountFlags::empty()] {
        for nth in 1.. {
            let (result, starved) =
                starver.fail(nth, || mount(device, &directory, "simplefs", flags, c""))?;
            match result.call("mount") {
                Ok(()) => unmount(&directory, UnmountFlags::empty())?,
                Err(refusal) => {
                    ensure!(starved, refusal);
                    errors.count(refusal.name());
                }
            }
            if !starved {
                break;
            }
        }
    }
    fs::remove_dir(directory)?;
    Ok(errors)
}
