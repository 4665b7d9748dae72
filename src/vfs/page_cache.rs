// SPDX-License-Identifier: GPL-2.0

//! A file's pages: reading them in, mapping them, dropping them, and lending the file to swap.

use super::{
    c, iomap,
    system::{status, to_offset},
    verified_cache, writeback, Exclusive, File, FileSystem, Inode, Operations, BLOCK_SIZE,
};
use core::{
    marker::PhantomData,
    mem::zeroed,
    ops::{Deref, Range},
};
use kernel::{
    error::to_result,
    ffi::c_int,
    page::{PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
};

impl<F: FileSystem> Inode<F> {
    pub(super) fn mapping(&self) -> *mut c::address_space {
        // SAFETY: The inode is alive.
        unsafe { &raw mut (*self.raw()).i_data }
    }

    /// Writes the dirty pages that overlap `range`, and waits until they are completed.
    pub(crate) fn write_and_wait(&self, range: Range<u64>) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        let (first, last) = (to_offset(range.start), to_offset(range.end - 1));
        // SAFETY: The inode is alive.
        to_result(unsafe { c::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Drops the pages that overlap `range`, except dirty ones.
    pub(crate) fn drop_clean(&self, range: Range<u64>) {
        if !range.is_empty() {
            let page = |offset: u64| to_offset(offset) as usize >> PAGE_SHIFT;
            // SAFETY: The inode is alive.
            unsafe {
                c::invalidate_inode_pages2_range(
                    self.mapping(),
                    page(range.start),
                    page(range.end - 1),
                )
            };
        }
    }

    /// Starts to write the dirty pages. A failure is left for `fsync` to report.
    pub(crate) fn start_writeback(&self) {
        // SAFETY: The inode is alive.
        unsafe { c::filemap_flush(self.mapping()) };
    }
}

impl<'a, F: Operations> Exclusive<'a, F> {
    /// Zeroes `range` in the page cache, wherever the file has data. The size stays as it is.
    pub(crate) fn zero(&self, range: Range<u64>) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        self.check_regular()?;
        let (start, end) = (to_offset(range.start), to_offset(range.end));
        let (map, write) = (iomap::Table::<F>::MAP, iomap::Table::write_operations(self));
        // SAFETY: The inode is locked.
        to_result(unsafe { c::compat_zero_range(self.raw(), start, end - start, map, write) })
    }

    /// Also holds off page faults and reads that miss the cache.
    pub(crate) fn lock_cache(&'a self) -> CacheLock<'a, F> {
        // SAFETY: The inode is alive.
        unsafe { c::filemap_invalidate_lock(self.mapping()) };
        CacheLock(self)
    }
}

/// Proof that this task holds `i_rwsem` and `invalidate_lock`: nobody else can add or dirty a page.
pub(crate) struct CacheLock<'a, F: FileSystem>(&'a Exclusive<'a, F>);

impl<F: FileSystem> CacheLock<'_, F> {
    /// Sets the size, and drops the pages after it once they are no longer being written.
    pub(crate) fn truncate(&self, size: u64) {
        // SAFETY: Both locks are held.
        unsafe { c::truncate_setsize(self.raw(), to_offset(size)) };
    }

    /// Writes the pages that overlap `range`, and drops them.
    pub(crate) fn write_and_drop(&self, range: Range<u64>) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        self.write_and_wait(range.clone())?;
        let (first, last) = (to_offset(range.start), to_offset(range.end - 1));
        let page = |offset: i64| offset as usize >> PAGE_SHIFT;
        // SAFETY: Both locks are held.
        unsafe {
            // Truncation zeroes part of a large folio, which a reader could see. It is the last
            // resort, for a folio that was dirtied through a pin.
            if c::invalidate_inode_pages2_range(self.mapping(), page(first), page(last)) != 0 {
                c::truncate_pagecache_range(self.raw(), first, last);
            }
        }
        Ok(())
    }
}

impl<'a, F: FileSystem> Deref for CacheLock<'a, F> {
    type Target = Exclusive<'a, F>;

    fn deref(&self) -> &Self::Target {
        self.0
    }
}

impl<F: FileSystem> Drop for CacheLock<'_, F> {
    fn drop(&mut self) {
        // SAFETY: This task holds it for writing.
        unsafe { c::filemap_invalidate_unlock(self.mapping()) };
    }
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: Operations> Table<F> {
    pub(super) const ADDRESS_SPACE: &'static c::address_space_operations =
        &c::address_space_operations {
            read_folio: Some(Self::read_folio),
            readahead: Some(Self::readahead),
            writepages: Some(writeback::Table::<F>::writepages),
            dirty_folio: Some(c::iomap_dirty_folio),
            release_folio: Some(c::iomap_release_folio),
            invalidate_folio: Some(c::iomap_invalidate_folio),
            is_partially_uptodate: Some(c::iomap_is_partially_uptodate),
            error_remove_folio: Some(c::generic_error_remove_folio),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(c::filemap_migrate_folio),
            bmap: Some(Self::bmap),
            swap_activate: Some(Self::swap_activate),
            swap_deactivate: Some(Self::swap_deactivate),
            // SAFETY: The other callbacks are optional.
            ..unsafe { zeroed() }
        };
    const MAPPING: &'static c::vm_operations_struct = &c::vm_operations_struct {
        fault: Some(c::filemap_fault),
        map_pages: Some(c::filemap_map_pages),
        page_mkwrite: Some(Self::page_mkwrite),
        // SAFETY: The other callbacks are optional.
        ..unsafe { zeroed() }
    };

    unsafe extern "C" fn read_folio(_file: *mut c::file, folio: *mut c::folio) -> c_int {
        // SAFETY: By the callback contract.
        unsafe {
            let inode = Inode::<F>::from_raw(c::folio_inode(folio));
            match F::has_checksums(inode) {
                true => verified_cache::read_folio(inode, folio),
                false => c::compat_read_folio(folio, iomap::Table::<F>::MAP),
            }
        }
    }

    unsafe extern "C" fn readahead(request: *mut c::readahead_control) {
        // SAFETY: By the callback contract.
        unsafe {
            let inode = Inode::<F>::from_raw((*(*request).mapping).host);
            match F::has_checksums(inode) {
                true => verified_cache::readahead(inode, request),
                false => c::compat_readahead(request, iomap::Table::<F>::MAP),
            }
        }
    }

    unsafe extern "C" fn bmap(mapping: *mut c::address_space, block: u64) -> u64 {
        let start = block.saturating_mul(BLOCK_SIZE as u64);
        // SAFETY: By the callback contract.
        unsafe {
            // Zero is the only way to fail.
            match Inode::<F>::from_raw((*mapping).host)
                .may_have_lost(&(start..start.saturating_add(1)))
            {
                true => 0,
                false => c::iomap_bmap(mapping, block, iomap::Table::<F>::MAP),
            }
        }
    }

    pub(super) unsafe extern "C" fn mmap(
        file: *mut c::file,
        area: *mut c::vm_area_struct,
    ) -> c_int {
        // SAFETY: By the callback contract the area is ours to set up.
        status(unsafe {
            F::check_readable(File::from_raw(file).inode()).map(|()| {
                c::file_accessed(file);
                (*area).vm_ops = Self::MAPPING;
            })
        })
    }

    unsafe extern "C" fn page_mkwrite(fault: *mut c::vm_fault) -> c::vm_fault_t {
        // SAFETY: By the callback contract. The order of the locks is that of every filesystem.
        unsafe {
            let file = (*(*fault).__bindgen_anon_1.vma).vm_file;
            let inode = File::<F>::from_raw(file).inode();
            if inode.check_mutable().is_err() {
                return c::VM_FAULT_SIGBUS;
            }
            let attempt = || {
                let _lock = inode.lock_for_fault()?;
                Ok(c::compat_page_mkwrite(fault, iomap::Table::<F>::MAP))
            };
            c::sb_start_pagefault(inode.superblock().raw());
            let outcome = inode.superblock().gate().enter().and_then(|_pass| {
                c::file_update_time(file);
                let mut outcome = attempt();
                if outcome == Ok(c::VM_FAULT_SIGBUS) {
                    F::retry_fault(inode, &mut || {
                        outcome = attempt();
                        outcome == Ok(c::VM_FAULT_SIGBUS)
                    });
                }
                outcome
            });
            c::sb_end_pagefault(inode.superblock().raw());
            // A task that was killed while it waited never sees the signal.
            outcome.unwrap_or(c::VM_FAULT_SIGBUS)
        }
    }

    unsafe extern "C" fn swap_activate(
        swap: *mut c::swap_info_struct,
        file: *mut c::file,
        span: *mut u64,
    ) -> c_int {
        // SAFETY: By the callback contract the file is open, and its inode is locked.
        let (inode, size) = unsafe {
            (File::<F>::from_raw(file).inode().assume_locked(), c::rust_swap_bytes(swap))
        };
        inode.wait_for_direct_io();
        let activate = || {
            let _unfrozen = inode.superblock().try_start_write()?;
            F::begin_swap(&inode)?;
            // The first page is the header.
            F::prepare_swap(&inode, PAGE_SIZE as u64..size)
                .and_then(|()| {
                    inode.choose_stable_writes();
                    let map = iomap::Table::<F>::MAP_FOR_SWAP;
                    // SAFETY: As above.
                    let extents = unsafe { c::rust_swap_activate(swap, file, span, map) };
                    to_result(extents).map(|()| extents)
                })
                .inspect_err(|_| F::end_swap(&inode))
        };
        activate().unwrap_or_else(Error::to_errno)
    }

    unsafe extern "C" fn swap_deactivate(file: *mut c::file) {
        // SAFETY: By the callback contract.
        F::end_swap(unsafe { File::from_raw(file) }.inode());
    }
}
