// SPDX-License-Identifier: GPL-2.0

//! A short cut past iomap for asynchronous direct I/O within one written extent.
//!
//! Such I/O is one bio, and its end changes nothing in the filesystem, so it can end in the
//! interrupt as the raw device's does. The iomap of Linux 6.12 wakes a worker for each write. That
//! of later kernels does not, and they keep `bio_iov_iter_get_pages` from modules.

use super::{c, gate::Gate, Backing, Inode, Intent, Operations};
use core::{mem::MaybeUninit, ops::Range, ptr};
use kernel::{page::PAGE_SHIFT, prelude::*};

/// One I/O in flight. The work item comes first, so that its address is that of the whole.
///
/// # Invariants
///
/// It is a leaked box. `request` has not been completed, and counts as direct I/O of `inode`.
/// `gate` is null, or that of the inode's superblock, where this write counts as in flight.
#[repr(C)]
struct Transfer {
    work: MaybeUninit<c::delayed_work>,
    request: *mut c::kiocb,
    inode: *mut c::inode,
    gate: *const Gate,
    bytes: u32,
    status: c::blk_status_t,
}

/// Queues the transfer of `range` if it is simple, and otherwise leaves all as it was.
///
/// # Safety
///
/// The pointers must be those of a direct read or write of `range` of `inode`, as `intent` says.
/// The caller must hold `i_rwsem`, and may not touch `request` once this has returned true.
pub(super) unsafe fn try_queue<F: Operations>(
    inode: &Inode<F>,
    request: *mut c::kiocb,
    memory: *mut c::iov_iter,
    range: Range<u64>,
    intent: Intent,
) -> Result<bool> {
    let (superblock, bytes) = (inode.superblock(), range.end - range.start);
    let device = &superblock.state().device;
    // SAFETY: By the requirements. Callers within the kernel may not expect a write to end in an
    // interrupt. The superblock has its queue once iomap has done one asynchronous I/O.
    let vectors = unsafe {
        let is_simple = !c::is_sync_kiocb(request)
            && !c::iocb_is_dsync(request)
            && (*request).ki_flags & c::IOCB_HIPRI == 0
            && c::user_backed_iter(memory)
            && !has_cached_pages(inode.raw())
            && !(&raw const (*superblock.raw()).s_dio_done_wq).read_volatile().is_null()
            && (1..=inode.size()).contains(&range.end)
            && (range.start | bytes) & u64::from(device.sector_size() - 1) == 0
            && c::bdev_iter_is_aligned(device.raw, memory);
        if !is_simple {
            return Ok(false);
        }
        c::iov_iter_npages(memory, c::BIO_MAX_VECS as i32 + 1) as u32
    };
    if !(1..=c::BIO_MAX_VECS).contains(&vectors) {
        return Ok(false);
    }
    let extent = match F::map(inode, range.clone(), intent) {
        Err(EAGAIN) => return Ok(false),
        extent => extent?,
    };
    let address = match extent.backing {
        Backing::Written(start)
            if extent.range.start <= range.start && range.end <= extent.range.end =>
        {
            start + (range.start - extent.range.start)
        }
        _ => return Ok(false),
    };

    let work = MaybeUninit::uninit();
    let is_read = matches!(intent, Intent::Read { .. });
    let gate = if is_read { ptr::null() } else { ptr::from_ref(superblock.gate()) };
    let transfer =
        Transfer { work, request, inode: inode.raw(), gate, bytes: bytes as u32, status: 0 };
    let transfer = KBox::new(transfer, GFP_KERNEL)?;
    let operation =
        if is_read { c::REQ_OP_READ } else { c::REQ_OP_WRITE | c::REQ_SYNC | c::REQ_IDLE };
    // SAFETY: By the requirements. An allocation of a bio that may wait cannot fail. Whoever would
    // free or share the blocks takes `i_rwsem`, and then waits for `inode_dio_end`.
    unsafe {
        let bio = c::bio_alloc(device.raw, vectors as u16, operation, c::GFP_KERNEL);
        c::bio_iov_iter_get_pages(bio, memory);
        let pinned = (*bio).bi_iter.bi_size;
        if u64::from(pinned) != bytes {
            // iomap knows what to make of memory that is partly or wholly bad.
            c::iov_iter_revert(memory, pinned as usize);
            c::bio_release_pages(bio, false);
            c::bio_put(bio);
            return Ok(false);
        }
        if is_read {
            c::bio_set_pages_dirty(bio);
        } else {
            c::task_io_account_write(bytes as usize);
            superblock.gate().begin_flight();
        }
        (*bio).bi_iter.bi_sector = address >> c::SECTOR_SHIFT;
        (*bio).bi_write_hint = (&raw const (*inode.raw()).i_write_hint).read_volatile();
        (*bio).bi_ioprio = (*request).ki_ioprio;
        (*bio).bi_end_io = Some(if is_read { end::<true> } else { end::<false> });
        (*bio).bi_private = KBox::into_raw(transfer).cast();
        c::inode_dio_begin(inode.raw());
        c::submit_bio(bio);
    }
    Ok(true)
}

/// # Safety
///
/// The inode must be alive.
unsafe fn has_cached_pages(inode: *mut c::inode) -> bool {
    // SAFETY: By the requirement. The kernel too reads the count without its lock.
    unsafe { (&raw const (*inode).i_data.nrpages).read_volatile() != 0 }
}

/// May run in an interrupt, or within `submit_bio`.
unsafe extern "C" fn end<const IS_READ: bool>(bio: *mut c::bio) {
    // SAFETY: `try_queue` gave the bio a transfer, whose request keeps the inode and so the
    // superblock's queue alive. It made the pages of a read dirty.
    unsafe {
        let transfer = (*bio).bi_private.cast::<Transfer>();
        (*transfer).status = (*bio).bi_status;
        if IS_READ {
            c::bio_check_pages_dirty(bio);
        } else {
            c::bio_release_pages(bio, false);
            c::bio_put(bio);
        }
        // Failures go to the worker as iomap's do: io_uring may want to issue the I/O again.
        let inode = (*transfer).inode;
        if (*transfer).status == 0 && (IS_READ || !has_cached_pages(inode)) {
            return finish(transfer);
        }
        let work = transfer.cast::<c::delayed_work>();
        c::rust_init_work(work, Some(end_in_worker));
        c::queue_work((*(*inode).i_sb).s_dio_done_wq, work.cast());
    }
}

/// After a success, somebody has read the file during a write and may have cached the old contents.
unsafe extern "C" fn end_in_worker(work: *mut c::work_struct) {
    // SAFETY: `end` queued the start of a transfer that the device has finished with.
    unsafe {
        let transfer = work.cast::<Transfer>();
        let Transfer { request, inode, bytes, status, .. } = *transfer;
        let (mapping, start) = (&raw mut (*inode).i_data, (*request).ki_pos as usize);
        let (first, last) = (start >> PAGE_SHIFT, (start + bytes as usize - 1) >> PAGE_SHIFT);
        if status == 0 && c::invalidate_inode_pages2_range(mapping, first, last) != 0 {
            // A page was dirtied too, so one of the two writes is lost. The next `fsync` tells.
            c::errseq_set(&raw mut (*mapping).wb_err, EIO.to_errno());
        }
        finish(transfer);
    }
}

/// # Safety
///
/// The device must have finished with `transfer`, which the caller gives up.
unsafe fn finish(transfer: *mut Transfer) {
    // SAFETY: By the invariants. Completing the request may free it and the inode, so that is last.
    unsafe {
        let Transfer { request, inode, gate, bytes, status, .. } = *KBox::from_raw(transfer);
        let result = if status == 0 {
            (*request).ki_pos += i64::from(bytes);
            bytes as isize
        } else {
            c::blk_status_to_errno(status) as isize
        };
        if let Some(gate) = gate.as_ref() {
            gate.end_flight();
        }
        c::inode_dio_end(inode);
        if let Some(complete) = (*request).ki_complete {
            complete(request, result);
        }
    }
}
