// SPDX-License-Identifier: GPL-2.0

//! `simplefs extract`.
//!
//! Nothing is written outside the destination. A name from the image is used only as one component
//! beneath an open directory, directories are opened without following links, and every other file
//! is created afresh.
//!
//! System calls go through the C library, by nix and not rustix, so that fakeroot sees them.

use crate::output::warn;
use crate::reader::{file_type, join, ImageInode, Reader, Source, Visited};
use anyhow::{anyhow, bail, Context, Result};
use clap::Args;
use nix::errno::Errno;
use nix::fcntl::{openat, AtFlags, OFlag};
use nix::sys::stat::{self, FchmodatFlags, Mode, SFlag, UtimensatFlags};
use nix::sys::time::TimeSpec;
use nix::unistd::{self, Gid, Uid, UnlinkatFlags};
use rustix::fs::FileType;
use simplefs_engine::engine::{InodeNumber, Timestamp};
use simplefs_host::{decode_device, escape, escape_path, split_path, Contents, Names};
use simplefs_pack::write_xattr;
use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

/// Copy files out of an image
///
/// Keeps modes, times, links, attributes, ACLs and holes, and owners when run as root.
#[derive(Args)]
pub(crate) struct Extract {
    #[command(flatten)]
    source: Source,

    /// Where to put the files; it is created if need be
    #[arg(value_name = "DIR")]
    destination: PathBuf,

    /// Files or directories of the image to copy into DIR [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,

    /// Replace files that exist in DIR
    #[arg(short, long)]
    force: bool,
}

impl Extract {
    pub fn run(self) -> Result<()> {
        let reader = self.source.open()?;
        let mut chosen = Vec::new();
        for path in self.paths.iter().map(|path| path.as_bytes()) {
            chosen.push((split_path(path).1, reader.find(path, false)?.number()));
        }
        if chosen.is_empty() {
            chosen.push((b"", InodeNumber::ROOT));
        }

        let open = || -> io::Result<_> {
            std::fs::create_dir_all(&self.destination)?;
            Ok((File::open(&self.destination)?, self.destination.read_dir()?.next().is_none()))
        };
        let (top, was_empty) = open().with_context(|| {
            format!("{}: cannot use it as a directory", escape_path(&self.destination))
        })?;
        let mut extractor = Extractor {
            reader: &reader,
            top: top.into(),
            force: self.force,
            keep_owners: unistd::geteuid().is_root(),
            directories: Vec::new(),
            visited: Visited::default(),
            first_names: HashMap::new(),
            failures: 0,
        };
        for (name, number) in chosen {
            if matches!(name, b"" | b"." | b"..") {
                extractor.directories.push((Vec::new(), number));
            } else {
                let top = extractor.open_directory(b"")?;
                extractor.attempt(name, |this| this.create(&top, b"", name, number));
            }
        }
        extractor.fill_directories(was_empty);
        match extractor.failures {
            0 => Ok(()),
            count => bail!("{count} of the files could not be extracted; the others were"),
        }
    }
}

/// Words an error as the standard library does.
fn os<T>(outcome: nix::Result<T>) -> io::Result<T> {
    Ok(outcome?)
}

struct Extractor<'a> {
    reader: &'a Reader,
    top: OwnedFd,
    force: bool,
    keep_owners: bool,
    /// Those made so far, parents first, by path from the top.
    directories: Vec<(Vec<u8>, InodeNumber)>,
    visited: Visited,
    /// Where each inode with several links was put.
    first_names: HashMap<InodeNumber, Vec<u8>>,
    failures: u64,
}

impl Extractor<'_> {
    /// Reports a failure and carries on, so that a damaged image gives up all that it can.
    fn attempt(&mut self, path: &[u8], work: impl FnOnce(&mut Self) -> Result<()>) {
        if let Err(error) = work(self) {
            eprintln!("simplefs: {}: {error:#}", escape(&join(b".", path)));
            self.failures += 1;
        }
    }

    fn fill_directories(&mut self, restore_top: bool) {
        let mut next = 0;
        while let Some((path, number)) = self.directories.get(next).cloned() {
            self.attempt(&path, |this| {
                let directory = this.open_directory(&path)?;
                for (name, child) in this.reader.children(&this.reader.inode(number)?)? {
                    let create = |this: &mut Self| this.create(&directory, &path, &name, child);
                    this.attempt(&join(&path, &name), create);
                }
                Ok(())
            });
            next += 1;
        }
        // Last and deepest first: a mode may forbid entry, and a default ACL would be inherited.
        while let Some((path, number)) = self.directories.pop() {
            if restore_top || !path.is_empty() {
                self.attempt(&path, |this| {
                    let (parent, name) = split_path(if path.is_empty() { b"." } else { &path });
                    this.restore(
                        &this.open_directory(parent)?,
                        name,
                        &path,
                        &this.reader.inode(number)?,
                    )
                });
            }
        }
    }

    fn open_directory(&self, path: &[u8]) -> Result<OwnedFd> {
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        let mut directory = self.top.try_clone()?;
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            directory = os(openat(&directory, name, flags, Mode::empty()))?;
        }
        Ok(directory)
    }

    fn create(
        &mut self,
        at: &OwnedFd,
        parent: &[u8],
        name: &[u8],
        number: InodeNumber,
    ) -> Result<()> {
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
            bail!("no file can have this name; run fsck.simplefs");
        }
        let path = join(parent, name);
        let inode = self.reader.inode(number)?;
        let attributes = inode.attributes();
        let kind = file_type(attributes.mode);
        let exists = self.make_way(at, name, kind)?;
        if let Some(first) = self.first_names.get(&number) {
            let (first_parent, first_name) = split_path(first);
            let from = self.open_directory(first_parent)?;
            return Ok(os(unistd::linkat(from, first_name, at, name, AtFlags::empty()))?);
        }
        match kind {
            FileType::Directory => {
                self.visited.enter(number)?;
                if !exists {
                    os(stat::mkdirat(at, name, Mode::S_IRWXU))?;
                }
                self.directories.push((path, number));
                return Ok(());
            }
            FileType::RegularFile => self.copy_file(at, name, &inode)?,
            FileType::Symlink => {
                let target = self.reader.check(self.reader.volume.link_target(&inode))?;
                os(unistd::symlinkat(&target[..], at, name))?
            }
            _ => {
                let (major, minor) = decode_device(attributes.device);
                let (kind, device) = (
                    SFlag::from_bits_truncate(kind.as_raw_mode()),
                    stat::makedev(major.into(), minor.into()),
                );
                match stat::mknodat(at, name, kind, Mode::empty(), device) {
                    Err(Errno::EPERM) => {
                        bail!("only root can create a device; run as root or under fakeroot")
                    }
                    made => os(made)?,
                }
            }
        }
        if attributes.links > 1 {
            self.first_names.insert(number, path.clone());
        }
        self.restore(at, name, &path, &inode)
    }

    /// Frees the name, unless it is a directory that can be used. Returns whether it is.
    fn make_way(&self, at: &OwnedFd, name: &[u8], wanted: FileType) -> Result<bool> {
        let existing = match stat::fstatat(at, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(Errno::ENOENT) => return Ok(false),
            status => FileType::from_raw_mode(os(status)?.st_mode),
        };
        match existing {
            FileType::Directory if wanted == existing => return Ok(true),
            FileType::Directory => bail!("a directory of that name exists; move it away"),
            _ if self.force => os(unistd::unlinkat(at, name, UnlinkatFlags::NoRemoveDir))?,
            _ => bail!("it exists already; use --force to replace it"),
        }
        Ok(false)
    }

    fn copy_file(&self, at: &OwnedFd, name: &[u8], inode: &ImageInode) -> Result<()> {
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        let file = File::from(os(openat(at, name, flags, Mode::S_IRUSR | Mode::S_IWUSR))?);
        let copy = || -> Result<()> {
            let mut end = 0;
            while let Some(data) = self.reader.check(self.reader.volume.next_data(inode, end))? {
                end = data.end;
                self.reader
                    .stream(inode, data, |offset, chunk| file.write_all_at(chunk, offset))?;
            }
            if end < inode.attributes().size {
                file.set_len(inode.attributes().size)?;
            }
            Ok(())
        };
        copy().map_err(|error| anyhow!("{error:#}; the copy is incomplete"))
    }

    /// Sets owner, attributes, mode and times, in the order in which none undoes another.
    fn restore(&self, at: &OwnedFd, name: &[u8], path: &[u8], inode: &ImageInode) -> Result<()> {
        let attributes = inode.attributes();
        let lost = |what: &str, error| {
            warn(format_args!("{}: cannot set {what}: {error}", escape(&join(b".", path))));
        };
        let owned = self.keep_owners && {
            let owner = Uid::from_raw(attributes.uid);
            let group = Gid::from_raw(attributes.gid);
            let changed =
                unistd::fchownat(at, name, Some(owner), Some(group), AtFlags::AT_SYMLINK_NOFOLLOW);
            os(changed).map_err(|error| lost("the owner", error)).is_ok()
        };
        // An ACL can take away the right to set the other attributes, and its name sorts before theirs.
        for (key, value) in self.reader.check(self.reader.volume.xattrs(inode))?.iter().rev() {
            let file = join(format!("/proc/self/fd/{}", at.as_raw_fd()).as_bytes(), name);
            if let Err(error) = write_xattr(OsStr::from_bytes(&file).as_ref(), key, value) {
                lost(&escape(key), error);
            }
        }
        let time = |time: Timestamp| TimeSpec::new(time.seconds() as _, time.nanoseconds() as _);
        let (atime, mtime) = (time(attributes.atime), time(attributes.mtime));
        os(stat::utimensat(at, name, &atime, &mtime, UtimensatFlags::NoFollowSymlink))?;

        let kind = file_type(attributes.mode);
        let mut mode = Mode::from_bits_truncate(attributes.mode.into());
        if !owned && kind != FileType::Directory {
            // The program would run as whoever extracted it.
            mode -= Mode::S_ISUID | Mode::S_ISGID;
        }
        if kind != FileType::Symlink {
            os(stat::fchmodat(at, name, mode, FchmodatFlags::FollowSymlink))?;
        }
        Ok(())
    }
}
