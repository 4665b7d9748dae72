// SPDX-License-Identifier: GPL-2.0

//! The engine's errors as error numbers, and what damage does to a mount.

use super::{volume::Volume, Engine, SuperBlock};
use crate::engine::{self, OpenError};
use crate::vfs::{self, errno};
use core::ffi::CStr;
use core::sync::atomic::{AtomicU64, AtomicU8, Ordering::Relaxed};
use kernel::prelude::*;

/// At most this many lines about damage are logged in each interval.
const LINES_PER_INTERVAL: u64 = 10;
const INTERVAL_SECONDS: u64 = 5;

/// What `errors=` says to do when a read finds damage. A failed change always stops the journal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnError {
    RemountReadOnly,
    Continue,
    Panic,
}

impl OnError {
    /// The default comes first.
    pub(super) const ALL: [Self; 3] = [Self::RemountReadOnly, Self::Continue, Self::Panic];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::RemountReadOnly => "remount-ro",
            Self::Continue => "continue",
            Self::Panic => "panic",
        }
    }
}

/// How one volume reacts to failures.
#[derive(Default)]
pub(super) struct ErrorPolicy {
    action: AtomicU8,
    interval: AtomicU64,
    lines: AtomicU64,
}

impl ErrorPolicy {
    pub(super) fn action(&self) -> OnError {
        OnError::ALL[usize::from(self.action.load(Relaxed))]
    }

    pub(super) fn set_action(&self, action: OnError) {
        self.action.store(action as u8, Relaxed);
    }

    fn may_log(&self) -> bool {
        let interval = vfs::uptime_microseconds() / (INTERVAL_SECONDS * 1_000_000);
        if self.interval.swap(interval, Relaxed) != interval {
            self.lines.store(0, Relaxed);
        }
        self.lines.fetch_add(1, Relaxed) < LINES_PER_INTERVAL
    }

    fn panic_if_asked(&self) {
        if self.action() == OnError::Panic {
            vfs::panic(c"simplefs: halting, as errors=panic asks");
        }
    }

    pub(super) fn journal_stopped(&self, device: &CStr, cause: engine::Error) {
        let message = "the journal has stopped, and the volume is now read-only";
        vfs::log_error(device, format_args!("{cause}; {message}"));
        self.panic_if_asked();
    }
}

pub(super) fn to_errno(error: engine::Error) -> Error {
    use engine::Error::*;
    match error {
        Io | Stopped => EIO,
        Corrupt { .. } => errno::corrupt(),
        ReadOnly => EROFS,
        NoMemory => ENOMEM,
        NoSpace | NoInodes => ENOSPC,
        NotFound => ENOENT,
        Stale => errno::stale(),
        Exists => EEXIST,
        NotEmpty => errno::not_empty(),
        NotDirectory => ENOTDIR,
        IsDirectory => EISDIR,
        NameTooLong => errno::name_too_long(),
        FileTooBig => EFBIG,
        TooManyLinks => EMLINK,
        NoAttribute => errno::no_data(),
        OutOfRange => ERANGE,
        Busy => EBUSY,
        Invalid => EINVAL,
    }
}

/// Explains why a mount fails.
pub(super) fn refuse_mount(log: &vfs::MountLog, error: OpenError) -> Error {
    let number = match error {
        OpenError::NotSimplefs if log.is_probing() => return EINVAL,
        OpenError::Failed(error) => to_errno(error),
        OpenError::ReadOnlyFeatures(_) => EROFS,
        OpenError::RollbackUnfinished => errno::corrupt(),
        _ => EINVAL,
    };
    log.fail(number, format_args!("{error}"))
}

impl Volume {
    /// Logs a block of a file that fails its checksum. The rest of the volume is none the worse.
    pub(super) fn report_bad_data(&self, inode: engine::InodeNumber, offset: u64) {
        if self.policy().may_log() {
            let (inode, remedy) = (inode.0, "restore the file, or overwrite the block");
            let message = format_args!(
                "inode {inode}, offset {offset}: the data fails its checksum; {remedy}"
            );
            vfs::log_error(self.device.name(), message);
        }
    }

    /// Logs damage, flags it for fsck, and does as `errors=` says. Needs no engine lock held.
    pub(super) fn report_damage(&self, damage: engine::Error) {
        let (device, policy) = (self.device.name(), self.policy());
        if policy.may_log() {
            vfs::log_error(device, format_args!("{damage}"));
        }
        self.record_damage();
        policy.panic_if_asked();
        let writing = self.engine.is_writable() && !self.engine.is_stopped();
        if writing && policy.action() == OnError::RemountReadOnly {
            // The changes so far are sound. If they cannot be committed, that is logged as well.
            let _ = self.unless_frozen(|| self.engine.commit());
            self.engine.shut_down();
            policy.journal_stopped(device, damage);
        }
    }
}

impl SuperBlock {
    pub(super) fn volume(&self) -> &Volume {
        self.filesystem().volume()
    }

    /// Turns the engine's result into the kernel's.
    #[inline]
    pub(super) fn check<T>(&self, result: engine::Result<T>) -> Result<T> {
        result.map_err(|error| self.fail(error))
    }

    #[cold]
    pub(super) fn fail(&self, error: engine::Error) -> Error {
        let volume = self.volume();
        if let engine::Error::Corrupt { .. } = error {
            volume.report_damage(error);
        }
        if volume.engine.is_stopped() && !volume.is_shut_down() {
            self.try_make_read_only();
        }
        to_errno(error)
    }

    /// Fails after a shutdown. After a mere failure, what can still be read may be.
    #[inline]
    pub(super) fn check_readable(&self) -> Result {
        if self.volume().is_shut_down() {
            return Err(EIO);
        }
        Ok(())
    }

    /// Fails once the journal has stopped.
    #[inline]
    pub(super) fn check_writable(&self) -> Result {
        if self.volume().engine.is_stopped() {
            self.check_readable()?;
            return Err(self.fail(engine::Error::ReadOnly));
        }
        Ok(())
    }

    /// Fails once the journal has stopped with changes that it may have lost.
    pub(super) fn check_durable(&self) -> Result {
        let has_lost = self.filesystem().is_writer() && self.volume().engine.is_stopped();
        (!has_lost).then_some(()).ok_or(EIO)
    }

    /// Asks the engine something.
    #[inline]
    pub(super) fn query<T>(&self, query: impl FnOnce(&Engine) -> engine::Result<T>) -> Result<T> {
        self.check_readable()?;
        self.check(query(&self.volume().engine))
    }

    /// Makes a change, waiting for space if some is on its way. No folio may be locked.
    pub(super) fn change<T>(
        &self,
        mut change: impl FnMut(&Engine) -> engine::Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        // Only a lack of blocks is worth writing back for, so other failures pass as values.
        let result = self.retrying(|| match change(&self.volume().engine) {
            Err(engine::Error::NoSpace) => Err(ENOSPC),
            result => Ok(result),
        });
        self.check(result?)
    }
}
