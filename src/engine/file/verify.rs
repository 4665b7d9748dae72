// SPDX-License-Identifier: GPL-2.0

//! Judging file data by its checksums, and keeping those as the file changes.

use super::{Mapping, Target};
use crate::engine::base::{Buffer, Error, FileBlock, Lock, Platform, Result, BLOCK_SIZE};
use crate::engine::checksums::Checksums;
use crate::engine::format::{data_checksum, Digest, Extent, MAX_DIGEST_BLOCKS};
use crate::engine::inode::{Body, Inode};
use crate::engine::transaction::{Reader, View};
use crate::engine::volume::Volume;
use core::ops::Range;

impl<P: Platform> Volume<P> {
    /// Whether the file's data has checksums. It is then never overwritten behind the journal's back.
    #[inline]
    pub fn has_checksums(&self, inode: &Inode<P>) -> bool {
        self.checksums_of(inode).is_some()
    }

    #[inline]
    pub(super) fn checksums_of(&self, inode: &Inode<P>) -> Option<Checksums> {
        Checksums::of(self.reader(View::Live)).filter(|_| !inode.is_exempt_file())
    }

    /// How many blocks from `first` on are good, given the `checksums` of what was read for them.
    ///
    /// The block after those may be damaged, or may merely have moved: ask [`Volume::read_again`].
    pub fn verify(&self, inode: &Inode<P>, first: FileBlock, checksums: &[u32]) -> Result<usize> {
        let Some(table) = self.checksums_of(inode) else { return Ok(checksums.len()) };
        self.count_good(table, inode.view, &inode.body.read(), first, checksums)
    }

    /// Fails with [`Error::Busy`] if mapping or verifying `blocks` would wait for a lock or the device.
    pub fn check_verifiable_at_once(
        &self,
        inode: &Inode<P>,
        mut blocks: Range<FileBlock>,
    ) -> Result {
        let Some(table) = self.checksums_of(inode) else { return Ok(()) };
        let reader = self.reader(inode.view).waiting_if(false);
        let body = reader.share(&inode.body)?;
        let digested = FileBlock(body.record.digest().blocks);
        let is_digested = blocks.start == FileBlock(0) && blocks.end == digested;
        while !blocks.is_empty() {
            let Mapping { target, blocks: mut step, .. } =
                self.find_target(reader, &body, blocks.clone())?.0;
            if let (Target::Written(home), false) = (target, is_digested) {
                table.get(reader, home)?;
                step = step.min(table.room(reader, home));
            }
            blocks.start = blocks.start + step;
        }
        Ok(())
    }

    fn count_good(
        &self,
        table: Checksums,
        view: View,
        body: &Body<P>,
        first: FileBlock,
        checksums: &[u32],
    ) -> Result<usize> {
        let (reader, digest) = (self.reader(view), body.record.digest());
        let covered = checksums.get(..digest.blocks as usize).filter(|_| first == FileBlock(0));
        let mut good =
            covered.filter(|own| Digest::EMPTY.followed_by(own) == digest).map_or(0, <[u32]>::len);
        while good < checksums.len() {
            let Some(rest) = written_from(reader, body, first + good as u64)? else { break };
            let (start, following) = (rest.region.start, rest.region.blocks);
            let wanted = following.min(table.room(reader, start)) as usize;
            let part = &checksums[good..checksums.len().min(good + wanted)];
            let matching = table.count_matching(reader, start, part, following)?;
            good += matching;
            if matching < part.len() {
                break;
            }
        }
        Ok(good)
    }

    /// Reads one block of a file into the start of `pages`, and returns whether it is good.
    ///
    /// This is the last word on damage. The file cannot change meanwhile, and data that is still on
    /// its way through the log is found there.
    pub fn read_again(
        &self,
        inode: &Inode<P>,
        block: FileBlock,
        pages: &mut P::Pages,
    ) -> Result<bool> {
        let body = inode.body.read();
        let mapping = self.find_target(self.reader(inode.view), &body, block..block + 1)?.0;
        let Target::Written(home) = mapping.target else {
            pages.get_mut(..BLOCK_SIZE).ok_or(Error::Invalid)?.fill(0);
            return Ok(true);
        };
        let read = self.platform().read_pages(home, pages, 1);
        let Some(table) = self.checksums_of(inode) else { return read.map(|()| true) };
        let contents = pages.get_mut(..BLOCK_SIZE).ok_or(Error::Invalid)?;
        let is_good = |contents: &[u8]| {
            let checksum = data_checksum::<P>(contents);
            self.count_good(table, inode.view, &body, block, &[checksum]).map(|good| good == 1)
        };
        if read.is_ok() && is_good(contents)? {
            return Ok(true);
        }
        contents.copy_from_slice(&self.platform().read(home, 0)?.lock()[..]);
        is_good(contents)
    }
}

/// The rest of the written extent that holds `block`.
fn written_from<P: Platform>(
    reader: Reader<'_, P>,
    body: &Body<P>,
    block: FileBlock,
) -> Result<Option<Extent>> {
    let extent = body.first_extent(reader, block..block + 1)?.filter(|extent| !extent.unwritten);
    Ok(extent.map(|extent| extent.within(block..extent.end())))
}

impl<P: Platform> Body<P> {
    /// The digest that the file will have once its blocks from `start` on have `checksums`.
    pub(super) fn digest_after(
        &self,
        reader: Reader<'_, P>,
        table: Checksums,
        start: FileBlock,
        checksums: &[u32],
    ) -> Result<Digest> {
        let old = self.record.digest();
        let room = MAX_DIGEST_BLOCKS.saturating_sub(start.0) as usize;
        let checksums = &checksums[..checksums.len().min(room)];
        Ok(match (start.0, checksums) {
            (0, _) => Digest::EMPTY.followed_by(checksums),
            (start, _) if start > old.blocks => old,
            (start, _) if start == old.blocks => old.followed_by(checksums),
            // An append rewrites the last block, whose checksum is simply added to the rest.
            (_, [first, rest @ ..]) if start.0 + 1 == old.blocks => {
                let last = written_from(reader, self, start)?;
                match last.map(|last| table.get(reader, last.region.start)) {
                    Some(Ok(entry)) => {
                        Digest { checksum: old.checksum ^ entry ^ first, ..old }.followed_by(rest)
                    }
                    _ => Digest::EMPTY,
                }
            }
            _ => Digest::EMPTY,
        })
    }
}
