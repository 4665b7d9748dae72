// SPDX-License-Identifier: GPL-2.0

//! A volume owns a device and its journal. The live mount and mounts of snapshots attach to it.

use super::errors::{refuse_mount, ErrorPolicy};
use super::{committer::Committer, platform::Kernel, Engine};
use crate::engine::BLOCK_SIZE;
use crate::vfs::{log_error, Device, DeviceNumber, List, LockClass, MountLog, RwLock};
use core::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use kernel::{prelude::*, sync::Arc};

/// An open volume.
pub(super) struct Volume {
    pub(super) engine: Engine,
    /// After the engine, so that the device discards its cache once no buffer is in use.
    pub(super) device: Arc<Device>,
    shut_down: AtomicBool,
    /// Whether the live mount is frozen. Writes that the VFS would not hold off hold this shared.
    frozen: RwLock<bool>,
    /// Damage was found while the volume was frozen, and is not flagged on the device yet.
    damage_unrecorded: AtomicBool,
    /// Swap files in use if positive, or snapshots being taken if negative.
    swap_or_snapshots: AtomicI32,
}

/// Swap overwrites blocks without asking, so it and the taking of a snapshot exclude each other.
#[derive(Clone, Copy)]
pub(super) enum Activity {
    Swap = 1,
    Snapshot = -1,
}

impl Volume {
    fn open(number: DeviceNumber, read_only: bool, log: &MountLog) -> Result<Self> {
        static CLASS: LockClass = LockClass::new(c"simplefs_frozen");
        let device = Device::open(number, read_only).map_err(|error| {
            let reason = match error {
                EAGAIN => return log.refuse_frozen(),
                EBUSY => "the device is in use by another filesystem or program",
                EINVAL => "the device's sectors are larger than a block of 4096 bytes",
                EACCES | EROFS => "cannot open the device for writing; try -o ro",
                _ => "cannot open the device",
            };
            log.fail(error, format_args!("{reason}"))
        })?;
        let device = Arc::new(device, GFP_KERNEL)?;
        let committer = Committer::new(device.name())?;
        let platform = Kernel { device: device.clone(), policy: ErrorPolicy::default(), committer };
        let engine = Engine::open(platform).map_err(|error| refuse_mount(log, error))?;
        if let Some(damage) = engine.log_damage() {
            log_error(device.name(), format_args!("{damage}"));
        }
        Ok(Self {
            engine,
            device,
            shut_down: false.into(),
            frozen: RwLock::new(&CLASS, false)?,
            damage_unrecorded: false.into(),
            swap_or_snapshots: 0.into(),
        })
    }

    pub(super) fn policy(&self) -> &ErrorPolicy {
        &self.engine.platform().policy
    }

    /// Refuses all further I/O, and loses whatever is not committed.
    pub(super) fn shut_down(&self, reason: &str) {
        if !self.shut_down.swap(true, Ordering::AcqRel) {
            log_error(self.device.name(), format_args!("shut down {reason}; unmount the volume"));
        }
        self.engine.shut_down();
    }

    pub(super) fn shut_down_without_device(&self) {
        self.shut_down("because the device has gone");
    }

    #[inline]
    pub(super) fn is_shut_down(&self) -> bool {
        if self.device.is_gone() {
            // Only the live mount is told.
            self.shut_down_without_device();
        }
        self.shut_down.load(Ordering::Acquire)
    }

    /// Runs `write`, which must not report damage, unless the volume is frozen.
    pub(super) fn unless_frozen<T>(&self, write: impl FnOnce() -> T) -> Option<T> {
        let frozen = self.frozen.read();
        (!*frozen).then(write)
    }

    pub(super) fn set_frozen(&self, frozen: bool) {
        *self.frozen.write() = frozen;
        self.flush_damage_flag();
    }

    /// Flags the volume for fsck, now or at the thaw.
    pub(super) fn record_damage(&self) {
        self.damage_unrecorded.store(true, Ordering::Relaxed);
        self.flush_damage_flag();
    }

    fn flush_damage_flag(&self) {
        self.unless_frozen(|| {
            if self.damage_unrecorded.swap(false, Ordering::Relaxed) {
                // The device may be what is failing. fsck finds the damage without the flag too.
                let _ = self.engine.record_damage();
            }
        });
    }

    /// Returns false if the other kind of activity is going on.
    pub(super) fn try_begin(&self, activity: Activity) -> bool {
        let step = activity as i32;
        let join = |count: i32| (count.signum() != -step).then_some(count + step);
        self.swap_or_snapshots.fetch_update(Ordering::AcqRel, Ordering::Acquire, join).is_ok()
    }

    pub(super) fn end(&self, activity: Activity) {
        self.swap_or_snapshots.fetch_sub(activity as i32, Ordering::AcqRel);
    }
}

static_assert!(BLOCK_SIZE == crate::vfs::BLOCK_SIZE);

/// One device's volume, once it is open. Opening waits for this lock, and for no other device.
type Slot = RwLock<Option<Arc<Volume>>>;

struct Entry {
    device: DeviceNumber,
    users: usize,
    slot: Arc<Slot>,
}

/// The devices that are mounted, or being mounted.
#[derive(Clone)]
pub(crate) struct Volumes(Arc<RwLock<List<Entry>>>);

impl Volumes {
    pub(crate) fn new() -> Result<Self> {
        static CLASS: LockClass = LockClass::new(c"simplefs_volumes");
        Ok(Self(Arc::new(RwLock::new(&CLASS, List::default())?, GFP_KERNEL)?))
    }

    /// Returns the device's volume, opening it for the first user.
    pub(super) fn attach(
        &self,
        device: DeviceNumber,
        read_only: bool,
        log: &MountLog,
    ) -> Result<Attachment> {
        let (ticket, slot) = self.join(device)?;
        let volume = {
            let mut open = slot.write();
            match &*open {
                Some(volume) => Ok(volume.clone()),
                None => Volume::open(device, read_only, log)
                    .and_then(|volume| Ok(open.insert(Arc::new(volume, GFP_KERNEL)?).clone())),
            }
        };
        drop(slot);
        Ok(Attachment { volume: volume?, _ticket: ticket })
    }

    fn join(&self, device: DeviceNumber) -> Result<(Ticket, Arc<Slot>)> {
        static CLASS: LockClass = LockClass::new(c"simplefs_open");
        let mut entries = self.0.write();
        let slot = if let Some(entry) = entries.iter_mut().find(|entry| entry.device == device) {
            entry.users += 1;
            entry.slot.clone()
        } else {
            let slot = Arc::new(Slot::new(&CLASS, None)?, GFP_KERNEL)?;
            entries.push(Entry { device, users: 1, slot: slot.clone() })?;
            slot
        };
        Ok((Ticket { volumes: self.clone(), device }, slot))
    }
}

/// One of an entry's users.
struct Ticket {
    volumes: Volumes,
    device: DeviceNumber,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut entries = self.volumes.0.write();
        let Some(index) = entries.iter().position(|entry| entry.device == self.device) else {
            return;
        };
        entries[index].users -= 1;
        if entries[index].users == 0 {
            // The device closes under the lock, so that the next mount does not find it busy.
            entries.remove(index);
        }
    }
}

/// A mount's hold on its volume.
pub(super) struct Attachment {
    pub(super) volume: Arc<Volume>,
    /// Last, so that the entry has the last reference to the volume.
    _ticket: Ticket,
}
