// SPDX-License-Identifier: GPL-2.0

//! The device, with its bad sectors read as zeros.
//!
//! An outage must not pass for bad sectors, or a repair would overwrite good blocks. So nothing is
//! written until each such block has failed once more, while one that was read before still reads.

use super::{addresses, boxed, lay_over, lock, Blocks, UndoFile};
use crate::Failure;
use simplefs_engine::engine::{BlockNumber, Error, BLOCK_SIZE};
use simplefs_host::Device;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};

pub(crate) struct Medium {
    device: Box<dyn Device>,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    /// The first failure that stopped a request. The engine's errors have no room for it.
    failure: Option<io::Error>,
    /// The blocks that cannot be read and have not been rewritten, with what the device said.
    unreadable: BTreeMap<BlockNumber, String>,
    /// Those found since the last write.
    unconfirmed: Vec<BlockNumber>,
    /// A block that could be read.
    witness: Option<BlockNumber>,
    /// What has been written over bad sectors, which may stay bad.
    rewritten: Blocks,
    undo: Option<UndoFile>,
}

impl Medium {
    /// Runs `work` on `device`, and puts what the device said in place of a bare I/O error.
    pub fn run<T>(
        device: impl Device,
        undo: Option<UndoFile>,
        work: impl FnOnce(&Arc<Self>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let notes = Mutex::new(Notes { undo, ..Notes::default() });
        let this = Arc::new(Self { device: Box::new(device), notes });
        work(&this).map_err(|failure| match (failure, lock(&this.notes).failure.take()) {
            (Failure::Engine(Error::Io | Error::Stopped), Some(error)) => Failure::Device(error),
            (other, _) => other,
        })
    }

    /// The blocks that could not be read, with what the device said.
    pub fn unreadable(&self) -> BTreeMap<BlockNumber, String> {
        lock(&self.notes).unreadable.clone()
    }

    /// Has the undo file, if there is one, watch `blocks` even if they are never written.
    pub fn guard(&self, blocks: &[BlockNumber]) -> Result<(), Error> {
        let mut notes = lock(&self.notes);
        let outcome = blocks.iter().try_for_each(|at| self.save(&mut notes, *at, 1, None));
        notes.remember(outcome, String::new).map_err(|_| Error::Io)
    }

    fn read_with(&self, notes: &mut Notes, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        let blocks = first..first + (bytes.len() / BLOCK_SIZE) as u64;
        // A disk can take seconds each time that it tries a bad sector.
        let is_known_bad = notes.unreadable.range(blocks.clone()).next().is_some()
            || notes.rewritten.range(blocks).next().is_some();
        match (!is_known_bad).then(|| self.device.read(first, bytes)) {
            Some(Ok(())) => {
                notes.witness = Some(first);
                return Ok(());
            }
            Some(Err(error)) if error.kind() == ErrorKind::InvalidInput => return Err(error),
            _ => {}
        }
        for (at, block) in addresses(first).zip(bytes.chunks_exact_mut(BLOCK_SIZE)) {
            if notes.unreadable.contains_key(&at) || notes.rewritten.contains_key(&at) {
                block.fill(0);
            } else if let Err(error) = self.device.read(at, block) {
                block.fill(0);
                notes.unreadable.insert(at, error.to_string());
                notes.unconfirmed.push(at);
            }
        }
        lay_over(&notes.rewritten, first, bytes);
        Ok(())
    }

    fn rule_out_an_outage(&self, notes: &mut Notes) -> io::Result<()> {
        if notes.unconfirmed.is_empty() {
            return Ok(());
        }
        let reads = |at: &BlockNumber| self.device.read(*at, &mut [0; BLOCK_SIZE]).is_ok();
        let is_answering = || notes.witness.as_ref().is_some_and(reads);
        if !is_answering() || notes.unconfirmed.iter().any(reads) || !is_answering() {
            return Err(io::Error::other(
                "its reads fail only at times, so fsck stopped before it overwrote a good block",
            ));
        }
        notes.unconfirmed.clear();
        Ok(())
    }

    /// Tells the undo file, if there is one, what the blocks hold and what they are about to.
    fn save(
        &self,
        notes: &mut Notes,
        first: BlockNumber,
        blocks: usize,
        new: Option<&[u8]>,
    ) -> io::Result<()> {
        if notes.undo.is_none() {
            return Ok(());
        }
        let mut old = vec![0; blocks * BLOCK_SIZE];
        self.read_with(notes, first, &mut old)?;
        self.rule_out_an_outage(notes)?;
        notes.undo.as_mut().map_or(Ok(()), |undo| undo.save(first, &old, new.unwrap_or(&old)))
    }

    fn write_with(&self, notes: &mut Notes, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        self.rule_out_an_outage(notes)?;
        self.save(notes, first, bytes.len() / BLOCK_SIZE, Some(bytes))?;
        self.device.write(first, bytes)?;
        for (at, block) in addresses(first).zip(bytes.chunks_exact(BLOCK_SIZE)) {
            if notes.unreadable.remove(&at).is_some() || notes.rewritten.contains_key(&at) {
                notes.rewritten.insert(at, boxed(block));
            }
        }
        Ok(())
    }
}

impl Notes {
    fn remember(&mut self, outcome: io::Result<()>, action: impl Fn() -> String) -> io::Result<()> {
        outcome.inspect_err(|error| {
            self.failure
                .get_or_insert(io::Error::new(error.kind(), format!("{}{error}", action())));
        })
    }
}

impl Device for Medium {
    fn blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        let mut notes = lock(&self.notes);
        let outcome = self.read_with(&mut notes, first, bytes);
        notes.remember(outcome, || format!("reading from block {first}: "))
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        let mut notes = lock(&self.notes);
        let outcome = self.write_with(&mut notes, first, bytes);
        notes.remember(outcome, || format!("writing at block {first}: "))
    }

    fn flush(&self) -> io::Result<()> {
        lock(&self.notes).remember(self.device.flush(), || "flushing: ".into())
    }
}
