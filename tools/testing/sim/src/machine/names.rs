// SPDX-License-Identifier: GPL-2.0

//! Operations on names and attributes.

use super::{refuse_unless, require, Attempt, Machine, Need, Stop};
use crate::disk::Platform;
use crate::history::Step;
use crate::model::Node;
use crate::operation::{expand, How, Kind};
use simplefs_engine::engine::{
    Attributes, Change, Error, FileKind, Inode, InodeNumber, NewInode, Place, RenameMode,
    Timestamp, Xattr, XattrMode, MAX_NAME, USER_FLAGS,
};
use std::rc::Rc;

/// A name in a directory, and what it stands for.
struct Name {
    directory: InodeNumber,
    bytes: Vec<u8>,
    inode: Option<InodeNumber>,
}

fn new_inode(kind: FileKind, now: Timestamp) -> NewInode<'static> {
    let device = if kind == FileKind::CharDevice { now.0 as u32 } else { 0 };
    NewInode { mode: kind.mode() | 0o640, uid: 1000, gid: 100, device, now, ..NewInode::default() }
}

fn xattr_name(number: u8) -> Vec<u8> {
    expand(&format!("user.{number}~{}", if number % 8 == 7 { MAX_NAME } else { 0 }))
}

impl Machine {
    fn name(&self, path: &str) -> Attempt<Name> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let (directory, bytes) = (self.resolve(parent)?, expand(name));
        let node = self.node(directory);
        refuse_unless(node.is(FileKind::Directory) && !name.is_empty() && !path.starts_with('#'))?;
        Ok(Name { directory, inode: node.child(&bytes), bytes })
    }

    fn is_directory(&self, number: InodeNumber) -> bool {
        self.node(number).is(FileKind::Directory)
    }

    /// Adds to the model the inode that the engine has made from `new`.
    fn adopt(&mut self, inode: Inode<Platform>, new: &NewInode<'_>) -> Attempt<InodeNumber> {
        let (number, now) = (inode.number(), new.now);
        let mut node = Node::new(Attributes {
            mode: new.mode,
            links: 0,
            uid: new.uid,
            gid: new.gid,
            generation: inode.attributes().generation,
            flags: new.flags,
            size: new.target.len() as u64,
            blocks: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            device: new.device,
            parent: InodeNumber(0),
            has_xattrs: !new.xattrs.is_empty(),
        });
        node.attributes.links = node.is(FileKind::Directory).into();
        node.target = new.target.to_vec();
        node.xattrs = new.xattrs.iter().map(|own| (own.name.into(), own.value.into())).collect();
        require(self.state.live.insert(number, Rc::new(node)).is_none(), "an inode is used twice")?;
        self.handles.insert(number, Rc::new(inode));
        Ok(number)
    }

    /// Makes `name` stand for `inode` in the model, with the link counts and times that follow.
    fn bind(&mut self, name: &Name, inode: Option<InodeNumber>, now: Timestamp) {
        for (number, change) in [(name.inode, -1), (inode, 1)] {
            let Some(number) = number else { continue };
            let is_directory = self.is_directory(number);
            let attributes = &mut self.node_mut(number).attributes;
            attributes.links = attributes.links.wrapping_add_signed(change);
            attributes.ctime = now;
            if is_directory {
                attributes.parent = if change > 0 { name.directory } else { attributes.parent };
                let parent = &mut self.node_mut(name.directory).attributes;
                parent.links = parent.links.wrapping_add_signed(change);
            }
        }
        let directory = self.node_mut(name.directory);
        (directory.attributes.mtime, directory.attributes.ctime) = (now, now);
        match (directory.entries.iter().position(|(own, _)| **own == name.bytes), inode) {
            (Some(index), Some(inode)) => directory.entries[index].1 = inode,
            (Some(index), None) => drop(directory.entries.remove(index)),
            (None, inode) => directory.entries.extend(inode.map(|it| (name.bytes[..].into(), it))),
        }
    }

    /// Ends an operation that took a name from `victim` for good.
    fn record_removal(&mut self, victim: Option<InodeNumber>) -> Attempt {
        if let Some(directory) = victim.filter(|victim| self.is_directory(*victim)) {
            self.node_mut(directory).attributes.links = 0;
        }
        self.record(Step::Atomic);
        victim.map_or(Ok(()), |victim| self.put(victim))
    }

    /// Deletes an inode if neither a name nor a slot refers to it.
    fn put(&mut self, number: InodeNumber) -> Attempt {
        if self.node(number).attributes.links > 0 || self.slots.values().any(|own| *own == number) {
            return Ok(());
        }
        let (handle, need) = (self.handle(number)?, self.need_to_remove(number));
        self.caches.remove(&number);
        self.handles.remove(&number);
        self.state.live.remove(&number);
        match self.expect(self.volume.delete(&handle), None, need) {
            // It stays an orphan until the next mount.
            Err(Stop::Full) => Ok(()),
            outcome => outcome,
        }
    }

    pub(super) fn create(&mut self, path: &str, kind: Kind) -> Attempt {
        let (name, now) = (self.name(path)?, self.tick());
        let (file_kind, length) = match kind {
            Kind::File => (FileKind::Regular, 0),
            Kind::Labelled(length) => (FileKind::Regular, length),
            Kind::Directory => (FileKind::Directory, 0),
            Kind::Symlink(length) => (FileKind::Symlink, length),
            Kind::Device => (FileKind::CharDevice, 0),
            Kind::Fifo => (FileKind::Fifo, 0),
        };
        let value: Vec<u8> = self.fresh_bytes().bytes(length).iter().map(|byte| byte | 1).collect();
        let label = [Xattr { name: b"security.label", value: &value }];
        let new = match kind {
            Kind::Labelled(_) => NewInode { xattrs: &label, ..new_inode(file_kind, now) },
            _ => NewInode { target: &value, ..new_inode(file_kind, now) },
        };
        let directory = self.handle(name.directory)?;
        let answer = self.volume.create(&directory, &name.bytes, &new);
        let inode = self.expect(answer, name.inode.map(|_| Error::Exists), Need::Space(length))?;
        let number = self.adopt(inode, &new)?;
        self.inherit_exemption(name.directory, number);
        self.bind(&name, Some(number), now);
        self.record(Step::Atomic);
        if name.bytes.starts_with(b"+") {
            self.set_exempt(number, true)?;
        }
        Ok(())
    }

    pub(super) fn tmpfile(&mut self, slot: u8) -> Attempt {
        refuse_unless(!self.slots.contains_key(&slot))?;
        let (root, new) =
            (self.handle(InodeNumber::ROOT)?, new_inode(FileKind::Regular, self.tick()));
        let inode = self.expect(self.volume.create_unnamed(&root, &new), None, Need::Space(0))?;
        let number = self.adopt(inode, &new)?;
        self.inherit_exemption(InodeNumber::ROOT, number);
        self.slots.insert(slot, number);
        self.record(Step::Atomic);
        Ok(())
    }

    pub(super) fn open(&mut self, path: &str, slot: u8) -> Attempt {
        refuse_unless(!self.slots.contains_key(&slot))?;
        self.slots.insert(slot, self.resolve(path)?);
        Ok(())
    }

    pub(super) fn close(&mut self, slot: u8) -> Attempt {
        let number = self.slots.remove(&slot).ok_or(Stop::Refused)?;
        self.put(number)
    }

    pub(super) fn link(&mut self, from: &str, to: &str) -> Attempt {
        let (number, name, now) = (self.resolve(from)?, self.name(to)?, self.tick());
        let refusal = self.is_directory(number).then_some(Error::IsDirectory);
        let (directory, inode) = (self.handle(name.directory)?, self.handle(number)?);
        let answer = self.volume.link(&directory, &name.bytes, &inode, now);
        self.expect(answer, refusal.or(name.inode.map(|_| Error::Exists)), Need::Space(0))?;
        self.bind(&name, Some(number), now);
        self.record(Step::Atomic);
        Ok(())
    }

    pub(super) fn remove(&mut self, path: &str) -> Attempt {
        let (name, now) = (self.name(path)?, self.tick());
        let number = name.inode.ok_or(Stop::Refused)?;
        let refusal = (!self.node(number).entries.is_empty()).then_some(Error::NotEmpty);
        let (directory, inode) = (self.handle(name.directory)?, self.handle(number)?);
        let answer = self.volume.unlink(&directory, &name.bytes, &inode, now);
        self.expect(answer, refusal, self.need_to_remove(number))?;
        self.bind(&name, None, now);
        self.record_removal(Some(number))
    }

    pub(super) fn rename(&mut self, from: &str, to: &str, how: How) -> Attempt {
        let is_inside = |inner: &str, outer: &str| inner.starts_with(&format!("{outer}/"));
        let (old, new, now) = (self.name(from)?, self.name(to)?, self.tick());
        let number = old.inode.ok_or(Stop::Refused)?;
        // The VFS deals with these.
        refuse_unless(!is_inside(from, to) && !is_inside(to, from) && old.inode != new.inode)?;
        let refusal = new.inode.filter(|_| how != How::Exchange).and_then(|victim| {
            match (self.is_directory(number), self.is_directory(victim)) {
                (true, false) => Some(Error::NotDirectory),
                (false, true) => Some(Error::IsDirectory),
                _ => (!self.node(victim).entries.is_empty()).then_some(Error::NotEmpty),
            }
        });

        let (source, destination) = (self.handle(old.directory)?, self.handle(new.directory)?);
        let inode = self.handle(number)?;
        let other = new.inode.map(|other| self.handle(other)).transpose()?;
        let whiteout = new_inode(FileKind::CharDevice, now);
        let mode = match how {
            How::Exchange => RenameMode::Exchange(other.as_deref().ok_or(Stop::Refused)?),
            _ => RenameMode::Move {
                replaced: other.as_deref(),
                whiteout: (how == How::Whiteout).then_some(&whiteout),
            },
        };
        let from = Place { directory: &source, name: &old.bytes };
        let to = Place { directory: &destination, name: &new.bytes };
        let answer = self.volume.rename(from, &inode, to, mode, now);
        let made = self.expect(answer, refusal, Need::Space(0))?;
        require(made.is_some() == (how == How::Whiteout), "a whiteout is missing or unwanted")?;

        let made = made.map(|inode| self.adopt(inode, &whiteout)).transpose()?;
        self.bind(&new, Some(number), now);
        self.bind(&old, if how == How::Exchange { new.inode } else { made }, now);
        self.record_removal(new.inode.filter(|_| how != How::Exchange))
    }

    pub(super) fn set_attributes(&mut self, path: &str) -> Attempt {
        let (number, mut random, now) = (self.resolve(path)?, self.fresh_bytes(), self.tick());
        let old = self.node(number).attributes;
        let new = Attributes {
            mode: old.mode & FileKind::MODE_MASK | random.below(0o10_000) as u16,
            uid: random.word() as u32,
            gid: random.word() as u32,
            flags: random.word() as u32 & USER_FLAGS,
            atime: Timestamp(random.word() as i64),
            mtime: Timestamp(random.word() as i64),
            ctime: now,
            ..old
        };
        let change = Change {
            mode: Some(new.mode),
            uid: Some(new.uid),
            gid: Some(new.gid),
            flags: Some(new.flags),
            atime: Some(new.atime),
            mtime: Some(new.mtime),
            ctime: Some(now),
        };
        let inode = self.handle(number)?;
        // The kernel stores the time of an accepted write like this, and has nobody left to refuse.
        let answer = self.volume.set_attributes(&inode, &change);
        require(answer.is_ok() || !inode.has_pending_data(), "a write's time cannot be stored")?;
        self.expect(answer, None, self.need_to_remove(number))?;
        self.node_mut(number).attributes = new;
        self.record(Step::Attributes);
        Ok(())
    }

    pub(super) fn set_xattr(&mut self, path: &str, name: u8, length: Option<usize>) -> Attempt {
        let (number, name, now) = (self.resolve(path)?, xattr_name(name), self.tick());
        let value = length.map(|length| self.fresh_bytes().bytes(length));
        let old = self.node(number).xattrs.get(&name[..]).map(|old| old.len());
        let (mode, refusal, need) = match length {
            Some(length) => (XattrMode::Either, None, Need::Space(length + old.unwrap_or(0))),
            None if self.state.snapshots.is_empty() => {
                (XattrMode::Replace, old.is_none().then_some(Error::NoAttribute), Need::Removal)
            }
            None => {
                let refusal = old.is_none().then_some(Error::NoAttribute);
                (XattrMode::Replace, refusal, Need::Space(old.unwrap_or(0)))
            }
        };
        let (inode, change) =
            (self.handle(number)?, Change { ctime: Some(now), ..Change::default() });
        let answer = self.volume.set_xattr(&inode, &name, value.as_deref(), mode, &change);
        self.expect(answer, refusal, need)?;
        let node = self.node_mut(number);
        match value {
            Some(value) => node.xattrs.insert(name.into(), value.into()),
            None => node.xattrs.remove(&name[..]),
        };
        node.attributes.ctime = now;
        node.count_xattrs();
        self.record(Step::Attributes);
        Ok(())
    }
}
