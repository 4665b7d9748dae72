// SPDX-License-Identifier: GPL-2.0

//! An inode in the store: a fixed record, then the root of its tree.

use super::Field;
use crate::engine::base::{InodeNumber, Timestamp};

/// The largest file: 1 EiB.
pub const MAX_FILE_SIZE: u64 = 1 << 60;
/// The most names of one file, and the most subdirectories of one directory plus two.
pub const MAX_LINKS: u32 = i32::MAX as u32;
/// The longest target of a symbolic link.
pub const MAX_SYMLINK: usize = 4095;
/// The position of a directory's first entry. The VFS gives 0 and 1 to `.` and `..`.
pub const FIRST_POSITION: u64 = 2;
/// Every position in a directory is below this.
pub const POSITION_LIMIT: u64 = 1 << 48;

/// The `chattr` flags that an inode stores, with Linux's values: sync, immutable, append-only,
/// no-dump, no-atime and dirsync.
pub const USER_FLAGS: u32 = 0x8 | 0x10 | 0x20 | 0x40 | 0x80 | 0x1_0000;

/// The type of a file. The values are the top four bits of a mode, and Linux's `d_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum FileKind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    Regular = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A socket.
    Socket = 12,
}

impl FileKind {
    /// The bits of a mode that hold the type.
    pub const MODE_MASK: u16 = 0o170_000;

    /// The type with this `d_type` value.
    pub const fn from_code(code: u8) -> Option<Self> {
        Some(match code {
            1 => Self::Fifo,
            2 => Self::CharDevice,
            4 => Self::Directory,
            6 => Self::BlockDevice,
            8 => Self::Regular,
            10 => Self::Symlink,
            12 => Self::Socket,
            _ => return None,
        })
    }

    /// The type in `mode`.
    pub const fn from_mode(mode: u16) -> Option<Self> {
        Self::from_code((mode >> 12) as u8)
    }

    /// The type's bits of a mode.
    pub const fn mode(self) -> u16 {
        (self as u16) << 12
    }
}

on_disk! {
    /// The fixed part of an inode.
    #[derive(Default)]
    pub struct InodeRecord [84] {
        /// Type and permissions. Zero marks a free inode.
        mode: u16,
        /// [`InodeRecord::TRUNCATING`] and [`InodeRecord::HAS_XATTRS`].
        status: u16,
        /// Some of [`USER_FLAGS`].
        flags: u32,
        /// Names of a file. For a directory, two more than its subdirectories. Zero once unlinked.
        links: u32,
        /// The owner.
        uid: u32,
        /// The group.
        gid: u32,
        /// Rises each time that the inode is reused. A free inode keeps it.
        generation: u32,
        /// Bytes in a file or a link's target; entries in a directory.
        size: u64,
        /// Data blocks and tree nodes.
        blocks: u64,
        /// Last access.
        atime: Timestamp,
        /// Last change to the contents.
        mtime: Timestamp,
        /// Last change to the inode.
        ctime: Timestamp,
        /// Creation.
        btime: Timestamp,
        /// A directory's parent, or a device's number as `new_encode_dev` packs it.
        parent_or_device: u32,
        /// The position that a directory's next entry gets. For a file, see [`InodeRecord::digest`].
        next_position: u64,
    }
}

impl InodeRecord {
    /// Extents after the end of the file are still being freed.
    pub const TRUNCATING: u16 = 1 << 0;
    /// The tree holds extended attributes.
    pub const HAS_XATTRS: u16 = 1 << 1;

    /// Whether the inode is unused.
    pub fn is_free(&self) -> bool {
        self.mode == 0
    }

    /// Whether the inode is of this type.
    #[inline]
    pub fn is(&self, kind: FileKind) -> bool {
        self.mode & FileKind::MODE_MASK == kind.mode()
    }

    /// Whether the status bit `bit` is set.
    #[inline]
    pub fn has(&self, bit: u16) -> bool {
        self.status & bit != 0
    }

    /// Sets or clears the status bit `bit`.
    pub fn set(&mut self, bit: u16, on: bool) {
        self.status = self.status & !bit | if on { bit } else { 0 };
    }

    /// Whether the next mount must finish deleting or truncating the inode.
    #[inline]
    pub fn is_orphan(&self) -> bool {
        !self.is_free() && (self.links == 0 || self.has(Self::TRUNCATING))
    }

    /// A directory's parent.
    pub fn parent(&self) -> InodeNumber {
        InodeNumber(self.parent_or_device)
    }

    /// The type of an inode in use, or what is impossible about it.
    pub fn check(&self) -> Result<FileKind, &'static str> {
        let kind = FileKind::from_mode(self.mode).ok_or("an inode has an unknown type")?;
        let size_is_possible = match kind {
            FileKind::Regular => self.size <= MAX_FILE_SIZE,
            FileKind::Symlink => (1..=MAX_SYMLINK as u64).contains(&self.size),
            FileKind::Directory => {
                (FIRST_POSITION..=POSITION_LIMIT).contains(&self.next_position)
                    && self.size <= self.next_position - FIRST_POSITION
            }
            _ => self.size == 0,
        };
        let known_status = match kind {
            FileKind::Regular => Self::HAS_XATTRS | Self::TRUNCATING,
            _ => Self::HAS_XATTRS,
        };
        if !size_is_possible || self.blocks > MAX_FILE_SIZE >> 11 {
            Err("an inode has an impossible size")
        } else if self.links > MAX_LINKS || (kind == FileKind::Directory && self.links == 1) {
            Err("an inode has an impossible link count")
        } else if self.flags & !USER_FLAGS != 0 || self.status & !known_status != 0 {
            Err("an inode has unknown flags")
        } else {
            Ok(kind)
        }
    }
}
