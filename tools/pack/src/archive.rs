// SPDX-License-Identifier: GPL-2.0

//! Reads tar archives into a [`Tree`].
//!
//! Members are placed in the tree and never on the host, so no name can reach outside the image.

use crate::data::unreadable;
use crate::member::{Member, Records};
use crate::member_node::read_node;
use crate::stream::Stream;
use crate::{Content, Node, NodeId, Tree};
use anyhow::{bail, Context, Result};
use rustix::fs::FileType;
use simplefs_engine::engine::Timestamp;
use simplefs_host::{escape, escape_path, split_path};
use std::fs::File;
use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::path::Path;

/// In a layer of a container image, `.wh.NAME` removes NAME from the layers below.
const WHITEOUT: &[u8] = b".wh.";
/// As the NAME of a whiteout, it stands for everything in the directory.
const OPAQUE: &[u8] = b".wh..opq";
/// As many as Linux follows in one path.
const MAX_LINKS_FOLLOWED: u32 = 40;

impl Tree {
    /// Reads the archive at `path`, or standard input if that is `-`.
    ///
    /// Contents that cannot be read twice wait in an unnamed file in `scratch`. Directories that
    /// the archive only implies belong to root and have the time `now`.
    pub fn unpack(path: &Path, scratch: &Path, now: Timestamp) -> Result<Self> {
        Self::unpack_layers(&[path], scratch, now)
    }

    /// As [`Tree::unpack`], with each archive laid over those before it.
    ///
    /// If there are several, OCI whiteouts remove names and are not files themselves.
    pub fn unpack_layers(
        paths: &[impl AsRef<Path>],
        scratch: &Path,
        now: Timestamp,
    ) -> Result<Self> {
        let mut unpacker = Unpacker { tree: Self::default(), has_whiteouts: paths.len() > 1, now };
        unpacker.add_implied_directory();
        for path in paths {
            let (file, path) = open(path.as_ref())?;
            let name = escape_path(path);
            let stream = Stream::new(file, path, scratch);
            stream.and_then(|stream| unpacker.add_layer(stream, &name)).context(name)?;
        }
        Ok(unpacker.tree)
    }
}

/// Returns the archive, and what to call it.
fn open(path: &Path) -> Result<(File, &Path)> {
    let (file, path) = if path == Path::new("-") {
        (std::io::stdin().as_fd().try_clone_to_owned()?.into(), Path::new("standard input"))
    } else {
        (File::open(path).map_err(|error| unreadable(path, error))?, path)
    };
    if file.is_terminal() {
        bail!("{} is a terminal; pipe an archive in, or name its file", escape_path(path));
    }
    if file.metadata()?.is_dir() {
        bail!("{}: is a directory; pack it with -d", escape_path(path));
    }
    Ok((file, path))
}

struct Unpacker {
    tree: Tree,
    has_whiteouts: bool,
    now: Timestamp,
}

/// What a member gives its name to.
enum Named {
    New(NodeId),
    /// The file that has this other path.
    Link(Vec<u8>),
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
    fn add_layer(&mut self, mut stream: Stream, name: &str) -> Result<()> {
        // Names wait for the end, since a whiteout spares its own layer wherever it stands in it.
        let (mut global, mut names, mut warnings) = (Records::new(), Vec::new(), Vec::new());
        let mut warn = |text: &str| warnings.push(format!("{name}: {text}"));
        while let Some(member) = Member::read(&mut stream, &mut global, &mut warn)? {
            let path = member.path();
            let mut warn = |text: &str| warn(&format!("{}: {text}", escape(&path)));
            let named =
                self.read(&member, &mut stream, &mut warn).with_context(|| escape(&path))?;
            names.extend(named.map(|named| (path, named)));
        }
        stream.finish()?;
        self.tree.warnings.append(&mut warnings);
        for (path, named) in names {
            self.place(&path, named).with_context(|| escape(&path))?;
        }
        Ok(())
    }

    /// Returns `None` for a member that adds no name.
    fn read(
        &mut self,
        member: &Member,
        stream: &mut Stream,
        warn: &mut impl FnMut(&str),
    ) -> Result<Option<Named>> {
        let path = member.path();
        let named = match member.header.entry_type().as_byte() {
            // A volume label.
            b'V' => return member.keep_contents(stream).map(|_| None),
            b'1' => Named::Link(member.link()),
            _ => Named::New(self.tree.add(read_node(member, stream, warn)?, &path)),
        };
        let (directory, name) = split_path(&path);
        let Some(hidden) = name.strip_prefix(WHITEOUT).filter(|_| self.has_whiteouts) else {
            return Ok(Some(named));
        };
        // Links are not followed: this layer may be about to replace one with a directory.
        let directory =
            components(directory)?.iter().try_fold(Tree::ROOT, |id, name| self.child(id, name));
        if let Some(children) = directory.and_then(|id| self.tree.children(id)) {
            children.remove(hidden);
            if hidden == OPAQUE {
                children.clear();
            }
        }
        Ok(None)
    }

    fn place(&mut self, path: &[u8], named: Named) -> Result<()> {
        let id = match named {
            Named::New(id) => id,
            Named::Link(other) => self.link_target(&other)?,
        };
        let names = components(path)?;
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

    fn child(&self, parent: NodeId, name: &[u8]) -> Option<NodeId> {
        let Content::Directory(children) = &self.tree.nodes[parent].content else { return None };
        children.get(name).copied()
    }

    fn insert(&mut self, parent: NodeId, name: &[u8], id: NodeId) {
        if let Some(children) = self.tree.children(parent) {
            children.insert(name.to_vec(), id);
        }
    }

    /// Goes from the last directory of `trail`, which starts at the root, to the directory `name`.
    ///
    /// Follows a symbolic link only to a directory that the tree has, and never above the root.
    fn enter(&self, trail: &mut Vec<NodeId>, name: &[u8], links_left: &mut u32) -> Option<()> {
        match name {
            b"" | b"." => return Some(()),
            b".." => return trail.pop().filter(|_| !trail.is_empty()).map(drop),
            _ => {}
        }
        let id = self.child(*trail.last()?, name)?;
        let Content::Symlink(target) = &self.tree.nodes[id].content else {
            return self.is_directory(id).then(|| trail.push(id));
        };
        *links_left = links_left.checked_sub(1)?;
        if target.starts_with(b"/") {
            trail.truncate(1);
        }
        target.split(|&byte| byte == b'/').try_for_each(|name| self.enter(trail, name, links_left))
    }

    fn make_directories(&mut self, names: &[&[u8]]) -> Result<NodeId> {
        let (mut trail, mut links_left) = (vec![Tree::ROOT], MAX_LINKS_FOLLOWED);
        let mut here = Tree::ROOT;
        for name in names {
            if self.child(here, name).is_none() {
                let id = self.add_implied_directory();
                self.insert(here, name, id);
            }
            let entered = self.enter(&mut trail, name, &mut links_left).and(trail.last().copied());
            here = entered.with_context(|| {
                format!(
                    "{} is a file or symbolic link in the archive, and leads to no directory there; \
                     archive the member under its real path",
                    escape(name)
                )
            })?;
        }
        Ok(here)
    }

    fn add_implied_directory(&mut self) -> NodeId {
        let node = Node::plain(
            FileType::Directory,
            0o755,
            Content::Directory(Default::default()),
            self.now,
        );
        self.tree.add(node, b"")
    }

    fn link_target(&mut self, link: &[u8]) -> Result<NodeId> {
        let found = match components(link)?.split_last() {
            Some((name, parents)) => {
                self.make_directories(parents).map(|parent| self.child(parent, name))?
            }
            None => None,
        };
        found.filter(|&id| !self.is_directory(id)).with_context(|| {
            format!("a hard link to {}, which is no earlier file of the archive", escape(link))
        })
    }
}
