// SPDX-License-Identifier: GPL-2.0

//! Names: looking up, listing, creating, linking, removing and renaming.

use super::{
    attributes, c, file,
    inode_cache::Draft,
    system::{c_string, status},
    Exclusive, FileSystem, Inode, InodeRef, Metadata, Operations, Template,
};
use core::{marker::PhantomData, mem::zeroed, slice};
use kernel::{ffi::c_int, prelude::*};

/// Operations on directories.
///
/// The VFS has checked permissions and locked the inodes. The filesystem brings the link counts,
/// sizes and times of the VFS inodes up to date.
pub(crate) trait DirectoryOperations: FileSystem {
    /// Finds a name.
    fn lookup(directory: &Inode<Self>, name: &[u8]) -> Result<Option<InodeRef<Self>>>;

    /// Finds the directory that holds `directory`.
    fn parent(directory: &Inode<Self>) -> Result<InodeRef<Self>>;

    /// Lists entries from the listing's position. The two dot entries have had positions 0 and 1.
    fn list(directory: &Inode<Self>, listing: &mut Listing<'_>) -> Result;

    /// Creates an inode under `name`.
    fn create(
        directory: &Exclusive<'_, Self>,
        name: &[u8],
        template: &Template<'_>,
    ) -> Result<(Self::Node, Metadata)>;

    /// Creates an inode that has no name. The directory is not locked.
    fn create_unnamed(
        directory: &Inode<Self>,
        template: &Template<'_>,
    ) -> Result<(Self::Node, Metadata)>;

    /// Gives `inode` another name.
    fn link(directory: &Exclusive<'_, Self>, name: &[u8], inode: &Exclusive<'_, Self>) -> Result;

    /// Removes a name of a file, or an empty directory.
    fn unlink(directory: &Exclusive<'_, Self>, name: &[u8], inode: &Exclusive<'_, Self>) -> Result;

    /// Moves or exchanges names.
    fn rename(rename: &Rename<'_, Self>) -> Result;
}

/// The arguments of a rename.
pub(crate) struct Rename<'a, F: FileSystem> {
    pub(crate) inode: &'a Inode<F>,
    pub(crate) from: (&'a Exclusive<'a, F>, &'a [u8]),
    pub(crate) to: (&'a Exclusive<'a, F>, &'a [u8]),
    /// The inode again, if it is a regular file. The VFS does not lock every directory that moves.
    pub(crate) file: Option<&'a Exclusive<'a, F>>,
    /// What loses the new name, unless this is an exchange.
    pub(crate) replaced: Option<&'a Exclusive<'a, F>>,
    pub(crate) kind: RenameKind<'a, F>,
}

/// What becomes of the old name.
pub(crate) enum RenameKind<'a, F: FileSystem> {
    /// It goes.
    Move,
    /// It names a new inode, which hides a lower layer's file from overlayfs.
    Whiteout(Template<'a>),
    /// It names this, which had the new name.
    Exchange(&'a Inode<F>),
}

/// One call of `getdents`.
///
/// # Invariants
///
/// `context` is that of the callback that made the listing.
pub(crate) struct Listing<'a> {
    context: *mut c::dir_context,
    /// The filesystem's to use. It is zero after an open or a rewind, and kept between calls.
    pub(crate) mark: &'a mut usize,
}

impl Listing<'_> {
    /// Where to go on from.
    pub(crate) fn position(&self) -> u64 {
        // SAFETY: By the invariants.
        unsafe { (*self.context).pos as u64 }
    }

    /// Adds an entry whose type is that of `mode`. False if there is no room for it.
    pub(crate) fn add(&mut self, position: u64, name: &[u8], number: u64, mode: u16) -> bool {
        if name.len() > c::NAME_MAX as usize {
            // Readers within the kernel copy it to a buffer of that size.
            return false;
        }
        let kind = u32::from((mode & c::S_IFMT) >> 12);
        let position = position.min(i64::MAX as u64 - 1) as i64;
        // SAFETY: By the invariants. The name is readable.
        unsafe {
            (*self.context).pos = position;
            let added = c::dir_emit(self.context, name.as_ptr(), name.len() as c_int, number, kind);
            (*self.context).pos += i64::from(added);
            added
        }
    }
}

/// # Safety
///
/// The dentry's name must not change during `'a`, as when its parent is locked.
unsafe fn name<'a>(dentry: *mut c::dentry) -> &'a [u8] {
    // SAFETY: By the requirement.
    unsafe {
        let name = c::compat_dentry_name(dentry);
        slice::from_raw_parts((*name).name, (*name).__bindgen_anon_1.__bindgen_anon_1.len as usize)
    }
}

#[cfg(not(HAVE_MKDIR_DENTRY))]
use {c_int as MkdirStatus, status as mkdir_status};

/// An error, or null for the dentry that was given.
#[cfg(HAVE_MKDIR_DENTRY)]
type MkdirStatus = *mut c::dentry;

#[cfg(HAVE_MKDIR_DENTRY)]
fn mkdir_status(result: Result) -> MkdirStatus {
    result.map_or_else(Error::to_ptr, |()| core::ptr::null_mut())
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const INODE: &'static c::inode_operations = &c::inode_operations {
        lookup: Some(Self::lookup),
        create: Some(Self::create),
        mkdir: Some(Self::mkdir),
        mknod: Some(Self::mknod),
        symlink: Some(Self::symlink),
        tmpfile: Some(Self::tmpfile),
        link: Some(Self::link),
        unlink: Some(Self::unlink),
        rmdir: Some(Self::unlink),
        rename: Some(Self::rename),
        ..attributes::Table::<F>::WITH_FLAGS
    };
    pub(super) const FILE: &'static c::file_operations = &c::file_operations {
        open: Some(Self::open),
        llseek: Some(c::generic_file_llseek),
        read: Some(c::generic_read_dir),
        iterate_shared: Some(Self::iterate),
        fsync: Some(file::Table::<F>::fsync),
        unlocked_ioctl: Some(file::Table::<F>::ioctl),
        compat_ioctl: Some(file::Table::<F>::compat_ioctl),
        #[cfg(CONFIG_FILE_LOCKING)]
        setlease: Some(c::generic_setlease),
        // SAFETY: The other callbacks are optional, and the mount pins the module.
        ..unsafe { zeroed() }
    };

    fn sync_if_required(directory: &Inode<F>) -> Result {
        // SAFETY: The inode is alive.
        if unsafe { c::rust_is_dirsync(directory.raw()) } {
            F::sync_metadata(directory)?;
        }
        Ok(())
    }

    unsafe extern "C" fn open(directory: *mut c::inode, _file: *mut c::file) -> c_int {
        // SAFETY: By the callback contract.
        file::tell_of_loss(unsafe { Inode::<F>::from_raw(directory) });
        0
    }

    unsafe extern "C" fn lookup(
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        _flags: u32,
    ) -> *mut c::dentry {
        // SAFETY: By the callback contract. `d_splice_alias` takes the count, null or an error.
        unsafe {
            let found = F::lookup(Inode::from_raw(directory), name(dentry));
            c::d_splice_alias(InodeRef::into_raw_result(found), dentry)
        }
    }

    unsafe extern "C" fn iterate(file: *mut c::file, context: *mut c::dir_context) -> c_int {
        // SAFETY: By the callback contract `f_pos_lock` gives us the file's private word.
        unsafe {
            let mark = &mut *(&raw mut (*file).private_data).cast::<usize>();
            if (*context).pos == 0 {
                *mark = 0;
            }
            if !c::dir_emit_dots(file, context) {
                return 0;
            }
            status(F::list(Inode::from_raw((*file).f_inode), &mut Listing { context, mark }))
        }
    }

    /// # Safety
    ///
    /// As for `mknod`.
    unsafe fn make(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
        device: u32,
        target: &[u8],
    ) -> Result {
        // SAFETY: The directory is locked and the dentry is negative. `d_instantiate_new` takes
        // the new inode's count and unlocks it.
        unsafe {
            let directory = Inode::<F>::from_raw(directory).assume_locked();
            let (draft, template) =
                Draft::new(idmap, &directory, c::compat_dentry_name(dentry), mode)?;
            let template = Template { device, target, ..template };
            let (node, metadata) = F::create(&directory, name(dentry), &template)?;
            c::d_instantiate_new(dentry, draft.insert(node, &metadata)?);
            Self::sync_if_required(&directory)
        }
    }

    unsafe extern "C" fn create(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
        #[cfg(not(HAVE_CREATE_WITHOUT_EXCL))] _exclusive: bool,
    ) -> c_int {
        // SAFETY: By the callback contract.
        status(unsafe { Self::make(idmap, directory, dentry, mode | c::S_IFREG, 0, &[]) })
    }

    unsafe extern "C" fn mkdir(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
    ) -> MkdirStatus {
        // SAFETY: By the callback contract.
        mkdir_status(unsafe { Self::make(idmap, directory, dentry, mode | c::S_IFDIR, 0, &[]) })
    }

    unsafe extern "C" fn mknod(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
        device: c::dev_t,
    ) -> c_int {
        // SAFETY: By the callback contract.
        status(unsafe {
            Self::make(idmap, directory, dentry, mode, c::new_encode_dev(device), &[])
        })
    }

    unsafe extern "C" fn symlink(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        target: *const u8,
    ) -> c_int {
        // SAFETY: By the callback contract. The target is a string.
        status(unsafe {
            let target = c_string(target).to_bytes();
            Self::make(idmap, directory, dentry, c::S_IFLNK | 0o777, 0, target)
        })
    }

    unsafe extern "C" fn tmpfile(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        file: *mut c::file,
        mode: u16,
    ) -> c_int {
        // SAFETY: By the callback contract. `d_tmpfile` takes the new inode's count.
        status((|| unsafe {
            let directory = Inode::<F>::from_raw(directory);
            let name = c::compat_dentry_name(c::compat_file_dentry(file));
            let (draft, template) = Draft::new(idmap, directory, name, mode)?;
            let (node, metadata) = F::create_unnamed(directory, &template)?;
            // `d_tmpfile` drops one link.
            let inode = draft.insert(node, &Metadata { links: 1, ..metadata })?;
            c::d_tmpfile(file, inode);
            c::unlock_new_inode(inode);
            kernel::error::to_result(c::finish_open_simple(file, 0))
        })())
    }

    unsafe extern "C" fn link(
        existing: *mut c::dentry,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
    ) -> c_int {
        // SAFETY: By the callback contract both inodes are locked. The new dentry gets a count.
        status((|| unsafe {
            let directory = Inode::<F>::from_raw(directory).assume_locked();
            let inode = (*existing).d_inode;
            F::link(&directory, name(dentry), &Inode::from_raw(inode).assume_locked())?;
            c::ihold(inode);
            c::d_instantiate(dentry, inode);
            Self::sync_if_required(&directory)
        })())
    }

    unsafe extern "C" fn unlink(directory: *mut c::inode, dentry: *mut c::dentry) -> c_int {
        // SAFETY: By the callback contract both inodes are locked.
        let (directory, name, inode) = unsafe {
            let directory = Inode::<F>::from_raw(directory).assume_locked();
            (directory, name(dentry), Inode::from_raw((*dentry).d_inode).assume_locked())
        };
        status(
            F::unlink(&directory, name, &inode).and_then(|()| Self::sync_if_required(&directory)),
        )
    }

    unsafe extern "C" fn rename(
        idmap: *mut c::mnt_idmap,
        old_directory: *mut c::inode,
        old: *mut c::dentry,
        new_directory: *mut c::inode,
        new: *mut c::dentry,
        flags: u32,
    ) -> c_int {
        // The VFS has seen to `RENAME_NOREPLACE`.
        if flags & !(c::RENAME_NOREPLACE | c::RENAME_EXCHANGE | c::RENAME_WHITEOUT) != 0 {
            return EINVAL.to_errno();
        }
        // SAFETY: By the callback contract both directories are locked, and so are a file that
        // moves and whatever is replaced. `old` is positive, and so is `new` in an exchange.
        status((|| unsafe {
            let from = Inode::<F>::from_raw(old_directory).assume_locked();
            let to = Inode::<F>::from_raw(new_directory).assume_locked();
            let (inode, target) = (Inode::<F>::from_raw((*old).d_inode), (*new).d_inode);
            let exchanges = flags & c::RENAME_EXCHANGE != 0;
            let kind = if exchanges {
                RenameKind::Exchange(Inode::from_raw(target))
            } else if flags & c::RENAME_WHITEOUT != 0 {
                RenameKind::Whiteout(
                    Draft::new(idmap, &from, c::compat_dentry_name(old), c::S_IFCHR)?.1,
                )
            } else {
                RenameKind::Move
            };
            let file = inode.is_regular().then(|| inode.assume_locked());
            let replaced =
                (!exchanges && !target.is_null()).then(|| Inode::from_raw(target).assume_locked());
            F::rename(&Rename {
                inode,
                from: (&from, name(old)),
                to: (&to, name(new)),
                file: file.as_deref(),
                replaced: replaced.as_deref(),
                kind,
            })?;
            Self::sync_if_required(&from).and_then(|()| Self::sync_if_required(&to))
        })())
    }
}
