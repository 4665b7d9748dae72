// SPDX-License-Identifier: GPL-2.0

//! Filling the page cache of a file that has checksums, since iomap would not verify.
//!
//! iomap keeps to itself which blocks of a folio are up to date, so here a folio is filled whole or
//! not at all. A large one that has a bad block is replaced by single pages, which fail one by one.

use super::{c, checksums::BLOCK, pages::Batch, reading::Reading, rewrite::bytes_of};
use super::{Inode, Operations};
use core::{ffi::CStr, mem::MaybeUninit, ops::Range, ptr::NonNull};
use kernel::{
    error::from_err_ptr,
    ffi::c_int,
    page::{PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
};

/// Up to this many bytes at the start of a file are verified by the task that asked for them.
const SMALL_READ: u64 = 32 * BLOCK;

/// Where read-ahead is verified, on as many processors as it takes.
///
/// # Invariants
///
/// It owns the workqueue.
pub(super) struct Verifiers(NonNull<c::workqueue_struct>);

impl Verifiers {
    pub(super) fn new(device: &CStr) -> Result<Self> {
        // SAFETY: The name is a string, which is copied.
        let queue = unsafe { c::rust_alloc_concurrent_workqueue(device.as_ptr().cast()) };
        NonNull::new(queue).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Verifiers {
    fn drop(&mut self) {
        // SAFETY: By the invariants. This waits for work in progress.
        unsafe { c::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// Read-ahead in flight. The work item comes first, so that its address is that of the whole.
///
/// # Invariants
///
/// It is a leaked box. It holds the locks of the folios in `folios`, which keep `inode` alive.
#[repr(C)]
struct Ahead {
    work: MaybeUninit<c::delayed_work>,
    inode: *mut c::inode,
    folios: Range<u64>,
    /// The part that is to be verified.
    unverified: Range<u64>,
    has_failed: bool,
}

impl<F: Operations> Inode<F> {
    /// # Safety
    ///
    /// `range` must be whole blocks of folios that are not up to date, and stay locked by the caller.
    unsafe fn reading_into_cache(
        &self,
        range: Range<u64>,
    ) -> Reading<'_, F, impl Fn(u64) -> *mut u8 + '_> {
        // SAFETY: By the requirement. Nobody looks into such folios.
        unsafe { Reading::new(self, range, |offset| self.locked_byte(offset)) }
    }

    /// Unlocks the folios in `range`. Those before `bad` become up to date.
    ///
    /// # Safety
    ///
    /// The caller must have them locked. The inode may be gone afterwards.
    unsafe fn end_reads(inode: *mut c::inode, mut range: Range<u64>, bad: Option<u64>) {
        while !range.is_empty() {
            // SAFETY: By the requirement. A folio that is still locked keeps the inode alive.
            unsafe {
                let folio = Self::from_raw(inode).locked_folio(range.start);
                range.start = bytes_of(folio).end;
                c::rust_flush_dcache_folio(folio);
                c::folio_end_read(folio, bad.is_none_or(|bad| range.start <= bad));
            }
        }
    }

    /// Makes a folio up to date, or else replaces it by single pages and returns false.
    ///
    /// # Safety
    ///
    /// The folio must be this file's, counted, locked and not up to date. It stays locked.
    unsafe fn fill(&self, folio: *mut c::folio) -> Result<bool> {
        // SAFETY: By the requirements. A folio that is not up to date is neither dirty nor mapped.
        unsafe {
            let bytes = bytes_of(folio);
            let result = self.reading_into_cache(bytes.clone()).run();
            if result.is_ok() {
                c::rust_flush_dcache_folio(folio);
                c::folio_mark_uptodate(folio);
            }
            if result != Err(EIO) || !c::folio_test_large(folio) {
                return result.map(|()| true);
            }
            c::generic_error_remove_folio(self.mapping(), folio);
            // Read-ahead would fill a gap with another large folio.
            for offset in (bytes.start..bytes.end.min(self.size())).step_by(PAGE_SIZE) {
                let index = offset as usize >> PAGE_SHIFT;
                c::folio_put(from_err_ptr(c::rust_add_empty_page(self.mapping(), index))?);
            }
        }
        Ok(false)
    }
}

pub(super) unsafe fn read_folio<F: Operations>(inode: &Inode<F>, folio: *mut c::folio) -> c_int {
    // SAFETY: By the contract of the callback of this name.
    unsafe {
        let result = inode.fill(folio);
        c::folio_unlock(folio);
        result.map_or_else(Error::to_errno, |is_filled| match is_filled {
            true => 0,
            false => c::AOP_TRUNCATED_PAGE,
        })
    }
}

/// Whatever fails here is left for `read_folio`.
pub(super) unsafe fn readahead<F: Operations>(
    inode: &Inode<F>,
    request: *mut c::readahead_control,
) {
    let device = &inode.superblock().state().device;
    // SAFETY: By the contract of the callback of this name. Taking the folios from the request
    // makes their locks ours, and they pass to the `Ahead` when the batch is sent.
    unsafe {
        let start = c::readahead_pos(request) as u64;
        let folios = start..start + c::readahead_length(request) as u64;
        let take_folios = || while !c::readahead_folio(request).is_null() {};
        // Advice to read ahead opens no window, so this is for a task that is about to wait.
        let has_window = (*request).ra.as_ref().is_some_and(|window| window.size != 0);
        let is_small = start == 0 && folios.end.min(inode.size()) <= SMALL_READ;
        let mut reading = inode.reading_into_cache(folios.clone());
        if has_window && is_small && c::rust_may_wait_for_io() {
            take_folios();
            let bad = reading.run().err().map(|_| reading.rest.start);
            return Inode::<F>::end_reads(inode.raw(), folios, bad);
        }

        let (Ok(ahead), Ok(())) = (
            KBox::<Ahead>::new_uninit(GFP_KERNEL | kernel::alloc::flags::__GFP_NOWARN),
            device.check_present(),
        ) else {
            return;
        };
        take_folios();
        let mut batch = Batch::new(device, c::REQ_OP_READ | c::REQ_RAHEAD);
        let has_failed = reading.start(&mut batch).is_err();
        let Some(bio) = batch.into_last() else {
            return Inode::<F>::end_reads(inode.raw(), folios, has_failed.then_some(start));
        };
        let (work, unverified) = (MaybeUninit::uninit(), reading.rest);
        let ahead = ahead.write(Ahead { work, inode: inode.raw(), folios, unverified, has_failed });
        (*bio.as_ptr()).bi_private = KBox::into_raw(ahead).cast();
        (*bio.as_ptr()).bi_end_io = Some(queue_verification::<F>);
        c::submit_bio(bio.as_ptr());
    }
}

/// Runs in an interrupt.
unsafe extern "C" fn queue_verification<F: Operations>(bio: *mut c::bio) {
    // SAFETY: `readahead` gave the bio an `Ahead`, whose inode keeps the superblock alive.
    unsafe {
        let ahead = (*bio).bi_private.cast::<Ahead>();
        (*ahead).has_failed |= (*bio).bi_status != 0;
        c::bio_put(bio);
        let queue = Inode::<F>::from_raw((*ahead).inode).superblock().state().verifiers.0;
        c::rust_init_work(ahead.cast(), Some(verify_ahead::<F>));
        c::queue_work(queue.as_ptr(), ahead.cast());
    }
}

unsafe extern "C" fn verify_ahead<F: Operations>(work: *mut c::work_struct) {
    // SAFETY: `work` is the start of an `Ahead` that the device has finished with.
    unsafe {
        let Ahead { inode, folios, unverified, has_failed, .. } =
            KBox::into_inner(KBox::from_raw(work.cast::<Ahead>()));
        let bad = {
            let mut reading = Inode::<F>::from_raw(inode).reading_into_cache(unverified);
            (has_failed || reading.verify().is_err()).then_some(reading.rest.start)
        };
        Inode::<F>::end_reads(inode, folios, bad);
    }
}

/// Gives iomap a folio that it need not read: one that is up to date, or all to be replaced.
pub(super) unsafe extern "C" fn folio_for_writing<F: Operations>(
    iteration: *mut c::iomap_iter,
    position: i64,
    length: u32,
) -> *mut c::folio {
    let written = position as u64..position as u64 + u64::from(length);
    // A new folio is no larger than this, so a write that starts with it also covers it.
    let largest = if position as usize % PAGE_SIZE == 0 { length as usize } else { 1 };
    // SAFETY: By the callback contract. iomap's folio is counted and locked, as ours must be.
    let find = || unsafe {
        let inode = Inode::<F>::from_raw((*iteration).inode);
        let keeps_contents = (*iteration).flags & c::IOMAP_UNSHARE != 0;
        loop {
            let folio = from_err_ptr(c::iomap_get_folio(iteration, position, largest))?;
            if c::folio_test_uptodate(folio) {
                return Ok(folio);
            }
            let Range { start, end } = bytes_of(folio);
            // iomap zeroes the rest of a last block, so replacing a damaged one needs no read.
            let end = if end - start == BLOCK { end.min(inode.size()) } else { end };
            if !keeps_contents && written.start <= start && end <= written.end {
                return Ok(folio);
            }
            let result = inode.fill(folio);
            if result == Ok(true) {
                return Ok(folio);
            }
            c::folio_unlock(folio);
            c::folio_put(folio);
            result?;
        }
    };
    find().unwrap_or_else(Error::to_ptr)
}
