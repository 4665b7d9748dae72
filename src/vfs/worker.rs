// SPDX-License-Identifier: GPL-2.0

//! Background work that makes progress when memory is short.

use super::c;
use core::ffi::CStr;
use core::ptr::NonNull;
use kernel::{prelude::*, time::msecs_to_jiffies, types::Opaque};

/// What a [`Worker`] does. It never runs twice at once.
pub(crate) trait Job: Send + Sync + 'static {
    /// Does the work, and returns how many milliseconds from now to do it again, if at all.
    fn run(&self) -> Option<u32>;
}

/// A job with a `WQ_MEM_RECLAIM` queue to itself, so that it never waits behind another.
///
/// # Invariants
///
/// The pointer is a leaked box, whose queue and work item are initialised. `drop` frees it.
pub(crate) struct Worker<J: Job>(NonNull<Inner<J>>);

/// The work item comes first, so that its address is that of the whole.
#[repr(C)]
struct Inner<J> {
    work: Opaque<c::delayed_work>,
    queue: *mut c::workqueue_struct,
    job: J,
}

// SAFETY: The job is `Send`, and any task may destroy a queue.
unsafe impl<J: Job> Send for Worker<J> {}
// SAFETY: The job is `Sync`, and workqueues do their own locking.
unsafe impl<J: Job> Sync for Worker<J> {}

impl<J: Job> Worker<J> {
    /// An idle worker whose thread is called `purpose/device`.
    pub(crate) fn new(purpose: &CStr, device: &CStr, job: J) -> Result<Self> {
        let inner = KBox::<Inner<J>>::new_uninit(GFP_KERNEL)?;
        let (purpose, device) = (purpose.as_ptr().cast(), device.as_ptr().cast());
        // SAFETY: Both are strings, which are copied.
        let queue = unsafe { c::rust_alloc_workqueue(purpose, device) };
        if queue.is_null() {
            return Err(ENOMEM);
        }
        let inner = KBox::leak(inner.write(Inner { work: Opaque::uninit(), queue, job }));
        // SAFETY: The work item is in its final place.
        unsafe { c::rust_init_work(inner.work.get(), Some(Self::run)) };
        Ok(Self(inner.into()))
    }

    fn inner(&self) -> &Inner<J> {
        // SAFETY: By the invariants.
        unsafe { self.0.as_ref() }
    }

    /// The job.
    pub(crate) fn job(&self) -> &J {
        &self.inner().job
    }

    /// Runs the job in `milliseconds`, in place of any run that is waiting. Does not sleep.
    pub(crate) fn schedule(&self, milliseconds: u32) {
        let Inner { work, queue, .. } = self.inner();
        // SAFETY: By the invariants.
        unsafe { c::mod_delayed_work(*queue, work.get(), msecs_to_jiffies(milliseconds)) };
    }

    /// Forgets any run that is waiting, and waits for one in progress.
    pub(crate) fn cancel(&self) {
        // SAFETY: By the invariants. This also stops work that queues itself.
        unsafe { c::cancel_delayed_work_sync(self.inner().work.get()) };
    }

    unsafe extern "C" fn run(work: *mut c::work_struct) {
        const { assert!(core::mem::offset_of!(c::delayed_work, work) == 0) };
        // SAFETY: `work` is the start of an `Inner`, which `drop` frees only after waiting for us.
        let inner = unsafe { &*work.cast::<Inner<J>>() };
        if let Some(milliseconds) = inner.job.run() {
            let delay = msecs_to_jiffies(milliseconds);
            // SAFETY: As above.
            unsafe { c::queue_delayed_work(inner.queue, inner.work.get(), delay) };
        }
    }
}

impl<J: Job> Drop for Worker<J> {
    fn drop(&mut self) {
        self.cancel();
        // SAFETY: The work is idle and nobody else can queue it, so this is the last use of both.
        unsafe {
            c::destroy_workqueue(self.inner().queue);
            drop(KBox::from_raw(self.0.as_ptr()));
        }
    }
}
