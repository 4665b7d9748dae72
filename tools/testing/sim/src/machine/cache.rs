// SPDX-License-Identifier: GPL-2.0

//! The page cache's part: writes that reserve now, and are placed and completed later.

use super::{refuse_unless, require, Attempt, Machine, Need, Stop};
use crate::disk::Platform;
use crate::history::{DataWrite, Step};
use crate::operation::Proof;
use anyhow::Context;
use simplefs_engine::engine::format::data_checksum;
use simplefs_engine::engine::{
    Block, Error, FileBlock, InodeNumber, Placement, PlacementKind, Platform as _, Target, Writer,
    BLOCK_BYTES,
};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

pub(super) const ALL_BLOCKS: Range<u64> = 0..u64::MAX;

pub(super) fn file_blocks(blocks: &Range<u64>) -> Range<FileBlock> {
    FileBlock(blocks.start)..FileBlock(blocks.end)
}

/// The blocks that hold any of `bytes`.
pub(super) fn touched(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// A write that is on the device and has not completed.
struct Submitted {
    bytes: Range<u64>,
    data: Vec<Rc<Block>>,
    in_place: bool,
}

impl Submitted {
    fn overlaps(&self, blocks: &Range<u64>) -> bool {
        let own = touched(&self.bytes);
        own.start < blocks.end && blocks.start < own.end
    }
}

/// What the kernel knows of a file and the engine does not.
#[derive(Default)]
pub(super) struct PageCache {
    /// The size, where that is above the one on the disk.
    size: u64,
    dirty: BTreeMap<u64, Rc<Block>>,
    submitted: Vec<Submitted>,
}

impl PageCache {
    pub(super) fn is_clean(&self) -> bool {
        self.dirty.is_empty() && self.submitted.is_empty()
    }

    fn page(&self, index: u64) -> Option<&Rc<Block>> {
        self.dirty.get(&index).or_else(|| {
            let write = self.submitted.iter().find(|write| write.overlaps(&(index..index + 1)))?;
            write.data.get((index - write.bytes.start / BLOCK_BYTES) as usize)
        })
    }

    /// Drops what lies after `size`. Nothing is submitted.
    pub(super) fn truncate(&mut self, size: u64) {
        self.size = size;
        self.dirty.split_off(&size.div_ceil(BLOCK_BYTES));
        if let Some(page) = self.dirty.get_mut(&(size / BLOCK_BYTES)) {
            Rc::make_mut(page)[(size % BLOCK_BYTES) as usize..].fill(0);
        }
    }
}

impl Machine {
    pub(super) fn cache(&mut self, file: InodeNumber) -> &mut PageCache {
        self.caches.entry(file).or_default()
    }

    /// The size that `stat` shows.
    pub(crate) fn size(&self, file: InodeNumber) -> u64 {
        self.node(file).attributes.size.max(self.caches.get(&file).map_or(0, |cache| cache.size))
    }

    /// The blocks that are waiting to be submitted.
    pub(crate) fn dirty_blocks(&self, file: InodeNumber) -> Vec<u64> {
        self.caches.get(&file).map_or(Vec::new(), |cache| cache.dirty.keys().copied().collect())
    }

    pub(super) fn target(&mut self, file: InodeNumber, index: u64) -> Attempt<Target> {
        let inode = self.handle(file)?;
        Ok(self.volume.map(&inode, file_blocks(&(index..index + 1)))?.target)
    }

    /// Reserves and dirties the blocks of `bytes`, and lets `fill` change those bytes.
    fn dirty(
        &mut self,
        file: InodeNumber,
        bytes: Range<u64>,
        mut fill: impl FnMut(&mut [u8]),
    ) -> Attempt {
        let (inode, mut rest) = (self.handle(file)?, touched(&bytes));
        while !rest.is_empty() {
            let answer = self.volume.reserve(&inode, file_blocks(&rest));
            if answer.is_err() {
                require(!self.is_own_data(file, rest.start)?, "an overwrite finds no space")?;
            }
            let reserved =
                rest.start..rest.start + self.expect(answer, None, Need::Space(0))?.blocks;
            require(
                !reserved.is_empty() && reserved.end <= rest.end,
                "a reservation is misplaced",
            )?;
            rest.start = reserved.end;
            for index in reserved {
                let cached = self.cache(file).page(index).cloned();
                let mut page = cached.unwrap_or_else(|| Rc::new(*self.node(file).block(index)));
                let start = index * BLOCK_BYTES;
                let end = bytes.end.min(start + BLOCK_BYTES);
                let within = bytes.start.saturating_sub(start) as usize..(end - start) as usize;
                fill(&mut Rc::make_mut(&mut page)[within]);
                let cache = self.cache(file);
                cache.dirty.insert(index, page);
                cache.size = cache.size.max(end);
            }
        }
        Ok(())
    }

    pub(super) fn write(&mut self, file: InodeNumber, bytes: Range<u64>) -> Attempt {
        refuse_unless(!bytes.is_empty())?;
        if bytes.start / BLOCK_BYTES > self.size(file) / BLOCK_BYTES {
            self.zero_tail(file)?;
        }
        let mut random = self.fresh_bytes();
        self.dirty(file, bytes, |part| random.fill(part))
    }

    /// Zeroes bytes of one block through the cache, and waits for them.
    pub(super) fn zero_within_block(&mut self, file: InodeNumber, bytes: Range<u64>) -> Attempt {
        let (index, size) = (bytes.start / BLOCK_BYTES, self.size(file));
        let has_data = self.cache(file).page(index).is_some()
            || matches!(self.target(file, index)?, Target::Written(_));
        if has_data && bytes.start < bytes.end.min(size) {
            self.dirty(file, bytes.start..bytes.end.min(size), |part| part.fill(0))?;
            self.write_back(file, index..index + 1, Proof::Flush)?;
        }
        Ok(())
    }

    /// Rewrites the last block, so that it has zeros after the end of the file, which is to move.
    pub(super) fn zero_tail(&mut self, file: InodeNumber) -> Attempt {
        let size = self.size(file);
        let index = size / BLOCK_BYTES;
        if size % BLOCK_BYTES != 0 {
            if matches!(self.target(file, index)?, Target::Written(_)) {
                self.dirty(file, size - 1..size, |_| {})?;
            }
            self.write_back(file, index..index + 1, Proof::Flush)?;
        }
        Ok(())
    }

    /// Writes back the block where the size on the disk ends, before that rises beyond it.
    pub(super) fn settle_tail(&mut self, file: InodeNumber, beyond: u64) -> Attempt {
        let size = self.node(file).attributes.size;
        let index = size / BLOCK_BYTES;
        if size % BLOCK_BYTES != 0 && beyond > size {
            self.write_back(file, index..index + 1, Proof::Flush)?;
        }
        Ok(())
    }

    pub(super) fn abandon(&mut self, file: InodeNumber, blocks: Range<u64>) -> Attempt {
        let cache = self.cache(file);
        refuse_unless(!blocks.is_empty() && blocks.clone().all(|at| cache.page(at).is_none()))?;
        let inode = self.handle(file)?;
        let answer = self.volume.reserve(&inode, file_blocks(&blocks));
        let reserved = self.expect(answer, None, Need::Space(0))?;
        Ok(self.volume.unreserve(&inode, reserved.range())?)
    }

    pub(super) fn submit(&mut self, file: InodeNumber, blocks: Range<u64>) -> Attempt {
        while let Some(&first) =
            self.cache(file).dirty.range(blocks.clone()).next().map(|own| own.0)
        {
            let dirty = &self.cache(file).dirty;
            let run = first
                ..first
                    + (first..blocks.end).take_while(|at| dirty.contains_key(at)).count() as u64;
            if self.cache(file).submitted.iter().any(|write| write.overlaps(&run)) {
                self.complete_all(file, run, Proof::Flush)?;
                continue;
            }
            let placement = self.place(file, &run, Writer::Cache)?;
            if placement == Err(Error::NoSpace) && self.has_checksums(file) {
                let page = self.cache(file).dirty.remove(&first).context("no page")?;
                self.write_through_log(file, first, page, self.size(file))?;
                continue;
            }
            let placement = placement.context("placing accepted data")?.context("no placement")?;
            let (run, size) = (first..run.end.min(first + placement.blocks), self.size(file));
            let dirty = &mut self.cache(file).dirty;
            let data = run.clone().filter_map(|index| dirty.remove(&index)).collect();
            let write = self.send(file, &placement, data, size)?;
            require(touched(&write.bytes) == run, "a placement is misplaced")?;
            self.cache(file).submitted.push(write);
        }
        Ok(())
    }

    /// Writes `data` to the start of `placement`, for a file of `size` bytes.
    fn send(
        &mut self,
        file: InodeNumber,
        placement: &Placement,
        data: Vec<Rc<Block>>,
        size: u64,
    ) -> Attempt<Submitted> {
        let in_place = placement.kind == PlacementKind::Overwrite;
        require(!(in_place && self.has_checksums(file)), "data with checksums is overwritten")?;
        for (offset, new) in (0..).zip(&data) {
            let (index, node) = (placement.start.0 + offset, self.node(file));
            let old = in_place.then(|| (Rc::new(*node.block(index)), node.attributes.size));
            let write = DataWrite { file: node.identity(), index, new: new.clone(), old };
            self.history.record_write(write);
            self.volume.platform().write_blocks(placement.block + offset, &new[..])?;
            if in_place {
                self.node_mut(file).set_block(index, new.clone());
            }
        }
        if in_place {
            self.record(Step::Overwrite);
        }
        let end = (placement.start + data.len() as u64).offset().min(size);
        Ok(Submitted { bytes: placement.start.offset()..end, data, in_place })
    }

    fn complete(&mut self, file: InodeNumber, write: Submitted, proof: Proof) -> Attempt {
        self.settle_tail(file, write.bytes.start)?;
        if write.in_place && write.bytes.end <= self.node(file).attributes.size {
            return Ok(());
        }
        let checksum = (proof == Proof::Checksum)
            .then(|| write.data.iter().fold(!0, |crc, block| Platform::crc32c(crc, &block[..])));
        let inode = self.handle(file)?;
        let answer = if self.has_checksums(file) {
            let each = write.data.iter().map(|block| data_checksum::<Platform>(&block[..]));
            self.volume.complete_checksummed_write(
                &inode,
                write.bytes.clone(),
                &each.collect::<Vec<_>>(),
            )
        } else {
            self.volume.complete_write(&inode, write.bytes.clone(), checksum)
        };
        answer.context("completing accepted data")?;
        let node = self.node_mut(file);
        node.attributes.size = node.attributes.size.max(write.bytes.end);
        for (index, block) in touched(&write.bytes).zip(write.data) {
            node.set_block(index, block);
        }
        self.record(Step::Divisible);
        Ok(())
    }

    pub(super) fn complete_one(
        &mut self,
        file: InodeNumber,
        index: usize,
        proof: Proof,
    ) -> Attempt {
        let submitted = &mut self.cache(file).submitted;
        let write = submitted.remove(index.checked_rem(submitted.len()).ok_or(Stop::Refused)?);
        self.complete(file, write, proof)
    }

    pub(super) fn complete_all(
        &mut self,
        file: InodeNumber,
        blocks: Range<u64>,
        proof: Proof,
    ) -> Attempt {
        while let Some(index) =
            self.cache(file).submitted.iter().position(|own| own.overlaps(&blocks))
        {
            self.complete_one(file, index, proof)?;
        }
        Ok(())
    }

    pub(super) fn write_back(
        &mut self,
        file: InodeNumber,
        blocks: Range<u64>,
        proof: Proof,
    ) -> Attempt {
        self.submit(file, blocks.clone())?;
        self.complete_all(file, blocks, proof)
    }

    pub(super) fn write_all_back(&mut self) -> Attempt {
        let files: Vec<_> = self.caches.keys().copied().collect();
        files.into_iter().try_for_each(|file| self.write_back(file, ALL_BLOCKS, Proof::Flush))
    }

    pub(super) fn write_direct(&mut self, file: InodeNumber, mut blocks: Range<u64>) -> Attempt {
        refuse_unless(!blocks.is_empty())?;
        if blocks.start * BLOCK_BYTES > self.size(file) {
            self.zero_tail(file)?;
        }
        self.write_back(file, blocks.clone(), Proof::Flush)?;
        let (inode, mut random) = (self.handle(file)?, self.fresh_bytes());
        let mut new_block = || {
            let mut block = [0; BLOCK_BYTES as usize];
            random.fill(&mut block);
            Rc::new(block)
        };
        while !blocks.is_empty() {
            let bytes = blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES;
            let answer = match self.volume.place_overwrite(&inode, &bytes) {
                Ok(None) => self.place(file, &blocks, Writer::Direct)?,
                answer => answer,
            };
            if answer == Err(Error::NoSpace) && self.is_own_data(file, blocks.start)? {
                self.write_through_log(file, blocks.start, new_block(), u64::MAX)?;
                blocks.start += 1;
                continue;
            }
            let placement = self.expect(answer, None, Need::Space(0))?.context("no placement")?;
            let fits = (1..=blocks.end - blocks.start).contains(&placement.blocks);
            require(placement.start.0 == blocks.start && fits, "a placement is misplaced")?;
            let data = (0..placement.blocks).map(|_| new_block());
            let write = self.send(file, &placement, data.collect(), u64::MAX)?;
            self.complete(file, write, Proof::Flush)?;
            blocks.start += placement.blocks;
        }
        Ok(())
    }

    pub(super) fn fsync(&mut self, file: InodeNumber, data_only: bool, proof: Proof) -> Attempt {
        self.write_back(file, ALL_BLOCKS, proof)?;
        let inode = self.handle(file)?;
        self.volume.sync_inode(&inode, data_only)?;
        let (identity, position) = (self.node(file).identity(), self.disk.position());
        self.history.promise_inode(file, data_only, position);
        self.history.promise_data(Some(identity), position);
        Ok(())
    }
}
