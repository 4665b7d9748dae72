// SPDX-License-Identifier: GPL-2.0

//! Waiting for a condition, in a way that killing the task ends.

use super::c;
use core::ffi::c_void;
use kernel::{ffi::c_long, prelude::*, time::msecs_to_jiffies, types::Opaque};

/// Tasks that wait for something to become true.
///
/// # Invariants
///
/// The queue is initialised, and never moves out of its box.
pub(super) struct WaitQueue(KBox<Opaque<c::wait_queue_head>>);

impl WaitQueue {
    pub(super) fn new() -> Result<Self> {
        let queue = KBox::new(Opaque::uninit(), GFP_KERNEL)?;
        // SAFETY: The queue is in its final place.
        unsafe { c::rust_init_wait_queue(queue.get()) };
        Ok(Self(queue))
    }

    /// Waits until `condition`, which must not sleep, holds. `EINTR` if the task is killed.
    pub(super) fn wait(&self, condition: impl Fn() -> bool) -> Result {
        self.wait_jiffies(c_long::MAX, condition).map(drop)
    }

    /// The same, but returns false after `milliseconds`.
    pub(super) fn wait_for(&self, milliseconds: u32, condition: impl Fn() -> bool) -> Result<bool> {
        self.wait_jiffies(msecs_to_jiffies(milliseconds) as c_long, condition)
    }

    fn wait_jiffies<C: Fn() -> bool>(&self, jiffies: c_long, condition: C) -> Result<bool> {
        unsafe extern "C" fn test<C: Fn() -> bool>(condition: *const c_void) -> bool {
            // SAFETY: It is the closure that is passed below.
            unsafe { (*condition.cast::<C>())() }
        }
        let condition = (&raw const condition).cast();
        // SAFETY: By the invariants. `test` is called only until this returns.
        match unsafe { c::rust_wait(self.0.get(), Some(test::<C>), condition, jiffies) } {
            ..0 => Err(EINTR),
            left => Ok(left != 0),
        }
    }

    /// Has every waiter test its condition again. An interrupt may call this.
    pub(super) fn wake_all(&self) {
        // SAFETY: By the invariants.
        unsafe { c::rust_wake_up_all(self.0.get()) };
    }
}
