// SPDX-License-Identifier: GPL-2.0

//! The filesystem itself, shared by the kernel module and the tools.
//!
//! Each folder is a layer, and uses only those before it in this list. `scripts/lint` checks that.
//!
//! - `base`: the [`Platform`], errors and units.
//! - `format`: the bytes on the disk.
//! - `journal`: makes changes to blocks atomic and durable. It calls up through `Client`.
//! - `transaction`: checked reads of blocks, and changes to them. It calls up through `Keeper`.
//! - `space`: the allocator, with its two bitmaps.
//! - `checksums`: the table of file data's checksums.
//! - `tree`: the one B+tree.
//! - `ledger`: orphans, reference counts, snapshots and what those hold.
//! - `volume`: joins the journal, the allocator and the ledger, and implements those two traits.
//! - `inode`: an inode in memory, with its attributes and pending writes.
//! - `names`: directories.
//! - `file`: where a file's contents are.
//! - `admin`: snapshots, rollback, and making a volume.
//! - `scrub`: comparing the disk with its checksums.
//!
//! The engine has no threads and no clock, and file contents hardly ever pass through it. Callers
//! exclude each other as the VFS does: one operation at a time on a directory's names, and no
//! I/O in flight to blocks that are being truncated, punched or cloned.

#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]

#[macro_use]
pub mod format;
pub mod scrub;

mod admin;
mod base;
mod checksums;
mod file;
mod inode;
mod journal;
mod ledger;
mod names;
mod space;
mod transaction;
mod tree;
mod volume;

#[cfg(test)]
#[path = "../../tools/testing/layers/mod.rs"]
mod tests;

pub use admin::{format_volume, format_volume_with, FormatOptions};
pub use base::{
    ioctl, name_hash, Block, BlockNumber, Buffer, BufferGuard, Epoch, Error, FileBlock,
    InodeNumber, List, Lock, LockClass, Marks, OpenError, Platform, Result, Timestamp, BLOCK_BYTES,
    BLOCK_SIZE,
};
pub use file::{Mapping, Placement, PlacementKind, Target, Writer};
pub use format::{
    Entry, FileKind, Geometry, Label, LayoutError, Region, Superblock, FIRST_POSITION, MAGIC,
    MAX_FILE_SIZE, MAX_LABEL, MAX_LINKS, MAX_NAME, MAX_PROOF_BLOCKS, MAX_SNAPSHOT_NAME,
    MAX_SYMLINK, MAX_XATTR_VALUE, USER_FLAGS,
};
pub use inode::{Attributes, Blob, Change, Inode, Xattr, XattrMode};
pub use journal::{
    erase_journal, read_journal_header, read_salted_journal_header, read_state_copy,
    read_superblock, write_superblock, Frame, LogDamage, LogReader,
};
pub use ledger::{check_snapshot_name, Snapshot};
pub use names::{NewInode, Place, RenameMode};
pub use space::{Bitmap, Usage};
pub use transaction::{Cost, Priority, Reader, Transaction, View};
pub use tree::Tree;
pub use volume::Volume;
