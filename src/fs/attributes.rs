// SPDX-License-Identifier: GPL-2.0

//! Attributes, extended attributes and the targets of symbolic links.

use super::{inode::set_times, resize, Exclusive, Inode, Mount};
use crate::engine::{Change, XattrMode, USER_FLAGS};
use crate::vfs::inode_flags::NO_COPY_ON_WRITE;
use crate::vfs::{self, errno, AttributeChange, ExtraAttributes, XattrChange, XattrCondition};
use core::sync::atomic::Ordering;
use kernel::prelude::*;

fn to_change(change: &AttributeChange) -> Change {
    let AttributeChange { mode, uid, gid, flags, times, .. } = *change;
    let flags = flags.map(|flags| flags & !NO_COPY_ON_WRITE);
    Change { mode, uid, gid, flags, ..set_times(times) }
}

impl vfs::AttributeOperations for Mount {
    fn extra_attributes(inode: &Inode) -> ExtraAttributes {
        let attributes = inode.handle().attributes();
        let (blocks, flags) = (attributes.blocks, attributes.flags);
        ExtraAttributes { blocks, born: attributes.btime.into(), flags }
    }

    fn flags(inode: &Inode) -> Result<u32> {
        let exempt = if inode.is_exempt()? { NO_COPY_ON_WRITE } else { 0 };
        Ok(inode.handle().attributes().flags | exempt)
    }

    fn set_attributes(inode: &Exclusive<'_>, request: &AttributeChange) -> Result {
        if let Some(flags) = request.flags {
            if flags & !(USER_FLAGS | NO_COPY_ON_WRITE) != 0 {
                return Err(errno::not_supported());
            }
            inode.set_exempt(flags & NO_COPY_ON_WRITE != 0)?;
        }
        let (superblock, change) = (inode.superblock(), to_change(request));
        if let Some(size) = request.size {
            resize::truncate(inode, size, &change)?;
        }
        match &request.acl {
            Some((name, value)) => superblock.change(|engine| {
                engine.set_xattr(inode.handle(), name, Some(value), XattrMode::Either, &change)
            }),
            None if request.size.is_some() => Ok(()),
            None => superblock.change(|engine| engine.set_attributes(inode.handle(), &change)),
        }
    }

    fn attributes_applied(inode: &Inode) {
        let attributes = inode.handle().attributes();
        inode.node().flags.store(attributes.flags, Ordering::Relaxed);
        inode.reconcile_times(&attributes);
    }

    fn sync_metadata(inode: &Inode) -> Result {
        inode.sync(false)
    }

    fn read_link(inode: &Inode, target: &mut [u8]) -> Result {
        inode.superblock().query(|engine| engine.read_link(inode.handle(), target)).map(drop)
    }
}

impl vfs::XattrOperations for Mount {
    fn get_xattr(inode: &Inode, name: &[u8], value: &mut [u8]) -> Result<usize> {
        inode.superblock().query(|engine| engine.get_xattr(inode.handle(), name, value))
    }

    fn list_xattrs(inode: &Inode, mut visit: impl FnMut(&[u8])) -> Result {
        inode.superblock().query(|engine| {
            engine.list_xattrs(inode.handle(), |name| {
                visit(name);
                Ok(())
            })
        })
    }

    fn set_xattr(inode: &Inode, request: &XattrChange<'_>, attributes: &AttributeChange) -> Result {
        let mode = match request.condition {
            XattrCondition::None => XattrMode::Either,
            XattrCondition::Absent => XattrMode::Create,
            XattrCondition::Present => XattrMode::Replace,
        };
        let change = to_change(attributes);
        inode.superblock().change(|engine| {
            engine.set_xattr(inode.handle(), request.name, request.value, mode, &change)
        })
    }
}
