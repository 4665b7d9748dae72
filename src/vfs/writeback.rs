// SPDX-License-Identifier: GPL-2.0

//! Writing dirty pages, and telling the filesystem when the device has them.
//!
//! A write that changes the mapping is completed before its folios leave writeback. That happens
//! on the superblock's own worker, except for a small write that a task is about to wait for: that
//! task completes it, which saves two context switches in every `fsync` of an append.
//!
//! It must be the task's last write. All come from one small pool, so tasks that each kept one
//! while they waited for another would deadlock when memory is short.

use super::{
    c,
    checksums::LARGEST_COPY,
    iomap,
    pages::plugged,
    system::{crc32c_of_memory, status},
    Inode, Intent, Job, Operations, BLOCK_SIZE,
};
use core::{
    ffi::c_void,
    marker::PhantomData,
    mem::MaybeUninit,
    ops::Range,
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{error::to_result, ffi::c_int, prelude::*};

/// The largest write, in bytes, that the waiting task completes and checksums.
const SMALL_WRITE: usize = 16 * BLOCK_SIZE;

/// Whether a task waits for this one inode, as opposed to background writeback or `sync`.
///
/// # Safety
///
/// `control` must be valid.
pub(super) unsafe fn is_awaited(control: *const c::writeback_control) -> bool {
    // SAFETY: By the requirement.
    let control = unsafe { &*control };
    control.sync_mode == c::writeback_sync_modes_WB_SYNC_ALL && control.for_sync() == 0
}

/// The writes that the device has finished and the filesystem has yet to hear of.
///
/// # Invariants
///
/// `newest` heads a list, linked by `bi_private`, of finished bios that it owns. Each is part of an
/// `iomap_ioend` that `complete` is fit for.
pub(super) struct Completions {
    newest: AtomicPtr<c::bio>,
    complete: unsafe fn(*mut c::iomap_ioend, bool),
}

impl Completions {
    pub(super) fn new<F: Operations>() -> Self {
        Self { newest: AtomicPtr::default(), complete: Table::<F>::complete }
    }
}

impl Job for Completions {
    fn run(&self) -> Option<u32> {
        let mut newest = self.newest.swap(ptr::null_mut(), Ordering::Acquire);
        // The oldest goes first, so that a file that is being appended to grows without gaps.
        let mut oldest = ptr::null_mut::<c::bio>();
        // SAFETY: By the invariants the bios are now ours. Each link is read before its bio is freed.
        unsafe {
            while !newest.is_null() {
                let older = ptr::replace(&raw mut (*newest).bi_private, oldest.cast()).cast();
                (oldest, newest) = (newest, older);
            }
            while !oldest.is_null() {
                let next = (*oldest).bi_private.cast();
                (self.complete)(c::iomap_ioend_from_bio(oldest), false);
                c::rust_cond_resched();
                oldest = next;
            }
        }
        None
    }
}

/// A task in `writepages` that is willing to complete one write itself.
///
/// iomap gives `prepare_ioend` nothing but the write, so the task leaves word in the inode: itself
/// in `i_private`, and this in `waiter`, which only that task then touches.
pub(super) struct Waiter {
    /// Null, or the write to complete once `done` is signalled.
    write: *mut c::iomap_ioend,
    done: MaybeUninit<c::completion>,
    /// Where the range starts that was mapped last. Only the task's last write can hold it: iomap
    /// submits any other just before it adds that range to the next.
    last_mapped: i64,
    /// The worker has an earlier write, which should be completed first.
    has_queued: bool,
}

impl Waiter {
    /// # Safety
    ///
    /// The inode must be alive during `'a`.
    unsafe fn task<'a>(inode: *mut c::inode) -> &'a AtomicPtr<c_void> {
        // SAFETY: By the requirement. The field is the filesystem's, and is only used through here.
        unsafe { AtomicPtr::from_ptr(&raw mut (*inode).i_private) }
    }

    /// The waiter that this task has registered further up its stack.
    ///
    /// # Safety
    ///
    /// The inode must be alive.
    unsafe fn own<F: Operations>(inode: *mut c::inode) -> Option<*mut Self> {
        // SAFETY: By the requirement. `waiter` is this task's if `i_private` says so.
        unsafe {
            (Self::task(inode).load(Ordering::Relaxed) == c::rust_current())
                .then(|| *Inode::<F>::from_raw(inode).waiter.get())
        }
    }
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    #[cfg(HAVE_WRITEBACK_RANGE)]
    const WRITEBACK: &'static c::iomap_writeback_ops = &c::iomap_writeback_ops {
        writeback_range: Some(Self::add_range),
        writeback_submit: Some(Self::submit),
    };
    #[cfg(not(HAVE_WRITEBACK_RANGE))]
    const WRITEBACK: &'static c::iomap_writeback_ops = &c::iomap_writeback_ops {
        map_blocks: Some(Self::map_blocks),
        prepare_ioend: Some(Self::prepare),
        discard_folio: None,
    };

    pub(super) unsafe extern "C" fn writepages(
        mapping: *mut c::address_space,
        control: *mut c::writeback_control,
    ) -> c_int {
        let mut waiter = Waiter {
            write: ptr::null_mut(),
            done: MaybeUninit::uninit(),
            last_mapped: -1,
            has_queued: false,
        };
        let waiter = &raw mut waiter;
        // SAFETY: By the callback contract. The waiter stays in place until its write is done.
        unsafe {
            let (task, nobody) = (Waiter::task((*mapping).host), ptr::null_mut());
            let waiting = is_awaited(control)
                && task
                    .compare_exchange(
                        nobody,
                        c::rust_current(),
                        Ordering::Acquire,
                        Ordering::Relaxed,
                    )
                    .is_ok();
            if waiting {
                *Inode::<F>::from_raw((*mapping).host).waiter.get() = waiter;
            }
            // Background writeback has a plug, but `fsync` has none and iomap adds none.
            let status = plugged(|| c::compat_writepages(mapping, control, Self::WRITEBACK));
            if waiting {
                task.store(nobody, Ordering::Release);
            }
            if !(*waiter).write.is_null() {
                c::wait_for_completion_io((&raw mut (*waiter).done).cast());
                Self::complete((*waiter).write, true);
            }
            status
        }
    }

    #[cfg(HAVE_WRITEBACK_RANGE)]
    unsafe extern "C" fn add_range(
        context: *mut c::iomap_writepage_ctx,
        folio: *mut c::folio,
        start: u64,
        length: u32,
        file_end: u64,
    ) -> isize {
        // SAFETY: By the callback contract, which is that of `map_blocks` and more.
        unsafe {
            match Self::map_blocks(context, (*context).inode, start as i64, length) {
                0 => c::iomap_add_to_ioend(context, folio, start as i64, file_end as i64, length),
                error => error as isize,
            }
        }
    }

    #[cfg(HAVE_WRITEBACK_RANGE)]
    unsafe extern "C" fn submit(context: *mut c::iomap_writepage_ctx, status: c_int) -> c_int {
        // SAFETY: By the callback contract. `add_range` made the context's write an `iomap_ioend`.
        unsafe {
            let status = Self::prepare((*context).wb_ctx.cast(), status);
            c::iomap_ioend_writeback_submit(context, status)
        }
    }

    unsafe extern "C" fn map_blocks(
        context: *mut c::iomap_writepage_ctx,
        inode: *mut c::inode,
        start: i64,
        length: u32,
    ) -> c_int {
        // SAFETY: By the callback contract.
        unsafe {
            if let Some(waiter) = Waiter::own::<F>(inode) {
                (*waiter).last_mapped = start;
            }
            let (inode, map) = (Inode::<F>::from_raw(inode), &mut (*context).iomap);
            let (range, has_checksums) =
                (start as u64..start as u64 + u64::from(length), F::has_checksums(inode));
            if has_checksums && c::folio_maybe_dma_pinned(inode.locked_folio(range.start)) {
                return Self::skip(inode.write_from_copy(range, LARGEST_COPY), map);
            }
            let covered = start >= map.offset && ((start - map.offset) as u64) < map.length;
            // A hole may have been dirtied since, without any change of version.
            if covered
                && map.type_ != c::IOMAP_HOLE
                && map.validity_cookie == F::mapping_version(inode)
            {
                return 0;
            }
            match iomap::Table::<F>::map(inode, start, length.into(), Intent::Writeback, map) {
                Err(ENOSPC) if has_checksums => Self::skip(inode.write_from_copy(range, 1), map),
                result => status(result),
            }
        }
    }

    /// Has iomap pass over what has been `written` without it.
    fn skip(written: Result<Range<u64>>, map: &mut c::iomap) -> c_int {
        status(written.map(|range| {
            (map.type_, map.addr, map.flags) = (c::IOMAP_HOLE, c::IOMAP_NULL_ADDR, 0);
            (map.offset, map.length) = (range.start as i64, range.end - range.start);
        }))
    }

    unsafe extern "C" fn prepare(write: *mut c::iomap_ioend, status: c_int) -> c_int {
        // SAFETY: By the callback contract the write has not been submitted. A waiter that this
        // task registered is further up its stack.
        unsafe {
            if c::compat_is_overwrite(write) {
                return status;
            }
            let (bio, inode) = (&raw mut (*write).io_bio, (*write).io_inode);
            (*bio).bi_end_io = Some(Self::queue_completion);
            let Some(waiter) = Waiter::own::<F>(inode) else { return status };
            let (start, size) = ((*write).io_offset, (*write).io_size);
            let is_last = (start..start + size as i64).contains(&(*waiter).last_mapped);
            if is_last && size <= SMALL_WRITE && !(*waiter).has_queued && (*waiter).write.is_null()
            {
                (*waiter).write = write;
                let done = (&raw mut (*waiter).done).cast();
                c::rust_init_completion(done);
                (*bio).bi_private = done.cast();
                (*bio).bi_end_io = Some(Self::wake_submitter);
            } else {
                (*waiter).has_queued = true;
            }
        }
        status
    }

    /// Runs in an interrupt.
    unsafe extern "C" fn wake_submitter(bio: *mut c::bio) {
        // SAFETY: `prepare` pointed it at the completion of a waiter, which stays until this.
        unsafe { c::complete((*bio).bi_private.cast()) };
    }

    /// Runs in an interrupt.
    unsafe extern "C" fn queue_completion(bio: *mut c::bio) {
        // SAFETY: The bio is ours. Its folios are in writeback, which keeps the inode and the
        // superblock alive until the worker has taken it. The worker runs once each time that the
        // list stops being empty, so it cannot take this bio before we have scheduled it.
        unsafe {
            let inode = Inode::<F>::from_raw((*c::iomap_ioend_from_bio(bio)).io_inode);
            let worker = &inode.superblock().state().completions;
            let link = |older: *mut c::bio| {
                (*bio).bi_private = older.cast();
                Some(bio)
            };
            let older =
                worker.job().newest.fetch_update(Ordering::Release, Ordering::Relaxed, link);
            if older.is_ok_and(|older| older.is_null()) {
                worker.schedule(0);
            }
        }
    }

    /// # Safety
    ///
    /// `write` must be a finished write of a file of `F`, and the caller's to free.
    unsafe fn complete(write: *mut c::iomap_ioend, with_checksum: bool) {
        // SAFETY: By the requirements. The folios in writeback keep the inode alive until the end.
        unsafe {
            let bio = &raw mut (*write).io_bio;
            let result = to_result(c::blk_status_to_errno((*bio).bi_status)).and_then(|()| {
                let start = (*write).io_offset as u64;
                let range = start..start + (*write).io_size as u64;
                let inode = Inode::<F>::from_raw((*write).io_inode);
                if F::has_checksums(inode) {
                    return inode.sum_and_complete(bio, range);
                }
                F::complete_write(inode, range, if with_checksum { checksum(bio) } else { None })
            });
            c::iomap_finish_ioends(write, status(result));
        }
    }
}

/// The CRC32C of what a write put on the device, unless its folios may have changed since.
///
/// Whoever changes a folio holds its lock, a mapping or a pin, and leaves it dirty; and nobody can
/// clean a folio that is in writeback. A failed copy into one that is not up to date is the
/// exception, as it leaves no trace.
///
/// # Safety
///
/// `bio` must be a finished write whose folios are still in writeback.
unsafe fn checksum(bio: *mut c::bio) -> Option<u32> {
    let mut crc = !0;
    let mut part = c::folio_iter::default();
    // SAFETY: By the requirement the folios stay in place. A 64-bit kernel has them all mapped.
    // Bytes that change while they are summed give a result that is then thrown away.
    unsafe {
        c::bio_first_folio(&mut part, bio, 0);
        while !part.folio.is_null() {
            let folio = part.folio;
            if !c::folio_test_uptodate(folio) {
                return None;
            }
            let start = c::folio_address(folio).cast::<u8>().add(part.offset);
            crc = crc32c_of_memory(crc, start, part.length as u32);
            c::rust_smp_rmb();
            if c::folio_test_locked(folio)
                || c::folio_mapped(folio)
                || c::folio_maybe_dma_pinned(folio)
            {
                return None;
            }
            c::rust_smp_rmb();
            if c::folio_test_dirty(folio) {
                return None;
            }
            c::bio_next_folio(&mut part, bio);
        }
    }
    Some(crc)
}
