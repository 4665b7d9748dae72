// SPDX-License-Identifier: GPL-2.0

//! Making the filesystem known to the kernel, and the state that lasts as long as the module.

use super::{c, inode_cache, mount, Operations};
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    mem::MaybeUninit,
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{error::to_result, prelude::*};

/// It holds lockdep keys, so it must be a static.
struct FileSystemType(UnsafeCell<MaybeUninit<c::file_system_type>>);

// SAFETY: Only the one `Registration` writes to it, before the kernel has its address.
unsafe impl Sync for FileSystemType {}

static TYPE: FileSystemType = FileSystemType(UnsafeCell::new(MaybeUninit::zeroed()));
static GLOBAL: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());
static INODE_CACHE: AtomicPtr<c::kmem_cache> = AtomicPtr::new(ptr::null_mut());

/// The module's one filesystem type. Dropped before the module's exit, it frees nothing.
///
/// # Invariants
///
/// `GLOBAL` is a leaked box of `F::Global`, and `INODE_CACHE` is null or a cache of `Inode<F>`.
/// Both outlive every mount context and superblock, as those keep the module from exiting.
pub(crate) struct Registration<F: Operations> {
    /// The module, once the kernel has the type.
    registered_by: Option<&'static ThisModule>,
    _filesystem: PhantomData<F>,
}

impl<F: Operations> Registration<F> {
    /// Registers `F`. Every mount will see `global`.
    pub(crate) fn new(module: &'static ThisModule, global: F::Global) -> Result<Self> {
        let mut global = KBox::new(global, GFP_KERNEL)?;
        let address = ptr::from_mut::<F::Global>(&mut global).cast();
        GLOBAL
            .compare_exchange(ptr::null_mut(), address, Ordering::AcqRel, Ordering::Acquire)
            .map_err(|_| EBUSY)?;
        KBox::leak(global);
        let mut registration = Self { registered_by: None, _filesystem: PhantomData };
        INODE_CACHE.store(inode_cache::create::<F>()?, Ordering::Release);

        let raw = TYPE.0.get().cast::<c::file_system_type>();
        // SAFETY: Winning `GLOBAL` made us the only user of `TYPE`, which is valid when zeroed.
        unsafe {
            (*raw).name = F::NAME.as_ptr().cast();
            (*raw).owner = module.as_ptr().cast();
            (*raw).fs_flags = c::FS_REQUIRES_DEV | c::FS_ALLOW_IDMAP;
            (*raw).init_fs_context = Some(mount::Table::<F>::init_context);
            (*raw).kill_sb = Some(mount::Table::<F>::kill_superblock);
            to_result(c::register_filesystem(raw))?;
        }
        registration.registered_by = Some(module);
        Ok(registration)
    }
}

impl<F: Operations> Drop for Registration<F> {
    fn drop(&mut self) {
        if let Some(module) = self.registered_by {
            // SAFETY: The type is registered, and a module's own code can always use its record.
            let may_be_mounted = unsafe {
                c::unregister_filesystem(TYPE.0.get().cast());
                module.as_ptr().is_null() || c::rust_module_is_live(module.as_ptr().cast())
            };
            if may_be_mounted {
                return;
            }
        }
        // SAFETY: By the invariants nothing uses these any more, except inodes that wait for an
        // RCU grace period to be freed. The barrier waits for those.
        unsafe {
            c::rcu_barrier();
            c::kmem_cache_destroy(INODE_CACHE.swap(ptr::null_mut(), Ordering::AcqRel));
            drop(KBox::from_raw(
                GLOBAL.swap(ptr::null_mut(), Ordering::AcqRel).cast::<F::Global>(),
            ));
        }
    }
}

/// # Safety
///
/// `F` must be registered, and stay so for `'a`.
pub(super) unsafe fn global<'a, F: Operations>() -> &'a F::Global {
    // SAFETY: By the requirement and the invariants of `Registration`.
    unsafe { &*GLOBAL.load(Ordering::Acquire).cast() }
}

/// The slab cache of the registered filesystem's inodes.
pub(super) fn inode_cache() -> *mut c::kmem_cache {
    INODE_CACHE.load(Ordering::Acquire)
}
