// SPDX-License-Identifier: GPL-2.0

//! The filesystem itself, shared by the kernel module and the tools.
//!
//! Each layer uses only those above it in this list:
//!
//! - [`mod@format`]: the bytes on the disk.
//! - `reader`, `journal` and `transaction`: checked reads of blocks, and atomic changes to them.
//! - `space` and `tree`: the two bitmaps, and the one B+tree.
//! - `ledger`: orphans, reference counts, and what snapshots hold. A transaction calls up into
//!   it to copy a block aside.
//! - `inode`, `directory`, `search`, `blob`, `xattr`, `names` and `file`: what system calls need.
//! - `snapshot`, `rollback`, `volume` and `new_volume`: whole volumes.
//!
//! The engine has no threads and no clock, and file contents never pass through it. Callers
//! exclude each other as the VFS does: one operation at a time on a directory's names, and no
//! I/O in flight to blocks that are being truncated, punched or cloned.

#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]

pub mod format;
pub mod ioctl;

mod blob;
mod counters;
mod directory;
mod error;
mod file;
mod inode;
mod journal;
mod ledger;
mod names;
mod new_volume;
mod platform;
mod range_map;
mod reader;
mod rollback;
mod search;
mod siphash;
mod snapshot;
mod space;
mod transaction;
mod tree;
mod units;
mod volume;
mod xattr;

pub use blob::Blob;
pub use error::{Error, OpenError, Result};
pub use file::{Mapping, Placement, PlacementKind, Target, Writer};
pub use format::{
    Entry, FileKind, Geometry, Label, LayoutError, Region, Superblock, FIRST_POSITION, MAGIC,
    MAX_FILE_SIZE, MAX_LABEL, MAX_LINKS, MAX_NAME, MAX_PROOF_BLOCKS, MAX_SNAPSHOT_NAME,
    MAX_SYMLINK, MAX_XATTR_VALUE, USER_FLAGS,
};
pub use inode::{Attributes, Change, Inode};
pub use journal::{erase_journal, read_journal_header, Frame, LogReader};
pub use names::{NewInode, Place, RenameMode};
pub use new_volume::{format_volume, write_superblock, FormatOptions};
pub use platform::{Buffer, BufferGuard, List, Lock, LockClass, Marks, Platform};
pub use reader::{Reader, View};
pub use siphash::name_hash;
pub use snapshot::{check_snapshot_name, Snapshot};
pub use space::Bitmap;
pub use transaction::{Cost, Priority, Transaction};
pub use tree::Tree;
pub use units::{
    Block, BlockNumber, Epoch, FileBlock, InodeNumber, Timestamp, BLOCK_BYTES, BLOCK_SIZE,
};
pub use volume::{read_superblock, Usage, Volume};
pub use xattr::{Xattr, XattrMode};
