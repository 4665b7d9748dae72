// SPDX-License-Identifier: GPL-2.0

//! An inode in memory: loading and changing it, and what any type of inode can hold.

mod blob;
mod exempt;
mod hints;
mod pending;
mod removal;
mod xattr;

pub use blob::Blob;
pub(super) use pending::{Stage, COMPLETION};
pub(super) use xattr::TARGET_KEY;
pub use xattr::{Xattr, XattrMode};

use crate::engine::base::{
    Counter, Error, InodeNumber, Lock, LockClass, Platform, Result, Timestamp, BLOCK_BYTES,
};
use crate::engine::format::{BlockKind, Field, FileKind, Header, InodeRecord, USER_FLAGS};
use crate::engine::transaction::{Cost, Estimate, Needs, Priority, View};
use crate::engine::tree::Tree;
use crate::engine::volume::{Update, Volume};
use core::sync::atomic::AtomicBool;
use hints::Hints;
use pending::PendingWrites;

/// Only the inode's record changes.
pub(super) const RECORD_CHANGE: Cost = Cost::new(Priority::Rearranging, 0, 0, 1);

/// An open inode. A live one must not be open twice.
pub struct Inode<P: Platform> {
    pub(super) number: InodeNumber,
    pub(super) view: View,
    pub(super) body: P::Lock<Body<P>>,
    /// Rises whenever blocks are mapped, unmapped or unreserved.
    pub(super) version: Counter,
    /// The commit that holds the last change.
    last_change: Counter,
    /// The same, leaving out what `fdatasync` need not wait for.
    last_data_change: Counter,
    /// What the record says, for those who do not lock it.
    is_exempt: AtomicBool,
}

/// What an inode's lock protects.
pub(super) struct Body<P: Platform> {
    /// Equal to the record in the store, except inside [`Update::change`].
    pub(super) record: InodeRecord,
    pub(super) tree: Tree,
    pub(super) pending: PendingWrites<P>,
    /// For a directory, the inode that it allocated last.
    pub(super) last_child: InodeNumber,
    pub(super) hints: Hints,
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// Type and permissions.
    pub mode: u16,
    /// How many names it has.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// Tells this file from earlier ones with the same inode number.
    pub generation: u32,
    /// Some of [`USER_FLAGS`].
    pub flags: u32,
    /// The size in bytes, without data that has not been written yet.
    pub size: u64,
    /// Blocks used, or reserved to fill holes.
    pub blocks: u64,
    /// Last access.
    pub atime: Timestamp,
    /// Last change to the contents.
    pub mtime: Timestamp,
    /// Last change to the inode.
    pub ctime: Timestamp,
    /// Creation.
    pub btime: Timestamp,
    /// A device's number, as `new_encode_dev` packs it.
    pub device: u32,
    /// A directory's parent. The root is its own.
    pub parent: InodeNumber,
    /// Whether it has any extended attribute.
    pub has_xattrs: bool,
}

/// New values for some of an inode's attributes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Change {
    /// The permissions. The type never changes.
    pub mode: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The flags in [`USER_FLAGS`].
    pub flags: Option<u32>,
    /// Last access.
    pub atime: Option<Timestamp>,
    /// Last change to the contents.
    pub mtime: Option<Timestamp>,
    /// Last change to the inode.
    pub ctime: Option<Timestamp>,
}

impl Change {
    pub(super) fn applied_to(&self, old: &InodeRecord) -> InodeRecord {
        let permissions = self.mode.unwrap_or(old.mode) & !FileKind::MODE_MASK;
        InodeRecord {
            mode: old.mode & FileKind::MODE_MASK | permissions,
            uid: self.uid.unwrap_or(old.uid),
            gid: self.gid.unwrap_or(old.gid),
            flags: self.flags.unwrap_or(old.flags) & USER_FLAGS,
            atime: self.atime.unwrap_or(old.atime),
            mtime: self.mtime.unwrap_or(old.mtime),
            ctime: self.ctime.unwrap_or(old.ctime),
            ..*old
        }
    }
}

impl<P: Platform> Inode<P> {
    /// A handle for no inode yet. Allocating it first means that running out of memory is harmless.
    pub(super) fn blank(view: View) -> Result<Self> {
        let body = Body {
            record: InodeRecord::default(),
            tree: Tree::default(),
            pending: PendingWrites::default(),
            last_child: InodeNumber(0),
            hints: Hints::default(),
        };
        Ok(Self {
            number: InodeNumber(0),
            view,
            body: Lock::new(LockClass::Inode, body)?,
            version: Counter::new(0),
            last_change: Counter::new(0),
            last_data_change: Counter::new(0),
            is_exempt: AtomicBool::new(false),
        })
    }

    /// Makes this the handle of `number`, whose last change may be in the running commit.
    pub(super) fn attach(
        &mut self,
        volume: &Volume<P>,
        number: InodeNumber,
        record: InodeRecord,
    ) -> Result {
        let tree = Tree::of_inode(volume.geometry(), number).ok_or(Error::Stale)?;
        (self.number, self.is_exempt) = (number, record.is_exempt().into());
        self.last_change.set(volume.journal().running());
        self.last_data_change.set(volume.journal().running());
        let mut body = self.body.write();
        (body.record, body.tree, body.last_child) = (record, tree, number);
        Ok(())
    }

    /// The inode's number.
    #[inline]
    pub fn number(&self) -> InodeNumber {
        self.number
    }

    /// The version of the volume that the inode belongs to.
    pub fn view(&self) -> View {
        self.view
    }

    /// The inode's attributes.
    pub fn attributes(&self) -> Attributes {
        let body = self.body.read();
        let record = &body.record;
        let is_directory = record.is(FileKind::Directory);
        Attributes {
            mode: record.mode,
            links: record.links,
            uid: record.uid,
            gid: record.gid,
            generation: record.generation,
            flags: record.flags,
            size: if is_directory { record.blocks.max(1) * BLOCK_BYTES } else { record.size },
            blocks: record.blocks + body.pending.growth(),
            atime: record.atime,
            mtime: record.mtime,
            ctime: record.ctime,
            btime: record.btime,
            device: if is_directory { 0 } else { record.parent_or_device },
            parent: if is_directory { record.parent() } else { InodeNumber(0) },
            has_xattrs: record.has(InodeRecord::HAS_XATTRS),
        }
    }

    /// A mapping of the file stays true while this number stays the same.
    #[inline]
    pub fn mapping_version(&self) -> u64 {
        self.version.get()
    }
}

impl<P: Platform> Volume<P> {
    /// Opens the inode `number` of `view`. Fails with [`Error::Stale`] if it is not in use.
    pub fn inode(&self, view: View, number: InodeNumber) -> Result<Inode<P>> {
        let (at, slot) = self.geometry().locate(number).ok_or(Error::Stale)?;
        let index = at - self.geometry().inode_store.start;
        let reader = self.reader(view);
        // Only a file handle or damage can name a block that is newer than the snapshot.
        let is_too_new = |epoch| {
            let born = self
                .reader(View::Live)
                .read(at, BlockKind::Inodes, |block| Ok(Header::of(block).born));
            born.is_ok_and(|born| born > epoch)
        };
        if index >= self.store.counters.inode_blocks.get()
            || matches!(view, View::Snapshot(epoch) if is_too_new(epoch))
        {
            return Err(Error::Stale);
        }
        let record =
            reader.read(at, BlockKind::Inodes, |block| Ok(InodeRecord::at(block, slot.start)))?;
        let record = record.filter(|record| !record.is_free()).ok_or(Error::Stale)?;
        let kind = record.check().map_err(|problem| Error::corrupt(at, problem))?;
        let is_directory = kind == FileKind::Directory;
        if number == InodeNumber::ROOT && !(is_directory && record.links > 0) {
            return Err(Error::corrupt(at, "the root is not a directory"));
        } else if is_directory && self.geometry().locate(record.parent()).is_none() {
            return Err(Error::corrupt(at, "a directory's parent is impossible"));
        }
        let mut inode = Inode::blank(view)?;
        inode.attach(self, number, record).map(|()| inode)
    }

    /// Changes an inode's attributes.
    pub fn set_attributes(&self, inode: &Inode<P>, change: &Change) -> Result {
        let record = inode.body.read().record;
        if change.applied_to(&record) == record {
            return Ok(());
        }
        self.update_estimated(
            RECORD_CHANGE,
            &|| self.estimate_record_change(inode),
            |transaction| {
                transaction.change_quietly(inode, |transaction, body| {
                    transaction.with_spare(body, |_, body| {
                        body.record = change.applied_to(&body.record);
                        Ok(())
                    })
                })
            },
        )
    }

    /// Nothing, if no snapshot sees the inode's block or a pending write has paid for its copy.
    ///
    /// One of the two holds after any write that was accepted, so its time can be stored.
    pub(super) fn estimate_record_change(&self, inode: &Inode<P>) -> Result<Estimate> {
        if inode.has_pending_data() || self.record_copies(&inode.body.read())? == 0 {
            return Ok(Estimate::NOTHING);
        }
        let blocks = Needs::of(&RECORD_CHANGE, &self.store).blocks;
        Ok(Estimate { blocks, reach: RECORD_CHANGE.priority.into() })
    }

    /// Makes the inode and every completed write durable; its attributes too, unless `data_only`.
    pub fn sync_inode(&self, inode: &Inode<P>, data_only: bool) -> Result {
        let last = if data_only { &inode.last_data_change } else { &inode.last_change };
        self.journal().make_durable(self, last.get())
    }
}

impl<P: Platform> Update<'_, P> {
    /// Lets `edit` change a locked inode, then stores its record and keeps the orphans up to date.
    #[inline]
    pub(super) fn change<R>(
        &mut self,
        inode: &Inode<P>,
        edit: impl FnOnce(&mut Self, &mut Body<P>) -> Result<R>,
    ) -> Result<R> {
        inode.last_data_change.set(self.volume.journal().running());
        self.change_quietly(inode, edit)
    }

    /// The same, for a change that `fdatasync` need not wait for.
    #[inline]
    fn change_quietly<R>(
        &mut self,
        inode: &Inode<P>,
        edit: impl FnOnce(&mut Self, &mut Body<P>) -> Result<R>,
    ) -> Result<R> {
        let mut body = inode.body.write();
        let before = body.record;
        if inode.view != View::Live {
            return Err(Error::ReadOnly);
        } else if before.is_free() {
            return Err(Error::Stale);
        }
        inode.last_change.set(self.volume.journal().running());
        let result = edit(self, &mut body).inspect_err(|_| body.record = before)?;
        self.store_record(inode.number, &mut body, &before).map(|()| result)
    }

    /// Copies the inode's block aside if a snapshot sees it, so that its times can follow for free.
    #[inline]
    fn own_record(&mut self, body: &Body<P>) -> Result {
        if self.store().has_snapshots() {
            self.edit(body.tree.root_block(), BlockKind::Inodes, |_| Ok(()))?;
        }
        Ok(())
    }

    fn store_record(
        &mut self,
        number: InodeNumber,
        body: &mut Body<P>,
        before: &InodeRecord,
    ) -> Result {
        let growth = core::mem::take(&mut body.tree.growth);
        body.record.blocks = body.record.blocks.saturating_add_signed(growth.into());
        if body.record != *before {
            let (at, slot) = self.volume.geometry().locate(number).ok_or(Error::Stale)?;
            self.edit(at, BlockKind::Inodes, |editor| editor.put(slot.start, &body.record))?;
        } else {
            self.own_record(body)?;
        }
        if body.record.is_orphan() != before.is_orphan() {
            self.volume.ledger.set_orphan(self, number, body.record.is_orphan())?;
        }
        Ok(())
    }
}
