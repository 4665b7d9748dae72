// SPDX-License-Identifier: GPL-2.0

//! File contents. The engine maps blocks; this moves the bytes, as the page cache does in the kernel.
//!
//! Nothing is buffered: each write reserves, places, writes and completes before it returns.
//! Bytes past the end of a file's last block are arbitrary on the device, so they are masked when
//! read and zeroed before the file grows over them.

use crate::{Device, Host};
use simplefs_engine::engine::format::{data_checksum, MAX_DIGEST_BLOCKS};
use simplefs_engine::engine::{
    Block, Change, Error, FileBlock, Inode, PlacementKind, Platform, Result, Target, Volume,
    Writer, BLOCK_BYTES, BLOCK_SIZE, MAX_FILE_SIZE, MAX_PROOF_BLOCKS,
};
use std::ops::Range;

/// What [`Contents::allocate`] does to a range, as the modes of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocate {
    /// Gives its holes blocks.
    Reserve {
        /// Do not extend the file.
        keep_size: bool,
    },
    /// Makes it read as zeros, with blocks.
    Zero {
        /// Do not extend the file.
        keep_size: bool,
    },
    /// Makes it read as zeros, without blocks.
    Punch,
}

/// Reads and changes regular files. The caller lets one change to a file happen at a time.
///
/// Times change only as the `change` arguments say.
pub trait Contents<P: Platform> {
    /// Fills `buffer` from `offset`, up to the end of the file. Returns how many bytes that was.
    ///
    /// A block that fails its checksum gives [`Error::Io`], and [`crate::explain`] names it.
    fn read_at(&self, file: &Inode<P>, offset: u64, buffer: &mut [u8]) -> Result<usize>;

    /// Writes as `pwrite` does: an error after some bytes gives a short count.
    fn write_at(&self, file: &Inode<P>, offset: u64, data: &[u8]) -> Result<usize>;

    /// [`Contents::write_at`] and then `fsync`, in one flush if the write is small.
    fn write_and_sync(&self, file: &Inode<P>, offset: u64, data: &[u8]) -> Result<usize>;

    /// Writes all of `data`, or says why not.
    fn write_all_at(&self, file: &Inode<P>, offset: u64, data: &[u8]) -> Result {
        let mut done = 0;
        while done < data.len() {
            done += self.write_at(file, offset + done as u64, &data[done..])?;
        }
        Ok(())
    }

    /// Shortens or extends the file.
    fn truncate(&self, file: &Inode<P>, size: u64, change: &Change) -> Result;

    /// Does what `fallocate` does.
    fn allocate(
        &self,
        file: &Inode<P>,
        bytes: Range<u64>,
        how: Allocate,
        change: &Change,
    ) -> Result;

    /// Shares the `bytes` of `source` with `destination` at `to`, as `FICLONERANGE` does.
    ///
    /// Both start at a block boundary. Only the end of `source` may be a partial block, and it must
    /// not land inside `destination`. Within one file the two ranges must not overlap.
    fn clone_bytes(
        &self,
        source: &Inode<P>,
        bytes: Range<u64>,
        destination: &Inode<P>,
        to: u64,
    ) -> Result;

    /// The first run of written bytes at or after `offset`. The next run may adjoin it.
    fn next_data(&self, file: &Inode<P>, offset: u64) -> Result<Option<Range<u64>>>;
}

impl<D: Device> Contents<Host<D>> for Volume<Host<D>> {
    fn read_at(&self, file: &Inode<Host<D>>, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let file = OpenFile { volume: self, inode: file };
        let length = file.size().saturating_sub(offset).min(buffer.len() as u64) as usize;
        if offset == 0 && length as u64 <= MAX_DIGEST_BLOCKS * BLOCK_BYTES {
            // In one piece, which a small file's digest can vouch for.
            let mut whole = vec![0; length.next_multiple_of(BLOCK_SIZE)];
            file.read_blocks(FileBlock(0), &mut whole)?;
            buffer[..length].copy_from_slice(&whole[..length]);
            return Ok(length);
        }
        let mut done = 0;
        while done < length {
            let position = offset + done as u64;
            let block = FileBlock::containing(position);
            let piece = &mut buffer[done..][..next_piece(position, length - done)];
            if piece.len() < BLOCK_SIZE {
                let within = (position % BLOCK_BYTES) as usize;
                piece.copy_from_slice(&file.read_block(block)?[within..][..piece.len()]);
            } else {
                file.read_blocks(block, piece)?;
            }
            done += piece.len();
        }
        Ok(length)
    }

    fn write_at(&self, file: &Inode<Host<D>>, offset: u64, data: &[u8]) -> Result<usize> {
        OpenFile { volume: self, inode: file }.write(offset, data, false)
    }

    fn write_and_sync(&self, file: &Inode<Host<D>>, offset: u64, data: &[u8]) -> Result<usize> {
        let written = OpenFile { volume: self, inode: file }.write(offset, data, true)?;
        self.sync_inode(file, false)?;
        Ok(written)
    }

    fn truncate(&self, file: &Inode<Host<D>>, size: u64, change: &Change) -> Result {
        if size <= file.attributes().size {
            return self.set_size(file, size, change);
        }
        OpenFile { volume: self, inode: file }.prepare_to_reach(size)?;
        self.grow(file, size, change)
    }

    fn allocate(
        &self,
        inode: &Inode<Host<D>>,
        bytes: Range<u64>,
        how: Allocate,
        change: &Change,
    ) -> Result {
        if bytes.is_empty() {
            return Err(Error::Invalid);
        }
        if bytes.end > MAX_FILE_SIZE {
            return Err(Error::FileTooBig);
        }
        let file = OpenFile { volume: self, inode };
        let touched = FileBlock::touching(&bytes);
        let covered = FileBlock::at_or_after(bytes.start)..FileBlock::containing(bytes.end);
        if !matches!(how, Allocate::Reserve { .. }) {
            let head_end = covered.start.offset().min(bytes.end);
            file.zero_within_block(bytes.start..head_end)?;
            file.zero_within_block(covered.end.offset().max(head_end)..bytes.end)?;
        }
        match how {
            Allocate::Punch if !covered.is_empty() => self.punch(inode, covered)?,
            Allocate::Zero { .. } if !covered.is_empty() => self.zero(inode, covered)?,
            _ => {}
        }
        let (Allocate::Reserve { keep_size } | Allocate::Zero { keep_size }) = how else {
            return self.set_attributes(inode, change);
        };
        self.preallocate(inode, touched)?;
        if keep_size {
            return self.set_attributes(inode, change);
        }
        file.prepare_to_reach(bytes.end)?;
        self.grow(inode, bytes.end, change)
    }

    fn clone_bytes(
        &self,
        source: &Inode<Host<D>>,
        bytes: Range<u64>,
        destination: &Inode<Host<D>>,
        to: u64,
    ) -> Result {
        let file = OpenFile { volume: self, inode: destination };
        let source_size = source.attributes().size;
        let end = end_of(to, bytes.end.saturating_sub(bytes.start))?;
        let aligned = |offset: u64| offset % BLOCK_BYTES == 0;
        let ends_well = aligned(bytes.end) || (bytes.end == source_size && end >= file.size());
        let overlaps =
            source.number() == destination.number() && to < bytes.end && bytes.start < end;
        let inside = !bytes.is_empty() && bytes.end <= source_size;
        if !(aligned(bytes.start) && aligned(to) && ends_well && inside) || overlaps {
            return Err(Error::Invalid);
        }
        file.prepare_to_reach(to)?;
        let blocks = FileBlock::touching(&(to..end));
        self.clone_range(source, FileBlock::containing(bytes.start), destination, blocks, end)
    }

    fn next_data(&self, file: &Inode<Host<D>>, offset: u64) -> Result<Option<Range<u64>>> {
        let size = file.attributes().size;
        let mut position = offset;
        while position < size {
            let rest = FileBlock::touching(&(position..size));
            let mapping = self.map(file, rest)?;
            let end = (mapping.start + mapping.blocks).offset().min(size);
            if matches!(mapping.target, Target::Written(_)) {
                return Ok(Some(position..end));
            }
            position = end;
        }
        Ok(None)
    }
}

fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|&end| end <= MAX_FILE_SIZE).ok_or(Error::FileTooBig)
}

/// How many of the `length` bytes at `offset` form whole blocks, or else lie in the first block.
fn next_piece(offset: u64, length: usize) -> usize {
    match (offset % BLOCK_BYTES) as usize {
        0 if length >= BLOCK_SIZE => length - length % BLOCK_SIZE,
        within => length.min(BLOCK_SIZE - within),
    }
}

struct OpenFile<'a, D: Device> {
    volume: &'a Volume<Host<D>>,
    inode: &'a Inode<Host<D>>,
}

impl<D: Device> OpenFile<'_, D> {
    fn size(&self) -> u64 {
        self.inode.attributes().size
    }

    fn read_blocks(&self, first: FileBlock, buffer: &mut [u8]) -> Result {
        let end = first + (buffer.len() / BLOCK_SIZE) as u64;
        let bytes = |blocks: Range<FileBlock>| {
            (blocks.start - first) as usize * BLOCK_SIZE..(blocks.end - first) as usize * BLOCK_SIZE
        };
        let (mut unverified, mut next) = (first, first);
        while next < end {
            let mapping = self.volume.map_for_reading(self.inode, next..end)?;
            let run = &mut buffer[bytes(mapping.range())];
            next = mapping.range().end;
            if let Target::Written(block) = mapping.target {
                self.volume.platform().read_blocks(block, run)?;
            } else {
                run.fill(0);
                self.verify(unverified, &mut buffer[bytes(unverified..mapping.start)])?;
                unverified = next;
            }
        }
        self.verify(unverified, &mut buffer[bytes(unverified..end)])
    }

    /// The checksum of each block, if the file has any.
    fn checksums(&self, blocks: &[u8]) -> Option<Vec<u32>> {
        let each = blocks.chunks_exact(BLOCK_SIZE).map(data_checksum::<Host<D>>);
        self.volume.has_checksums(self.inode).then(|| each.collect())
    }

    /// Fails unless `run` is, or can be made, what was written to the blocks from `first` on.
    fn verify(&self, first: FileBlock, run: &mut [u8]) -> Result {
        let Some(checksums) = self.checksums(run) else { return Ok(()) };
        let mut good = self.volume.verify(self.inode, first, &checksums)?;
        while good < checksums.len() {
            let (block, mut again) = (first + good as u64, vec![0; BLOCK_SIZE]);
            if !self.volume.read_again(self.inode, block, &mut again)? {
                return self.volume.platform().report_damage(self.inode.number(), block);
            }
            run[good * BLOCK_SIZE..][..BLOCK_SIZE].copy_from_slice(&again);
            good += 1 + self.volume.verify(self.inode, block + 1, &checksums[good + 1..])?;
        }
        Ok(())
    }

    /// One block, with zeros after the end of the file.
    fn read_block(&self, block: FileBlock) -> Result<Block> {
        let mut bytes = [0; BLOCK_SIZE];
        let valid = self.size().saturating_sub(block.offset()).min(BLOCK_BYTES) as usize;
        if valid > 0 {
            self.read_blocks(block, &mut bytes)?;
            bytes[valid..].fill(0);
        }
        Ok(bytes)
    }

    fn write(&self, offset: u64, data: &[u8], checksum: bool) -> Result<usize> {
        if data.is_empty() {
            return Ok(0);
        }
        end_of(offset, data.len() as u64)?;
        self.prepare_to_reach(FileBlock::containing(offset).offset())?;
        let mut done = 0;
        while done < data.len() {
            match self.write_some(offset + done as u64, &data[done..], checksum) {
                Ok(written) => done += written,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    fn write_some(&self, offset: u64, data: &[u8], checksum: bool) -> Result<usize> {
        let block = FileBlock::containing(offset);
        let piece = &data[..next_piece(offset, data.len())];
        let end = offset + piece.len() as u64;
        if piece.len() >= BLOCK_SIZE {
            return self.store(block, piece, end, checksum);
        }
        // Replacing all that a damaged block holds must not depend on reading it.
        let keeps_some = offset > block.offset() || end < self.size();
        let mut bytes = if keeps_some { self.read_block(block)? } else { [0; BLOCK_SIZE] };
        bytes[(offset % BLOCK_BYTES) as usize..][..piece.len()].copy_from_slice(piece);
        self.store(block, &bytes, end, checksum)?;
        Ok(piece.len())
    }

    /// Writes some of the whole blocks in `bytes`, which hold file data up to `end`.
    fn store(&self, first: FileBlock, bytes: &[u8], end: u64, checksum: bool) -> Result<usize> {
        let wanted = first..first + (bytes.len() / BLOCK_SIZE) as u64;
        let mut reserved = first..first + self.volume.reserve(self.inode, wanted.clone())?.blocks;
        // What is reserved together is placed together. An error here recurs in the next call.
        while let Ok(more) = self.volume.reserve(self.inode, reserved.end..wanted.end) {
            reserved.end = more.range().end;
        }
        let mut next = first;
        while next < reserved.end {
            let rest = &bytes[(next - first) as usize * BLOCK_SIZE..];
            match self.store_reserved(next..reserved.end, rest, end, checksum) {
                Ok(blocks) => next = next + blocks,
                Err(error) => {
                    // The first error is the one worth reporting.
                    let _ = self.volume.unreserve(self.inode, next..reserved.end);
                    if next == first {
                        return Err(error);
                    }
                    break;
                }
            }
        }
        Ok((next - first) as usize * BLOCK_SIZE)
    }

    /// Writes a prefix of `range` that is contiguous on the device, and returns its length.
    fn store_reserved(
        &self,
        range: Range<FileBlock>,
        bytes: &[u8],
        end: u64,
        checksum: bool,
    ) -> Result<u64> {
        let placement = match self.volume.place(self.inode, range.clone(), Writer::Cache) {
            Err(Error::NoSpace) => {
                let data = bytes.first_chunk().ok_or(Error::Invalid)?;
                return self
                    .volume
                    .write_through_log(self.inode, range.start, data, end)
                    .map(|()| 1);
            }
            placement => placement?.ok_or(Error::Invalid)?,
        };
        let stop = range.end.min(placement.start + placement.blocks);
        let blocks = stop - range.start;
        let run = &bytes[..blocks as usize * BLOCK_SIZE];
        let home = placement.block + (range.start - placement.start);
        self.volume.platform().write_blocks(home, run)?;

        let written = range.start.offset()..stop.offset().min(end);
        if let Some(checksums) = self.checksums(run) {
            self.volume.complete_checksummed_write(self.inode, written, &checksums)?;
        } else if placement.kind != PlacementKind::Overwrite || written.end > self.size() {
            let checksum =
                (checksum && blocks <= MAX_PROOF_BLOCKS).then(|| Host::<D>::crc32c(!0, run));
            self.volume.complete_write(self.inode, written, checksum)?;
        }
        Ok(blocks)
    }

    /// Zeroes part of a block, unless it has no data.
    fn zero_within_block(&self, range: Range<u64>) -> Result {
        let block = FileBlock::containing(range.start);
        let size = self.size();
        if range.is_empty() || block.offset() >= size {
            return Ok(());
        }
        if !matches!(self.volume.map(self.inode, block..block + 1)?.target, Target::Written(_)) {
            return Ok(());
        }
        let mut bytes = self.read_block(block)?;
        let within = (range.start % BLOCK_BYTES) as usize;
        bytes[within..][..(range.end - range.start) as usize].fill(0);
        self.store(block, &bytes, size, false).map(drop)
    }

    /// Zeroes the rest of the last block if the file is about to grow to `size`.
    fn prepare_to_reach(&self, size: u64) -> Result {
        let old = self.size();
        if end_of(size, 0)? <= old {
            return Ok(());
        }
        self.zero_within_block(old..FileBlock::at_or_after(old).offset())
    }
}
