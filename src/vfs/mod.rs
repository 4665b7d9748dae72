// SPDX-License-Identifier: GPL-2.0

//! Safe Rust over the kernel's interfaces for a filesystem on a block device.
//!
//! A filesystem implements the traits that make up [`Operations`] and keeps a [`Registration`].
//! Each trait stands in front of a private `Table` of C callbacks.
//!
//! What differs between kernels is listed in `probes`. `compat.h` hides the differences in calls,
//! and `cfg(HAVE_...)` marks those in callbacks.
//!
//! # The contract of a callback
//!
//! Every `unsafe extern "C" fn` here has one safety requirement: that the kernel calls it through
//! the table that names it, with the locks and references of
//! `Documentation/filesystems/locking.rst`. A `Table<F>` is only ever installed on objects of the
//! filesystem `F`. `SAFETY` comments call this "the callback contract".

#![allow(clippy::missing_safety_doc, reason = "callbacks share the contract above")]

mod acl;
mod attributes;
mod bounce;
mod buffer;
mod c;
mod checksums;
mod device;
mod directory;
mod export;
mod file;
mod gate;
mod inode;
mod inode_cache;
mod io;
mod iomap;
mod list;
mod lock;
mod mount;
mod page_cache;
mod pages;
mod reading;
mod registration;
mod remap;
mod rewrite;
#[cfg(HAVE_BIO_GET_PAGES)]
mod single_bio;
mod superblock;
mod system;
mod verified_cache;
mod wait;
mod worker;
mod writeback;
mod xattr;

pub(crate) use attributes::{inode_flags, AttributeChange, AttributeOperations, ExtraAttributes};
pub(crate) use buffer::{Buffer, BufferGuard};
pub(crate) use checksums::{block_checksum, ChecksumOperations};
pub(crate) use device::{Device, DeviceNumber};
pub(crate) use directory::{DirectoryOperations, Listing, Rename, RenameKind};
pub(crate) use file::{Allocation, File, FileOperations};
pub(crate) use inode::{Exclusive, Inode, InodeRef, Metadata, Shared, Time, Times};
pub(crate) use inode_cache::Template;
pub(crate) use io::{Read, Write, WriteLock};
pub(crate) use iomap::{Backing, DataOperations, Extent, Intent};
pub(crate) use list::List;
pub(crate) use lock::{LockClass, ReadGuard, RwLock, WriteGuard};
pub(crate) use mount::{Limits, MountLog, MountOperations, MountRequest};
pub(crate) use page_cache::CacheLock;
pub(crate) use pages::Pages;
pub(crate) use registration::Registration;
pub(crate) use remap::Remap;
pub(crate) use superblock::{OptionList, Statistics, SuperBlock, SuperOperations};
pub(crate) use system::{
    choose_crc32c, copy_in, copy_out, crc32c, errno, fatal_signal_pending, is_administrator,
    log_error, panic, sleep, uptime_microseconds,
};
pub(crate) use worker::{Job, Worker};
pub(crate) use xattr::{XattrChange, XattrCondition, XattrOperations};

/// Bytes in a block, of metadata and of files alike.
pub(crate) const BLOCK_SIZE: usize = 4096;

/// The state of one mounted superblock.
pub(crate) trait FileSystem: Sized + Send + Sync + 'static {
    /// The filesystem's part of an inode.
    type Node: Send + Sync;
}

/// Everything that a filesystem must implement.
pub(crate) trait Operations:
    MountOperations
    + SuperOperations
    + AttributeOperations
    + DirectoryOperations
    + XattrOperations
    + FileOperations
    + DataOperations
    + ChecksumOperations
{
}
