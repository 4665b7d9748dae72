// SPDX-License-Identifier: GPL-2.0

//! Operations on names.

use super::inode::{now, Node};
use super::{Exclusive, Inode, InodeRef, Mount};
use crate::engine::{FileKind, NewInode, Place, RenameMode, Timestamp, Xattr};
use crate::vfs::{self, inode_flags, List, Listing, Metadata, Rename, RenameKind, Template};
use core::sync::atomic::Ordering;
use kernel::prelude::*;

/// The `chattr` flags that a new inode takes from its directory, as in ext4.
fn inherited_flags(directory: &Inode, mode: u16) -> u32 {
    let for_files = inode_flags::NO_DUMP | inode_flags::NO_ATIME | inode_flags::SYNC;
    let mask = match FileKind::from_mode(mode) {
        Some(FileKind::Directory) => for_files | inode_flags::DIRECTORY_SYNC,
        Some(FileKind::Regular) => for_files,
        _ => return 0,
    };
    directory.node().flags.load(Ordering::Relaxed) & mask
}

/// Gives `create` the engine's form of `template`.
fn with_new_inode<T>(
    directory: &Inode,
    template: &Template<'_>,
    now: Timestamp,
    create: impl FnOnce(&NewInode<'_>) -> Result<T>,
) -> Result<T> {
    let mut xattrs = List::default();
    for (name, value) in template.xattrs.iter() {
        xattrs.push(Xattr { name, value })?;
    }
    let Template { mode, uid, gid, device, target, .. } = *template;
    let flags = inherited_flags(directory, mode);
    create(&NewInode { mode, uid, gid, device, flags, target, xattrs: &xattrs, now })
}

impl vfs::DirectoryOperations for Mount {
    fn lookup(directory: &Inode, name: &[u8]) -> Result<Option<InodeRef>> {
        let superblock = directory.superblock();
        let entry = superblock.query(|engine| engine.lookup(directory.handle(), name))?;
        entry.map(|entry| superblock.named_inode(entry.inode, entry.kind)).transpose()
    }

    fn parent(directory: &Inode) -> Result<InodeRef> {
        let attributes = directory.handle().attributes();
        if attributes.links == 0 {
            // Its parent may have gone too.
            return Err(ENOENT);
        }
        directory.superblock().named_inode(attributes.parent, FileKind::Directory)
    }

    fn list(directory: &Inode, listing: &mut Listing<'_>) -> Result {
        // Without an end, a program that renames each entry that it reads would never finish.
        if *listing.mark == 0 {
            *listing.mark = directory.handle().end_position() as usize;
        }
        let (start, end) = (listing.position(), *listing.mark as u64);
        if start >= end {
            return Ok(());
        }
        directory.superblock().query(|engine| {
            engine.read_directory(directory.handle(), start, |position, name, entry| {
                position < end
                    && listing.add(position, name, entry.inode.0.into(), entry.kind.mode())
            })
        })
    }

    fn create(
        directory: &Exclusive<'_>,
        name: &[u8],
        template: &Template<'_>,
    ) -> Result<(Node, Metadata)> {
        let now = now(directory);
        let handle = with_new_inode(directory, template, now, |new| {
            directory.superblock().change(|engine| engine.create(directory.handle(), name, new))
        })?;
        directory.follow_entries(now);
        Ok(Node::new(handle))
    }

    fn create_unnamed(directory: &Inode, template: &Template<'_>) -> Result<(Node, Metadata)> {
        with_new_inode(directory, template, now(directory), |new| {
            directory.superblock().change(|engine| engine.create_unnamed(directory.handle(), new))
        })
        .map(Node::new)
    }

    fn link(directory: &Exclusive<'_>, name: &[u8], inode: &Exclusive<'_>) -> Result {
        let (superblock, now) = (directory.superblock(), now(directory));
        superblock.change(|engine| engine.link(directory.handle(), name, inode.handle(), now))?;
        directory.follow_entries(now);
        inode.follow_names(now);
        Ok(())
    }

    fn unlink(directory: &Exclusive<'_>, name: &[u8], inode: &Exclusive<'_>) -> Result {
        let (superblock, now) = (directory.superblock(), now(directory));
        superblock.change(|engine| engine.unlink(directory.handle(), name, inode.handle(), now))?;
        directory.follow_entries(now);
        inode.follow_names(now);
        Ok(())
    }

    fn rename(rename: &Rename<'_, Self>) -> Result {
        let Rename { inode, from, to, file, replaced, .. } = *rename;
        let replaces = replaced.is_some() || matches!(rename.kind, RenameKind::Exchange(_));
        if let Some(file) = file.filter(|_| replaces) {
            // Programs replace a file by renaming a new one over it, often without an fsync. The
            // data goes first, so that a crash cannot leave the name on an empty file.
            file.write_pending_data()?;
        }
        let now = now(inode);
        let apply = |whiteout: Option<&NewInode<'_>>| {
            inode.superblock().change(|engine| {
                let how = match rename.kind {
                    RenameKind::Exchange(other) => RenameMode::Exchange(other.handle()),
                    _ => RenameMode::Move { replaced: replaced.map(|old| old.handle()), whiteout },
                };
                let from = Place { directory: from.0.handle(), name: from.1 };
                let to = Place { directory: to.0.handle(), name: to.1 };
                // A whiteout has no data, so its handle can simply go.
                engine.rename(from, inode.handle(), to, how, now).map(drop)
            })
        };
        match &rename.kind {
            RenameKind::Whiteout(template) => {
                with_new_inode(from.0, template, now, |new| apply(Some(new)))
            }
            _ => apply(None),
        }?;
        from.0.follow_entries(now);
        to.0.follow_entries(now);
        inode.follow_move(now);
        if let RenameKind::Exchange(other) = rename.kind {
            other.follow_move(now);
        } else if let Some(replaced) = replaced {
            replaced.follow_names(now);
        }
        Ok(())
    }
}
