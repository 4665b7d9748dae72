// SPDX-License-Identifier: GPL-2.0

//! Direct I/O on a file that has checksums, which goes through the kernel's memory.
//!
//! The device never sees the program's buffer, so the rules that it would enforce are checked here.

use super::{c, io::Io, Operations, Pages, Read, Write, BLOCK_SIZE};
use core::ops::Range;
use kernel::prelude::*;

/// The most bytes of a direct read that are verified at once.
const LARGEST_BOUNCE: u64 = 2 << 20;

impl<F: Operations, const WRITES: bool> Io<'_, F, WRITES> {
    /// Fails unless the device could do this I/O directly, so that all files have the same rules.
    pub(crate) fn check_alignment(&self) -> Result {
        let (device, Range { start, end }) =
            (&self.inode().superblock().state().device, self.remaining());
        self.request()?;
        // SAFETY: By the invariants of `Io`, and the device is open.
        let stray = unsafe {
            c::iov_iter_alignment(self.memory) & c::bdev_dma_alignment(device.raw) as usize
        };
        (stray == 0 && (start | end) % u64::from(device.sector_size()) == 0)
            .then_some(())
            .ok_or(EINVAL)
    }
}

impl<F: Operations> Write<'_, F> {
    /// Fails unless all of the memory can be read, since a direct write does not stop half-way.
    pub(crate) fn check_memory(&self) -> Result {
        self.request()?;
        // SAFETY: By the invariants of `Io`.
        let unreadable =
            unsafe { c::fault_in_iov_iter_readable(self.memory, c::iov_iter_count(self.memory)) };
        (unreadable == 0).then_some(()).ok_or(EFAULT)
    }
}

impl<F: Operations> Read<'_, F> {
    /// Reads from the device into memory that the program cannot change, and verifies it there.
    pub(super) fn read_bounced(&mut self) -> Result<usize> {
        let (request, inode, wanted) = (self.request()?, self.inode(), self.remaining());
        let (start, end) = (wanted.start, wanted.end.min(inode.size()));
        if start >= end {
            return Ok(0);
        }
        self.check_alignment()?;
        if self.must_not_wait() {
            // SAFETY: By the invariants of `Io`. A caller that wants the I/O queued would wait for the data.
            let would_wait = unsafe {
                !c::is_sync_kiocb(request)
                    || c::filemap_range_needs_writeback(
                        inode.mapping(),
                        start as i64,
                        end as i64 - 1,
                    )
            };
            if would_wait {
                return Err(EAGAIN);
            }
            F::check_verifiable_at_once(inode, start..end)?;
        }
        inode.write_and_wait(start..end)?;
        let block = BLOCK_SIZE as u64;
        let room = (end.next_multiple_of(block) - start / block * block).min(LARGEST_BOUNCE);
        let mut pages = Pages::new((room / block) as usize)?;
        let (mut next, mut result) = (start, Ok(()));
        while next < end && result.is_ok() {
            let skipped = next % block;
            let good;
            (good, result) = inode.read_verified(next..end.min(next - skipped + room), &mut pages);
            let bytes = &pages[skipped as usize..][..(good - next) as usize];
            // SAFETY: By the invariants of `Io`, and the bytes are readable.
            let copied =
                unsafe { c::_copy_to_iter(bytes.as_ptr().cast(), bytes.len(), self.memory) };
            next += copied as u64;
            if copied < bytes.len() {
                result = Err(EFAULT);
            } else if next < end && super::fatal_signal_pending() {
                result = Err(EINTR);
            }
        }
        // SAFETY: By the invariants of `Io`.
        unsafe { (*request).ki_pos = next as i64 };
        if next == start {
            result.map(|()| 0)
        } else {
            Ok((next - start) as usize)
        }
    }
}
