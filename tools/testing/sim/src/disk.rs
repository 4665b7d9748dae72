// SPDX-License-Identifier: GPL-2.0

//! A device that records its writes and flushes, and the volumes that runs start from.

use crate::random::Random;
use crate::worker::Worker;
use anyhow::Result;
use simplefs_engine::engine::format::Features;
use simplefs_engine::engine::{
    format_volume_with, Block, BlockNumber, FormatOptions, Geometry, Label, OpenError, Region,
    Timestamp, Volume, BLOCK_SIZE,
};
use simplefs_host::{Device, Host, MemoryDevice};
use std::io;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};

/// What a device was asked to do.
#[derive(Clone)]
pub(crate) enum Event {
    Write(BlockNumber, Arc<Block>),
    Flush,
}

pub(crate) struct Recorder {
    pub(crate) image: MemoryDevice,
    trace: Mutex<Vec<Event>>,
    /// How many more requests succeed before one fails.
    spared: AtomicI64,
    pub(crate) worker: Arc<Worker>,
}

impl Recorder {
    pub(crate) fn new(image: MemoryDevice) -> Arc<Self> {
        let (trace, worker) = Default::default();
        Arc::new(Self { image, trace, spared: AtomicI64::new(i64::MAX), worker })
    }

    /// Makes one request fail, once `requests` more have succeeded.
    pub(crate) fn fail_after(&self, requests: u64) {
        self.spared.store(requests as i64, Ordering::Relaxed);
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.spared.load(Ordering::Relaxed) < 0
    }

    fn admit(&self) -> io::Result<()> {
        match self.spared.fetch_sub(1, Ordering::Relaxed) {
            0 => Err(io::Error::other("an injected failure")),
            _ => Ok(()),
        }
    }

    /// How many events there have been.
    pub(crate) fn position(&self) -> usize {
        self.trace.lock().unwrap().len()
    }

    /// The position of the first write to `region` from position `from` on.
    pub(crate) fn first_write(&self, from: usize, region: Region) -> Option<usize> {
        let is_it = |event: &Event| matches!(event, Event::Write(at, _) if region.contains(Region::single(*at)));
        self.trace.lock().unwrap()[from..].iter().position(is_it).map(|index| from + index)
    }

    pub(crate) fn trace(&self) -> Vec<Event> {
        self.trace.lock().unwrap().clone()
    }
}

impl Device for Recorder {
    fn blocks(&self) -> u64 {
        self.image.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        self.admit()?;
        self.image.read(first, bytes)
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        self.admit()?;
        self.worker.pause_in_request();
        let bytes = &*self.worker.tamper(first, bytes);
        self.image.write(first, bytes)?;
        let blocks = (0..).zip(bytes.chunks_exact(BLOCK_SIZE));
        let events = blocks.map(|(index, block)| {
            Event::Write(first + index, Arc::<[u8]>::from(block).try_into().unwrap())
        });
        self.trace.lock().unwrap().extend(events);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.admit()?;
        self.worker.pause_in_request();
        self.trace.lock().unwrap().push(Event::Flush);
        // What is written from here on is not covered, though the flush has yet to return.
        self.worker.pause_in_request();
        Ok(())
    }
}

pub(crate) type Platform = Host<Arc<Recorder>>;
pub(crate) type Mounted = Volume<Platform>;

pub(crate) fn read_block(image: &MemoryDevice, at: BlockNumber) -> Block {
    let mut block = [0; BLOCK_SIZE];
    image.read(at, &mut block).expect("the block is on the device");
    block
}

pub(crate) fn write_block(image: &MemoryDevice, at: BlockNumber, block: &Block) {
    image.write(at, block).expect("the block is on the device");
}

/// Whether file data has checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    /// It has none, as in the first release.
    None,
    /// It has.
    Checksums,
    /// A planted fault: it has, and is overwritten in place all the same.
    ChecksumsInPlace,
}

impl Protection {
    /// Two seeds without checksums, then two with, so that odd and even seeds get both.
    pub fn of_seed(seed: u64) -> Self {
        [Self::None, Self::Checksums][(seed / 2 % 2) as usize]
    }
}

/// The shape of a volume, and of the memory that it runs in.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The volume's size.
    pub blocks: u64,
    /// How many inodes it has.
    pub inodes: u64,
    /// Their size.
    pub inode_size: u32,
    /// The journal's size, unless it is the usual one.
    pub journal_blocks: Option<u64>,
    /// How many clean blocks stay cached.
    pub cache_blocks: usize,
    /// How many changed blocks may wait for a checkpoint.
    pub pin_limit: u64,
}

impl Setup {
    /// The smallest volume.
    pub const TINY: Self = Self {
        blocks: 256,
        inodes: 64,
        inode_size: 256,
        journal_blocks: None,
        cache_blocks: 256,
        pin_limit: 4096,
    };

    /// The same with a journal that has room for many operations under a snapshot.
    pub(crate) fn with_long_journal(self) -> Self {
        Self { blocks: self.blocks + 192, journal_blocks: Some(256), ..self }
    }

    /// A setup of one of these sizes.
    pub(crate) fn choose(random: &mut Random, sizes: &[u64]) -> Self {
        let blocks = random.pick(sizes);
        let setup = Self {
            blocks,
            inodes: random.pick(&[32, blocks / 4, blocks / 2]).min(2048),
            inode_size: random.pick(&[128, 128, 128, 256, 256, 256, 512, 1024]),
            cache_blocks: random.pick(&[8, 256]),
            journal_blocks: None,
            pin_limit: random.pick(&[32, 4096, 4096, 4096, 4096, 4096]),
        };
        if random.one_in(3) {
            setup
        } else {
            setup.with_long_journal()
        }
    }

    pub(crate) fn geometry(&self) -> Geometry {
        Geometry::plan(self.blocks, Some(self.inodes), Some(self.inode_size), self.journal_blocks)
            .expect("the setup is a possible one")
    }

    /// The inode sizes that half of the seeds choose come with the second list of snapshots.
    fn features(&self) -> Features {
        let has_copy = [256, 1024].contains(&self.inode_size);
        Features {
            read_only: if has_copy { Features::SNAPSHOT_LIST_COPY } else { 0 },
            ..Features::NONE
        }
    }

    /// An empty volume on a used disk, where a block that was never written does not pass as zeros.
    pub(crate) fn format(&self, protection: Protection) -> Result<MemoryDevice> {
        let image = Arc::new(MemoryDevice::new(self.blocks));
        (0..self.blocks.min(1024)).for_each(|at| write_block(&image, BlockNumber(at), &JUNK));
        let (mut geometry, mut features) = (self.geometry(), self.features());
        if protection != Protection::None {
            geometry = geometry.with_checksum_table();
            features.read_only |= Features::CHECKSUMS;
        }
        let options = FormatOptions {
            geometry,
            uuid: [0x5e; 16],
            hash_seed: [0xa7; 16],
            label: Label::default(),
            now: Timestamp(1),
            root_uid: 0,
            root_gid: 0,
        };
        let volume = format_volume_with(Host::new(image.clone()), &options, features)?;
        volume.publish()?;
        volume.stop_writing()?;
        Ok(image.fork())
    }

    pub(crate) fn open(&self, disk: &Arc<Recorder>) -> Result<Mounted, OpenError> {
        let host = Host::with_limits(disk.clone(), self.cache_blocks, self.pin_limit);
        Volume::open(host.beside(disk.worker.clone()))
    }

    pub(crate) fn mount(&self, disk: &Arc<Recorder>) -> Result<Mounted, OpenError> {
        let volume = self.open(disk)?;
        volume.start_writing()?;
        volume.recover()?;
        Ok(volume)
    }
}

/// What unused and discarded blocks hold.
pub(crate) static JUNK: Block = [0xdb; BLOCK_SIZE];
