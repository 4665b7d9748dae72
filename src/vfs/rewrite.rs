// SPDX-License-Identifier: GPL-2.0

//! Writing clean pages again.
//!
//! A page whose writeback failed is clean and still readable, though the device does not have it.
//! So whatever takes the device to hold what the cache shows first writes such pages again. The
//! mapping's error sequence tells which files can have any.

use super::{c, iomap, system::to_offset, Exclusive, FileSystem, Inode, InodeRef, Intent};
use super::{Operations, SuperBlock};
use core::{mem::offset_of, ops::Range, ptr, ptr::NonNull, sync::atomic::Ordering::Relaxed};
use kernel::{
    error::{from_err_ptr, to_result},
    page::PAGE_SHIFT,
    prelude::*,
};

impl<F: FileSystem> Inode<F> {
    fn write_errors(&self) -> *mut c::errseq_t {
        // SAFETY: The inode is alive.
        unsafe { &raw mut (*self.mapping()).wb_err }
    }

    /// Whether a write has failed since the file was last wholly on the device.
    #[inline]
    pub(crate) fn has_failed_writes(&self) -> bool {
        // SAFETY: The inode is alive, and the sequence is only ever changed atomically.
        unsafe { self.write_errors().read_volatile() != self.rewritten_after.load(Relaxed) }
    }

    /// Whether clean pages in `range` may show something that the device does not have.
    #[inline]
    pub(crate) fn may_have_lost(&self, range: &Range<u64>) -> bool {
        if !self.has_failed_writes() || range.is_empty() {
            return false;
        }
        let (first, last) = (to_offset(range.start), to_offset(range.end - 1));
        // SAFETY: The inode is alive.
        unsafe { c::filemap_range_has_page(self.mapping(), first, last) }
    }
}

impl<F: Operations> Inode<F> {
    /// Dirties the folio at `offset` as a store through a mapping would, and returns its end.
    ///
    /// The caller keeps the file's blocks from being taken away.
    fn dirty_folio_at(&self, offset: u64) -> Result<u64> {
        let index = offset as usize >> PAGE_SHIFT;
        // SAFETY: Our callers pass a regular file. The folio is counted, up to date, and locked
        // while it is dirtied.
        unsafe {
            let folio =
                from_err_ptr(c::read_mapping_folio(self.mapping(), index, ptr::null_mut()))?;
            let bytes = bytes_of(folio);
            c::folio_lock(folio);
            let result = match u64::try_from(c::folio_mkwrite_check_truncate(folio, self.raw())) {
                Ok(length) => F::map(self, bytes.start..bytes.start + length, Intent::Fault)
                    .map(|_| _ = c::folio_mark_dirty(folio)),
                Err(_) => Ok(()),
            };
            c::folio_unlock(folio);
            c::folio_put(folio);
            c::balance_dirty_pages_ratelimited(self.mapping());
            result.map(|()| bytes.end)
        }
    }

    fn dirty_lost_folios(&self, range: &Range<u64>) -> Result {
        let page = |offset: u64| to_offset(offset) as usize >> PAGE_SHIFT;
        let (mut next, last) = (page(range.start), page(range.end - 1));
        let mut batch = c::folio_batch::default();
        // SAFETY: The inode is alive, and a zeroed batch is empty. It counts its folios.
        unsafe {
            while c::filemap_get_folios(self.mapping(), &mut next, last, &mut batch) != 0 {
                let result = batch.folios[..batch.nr.into()].iter().try_for_each(|folio| {
                    let bytes = bytes_of(*folio);
                    // With checksums a folio is whole or empty, and an empty one has lost nothing.
                    let is_empty = F::has_checksums(self) && !c::folio_test_uptodate(*folio);
                    if !is_empty && F::may_miss_writes(self, bytes.clone())? {
                        self.dirty_folio_at(bytes.start)?;
                    }
                    Ok::<(), Error>(())
                });
                c::folio_batch_release(&mut batch);
                result?;
            }
        }
        Ok(())
    }

    /// Writes the pages in `range` that a failure may have lost. See [`Inode::dirty_folio_at`].
    #[cold]
    fn rewrite_lost(&self, range: Range<u64>) -> Result {
        let (errors, mut since) = (self.write_errors(), 0);
        // SAFETY: The inode is alive. A new failure shows in the sequence only once the last has
        // been seen. If nobody else has seen it, it is put back for the next `fsync`.
        unsafe {
            let seen = c::errseq_sample(errors);
            let failure = c::errseq_check_and_advance(errors, &mut since);
            // This clears the mapping's other record of that failure.
            let _ = self.write_and_wait(range.clone());
            let result = self
                .dirty_lost_folios(&range)
                .and_then(|()| self.write_and_wait(range.clone()))
                .and_then(|()| to_result(c::errseq_check(errors, since)));
            if seen != since {
                c::errseq_set(errors, failure);
            } else if result.is_ok() && range.start == 0 && range.end >= self.size() {
                self.rewritten_after.store(since, Relaxed);
            }
            result
        }
    }
}

/// # Safety
///
/// The caller must hold a count of the folio, or its lock.
pub(super) unsafe fn bytes_of(folio: *mut c::folio) -> Range<u64> {
    // SAFETY: By the requirement.
    let (start, size) = unsafe { (c::folio_pos(folio) as u64, c::folio_size(folio) as u64) };
    start..start + size
}

impl<F: Operations> Exclusive<'_, F> {
    /// Makes the device hold what the cache shows of `range`, or fails.
    ///
    /// The caller holds freeze protection.
    pub(crate) fn store(&self, range: Range<u64>) -> Result {
        let written = self.write_and_wait(range.clone());
        if !self.may_have_lost(&range) {
            return written;
        }
        let _pass = self.superblock().gate().enter()?;
        self.rewrite_lost(range)
    }

    /// Dirties the written blocks in the range that `prepare` returns, if any, and no others.
    ///
    /// Nobody can change the file or take a snapshot meanwhile. The caller holds freeze protection.
    pub(crate) fn dirty_unchanged(
        &self,
        prepare: impl FnOnce() -> Result<Option<Range<u64>>>,
    ) -> Result<bool> {
        self.check_regular()?;
        self.check_mutable()?;
        if self.has_flag(c::S_SWAPFILE) {
            return Err(ETXTBSY);
        }
        let _pass = self.superblock().gate().enter()?;
        let _no_faults = self.lock_cache();
        let Some(range) = prepare()? else { return Ok(false) };
        let (start, length) =
            (to_offset(range.start), to_offset(range.end.saturating_sub(range.start)));
        let (map, write) =
            (iomap::Table::<F>::MAP_FOR_MOVING, iomap::Table::write_operations(self));
        // SAFETY: The inode is a regular file, and is locked.
        to_result(unsafe { c::compat_unshare(self.raw(), start, length, map, write) })
            .map(|()| true)
    }

    /// Reads all of `range` and writes it again, so that it gets blocks of its own.
    pub(crate) fn rewrite(&self, range: Range<u64>) -> Result {
        self.check_regular()?;
        let mut next = range.start;
        while next < range.end.min(self.size()) {
            if super::fatal_signal_pending() {
                return Err(EINTR);
            }
            next = self.dirty_folio_at(next)?;
        }
        self.write_and_wait(range)
    }
}

impl<F: Operations> SuperBlock<F> {
    /// Writes every page that a failure may have lost. The caller has closed the gate.
    pub(super) fn rewrite_all_lost(&self) -> Result {
        // SAFETY: The superblock is alive, and the sequence is only ever changed atomically.
        if unsafe { (&raw const (*self.raw()).s_wb_err).read_volatile() } == 0 {
            return Ok(());
        }
        let mut inode = self.next_failed_inode(None);
        while let Some(failed) = &inode {
            if failed.may_have_lost(&(0..u64::MAX)) {
                // A direct write that failed may be taking its pages back.
                let _lock = failed.lock_for_fault()?;
                failed.rewrite_lost(0..u64::MAX)?;
            }
            inode = self.next_failed_inode(Some(failed));
        }
        Ok(())
    }

    /// The next cached inode of which a write has ever failed.
    fn next_failed_inode(&self, after: Option<&InodeRef<F>>) -> Option<InodeRef<F>> {
        // SAFETY: The lock guards the list, and a counted inode stays in it. An inode that has
        // been written has a node until its eviction begins, and `igrab` then refuses it.
        unsafe {
            let (lock, head) =
                (&raw mut (*self.raw()).s_inode_list_lock, &raw mut (*self.raw()).s_inodes);
            let mut link = after.map_or(head, |inode| &raw mut (*inode.raw()).i_sb_list);
            let mut found = ptr::null_mut::<c::inode>();
            c::rust_spin_lock(lock);
            while found.is_null() && (*link).next != head {
                link = (*link).next;
                let raw = link.byte_sub(offset_of!(c::inode, i_sb_list)).cast::<c::inode>();
                if (&raw const (*raw).i_data.wb_err).read_volatile() != 0 {
                    found = c::igrab(raw);
                }
            }
            c::rust_spin_unlock(lock);
            NonNull::new(found).map(|found| InodeRef::from_raw(found))
        }
    }
}
