// SPDX-License-Identifier: GPL-2.0

//! Metadata blocks in the device's cache, as `buffer_head`s that are never marked dirty.
//!
//! An operation touches a dozen blocks, so finding, locking and releasing one that was used
//! recently takes four atomic instructions and no call.

use super::{c, pages::plugged, Device, BLOCK_SIZE};
use core::{
    marker::PhantomData,
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
    sync::atomic::{fence, AtomicPtr, AtomicUsize, Ordering},
};
use kernel::prelude::*;

/// The offset of a higher block would overflow in the page cache.
const BLOCK_NUMBER_BITS: u32 = 48;

// The bits of `b_state` that are a filesystem's to use.
const FLAGS_SHIFT: usize = c::BH_PrivateStart;
const FLAGS: usize = 0b111 << FLAGS_SHIFT;
/// Guards the contents. `BH_Lock` is left to I/O, as releasing it always looks for waiters.
const LOCKED: usize = 1 << (FLAGS_SHIFT + 3);
/// Only ever set together with [`LOCKED`]. Whoever clears it wakes those who wait for it.
const CONTENDED_BIT: usize = FLAGS_SHIFT + 4;
const CONTENDED: usize = 1 << CONTENDED_BIT;

/// Buffers of any device that were dropped recently. Each slot is null, or owns one count.
///
/// A dropped reference moves in and a lookup moves it out again, so neither changes the count.
static RECENT: [AtomicPtr<c::buffer_head>; 512] = [const { AtomicPtr::new(ptr::null_mut()) }; 512];

#[inline]
fn recent_slot(block: u64) -> &'static AtomicPtr<c::buffer_head> {
    // Regions tend to start at round numbers, which must not share a slot.
    let hash = block.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    &RECENT[(hash >> (u64::BITS - RECENT.len().ilog2())) as usize]
}

/// Puts `buffer` in `slot`, and releases what was there.
///
/// # Safety
///
/// `buffer` must be null, or a count that the caller gives up.
#[inline]
unsafe fn replace_recent(slot: &AtomicPtr<c::buffer_head>, buffer: *mut c::buffer_head) {
    let old = slot.swap(buffer, Ordering::AcqRel);
    if !old.is_null() {
        // SAFETY: The swap gave us the slot's count.
        unsafe { c::put_bh(old) };
    }
}

/// Lets the page cache have the recently used buffers back.
pub(super) fn release_recent() {
    for slot in RECENT.iter().filter(|slot| !slot.load(Ordering::Relaxed).is_null()) {
        // SAFETY: Null is allowed.
        unsafe { replace_recent(slot, ptr::null_mut()) };
    }
}

/// A counted reference to a cached block.
///
/// # Invariants
///
/// It owns one count of a `buffer_head` of [`BLOCK_SIZE`] bytes. The count keeps the folio from
/// being freed or migrated. Outside this file, the block has been read or zeroed.
pub(crate) struct Buffer(NonNull<c::buffer_head>);

// SAFETY: The count is atomic, and any task may drop it.
unsafe impl Send for Buffer {}
// SAFETY: The bytes are reached only under the buffer's lock.
unsafe impl Sync for Buffer {}

impl Device {
    #[inline]
    fn buffer(&self, block: u64) -> Result<Buffer> {
        if let Some(recent) =
            NonNull::new(recent_slot(block).swap(ptr::null_mut(), Ordering::AcqRel))
        {
            let raw = recent.as_ptr();
            // SAFETY: The swap gave us the slot's count.
            unsafe {
                if (*raw).b_blocknr == block && (*raw).b_bdev == self.raw {
                    return Ok(Buffer(recent));
                }
                // It must not go back: its device may be discarding its cache at this moment.
                c::put_bh(raw);
            }
        }
        self.find_buffer(block, c::__GFP_NOFAIL).ok_or(EIO)
    }

    /// The memory is not movable, because the filesystem may hold a buffer for a long time.
    fn find_buffer(&self, block: u64, flags: c::gfp_t) -> Option<Buffer> {
        if block >> BLOCK_NUMBER_BITS != 0 {
            return None;
        }
        // SAFETY: The device is open with this block size. A block beyond its end gives null.
        let raw =
            unsafe { c::bdev_getblk(self.raw, block, BLOCK_SIZE as u32, c::GFP_NOFS | flags) };
        NonNull::new(raw).map(Buffer)
    }

    /// Returns a block from the cache. A miss reads it, and starts to read `ahead` more.
    #[inline]
    pub(crate) fn read(&self, block: u64, ahead: u32) -> Result<Buffer> {
        let buffer = self.buffer(block)?;
        if !buffer.is_current() {
            self.fill(&buffer, ahead)?;
        }
        Ok(buffer)
    }

    /// Returns a block if the cache has it, without waiting for anything.
    pub(crate) fn cached(&self, block: u64) -> Option<Buffer> {
        if block >> BLOCK_NUMBER_BITS != 0 {
            return None;
        }
        // SAFETY: The device is open with this block size.
        let raw = unsafe { c::__find_get_block(self.raw, block, BLOCK_SIZE as u32) };
        NonNull::new(raw).map(Buffer).filter(Buffer::is_current)
    }

    #[cold]
    fn fill(&self, buffer: &Buffer, ahead: u32) -> Result {
        self.check_present()?;
        // SAFETY: Each buffer is counted, of this device, and locked before it is read.
        plugged(|| unsafe {
            c::lock_buffer(buffer.raw());
            if !buffer.start_read(c::REQ_PRIO) {
                return;
            }
            let following = (buffer.number() + 1..self.blocks()).take(ahead as usize);
            for next in following.map_while(|block| self.find_buffer(block, c::__GFP_NOWARN)) {
                if !next.is_current() && c::trylock_buffer(next.raw()) != 0 {
                    next.start_read(c::REQ_RAHEAD);
                }
            }
        });
        // SAFETY: The buffer is counted.
        unsafe { c::wait_on_buffer(buffer.raw()) };
        buffer.is_current().then_some(()).ok_or(EIO)
    }

    /// Returns a block from the cache, filled with zeros and without reading it.
    pub(crate) fn zeroed(&self, block: u64) -> Result<Buffer> {
        let buffer = self.buffer(block)?;
        // SAFETY: The buffer is counted, and has this many bytes. `BH_Lock` waits for a read in
        // flight and holds off another, and the guard excludes whoever has the old contents.
        unsafe {
            c::lock_buffer(buffer.raw());
            let guard = buffer.lock();
            (*buffer.raw()).b_data.write_bytes(0, BLOCK_SIZE);
            drop(guard);
            c::set_buffer_uptodate(buffer.raw());
            c::unlock_buffer(buffer.raw());
        }
        Ok(buffer)
    }
}

impl Buffer {
    #[inline]
    fn raw(&self) -> *mut c::buffer_head {
        self.0.as_ptr()
    }

    #[inline]
    fn state(&self) -> &AtomicUsize {
        // SAFETY: The buffer is counted, and C too changes the state only atomically.
        unsafe { AtomicUsize::from_ptr(&raw mut (*self.raw()).b_state) }
    }

    /// The block's address.
    #[inline]
    pub(crate) fn number(&self) -> u64 {
        // SAFETY: The buffer is counted, and its address does not change.
        unsafe { (*self.raw()).b_blocknr }
    }

    #[inline]
    fn is_current(&self) -> bool {
        self.state().load(Ordering::Acquire) & (1 << c::BH_Uptodate) != 0
    }

    /// Returns whether the block needed reading.
    ///
    /// # Safety
    ///
    /// The device must be open. The caller must hold `BH_Lock`, and gives it up.
    unsafe fn start_read(&self, flags: c::blk_opf_t) -> bool {
        // SAFETY: By the requirements. A buffer is unmapped if the device has shrunk. `BH_Lock`
        // keeps it in place until the read ends by unlocking it.
        unsafe {
            let needed = !self.is_current() && c::buffer_mapped(self.raw()) != 0;
            if needed {
                c::__bh_read(self.raw(), c::REQ_META | flags, false);
            } else {
                c::unlock_buffer(self.raw());
            }
            needed
        }
    }

    /// Waits for exclusive access.
    #[inline]
    pub(crate) fn lock(&self) -> BufferGuard<'_> {
        let mut state = self.state().fetch_or(LOCKED, Ordering::Acquire);
        if state & LOCKED != 0 {
            state = self.lock_contended();
        }
        BufferGuard { buffer: self, flags: state & FLAGS, _this_task: PhantomData }
    }

    /// Returns the state as it was when the lock was won.
    #[cold]
    fn lock_contended(&self) -> usize {
        // The lock is held for much less time than it takes to sleep.
        let mut spins = 0..1000;
        loop {
            while self.state().load(Ordering::Relaxed) & LOCKED != 0 && spins.next().is_some() {
                core::hint::spin_loop();
            }
            let bits = if spins.is_empty() { LOCKED | CONTENDED } else { LOCKED };
            let state = self.state().fetch_or(bits, Ordering::Acquire);
            if state & LOCKED == 0 {
                return state;
            }
            if spins.is_empty() {
                // SAFETY: The buffer is counted.
                unsafe {
                    c::wait_on_bit(
                        self.state().as_ptr(),
                        CONTENDED_BIT as _,
                        c::TASK_UNINTERRUPTIBLE,
                    )
                };
            }
        }
    }

    #[cold]
    fn wake_waiters(&self) {
        fence(Ordering::SeqCst);
        // SAFETY: The buffer is counted.
        unsafe { c::wake_up_bit(self.state().as_ptr().cast(), CONTENDED_BIT as _) };
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        // SAFETY: The buffer is counted.
        unsafe { c::get_bh(self.raw()) };
        Self(self.0)
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe { replace_recent(recent_slot(self.number()), self.raw()) };
    }
}

/// Proof that a buffer is locked.
///
/// As for every filesystem, a program that writes to the mounted device bypasses this lock.
pub(crate) struct BufferGuard<'a> {
    buffer: &'a Buffer,
    /// Stored by the same instruction that unlocks.
    flags: usize,
    _this_task: PhantomData<*mut ()>,
}

impl BufferGuard<'_> {
    /// The word and the three flags last stored. They are zero when a block enters the cache.
    #[inline]
    pub(crate) fn notes(&self) -> (u64, u8) {
        // SAFETY: The buffer is counted. `b_private` is its user's, and changes only under the lock.
        (unsafe { (*self.buffer.raw()).b_private } as u64, (self.flags >> FLAGS_SHIFT) as u8)
    }

    /// Stores a word and three flags with the block.
    #[inline]
    pub(crate) fn set_notes(&mut self, word: u64, flags: u8) {
        // SAFETY: As in `notes`.
        unsafe { (*self.buffer.raw()).b_private = word as *mut _ };
        self.flags = (usize::from(flags) << FLAGS_SHIFT) & FLAGS;
    }
}

impl Deref for BufferGuard<'_> {
    type Target = [u8; BLOCK_SIZE];

    #[inline]
    fn deref(&self) -> &Self::Target {
        // SAFETY: The buffer is locked, and no read is started once it has been read or zeroed.
        unsafe { &*(*self.buffer.raw()).b_data.cast() }
    }
}

impl DerefMut for BufferGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: As in `deref`.
        unsafe { &mut *(*self.buffer.raw()).b_data.cast() }
    }
}

impl Drop for BufferGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let unlock = |state| Some((state & !(FLAGS | LOCKED | CONTENDED)) | self.flags);
        let before = self.buffer.state().fetch_update(Ordering::Release, Ordering::Relaxed, unlock);
        if before.is_ok_and(|state| state & CONTENDED != 0) {
            self.buffer.wake_waiters();
        }
    }
}
