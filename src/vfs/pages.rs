// SPDX-License-Identifier: GPL-2.0

//! Whole-block I/O that bypasses the device's cache.

use super::{c, device::sector, lock::without_filesystem_reclaim, Device, BLOCK_SIZE};
use core::{
    mem::MaybeUninit,
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
    slice,
};
use kernel::{error::to_result, page::PAGE_SIZE, prelude::*};

/// Blocks of memory that a device can read and write.
///
/// # Invariants
///
/// `start` is an allocation from `kvmalloc` of `length` initialised bytes, aligned to a block.
pub(crate) struct Pages {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: It owns plain bytes.
unsafe impl Send for Pages {}
// SAFETY: It owns plain bytes.
unsafe impl Sync for Pages {}

impl Pages {
    /// Allocates `blocks` blocks of zeros.
    pub(crate) fn new(blocks: usize) -> Result<Self> {
        Self::allocate(blocks, c::__GFP_NOWARN)
    }

    /// The same for a few blocks, waiting for memory however long that takes.
    pub(super) fn without_failing(blocks: usize) -> Result<Self> {
        Self::allocate(blocks, c::__GFP_NOFAIL)
    }

    fn allocate(blocks: usize, effort: c::gfp_t) -> Result<Self> {
        let length = blocks.checked_mul(BLOCK_SIZE).ok_or(ENOMEM)?;
        let flags = c::GFP_KERNEL | c::__GFP_ZERO | effort;
        // SAFETY: Any size and these flags are valid. The result is aligned to the largest power
        // of two that divides the size, or to a page.
        let allocate = || unsafe { c::rust_kvmalloc(length.max(BLOCK_SIZE), flags) };
        let start = without_filesystem_reclaim(allocate);
        Ok(Self { start: NonNull::new(start.cast()).ok_or(ENOMEM)?, length })
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: By the invariants.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: By the invariants.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.length) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: By the invariants.
        unsafe { c::kvfree(self.start.as_ptr().cast()) };
    }
}

impl Device {
    /// Reads `blocks` blocks from `first` into the start of `pages`.
    pub(crate) fn read_pages(&self, first: u64, pages: &mut Pages, blocks: usize) -> Result {
        // SAFETY: The pages are borrowed mutably.
        unsafe { self.transfer(c::REQ_OP_READ, pages, blocks, following(first)) }
    }

    /// Writes the first `blocks` blocks of `pages` at `first`, and waits.
    pub(crate) fn write_pages(&self, first: u64, pages: &Pages, blocks: usize) -> Result {
        // SAFETY: A write leaves the pages alone.
        unsafe { self.transfer(c::REQ_OP_WRITE | c::REQ_SYNC, pages, blocks, following(first)) }
    }

    /// Writes each of the first `blocks` blocks of `pages` to its `home`, all at once, and waits.
    pub(crate) fn write_scattered(
        &self,
        pages: &Pages,
        blocks: usize,
        home: impl Fn(usize) -> u64,
    ) -> Result {
        // SAFETY: A write leaves the pages alone.
        plugged(|| unsafe { self.transfer(c::REQ_OP_WRITE, pages, blocks, home) })
    }

    /// # Safety
    ///
    /// For a read, nothing else may refer to the bytes of `pages`.
    unsafe fn transfer(
        &self,
        operation: c::blk_opf_t,
        pages: &Pages,
        blocks: usize,
        home: impl Fn(usize) -> u64,
    ) -> Result {
        self.check_present()?;
        if blocks > pages.length / BLOCK_SIZE {
            return Err(EINVAL);
        }
        let (start, bytes) = (pages.start.as_ptr(), (blocks * BLOCK_SIZE) as i32);
        // SAFETY: Each block lies within the pages, which are borrowed until the batch finishes.
        // The two cache operations matter where a virtual mapping has cache lines of its own.
        unsafe {
            let mapped = c::is_vmalloc_addr(start.cast());
            if mapped {
                c::flush_kernel_vmap_range(start.cast(), bytes);
            }
            let mut batch = Batch::new(self, operation | c::REQ_META);
            for index in 0..blocks {
                batch.add(home(index), start.add(index * BLOCK_SIZE), blocks - index);
            }
            let result = batch.finish();
            if mapped {
                c::invalidate_kernel_vmap_range(start.cast(), bytes);
            }
            result
        }
    }
}

fn following(first: u64) -> impl Fn(usize) -> u64 {
    move |index| first.saturating_add(index as u64)
}

/// Runs `submit`, holding its requests back until it returns or sleeps, so that they can merge.
pub(super) fn plugged<T>(submit: impl FnOnce() -> T) -> T {
    let mut plug = MaybeUninit::uninit();
    // SAFETY: The plug stays in place until it is finished below.
    unsafe { c::blk_start_plug(plug.as_mut_ptr()) };
    let result = submit();
    // SAFETY: This task started it.
    unsafe { c::blk_finish_plug(plug.as_mut_ptr()) };
    result
}

/// A chain of bios, one for each run of neighbouring blocks.
///
/// # Invariants
///
/// `bio` is null, or the last of the chain and not yet submitted. It ends before `next_block`.
pub(super) struct Batch<'a> {
    device: &'a Device,
    operation: c::blk_opf_t,
    bio: *mut c::bio,
    next_block: u64,
}

impl<'a> Batch<'a> {
    pub(super) fn new(device: &'a Device, operation: c::blk_opf_t) -> Self {
        Self { device, operation, bio: ptr::null_mut(), next_block: 0 }
    }

    /// Adds the transfer of one block, with at most `remaining` to come, counting this one.
    ///
    /// # Safety
    ///
    /// `memory` must be an aligned block of kernel memory, fit for the operation until
    /// the chain ends. The caller must call [`Batch::finish`], or submit [`Batch::into_last`].
    pub(super) unsafe fn add(&mut self, block: u64, memory: *mut u8, remaining: usize) {
        let (length, offset) = (BLOCK_SIZE as u32, (memory as usize % PAGE_SIZE) as u32);
        // SAFETY: By the requirements and the invariants. With `GFP_NOIO`, `blk_next_bio` cannot
        // fail; it chains the previous bio to the new one and submits it.
        unsafe {
            let page = if c::is_vmalloc_addr(memory.cast()) {
                c::vmalloc_to_page(memory.cast())
            } else {
                c::rust_virt_to_page(memory.cast())
            };
            let follows = !self.bio.is_null() && block == self.next_block;
            if !follows || c::bio_add_page(self.bio, page, length, offset) == 0 {
                let vectors = remaining.clamp(1, 64) as u32;
                self.bio = c::blk_next_bio(
                    self.bio,
                    self.device.raw,
                    vectors,
                    self.operation,
                    c::GFP_NOIO,
                );
                (*self.bio).bi_iter.bi_sector = sector(block);
                c::__bio_add_page(self.bio, page, length, offset);
            }
        }
        self.next_block = block.wrapping_add(1);
    }

    /// The bio that is yet to be submitted. It ends after all the others, and takes their errors.
    pub(super) fn into_last(self) -> Option<NonNull<c::bio>> {
        NonNull::new(self.bio)
    }

    /// Waits for the whole chain.
    pub(super) fn finish(self) -> Result {
        if self.bio.is_null() {
            return Ok(());
        }
        // SAFETY: By the invariants. The last bio completes only after those chained to it, and
        // takes their errors.
        unsafe {
            let status = c::submit_bio_wait(self.bio);
            c::bio_put(self.bio);
            to_result(status)
        }
    }
}
