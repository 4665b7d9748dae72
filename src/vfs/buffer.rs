// SPDX-License-Identifier: GPL-2.0

//! Metadata blocks in the device's cache, as `buffer_head`s that are never marked dirty.

use super::{
    c,
    pages::{plugged, Batch},
    Device, BLOCK_SIZE,
};
use core::{
    marker::PhantomData,
    ops::{Deref, DerefMut},
    ptr::NonNull,
};
use kernel::prelude::*;

/// How many bits of `b_state` are lent to the filesystem.
const FLAG_BITS: usize = 3;

/// A counted reference to a cached block.
///
/// # Invariants
///
/// It owns one count of a `buffer_head` of [`BLOCK_SIZE`] bytes. The count keeps the folio from
/// being freed or migrated.
pub(crate) struct Buffer(NonNull<c::buffer_head>);

// SAFETY: The count is atomic, and any task may drop it.
unsafe impl Send for Buffer {}
// SAFETY: The bytes are reached only under the buffer's lock.
unsafe impl Sync for Buffer {}

impl Device {
    fn buffer(&self, block: u64, flags: c::gfp_t) -> Option<Buffer> {
        if block >> 48 != 0 {
            return None;
        }
        let flags = c::GFP_NOFS | c::__GFP_MOVABLE | flags;
        // SAFETY: The device is open with this block size. A block beyond its end gives null.
        NonNull::new(unsafe { c::bdev_getblk(self.raw, block, BLOCK_SIZE as u32, flags) })
            .map(Buffer)
    }

    /// Returns a block from the cache. A miss reads it, and starts to read `ahead` more.
    pub(crate) fn read(&self, block: u64, ahead: u32) -> Result<Buffer> {
        let buffer = self.buffer(block, c::__GFP_NOFAIL).ok_or(EIO)?;
        if !buffer.is_current() {
            self.fill(&buffer, ahead)?;
        }
        Ok(buffer)
    }

    #[cold]
    fn fill(&self, buffer: &Buffer, ahead: u32) -> Result {
        plugged(|| {
            if !self.start_read(buffer.lock(), c::REQ_PRIO) {
                return;
            }
            let following = (buffer.number() + 1..self.blocks()).take(ahead as usize);
            for next in following.map_while(|block| self.buffer(block, c::__GFP_NOWARN)) {
                if let Some(guard) = next.try_lock() {
                    self.start_read(guard, c::REQ_RAHEAD);
                }
            }
        });
        // SAFETY: The buffer is counted.
        unsafe { c::wait_on_buffer(buffer.0.as_ptr()) };
        buffer.is_current().then_some(()).ok_or(EIO)
    }

    /// Returns whether the buffer, which must be one of this device's, needed reading.
    fn start_read(&self, mut guard: BufferGuard<'_>, flags: c::blk_opf_t) -> bool {
        let raw = guard.raw();
        // SAFETY: The buffer is counted. It is unmapped if the device has shrunk.
        if guard.buffer.is_current() || unsafe { c::buffer_mapped(raw) } == 0 {
            return false;
        }
        guard.set_notes(0, 0);
        core::mem::forget(guard);
        // SAFETY: The buffer is locked and mapped. The read takes a count, and unlocks it.
        unsafe { c::__bh_read(raw, c::REQ_META | flags, false) };
        true
    }

    /// Returns a block from the cache, filled with zeros and without reading it.
    pub(crate) fn zeroed(&self, block: u64) -> Result<Buffer> {
        let buffer = self.buffer(block, c::__GFP_NOFAIL).ok_or(EIO)?;
        let mut guard = buffer.lock();
        // SAFETY: The buffer is locked, and has this many bytes.
        unsafe {
            (*guard.raw()).b_data.write_bytes(0, BLOCK_SIZE);
            if !buffer.is_current() {
                guard.set_notes(0, 0);
                c::set_buffer_uptodate(guard.raw());
            }
        }
        drop(guard);
        Ok(buffer)
    }

    /// Writes `buffers` to their blocks and waits. Neighbours share a request.
    pub(crate) fn write_buffers(&self, buffers: &[Buffer]) -> Result {
        let mut batch = Batch::new(self, c::REQ_OP_WRITE | c::REQ_META);
        plugged(|| {
            for (index, buffer) in buffers.iter().enumerate() {
                // SAFETY: The buffer is counted until the batch is finished. The device only reads it.
                unsafe {
                    batch.add(buffer.number(), (*buffer.0.as_ptr()).b_data, buffers.len() - index);
                }
            }
            batch.finish()
        })
    }
}

impl Buffer {
    /// The block's address.
    pub(crate) fn number(&self) -> u64 {
        // SAFETY: The buffer is counted, and its address does not change.
        unsafe { (*self.0.as_ptr()).b_blocknr }
    }

    fn is_current(&self) -> bool {
        // SAFETY: The buffer is counted.
        unsafe { c::buffer_uptodate(self.0.as_ptr()) != 0 }
    }

    /// Waits for exclusive access.
    pub(crate) fn lock(&self) -> BufferGuard<'_> {
        // SAFETY: The buffer is counted.
        unsafe { c::lock_buffer(self.0.as_ptr()) };
        BufferGuard { buffer: self, _this_task: PhantomData }
    }

    fn try_lock(&self) -> Option<BufferGuard<'_>> {
        // SAFETY: The buffer is counted.
        let locked = unsafe { c::trylock_buffer(self.0.as_ptr()) != 0 };
        locked.then(|| BufferGuard { buffer: self, _this_task: PhantomData })
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        // SAFETY: The buffer is counted.
        unsafe { c::get_bh(self.0.as_ptr()) };
        Self(self.0)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe { c::put_bh(self.0.as_ptr()) };
    }
}

/// Proof that a buffer is locked.
///
/// As for every filesystem, a program that writes to the mounted device bypasses this lock.
pub(crate) struct BufferGuard<'a> {
    buffer: &'a Buffer,
    _this_task: PhantomData<*mut ()>,
}

impl BufferGuard<'_> {
    fn raw(&self) -> *mut c::buffer_head {
        self.buffer.0.as_ptr()
    }

    /// The word and the three flags last stored. Reading the block from the device clears them.
    pub(crate) fn notes(&self) -> (u64, u8) {
        // SAFETY: The buffer is counted. `b_private` and the private bits are its user's, and
        // change only under its lock.
        let (word, state) = unsafe {
            ((*self.raw()).b_private, (&raw const (*self.raw()).b_state).read_volatile())
        };
        (word as u64, (state >> c::BH_PrivateStart) as u8 & ((1 << FLAG_BITS) - 1))
    }

    /// Stores a word and three flags with the block.
    pub(crate) fn set_notes(&mut self, word: u64, flags: u8) {
        let different = self.notes().1 ^ flags;
        // SAFETY: As in `notes`. Other bits of the state change without the lock, so these are
        // changed atomically.
        unsafe {
            (*self.raw()).b_private = word as *mut _;
            for bit in (0..FLAG_BITS).filter(|bit| different & (1 << bit) != 0) {
                c::change_bit((c::BH_PrivateStart + bit) as _, &raw mut (*self.raw()).b_state);
            }
        }
    }
}

impl Deref for BufferGuard<'_> {
    type Target = [u8; BLOCK_SIZE];

    fn deref(&self) -> &Self::Target {
        // SAFETY: The buffer is locked, and only buffers that were read or zeroed are handed out.
        unsafe { &*(*self.raw()).b_data.cast() }
    }
}

impl DerefMut for BufferGuard<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: As in `deref`.
        unsafe { &mut *(*self.raw()).b_data.cast() }
    }
}

impl Drop for BufferGuard<'_> {
    fn drop(&mut self) {
        // SAFETY: We hold the lock.
        unsafe { c::unlock_buffer(self.raw()) };
    }
}
