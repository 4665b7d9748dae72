// SPDX-License-Identifier: GPL-2.0

//! Reading blocks of a file that has checksums into memory, and verifying them there.

use super::checksums::{BATCH, BLOCK};
use super::pages::{plugged, Batch};
use super::{c, system::crc32c_of_memory, Backing, Inode, Intent, Operations, Pages, BLOCK_SIZE};
use core::{ops::Range, ptr};
use kernel::prelude::*;

/// One read, from its start to the verdict.
///
/// # Invariants
///
/// `rest` is whole blocks. For each offset of a block in it, `memory` gives an aligned block of
/// kernel memory that nothing else uses.
pub(super) struct Reading<'a, F: Operations, M> {
    inode: &'a Inode<F>,
    /// What has not been found good yet.
    pub(super) rest: Range<u64>,
    memory: M,
}

impl<'a, F: Operations, M: Fn(u64) -> *mut u8> Reading<'a, F, M> {
    /// # Safety
    ///
    /// The invariants must hold while the result lives, and while any I/O that it starts goes on.
    pub(super) unsafe fn new(inode: &'a Inode<F>, rest: Range<u64>, memory: M) -> Self {
        Self { inode, rest, memory }
    }

    /// Zeroes the blocks of the rest that lie in `range`, which starts at one.
    fn zero(&self, range: Range<u64>) {
        for offset in
            (range.start.max(self.rest.start)..range.end.min(self.rest.end)).step_by(BLOCK_SIZE)
        {
            // SAFETY: By the invariants.
            unsafe { (self.memory)(offset).write_bytes(0, BLOCK_SIZE) };
        }
    }

    /// The end of the run of blocks at `start`, and the first one's number if they are written.
    fn run_at(&self, start: u64) -> Result<(u64, Option<u64>)> {
        let extent = F::map(self.inode, start..self.rest.end, Intent::Read { may_wait: true })?;
        let end = extent.range.end.min(self.rest.end) / BLOCK * BLOCK;
        if !(extent.range.start..end).contains(&start) {
            return Err(EIO);
        }
        Ok(match extent.backing {
            Backing::Written(first) => {
                (end, Some(first / BLOCK + (start - extent.range.start) / BLOCK))
            }
            _ => (end, None),
        })
    }

    /// Zeroes the blocks that have no data, and adds the others to `batch`.
    ///
    /// # Safety
    ///
    /// The caller must end the batch, even after a failure, and wait for it before any other call.
    pub(super) unsafe fn start(&mut self, batch: &mut Batch<'_>) -> Result {
        let end = self.inode.size().next_multiple_of(BLOCK).clamp(self.rest.start, self.rest.end);
        self.zero(end..self.rest.end);
        self.rest.end = end;
        let mut next = self.rest.start;
        while next < self.rest.end {
            let (end, first) = self.run_at(next)?;
            if let Some(first) = first {
                let blocks = (end - next) / BLOCK;
                for index in 0..blocks {
                    let memory = (self.memory)(next + index * BLOCK);
                    // SAFETY: By the invariants and the requirement.
                    unsafe { batch.add(first + index, memory, (blocks - index) as usize) };
                }
            } else {
                self.zero(next..end);
                if next == self.rest.start {
                    self.rest.start = end;
                }
            }
            next = end;
        }
        Ok(())
    }

    /// Judges what the device has read. After a failure, the rest starts at the bad block.
    pub(super) fn verify(&mut self) -> Result {
        let mut checksums = [0; BATCH];
        while !self.rest.is_empty() {
            let start = self.rest.start;
            let count = ((self.rest.end - start) / BLOCK).min(BATCH as u64) as usize;
            for (checksum, offset) in
                checksums[..count].iter_mut().zip(self.rest.clone().step_by(BLOCK_SIZE))
            {
                // SAFETY: By the invariants.
                *checksum =
                    unsafe { crc32c_of_memory(!0, (self.memory)(offset), BLOCK_SIZE as u32) };
            }
            while let Some(left @ [_, ..]) =
                checksums.get(((self.rest.start - start) / BLOCK) as usize..count)
            {
                let good = F::verify(self.inode, self.rest.start, left)?.min(left.len());
                self.rest.start += good as u64 * BLOCK;
                if good < left.len() {
                    self.settle_first()?;
                }
            }
        }
        Ok(())
    }

    /// Deals with a first block that has not passed: it may be a hole, have moved, or be damaged.
    fn settle_first(&mut self) -> Result {
        let start = self.rest.start;
        if let (end, None) = self.run_at(start)? {
            self.zero(start..end);
            self.rest.start = end;
            return Ok(());
        }
        let mut again = Pages::without_failing(1)?;
        F::read_again(self.inode, start, &mut again)?;
        let again = again.get(..BLOCK_SIZE).ok_or(EIO)?;
        // SAFETY: By the invariants, since `run_at` found the rest not to be empty.
        unsafe { ptr::copy_nonoverlapping(again.as_ptr(), (self.memory)(start), BLOCK_SIZE) };
        self.rest.start += BLOCK;
        Ok(())
    }

    /// Does all of the read in this task. After a failure, only what precedes the rest is good.
    pub(super) fn run(&mut self) -> Result {
        let device = &self.inode.superblock().state().device;
        device.check_present()?;
        let mut batch = Batch::new(device, c::REQ_OP_READ);
        // SAFETY: The batch is finished next.
        let (started, read) = plugged(|| (unsafe { self.start(&mut batch) }, batch.finish()));
        started?;
        // The device does not say which block it failed on.
        while read.is_err() && !self.rest.is_empty() {
            self.settle_first()?;
        }
        self.verify()
    }
}

impl<F: Operations> Inode<F> {
    /// Reads the blocks that overlap `range` into the start of `pages`, past the cache.
    ///
    /// Returns where the good bytes end, and why if that is before the end of `range`.
    pub(super) fn read_verified(&self, range: Range<u64>, pages: &mut Pages) -> (u64, Result) {
        let blocks = range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK);
        let Some(memory) = pages.get_mut(..(blocks.end - blocks.start) as usize) else {
            return (range.start, Err(EINVAL));
        };
        let (memory, first) = (memory.as_mut_ptr(), blocks.start);
        let at = |offset: u64| memory.wrapping_add((offset - first) as usize);
        // SAFETY: The pages are borrowed mutably, and hold all of the blocks.
        let mut reading = unsafe { Reading::new(self, blocks, at) };
        match reading.run() {
            Ok(()) => (range.end, Ok(())),
            failure => (reading.rest.start.clamp(range.start, range.end), failure),
        }
    }
}
