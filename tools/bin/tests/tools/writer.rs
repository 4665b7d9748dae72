// SPDX-License-Identifier: GPL-2.0

//! Changes an image through the engine, for what no command does: leaving commits in the log.

use crate::sandbox::Sandbox;
use simplefs_engine::engine::{FileKind, Inode, InodeNumber, NewInode, View};
use simplefs_host::{now, open_image, Access, Contents, FileDevice, Host, Image, Names};

pub type Handle = Inode<Host<FileDevice>>;

/// Dropping it cuts the power.
pub struct Writer {
    pub volume: Image,
    pub root: Handle,
}

impl Writer {
    /// Formats the image `i` and opens it.
    pub fn new(sandbox: &Sandbox, mkfs_arguments: &str) -> Self {
        sandbox.run(&format!("mkfs.simplefs -q i {mkfs_arguments}"));
        let volume = open_image(&sandbox.path("i"), Access::Write).unwrap();
        let root = volume.inode(View::Live, InodeNumber::ROOT).unwrap();
        Self { volume, root }
    }

    pub fn create(&self, name: impl AsRef<[u8]>, contents: &[u8]) -> Handle {
        let mode = FileKind::Regular.mode() | 0o644;
        let new = NewInode { mode, now: now(), ..NewInode::default() };
        let file = self.volume.create(&self.root, name.as_ref(), &new).unwrap();
        self.volume.write_all_at(&file, 0, contents).unwrap();
        file
    }

    pub fn remove(&self, name: &str) {
        let number = self.volume.resolve(View::Live, name.as_bytes(), false).unwrap();
        let file = self.volume.inode(View::Live, number).unwrap();
        self.volume.unlink(&self.root, name.as_bytes(), &file, now()).unwrap();
        self.volume.delete(&file).unwrap();
    }

    pub fn commit(&self) {
        self.volume.commit().unwrap();
    }
}
