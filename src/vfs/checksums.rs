// SPDX-License-Identifier: GPL-2.0

//! Files whose blocks have checksums: what their filesystem provides, and summing what is written.
//!
//! A checksum must be of the very bytes that the device got. These files ask for stable writes, so
//! `write`, page faults and truncation all wait for a folio's writeback, and its tail is zeroed
//! before that begins. A write can therefore be summed when it ends. Only a pin lets a folio change
//! meanwhile, and none can be gained without a fault, so a folio that has one is written from a copy.

use super::{c, crc32c, system::crc32c_of_memory};
use super::{FileSystem, Inode, Operations, Pages, BLOCK_SIZE};
use core::{ops::Range, ptr};
use kernel::{page::PAGE_SHIFT, prelude::*};

/// [`BLOCK_SIZE`], for offsets in a file.
pub(super) const BLOCK: u64 = BLOCK_SIZE as u64;

/// How many checksums are kept on the stack, and given to the filesystem at once.
pub(super) const BATCH: usize = 128;

/// The most blocks that are written from one copy.
pub(super) const LARGEST_COPY: usize = 16;

/// Keeping and judging checksums. Each is the CRC32C, from all ones, of a whole block.
///
/// Offsets and ranges are in bytes, and start at a block. Folios may be locked.
pub(crate) trait ChecksumOperations: FileSystem {
    /// Whether the file has checksums. This changes only under its exclusive lock.
    fn has_checksums(inode: &Inode<Self>) -> bool;

    /// How many blocks from `start` on are good, given the `checksums` of what was read for them.
    fn verify(inode: &Inode<Self>, start: u64, checksums: &[u32]) -> Result<usize>;

    /// Fails with `EAGAIN` if reading `range` would wait for anything but the data itself.
    fn check_verifiable_at_once(inode: &Inode<Self>, range: Range<u64>) -> Result;

    /// Supplies the block at `start`, which did not pass or could not be read, unless it is damaged.
    fn read_again(inode: &Inode<Self>, start: u64, block: &mut Pages) -> Result;

    /// The device has `range`, which was mapped for writeback, and its blocks have `checksums`.
    fn complete_checksummed_write(
        inode: &Inode<Self>,
        range: Range<u64>,
        checksums: &[u32],
    ) -> Result;

    /// Writes back and completes the start of `range` from `copy`. Returns how many blocks.
    ///
    /// This is also the way out when mapping for writeback gives `ENOSPC`.
    fn write_copy(inode: &Inode<Self>, range: Range<u64>, copy: &Pages) -> Result<u64>;
}

/// The checksum of a block.
pub(crate) fn block_checksum(block: &[u8]) -> u32 {
    crc32c(!0, block)
}

impl<F: Operations> Inode<F> {
    /// Asks for stable writes if the file has checksums, or the device needs them.
    pub(super) fn choose_stable_writes(&self) {
        // SAFETY: The inode and its superblock are alive, and the flag is changed atomically.
        unsafe {
            if self.is_regular() && F::has_checksums(self) {
                c::mapping_set_stable_writes(self.mapping());
            } else if (*self.superblock().raw()).s_iflags & c::SB_I_STABLE_WRITES == 0
                && c::mapping_stable_writes(self.mapping())
            {
                c::mapping_clear_stable_writes(self.mapping());
            }
        }
    }

    /// The folio at `offset`.
    ///
    /// # Safety
    ///
    /// There must be one, which the caller has locked.
    pub(super) unsafe fn locked_folio(&self, offset: u64) -> *mut c::folio {
        // SAFETY: By the requirement. A locked folio stays in the cache, and keeps its size.
        unsafe {
            c::xa_load(&raw mut (*self.mapping()).i_pages, offset as usize >> PAGE_SHIFT).cast()
        }
    }

    /// Where the cache has the byte at `offset`.
    ///
    /// # Safety
    ///
    /// As for [`Inode::locked_folio`].
    pub(super) unsafe fn locked_byte(&self, offset: u64) -> *mut u8 {
        // SAFETY: By the requirement. A 64-bit kernel has every folio mapped.
        unsafe { c::rust_folio_byte(self.locked_folio(offset), offset).cast() }
    }

    /// Writes back some of `range` from a copy of at most `blocks` blocks, and returns what.
    ///
    /// # Safety
    ///
    /// `range` must start at a block, and lie in a folio that the caller has locked for writeback.
    #[cold]
    pub(super) unsafe fn write_from_copy(
        &self,
        range: Range<u64>,
        blocks: usize,
    ) -> Result<Range<u64>> {
        let blocks = (range.end - range.start).div_ceil(BLOCK).min(blocks as u64);
        let mut copy = Pages::without_failing(blocks as usize)?;
        // SAFETY: By the requirement the blocks lie in the folio. Whatever is copied of bytes that
        // are changing, the pin's holder dirties the folio again when it has done.
        unsafe {
            ptr::copy_nonoverlapping(self.locked_byte(range.start), copy.as_mut_ptr(), copy.len());
        }
        // Truncation lowers the size first, and then waits for the folio.
        let end = (range.start + blocks * BLOCK).min(self.size());
        let written = match range.start < end {
            true => F::write_copy(self, range.start..end, &copy)?.clamp(1, blocks),
            false => blocks,
        };
        Ok(range.start..range.start + written * BLOCK)
    }

    /// Completes the write of `range`.
    ///
    /// # Safety
    ///
    /// `bio` must be that write, finished, with its folios still in writeback.
    pub(super) unsafe fn sum_and_complete(&self, bio: *mut c::bio, range: Range<u64>) -> Result {
        let (mut checksums, mut count) = ([0; BATCH], 0);
        let (mut start, mut part) = (range.start, c::folio_iter::default());
        // SAFETY: By the requirement the folios stay in place. iomap adds only whole blocks.
        unsafe {
            c::bio_first_folio(&mut part, bio, 0);
            while !part.folio.is_null() {
                let first = c::folio_address(part.folio).cast::<u8>().add(part.offset);
                for index in 0..part.length / BLOCK_SIZE {
                    let block = first.add(index * BLOCK_SIZE);
                    checksums[count] = crc32c_of_memory(!0, block, BLOCK_SIZE as u32);
                    count += 1;
                    let end = range.end.min(start + count as u64 * BLOCK);
                    if count == BATCH || end == range.end {
                        F::complete_checksummed_write(self, start..end, &checksums[..count])?;
                        (start, count) = (end, 0);
                    }
                    if start == range.end {
                        return Ok(());
                    }
                }
                c::bio_next_folio(&mut part, bio);
            }
        }
        Err(EIO)
    }
}
