// SPDX-License-Identifier: GPL-2.0

//! `simplefs mkdir`.

use crate::acl::{self, Acl};
use crate::editor::{each_path, respect, Editor};
use crate::inherit;
use crate::offset::Offset;
use anyhow::{bail, Context, Result};
use clap::Args;
use rustix::fs::IFlags;
use simplefs_engine::engine::{Change, Error, FileKind, NewInode, View};
use simplefs_host::{escape, parse_owner, split_path, Names};
use std::ffi::OsString;
use std::path::PathBuf;

/// Make directories in an image
///
/// As on a mounted volume, they take the default ACL of their parent, and its group if it is
/// set-group-ID.
#[derive(Args)]
pub(crate) struct Mkdir {
    /// An image file or block device that is not in use
    image: PathBuf,

    /// The new directories
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,

    /// Make missing parents too, which root will own, and accept a directory that exists
    #[arg(short, long)]
    parents: bool,

    /// The permissions, in octal [default: 755]
    #[arg(short, long, value_parser = parse_mode)]
    mode: Option<u16>,

    /// The owner and group [default: 0:0]
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner)]
    owner: Option<(u32, u32)>,

    #[command(flatten)]
    offset: Offset,
}

fn parse_mode(text: &str) -> Result<u16, &'static str> {
    let mode = u16::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o7777);
    mode.ok_or("write an octal mode, such as 755 or 1777")
}

impl Mkdir {
    pub fn run(self) -> Result<()> {
        Editor::run(&self.image, self.offset, |editor| {
            each_path(&self.paths, |path| {
                let (above, _) = split_path(path);
                for end in (1..above.len()).filter(|&end| self.parents && above[end] == b'/') {
                    let parent = &path[..end];
                    self.make(editor, parent, None, None).with_context(|| escape(parent))?;
                }
                self.make(editor, path, self.mode, self.owner).with_context(|| escape(path))
            })
        })
    }

    fn make(
        &self,
        editor: &Editor,
        path: &[u8],
        mode: Option<u16>,
        owner: Option<(u32, u32)>,
    ) -> Result<()> {
        let volume = &editor.volume;
        if volume.resolve(View::Live, path, false).is_ok() {
            match volume.resolve(View::Live, &[path, b"/."].concat(), true) {
                Ok(_) if self.parents => return Ok(()),
                Ok(_) => bail!("it exists already; use -p to accept that"),
                Err(_) => bail!("the image has a file or link of that name; choose another"),
            }
        }
        let (parent, name) = split_path(path);
        let directory = match volume.resolve(View::Live, parent, true) {
            Err(Error::NotFound) => {
                bail!("its parent is not in the image; use -p to make that too")
            }
            found => editor.inode(editor.check(found)?)?,
        };
        respect(&directory, IFlags::IMMUTABLE)?;
        let default = editor.check(volume.xattrs(&directory))?.remove(acl::DEFAULT);
        let (permissions, umask) = mode.map_or((0o777, 0o022), |mode| (mode, 0));
        let mode = FileKind::Directory.mode() | permissions;
        let new = NewInode { mode, now: editor.now, ..NewInode::default() };
        let made = inherit::create(
            volume,
            &directory,
            Some(name),
            new,
            umask,
            default.and_then(Acl::parse),
        );
        let made = editor.check(made)?;
        let (uid, gid) = owner.unzip();
        editor.check(volume.set_attributes(&made, &Change { uid, gid, ..Change::default() }))
    }
}
