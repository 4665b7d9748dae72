// SPDX-License-Identifier: GPL-2.0

//! `simplefs put`.
//!
//! A file is written while it has no name, so a full volume or a crash leaves the old one whole.

use crate::editor::Editor;
use crate::offset::Offset;
use crate::output::warn;
use crate::reader::{file_type, find, join, ImageInode, CHUNK};
use anyhow::{bail, Context, Result};
use clap::Args;
use rustix::fs::FileType;
use simplefs_engine::engine::{FileKind, InodeNumber, Place, RenameMode, Timestamp, View};
use simplefs_host::{escape, escape_path, split_path, Contents, Image, Names};
use simplefs_pack::{same_file, source_date, Content, FileData, NodeId, Tree};
use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Copy a file or directory into an image
///
/// Keeps what mkfs.simplefs -d keeps. Existing files are replaced and directories are merged.
/// A symbolic link is copied as a link. /dev/stdin and <(COMMAND) give a file of what they supply.
#[derive(Args)]
pub(crate) struct Put {
    /// An image file or block device that is not in use
    image: PathBuf,

    /// A file or directory of this machine; DIR/. stands for the contents of DIR
    source: PathBuf,

    /// Its new path in the image, or a directory there to put it in
    #[arg(default_value = "/")]
    destination: OsString,

    /// Make root the owner and group of the new files
    #[arg(long)]
    all_root: bool,

    #[command(flatten)]
    offset: Offset,
}

impl Put {
    pub fn run(self) -> Result<()> {
        let date = source_date()?;
        let is_descriptor = self.is_descriptor();
        if (is_descriptor || !self.source.is_symlink()) && same_file(&self.source, &self.image) {
            bail!("{}: an image cannot be put into itself", escape_path(&self.source));
        }
        let mut tree = match self.source.canonicalize() {
            _ if !is_descriptor => Tree::scan(&self.source, &self.image)?,
            Ok(file) if file.is_file() || file.is_dir() => Tree::scan(&file, &self.image)?,
            _ => Tree::drain(&self.source, &std::env::temp_dir(), simplefs_host::now())?,
        };
        tree.warnings.iter().for_each(warn);
        tree.normalise(self.all_root, date);

        Editor::run(&self.image, self.offset, |editor| {
            let (directory, path, name) = self.locate(&editor.volume, &tree)?;
            let Editor { volume, now } = editor;
            let mut writer =
                Writer { editor, volume, tree: &tree, now: *now, written: HashMap::new() };
            writer.write_tree(directory, path, name)
        })
    }

    /// Whether the source is the shell's way to name an open file, and a link only in form.
    fn is_descriptor(&self) -> bool {
        let is_in = |directory| self.source.parent() == Some(Path::new(directory));
        self.source == Path::new("/dev/stdin") || is_in("/dev/fd") || is_in("/proc/self/fd")
    }

    fn locate(&self, volume: &Image, tree: &Tree) -> Result<Destination<'_>> {
        let destination = self.destination.as_bytes();
        let is_directory = matches!(tree.nodes[Tree::ROOT].content, Content::Directory(_));
        if let Ok(directory) = volume.resolve(View::Live, &join(destination, b"."), true) {
            if self.is_descriptor() && !is_directory {
                bail!("{}: is a directory; give the new file's whole path", escape(destination));
            }
            let name = split_path(self.source.as_os_str().as_bytes()).1;
            let name = Some(name).filter(|name| !matches!(*name, b"" | b"." | b".."));
            return Ok((directory, destination, name));
        }
        let (parent, name) = match destination.ends_with(b"/") && !is_directory {
            true => (destination, &b"."[..]),
            false => split_path(destination),
        };
        // `parent` is empty or ends with a slash, so it can only be a directory.
        Ok((find(volume, View::Live, parent, true)?, parent, Some(name)))
    }
}

/// The directory to write in, its path, and the new name, which is `None` to merge with it.
type Destination<'a> = (InodeNumber, &'a [u8], Option<&'a [u8]>);

struct Writer<'a> {
    editor: &'a Editor,
    volume: &'a Image,
    tree: &'a Tree,
    now: Timestamp,
    /// The inodes of the nodes that are not directories, for hard links.
    written: HashMap<NodeId, InodeNumber>,
}

impl Writer<'_> {
    fn write_tree(&mut self, top: InodeNumber, path: &[u8], name: Option<&[u8]>) -> Result<()> {
        let mut pending = match name {
            Some(name) => {
                let path = join(path, name);
                let made = self.write(&self.editor.inode(top)?, name, Tree::ROOT);
                let (number, is_new) = made.with_context(|| escape(&path))?;
                vec![(Tree::ROOT, number, is_new, path)]
            }
            None => vec![(Tree::ROOT, top, false, path.to_vec())],
        };
        while let Some((id, number, is_new, path)) = pending.pop() {
            let node = &self.tree.nodes[id];
            let Content::Directory(children) = &node.content else { continue };
            let directory = self.editor.inode(number)?;
            for (name, &child) in children {
                let path = join(&path, name);
                let made = self.write(&directory, name, child).with_context(|| escape(&path))?;
                pending.push((child, made.0, made.1, path));
            }
            if is_new {
                self.editor.check(self.volume.set_attributes(&directory, &node.attributes()))?;
            }
        }
        Ok(())
    }

    /// Gives `name` to a node. Returns its inode, and whether that is not an older directory.
    fn write(
        &mut self,
        directory: &ImageInode,
        name: &[u8],
        id: NodeId,
    ) -> Result<(InodeNumber, bool)> {
        let is_directory = matches!(self.tree.nodes[id].content, Content::Directory(_));
        let Some(old) = self.editor.check(self.volume.lookup(directory, name))? else {
            return Ok((self.create(directory, name, id)?.number(), true));
        };
        match (old.kind == FileKind::Directory, is_directory) {
            (true, true) => return Ok((old.inode, false)),
            (true, false) => bail!("the image has a directory of that name; choose another"),
            (false, true) => bail!("the image has a file or link of that name; choose another"),
            (false, false) => {}
        }

        let old = self.editor.inode(old.inode)?;
        let mut temporary = String::from(".put");
        while self.editor.check(self.volume.lookup(directory, temporary.as_bytes()))?.is_some() {
            temporary.push('~');
        }
        let from = Place { directory, name: temporary.as_bytes() };
        let new = self.create(directory, from.name, id)?;
        let how = RenameMode::Move { replaced: Some(&old), whiteout: None };
        let renamed = self.volume.rename(from, &new, Place { directory, name }, how, self.now);
        if renamed.is_err() {
            self.editor.check(self.volume.unlink(
                directory,
                temporary.as_bytes(),
                &new,
                self.now,
            ))?;
        }
        for unlinked in [&old, &new].into_iter().filter(|inode| inode.attributes().links == 0) {
            self.editor.check(self.volume.delete(unlinked))?;
        }
        self.editor.check(renamed).map(|_| (new.number(), true))
    }

    fn create(&mut self, directory: &ImageInode, name: &[u8], id: NodeId) -> Result<ImageInode> {
        let (volume, node) = (self.volume, &self.tree.nodes[id]);
        if let Some(&number) = self.written.get(&id) {
            let inode = self.editor.inode(number)?;
            self.editor.check(volume.link(directory, name, &inode, self.now))?;
            return Ok(inode);
        }
        let inode = if let Content::File(data) = &node.content {
            let inode = self.editor.check(node.create(volume, directory, None, self.now))?;
            let named = self
                .fill(&inode, data)
                .and_then(|()| self.editor.check(volume.link(directory, name, &inode, self.now)));
            if named.is_err() {
                // If this fails too, the next mount frees the orphan.
                let _ = volume.delete(&inode);
            }
            named.map(|()| inode)?
        } else {
            self.editor.check(node.create(volume, directory, Some(name), self.now))?
        };
        self.editor.check(volume.set_attributes(&inode, &node.attributes()))?;
        if file_type(node.mode) != FileType::Directory {
            self.written.insert(id, inode.number());
        }
        Ok(inode)
    }

    fn fill(&self, inode: &ImageInode, data: &FileData) -> Result<()> {
        let mut buffer = vec![0; data.size.min(CHUNK as u64) as usize];
        for blocks in data.block_ranges() {
            let end = blocks.end.offset().min(data.size);
            for offset in (blocks.start.offset()..end).step_by(CHUNK) {
                let chunk = &mut buffer[..(end - offset).min(CHUNK as u64) as usize];
                data.read(offset, chunk)?;
                self.editor.check(self.volume.write_all_at(inode, offset, chunk))?;
            }
        }
        self.editor.check(self.volume.truncate(inode, data.size, &Default::default()))?;
        self.editor.check(self.volume.release(inode))
    }
}
