// SPDX-License-Identifier: GPL-2.0

//! Checked reads of metadata blocks, as the live volume or a snapshot sees them.

use super::{Keeper, Store};
use crate::engine::base::{
    Block, BlockNumber, Buffer, BufferGuard, Epoch, Error, Lock, Marks, Platform, Result,
};
use crate::engine::format::{BlockKind, Geometry, Header, Superblock};

/// Inodes are allocated in the order that directories list them, so a walk wants these next.
const INODE_READ_AHEAD: u64 = 31;

/// Which version of the volume is being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// The volume as it is now.
    Live,
    /// The snapshot that ended this epoch.
    Snapshot(Epoch),
}

/// Read access to a volume's metadata blocks.
pub struct Reader<'v, P: Platform> {
    store: &'v Store<P>,
    keeper: &'v dyn Keeper<P>,
    view: View,
    /// How many blocks to read after a node that is not cached.
    ahead: u32,
    /// If not, it fails with [`Error::Busy`] sooner than wait for the device or a long-held lock.
    may_wait: bool,
}

impl<P: Platform> Clone for Reader<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform> Copy for Reader<'_, P> {}

impl<P: Platform> Store<P> {
    /// Gets a block from the cache, unchecked. A miss reads `ahead` more, or more inodes.
    #[inline]
    pub(super) fn fetch(&self, at: BlockNumber, kind: BlockKind, ahead: u32) -> Result<P::Buffer> {
        let ahead = if kind == BlockKind::Inodes {
            let end = self.geometry().inode_store.start + self.counters.inode_blocks.get();
            (end - (at + 1)).min(INODE_READ_AHEAD) as u32
        } else {
            ahead
        };
        self.journal.disk().platform.read(at, ahead)
    }

    /// Checks a locked block's kind, and its checksum if this is its first use.
    #[inline]
    pub(super) fn check(
        &self,
        block: &mut impl BufferGuard,
        at: BlockNumber,
        kind: u32,
    ) -> Result<Header> {
        let marks = block.marks();
        if !marks.checked {
            self.journal.disk().seed.verify::<P>(block, at)?;
            block.set_marks(Marks { checked: true, ..marks });
        }
        let header = Header::of(block);
        if header.kind == kind {
            Ok(header)
        } else {
            Err(Error::corrupt(at, "it is the wrong kind of block"))
        }
    }
}

impl<'v, P: Platform> Reader<'v, P> {
    #[inline]
    pub(in crate::engine) fn new(
        store: &'v Store<P>,
        keeper: &'v dyn Keeper<P>,
        view: View,
    ) -> Self {
        Self { store, keeper, view, ahead: 0, may_wait: true }
    }

    #[inline]
    pub(in crate::engine) fn store(&self) -> &'v Store<P> {
        self.store
    }

    #[inline]
    pub(in crate::engine) fn superblock(&self) -> &'v Superblock {
        &self.store.journal.disk().superblock
    }

    /// The volume's geometry.
    #[inline]
    pub fn geometry(&self) -> &'v Geometry {
        self.store.geometry()
    }

    /// The same reader, for a walk that wants the `blocks` after each node too.
    pub(in crate::engine) fn reading_ahead(self, blocks: u64) -> Self {
        Self { ahead: blocks as u32, ..self }
    }

    /// Whether changing the block at `at` would first copy it aside.
    pub(in crate::engine) fn needs_copy(&self, at: BlockNumber, kind: BlockKind) -> Result<bool> {
        Ok(self.store.has_snapshots()
            && self
                .store
                .snapshots_see(self.read(at, kind, |block| Ok(Header::of(block).changed))?))
    }

    /// The same reader, which waits only if `may_wait`.
    #[inline]
    pub(in crate::engine) fn waiting_if(self, may_wait: bool) -> Self {
        Self { may_wait, ..self }
    }

    /// Takes `lock` shared, waiting only if this reader does.
    #[inline]
    pub(in crate::engine) fn share<'l, T: Send + Sync>(
        &self,
        lock: &'l P::Lock<T>,
    ) -> Result<<P::Lock<T> as Lock<T>>::Shared<'l>> {
        match self.may_wait {
            true => Ok(lock.read()),
            false => lock.try_read().ok_or(Error::Busy),
        }
    }

    /// Like [`Reader::read`], for a `kind` that no snapshot sees and [`BlockKind`] lacks.
    #[inline]
    pub(in crate::engine) fn read_tagged<R>(
        &self,
        at: BlockNumber,
        kind: u32,
        ahead: u32,
        inspect: impl FnOnce(&Block) -> R,
    ) -> Result<R> {
        let buffer = self.store.journal.disk().platform.read(at, ahead)?;
        let mut block = buffer.lock();
        self.store.check(&mut block, at, kind).map(|_| inspect(&block))
    }

    /// Calls `inspect` on the block at `at`, which is locked meanwhile.
    ///
    /// A snapshot sees a block's home until the block changes. The copy is recorded before the
    /// home's epoch moves, and the epoch is read under the home's lock, so the two cannot race.
    #[inline]
    pub fn read<R>(
        &self,
        at: BlockNumber,
        kind: BlockKind,
        inspect: impl FnOnce(&Block) -> Result<R>,
    ) -> Result<R> {
        let mut address = at;
        loop {
            let buffer = match self.may_wait {
                true => self.store.fetch(address, kind, self.ahead)?,
                false => self.store.journal.disk().platform.cached(address).ok_or(Error::Busy)?,
            };
            let mut block = buffer.lock();
            let header = self.store.check(&mut block, address, kind as u32)?;
            match self.view {
                View::Snapshot(epoch) if header.changed > epoch && !self.may_wait => {
                    return Err(Error::Busy);
                }
                View::Snapshot(epoch) if header.changed > epoch && address == at => {
                    drop(block);
                    address = self.keeper.find_copy(at, epoch)?;
                }
                View::Snapshot(epoch) if header.changed > epoch => {
                    return Err(Error::corrupt(address, "a snapshot's copy is too new"));
                }
                _ => return inspect(&block),
            }
        }
    }
}
