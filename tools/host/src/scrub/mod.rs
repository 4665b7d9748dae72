// SPDX-License-Identifier: GPL-2.0

//! Drives the engine's scrub.
//!
//! 1. The views list their data and metadata, which gives each block once, however it is shared.
//! 2. Those blocks are read in the order of the disk. Any that fails is a suspect.
//! 3. Only if there are suspects, `blame` finds their owners, has each judged, and names them.

mod blame;
mod blocks;
mod subject;

pub use subject::Subject;

use anyhow::Result;
use blocks::Blocks;
use simplefs_engine::engine::ioctl::{SCRUB_DESCRIBE, SCRUB_READ};
use simplefs_engine::engine::scrub::{
    is_marked, mark, Cursor, Holding, Mask, Window, WINDOW_BLOCKS,
};
use simplefs_engine::engine::{BlockNumber, Epoch, FileBlock, InodeNumber, Region};
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::thread;
use subject::{ask, list};

/// Whoever waits for a scrub.
pub trait Watcher: Sync {
    /// Reading starts, and will take this many blocks.
    fn begin(&self, _blocks: u64) {}

    /// This many more have been read.
    fn advance(&self, _blocks: u64) {}

    /// Whether to stop reading, and only name the damage that has been found.
    fn is_interrupted(&self) -> bool {
        false
    }
}

/// Nobody.
impl Watcher for () {}

/// How to scrub.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Correct each block of data that has one flipped bit and good neighbours.
    pub repair: bool,
    /// Threads that read beside the caller, so that the disk is busy while checksums are computed.
    pub extra_readers: usize,
}

/// What is wrong with a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Problem {
    /// The device cannot read it.
    Unreadable,
    /// It does not match its checksum, or holds something impossible.
    Mismatch,
    /// It would match with this bit flipped, and the blocks beside it are good.
    FlippedBit(u64),
    /// That bit has been flipped back.
    Corrected(u64),
    /// Its checksum is in this block of the table, which is damaged.
    NoChecksum(BlockNumber),
}

/// A damaged block.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Damage {
    /// Whether it is file data and not metadata.
    pub is_data: bool,
    /// What is wrong.
    pub problem: Problem,
}

/// An inode of one view that has damaged blocks.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Victim {
    /// The snapshot's name, unless the file is live.
    pub snapshot: Option<Vec<u8>>,
    /// Its number.
    pub inode: InodeNumber,
    /// Each of its paths from the volume's root. An unlinked file has none.
    pub paths: Vec<Vec<u8>>,
    /// Where each damaged block of its data is on the disk.
    pub data: BTreeMap<FileBlock, BlockNumber>,
    /// Its damaged metadata.
    pub metadata: Vec<BlockNumber>,
}

/// What a scrub found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Whether the volume's file data has checksums. If not, only metadata was read.
    pub has_checksums: bool,
    /// Whether some blocks were left unread.
    pub is_interrupted: bool,
    /// How many blocks of data were read.
    pub data_blocks: u64,
    /// How many of metadata.
    pub metadata_blocks: u64,
    /// The damaged blocks.
    pub damage: BTreeMap<BlockNumber, Damage>,
    /// Whose they are: the live files first, and then each snapshot's, newest first.
    pub victims: Vec<Victim>,
    /// Why the repairs ended early, if they did.
    pub repair_failure: Option<anyhow::Error>,
}

/// The live volume or a snapshot.
struct View {
    name: Option<Vec<u8>>,
    /// Where its listing starts.
    start: Cursor,
}

impl View {
    fn listing(&self, kinds: u32) -> Cursor {
        Cursor { kinds, ..self.start }
    }
}

/// The live volume, and then the snapshots from the newest on.
fn views(subject: &dyn Subject) -> Result<Vec<View>> {
    let mut views = Vec::<View>::new();
    let from = Cursor { kinds: Holding::SNAPSHOT, ..Cursor::default() };
    list(
        subject,
        from,
        |at| at.inode == InodeNumber(0),
        |holding, name| {
            let epoch = Epoch(holding.number as u32);
            if let Some(older) = views.last_mut() {
                older.start.newer = epoch;
            }
            views.push(View {
                name: Some(name.to_vec()),
                start: Cursor { epoch, ..Cursor::default() },
            });
            Ok(())
        },
    )?;
    views.push(View { name: None, start: Cursor::default() });
    views.reverse();
    Ok(views)
}

/// The kinds of holding that have blocks.
const BLOCKS: u32 = Holding::DATA | Holding::METADATA | Holding::BROKEN;

/// What is to be read, and what has come of that.
#[derive(Default)]
struct Reading {
    data: Blocks,
    metadata: Blocks,
    next: BlockNumber,
    suspects: Blocks,
    report: Report,
}

impl Reading {
    /// Takes the next blocks, and says how many they are.
    fn next_window(&mut self) -> Option<(Window, u64)> {
        let first_of = |blocks: &Blocks| blocks.within(self.next..BlockNumber(u64::MAX)).next();
        let first = first_of(&self.data).into_iter().chain(first_of(&self.metadata)).min()?;
        self.next = first + WINDOW_BLOCKS as u64;
        let [(data, of_data), (metadata, of_metadata)] =
            [&self.data, &self.metadata].map(|blocks| {
                let (mut mask, mut count) = (Mask::default(), 0);
                for block in blocks.within(first..self.next) {
                    mark(&mut mask, (block - first) as usize);
                    count += 1;
                }
                (mask, count)
            });
        self.report.data_blocks += of_data;
        self.report.metadata_blocks += of_metadata;
        Some((Window { first, data, metadata }, of_data + of_metadata))
    }
}

fn read_windows(
    subject: &dyn Subject,
    reading: &Mutex<Reading>,
    watcher: &dyn Watcher,
) -> Result<()> {
    let lock = || reading.lock().unwrap_or_else(PoisonError::into_inner);
    while !watcher.is_interrupted() {
        let Some((window, blocks)) = lock().next_window() else { break };
        let failed: Mask = ask(subject, SCRUB_READ, &window)?;
        for index in (0..WINDOW_BLOCKS).filter(|index| is_marked(&failed, *index)) {
            lock().suspects.add(Region::single(window.first + index as u64));
        }
        watcher.advance(blocks);
    }
    Ok(())
}

/// Verifies all that a volume holds against its disk.
pub fn scrub(subject: &dyn Subject, options: Options, watcher: &dyn Watcher) -> Result<Report> {
    let mut reading = Reading::default();
    reading.report.has_checksums = ask::<u32>(subject, SCRUB_DESCRIBE, &0u32)? & 1 != 0;
    for view in views(subject)? {
        let from = view.listing(BLOCKS | Holding::SKIP_UNCHANGED);
        list(
            subject,
            from,
            |_| !watcher.is_interrupted(),
            |holding, _| {
                match holding.kind {
                    Holding::DATA => reading.data.add(holding.region),
                    Holding::METADATA => reading.metadata.add(holding.region),
                    _ => reading.suspects.add(holding.region),
                }
                Ok(())
            },
        )?;
    }

    watcher.begin(reading.data.count() + reading.metadata.count());
    let reading = Mutex::new(reading);
    thread::scope(|scope| {
        let read = || read_windows(subject, &reading, watcher);
        let others: Vec<_> = (0..options.extra_readers).map(|_| scope.spawn(read)).collect();
        let own = read();
        let join = |other: thread::ScopedJoinHandle<'_, _>| {
            other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        others.into_iter().map(join).fold(own, Result::and)
    })?;
    let Reading { suspects, mut report, .. } =
        reading.into_inner().unwrap_or_else(PoisonError::into_inner);

    report.is_interrupted = watcher.is_interrupted();
    if suspects.count() > 0 {
        // What was left unread may be the neighbour of a damaged block.
        let repairs = options.repair && !report.is_interrupted;
        blame::blame(subject, &suspects, repairs, &mut report)?;
    }
    Ok(report)
}
