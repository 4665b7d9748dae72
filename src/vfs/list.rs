// SPDX-License-Identifier: GPL-2.0

//! A growable array for code that must not enter reclaim, and cannot always handle failure.

use super::c;
use core::{
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
    slice,
};
use kernel::prelude::*;

/// Like `KVVec`, but it allocates with `GFP_NOFS`, and only [`List::try_reserve`] gives up.
///
/// # Invariants
///
/// `start` is an allocation from `kvmalloc` for `capacity` elements, or dangles if `capacity` is
/// zero. The first `length` elements are initialised.
pub(crate) struct List<T> {
    start: NonNull<T>,
    length: usize,
    capacity: usize,
}

// SAFETY: A list owns its elements.
unsafe impl<T: Send> Send for List<T> {}
// SAFETY: A shared list gives only shared access to its elements.
unsafe impl<T: Sync> Sync for List<T> {}

impl<T> List<T> {
    /// Makes room for `additional` elements, unless memory is short.
    pub(crate) fn try_reserve(&mut self, additional: usize) -> Result {
        self.reserve(additional, c::__GFP_NOWARN)
    }

    #[inline]
    fn reserve(&mut self, additional: usize, flags: c::gfp_t) -> Result {
        if additional <= self.capacity - self.length {
            return Ok(());
        }
        self.grow(additional, flags)
    }

    fn grow(&mut self, additional: usize, flags: c::gfp_t) -> Result {
        const { assert!(align_of::<T>() <= align_of::<u64>()) };
        let needed = self.length.checked_add(additional).ok_or(ENOMEM)?;
        let capacity = needed.max(self.capacity.saturating_mul(2)).max(4);
        let bytes = capacity.checked_mul(size_of::<T>()).filter(|&n| n <= i32::MAX as usize);
        // SAFETY: Any size and these flags are valid.
        let start = unsafe { c::rust_kvmalloc(bytes.ok_or(ENOMEM)?.max(1), c::GFP_NOFS | flags) };
        let start = NonNull::new(start.cast::<T>()).ok_or(ENOMEM)?;
        // SAFETY: The new allocation is aligned, separate and larger. The elements move into it,
        // so the old one holds nothing and is not used again.
        unsafe {
            ptr::copy_nonoverlapping(self.start.as_ptr(), start.as_ptr(), self.length);
            self.free();
        }
        self.start = start;
        self.capacity = capacity;
        Ok(())
    }

    /// # Safety
    ///
    /// The allocation must not be used again.
    unsafe fn free(&mut self) {
        if self.capacity != 0 {
            // SAFETY: By the invariants it came from `kvmalloc`.
            unsafe { c::kvfree(self.start.as_ptr().cast()) };
        }
    }

    /// Inserts `value` before `index`, waiting for memory if need be.
    pub(crate) fn insert(&mut self, index: usize, value: T) -> Result {
        let after = self.length.checked_sub(index).ok_or(EINVAL)?;
        self.reserve(1, c::__GFP_NOFAIL)?;
        // SAFETY: There is room for one more, and `index` is at most the length.
        unsafe {
            let slot = self.start.as_ptr().add(index);
            if after != 0 {
                ptr::copy(slot, slot.add(1), after);
            }
            slot.write(value);
        }
        self.length += 1;
        Ok(())
    }

    /// Appends `value`, waiting for memory if need be.
    pub(crate) fn push(&mut self, value: T) -> Result {
        self.insert(self.length, value)
    }

    /// Appends copies of `values`, waiting for memory if need be.
    pub(crate) fn extend_from_slice(&mut self, values: &[T]) -> Result
    where
        T: Copy,
    {
        self.reserve(values.len(), c::__GFP_NOFAIL)?;
        // SAFETY: There is room, and `values` cannot borrow from a list that is borrowed mutably.
        unsafe {
            let end = self.start.as_ptr().add(self.length);
            ptr::copy_nonoverlapping(values.as_ptr(), end, values.len());
        }
        self.length += values.len();
        Ok(())
    }

    /// Removes the element at `index`, if there is one.
    pub(crate) fn remove(&mut self, index: usize) -> Option<T> {
        let after = self.length.checked_sub(index)?.checked_sub(1)?;
        self.length -= 1;
        // SAFETY: The element and the `after` that follow it are initialised, and close the gap.
        unsafe {
            let slot = self.start.as_ptr().add(index);
            let value = slot.read();
            ptr::copy(slot.add(1), slot, after);
            Some(value)
        }
    }

    /// Drops the elements from `length` on.
    pub(crate) fn truncate(&mut self, length: usize) {
        let Some(excess) = self.length.checked_sub(length) else { return };
        self.length = length;
        // SAFETY: These elements are initialised, and no longer part of the list.
        unsafe {
            ptr::slice_from_raw_parts_mut(self.start.as_ptr().add(length), excess).drop_in_place();
        }
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self { start: NonNull::dangling(), length: 0, capacity: 0 }
    }
}

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: By the invariants.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }
}

impl<T> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the invariants.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.length) }
    }
}

impl<T> Drop for List<T> {
    fn drop(&mut self) {
        self.truncate(0);
        // SAFETY: This is the last use.
        unsafe { self.free() };
    }
}

impl List<u8> {
    /// `length` zeros, unless memory is short.
    pub(crate) fn zeros(length: usize) -> Result<Self> {
        let mut list = Self::default();
        list.try_reserve(length)?;
        // SAFETY: There is room for `length` bytes.
        unsafe { list.start.as_ptr().write_bytes(0, length) };
        list.length = length;
        Ok(list)
    }

    /// A copy of `parts` end to end, unless memory is short.
    pub(crate) fn joined(parts: &[&[u8]]) -> Result<Self> {
        let mut list = Self::default();
        list.try_reserve(parts.iter().map(|part| part.len()).sum())?;
        parts.iter().try_for_each(|part| list.extend_from_slice(part))?;
        Ok(list)
    }
}
