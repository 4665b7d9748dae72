// SPDX-License-Identifier: GPL-2.0

//! Requests about directories and names. The kernel has checked permissions, types and loops.

use super::files::{flags_of, forbid, refuse, Files, Result, Status, PROTECTED};
use crate::reader::ImageInode;
use crate::{acl, inherit};
use fuser::{Errno, INodeNo, Owner, RenameFlags};
use rustix::fs::IFlags;
use simplefs_engine::engine::{
    Entry, Error, FileKind, InodeNumber, NewInode, Place, RenameMode, FIRST_POSITION,
};
use simplefs_host::now;

/// A file to create, as its creator asked for it.
pub(super) struct Wish<'a> {
    pub mode: u16,
    pub umask: u16,
    pub owner: Owner,
    pub device: u32,
    pub target: &'a [u8],
}

impl Wish<'_> {
    pub fn new(mode: u32, umask: u32, owner: Owner) -> Self {
        Self { mode: mode as u16, umask: umask as u16, owner, device: 0, target: &[] }
    }
}

impl Files {
    fn child(&self, directory: &ImageInode, name: &[u8]) -> Result<Option<&ImageInode>> {
        let entry = self.volume.lookup(directory, name)?;
        entry.map(|entry| self.get(INodeNo(entry.inode.0.into()))).transpose()
    }

    /// What `name` stands for, if that may lose the name.
    fn victim(&self, directory: &ImageInode, name: &[u8]) -> Result<Option<&ImageInode>> {
        let victim = self.child(directory, name)?;
        forbid(directory, if victim.is_some() { PROTECTED } else { IFlags::IMMUTABLE })?;
        victim.map_or(Ok(()), |victim| forbid(victim, PROTECTED)).map(|()| victim)
    }

    /// Honours `chattr +D` and `+S`.
    fn settle(&self, directory: &ImageInode) -> Result {
        if flags_of(directory).intersects(IFlags::DIRSYNC | IFlags::SYNC) {
            self.volume.commit()?;
        }
        Ok(())
    }

    pub fn lookup(&mut self, parent: INodeNo, name: &[u8]) -> Result<Status> {
        let entry = self.volume.lookup(self.get(parent)?, name)?.ok_or(Error::NotFound)?;
        self.remember(entry.inode)
    }

    /// Makes a file, with the group, flags and ACLs that its directory passes on.
    pub fn create(
        &mut self,
        parent: INodeNo,
        name: Option<&[u8]>,
        wish: &Wish<'_>,
    ) -> Result<Status> {
        let directory = self.get(parent)?;
        forbid(directory, IFlags::IMMUTABLE)?;
        let Wish { mode, umask, owner: Owner { uid, gid }, device, target } = *wish;
        let new = NewInode { mode, uid, gid, device, target, now: now(), ..NewInode::default() };
        let default = self.acl(directory, acl::DEFAULT)?;
        let inode = inherit::create(&self.volume, directory, name, new, umask, default)?;
        self.settle(directory)?;
        Ok(self.adopt(inode))
    }

    pub fn link(&mut self, number: INodeNo, parent: INodeNo, name: &[u8]) -> Result<Status> {
        let (inode, directory) = (self.get(number)?, self.get(parent)?);
        forbid(directory, IFlags::IMMUTABLE)?;
        forbid(inode, PROTECTED)?;
        self.volume.link(directory, name, inode, now())?;
        self.settle(directory)?;
        self.remember(inode.number())
    }

    pub fn unlink(&self, parent: INodeNo, name: &[u8]) -> Result {
        let directory = self.get(parent)?;
        let victim = self.victim(directory, name)?.ok_or(Error::NotFound)?;
        self.volume.unlink(directory, name, victim, now())?;
        self.settle(directory)
    }

    pub fn rename(
        &self,
        from: (INodeNo, &[u8]),
        to: (INodeNo, &[u8]),
        flags: RenameFlags,
        owner: Option<Owner>,
    ) -> Result {
        let (source, target) = (self.get(from.0)?, self.get(to.0)?);
        let inode = self.victim(source, from.1)?.ok_or(Error::NotFound)?;
        let replaced = self.victim(target, to.1)?;
        let Owner { uid, gid } = owner.unwrap_or(Owner { uid: 0, gid: 0 });
        let whiteout = NewInode {
            mode: FileKind::CharDevice.mode(),
            uid,
            gid,
            now: now(),
            ..NewInode::default()
        };
        let mode = match replaced {
            Some(_) if flags.contains(RenameFlags::RENAME_NOREPLACE) => {
                return refuse(Errno::EEXIST)
            }
            _ if flags.contains(RenameFlags::RENAME_EXCHANGE) => {
                RenameMode::Exchange(replaced.ok_or(Error::NotFound)?)
            }
            _ => RenameMode::Move {
                replaced,
                whiteout: flags.contains(RenameFlags::RENAME_WHITEOUT).then_some(&whiteout),
            },
        };
        let (from, to) =
            (Place { directory: source, name: from.1 }, Place { directory: target, name: to.1 });
        self.volume.rename(from, inode, to, mode, now())?;
        self.settle(source).and(self.settle(target))
    }

    /// Gives `add` each entry from `offset` on, and the offset after it, until it has no room.
    ///
    /// Names made after the start of a listing are left out, so that renaming each one ends.
    pub fn list(
        &mut self,
        number: INodeNo,
        handle: u64,
        offset: u64,
        mut add: impl FnMut(Entry, u64, &[u8]) -> bool,
    ) -> Result {
        if offset == 0 || !self.listings.contains_key(&handle) {
            self.listings.insert(handle, self.get(number)?.end_position());
        }
        let (directory, end) = (self.get(number)?, self.listings[&handle]);
        self.note_access(directory);
        let dots: [(InodeNumber, &[u8]); 2] =
            [(directory.number(), b"."), (directory.attributes().parent, b"..")];
        for (position, (inode, name)) in (0..).zip(dots) {
            if position >= offset
                && !add(Entry { inode, kind: FileKind::Directory }, position + 1, name)
            {
                return Ok(());
            }
        }
        Ok(self.volume.read_directory(
            directory,
            offset.max(FIRST_POSITION),
            |position, name, entry| position < end && add(entry, position + 1, name),
        )?)
    }
}
