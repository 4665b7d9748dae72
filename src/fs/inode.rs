// SPDX-License-Identifier: GPL-2.0

//! Keeping the VFS's inode and the engine's in step.
//!
//! The engine has the last word on everything but the times and a regular file's size. Reads and
//! writes change the times in the VFS alone, and `write_inode` or `fsync` logs them later, so a
//! `write` needs no transaction. The size on the disk rises as writes are completed.

use super::{Exclusive, Handle, Inode, InodeRef, SuperBlock};
use crate::engine::{self, Attributes, Change, FileKind, InodeNumber, Timestamp};
use crate::vfs::{log_error, Metadata, Time, Times};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::prelude::*;

/// The filesystem's part of a VFS inode.
pub(crate) struct Node {
    handle: Handle,
    /// A copy of the `chattr` flags, which each creation in a directory needs.
    pub(super) flags: AtomicU32,
    /// The file was emptied to be rewritten, so closing it starts writeback.
    pub(super) emptied: AtomicBool,
    /// A truncation ended within a block, and the device may still have the bytes after it.
    pub(super) cut: AtomicBool,
    /// The last attempt to log the times failed.
    times_unstored: AtomicBool,
}

impl Node {
    pub(super) fn new(handle: Handle) -> (Self, Metadata) {
        let attributes = handle.attributes();
        let metadata = Metadata {
            number: handle.number().0.into(),
            generation: attributes.generation,
            mode: attributes.mode,
            links: attributes.links,
            uid: attributes.uid,
            gid: attributes.gid,
            size: attributes.size,
            device: attributes.device,
            flags: attributes.flags,
            times: times_of(&attributes),
            has_xattrs: attributes.has_xattrs,
        };
        (
            Self {
                handle,
                flags: attributes.flags.into(),
                emptied: false.into(),
                cut: false.into(),
                times_unstored: false.into(),
            },
            metadata,
        )
    }
}

impl From<Timestamp> for Time {
    fn from(time: Timestamp) -> Self {
        Self { seconds: time.seconds(), nanoseconds: time.nanoseconds() }
    }
}

pub(super) fn timestamp(time: Time) -> Timestamp {
    Timestamp::new(time.seconds, time.nanoseconds)
}

pub(super) fn now(inode: &Inode) -> Timestamp {
    timestamp(inode.now())
}

fn times_of(attributes: &Attributes) -> Times {
    Times {
        accessed: attributes.atime.into(),
        modified: attributes.mtime.into(),
        changed: attributes.ctime.into(),
    }
}

/// A change that sets these times and nothing else.
pub(super) fn set_times(times: Times) -> Change {
    Change {
        atime: Some(timestamp(times.accessed)),
        mtime: Some(timestamp(times.modified)),
        ctime: Some(timestamp(times.changed)),
        ..Change::default()
    }
}

impl SuperBlock {
    /// Returns an inode that a directory, or the superblock, says is in use and of this kind.
    pub(super) fn named_inode(&self, number: InodeNumber, kind: FileKind) -> Result<InodeRef> {
        let inode = self.inode(number.0.into(), || {
            let (node, metadata) = self.load(number)?;
            if metadata.links == 0 {
                return Err(self.damaged_inode(number, "an inode that has a name has no links"));
            }
            Ok((node, metadata))
        })?;
        if inode.file_type() != kind.mode() {
            return Err(self.damaged_inode(number, "an inode's type is not that of its name"));
        }
        Ok(inode)
    }

    /// Returns an inode from the orphan record, which may have no links.
    pub(super) fn orphan(&self, number: InodeNumber) -> Result<InodeRef> {
        self.inode(number.0.into(), || self.load(number))
    }

    /// Goes on with the deletions that found no space. The caller keeps the mount writable.
    pub(super) fn retry_deletions(&self) {
        let numbers = core::mem::take(&mut *self.filesystem().undeleted.write());
        for &number in numbers.iter() {
            // Eviction deletes it, or lists it again.
            drop(self.orphan(number));
        }
    }

    fn load(&self, number: InodeNumber) -> Result<(Node, Metadata)> {
        self.check_readable()?;
        match self.volume().engine.inode(self.filesystem().view(), number) {
            Err(engine::Error::Stale) => Err(self.damaged_inode(number, "an inode in use is free")),
            result => self.check(result).map(Node::new),
        }
    }

    fn damaged_inode(&self, number: InodeNumber, problem: &'static str) -> Error {
        let geometry = self.volume().engine.geometry();
        let block = geometry.locate(number).map_or(geometry.inode_store.start, |(block, _)| block);
        self.fail(engine::Error::corrupt(block, problem))
    }
}

impl Inode {
    pub(super) fn handle(&self) -> &Handle {
        &self.node().handle
    }

    /// Deletes the inode if it has no names. If that fails it stays an orphan, for the next mount.
    pub(super) fn evict(&self) {
        let superblock = self.superblock();
        let (mount, engine) = (superblock.filesystem(), &superblock.volume().engine);
        if self.node().times_unstored.load(Relaxed) && self.links() != 0 && self.has_new_times() {
            let number = self.handle().number().0;
            let message =
                format_args!("no room to store the times of inode {number}; they are lost");
            log_error(superblock.volume().device.name(), message);
        }
        if self.links() != 0 || !mount.is_writer() || engine.is_stopped() {
            // It only returns reservations, and nobody is left to tell of a failure.
            let _ = engine.release(self.handle());
            return;
        }
        let _unfrozen = superblock.prevent_freezing();
        if superblock.check(engine.delete(self.handle())) == Err(ENOSPC) {
            let _ = mount.undeleted.write().push(self.handle().number());
        }
    }

    /// Has `write_inode` run if the engine's times are not the VFS's.
    ///
    /// Nothing orders `write_inode` with other changes, so it can log old times over new ones.
    /// Both sides therefore compare afterwards, and at least one sees the difference.
    pub(super) fn reconcile_times(&self, attributes: &Attributes) {
        if times_of(attributes) != self.times() {
            self.mark_dirty();
        }
    }

    /// Whether the engine lacks a time other than that of the last access.
    fn has_new_times(&self) -> bool {
        let (own, stored) = (self.times(), times_of(&self.handle().attributes()));
        (own.modified, own.changed) != (stored.modified, stored.changed)
    }

    /// Logs the VFS's times, if they are news. If that fails, the inode stays dirty.
    pub(super) fn record_times(&self) -> Result {
        let (superblock, times) = (self.superblock(), self.times());
        let volume = superblock.volume();
        let writing = superblock.filesystem().is_writer() && !volume.engine.is_stopped();
        if !writing || times == times_of(&self.handle().attributes()) {
            return Ok(());
        }
        // Under a snapshot even this takes space. Only an inode that found none outlasts a freeze.
        let result = volume
            .unless_frozen(|| volume.engine.set_attributes(self.handle(), &set_times(times)))
            .unwrap_or(Err(engine::Error::NoSpace));
        self.node().times_unstored.store(result == Err(engine::Error::NoSpace), Relaxed);
        match superblock.check(result) {
            Ok(()) => {}
            // Otherwise reading a full volume would keep every inode in memory.
            Err(ENOSPC) if !self.has_new_times() => return Ok(()),
            Err(error) => {
                self.mark_dirty();
                return Err(error);
            }
        }
        if times != self.times() {
            self.mark_dirty();
        }
        Ok(())
    }

    /// Makes the inode and its completed writes durable.
    pub(super) fn sync(&self, data_only: bool) -> Result {
        let superblock = self.superblock();
        if !superblock.filesystem().is_writer() {
            return superblock.check_readable();
        }
        // Times that cannot be stored must not keep the data from becoming durable.
        let times = if data_only { Ok(()) } else { self.record_times() };
        superblock.query(|engine| engine.sync_inode(self.handle(), data_only)).and(times)
    }

    /// The engine has moved one of this inode's names at `time`. The inode need not be locked.
    pub(super) fn follow_move(&self, time: Timestamp) -> Attributes {
        self.set_changed(time.into());
        let attributes = self.handle().attributes();
        self.reconcile_times(&attributes);
        attributes
    }
}

impl Exclusive<'_> {
    /// The engine has added or removed one of this inode's names at `time`.
    pub(super) fn follow_names(&self, time: Timestamp) -> Attributes {
        let attributes = self.follow_move(time);
        self.set_links(attributes.links);
        attributes
    }

    /// The engine has changed this directory's entries at `time`.
    pub(super) fn follow_entries(&self, time: Timestamp) {
        self.set_modified(time.into());
        self.set_size(self.follow_names(time).size);
    }
}
