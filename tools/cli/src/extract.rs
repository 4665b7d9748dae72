// SPDX-License-Identifier: GPL-2.0

//! `simplefs extract`.
//!
//! Nothing is written outside the destination. A name from the image is used only as one component
//! beneath an open directory, directories are opened without following links, and every other file
//! is created afresh.

use crate::output::warn;
use crate::reader::{file_type, join, ImageInode, Reader, Source, Visited};
use anyhow::{anyhow, bail, Context, Result};
use clap::Args;
use rustix::fs::{
    self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Errno;
use simplefs_engine::engine::{InodeNumber, Timestamp};
use simplefs_host::{decode_device, escape, escape_path, split_path, Contents, Names};
use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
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

        let open = || -> std::io::Result<_> {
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
            keep_owners: rustix::process::geteuid().is_root(),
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
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut directory = self.top.try_clone()?;
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            directory = fs::openat(&directory, name, flags, Mode::empty())?;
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
            return Ok(fs::linkat(from, first_name, at, name, AtFlags::empty())?);
        }
        match kind {
            FileType::Directory => {
                self.visited.enter(number)?;
                if !exists {
                    fs::mkdirat(at, name, Mode::RWXU)?;
                }
                self.directories.push((path, number));
                return Ok(());
            }
            FileType::RegularFile => self.copy_file(at, name, &inode)?,
            FileType::Symlink => {
                fs::symlinkat(self.reader.check(self.reader.volume.link_target(&inode))?, at, name)?
            }
            _ => {
                let (major, minor) = decode_device(attributes.device);
                match fs::mknodat(at, name, kind, Mode::empty(), fs::makedev(major, minor)) {
                    Err(Errno::PERM) => bail!("only root can create a device"),
                    made => made?,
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
        let existing = match fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => return Ok(false),
            status => FileType::from_raw_mode(status?.st_mode),
        };
        match existing {
            FileType::Directory if wanted == existing => return Ok(true),
            FileType::Directory => bail!("a directory of that name exists; move it away"),
            _ if self.force => fs::unlinkat(at, name, AtFlags::empty())?,
            _ => bail!("it exists already; use --force to replace it"),
        }
        Ok(false)
    }

    fn copy_file(&self, at: &OwnedFd, name: &[u8], inode: &ImageInode) -> Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(fs::openat(at, name, flags, Mode::RUSR | Mode::WUSR)?);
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
            let owner = Uid::from_raw_unchecked(attributes.uid);
            let group = Gid::from_raw_unchecked(attributes.gid);
            let changed =
                fs::chownat(at, name, Some(owner), Some(group), AtFlags::SYMLINK_NOFOLLOW);
            changed.map_err(|error| lost("the owner", error)).is_ok()
        };
        // An ACL can take away the right to set the other attributes, and its name sorts before theirs.
        for (key, value) in self.reader.check(self.reader.volume.xattrs(inode))?.iter().rev() {
            let file = join(format!("/proc/self/fd/{}", at.as_raw_fd()).as_bytes(), name);
            if let Err(error) = fs::lsetxattr(file, &key[..], value, XattrFlags::empty()) {
                lost(&escape(key), error);
            }
        }
        let time = |time: Timestamp| Timespec {
            tv_sec: time.seconds(),
            tv_nsec: time.nanoseconds().into(),
        };
        let times = Timestamps {
            last_access: time(attributes.atime),
            last_modification: time(attributes.mtime),
        };
        fs::utimensat(at, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;

        let kind = file_type(attributes.mode);
        let mut mode = Mode::from_raw_mode(attributes.mode.into());
        if !owned && kind != FileType::Directory {
            // The program would run as whoever extracted it.
            mode -= Mode::SUID | Mode::SGID;
        }
        if kind != FileType::Symlink {
            fs::chmodat(at, name, mode, AtFlags::empty())?;
        }
        Ok(())
    }
}
