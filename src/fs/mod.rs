// SPDX-License-Identifier: GPL-2.0

//! The filesystem's operations: each turns a request from `vfs` into calls on `engine`.
//!
//! Locks, outermost first: the freeze protection, `i_rwsem`, `invalidate_lock`, a folio's lock,
//! and the engine's own. The engine never waits for a folio, so any call may have one locked.

#![forbid(unsafe_code)]

mod attributes;
mod checksums;
mod committer;
mod defragment;
mod directory;
mod errors;
mod file;
mod inode;
mod ioctl;
mod mapping;
mod mount;
mod options;
mod platform;
mod resize;
mod scrub;
mod shortage;
mod swap;
mod volume;

pub(crate) use mount::Mount;
pub(crate) use volume::Volumes;

use crate::{engine, vfs};

type Engine = engine::Volume<platform::Kernel>;
type Handle = engine::Inode<platform::Kernel>;
type Inode = vfs::Inode<Mount>;
type InodeRef = vfs::InodeRef<Mount>;
type SuperBlock = vfs::SuperBlock<Mount>;
type Exclusive<'a> = vfs::Exclusive<'a, Mount>;
type CacheLock<'a> = vfs::CacheLock<'a, Mount>;

impl vfs::FileSystem for Mount {
    type Node = inode::Node;
}

impl vfs::Operations for Mount {}
