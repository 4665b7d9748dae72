// SPDX-License-Identifier: GPL-2.0

//! How inodes enter and leave the cache: by lookup or creation, and by eviction.

use super::{
    acl, attributes, c, directory, errno, file, page_cache, registration, system::to_offset, xattr,
    FileSystem, Inode, InodeRef, List, Metadata, Operations, SuperBlock,
};
use core::{
    ffi::c_void,
    marker::PhantomData,
    mem::ManuallyDrop,
    ptr::{self, NonNull},
};
use kernel::{error::to_result, prelude::*};

/// Makes the slab cache for `Inode<F>`.
pub(super) fn create<F: Operations>() -> Result<*mut c::kmem_cache> {
    unsafe extern "C" fn construct(object: *mut c_void) {
        // SAFETY: The object is new, and starts with an `inode`.
        unsafe { c::inode_init_once(object.cast()) };
    }
    let (size, alignment) = (size_of::<Inode<F>>() as u32, align_of::<Inode<F>>() as u32);
    let (name, flags) = (F::INODE_CACHE_NAME, c::SLAB_RECLAIM_ACCOUNT | c::SLAB_ACCOUNT);
    // SAFETY: The name is a string, and the constructor suits the objects.
    let cache = unsafe {
        c::rust_kmem_cache_create(name.as_ptr().cast(), size, alignment, flags, Some(construct))
    };
    (!cache.is_null()).then_some(cache).ok_or(ENOMEM)
}

/// # Safety
///
/// `raw` must be the start of an `Inode<F>`.
unsafe fn node_slot<F: FileSystem>(raw: *mut c::inode) -> *mut Option<F::Node> {
    // SAFETY: By the requirement. `UnsafeCell` is transparent.
    unsafe { (&raw mut (*raw.cast::<Inode<F>>()).node).cast() }
}

pub(super) unsafe extern "C" fn allocate<F: Operations>(raw: *mut c::super_block) -> *mut c::inode {
    // SAFETY: By the callback contract `F` is registered, so the cache holds `Inode<F>`s.
    unsafe {
        let inode = c::rust_alloc_inode(raw, registration::inode_cache()).cast::<c::inode>();
        if !inode.is_null() {
            node_slot::<F>(inode).write(None);
            let whole = inode.cast::<Inode<F>>();
            (&raw mut (*whole).rewritten_after).write(0.into());
            (&raw mut (*whole).being_cloned).write(false.into());
        }
        inode
    }
}

pub(super) unsafe extern "C" fn evict<F: Operations>(raw: *mut c::inode) {
    // SAFETY: By the callback contract nobody else can reach the inode, once its writeback has
    // been waited for. It has no node if it was never filled in.
    unsafe {
        c::truncate_inode_pages_final(&raw mut (*raw).i_data);
        if (*node_slot::<F>(raw)).is_some() {
            F::evict(Inode::from_raw(raw));
            // Nothing keeps the filesystem from dirtying pages there, and none may stay.
            c::truncate_inode_pages(&raw mut (*raw).i_data, 0);
            *node_slot::<F>(raw) = None;
        }
        c::clear_inode(raw);
    }
}

pub(super) unsafe extern "C" fn free(raw: *mut c::inode) {
    // SAFETY: By the callback contract a grace period has passed since the last use. A symbolic
    // link's `i_link` is null or the copy that `get_link` made.
    unsafe {
        if (*raw).i_mode & c::S_IFMT == c::S_IFLNK {
            c::kfree((*c::compat_inode_link(raw)).cast());
        }
        c::kmem_cache_free(registration::inode_cache(), raw.cast());
    }
}

/// Gives a new inode its attributes and operations, but not yet its node.
///
/// # Safety
///
/// `raw` must be an inode of `F` that nobody else uses yet.
unsafe fn describe<F: Operations>(raw: *mut c::inode, metadata: &Metadata) -> Result {
    // SAFETY: By the requirement.
    unsafe {
        match metadata.mode & c::S_IFMT {
            c::S_IFREG => {
                (*raw).i_op = attributes::Table::<F>::FILE;
                (*raw).__bindgen_anon_3.i_fop = file::Table::<F>::FILE;
                (*raw).i_data.a_ops = page_cache::Table::<F>::ADDRESS_SPACE;
                c::mapping_set_large_folios(&raw mut (*raw).i_data);
            }
            c::S_IFDIR => {
                (*raw).i_op = directory::Table::<F>::INODE;
                (*raw).__bindgen_anon_3.i_fop = directory::Table::<F>::FILE;
            }
            c::S_IFLNK => (*raw).i_op = attributes::Table::<F>::SYMLINK,
            c::S_IFCHR | c::S_IFBLK | c::S_IFIFO | c::S_IFSOCK => {
                (*raw).i_op = attributes::Table::<F>::SPECIAL;
                c::init_special_inode(raw, metadata.mode, c::new_decode_dev(metadata.device));
            }
            _ => return Err(errno::corrupt()),
        }
        (*raw).i_mode = metadata.mode;
        (*raw).i_generation = metadata.generation;
        (*raw).i_size = to_offset(metadata.size);
        // The filesystem cannot be mounted in a user namespace, so its ids are the kernel's.
        (*raw).i_uid.val = metadata.uid;
        (*raw).i_gid.val = metadata.gid;
        c::set_nlink(raw, metadata.links);
        c::inode_set_atime_to_ts(raw, metadata.times.accessed.into());
        c::inode_set_mtime_to_ts(raw, metadata.times.modified.into());
        c::inode_set_ctime_to_ts(raw, metadata.times.changed.into());
        if metadata.flags != 0 {
            attributes::apply_flags(raw, metadata.flags);
        }
        if !metadata.has_xattrs {
            c::cache_no_acl(raw);
            c::inode_has_no_xattr(raw);
        }
    }
    Ok(())
}

impl<F: Operations> SuperBlock<F> {
    /// Finds an inode in the cache, or else puts there what `load` reads.
    pub(crate) fn inode(
        &self,
        number: u64,
        load: impl FnOnce() -> Result<(F::Node, Metadata)>,
    ) -> Result<InodeRef<F>> {
        // SAFETY: The superblock is alive.
        let inode = NonNull::new(unsafe { c::iget_locked(self.raw(), number as _) });
        let inode = inode.ok_or(ENOMEM)?;
        let raw = inode.as_ptr();
        // SAFETY: We have a count. A new inode is ours alone until it is unlocked, and one that
        // is not new has a node, because those that fail are taken out of the hash table.
        unsafe {
            if c::compat_inode_is_new(raw) {
                let node = load()
                    .and_then(|(node, metadata)| describe::<F>(raw, &metadata).map(|()| node))
                    .inspect_err(|_| c::iget_failed(raw))?;
                *node_slot::<F>(raw) = Some(node);
                Inode::<F>::from_raw(raw).choose_stable_writes();
                c::unlock_new_inode(raw);
            }
            Ok(InodeRef::from_raw(inode))
        }
    }
}

/// An inode to create, with what it inherits from its directory and the calling task.
pub(crate) struct Template<'a> {
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// As `new_encode_dev` gives it.
    pub(crate) device: u32,
    /// A symbolic link's target.
    pub(crate) target: &'a [u8],
    /// ACLs and security labels, as full names and values.
    pub(crate) xattrs: List<(List<u8>, List<u8>)>,
}

/// An inode that is allocated before the filesystem changes, so that nothing can fail after.
///
/// # Invariants
///
/// It owns the one count of an unhashed inode of `F` that has no node.
pub(super) struct Draft<F>(NonNull<c::inode>, PhantomData<F>);

impl<F: Operations> Draft<F> {
    /// # Safety
    ///
    /// `idmap` and `name` must be valid.
    pub(super) unsafe fn new<'a>(
        idmap: *mut c::mnt_idmap,
        directory: &Inode<F>,
        name: *const c::qstr,
        mode: u16,
    ) -> Result<(Self, Template<'a>)> {
        // SAFETY: The superblock is alive.
        let inode = NonNull::new(unsafe { c::new_inode(directory.superblock().raw()) });
        let draft = Self(inode.ok_or(ENOMEM)?, PhantomData);
        let raw = draft.0.as_ptr();
        let mut xattrs = List::default();
        // SAFETY: By the requirements and the invariants.
        unsafe {
            c::inode_init_owner(idmap, raw, directory.raw(), mode);
            (*raw).i_mode = acl::inherit(directory, (*raw).i_mode, &mut xattrs)?;
            xattr::security_labels(raw, directory.raw(), name, &mut xattrs)?;
            let (mode, uid, gid) = ((*raw).i_mode, (*raw).i_uid.val, (*raw).i_gid.val);
            Ok((draft, Template { mode, uid, gid, device: 0, target: &[], xattrs }))
        }
    }

    /// Puts the inode into the cache, still marked new: the caller must unlock it.
    pub(super) fn insert(self, node: F::Node, metadata: &Metadata) -> Result<*mut c::inode> {
        let raw = self.0.as_ptr();
        // SAFETY: By the invariants. Those who find it in the hash table wait until it is unlocked.
        unsafe {
            // The VFS goes on to use the inode as the type that it asked for.
            if ((*raw).i_mode ^ metadata.mode) & c::S_IFMT != 0 {
                return Err(errno::corrupt());
            }
            describe::<F>(raw, metadata)?;
            (*raw).i_ino = metadata.number as _;
            // Only a damaged directory can have led somebody to this number already.
            to_result(c::insert_inode_locked(raw)).map_err(|_| errno::corrupt())?;
            ptr::write(node_slot::<F>(raw), Some(node));
            Inode::<F>::from_raw(raw).choose_stable_writes();
        }
        Ok(ManuallyDrop::new(self).0.as_ptr())
    }
}

impl<F> Drop for Draft<F> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the count is ours.
        unsafe { c::iput(self.0.as_ptr()) };
    }
}
