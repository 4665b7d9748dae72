// SPDX-License-Identifier: GPL-2.0

//! The device as it is going to be: blocks wait in memory until it is safe to write them.

use super::{addresses, boxed, lay_over, lock, Medium};
use simplefs_engine::engine::{Block, BlockNumber, Error, Geometry, Region, Result, BLOCK_SIZE};
use simplefs_host::Device;
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

pub(crate) type Blocks = BTreeMap<BlockNumber, Box<Block>>;

pub(crate) struct Overlay {
    pub medium: Arc<Medium>,
    /// None while writes go straight to the medium.
    waiting: Mutex<Option<Blocks>>,
}

impl Overlay {
    /// Shows `blocks` in place of the medium's, and holds back writes.
    pub fn new(medium: &Arc<Medium>, blocks: Blocks) -> Arc<Self> {
        Arc::new(Self { medium: medium.clone(), waiting: Mutex::new(Some(blocks)) })
    }

    /// Holds back writes until [`Overlay::settle`].
    pub fn hold(&self) {
        lock(&self.waiting).get_or_insert_default();
    }

    /// Writes what is waiting, which has no commit in its log, and lets later writes through.
    ///
    /// The state block follows what it points to. The old log stays whole until the header has
    /// disowned it, so an interrupted run can read it again.
    pub fn settle(&self, geometry: &Geometry) -> Result {
        let Some(blocks) = lock(&self.waiting).take() else { return Ok(()) };
        let turn = |at: BlockNumber| match at {
            _ if at == geometry.state => 1,
            _ if at == geometry.journal.start => 2,
            _ if geometry.journal.contains(Region::single(at)) => 3,
            _ => 0,
        };
        let write = |now| {
            let mut own = blocks.iter().filter(|(at, _)| turn(**at) == now).peekable();
            if own.peek().is_none() {
                return Ok(());
            }
            own.try_for_each(|(at, block)| self.medium.write(*at, &block[..]))?;
            self.medium.flush()
        };
        (0..4).try_for_each(write).map_err(|_| Error::Io)
    }
}

impl Device for Overlay {
    fn blocks(&self) -> u64 {
        self.medium.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        self.medium.read(first, bytes)?;
        lock(&self.waiting).iter().for_each(|blocks| lay_over(blocks, first, bytes));
        Ok(())
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        let mut waiting = lock(&self.waiting);
        let Some(blocks) = waiting.as_mut() else { return self.medium.write(first, bytes) };
        blocks.extend(addresses(first).zip(bytes.chunks_exact(BLOCK_SIZE).map(boxed)));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if lock(&self.waiting).is_some() {
            return Ok(());
        }
        self.medium.flush()
    }
}
