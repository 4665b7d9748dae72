// SPDX-License-Identifier: GPL-2.0

//! The checksums of file data, and the `chattr` flag that does without them.

use super::{mapping::again_if_busy, Exclusive, Inode, Mount};
use crate::engine::{FileBlock, Writer, BLOCK_SIZE};
use crate::vfs::{self, block_checksum, errno, List, Pages};
use core::ops::Range;
use kernel::prelude::*;

impl Inode {
    #[inline]
    pub(super) fn has_checksums(&self) -> bool {
        self.superblock().volume().engine.has_checksums(self.handle())
    }

    pub(super) fn is_exempt(&self) -> Result<bool> {
        self.superblock().query(|engine| engine.is_exempt(self.handle()))
    }
}

impl Exclusive<'_> {
    /// Does `chattr +C` or `-C`. As on btrfs, a file that is not empty stays as it is.
    pub(super) fn set_exempt(&self, is_exempt: bool) -> Result {
        let superblock = self.superblock();
        if self.is_exempt()? == is_exempt {
            return Ok(());
        } else if is_exempt && superblock.volume().engine.superblock().checksums().is_none() {
            return Err(errno::not_supported());
        } else if self.is_regular() {
            if self.size() != 0 {
                return Ok(());
            }
            self.wait_for_direct_io();
            self.lock_cache().truncate(0);
        }
        superblock.change(|engine| engine.set_exempt(self.handle(), is_exempt))
    }
}

impl vfs::ChecksumOperations for Mount {
    #[inline]
    fn has_checksums(inode: &Inode) -> bool {
        inode.has_checksums()
    }

    fn verify(inode: &Inode, start: u64, checksums: &[u32]) -> Result<usize> {
        let first = FileBlock::containing(start);
        inode.superblock().query(|engine| engine.verify(inode.handle(), first, checksums))
    }

    fn check_verifiable_at_once(inode: &Inode, bytes: Range<u64>) -> Result {
        let (handle, blocks) = (inode.handle(), FileBlock::touching(&bytes));
        again_if_busy(
            inode.superblock().query(|engine| engine.check_verifiable_at_once(handle, blocks)),
        )
    }

    fn read_again(inode: &Inode, start: u64, pages: &mut Pages) -> Result {
        let (superblock, block) = (inode.superblock(), FileBlock::containing(start));
        if superblock.query(|engine| engine.read_again(inode.handle(), block, pages))? {
            return Ok(());
        }
        superblock.volume().report_bad_data(inode.handle().number(), start);
        Err(EIO)
    }

    fn complete_checksummed_write(inode: &Inode, bytes: Range<u64>, checksums: &[u32]) -> Result {
        let handle = inode.handle();
        inode
            .superblock()
            .query(|engine| engine.complete_checksummed_write(handle, bytes, checksums))
    }

    fn write_copy(inode: &Inode, bytes: Range<u64>, copy: &Pages) -> Result<u64> {
        let (superblock, blocks) = (inode.superblock(), FileBlock::touching(&bytes));
        let placement = match inode.place(blocks.clone(), Writer::Cache) {
            Err(ENOSPC) => {
                let (handle, data) = (inode.handle(), copy.first_chunk().ok_or(EINVAL)?);
                superblock.query(|engine| {
                    engine.write_through_log(handle, blocks.start, data, bytes.end)
                })?;
                None
            }
            placement => placement?,
        };
        let Some(placement) = placement else { return Ok(1) };
        let count = placement.blocks.min(blocks.end - blocks.start);
        superblock.volume().device.write_pages(placement.block.0, copy, count as usize)?;
        let mut checksums = List::default();
        for block in copy.chunks_exact(BLOCK_SIZE).take(count as usize) {
            checksums.push(block_checksum(block))?;
        }
        let end = bytes.end.min((blocks.start + count).offset());
        Self::complete_checksummed_write(inode, bytes.start..end, &checksums).map(|()| count)
    }
}
