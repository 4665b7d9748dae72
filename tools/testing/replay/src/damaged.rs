// SPDX-License-Identifier: GPL-2.0

//! Takes damaged images through mount, walk, write and unmount.

use crate::kernel::{Attempt, Call, LoopDevice, Mounted, Refusal, Tally};
use anyhow::{ensure, Context, Result};
use rustix::fs::{self as sys, FallocateFlags, SeekFrom, XattrFlags};
use rustix::mount::MountFlags;
use simplefs_engine::engine::ioctl::{SnapshotRecord, SNAPSHOT_DELETE, SNAPSHOT_NEXT};
use simplefs_host::MemoryDevice;
use std::collections::{BTreeSet, VecDeque};
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Damage can make a directory or a tree endless.
const MAX_ENTRIES: usize = 1000;
const MAX_SNAPSHOTS: usize = 4;
/// Of each directory's entries, a random few are opened and changed. The guest is slow.
const VISITS_PER_DIRECTORY: usize = 12;
const MAX_VISITS: usize = 60;

/// The taint flags for a bad page, an oops and a warning.
const FAULT_TAINTS: u64 = (1 << 5) | (1 << 7) | (1 << 9);

/// A mutation can also give a sound volume that is full, or has other names, flags or sizes.
///
/// The VFS itself refuses to change a file whose owner is -1, with `EACCES` or `EOVERFLOW`.
const SOUND_REFUSALS: [i32; 12] = [
    libc::EACCES,
    libc::EEXIST,
    libc::EFBIG,
    libc::ELOOP,
    libc::EMLINK,
    libc::ENODATA,
    libc::ENOENT,
    libc::ENOSPC,
    libc::ENOTEMPTY,
    libc::EOPNOTSUPP,
    libc::EOVERFLOW,
    libc::EPERM,
];

/// Tries images on one loop device, and counts the outcomes.
pub struct DamageTrial {
    device: LoopDevice,
    kernel_log: File,
    /// How many images met each error, were refused, or showed nothing wrong.
    pub outcomes: Tally,
}

impl DamageTrial {
    /// Starts at the end of the kernel's log.
    pub fn new(device: LoopDevice) -> Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
        let mut kernel_log = options.open("/dev/kmsg").context("/dev/kmsg")?;
        kernel_log.seek(std::io::SeekFrom::End(0))?;
        Ok(Self { device, kernel_log, outcomes: Tally::default() })
    }

    /// Fails on a kernel fault, a wrong error number, or damage that the log does not explain.
    pub fn try_image(&mut self, number: u64, image: &MemoryDevice) -> Result<()> {
        // If the guest dies, its log is all that is left to name the image.
        self.kernel_log.write_all(format!("<6>damaged image {number}\n").as_bytes())?;
        self.device.load(image)?;
        let taints_before = taints()?;
        let mut visit = Visit { refusals: Vec::new(), random: fastrand::Rng::with_seed(number) };
        let options = ["errors=remount-ro", "errors=continue"][number as usize % 2];
        let mount = visit.volume(&self.device.path, options);
        let log = self.new_log_lines()?;
        let verdict = self.judge(mount, &visit.refusals, &log, taints()? & !taints_before);
        verdict.with_context(|| format!("image {number}, which logged:\n{log}"))
    }

    fn judge(
        &mut self,
        mount: Attempt,
        refusals: &[Refusal],
        log: &str,
        taints: u64,
    ) -> Result<()> {
        ensure!(taints & FAULT_TAINTS == 0, "the kernel reported a fault");
        if let Err(refusal) = mount {
            let reasons = [libc::EUCLEAN, libc::EIO, libc::EINVAL, libc::EROFS];
            ensure!(reasons.iter().any(|&errno| refusal.is(errno)), refusal);
            ensure!(log.contains("simplefs"), "{refusal}, and no reason in the log");
            self.outcomes.count(refusal.name());
            return Ok(());
        }
        let names_block =
            log.lines().any(|line| line.contains(": block ") && line.contains(" is damaged"));
        for refusal in refusals {
            let is_sound = SOUND_REFUSALS.iter().any(|&errno| refusal.is(errno));
            let is_damage = [libc::EUCLEAN, libc::EIO, libc::EROFS].map(|errno| refusal.is(errno));
            ensure!(is_sound || is_damage.contains(&true), "{refusal}");
            ensure!(is_sound || names_block, "{refusal}, and the log names no block");
        }
        self.outcomes.count("mounted");
        let errors: BTreeSet<_> = refusals.iter().map(Refusal::errno).collect();
        errors.into_iter().for_each(|errno| self.outcomes.count(errno));
        Ok(())
    }

    fn new_log_lines(&mut self) -> Result<String> {
        let (mut log, mut record) = (String::new(), [0; 8192]);
        loop {
            match self.kernel_log.read(&mut record) {
                Ok(length) => log += &String::from_utf8_lossy(&record[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(log),
                Err(error) => return Err(error).context("the kernel's log overflowed"),
            }
        }
    }
}

fn taints() -> Result<u64> {
    Ok(fs::read_to_string("/proc/sys/kernel/tainted")?.trim().parse()?)
}

/// One image's trip. It goes on after every error.
struct Visit {
    refusals: Vec<Refusal>,
    random: fastrand::Rng,
}

impl Visit {
    fn note<T>(&mut self, result: Attempt<T>) -> Option<T> {
        result.map_err(|refusal| self.refusals.push(refusal)).ok()
    }

    fn volume(&mut self, device: &Path, options: &str) -> Attempt {
        // Nothing in an image may lead out of it.
        let flags = MountFlags::NODEV | MountFlags::NOSYMFOLLOW;
        let mounted = Mounted::new(device, flags, options)?;
        let mut found = self.walk(&mounted.directory);
        let Some(root) = self.note(File::open(&mounted.directory).call("open")) else {
            return Ok(());
        };
        let snapshots = self.snapshots(&root);
        let snapshot = self.random.choice(&snapshots);
        let is_plain = |name: &&Vec<u8>| name.iter().all(u8::is_ascii_alphanumeric);
        if let Some(name) = snapshot.filter(is_plain) {
            let options = format!("snapshot={}", String::from_utf8_lossy(name));
            if let Some(old) = self.note(Mounted::new(device, flags | MountFlags::RDONLY, &options))
            {
                self.walk(&old.directory);
            }
        }

        self.note(create(&mounted.directory.join("new directory")));
        self.random.shuffle(&mut found);
        for (index, (path, kind)) in found.iter().enumerate().take(VISITS_PER_DIRECTORY) {
            let result =
                self.change(path, *kind, &mounted.directory.join(format!("moved {index}")));
            self.note(result);
        }
        if let Some(name) = snapshot {
            let record = SnapshotRecord { name, ..Default::default() };
            self.note(snapshot_command(&root, SNAPSHOT_DELETE, &record));
        }
        self.note(sys::syncfs(&root).call("syncfs"));
        Ok(())
    }

    fn walk(&mut self, root: &Path) -> Vec<(PathBuf, fs::FileType)> {
        let (mut found, mut directories) = (Vec::new(), VecDeque::from([root.to_owned()]));
        while let Some(directory) = directories.pop_front().filter(|_| found.len() < MAX_VISITS) {
            let listing = self.note(fs::read_dir(directory).call("opendir")).into_iter().flatten();
            let mut entries: Vec<_> = listing
                .take(MAX_ENTRIES)
                .map_while(|entry| self.note(entry.call("readdir")))
                .collect();
            self.random.shuffle(&mut entries);
            entries.sort_by_key(|entry| !entry.file_type().is_ok_and(|kind| kind.is_dir()));
            for path in entries.iter().take(VISITS_PER_DIRECTORY).map(fs::DirEntry::path) {
                let Some(status) = self.note(fs::symlink_metadata(&path).call("stat")) else {
                    continue;
                };
                self.note(read_attributes(&path));
                if status.is_dir() {
                    directories.push_back(path.clone());
                } else if status.is_symlink() {
                    self.note(fs::read_link(&path).call("readlink"));
                } else if status.is_file() {
                    self.note(read_file(&path, status.len()));
                }
                found.push((path, status.file_type()));
            }
        }
        found
    }

    fn snapshots(&mut self, root: &File) -> Vec<Vec<u8>> {
        let (mut names, mut after) = (Vec::new(), SnapshotRecord::default());
        while names.len() < MAX_SNAPSHOTS {
            let result = snapshot_command(root, SNAPSHOT_NEXT, &after);
            if result.as_ref().is_err_and(|refusal| refusal.is(libc::ENOENT)) {
                break;
            }
            let Some(bytes) = self.note(result) else { break };
            let record = SnapshotRecord::decode(&bytes).expect("the kernel gave a bad record");
            after.epoch = record.epoch;
            names.push(record.name.to_vec());
        }
        names
    }

    fn change(&mut self, path: &Path, kind: fs::FileType, elsewhere: &Path) -> Attempt {
        // An earlier change may have taken away the file's directory.
        if fs::symlink_metadata(path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Ok(());
        }
        let open = || File::options().write(true).open(path).call("open");
        let offset = self.random.u64(..40_000);
        match self.random.u32(..8) {
            0 => fs::rename(path, elsewhere).call("rename"),
            1 if kind.is_dir() || kind.is_file() => {
                sys::lsetxattr(path, "user.new", &[1; 300], XattrFlags::empty()).call("setxattr")
            }
            _ if kind.is_dir() => create(&path.join("new directory")),
            2 | 3 if kind.is_file() => open()?.write_all_at(&[1; 9000], offset).call("write"),
            4 if kind.is_file() => open()?.set_len(offset).call("truncate"),
            5 if kind.is_file() => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                sys::fallocate(open()?, punch, offset, 20_000).call("fallocate")
            }
            _ => fs::remove_file(path).call("unlink"),
        }
    }
}

fn snapshot_command(
    root: &File,
    command: u32,
    record: &SnapshotRecord<'_>,
) -> Attempt<[u8; simplefs_engine::engine::ioctl::RECORD_SIZE]> {
    let mut bytes = record.encode().expect("the name came from a record");
    // SAFETY: The snapshot commands take one record.
    unsafe { crate::kernel::ioctl(root, command, &mut bytes) }.call("snapshot").map(|()| bytes)
}

fn create(directory: &Path) -> Attempt {
    fs::create_dir(directory).call("mkdir")?;
    let mut file = File::create(directory.join("file")).call("open")?;
    file.write_all(&[1; 5000]).call("write")?;
    file.sync_all().call("fsync")
}

fn read_attributes(path: &Path) -> Attempt {
    let mut names = [0u8; 8192];
    let length = sys::llistxattr(path, &mut names[..]).call("listxattr")?;
    for name in names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()).take(4) {
        let mut value = vec![0u8; sys::lgetxattr(path, name, &mut [0u8; 0][..]).call("getxattr")?];
        sys::lgetxattr(path, name, &mut value[..]).call("getxattr")?;
    }
    Ok(())
}

/// Reads both ends, since a damaged size can be exabytes.
fn read_file(path: &Path, size: u64) -> Attempt {
    let (file, mut buffer) = (File::open(path).call("open")?, [0; 8192]);
    if size > 0 {
        file.read_at(&mut buffer, 0).call("read")?;
        file.read_at(&mut buffer[..1], size - 1).call("read")?;
        sys::seek(&file, SeekFrom::Hole(0)).call("lseek")?;
    }
    Ok(())
}
