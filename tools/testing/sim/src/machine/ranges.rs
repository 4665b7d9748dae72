// SPDX-License-Identifier: GPL-2.0

//! Truncating, preallocating, punching, zeroing and cloning.

use super::cache::{file_blocks, touched, ALL_BLOCKS};
use super::{refuse_unless, require, Attempt, Machine, Need, Stop};
use crate::history::Step;
use crate::model::Node;
use crate::observe::read_node;
use crate::operation::Proof;
use simplefs_engine::engine::{self, Change, FileBlock, InodeNumber, Target, View, BLOCK_BYTES};
use std::ops::Range;

impl Machine {
    pub(super) fn truncate(&mut self, file: InodeNumber, size: u64) -> Attempt {
        self.complete_all(file, ALL_BLOCKS, Proof::Flush)?;
        let grows = size > self.size(file);
        if grows {
            self.zero_tail(file)?;
        }
        self.settle_tail(file, size)?;
        let (inode, now) = (self.handle(file)?, self.tick());
        let change = Change { mtime: Some(now), ctime: Some(now), ..Change::default() };
        if grows {
            self.expect(self.volume.grow(&inode, size, &change), None, Need::Space(0))?;
        } else {
            let answer = self.volume.set_size(&inode, size, &change);
            self.expect(answer, None, self.need_to_remove(file))?;
        }
        self.cache(file).truncate(size);
        let node = self.node_mut(file);
        node.resize(size);
        (node.attributes.mtime, node.attributes.ctime) = (now, now);
        self.record(Step::Atomic);
        Ok(())
    }

    /// Checks that no block of `blocks` is a hole, or that all are.
    fn require_holes(&mut self, file: InodeNumber, blocks: Range<u64>, holes: bool) -> Attempt {
        let (inode, mut rest) = (self.handle(file)?, file_blocks(&blocks));
        while !rest.is_empty() {
            let mapping = self.volume.map(&inode, rest.clone())?;
            let is_hole = mapping.target == Target::Hole && !mapping.pending;
            require(is_hole == holes, "a block should be allocated and is not, or the reverse")?;
            rest.start = mapping.range().end;
        }
        Ok(())
    }

    pub(super) fn preallocate(
        &mut self,
        file: InodeNumber,
        blocks: Range<u64>,
        extends: bool,
    ) -> Attempt {
        refuse_unless(!blocks.is_empty())?;
        let inode = self.handle(file)?;
        self.expect(self.volume.preallocate(&inode, file_blocks(&blocks)), None, Need::Space(0))?;
        self.require_holes(file, blocks.clone(), false)?;
        if extends && blocks.end * BLOCK_BYTES > self.size(file) {
            self.truncate(file, blocks.end * BLOCK_BYTES)?;
        }
        Ok(())
    }

    /// Records a call that turns `file` into `whole`, or part of the way if space runs out.
    fn record_divisible(
        &mut self,
        file: InodeNumber,
        answer: engine::Result,
        whole: Node,
    ) -> Attempt {
        let outcome = self.expect(answer, None, Need::Space(0));
        let reached = match outcome {
            Ok(()) => whole,
            Err(Stop::Full) => {
                let (old, found) =
                    (self.node(file), read_node(&self.volume, View::Live, file, |_, _| {})?);
                let sizes = old.attributes.size..=whole.attributes.size;
                let mut indexes = old.blocks.keys().chain(found.blocks.keys());
                let is_between = sizes.contains(&found.attributes.size)
                    && old.metadata_difference(&found).is_none()
                    && indexes
                        .all(|&at| [old.block(at), whole.block(at)].contains(&found.block(at)));
                require(is_between, "running out of space left a file neither old nor new")?;
                found
            }
            Err(_) => return outcome,
        };
        *self.node_mut(file) = reached;
        self.record(Step::Divisible);
        outcome
    }

    pub(super) fn clear(
        &mut self,
        file: InodeNumber,
        bytes: Range<u64>,
        allocates: bool,
    ) -> Attempt {
        refuse_unless(!bytes.is_empty())?;
        self.write_back(file, touched(&bytes), Proof::Flush)?;
        let whole = bytes.start.div_ceil(BLOCK_BYTES)..bytes.end / BLOCK_BYTES;
        let head_end = (whole.start * BLOCK_BYTES).min(bytes.end);
        self.zero_within_block(file, bytes.start..head_end)?;
        self.zero_within_block(file, (whole.end * BLOCK_BYTES).max(head_end)..bytes.end)?;
        if whole.is_empty() {
            return Ok(());
        }
        let (inode, mut cleared) = (self.handle(file)?, self.node(file).clone());
        cleared.blocks.retain(|index, _| !whole.contains(index));
        let answer = if allocates {
            self.volume.zero(&inode, file_blocks(&whole))
        } else {
            self.volume.punch(&inode, file_blocks(&whole))
        };
        self.record_divisible(file, answer, cleared)?;
        self.require_holes(file, whole, !allocates)
    }

    pub(super) fn reflink(
        &mut self,
        source: InodeNumber,
        blocks: Range<u64>,
        destination: InodeNumber,
        at: u64,
    ) -> Attempt {
        let bytes = blocks.start * BLOCK_BYTES..(blocks.end * BLOCK_BYTES).min(self.size(source));
        refuse_unless(!bytes.is_empty())?;
        let end = at * BLOCK_BYTES + (bytes.end - bytes.start);
        let (from, to) = (touched(&bytes), at..end.div_ceil(BLOCK_BYTES));
        refuse_unless(end % BLOCK_BYTES == 0 || end >= self.size(destination))?;
        refuse_unless(source != destination || from.end <= to.start || to.end <= from.start)?;
        if at * BLOCK_BYTES > self.size(destination) {
            self.zero_tail(destination)?;
        }
        self.write_back(source, from.clone(), Proof::Flush)?;
        self.write_back(destination, to.clone(), Proof::Flush)?;
        self.settle_tail(destination, end)?;

        let mut cloned = self.node(destination).clone();
        cloned.attributes.size = cloned.attributes.size.max(end);
        cloned.blocks.retain(|index, _| !to.contains(index));
        for (index, block) in self.node(source).blocks.range(from.clone()) {
            cloned.set_block(index - from.start + at, block.clone());
        }
        let (giver, taker) = (self.handle(source)?, self.handle(destination)?);
        let answer =
            self.volume.clone_range(&giver, FileBlock(from.start), &taker, file_blocks(&to), end);
        if self.has_checksums(source) != self.has_checksums(destination) {
            return self.expect(answer, Some(engine::Error::Invalid), Need::Space(0));
        }
        self.record_divisible(destination, answer, cloned)
    }
}
