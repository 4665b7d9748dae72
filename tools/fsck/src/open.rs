// SPDX-License-Identifier: GPL-2.0

//! Finds a superblock and opens its volume, whatever has happened to the journal. Writes nothing.

use crate::disk::{AnyDevice, AnyHost, Disk};
use crate::{check, Failure, Problem, Report};
use simplefs_engine::engine::format::{
    BlockKind, Editor, Features, Field, Header, JournalHeader, Seed, BODY, KNOWN_FEATURES,
};
use simplefs_engine::engine::{
    read_superblock, Block, BlockNumber, Error, OpenError, Region, Result, Superblock, Volume,
    BLOCK_SIZE,
};
use simplefs_host::{Device, Host};
use std::io;
use std::sync::{Arc, Mutex, PoisonError};

/// Most blocks are read once, so a small cache is as fast as a large one.
const CACHE_BLOCKS: usize = 16;
const PINNED_BLOCKS: u64 = 4096;

/// A device that remembers its first failure, which the engine's errors have no room for.
pub(crate) struct Watched<D> {
    device: D,
    failure: Mutex<Option<io::Error>>,
}

impl<D: Device> Watched<D> {
    /// Runs `work` on `device`, and puts what the device said in place of a bare I/O error.
    pub fn run<T>(
        device: D,
        work: impl FnOnce(&AnyDevice) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let this = Arc::new(Self { device, failure: Mutex::default() });
        work(&(this.clone() as AnyDevice)).map_err(|failure| {
            let detail = this.failure.lock().unwrap_or_else(PoisonError::into_inner).take();
            match (failure, detail) {
                (Failure::Engine(Error::Io | Error::Stopped), Some(error)) => {
                    Failure::Device(error)
                }
                (other, _) => other,
            }
        })
    }

    fn note(&self, outcome: io::Result<()>, action: impl Fn() -> String) -> io::Result<()> {
        outcome.inspect_err(|error| {
            let mut failure = self.failure.lock().unwrap_or_else(PoisonError::into_inner);
            failure.get_or_insert(io::Error::new(error.kind(), format!("{}: {error}", action())));
        })
    }
}

impl<D: Device> Device for Watched<D> {
    fn blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        self.note(self.device.read(first, bytes), || format!("reading from block {first}"))
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        self.note(self.device.write(first, bytes), || format!("writing at block {first}"))
    }

    fn flush(&self) -> io::Result<()> {
        self.note(self.device.flush(), || "flushing".into())
    }
}

/// A read-only device as it would be after [`Opened::replace_journal`].
struct WithoutJournal {
    device: AnyDevice,
    journal: Region,
    header: Box<Block>,
}

impl Device for WithoutJournal {
    fn blocks(&self) -> u64 {
        self.device.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        self.device.read(first, bytes)?;
        for (index, block) in (0..).zip(bytes.chunks_exact_mut(BLOCK_SIZE)) {
            if first + index == self.journal.start {
                block.copy_from_slice(&self.header[..]);
            } else if self.journal.contains(Region::single(first + index)) {
                block.fill(0);
            }
        }
        Ok(())
    }

    fn write(&self, _: BlockNumber, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The header of an empty journal on a volume that still needs its repair.
fn new_journal_header(superblock: &Superblock) -> Result<Box<Block>> {
    let (mut block, mut changed) = (Box::new([0; BLOCK_SIZE]), 0);
    let mut editor = Editor::new(&mut block, &mut changed);
    editor.put(0, &Header::new(BlockKind::Journal, superblock.geometry.journal.start))?;
    editor.put(BODY.start, &JournalHeader { sequence: 1, flags: JournalHeader::DAMAGED })?;
    Seed::new::<AnyHost>(&superblock.uuid).seal::<AnyHost>(&mut block);
    Ok(block)
}

fn host(device: AnyDevice) -> AnyHost {
    Host::with_limits(device, CACHE_BLOCKS, PINNED_BLOCKS)
}

/// A volume, and what is wrong with its superblocks and its journal.
pub(crate) struct Opened {
    pub disk: Disk,
    /// What both superblocks should hold.
    pub superblock: Superblock,
    /// The superblocks that do not.
    pub bad_superblocks: Vec<BlockNumber>,
    /// Why the journal could not be replayed.
    pub journal_damage: Option<Error>,
}

impl Opened {
    pub fn new(device: &AnyDevice) -> Result<Self, Failure> {
        let host = host(device.clone());
        let first = match read_superblock(&host, BlockNumber(0)) {
            Err(error @ (OpenError::NotSimplefs | OpenError::Failed(Error::Corrupt { .. }))) => {
                Err(error)
            }
            other => Ok(other?),
        };
        match (first, find_backup(&host, first.ok())?) {
            (Ok(first), Some(backup)) if first != (Superblock { label: first.label, ..backup }) => {
                // Both checksums are right, so believe the one under which less is damaged.
                match (Self::with(device, &first), Self::with(device, &backup)) {
                    (Ok(first), Ok(backup))
                        if backup.count_problems()? < first.count_problems()? =>
                    {
                        Ok(backup)
                    }
                    (Err(Failure::Open(OpenError::Truncated { .. })), Ok(backup)) => Ok(backup),
                    (first, _) => first,
                }
            }
            (Ok(superblock), _) | (_, Some(superblock)) => Self::with(device, &superblock),
            (Err(error), None) => Err(error.into()),
        }
    }

    /// Opens the volume as `superblock` describes it.
    pub fn with(device: &AnyDevice, superblock: &Superblock) -> Result<Self, Failure> {
        // What this program cannot understand would look like damage.
        let Features { compatible, read_only, .. } = superblock.features;
        let unknown =
            compatible & !KNOWN_FEATURES.compatible | read_only & !KNOWN_FEATURES.read_only;
        if unknown != 0 {
            return Err(OpenError::UnknownFeatures(unknown).into());
        }
        let (volume, journal_damage) =
            match Volume::open_for_repair(host(device.clone()), superblock) {
                Err(OpenError::Failed(damage @ Error::Corrupt { .. })) => {
                    let (journal, header) =
                        (superblock.geometry.journal, new_journal_header(superblock)?);
                    let blank = WithoutJournal { device: device.clone(), journal, header };
                    (Volume::open_for_repair(host(Arc::new(blank)), superblock)?, Some(damage))
                }
                other => (other?, None),
            };
        let disk = Disk::new(volume);

        // A new label passes through the journal, so only the replayed blocks need agree.
        let places = [BlockNumber(0), disk.geometry.backup_superblock()];
        let mut found = [None; 2];
        for (found, at) in found.iter_mut().zip(places) {
            let block = disk.read(at, BlockKind::Superblock)?;
            *found = Superblock::at(&block.bytes[..], BODY.start).filter(|_| block.is_intact);
        }
        let label = found[0].or(found[1]).unwrap_or(*superblock).label;
        let superblock = Superblock { label, ..*superblock };
        let wrong = places.into_iter().zip(found).filter(|(_, found)| *found != Some(superblock));
        let bad_superblocks = wrong.map(|(at, _)| at).collect();
        Ok(Self { disk, superblock, bad_superblocks, journal_damage })
    }

    /// Adds the damage that opening has found to `report`.
    pub fn describe(&self, report: &mut Report) {
        for &at in &self.bad_superblocks {
            report.add(if at == BlockNumber(0) {
                Problem::serious("the superblock is damaged", "restore it from the backup")
            } else {
                Problem::routine("the backup superblock is damaged", "copy the first")
            });
        }
        if let Some(Error::Corrupt { block, problem }) = self.journal_damage {
            let damage = format!("the journal is damaged at block {block}: {problem}");
            report.add(Problem::serious(damage, "empty it, losing any changes that it holds"));
        }
    }

    fn count_problems(&self) -> Result<u64> {
        let mut report = Report::default();
        self.describe(&mut report);
        check::Findings::gather(&self.disk, &|_, _| {})?.describe(&self.disk, &mut report)?;
        Ok(report.problems.len() as u64 + report.unlisted)
    }

    /// Replaces a damaged journal with an empty one, and opens the volume anew.
    ///
    /// The header is invalid until the end and then says that there is damage, so at no point does
    /// the volume look clean.
    pub fn replace_journal(self, device: &AnyDevice) -> Result<Self, Failure> {
        const BATCH: u64 = 256;
        let (journal, zeros) = (self.disk.geometry.journal, vec![0; BATCH as usize * BLOCK_SIZE]);
        let erase = |header: &Block| {
            device.write(journal.start, &zeros[..BLOCK_SIZE])?;
            device.flush()?;
            for done in (1..journal.blocks).step_by(BATCH as usize) {
                let blocks = BATCH.min(journal.blocks - done) as usize;
                device.write(journal.start + done, &zeros[..blocks * BLOCK_SIZE])?;
            }
            device.flush()?;
            device.write(journal.start, header)?;
            device.flush()
        };
        erase(&*new_journal_header(&self.superblock)?).map_err(|_| Error::Io)?;
        Self::with(device, &self.superblock)
    }
}

/// The backup superblock: where the first one says, or else in the device's last block.
fn find_backup(host: &AnyHost, first: Option<Superblock>) -> Result<Option<Superblock>> {
    if host.device().blocks() == 0 {
        return Ok(None);
    }
    // A damaged superblock may still give the size of a volume that does not fill its device.
    let mut block = [0; BLOCK_SIZE];
    host.read_blocks(BlockNumber(0), &mut block)?;
    let claimed = first.or(Superblock::at(&block, BODY.start)).map(|own| own.geometry.blocks);
    for blocks in claimed.into_iter().chain([host.device().blocks()]) {
        match read_superblock(host, BlockNumber(blocks.saturating_sub(1))) {
            Ok(backup) if backup.geometry.blocks == blocks => return Ok(Some(backup)),
            Err(OpenError::Failed(Error::Io)) => return Err(Error::Io),
            _ => {}
        }
    }
    Ok(None)
}
