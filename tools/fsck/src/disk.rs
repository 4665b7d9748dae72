// SPDX-License-Identifier: GPL-2.0

//! Reads metadata blocks even when they are damaged, and says how far each can be trusted.

use crate::check::lost_commit::LostCommit;
use crate::device::Overlay;
use crate::flip::Flip;
use crate::runs::Runs;
use simplefs_engine::engine::format::{BlockKind, Field, Header, InodeRecord, Seed};
use simplefs_engine::engine::{
    Block, BlockNumber, Buffer, BufferGuard, Geometry, InodeNumber, Platform, Region, Result,
    Volume, BLOCK_SIZE,
};
use simplefs_host::Host;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

pub(crate) type AnyHost = Host<Arc<Overlay>>;

/// A volume whose journal has been replayed in memory.
pub(crate) struct Disk {
    pub volume: Volume<AnyHost>,
    pub geometry: Geometry,
    pub seed: Seed,
    /// The bits that reading has corrected.
    pub flips: RefCell<BTreeMap<BlockNumber, Flip>>,
    /// The blocks whose correction the rest of the volume has contradicted.
    pub refuted: RefCell<BTreeSet<BlockNumber>>,
    /// Set until the files no longer hold anything that a lost commit may have withdrawn.
    pub lost_commit: RefCell<Option<LostCommit>>,
    /// File data that opening had to replace with zeros.
    pub lost_data: Runs<()>,
}

/// A private copy of a metadata block.
pub(crate) struct Stored {
    /// Where it was read.
    pub at: BlockNumber,
    /// Zeros if the block holds something else altogether.
    pub bytes: Box<Block>,
    pub header: Header,
    /// The checksum, the address and the kind are right. Otherwise any byte may be wrong.
    pub is_intact: bool,
    /// That took the correction of one bit.
    pub is_corrected: bool,
}

impl Stored {
    pub fn lost(at: BlockNumber) -> Self {
        let (bytes, header) = (Box::new([0; BLOCK_SIZE]), Header::default());
        Self { at, bytes, header, is_intact: false, is_corrected: false }
    }

    pub fn is_lost(&self) -> bool {
        self.header == Header::default()
    }

    /// Whether the engine can read it as it is.
    pub fn is_pristine(&self) -> bool {
        self.is_intact && !self.is_corrected
    }
}

/// An inode in a block of the store.
pub(crate) struct Slot {
    pub number: InodeNumber,
    pub record: InodeRecord,
    /// Where the record and the root of the tree are in the block.
    pub area: Range<usize>,
}

impl Slot {
    pub fn root_area(&self) -> Range<usize> {
        self.area.start + InodeRecord::SIZE..self.area.end
    }
}

impl Disk {
    pub fn new(volume: Volume<AnyHost>) -> Self {
        let seed = Seed::new::<AnyHost>(&volume.superblock().uuid);
        let (flips, refuted, lost_commit, lost_data) = Default::default();
        Self { geometry: *volume.geometry(), seed, volume, flips, refuted, lost_commit, lost_data }
    }

    pub fn overlay(&self) -> &Overlay {
        self.volume.platform().device()
    }

    pub fn hash_seed(&self) -> &[u8; 16] {
        &self.volume.superblock().hash_seed
    }

    /// Reads the block of `kind` at `at`. Only the device can make this fail.
    pub fn read(&self, at: BlockNumber, kind: BlockKind) -> Result<Stored> {
        let buffer = self.volume.platform().read(at, 0)?;
        let block = buffer.lock();
        let (mut bytes, header) = (Box::new(*block), Header::of(&block));
        // A block that a repair has written gets its checksum at the next commit.
        let is_sealed =
            block.marks().checked || self.seed.verify::<AnyHost>(&block, header.address).is_ok();
        if !is_sealed && !self.refuted.borrow().contains(&at) {
            if let Some(flip) = Flip::correct(&mut bytes, self.seed, at, kind) {
                self.flips.borrow_mut().insert(at, flip);
                let header = Header::of(&bytes);
                return Ok(Stored { at, bytes, header, is_intact: true, is_corrected: true });
            }
        }
        let (is_here, is_kind) = (header.address == at, header.kind == kind as u32);
        // Outside the data region a block can be nothing else, unless a write went astray.
        let is_recognised = match (self.geometry.data.contains(Region::single(at)), is_sealed) {
            (true, true) => is_here && is_kind,
            (true, false) => is_here || is_kind,
            (false, true) => is_here,
            (false, false) => true,
        };
        Ok(if is_recognised {
            Stored { at, bytes, header, is_intact: is_sealed && is_kind, is_corrected: false }
        } else {
            Stored::lost(at)
        })
    }

    /// What the block at `at` held before a lost commit, if later commits have changed it.
    pub fn read_earlier(&self, at: BlockNumber) -> Option<Stored> {
        let bytes = Box::new(*self.lost_commit.borrow().as_ref()?.earlier(at)?);
        let is_intact = self.seed.verify::<AnyHost>(&bytes, at).is_ok();
        Some(Stored { at, header: Header::of(&bytes), bytes, is_intact, is_corrected: false })
    }

    /// The address of the inode store's block `index`.
    pub fn store_block(&self, index: u32) -> BlockNumber {
        self.geometry.inode_store.start + index.into()
    }

    /// The block of the inode store that holds `inode`.
    pub fn index_of(&self, inode: InodeNumber) -> u32 {
        inode.0.saturating_sub(1) / self.geometry.inodes_per_block() as u32
    }

    /// The inodes in the store's block `index`.
    pub fn inodes_of(&self, index: u32) -> Range<InodeNumber> {
        let count = self.geometry.inodes_per_block() as u32;
        InodeNumber(index * count + 1)..InodeNumber((index + 1) * count + 1)
    }

    pub fn slot(&self, number: InodeNumber, block: &Block) -> Option<Slot> {
        let (_, area) = self.geometry.locate(number)?;
        Some(Slot { number, record: InodeRecord::at(block, area.start)?, area })
    }

    /// The inodes in use in `block`, which is a version of the store's block `index`.
    pub fn slots<'a>(&'a self, index: u32, block: &'a Block) -> impl Iterator<Item = Slot> + 'a {
        let numbers = self.inodes_of(index);
        (numbers.start.0..numbers.end.0)
            .filter_map(|number| self.slot(InodeNumber(number), block))
            .filter(|slot| !slot.record.is_free())
    }
}
