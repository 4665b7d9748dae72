// SPDX-License-Identifier: GPL-2.0

//! What only a volume with checksums has: exempt files, and writes through the log.

use super::cache::{file_blocks, ALL_BLOCKS};
use super::{Attempt, Machine, Need};
use crate::history::Step;
use crate::operation::Proof;
use anyhow::Context;
use simplefs_engine::engine::{
    self, Block, Error, FileBlock, FileKind, InodeNumber, Placement, Target, Writer,
};
use std::ops::Range;
use std::rc::Rc;

impl Machine {
    pub(super) fn has_checksums(&self, file: InodeNumber) -> bool {
        self.state.has_checksums && !self.node(file).is_exempt
    }

    /// Whether a truncation of the file is waiting for space, which any other change must follow.
    fn is_truncating(&self, file: InodeNumber) -> Attempt<bool> {
        let is_orphan = self.volume.next_orphan(InodeNumber(file.0 - 1))? == Some(file);
        Ok(is_orphan && !self.state.snapshots.is_empty())
    }

    /// Whether the block is written and the file's alone, so that overwriting it cannot fail.
    pub(super) fn is_own_data(&mut self, file: InodeNumber, index: u64) -> Attempt<bool> {
        let inode = self.handle(file)?;
        let mapping = self.volume.map(&inode, file_blocks(&(index..index + 1)))?;
        let is_written = matches!(mapping.target, Target::Written(_));
        Ok(is_written && !mapping.shared && !self.is_truncating(file)?)
    }

    /// The engine's answer, unless the planted fault keeps it from copying.
    pub(super) fn place(
        &mut self,
        file: InodeNumber,
        blocks: &Range<u64>,
        writer: Writer,
    ) -> Attempt<engine::Result<Option<Placement>>> {
        if self.overwrites_in_place && self.is_own_data(file, blocks.start)? {
            return Ok(Err(Error::NoSpace));
        }
        let inode = self.handle(file)?;
        Ok(self.volume.place(&inode, file_blocks(blocks), writer))
    }

    /// Overwrites one block of a file that then has up to `size` bytes.
    pub(crate) fn write_through_log(
        &mut self,
        file: InodeNumber,
        index: u64,
        data: Rc<Block>,
        size: u64,
    ) -> Attempt {
        let (inode, block) = (self.handle(file)?, FileBlock(index));
        if let (true, Target::Written(home)) = (self.overwrites_in_place, self.target(file, index)?)
        {
            self.volume.platform().write_blocks(home, &data[..])?;
        }
        let answer = self.volume.write_through_log(&inode, block, &data, size);
        answer.context("overwriting on a full volume")?;
        let node = self.node_mut(file);
        node.attributes.size = node.attributes.size.max(size.min((block + 1).offset()));
        node.set_block(index, data);
        self.logged_writes += 1;
        self.record(Step::Atomic);
        Ok(())
    }

    fn can_be_exempt(&self, number: InodeNumber) -> bool {
        let node = self.node(number);
        self.state.has_checksums && (node.is(FileKind::Regular) || node.is(FileKind::Directory))
    }

    fn note_exemption(&mut self, number: InodeNumber, is_exempt: bool) {
        let node = self.node_mut(number);
        node.is_exempt = is_exempt;
        node.count_xattrs();
    }

    pub(super) fn inherit_exemption(&mut self, directory: InodeNumber, new: InodeNumber) {
        self.note_exemption(new, self.node(directory).is_exempt && self.can_be_exempt(new));
    }

    /// `chattr +C` or `-C`.
    pub(super) fn set_exempt(&mut self, number: InodeNumber, is_exempt: bool) -> Attempt {
        if !self.can_be_exempt(number) || self.node(number).is_exempt == is_exempt {
            return Ok(());
        }
        let (inode, has_data) = (self.handle(number)?, self.size(number) > 0);
        let answer = self.volume.set_exempt(&inode, is_exempt);
        self.expect(answer, has_data.then_some(Error::Invalid), Need::Space(0))?;
        self.note_exemption(number, is_exempt);
        self.record(Step::Attributes);
        Ok(())
    }

    /// Sometimes reverses the exemption, or exempts a file that has data, as `swapon` does.
    pub(super) fn vary_exemption(&mut self, path: &str) -> Attempt {
        let (number, choice) = (self.resolve(path)?, self.fresh_bytes().below(8));
        if choice > 2 || !self.can_be_exempt(number) || self.is_truncating(number)? {
            return Ok(());
        }
        self.write_back(number, ALL_BLOCKS, Proof::Flush)?;
        if choice > 0 || self.size(number) == 0 || !self.has_checksums(number) {
            return self.set_exempt(number, !self.node(number).is_exempt);
        }
        let inode = self.handle(number)?;
        self.expect(self.volume.drop_checksums(&inode), None, Need::Space(0))?;
        self.note_exemption(number, true);
        self.record(Step::Atomic);
        self.history.promise_metadata(self.disk.position());
        Ok(())
    }
}
