// SPDX-License-Identifier: GPL-2.0

//! The blocks that the log changes, each with a copy of what its last commit holds.
//!
//! Commits and checkpoints write the copies, so transactions can go on changing the blocks.

use crate::engine::base::{
    BlockNumber, Buffer, BufferGuard, Error, List, Marks, Platform, RangeMap, Result, SpanValue,
};

/// A place in a list that is indexed by address.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Index(pub(super) usize);

impl SpanValue for Index {
    fn advanced(self, distance: u64) -> Self {
        Self(self.0 + distance as usize)
    }
}

pub(super) struct Pin<P: Platform> {
    pub(super) buffer: P::Buffer,
    /// Empty if replay pinned the block. It is written home before anything can change it.
    pub(super) committed: P::Vec<u8>,
    /// The home has been sent what is committed.
    pub(super) is_home: bool,
}

impl<P: Platform> Pin<P> {
    pub(super) fn copy_committed(&self, target: &mut [u8]) {
        match self.committed.is_empty() {
            true => target.copy_from_slice(&self.buffer.lock()[..]),
            false => target.copy_from_slice(&self.committed),
        }
    }
}

pub(super) struct Pinned<P: Platform> {
    pins: P::Vec<Pin<P>>,
    by_address: RangeMap<P, Index>,
}

impl<P: Platform> Default for Pinned<P> {
    fn default() -> Self {
        Self { pins: Default::default(), by_address: RangeMap::default() }
    }
}

impl<P: Platform> Pinned<P> {
    pub(super) fn count(&self) -> u64 {
        self.pins.len() as u64
    }

    pub(super) fn buffers(&self) -> impl Iterator<Item = &P::Buffer> {
        self.pins.iter().map(|pin| &pin.buffer)
    }

    /// The pin with the lowest address from `from` on.
    pub(super) fn next(&mut self, from: BlockNumber) -> Option<&mut Pin<P>> {
        self.pins.get_mut(self.by_address.first_in(from.0..u64::MAX)?.value.0)
    }

    pub(super) fn get(&mut self, at: BlockNumber) -> Option<&mut Pin<P>> {
        self.next(at).filter(|pin| pin.buffer.number() == at)
    }

    /// Keeps a locked block in memory, to be written home.
    pub(super) fn pin(
        &mut self,
        buffer: &P::Buffer,
        block: &mut impl BufferGuard,
    ) -> Result<&mut Pin<P>> {
        let at = buffer.number();
        if self.get(at).is_none() {
            let (buffer, index) = (buffer.clone(), Index(self.pins.len()));
            self.pins.push(Pin { buffer, committed: Default::default(), is_home: false })?;
            self.by_address.insert(at.0..at.0 + 1, index)?;
            block.set_marks(Marks { pinned: true, ..block.marks() });
        }
        let pin = self.get(at).ok_or(Error::Invalid)?;
        pin.is_home = false;
        Ok(pin)
    }

    /// After a failed write or flush, no home can be trusted.
    pub(super) fn forget_homes(&mut self) {
        self.pins.iter_mut().for_each(|pin| pin.is_home = false);
    }

    /// Lets go of every block.
    pub(super) fn release(&mut self) {
        for buffer in core::mem::take(self).buffers() {
            let mut block = buffer.lock();
            block.set_marks(Marks { pinned: false, ..block.marks() });
        }
    }
}
