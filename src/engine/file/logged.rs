// SPDX-License-Identifier: GPL-2.0

//! Overwriting data that has checksums, when there is no room to copy it.
//!
//! The new block goes into the same commit as its checksum, and home at a checkpoint. Until then,
//! reading the home fails its checksum, and [`Volume::read_again`] finds the block in the cache.

use super::{check_range, Target};
use crate::engine::base::{Block, Error, FileBlock, Platform, Result};
use crate::engine::format::{data_checksum, Region};
use crate::engine::inode::Inode;
use crate::engine::transaction::{Cost, Priority, View};
use crate::engine::volume::Volume;

/// The data, a block of the table and the inode's record.
const LOGGED_WRITE: Cost = Cost::new(Priority::Prepaid, 0, 0, 2);

impl<P: Platform> Volume<P> {
    /// Writes `data` over a block for which [`Volume::place`] had no space, and completes that.
    ///
    /// The size rises to `size` or the block's end, whichever is lower. Fails with
    /// [`Error::NoSpace`] unless the block is written, has a checksum, and is the file's alone.
    pub fn write_through_log(
        &self,
        inode: &Inode<P>,
        block: FileBlock,
        data: &Block,
        size: u64,
    ) -> Result {
        check_range(&(block..block + 1))?;
        let table = self.checksums_of(inode).ok_or(Error::NoSpace)?;
        let checksum = [data_checksum::<P>(data)];
        self.update(LOGGED_WRITE, |transaction| {
            transaction.change(inode, |transaction, body| {
                let (mapping, _) = self.map_locked(View::Live, body, block..block + 1)?;
                let home = match mapping.target {
                    Target::Written(home) if !mapping.shared && !mapping.pending => home,
                    _ => return Err(Error::NoSpace),
                };
                // This commit seals any earlier one that proves the old contents.
                self.journal().withdraw_proofs(Region::single(home));
                let digest = body.digest_after(transaction.reader(), table, block, &checksum)?;
                table.store(transaction, home, &checksum)?;
                body.record.set_digest(digest);
                body.record.size = body.record.size.max(size.min((block + 1).offset()));
                transaction.write_data(home, data)
            })
        })
    }
}
