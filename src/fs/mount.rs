// SPDX-License-Identifier: GPL-2.0

//! One superblock: the live volume, or a snapshot of it.

use super::committer::DEFAULT_COMMIT_SECONDS;
use super::errors::{refuse_mount, to_errno, OnError};
use super::inode::Node;
use super::volume::{Attachment, Volume, Volumes};
use super::{options::Options, Inode, InodeRef, SuperBlock};
use crate::engine::{self, Epoch, InodeNumber, LogDamage, Timestamp, View};
use crate::vfs::{self, errno, Device, List, Metadata, MountLog, MountRequest, OptionList};
use crate::vfs::{LockClass, RwLock};
use core::ffi::CStr;
use kernel::{prelude::*, sync::Arc};

/// The state of a superblock.
pub(crate) struct Mount {
    kind: Kind,
    /// Closed and unlinked inodes that there was no space to delete, as can be under a snapshot.
    pub(super) undeleted: RwLock<List<InodeNumber>>,
    /// Last, as the volume must outlast everything that uses it.
    attachment: Attachment,
}

enum Kind {
    Live,
    Snapshot { epoch: Epoch, name: List<u8> },
}

impl Mount {
    pub(super) fn volume(&self) -> &Volume {
        &self.attachment.volume
    }

    pub(super) fn view(&self) -> View {
        match self.kind {
            Kind::Live => View::Live,
            Kind::Snapshot { epoch, .. } => View::Snapshot(epoch),
        }
    }

    pub(super) fn is_live(&self) -> bool {
        matches!(self.kind, Kind::Live)
    }

    /// Whether this mount may change the volume, or could until the journal stopped.
    pub(super) fn is_writer(&self) -> bool {
        self.is_live() && self.volume().engine.is_writable()
    }

    fn open_snapshot(volume: &Volume, name: &[u8], log: &MountLog) -> Result<Kind> {
        let copy = List::joined(&[name])?;
        match volume.engine.open_snapshot(name) {
            Ok(epoch) => Ok(Kind::Snapshot { epoch, name: copy }),
            Err(engine::Error::NotFound) => Err(log.fail(
                ENOENT,
                format_args!(
                    "no snapshot is called '{}'; see simplefs snapshot list",
                    name.escape_ascii()
                ),
            )),
            Err(error) => Err(refuse_mount(log, error.into())),
        }
    }

    fn start_writing(superblock: &SuperBlock, log: &MountLog) -> Result {
        let volume = superblock.volume();
        if volume.device.is_read_only() {
            return Err(log.fail(EACCES, format_args!("the device is read-only; mount with -o ro")));
        }
        volume.engine.start_writing().map_err(|error| match volume.engine.log_damage() {
            Some(damage @ LogDamage::Unreadable(_)) => log.fail(EIO, format_args!("{damage}")),
            _ => refuse_mount(log, error),
        })?;
        Self::finish_interrupted_work(superblock).map_err(|error| {
            // This can only fail by stopping the journal, which has then said why.
            let _ = volume.engine.stop_writing();
            let remedy = "run fsck.simplefs, or mount with -o ro";
            log.fail(error, format_args!("cannot finish what a crash interrupted; {remedy}"))
        })
    }

    /// Goes through the inode cache, since on a remount these inodes may be in use.
    fn finish_interrupted_work(superblock: &SuperBlock) -> Result {
        // Under a snapshot this takes space. On a full volume it waits for a later mount.
        let unless_full =
            |result: Result| result.or_else(|e| if e == ENOSPC { Ok(()) } else { Err(e) });
        unless_full(superblock.query(|engine| engine.finish_snapshot_deletion()))?;
        superblock.filesystem().undeleted.write().truncate(0);
        let mut last = InodeNumber(0);
        while let Some(number) = superblock.query(|engine| engine.next_orphan(last))? {
            last = number;
            // An inode with no links is deleted as this reference goes.
            let inode = superblock.orphan(number)?;
            if inode.links() != 0 {
                unless_full(superblock.query(|engine| engine.finish_truncate(inode.handle())))?;
            }
        }
        Ok(())
    }

    fn stop_writing(&self) -> engine::Result {
        if !self.is_live() {
            return Ok(());
        }
        self.volume().committer().stop();
        let engine = &self.volume().engine;
        if !engine.is_writable() || engine.is_stopped() {
            return Ok(());
        }
        engine.stop_writing()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Kind::Snapshot { epoch, .. } = self.kind {
            self.volume().engine.close_snapshot(epoch);
        }
        if let Err(error) = self.stop_writing() {
            let device = self.volume().device.name();
            vfs::log_error(device, format_args!("the unmount was not clean: {error}"));
        }
        if self.is_live() {
            self.volume().policy().set_action(OnError::ALL[0]);
            self.volume().committer().set_seconds(DEFAULT_COMMIT_SECONDS);
        }
    }
}

fn refuse_writable_snapshot(log: &MountLog) -> Error {
    // Not `EROFS`, which would make mount(8) quietly try again with -o ro.
    log.fail(EINVAL, format_args!("a snapshot is read-only; mount it with -o ro"))
}

impl vfs::MountOperations for Mount {
    const NAME: &'static CStr = c"simplefs";
    const INODE_CACHE_NAME: &'static CStr = c"simplefs_inode_cache";

    type Global = Volumes;
    type Options = Options;

    fn parse_option(
        options: &mut Options,
        key: &[u8],
        value: Option<&[u8]>,
        log: &MountLog,
    ) -> Result {
        options.parse(key, value, log)
    }

    fn is_anonymous(options: &Options) -> bool {
        options.snapshot.is_some()
    }

    fn open(request: &MountRequest<'_, Self>) -> Result<(Self, Arc<Device>, vfs::Limits)> {
        let MountRequest { global, device, options, read_only, log } = *request;
        if options.snapshot.is_some() && !read_only {
            return Err(refuse_writable_snapshot(log));
        }
        static CLASS: LockClass = LockClass::new(c"simplefs_undeleted");
        let undeleted = RwLock::new(&CLASS, List::default())?;
        let attachment = global.attach(device, read_only, log)?;
        let volume = &attachment.volume;
        if volume.device.is_frozen() {
            return Err(log.refuse_frozen());
        }
        let kind = match &options.snapshot {
            _ if volume.device.is_gone() => {
                let message = format_args!("the medium has changed; unmount the old one first");
                return Err(log.fail(EBUSY, message));
            }
            Some(name) => Self::open_snapshot(volume, name, log)?,
            None if volume.engine.is_stopped() => {
                let message = format_args!("the journal has stopped; unmount the snapshots first");
                return Err(log.fail(EBUSY, message));
            }
            None => Kind::Live,
        };
        let limits = vfs::Limits {
            magic: engine::MAGIC,
            uuid: volume.engine.superblock().uuid,
            file_size: engine::MAX_FILE_SIZE,
            links: engine::MAX_LINKS,
            seconds: Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS,
        };
        let device = volume.device.clone();
        Ok((Self { kind, undeleted, attachment }, device, limits))
    }

    fn root(superblock: &SuperBlock, log: &MountLog) -> Result<InodeRef> {
        superblock.named_inode(InodeNumber::ROOT, engine::FileKind::Directory).map_err(|error| {
            log.fail(error, format_args!("cannot read the root directory; run fsck.simplefs"))
        })
    }

    fn configure(
        superblock: &SuperBlock,
        options: &Options,
        read_only: bool,
        log: &MountLog,
    ) -> Result {
        // A read-only device is refused further on, in the way that makes mount(8) add -o ro.
        if options.no_recovery && !read_only && !superblock.volume().device.is_read_only() {
            return Err(log.fail(EINVAL, format_args!("norecovery allows no writing; add -o ro")));
        }
        let mount = superblock.filesystem();
        let other_snapshot =
            || log.fail(EINVAL, format_args!("a remount cannot change snapshot=; unmount first"));
        let committer = match (&mount.kind, options.snapshot.as_deref()) {
            (Kind::Live, None) => mount.volume().committer(),
            (Kind::Live, Some(_)) => return Err(other_snapshot()),
            (Kind::Snapshot { name, .. }, Some(new)) if **name != *new => {
                return Err(other_snapshot())
            }
            _ if read_only => return Ok(()),
            _ => return Err(refuse_writable_snapshot(log)),
        };
        if read_only {
            superblock.check_durable().map_err(|error| {
                let message = "the journal has stopped, and the latest changes may be lost";
                log.fail(error, format_args!("{message}; unmount the volume"))
            })?;
            mount.stop_writing().map_err(to_errno)?;
        } else if mount.volume().engine.is_stopped() {
            return Err(log.fail(EROFS, format_args!("{}", engine::Error::Stopped)));
        } else if !mount.is_writer() {
            Self::start_writing(superblock, log)?;
        }
        if let Some(action) = options.errors {
            mount.volume().policy().set_action(action);
        }
        if let Some(seconds) = options.commit_seconds {
            committer.set_seconds(seconds);
        }
        if !read_only {
            committer.start(&mount.attachment.volume);
        }
        Ok(())
    }
}

impl vfs::SuperOperations for Mount {
    fn load_exported(
        superblock: &SuperBlock,
        number: u64,
        generation: u32,
    ) -> Result<(Node, Metadata)> {
        let number = InodeNumber(u32::try_from(number).map_err(|_| errno::stale())?);
        let view = superblock.filesystem().view();
        let (node, metadata) = Node::new(superblock.query(|engine| engine.inode(view, number))?);
        if metadata.links == 0 || metadata.generation != generation {
            return Err(errno::stale());
        }
        Ok((node, metadata))
    }

    fn write_inode(inode: &Inode, durable: bool) -> Result {
        if durable {
            return inode.sync(false);
        }
        inode.record_times()
    }

    fn evict(inode: &Inode) {
        inode.evict();
    }

    fn check_durable(superblock: &SuperBlock) -> Result {
        superblock.check_durable()
    }

    fn sync(superblock: &SuperBlock) -> Result {
        if !superblock.filesystem().is_writer() {
            return Ok(());
        }
        superblock.query(|engine| engine.commit())
    }

    fn freeze(superblock: &SuperBlock) -> Result {
        superblock.query(|engine| engine.checkpoint())?;
        superblock.volume().set_frozen(true);
        Ok(())
    }

    fn thaw(superblock: &SuperBlock) {
        superblock.volume().set_frozen(false);
    }

    fn device_removed(superblock: &SuperBlock) {
        superblock.volume().shut_down_without_device();
    }

    fn statistics(superblock: &SuperBlock) -> vfs::Statistics {
        let engine = &superblock.volume().engine;
        let usage = engine.usage();
        let uuid = u128::from_le_bytes(engine.superblock().uuid);
        let epoch = match superblock.filesystem().view() {
            View::Live => 0,
            View::Snapshot(epoch) => epoch.0,
        };
        vfs::Statistics {
            blocks: usage.blocks,
            free_blocks: usage.free_blocks,
            available_blocks: usage.available_blocks,
            inodes: usage.inodes,
            free_inodes: usage.free_inodes,
            name_length: engine::MAX_NAME,
            id: uuid as u64 ^ (uuid >> 64) as u64 ^ u64::from(epoch),
        }
    }

    fn show_options(&self, list: &mut OptionList) {
        match &self.kind {
            Kind::Snapshot { name, .. } => list.add(c"snapshot", name),
            Kind::Live => {
                list.add(c"errors", self.volume().policy().action().name().as_bytes());
                list.add_number(c"commit", self.volume().committer().seconds());
            }
        }
    }

    fn reclaimable(&self) -> u64 {
        match &self.kind {
            Kind::Live => self.volume().reclaimable(),
            Kind::Snapshot { .. } => 0,
        }
    }

    fn reclaim(&self) {
        if self.is_live() {
            self.volume().reclaim();
        }
    }
}
