// SPDX-License-Identifier: GPL-2.0

//! Translates between `fuser`'s types and [`Files`].

use super::convert::{attr, caller, file_type, generation, open_flags, timestamp};
use super::files::{refuse, Files, Result, Status};
use super::names::Wish;
use fuser::*;
use rustix::fs::{FallocateFlags, XattrFlags};
use simplefs_engine::engine::{Change, FileKind, BLOCK_BYTES, MAX_NAME};
use simplefs_host::{now, Names};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

/// Every change comes through the kernel, so what it has cached stays true.
const VALID: &Duration = &Duration::from_secs(3600);
const CACHING: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;

#[derive(Clone)]
pub(super) struct Server {
    files: Arc<Mutex<Files>>,
    checks_permissions: bool,
}

impl Server {
    pub fn new(files: Files, checks_permissions: bool) -> Self {
        Self { files: Arc::new(Mutex::new(files)), checks_permissions }
    }

    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve<T>(
        &self,
        work: impl FnOnce(&mut Files) -> Result<T>,
    ) -> std::result::Result<T, Errno> {
        let mut files = self.files();
        work(&mut files).map_err(|failure| files.errno(failure))
    }

    fn answer(&self, reply: ReplyEmpty, work: impl FnOnce(&mut Files) -> Result) {
        match self.serve(work) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn entry(&self, reply: ReplyEntry, work: impl FnOnce(&mut Files) -> Result<Status>) {
        match self.serve(work) {
            Ok(status) => reply.entry(VALID, &attr(&status), generation(&status)),
            Err(errno) => reply.error(errno),
        }
    }

    fn attr(&self, reply: ReplyAttr, work: impl FnOnce(&mut Files) -> Result<Status>) {
        match self.serve(work) {
            Ok(status) => reply.attr(VALID, &attr(&status)),
            Err(errno) => reply.error(errno),
        }
    }

    fn created(&self, reply: ReplyCreate, work: impl FnOnce(&mut Files) -> Result<Status>) {
        match self.serve(work) {
            Ok(status) => {
                reply.created(VALID, &attr(&status), generation(&status), FileHandle(0), CACHING)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn data(&self, reply: ReplyData, work: impl FnOnce(&mut Files) -> Result<Vec<u8>>) {
        match self.serve(work) {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn written(&self, reply: ReplyWrite, work: impl FnOnce(&mut Files) -> Result<u32>) {
        match self.serve(work) {
            Ok(bytes) => reply.written(bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn xattr(
        &self,
        reply: ReplyXattr,
        room: u32,
        work: impl FnOnce(&mut Files) -> Result<Vec<u8>>,
    ) {
        match self.serve(work) {
            Ok(bytes) if room == 0 => reply.size(bytes.len().try_into().unwrap_or(u32::MAX)),
            Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // A default ACL overrides the umask, so that must come unapplied.
        let mut wanted = InitFlags::FUSE_DONT_MASK | InitFlags::FUSE_CACHE_SYMLINKS;
        wanted.set(InitFlags::FUSE_POSIX_ACL, self.checks_permissions);
        let refused = |flags| std::io::Error::other(format!("the kernel lacks {flags:?}"));
        config.add_capabilities(wanted & config.capabilities()).map_err(refused)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, |files| files.lookup(parent, name.as_bytes()));
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        // There is no reply. A file that cannot be freed now stays an orphan.
        let _ = self.serve(|files| files.forget(inode, lookups));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(reply, |files| files.status(inode));
    }

    fn statx(
        &self,
        _: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        match self.serve(|files| files.status(inode)).as_ref().map(attr) {
            Ok(attr) => reply.statx(VALID, &StatxAttr { btime: Some(attr.crtime), ..attr.into() }),
            Err(errno) => reply.error(*errno),
        }
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let now = now();
        let [atime, mtime] = [atime, mtime].map(|time| time.map(|time| timestamp(time, now)));
        let change = Change {
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            atime,
            mtime,
            ctime: Some(now),
            flags: None,
        };
        self.attr(reply, |files| files.set_attributes(inode, size, change));
    }

    /// Asked only where permissions are not checked. As for root, running needs some `x` bit.
    fn access(&self, _: &Request, inode: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.answer(reply, |files| {
            let mode = files.status(inode)?.1.mode;
            let runs = mode & 0o111 != 0 || FileKind::from_mode(mode) == Some(FileKind::Directory);
            if runs || !mask.contains(AccessFlags::X_OK) {
                Ok(())
            } else {
                refuse(Errno::EACCES)
            }
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.data(reply, |files| Ok(files.volume.link_target(files.get(inode)?)?));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let wish = Wish { device, ..Wish::new(mode, umask, owner) };
        self.entry(reply, |files| files.create(parent, Some(name.as_bytes()), &wish));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let wish = Wish::new(mode | u32::from(FileKind::Directory.mode()), umask, owner);
        self.entry(reply, |files| files.create(parent, Some(name.as_bytes()), &wish));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mode = u32::from(FileKind::Symlink.mode()) | 0o777;
        let wish = Wish { target: target.as_os_str().as_bytes(), ..Wish::new(mode, 0, owner) };
        self.entry(reply, |files| files.create(parent, Some(name.as_bytes()), &wish));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.created(reply, |files| {
            files.create(parent, Some(name.as_bytes()), &Wish::new(mode, umask, owner))
        });
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.created(reply, |files| files.create(parent, None, &Wish::new(mode, umask, owner)));
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, |files| files.link(inode, parent, name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(reply, |files| files.unlink(parent, name.as_bytes()));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = ((parent, name.as_bytes()), (new_parent, new_name.as_bytes()));
        self.answer(reply, |files| files.rename(from, to, flags, owner));
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.serve(|files| files.open(inode, open_flags(flags))) {
            Ok(()) => reply.opened(FileHandle(0), CACHING),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.data(reply, |files| files.read(inode, offset, size, open_flags(flags)));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.written(reply, |files| files.write(inode, offset, data, open_flags(flags)));
    }

    fn fsync(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.answer(reply, |files| files.sync(inode, data_only));
    }

    fn fsyncdir(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(reply, |files| files.sync(inode, false));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.answer(reply, |files| Ok(files.volume.commit()?));
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        self.answer(reply, |files| files.allocate(inode, offset, length, mode));
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        match self.serve(|files| files.seek(inode, offset, whence == nix::libc::SEEK_DATA)) {
            Ok(offset) => reply.offset(offset),
            Err(errno) => reply.error(errno),
        }
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        self.written(reply, |files| files.copy((source, from), (target, to), length));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let mut files = self.files();
        files.listings_begun += 1;
        reply.opened(FileHandle(files.listings_begun), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.serve(|files| {
            files.list(inode, handle.0, offset, |entry, next, name| {
                !reply.add(
                    INodeNo(entry.inode.0.into()),
                    next,
                    file_type(entry.kind),
                    OsStr::from_bytes(name),
                )
            })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.files().listings.remove(&handle.0);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (usage, block) = (self.files().volume.usage(), BLOCK_BYTES as u32);
        let (blocks, free, available) = (usage.blocks, usage.free_blocks, usage.available_blocks);
        reply.statfs(
            blocks,
            free,
            available,
            usage.inodes,
            usage.free_inodes,
            block,
            MAX_NAME as u32,
            block,
        );
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.xattr(reply, room, |files| files.get_xattr(inode, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.xattr(reply, room, |files| files.list_xattrs(inode, request.uid() == Some(0)));
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let flags = XattrFlags::from_bits_retain(flags as u32);
        self.answer(reply, |files| {
            files.set_xattr(inode, name.as_bytes(), Some(value), flags, caller(request))
        });
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(reply, |files| {
            files.set_xattr(inode, name.as_bytes(), None, XattrFlags::REPLACE, caller(request))
        });
    }
}
