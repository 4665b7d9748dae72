// SPDX-License-Identifier: GPL-2.0

//! Rewriting a file's short extents as long ones, while it is in use.
//!
//! New blocks are chosen for a whole run, which is then dirtied in the page cache. So the data is
//! verified, summed and mapped as that of any write is, and a crash leaves the old blocks or the new.

use super::{file::abandon_write, Inode, Mount};
use crate::engine::ioctl::DEFRAGMENT_SHARED;
use crate::engine::{FileBlock, Target};
use crate::vfs::{self, copy_in, copy_out, File};
use core::ops::Range;
use kernel::prelude::*;

/// An extent of 8 MiB takes much longer to read than to find, so moving it would gain nothing.
const LONG_EXTENT: u64 = 2048;

/// The blocks that are moved together, and so are dirty at once.
const LONGEST_RUN: u64 = 8192;

/// Consecutive blocks of a file, in so many places on the device. None if they are not to be moved.
struct Run {
    blocks: Range<FileBlock>,
    pieces: u64,
}

impl Run {
    /// The run at the start of `range`, which it passes to end with an extent.
    fn find(inode: &Inode, range: Range<FileBlock>, may_unshare: bool) -> Result<Self> {
        let room = inode.superblock().volume().engine.usage().available_blocks / 4;
        let end = range.end.min(range.start + room.clamp(2, LONGEST_RUN));
        let file_end = FileBlock::at_or_after(inode.size()).max(end);
        let (mut run, mut follower) = (Self { blocks: range.start..range.start, pieces: 0 }, None);
        while run.blocks.end < end {
            let mapping = inode.mapping_of(run.blocks.end..file_end)?;
            let stays = mapping.pending
                || mapping.blocks >= LONG_EXTENT
                || (mapping.shared && !may_unshare);
            let (Target::Written(home), false) = (mapping.target, stays) else {
                if run.pieces == 0 {
                    run.blocks = mapping.range();
                }
                break;
            };
            run.pieces += u64::from(follower != Some(home));
            (run.blocks.end, follower) = (mapping.range().end, Some(home + mapping.blocks));
        }
        Ok(run)
    }

    fn bytes(&self) -> Range<u64> {
        self.blocks.start.offset()..self.blocks.end.offset()
    }

    /// Moves the run, if that leaves it in fewer pieces.
    fn improve(&self, file: &File<Mount>, may_unshare: bool) -> Result {
        let (inode, bytes) = (file.inode(), self.bytes());
        // The slow part keeps nobody waiting.
        file.prefetch(bytes.clone());
        let lock = inode.lock();
        lock.wait_for_direct_io();
        lock.store(bytes.clone())?;
        let outcome = lock.dirty_unchanged(|| {
            inode.write_and_wait(bytes.clone())?;
            let mut run = Self::find(inode, self.blocks.clone(), may_unshare)?;
            run.blocks.end = run.blocks.end.min(self.blocks.end);
            if run.pieces < 2 {
                return Ok(None);
            }
            let pieces = inode
                .superblock()
                .change(|engine| engine.place_elsewhere(inode.handle(), run.blocks.clone()))?;
            Ok((pieces < run.pieces).then(|| run.bytes()))
        });
        if outcome != Ok(true) {
            abandon_write(&lock, &bytes);
            return outcome.map(drop);
        }
        drop(lock);
        inode.write_and_wait(bytes)
    }
}

pub(super) fn defragment(file: &File<Mount>, argument: usize) -> Result {
    let field = |index: usize| copy_in(argument.wrapping_add(8 * index)).map(u64::from_ne_bytes);
    let (inode, start, end, flags) = (file.inode(), field(0)?, field(1)?, field(2)?);
    if !file.is_callers_own() {
        return Err(EPERM);
    } else if !inode.is_regular() || flags & !DEFRAGMENT_SHARED != 0 || start > end {
        return Err(EINVAL);
    }
    let (size, may_unshare) = (inode.size(), flags & DEFRAGMENT_SHARED != 0);
    let mut rest = FileBlock::containing(start.min(size))..FileBlock::at_or_after(end.min(size));
    let result = file.while_writable(|| {
        inode.superblock().check_writable()?;
        while !rest.is_empty() {
            if vfs::fatal_signal_pending() {
                return Err(EINTR);
            }
            let run = Run::find(inode, rest.clone(), may_unshare)?;
            rest.start = run.blocks.end;
            if run.pieces > 1 {
                run.improve(file, may_unshare)?;
            }
        }
        Ok(())
    });
    let next = rest.start.offset().max(if result.is_ok() { end } else { start });
    copy_out(argument, &next.to_ne_bytes()).and(result)
}
