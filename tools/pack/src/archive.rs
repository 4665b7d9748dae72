// SPDX-License-Identifier: GPL-2.0

//! Reads a tar archive into a [`Tree`].
//!
//! Members are placed in the tree and never on the host, so no name can reach outside the image.

use crate::data::{unreadable, FileData, Origin};
use crate::member::{Member, Records};
use crate::stream::Stream;
use crate::{acl, Content, Node, NodeId, Tree};
use anyhow::{bail, Context, Result};
use rustix::fs::FileType;
use simplefs_engine::engine::{Timestamp, MAX_SYMLINK};
use simplefs_host::{encode_device, escape, escape_path, Xattrs};
use std::fs::File;
use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::path::Path;
use tar::Header;

impl Tree {
    /// Reads the archive at `path`, or standard input if that is `-`.
    ///
    /// Contents that cannot be read twice wait in an unnamed file in `scratch`. Directories that
    /// the archive only implies belong to root and have the time `now`.
    pub fn unpack(path: &Path, scratch: &Path, now: Timestamp) -> Result<Self> {
        let (file, path) = if path == Path::new("-") {
            (std::io::stdin().as_fd().try_clone_to_owned()?.into(), Path::new("standard input"))
        } else {
            (File::open(path).map_err(|error| unreadable(path, error))?, path)
        };
        let name = escape_path(path);
        if file.is_terminal() {
            bail!("{name} is a terminal; pipe an archive in, or name its file");
        }
        if file.metadata()?.is_dir() {
            bail!("{name}: is a directory; pack it with -d");
        }
        let read = || -> Result<Self> {
            let mut unpacker =
                Unpacker { tree: Self::default(), stream: Stream::new(file, path, scratch)?, now };
            unpacker.add_implied_directory();
            let mut global = Records::new();
            while let Some(member) = Member::read(&mut unpacker.stream, &mut global)? {
                unpacker.add(&member).with_context(|| escape(&member.path()))?;
            }
            unpacker.stream.finish()?;
            Ok(unpacker.tree)
        };
        read().context(name)
    }
}

struct Unpacker {
    tree: Tree,
    stream: Stream,
    now: Timestamp,
}

/// The names in a path, which is taken from the image's root even if it is absolute.
fn components(path: &[u8]) -> Result<Vec<&[u8]>> {
    let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    let names: Vec<_> = names.collect();
    if names.contains(&&b".."[..]) {
        bail!("'..' could lead outside the image; make the archive without it");
    }
    if path.contains(&0) {
        bail!("the archive is damaged: a name holds a zero byte");
    }
    Ok(names)
}

impl Unpacker {
    fn add(&mut self, member: &Member) -> Result<()> {
        let path = member.path();
        let id = match member.header.entry_type().as_byte() {
            // A volume label.
            b'V' => return member.keep_contents(&mut self.stream).map(drop),
            b'1' => self.link_target(member)?,
            _ => {
                let node = self.read_node(member, &path)?;
                self.tree.add(node, &path)
            }
        };

        let names = components(&path)?;
        let (parent, old) = match names.split_last() {
            Some((name, parents)) => {
                let parent = self.make_directories(parents)?;
                (Some((parent, name)), self.child(parent, name))
            }
            None => (None, Some(Tree::ROOT)),
        };
        // As when extracting, a later member replaces an earlier, but a directory keeps its names.
        if let Some(old) = old.filter(|&old| self.is_directory(old) && self.is_directory(id)) {
            self.tree.nodes.swap(old, id);
            let names = self.tree.children(id).map(std::mem::take).unwrap_or_default();
            self.tree.nodes[old].content = Content::Directory(names);
            return Ok(());
        }
        let (parent, name) = parent.context("the root of the archive is not a directory")?;
        self.insert(parent, name, id);
        Ok(())
    }

    fn is_directory(&self, id: NodeId) -> bool {
        matches!(self.tree.nodes[id].content, Content::Directory(_))
    }

    fn child(&mut self, parent: NodeId, name: &[u8]) -> Option<NodeId> {
        self.tree.children(parent)?.get(name).copied()
    }

    fn insert(&mut self, parent: NodeId, name: &[u8], id: NodeId) {
        if let Some(children) = self.tree.children(parent) {
            children.insert(name.to_vec(), id);
        }
    }

    fn make_directories(&mut self, names: &[&[u8]]) -> Result<NodeId> {
        names.iter().try_fold(Tree::ROOT, |parent, name| match self.child(parent, name) {
            Some(id) if self.is_directory(id) => Ok(id),
            Some(_) => bail!(
                "{} is a file or symbolic link in the archive, not a directory; \
                 archive the member under its real path",
                escape(name)
            ),
            None => {
                let id = self.add_implied_directory();
                self.insert(parent, name, id);
                Ok(id)
            }
        })
    }

    fn add_implied_directory(&mut self) -> NodeId {
        let node = Node {
            mode: FileType::Directory.as_raw_mode() as u16 | 0o755,
            uid: 0,
            gid: 0,
            atime: self.now,
            mtime: self.now,
            ctime: self.now,
            xattrs: Xattrs::new(),
            content: Content::Directory(Default::default()),
        };
        self.tree.add(node, b"")
    }

    fn link_target(&mut self, member: &Member) -> Result<NodeId> {
        let link = member.link();
        let found = components(&link)?.iter().try_fold(Tree::ROOT, |id, name| self.child(id, name));
        found.filter(|&id| !self.is_directory(id)).with_context(|| {
            format!("a hard link to {}, which is no earlier file of the archive", escape(&link))
        })
    }

    fn read_node(&mut self, member: &Member, path: &[u8]) -> Result<Node> {
        let header = &member.header;
        let (kind, content) = self.read_content(member, path)?;
        let id = |keyword, field| -> Result<u32> {
            let id = u32::try_from(member.number(keyword, field)?).ok();
            id.filter(|&id| id != u32::MAX).with_context(|| format!("its {keyword} is too large"))
        };
        let mtime = match member.time("mtime")? {
            Some(time) => time,
            // GNU stores times before 1970 in two's complement.
            None => Timestamp::new(header.mtime()? as i64, 0),
        };
        let mut node = Node {
            mode: (kind.as_raw_mode() | (header.mode()? & 0o7777)) as u16,
            uid: id("uid", Header::uid)?,
            gid: id("gid", Header::gid)?,
            atime: member.time("atime")?.unwrap_or(mtime),
            mtime,
            ctime: member.time("ctime")?.unwrap_or(mtime),
            xattrs: xattrs(member),
            content,
        };
        for (keyword, name) in
            [("SCHILY.acl.access", acl::ACCESS), ("SCHILY.acl.default", acl::DEFAULT)]
        {
            if let Some(text) = member.record(keyword) {
                acl::apply(&mut node, name, text)?;
            }
        }
        Ok(node)
    }

    fn read_content(&mut self, member: &Member, path: &[u8]) -> Result<(FileType, Content)> {
        let header = &member.header;
        let directory = (FileType::Directory, Content::Directory(Default::default()));
        let device = || -> Result<Content> {
            let numbers = header.device_major()?.zip(header.device_minor()?);
            let device = numbers.and_then(|(major, minor)| encode_device(major, minor));
            Ok(Content::Special { device: device.context("its device number is too large")? })
        };
        Ok(match header.entry_type().as_byte() {
            b'2' => {
                let target = member.link();
                if !(1..=MAX_SYMLINK).contains(&target.len()) || target.contains(&0) {
                    bail!(
                        "a symbolic link's target is 1 to {MAX_SYMLINK} bytes, none of them zero"
                    );
                }
                (FileType::Symlink, Content::Symlink(target))
            }
            b'3' => (FileType::CharacterDevice, device()?),
            b'4' => (FileType::BlockDevice, device()?),
            b'5' => directory,
            b'6' => (FileType::Fifo, Content::Special { device: 0 }),
            kind @ (b'0' | b'7' | b'S' | b'D') => {
                let (size, runs) = member.keep_contents(&mut self.stream)?;
                // Incremental dumps list a directory's names; the oldest archives only add a slash.
                if kind == b'D' || path.ends_with(b"/") {
                    return Ok(directory);
                }
                let origin = Origin::Archive(self.stream.store());
                (FileType::RegularFile, Content::File(FileData { size, runs, origin }))
            }
            other => bail!(
                "members of type '{}' are not supported; extract the archive and pack it with -d",
                escape(&[other])
            ),
        })
    }
}

fn xattrs(member: &Member) -> Xattrs {
    let mut xattrs = Xattrs::new();
    for (keyword, value) in &member.records {
        if let Some(name) = keyword.strip_prefix(b"SCHILY.xattr.") {
            xattrs.insert(unquote(name), value.clone());
        } else if keyword == b"RHT.security.selinux" {
            xattrs.insert(b"security.selinux".to_vec(), value.clone());
        }
    }
    xattrs
}

/// A keyword cannot hold `=`, so GNU tar quotes it and the quoting character.
fn unquote(mut quoted: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    loop {
        let (byte, rest) = match quoted {
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return name,
        };
        name.push(byte);
        quoted = rest;
    }
}
