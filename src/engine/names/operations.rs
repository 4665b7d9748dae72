// SPDX-License-Identifier: GPL-2.0

//! Creating, linking, unlinking and renaming.
//!
//! Each operation is one transaction that checks everything and then changes its inodes one at a
//! time. What it checked stays true because the caller excludes other changes to these names.

use super::search::Search;
use crate::engine::base::{Epoch, Error, InodeNumber, Lock, Platform, Result, Timestamp};
use crate::engine::format::{
    BlockKind, Entry, Field, FileKind, InodeRecord, NodeHeader, EXEMPT_XATTR, FIRST_POSITION,
    MAX_LINKS, MAX_SYMLINK, USER_FLAGS,
};
use crate::engine::inode::{Blob, Inode, Xattr, TARGET_KEY};
use crate::engine::transaction::{Cost, Priority, View};
use crate::engine::volume::{Update, Volume};

/// An entry and its index item go, and the inode may become an orphan.
const UNLINK: Cost = Cost::new(Priority::Removing, 1, 2, 2);

/// What a new inode starts with.
#[derive(Clone, Copy, Debug, Default)]
pub struct NewInode<'a> {
    /// Type and permissions.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// A device's number, as `new_encode_dev` packs it.
    pub device: u32,
    /// Some of [`USER_FLAGS`].
    pub flags: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
    /// Inherited ACLs and security labels.
    pub xattrs: &'a [Xattr<'a>],
    /// All four times.
    pub now: Timestamp,
}

/// A name in a directory.
pub struct Place<'a, P: Platform> {
    /// The directory.
    pub directory: &'a Inode<P>,
    /// The name.
    pub name: &'a [u8],
}

/// What a rename does with its two names.
pub enum RenameMode<'a, P: Platform> {
    /// The inode moves to the new name.
    Move {
        /// What the new name stands for now.
        replaced: Option<&'a Inode<P>>,
        /// An inode to create under the old name.
        whiteout: Option<&'a NewInode<'a>>,
    },
    /// The inode changes places with this one.
    Exchange(&'a Inode<P>),
}

/// An inode's type and link count, as an operation finds them.
struct Subject {
    entry: Entry,
    links: u32,
    has_entries: bool,
}

impl Subject {
    fn of<P: Platform>(inode: &Inode<P>) -> Result<Self> {
        let record = inode.body.read().record;
        let kind = FileKind::from_mode(record.mode).ok_or(Error::Stale)?;
        let has_entries = kind == FileKind::Directory && record.size > 0;
        let subject =
            Self { entry: Entry { inode: inode.number, kind }, links: record.links, has_entries };
        (inode.view == View::Live).then_some(subject).ok_or(Error::ReadOnly)
    }

    fn is_directory(&self) -> bool {
        self.entry.kind == FileKind::Directory
    }
}

impl<P: Platform> Place<'_, P> {
    /// Checks that the name stands for `expected`, and could stand for `incoming` instead.
    fn check(
        &self,
        volume: &Volume<P>,
        expected: Option<&Subject>,
        incoming: Option<FileKind>,
    ) -> Result<Search> {
        if self.directory.view != View::Live {
            return Err(Error::ReadOnly);
        }
        let body = self.directory.body.read();
        let search = body.search(volume.reader(View::Live), self.name)?;
        match (search.entry(), expected) {
            (None, None) => body.check_can_add()?,
            (Some(_), None) => return Err(Error::Exists),
            (Some(entry), Some(subject)) if entry.inode == subject.entry.inode => {
                if entry != subject.entry
                    || subject.links == 0
                    || entry.inode == self.directory.number
                {
                    return Err(Error::corrupt(
                        body.tree.root_block(),
                        "an entry and its inode disagree",
                    ));
                }
            }
            _ => return Err(Error::NotFound),
        }
        let gains_link =
            incoming == Some(FileKind::Directory) && !expected.is_some_and(Subject::is_directory);
        if gains_link && body.record.links >= MAX_LINKS {
            Err(Error::TooManyLinks)
        } else {
            Ok(search)
        }
    }

    fn set(
        &self,
        transaction: &mut Update<'_, P>,
        search: Search,
        entry: Option<Entry>,
        now: Timestamp,
    ) -> Result {
        transaction.change(self.directory, |transaction, body| {
            transaction.set_entry(body, self.name, search, entry, now)
        })
    }
}

/// What reusing an inode adds to its generation. Any odd number goes through them all.
///
/// A rollback takes generations back, and handles of the files that it undid must stay stale. So
/// once there has been a snapshot, the step differs from what it was in any undone past.
fn generation_step(epoch: Epoch, now: Timestamp) -> u32 {
    const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;
    if epoch <= Epoch(1) {
        return 1;
    }
    let moment = (now.0 as u64).wrapping_add(u64::from(epoch.0).wrapping_mul(SCATTER));
    (moment.wrapping_mul(SCATTER) >> 32) as u32 | 1
}

/// A checked [`NewInode`] and the memory for its handle.
pub(in crate::engine) struct Draft<'a, P: Platform> {
    new: &'a NewInode<'a>,
    kind: FileKind,
    leaves: u64,
    is_exempt: bool,
    handle: Inode<P>,
}

impl<'a, P: Platform> Draft<'a, P> {
    pub(in crate::engine) fn new(volume: &Volume<P>, new: &'a NewInode<'a>) -> Result<Self> {
        let kind = FileKind::from_mode(new.mode).ok_or(Error::Invalid)?;
        if new.target.len() > MAX_SYMLINK {
            return Err(Error::NameTooLong);
        } else if new.target.is_empty() == (kind == FileKind::Symlink) || new.target.contains(&0) {
            return Err(Error::Invalid);
        }
        let target = Blob::new(TARGET_KEY, &[], new.target);
        let leaves = volume.check_xattrs(new.xattrs)?
            + target.extra_leaves()
            + u64::from(!new.target.is_empty());
        Ok(Self { new, kind, leaves, is_exempt: false, handle: Inode::blank(View::Live)? })
    }

    /// The same, for an inode that inherits the exemption of `directory`.
    fn new_in(volume: &Volume<P>, directory: &Inode<P>, new: &'a NewInode<'a>) -> Result<Self> {
        let mut draft = Self::new(volume, new)?;
        let has_own = new.xattrs.iter().any(|xattr| xattr.name == EXEMPT_XATTR);
        let is_directory = draft.kind == FileKind::Directory;
        if draft.kind == FileKind::Regular || is_directory && !has_own {
            draft.is_exempt = volume.is_exempt(directory)?;
            draft.leaves += u64::from(draft.is_exempt && is_directory);
        }
        Ok(draft)
    }

    /// Makes the inode. If there is none to be had, nothing has changed.
    pub(in crate::engine) fn finish(
        self,
        transaction: &mut Update<'_, P>,
        parent: InodeNumber,
        neighbour: InodeNumber,
        is_named: bool,
    ) -> Result<Inode<P>> {
        let Self { new, kind, is_exempt, mut handle, .. } = self;
        let is_directory = kind == FileKind::Directory;
        let is_device = matches!(kind, FileKind::CharDevice | FileKind::BlockDevice);
        let mut record = InodeRecord {
            mode: new.mode,
            flags: new.flags & USER_FLAGS,
            links: if is_named { 1 + u32::from(is_directory) } else { 0 },
            uid: new.uid,
            gid: new.gid,
            size: new.target.len() as u64,
            atime: new.now,
            mtime: new.now,
            ctime: new.now,
            btime: new.now,
            parent_or_device: if is_directory {
                parent.0
            } else if is_device {
                new.device
            } else {
                0
            },
            next_position: if is_directory { FIRST_POSITION } else { 0 },
            ..InodeRecord::default()
        };
        if is_exempt && !is_directory {
            record.set_exempt(true);
        }
        let number = transaction.volume.allocator.allocate_inode(transaction, neighbour)?;
        let (at, slot) = transaction.volume.geometry().locate(number).ok_or(Error::Invalid)?;
        let step = generation_step(transaction.store().epoch(), new.now);
        transaction.edit(at, BlockKind::Inodes, |editor| {
            let old = InodeRecord::at(editor.block(), slot.start).filter(InodeRecord::is_free);
            let old = old.ok_or(Error::corrupt(at, "an inode in use is marked free"))?;
            record.generation = old.generation.wrapping_add(step).max(1);
            editor.put(slot.start, &record)?;
            editor.put(slot.start + InodeRecord::SIZE, &NodeHeader::default())
        })?;
        handle.attach(transaction.volume, number, record)?;
        if !is_named {
            transaction.volume.ledger.set_orphan(transaction, number, true)?;
        }
        if self.leaves > 0 {
            transaction.change(&handle, |transaction, body| {
                if kind == FileKind::Symlink {
                    Blob::new(TARGET_KEY, &[], new.target).insert(
                        &mut body.tree,
                        transaction,
                        &[],
                        new.target,
                    )?;
                }
                if is_exempt && is_directory {
                    transaction.add_xattr(body, &Xattr { name: EXEMPT_XATTR, value: &[] })?;
                }
                new.xattrs.iter().try_for_each(|xattr| transaction.add_xattr(body, xattr))
            })?;
        }
        Ok(handle)
    }

    fn finish_in(
        self,
        transaction: &mut Update<'_, P>,
        directory: &Inode<P>,
        is_named: bool,
    ) -> Result<(Inode<P>, Entry)> {
        let (kind, neighbour) = (self.kind, directory.body.read().last_child);
        let inode = self.finish(transaction, directory.number, neighbour, is_named)?;
        directory.body.write().last_child = inode.number;
        let entry = Entry { inode: inode.number, kind };
        Ok((inode, entry))
    }
}

impl<P: Platform> Update<'_, P> {
    /// Takes one name from `inode`.
    fn drop_link(&mut self, inode: &Inode<P>, now: Timestamp) -> Result {
        self.change(inode, |_, body| {
            let record = &mut body.record;
            record.links =
                if record.is(FileKind::Directory) { 0 } else { record.links.saturating_sub(1) };
            record.ctime = now;
            Ok(())
        })
    }

    /// Notes that `inode` has been renamed into `directory`.
    fn moved(&mut self, inode: &Inode<P>, directory: &Inode<P>, now: Timestamp) -> Result {
        self.change(inode, |_, body| {
            if body.record.is(FileKind::Directory) {
                body.record.parent_or_device = directory.number.0;
            }
            body.record.ctime = now;
            Ok(())
        })
    }
}

impl<P: Platform> Volume<P> {
    /// Creates a file of any type as `name` in `directory`.
    pub fn create(
        &self,
        directory: &Inode<P>,
        name: &[u8],
        new: &NewInode<'_>,
    ) -> Result<Inode<P>> {
        let (place, draft) = (Place { directory, name }, Draft::new_in(self, directory, new)?);
        self.update(
            Cost { leaves: draft.leaves, ..Cost::new(Priority::Ordinary, 2, 0, 2) },
            |transaction| {
                let search = place.check(self, None, Some(draft.kind))?;
                let (inode, entry) = draft.finish_in(transaction, directory, true)?;
                place.set(transaction, search, Some(entry), new.now).map(|()| inode)
            },
        )
    }

    /// Creates a file without a name, near those of `directory`.
    pub fn create_unnamed(&self, directory: &Inode<P>, new: &NewInode<'_>) -> Result<Inode<P>> {
        Subject::of(directory)?;
        let draft = Draft::new_in(self, directory, new)?;
        self.update(
            Cost { leaves: draft.leaves, ..Cost::new(Priority::Ordinary, 1, 0, 1) },
            |transaction| Ok(draft.finish_in(transaction, directory, false)?.0),
        )
    }

    /// Gives `inode`, which is not a directory, another name.
    pub fn link(
        &self,
        directory: &Inode<P>,
        name: &[u8],
        inode: &Inode<P>,
        now: Timestamp,
    ) -> Result {
        let (place, subject) = (Place { directory, name }, Subject::of(inode)?);
        if subject.is_directory() {
            return Err(Error::IsDirectory);
        } else if subject.links >= MAX_LINKS {
            return Err(Error::TooManyLinks);
        }
        self.update(Cost::new(Priority::Ordinary, 2, 1, 2), |transaction| {
            let search = place.check(self, None, Some(subject.entry.kind))?;
            place.set(transaction, search, Some(subject.entry), now)?;
            transaction.change(inode, |_, body| {
                (body.record.links, body.record.ctime) = (body.record.links + 1, now);
                Ok(())
            })
        })
    }

    /// Removes `name`, which stands for `inode`: a file, or an empty directory.
    ///
    /// Without names the inode is an orphan until [`Volume::delete`].
    pub fn unlink(
        &self,
        directory: &Inode<P>,
        name: &[u8],
        inode: &Inode<P>,
        now: Timestamp,
    ) -> Result {
        let (place, subject) = (Place { directory, name }, Subject::of(inode)?);
        if subject.has_entries {
            return Err(Error::NotEmpty);
        }
        let estimate = || self.estimate_unlink(&UNLINK, directory, name, inode);
        self.update_estimated(UNLINK, &estimate, |transaction| {
            let search = place.check(self, Some(&subject), None)?;
            place.set(transaction, search, None, now)?;
            transaction.drop_link(inode, now)
        })
    }

    /// Renames `inode`, and returns the whiteout if one was asked for.
    ///
    /// The caller has made sure that no directory moves into itself.
    pub fn rename(
        &self,
        from: Place<'_, P>,
        inode: &Inode<P>,
        to: Place<'_, P>,
        mode: RenameMode<'_, P>,
        now: Timestamp,
    ) -> Result<Option<Inode<P>>> {
        let (other, whiteout, exchanges) = match mode {
            RenameMode::Move { replaced, whiteout } => (replaced, whiteout, false),
            RenameMode::Exchange(other) => (Some(other), None, true),
        };
        let (subject, displaced) = (Subject::of(inode)?, other.map(Subject::of).transpose()?);
        match &displaced {
            Some(displaced) if displaced.entry.inode == inode.number => return Ok(None),
            Some(_) if exchanges => {}
            Some(displaced) if subject.is_directory() && !displaced.is_directory() => {
                return Err(Error::NotDirectory)
            }
            Some(displaced) if !subject.is_directory() && displaced.is_directory() => {
                return Err(Error::IsDirectory)
            }
            Some(displaced) if displaced.has_entries => return Err(Error::NotEmpty),
            _ => {}
        }
        let draft = whiteout.map(|new| Draft::new(self, new)).transpose()?;
        let leaves = draft.as_ref().map_or(0, |draft| draft.leaves);
        let returning = displaced.as_ref().filter(|_| exchanges).map(|displaced| displaced.entry);
        self.update(Cost { leaves, ..Cost::new(Priority::Rearranging, 2, 2, 5) }, |transaction| {
            let old = from.check(self, Some(&subject), returning.map(|entry| entry.kind))?;
            let new = to.check(self, displaced.as_ref(), Some(subject.entry.kind))?;
            let whiteout = draft
                .map(|draft| draft.finish_in(transaction, from.directory, true))
                .transpose()?;
            to.set(transaction, new, Some(subject.entry), now)?;
            from.set(
                transaction,
                old,
                returning.or(whiteout.as_ref().map(|(_, entry)| *entry)),
                now,
            )?;
            transaction.moved(inode, to.directory, now)?;
            match other {
                Some(other) if exchanges => transaction.moved(other, from.directory, now)?,
                Some(other) => transaction.drop_link(other, now)?,
                None => {}
            }
            Ok(whiteout.map(|(inode, _)| inode))
        })
    }
}
