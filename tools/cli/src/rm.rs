// SPDX-License-Identifier: GPL-2.0

//! `simplefs rm`.

use crate::editor::{each_path, respect, Editor};
use crate::offset::Offset;
use crate::reader::{find, join, ImageInode};
use anyhow::{bail, Context, Result};
use clap::Args;
use rustix::fs::IFlags;
use simplefs_engine::engine::{Entry, Error, FileKind, InodeNumber, View};
use simplefs_host::{escape, split_path, Names};
use std::ffi::OsString;
use std::path::PathBuf;

/// Remove files or directories from an image
///
/// A symbolic link is removed itself. Snapshots keep what they hold.
#[derive(Args)]
pub(crate) struct Rm {
    /// An image file or block device that is not in use
    image: PathBuf,

    /// What to remove
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,

    /// Remove directories, with all that they hold
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,

    /// Accept a PATH that does not exist
    #[arg(short, long)]
    force: bool,

    #[command(flatten)]
    offset: Offset,
}

/// A file that is to lose its name, after those that it holds have.
struct Doomed {
    path: Vec<u8>,
    inode: ImageInode,
    children: Vec<(Vec<u8>, Entry)>,
}

impl Rm {
    pub fn run(self) -> Result<()> {
        Editor::run(&self.image, self.offset, |editor| {
            each_path(&self.paths, |path| self.remove(editor, path))
        })
    }

    fn remove(&self, editor: &Editor, path: &[u8]) -> Result<()> {
        let volume = &editor.volume;
        let (parent, name) = split_path(path);
        if matches!(name, b"" | b"." | b"..") {
            bail!("{}: /, . and .. cannot be removed; name what is in them", escape(path));
        }
        let found = volume.resolve(View::Live, path, false);
        if self.force && matches!(found, Err(Error::NotFound | Error::NotDirectory)) {
            return Ok(());
        }
        find(volume, View::Live, path, false)?;
        let top = editor.inode(find(volume, View::Live, parent, true)?)?;
        let entry =
            editor.check(volume.lookup(&top, name).and_then(|it| it.ok_or(Error::NotFound)))?;
        match entry.kind {
            FileKind::Directory if !self.recursive => {
                bail!("{}: is a directory; use -r to remove it and all that it holds", escape(path))
            }
            FileKind::Symlink if path.ends_with(b"/") => {
                bail!("{}: is a symbolic link; leave out the slash to remove it", escape(path))
            }
            _ => {}
        }

        let mut trail = vec![Doomed::open(editor, &top, path.to_vec(), entry)?];
        while let Some(mut last) = trail.pop() {
            if let Some((name, entry)) = last.children.pop() {
                let child = Doomed::open(editor, &last.inode, join(&last.path, &name), entry)?;
                trail.extend([last, child]);
                continue;
            }
            let directory = trail.last().map_or(&top, |above| &above.inode);
            last.unlink(editor, directory).with_context(|| escape(&last.path))?;
        }
        Ok(())
    }
}

impl Doomed {
    fn open(editor: &Editor, directory: &ImageInode, path: Vec<u8>, entry: Entry) -> Result<Self> {
        let open = || {
            let inode = editor.inode(entry.inode)?;
            let protected = IFlags::IMMUTABLE | IFlags::APPEND;
            respect(directory, protected).and(respect(&inode, protected))?;
            if entry.kind != FileKind::Directory {
                return Ok((inode, Vec::new()));
            }
            // A damaged name must not lead the removal into another part of the tree.
            if inode.attributes().parent != directory.number() || entry.inode == InodeNumber::ROOT {
                bail!("the directory has two names; run fsck.simplefs");
            }
            editor.check(editor.volume.entries(&inode)).map(|children| (inode, children))
        };
        let (inode, children) = open().with_context(|| escape(&path))?;
        Ok(Self { path, inode, children })
    }

    fn unlink(&self, editor: &Editor, directory: &ImageInode) -> Result<()> {
        let name = split_path(&self.path).1;
        editor.check(editor.volume.unlink(directory, name, &self.inode, editor.now))?;
        if self.inode.attributes().links == 0 {
            editor.check(editor.volume.delete(&self.inode))?;
        }
        Ok(())
    }
}
