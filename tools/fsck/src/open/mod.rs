// SPDX-License-Identifier: GPL-2.0

//! Opens a volume, whatever has happened to its superblocks and its journal. Writes nothing.

mod log;
mod superblock;

pub(crate) use log::Gap;

use crate::check::lost_commit::LostCommit;
use crate::check::Findings;
use crate::device::{boxed, read_block, Blocks, Medium, Overlay};
use crate::disk::{AnyHost, Disk};
use crate::flip::Flip;
use crate::{Failure, Problem, Progress, Report};
use log::{Log, Replay};
use simplefs_engine::engine::format::{
    BlockKind, Features, Field, JournalHeader, SaltedJournalHeader, Seed, BODY, KNOWN_FEATURES,
};
use simplefs_engine::engine::{
    read_salted_journal_header, read_state_copy, BlockNumber, Error, LogDamage, OpenError, Region,
    Result, Superblock, Volume,
};
use simplefs_host::Host;
use std::sync::Arc;

/// Most blocks are read once, so a small cache is as fast as a large one.
const CACHE_BLOCKS: usize = 16;
const PINNED_BLOCKS: u64 = 4096;

fn host(medium: &Arc<Medium>, blocks: &Blocks) -> AnyHost {
    Host::with_limits(Overlay::new(medium, blocks.clone()), CACHE_BLOCKS, PINNED_BLOCKS)
}

/// A volume, and what is wrong with its superblocks and its journal.
pub(crate) struct Opened {
    pub disk: Disk,
    /// What both superblocks should hold.
    pub superblock: Superblock,
    /// The superblocks that do not.
    pub bad_superblocks: Vec<BlockNumber>,
    problems: Vec<Problem>,
}

impl Opened {
    pub fn new(medium: &Arc<Medium>, progress: Progress) -> Result<Self, Failure> {
        let (first, backup) = superblock::find(medium, progress)?;
        let Some(backup) = backup else { return Self::with(medium, &first) };
        // Both checksums are right, so believe the one under which less is damaged.
        match (Self::with(medium, &first), Self::with(medium, &backup)) {
            (Ok(first), Ok(backup)) if backup.count_problems()? < first.count_problems()? => {
                Ok(backup)
            }
            (Err(Failure::Open(OpenError::Truncated { .. })), Ok(backup)) => Ok(backup),
            (first, _) => first,
        }
    }

    /// Opens the volume as `superblock` describes it.
    pub fn with(medium: &Arc<Medium>, superblock: &Superblock) -> Result<Self, Failure> {
        // What this program cannot understand would look like damage.
        let Features { compatible, read_only, .. } = superblock.features.without(&KNOWN_FEATURES);
        if compatible | read_only != 0 {
            return Err(OpenError::UnknownFeatures(compatible | read_only).into());
        }
        let (volume, device) = (superblock.geometry.blocks, simplefs_host::Device::blocks(medium));
        if volume > device {
            return Err(OpenError::Truncated { volume, device }.into());
        }
        let mut opener = Opener { medium, superblock, blocks: Blocks::new(), problems: Vec::new() };
        let header = opener.read_header()?;
        let (disk, mut problems) = opener.open_with_a_state(header)?;
        problems.splice(..0, opener.problems);

        // A new label passes through the journal, so only the replayed blocks need agree.
        let places = [BlockNumber(0), disk.geometry.backup_superblock()];
        let mut found = [None; 2];
        for (found, at) in found.iter_mut().zip(places) {
            let block = disk.read(at, BlockKind::Superblock)?;
            *found = Superblock::at(&block.bytes[..], BODY.start).filter(|_| block.is_pristine());
        }
        let label = found[0].or(found[1]).unwrap_or(*superblock).label;
        let superblock = Superblock { label, ..*disk.volume.superblock() };
        let wrong = places.into_iter().zip(found).filter(|(_, found)| *found != Some(superblock));
        let bad_superblocks = wrong.map(|(at, _)| at).collect();
        Ok(Self { disk, superblock, bad_superblocks, problems })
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
        self.problems.iter().for_each(|problem| report.add(problem.clone()));
    }

    fn count_problems(&self) -> Result<u64> {
        let mut report = Report::default();
        self.describe(&mut report);
        Findings::gather(&self.disk, &|_, _| {})?.describe(&self.disk, &mut report)?;
        Ok(report.problems.len() as u64 + report.unlisted)
    }
}

struct Opener<'a> {
    medium: &'a Arc<Medium>,
    superblock: &'a Superblock,
    /// What stands in for damaged blocks before the log is replayed.
    blocks: Blocks,
    problems: Vec<Problem>,
}

impl Opener<'_> {
    /// The journal's header, corrected if need be, unless it is lost.
    fn read_header(&mut self) -> Result<Option<SaltedJournalHeader>> {
        let (superblock, at) = (self.superblock, self.superblock.geometry.journal.start);
        let host = host(self.medium, &self.blocks);
        let problem = match read_salted_journal_header(&host, superblock) {
            Err(Error::Corrupt { problem, .. }) => problem,
            other => return other.map(Some),
        };
        let (mut block, seed) =
            (read_block(self.medium, at)?, Seed::new::<AnyHost>(&superblock.uuid));
        if let Some(flip) = Flip::correct(&mut block, seed, at, BlockKind::Journal) {
            let blocks = Blocks::from([(at, block)]);
            let corrected =
                read_salted_journal_header(&self::host(self.medium, &blocks), superblock);
            // The log's first frame is this header's, or else an earlier one's.
            let frame = Log { host: &host, superblock, header: None }.frame_at(at + 1)?;
            let fits = |salted: &SaltedJournalHeader| {
                salted.header.flags <= JournalHeader::IN_USE | JournalHeader::DAMAGED
                    && frame.is_none_or(|frame| frame.sequence <= salted.header.sequence)
            };
            if let Some(header) = corrected.ok().filter(fits) {
                self.blocks.extend(blocks);
                self.problems.push(flip.problem(at));
                return Ok(Some(header));
            }
        }
        let damage = format!("the journal is damaged at block {at}, its header: {problem}");
        self.problems.push(Problem::serious(damage, "replay the commits that can be found"));
        Ok(None)
    }

    /// Opens the volume, from the state block's copy if the block itself is damaged.
    fn open_with_a_state(
        &mut self,
        header: Option<SaltedJournalHeader>,
    ) -> Result<(Disk, Vec<Problem>), Failure> {
        let (superblock, at) = (self.superblock, self.superblock.geometry.state);
        let without = self.open(header)?;
        if without.0.read(at, BlockKind::State)?.is_pristine() {
            return Ok(without);
        }
        let host = host(self.medium, &self.blocks);
        let first = Log { host: &host, superblock, header }.first_sequence()?;
        let Some((_, copy)) =
            read_state_copy(&host, superblock)?.filter(|own| Some(own.0) >= first)
        else {
            return Ok(without);
        };
        let seed = Seed::new::<AnyHost>(&superblock.uuid);
        let is_home_intact = seed.verify::<AnyHost>(&*read_block(self.medium, at)?, at).is_ok();
        self.blocks.insert(at, boxed(&copy));
        let with = self.open(header)?;
        if is_home_intact && !with.0.read(at, BlockKind::State)?.is_pristine() {
            return Ok(without);
        }
        self.problems.push(Problem::routine("the state block is damaged", "restore its copy"));
        Ok(with)
    }

    /// Has the engine replay the journal, or else replays what is left of it.
    fn open(&self, header: Option<SaltedJournalHeader>) -> Result<(Disk, Vec<Problem>), Failure> {
        let (superblock, mut refusal) = (self.superblock, None);
        let open = |blocks, own: &_| Volume::open_for_repair(host(self.medium, blocks), own);
        match header.map(|_| open(&self.blocks, superblock)) {
            Some(Ok(volume)) if !self.may_have_misread() => {
                let problem = volume.log_damage().map(|damage| match damage {
                    LogDamage::FlippedBit(at) => Problem::routine(
                        format!("the journal is damaged: a bit in block {at} is flipped"),
                        "correct the bit",
                    ),
                    other => Problem::serious(other.to_string(), "empty the journal"),
                });
                return Ok((Disk::new(volume), problem.into_iter().collect()));
            }
            Some(Err(OpenError::Failed(Error::Corrupt { block, problem }))) => {
                let damage = format!("the journal is damaged at block {block}: {problem}");
                refusal = Some(Problem::serious(damage, "replay the commits that can be read"));
            }
            Some(Err(error)) => return Err(error.into()),
            Some(Ok(_)) | None => {}
        }
        let log = Log { host: &host(self.medium, &self.blocks), superblock, header };
        let Replay { blocks, gap, lost_data, mut problems } = log.replay()?;
        problems.extend(refusal.filter(|_| gap.is_none()));
        let first = blocks.get_key_value(&BlockNumber(0));
        let later = first.and_then(|(at, block)| Superblock::parse::<AnyHost>(block, *at).ok());
        let superblock = later.map_or(*superblock, |later| superblock.with_checksums_of(&later));
        let blocks = self.blocks.clone().into_iter().chain(blocks).collect();
        let mut disk = Disk::new(open(&blocks, &superblock)?);
        lost_data.into_iter().for_each(|region| disk.lost_data.set(region, ()));
        let lost_commit = gap.map(|gap| LostCommit::new(&disk, gap)).transpose()?;
        *disk.lost_commit.get_mut() = lost_commit;
        Ok((disk, problems))
    }

    /// Whether the engine was given zeros for a part of the log, or for data that it proves.
    fn may_have_misread(&self) -> bool {
        let regions = [self.superblock.geometry.log(), self.superblock.geometry.data];
        let matters = |at| regions.iter().any(|region| region.contains(Region::single(at)));
        self.medium.unreadable().into_keys().any(matters)
    }
}
