// SPDX-License-Identifier: GPL-2.0

//! A sleeping reader-writer lock.
//!
//! Reclaim may call the filesystem, which takes these locks. So `List`, `Pages`, `Buffer` and the
//! lock itself each allocate without entering any filesystem, whichever locks are held.

use super::c;
use core::ffi::CStr;
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    mem::MaybeUninit,
    ops::{Deref, DerefMut},
};
use kernel::{prelude::*, types::Opaque};

/// What lockdep knows a family of locks by. It must be a `static`.
pub(crate) struct LockClass {
    name: &'static CStr,
    key: UnsafeCell<MaybeUninit<c::lock_class_key>>,
}

// SAFETY: Only lockdep touches the key, under its own lock.
unsafe impl Sync for LockClass {}

impl LockClass {
    /// A class that lockdep's reports call `name`.
    pub(crate) const fn new(name: &'static CStr) -> Self {
        Self { name, key: UnsafeCell::new(MaybeUninit::zeroed()) }
    }
}

/// Runs `allocate`, whose allocations then do not call back into any filesystem.
///
/// Such scopes must end in the reverse of their order, which a guard could not ensure.
pub(super) fn without_filesystem_reclaim<T>(allocate: impl FnOnce() -> T) -> T {
    // SAFETY: A task may change its own flags.
    let outer = unsafe { c::memalloc_nofs_save() };
    let result = allocate();
    // SAFETY: As above.
    unsafe { c::memalloc_nofs_restore(outer) };
    result
}

/// An `rw_semaphore` and the value that it guards.
///
/// # Invariants
///
/// The semaphore is initialised, and never moves out of its box.
pub(crate) struct RwLock<T>(KBox<Inner<T>>);

struct Inner<T> {
    semaphore: Opaque<c::rw_semaphore>,
    value: UnsafeCell<T>,
}

// SAFETY: The lock owns the value, and an idle semaphore belongs to no task.
unsafe impl<T: Send> Send for RwLock<T> {}
// SAFETY: The semaphore admits one writer or many readers.
unsafe impl<T: Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// Wraps `value` in a lock.
    pub(crate) fn new(class: &'static LockClass, value: T) -> Result<Self> {
        let inner = Inner { semaphore: Opaque::uninit(), value: UnsafeCell::new(value) };
        let inner = without_filesystem_reclaim(|| KBox::new(inner, GFP_KERNEL))?;
        let (name, key) = (class.name.as_ptr().cast(), class.key.get().cast());
        // SAFETY: The semaphore is in its final place. The name and the key live for ever.
        unsafe { c::rust_init_rwsem(inner.semaphore.get(), name, key) };
        Ok(Self(inner))
    }

    /// Waits for shared access.
    #[inline]
    pub(crate) fn read(&self) -> ReadGuard<'_, T> {
        // SAFETY: By the invariants.
        unsafe { c::down_read(self.0.semaphore.get()) };
        ReadGuard { lock: &self.0, _this_task: PhantomData }
    }

    /// Takes shared access, if that needs no waiting.
    #[inline]
    pub(crate) fn try_read(&self) -> Option<ReadGuard<'_, T>> {
        // SAFETY: By the invariants.
        (unsafe { c::down_read_trylock(self.0.semaphore.get()) } != 0)
            .then(|| ReadGuard { lock: &self.0, _this_task: PhantomData })
    }

    /// Waits for exclusive access.
    #[inline]
    pub(crate) fn write(&self) -> WriteGuard<'_, T> {
        // SAFETY: By the invariants.
        unsafe { c::down_write(self.0.semaphore.get()) };
        WriteGuard { lock: &self.0, _this_task: PhantomData }
    }
}

/// Proof that this task holds the lock for reading.
pub(crate) struct ReadGuard<'a, T> {
    lock: &'a Inner<T>,
    _this_task: PhantomData<*mut ()>,
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: There is no writer.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This task holds it for reading.
        unsafe { c::up_read(self.lock.semaphore.get()) };
    }
}

/// Proof that this task holds the lock for writing.
pub(crate) struct WriteGuard<'a, T> {
    lock: &'a Inner<T>,
    _this_task: PhantomData<*mut ()>,
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: There is no other guard.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: There is no other guard.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for WriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This task holds it for writing.
        unsafe { c::up_write(self.lock.semaphore.get()) };
    }
}
