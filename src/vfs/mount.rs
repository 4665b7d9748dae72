// SPDX-License-Identifier: GPL-2.0

//! Mounting, remounting and unmounting: `fs_context` and the superblock's birth and death.

use super::{
    c, export,
    gate::Gate,
    registration,
    superblock::{self, State},
    system::{c_string, log_error, status},
    writeback::Completions,
    xattr, Device, DeviceNumber, FileSystem, InodeRef, Operations, SuperBlock, Worker, BLOCK_SIZE,
};
use core::ffi::CStr;
use core::{fmt, marker::PhantomData, mem::zeroed, ops::RangeInclusive, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    ffi::c_int,
    prelude::*,
    sync::Arc,
};

/// How a filesystem is mounted. Dropping it is the last step of unmounting.
pub(crate) trait MountOperations: FileSystem {
    /// The name that `mount -t` takes.
    const NAME: &'static CStr;
    /// The name of the slab cache of inodes.
    const INODE_CACHE_NAME: &'static CStr;

    /// State that all mounts share.
    type Global: Send + Sync;
    /// The options of one mount or remount.
    type Options: Default + Send;

    /// Takes in one option.
    fn parse_option(
        options: &mut Self::Options,
        key: &[u8],
        value: Option<&[u8]>,
        log: &MountLog,
    ) -> Result;

    /// Whether to make a new superblock with an anonymous device number, and not the device's own.
    fn is_anonymous(options: &Self::Options) -> bool;

    /// Opens the filesystem without writing to it.
    fn open(request: &MountRequest<'_, Self>) -> Result<(Self, Arc<Device>, Limits)>;

    /// Returns the root directory.
    fn root(superblock: &SuperBlock<Self>, log: &MountLog) -> Result<InodeRef<Self>>;

    /// Applies `options` and becomes writable or not: the last step of a mount, or a remount.
    ///
    /// Dirty data has been written before a remount.
    fn configure(
        superblock: &SuperBlock<Self>,
        options: &Self::Options,
        read_only: bool,
        log: &MountLog,
    ) -> Result;
}

/// What is to be mounted.
pub(crate) struct MountRequest<'a, F: MountOperations> {
    pub(crate) global: &'a F::Global,
    pub(crate) device: DeviceNumber,
    pub(crate) options: &'a F::Options,
    pub(crate) read_only: bool,
    pub(crate) log: &'a MountLog,
}

/// What the VFS must know about a volume.
pub(crate) struct Limits {
    pub(crate) magic: u32,
    pub(crate) uuid: [u8; 16],
    pub(crate) file_size: u64,
    pub(crate) links: u32,
    pub(crate) seconds: RangeInclusive<i64>,
}

/// Where to say why a mount failed.
///
/// # Invariants
///
/// The pointer is the context of the callback that made the log.
pub(crate) struct MountLog(*mut c::fs_context);

impl MountLog {
    /// Whether the caller is trying one filesystem after another, and expects most to refuse.
    pub(crate) fn is_probing(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { (*self.0).sb_flags as usize & c::SB_SILENT != 0 }
    }

    /// Sends `message` to the mounting program and the kernel's log, and returns `error`.
    pub(crate) fn fail(&self, error: Error, message: fmt::Arguments<'_>) -> Error {
        // SAFETY: By the invariants. The source is null or a string.
        let (source, log) = unsafe { ((*self.0).source, (*self.0).log) };
        // SAFETY: As above.
        let source = (!source.is_null()).then(|| unsafe { c_string(source) });
        log_error(source.unwrap_or(c"mount"), message);
        if !log.log.is_null() {
            let format = c"%pA".as_ptr().cast();
            // SAFETY: The log is the context's, and the format takes one `fmt::Arguments`.
            unsafe { c::logfc(log.log, log.prefix, b'e', format, &raw const message) };
        }
        error
    }

    /// Fails the mount of a device that is frozen.
    pub(crate) fn refuse_frozen(&self) -> Error {
        self.fail(EBUSY, format_args!("the device is frozen; thaw or resume it first"))
    }
}

/// Whether the superblock has its device's number, and not an anonymous one.
///
/// # Safety
///
/// `raw` must be a superblock.
unsafe fn has_device_number(raw: *mut c::super_block) -> bool {
    // SAFETY: By the requirement. Block devices never have the major number zero.
    unsafe { (*raw).s_dev >> c::MINORBITS != 0 }
}

/// A context's `fs_private` is a leaked box of `F::Options`.
pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    const CONTEXT: &'static c::fs_context_operations = &c::fs_context_operations {
        free: Some(Self::free_context),
        parse_param: Some(Self::parse_parameter),
        get_tree: Some(Self::get_tree),
        reconfigure: Some(Self::reconfigure),
        // SAFETY: The other callbacks are optional.
        ..unsafe { zeroed() }
    };

    pub(super) unsafe extern "C" fn init_context(context: *mut c::fs_context) -> c_int {
        let Ok(options) = KBox::new(F::Options::default(), GFP_KERNEL) else {
            return ENOMEM.to_errno();
        };
        // SAFETY: By the callback contract the context is new and ours.
        unsafe {
            (*context).fs_private = KBox::into_raw(options).cast();
            (*context).ops = Self::CONTEXT;
        }
        0
    }

    unsafe extern "C" fn free_context(context: *mut c::fs_context) {
        // SAFETY: By the callback contract this undoes one successful `init_context`.
        drop(unsafe { KBox::from_raw((*context).fs_private.cast::<F::Options>()) });
    }

    unsafe extern "C" fn parse_parameter(
        context: *mut c::fs_context,
        parameter: *mut c::fs_parameter,
    ) -> c_int {
        // SAFETY: By the callback contract we have the context to ourselves, the key is a string,
        // and so is the value if its type says so.
        let (options, key, value) = unsafe {
            let value = ((*parameter).type_() == c::fs_value_type_fs_value_is_string)
                .then(|| c_string((*parameter).__bindgen_anon_1.string).to_bytes());
            (&mut *(*context).fs_private.cast(), c_string((*parameter).key), value)
        };
        if key.to_bytes() == b"source" {
            return ENOPARAM.to_errno();
        }
        status(F::parse_option(options, key.to_bytes(), value, &MountLog(context)))
    }

    unsafe extern "C" fn get_tree(context: *mut c::fs_context) -> c_int {
        // SAFETY: By the callback contract.
        status(unsafe { Self::find_or_mount(context) })
    }

    /// # Safety
    ///
    /// As for `get_tree`.
    unsafe fn find_or_mount(context: *mut c::fs_context) -> Result {
        let log = MountLog(context);
        let mut number = 0;
        // SAFETY: The context is ours. `sget` returns a superblock with an active reference and
        // `s_umount` held, which go to our caller on success and are dropped here on failure.
        unsafe {
            if (*context).source.is_null() {
                return Err(log.fail(EINVAL, format_args!("name a block device to mount")));
            }
            let found = to_result(c::lookup_bdev((*context).source, &mut number));
            // A node with the major number zero would match an anonymous superblock.
            found.and((number >> c::MINORBITS != 0).then_some(()).ok_or(ENXIO)).map_err(
                |error| {
                    log.fail(
                        error,
                        format_args!("cannot find the block device; an image needs -o loop"),
                    )
                },
            )?;
            let request = MountRequest::<F> {
                global: registration::global::<F>(),
                device: DeviceNumber(number),
                options: &*(*context).fs_private.cast(),
                read_only: (*context).sb_flags as usize & c::SB_RDONLY != 0,
                log: &log,
            };
            let raw = from_err_ptr(if F::is_anonymous(request.options) {
                c::sget_fc(context, None, Some(c::set_anon_super_fc))
            } else {
                c::sget_dev(context, number)
            })?;
            let result = if (*raw).s_root.is_null() {
                Self::fill(raw, &request)
            } else if request.read_only != ((*raw).s_flags & c::SB_RDONLY != 0) {
                let state = if request.read_only { "read-write" } else { "read-only" };
                Err(log.fail(EBUSY, format_args!("already mounted {state}; remount it instead")))
            } else {
                Ok(())
            };
            match result {
                Ok(()) => (*context).root = c::dget((*raw).s_root),
                Err(_) => c::deactivate_locked_super(raw),
            }
            result
        }
    }

    /// # Safety
    ///
    /// `raw` must be a new superblock of `F`, with `s_umount` held.
    unsafe fn fill(raw: *mut c::super_block, request: &MountRequest<'_, F>) -> Result {
        let (filesystem, device, limits) = F::open(request)?;
        let completions = Worker::new(F::NAME, device.name(), Completions::new::<F>())?;
        let verifiers = super::verified_cache::Verifiers::new(device.name())?;
        let state = State { completions, verifiers, gate: Gate::new()?, device, filesystem };
        let state = KBox::leak(KBox::new(state, GFP_KERNEL)?);
        let device = &*state.device;
        // SAFETY: Nobody else uses the superblock yet. `kill_superblock` frees the state, after
        // taking the superblock back from the device.
        let superblock = unsafe {
            Self::describe(raw, device, &limits);
            (*raw).s_fs_info = ptr::from_ref::<State<F>>(state).cast_mut().cast();
            if has_device_number(raw) {
                device.set_superblock(raw);
                if device.is_frozen() {
                    return Err(request.log.refuse_frozen());
                }
            }
            SuperBlock::<F>::from_raw(raw)
        };
        let root = F::root(superblock, request.log)?;
        // SAFETY: As above. `d_make_root` takes the reference, even if it fails.
        unsafe {
            (*raw).s_root = c::d_make_root(root.into_raw());
            if (*raw).s_root.is_null() {
                return Err(ENOMEM);
            }
            F::configure(superblock, request.options, request.read_only, request.log)?;
            (*raw).s_flags |= c::SB_ACTIVE;
        }
        Ok(())
    }

    /// # Safety
    ///
    /// As for `fill`. The device must stay open until the superblock is killed.
    unsafe fn describe(raw: *mut c::super_block, device: &Device, limits: &Limits) {
        // SAFETY: By the requirements. `generic_shutdown_super` drops the reference to the bdi.
        unsafe {
            (*raw).s_bdev = device.raw;
            (*raw).s_bdi = c::bdi_get((*(*device.raw).bd_disk).bdi);
            if c::bdev_stable_writes(device.raw) {
                (*raw).s_iflags |= c::SB_I_STABLE_WRITES;
            }
            let name = device.name().to_bytes_with_nul();
            (&mut (*raw).s_id)[..name.len()].copy_from_slice(name);
            c::super_set_uuid(raw, limits.uuid.as_ptr(), limits.uuid.len() as u32);
            (*raw).s_blocksize = BLOCK_SIZE;
            (*raw).s_blocksize_bits = BLOCK_SIZE.ilog2() as u8;
            (*raw).s_magic = limits.magic as usize;
            (*raw).s_maxbytes = super::system::to_offset(limits.file_size);
            (*raw).s_max_links = limits.links;
            (*raw).s_time_gran = 1;
            (*raw).s_time_min = *limits.seconds.start();
            (*raw).s_time_max = *limits.seconds.end();
            (*raw).s_flags |= c::SB_NOSEC | c::SB_POSIXACL;
            (*raw).s_iflags |= c::SB_I_CGROUPWB;
            (*raw).s_op = superblock::Table::<F>::SUPER;
            (*raw).s_export_op = export::Table::<F>::EXPORT;
            (*raw).s_xattr = xattr::Table::<F>::HANDLERS.as_ptr();
        }
    }

    unsafe extern "C" fn reconfigure(context: *mut c::fs_context) -> c_int {
        // SAFETY: By the callback contract the context is ours, and its root is that of a mounted
        // superblock whose `s_umount` is held.
        unsafe {
            let raw = (*(*context).root).d_sb;
            let changed = (*context).sb_flags_mask as usize;
            let flags = ((*raw).s_flags & !changed) | ((*context).sb_flags as usize & changed);
            // A failure stays with the files that it hit, and must not prevent going read-only.
            c::sync_filesystem(raw);
            status(F::configure(
                SuperBlock::from_raw(raw),
                &*(*context).fs_private.cast(),
                flags & c::SB_RDONLY != 0,
                &MountLog(context),
            ))
        }
    }

    pub(super) unsafe extern "C" fn kill_superblock(raw: *mut c::super_block) {
        // SAFETY: By the callback contract this is the superblock's end. Its state is null or the
        // box from `fill`, and nothing uses that once the inodes are gone.
        unsafe {
            let state = (*raw).s_fs_info.cast::<State<F>>();
            if has_device_number(raw) {
                c::generic_shutdown_super(raw);
            } else {
                c::kill_anon_super(raw);
            }
            if state.is_null() {
                return;
            }
            let State { completions, device, filesystem, .. } =
                KBox::into_inner(KBox::from_raw(state));
            drop(completions);
            if has_device_number(raw) {
                device.set_superblock(ptr::null_mut());
            }
            // The filesystem's reference goes last, so that it decides when the device closes.
            drop(device);
            drop(filesystem);
        }
    }
}
