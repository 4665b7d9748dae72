// SPDX-License-Identifier: GPL-2.0

//! Cloning and deduplicating.
//!
//! The source must not change, but may be read. Reads share their locks with direct writes and
//! page faults, so those two are kept out by a flag instead.

use super::{c, CacheLock, Exclusive, File, FileSystem, Inode, Operations};
use core::{ops::Range, ptr, sync::atomic::Ordering::SeqCst};
use kernel::{error::to_result, prelude::*, types::ScopeGuard};

/// The arguments of a clone or a deduplication. Offsets are whole blocks.
pub(crate) struct Remap<'a, F: FileSystem> {
    pub(crate) source: &'a Inode<F>,
    pub(crate) from: u64,
    pub(crate) destination: &'a CacheLock<'a, F>,
    /// It ends within a block only at or after the destination's end.
    pub(crate) to: Range<u64>,
    /// The two ranges were found to hold the same bytes.
    pub(crate) identical: bool,
}

impl<F: FileSystem> Inode<F> {
    /// If so, holding `i_rwsem` or `invalidate_lock` for reading gives no right to write.
    pub(crate) fn is_being_cloned(&self) -> bool {
        self.being_cloned.load(SeqCst)
    }

    /// Takes `invalidate_lock` for reading once the file may be written, unless the task is killed.
    pub(super) fn lock_for_fault(&self) -> Result<impl Sized + '_> {
        loop {
            // SAFETY: The inode is alive.
            unsafe { c::filemap_invalidate_lock_shared(self.mapping()) };
            // SAFETY: It was taken above. The raw pointer keeps the guard in this task.
            let lock = ScopeGuard::new_with_data(self.mapping(), |mapping| unsafe {
                c::filemap_invalidate_unlock_shared(mapping)
            });
            if !self.is_being_cloned() {
                return Ok(lock);
            }
            drop(lock);
            self.superblock().gate().queue.wait(|| !self.is_being_cloned())?;
        }
    }
}

/// Waits for direct I/O and page faults, and lets none write to `source` while the guard lives.
fn hold_off_writers<'a, F: Operations>(source: &'a Exclusive<'a, F>) -> impl Sized + 'a {
    source.wait_for_direct_io();
    let _no_faults = source.lock_cache();
    source.being_cloned.store(true, SeqCst);
    ScopeGuard::new(|| {
        source.being_cloned.store(false, SeqCst);
        source.superblock().gate().queue.wake_all();
    })
}

pub(super) unsafe extern "C" fn remap<F: Operations>(
    source_file: *mut c::file,
    from: i64,
    destination_file: *mut c::file,
    to: i64,
    mut length: i64,
    flags: u32,
) -> i64 {
    if flags & !(c::REMAP_FILE_DEDUP | c::REMAP_FILE_ADVISORY) != 0 {
        return EINVAL.to_errno().into();
    }
    // SAFETY: By the callback contract both files are open on one superblock.
    let (file, other) =
        unsafe { (File::<F>::from_raw(destination_file), File::<F>::from_raw(source_file)) };
    let (inode, other) = (file.inode(), other.inode());
    let is_one_file = ptr::eq(inode, other);
    // A length of zero means all that follows.
    let wanted = from as u64..if length == 0 { u64::MAX } else { from as u64 + length as u64 };
    // Direct reads need not wait for this part.
    if let Err(error) = other.write_and_wait(wanted.clone()) {
        return error.to_errno().into();
    }
    // SAFETY: The locks are held from before the proofs of them are made until after their last
    // use. Once its lock is shared, the source is used only as an inode.
    let result = unsafe {
        c::lock_two_nondirectories(inode.raw(), other.raw());
        let (destination, source) = (inode.assume_locked(), other.assume_locked());
        let mut is_shared = false;
        let result = (|| {
            let _pass = inode.superblock().gate().enter()?;
            let _unchanging = hold_off_writers(&source);
            source.store(wanted)?;
            let destination = &destination.lock_cache();
            to_result(c::generic_remap_file_range_prep(
                source_file,
                from,
                destination_file,
                to,
                &mut length,
                flags,
            ))?;
            if length == 0 {
                return Ok(());
            }
            if !is_one_file {
                c::downgrade_write(&raw mut (*other.raw()).i_rwsem);
                is_shared = true;
            }
            F::remap(&Remap {
                source: other,
                from: from as u64,
                destination,
                to: to as u64..to as u64 + length as u64,
                identical: flags & c::REMAP_FILE_DEDUP != 0,
            })
        })();
        if is_shared {
            c::inode_unlock_shared(other.raw());
            c::inode_unlock(inode.raw());
        } else {
            c::unlock_two_nondirectories(inode.raw(), other.raw());
        }
        result
    };
    let result = result.and_then(|()| if length == 0 { Ok(()) } else { file.sync_if_required() });
    result.map_or_else(|error| error.to_errno().into(), |()| length)
}
