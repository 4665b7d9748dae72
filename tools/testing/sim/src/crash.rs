// SPDX-License-Identifier: GPL-2.0

//! Turns a trace into the states that a power cut could leave, and checks each.
//!
//! A crash state is everything before a flush, and any sectors of the writes up to the next one.

use crate::disk::{read_block, write_block, Event, Recorder, Setup};
use crate::fsck;
use crate::history::{Concurrent, Expectation, History, SECTOR};
use crate::model::ZEROS;
use crate::observe::observe;
use crate::random::{hash_block, Random};
use crate::scrub;
use anyhow::{ensure, Context, Result};
use simplefs_engine::engine::{Block, BlockNumber, LogDamage, OpenError, Region};
use simplefs_host::MemoryDevice;
use std::collections::HashSet;
use std::ops::Range;

/// One bit for each sector of a block.
type Sectors = u8;

/// Up to this many writes between two flushes, every subset is tried.
const EXHAUSTIVE_WRITES: usize = 4;
/// One state in this many is also crashed during its recovery.
const RECOVERY_SAMPLE: u64 = 128;

/// A fault that the simulator puts in on purpose, to show that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The device ignores every flush.
    IgnoreFlushes,
    /// Mounting does not replay the log.
    SkipReplay,
    /// Nothing orders file data before the commit that maps it.
    CommitBeforeData,
    /// Nothing orders a checkpoint's writes before the emptying of the log.
    EmptyLogEarly,
}

/// What has been checked.
#[derive(Default)]
pub struct Tally {
    /// Workloads run.
    pub workloads: u64,
    /// Operations that took effect.
    pub operations: u64,
    /// Operations that found the volume full.
    pub full: u64,
    /// Blocks of data that went through the log, for lack of room to copy them.
    pub logged_writes: u64,
    /// Times that the log was emptied and began again.
    pub log_restarts: u64,
    /// Distinct states with a write that was torn.
    pub torn: u64,
    /// Distinct states that were crashes during recovery.
    pub in_recovery: u64,
    /// Distinct states with a rollback for fsck to finish.
    pub in_rollback: u64,
    /// Distinct states with the deletion of a snapshot for mount to finish.
    pub in_deletion: u64,
    /// Distinct states of a time when operations ran during the worker's requests.
    pub during_requests: u64,
    /// Distinct states of a commit between the batches of a checkpoint.
    pub between_batches: u64,
    /// Distinct states of what a worker wrote that the engine had woken.
    pub by_woken_worker: u64,
    /// Requests to the device that were made to fail.
    pub failures: u64,
    /// Those that stopped the journal.
    pub stops: u64,
    fingerprints: HashSet<u64>,
}

impl Tally {
    /// How many images with different contents have been checked.
    pub fn states(&self) -> u64 {
        self.fingerprints.len() as u64
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts = [
            (self.workloads, "workloads"),
            (self.operations, "operations"),
            (self.full, "more refused as full"),
            (self.logged_writes, "blocks written through the log"),
            (self.log_restarts, "restarts of the log"),
            (self.states(), "distinct crash states"),
            (self.torn, "torn"),
            (self.in_recovery, "in recovery"),
            (self.in_rollback, "in rollback"),
            (self.in_deletion, "in snapshot deletion"),
            (self.during_requests, "with operations during a commit or checkpoint"),
            (self.between_batches, "between a checkpoint's batches"),
            (self.by_woken_worker, "written by a woken worker"),
            (self.failures, "failed requests"),
            (self.stops, "stopped journals"),
        ];
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        let parts: Vec<_> = counts.map(|(count, what)| format!("{count} {what}")).collect();
        out.write_str(&parts.join(", "))
    }
}

/// An image with a hash of its contents.
pub(crate) struct Image {
    pub(crate) device: MemoryDevice,
    fingerprint: u64,
}

impl Image {
    pub(crate) fn new(device: MemoryDevice) -> Self {
        let blocks = device.contents().into_iter();
        let change = |(at, block): (BlockNumber, std::sync::Arc<Block>)| {
            hash_block(at.0, &block) ^ hash_block(at.0, &ZEROS)
        };
        Self { fingerprint: blocks.map(change).fold(0, |all, own| all ^ own), device }
    }

    pub(crate) fn fork(&self) -> Self {
        Self { device: self.device.fork(), ..*self }
    }

    /// Applies the chosen sectors of each write.
    fn apply(&mut self, events: &[Event], chosen: impl IntoIterator<Item = Sectors>) {
        let writes = events.iter().filter_map(|event| match event {
            Event::Write(at, block) => Some((*at, block)),
            Event::Flush => None,
        });
        for ((at, new), sectors) in writes.zip(chosen).filter(|(_, sectors)| *sectors != 0) {
            let mut block = read_block(&self.device, at);
            self.fingerprint ^= hash_block(at.0, &block);
            for sector in (0..Sectors::BITS as usize).filter(|sector| (sectors >> sector) & 1 != 0)
            {
                let bytes = sector * SECTOR..(sector + 1) * SECTOR;
                block[bytes.clone()].copy_from_slice(&new[bytes]);
            }
            self.fingerprint ^= hash_block(at.0, &block);
            write_block(&self.device, at, &block);
        }
    }

    fn apply_whole(&mut self, events: &[Event]) {
        self.apply(events, std::iter::repeat(Sectors::MAX));
    }
}

fn count_writes(events: &[Event]) -> usize {
    events.iter().filter(|event| matches!(event, Event::Write(..))).count()
}

/// Some of `writes` writes, which are torn if `tears`.
fn random_choice(random: &mut Random, writes: usize, tears: bool) -> Vec<Sectors> {
    let (odd, cut) = (random.index(writes), random.index(writes + 1));
    let style = random.below(5);
    let mut choice: Vec<Sectors> = (0..writes)
        .map(|index| match style {
            0 => index != odd,
            1 => index < cut,
            2 => index >= cut,
            3 => !random.one_in(8),
            _ => random.one_in(2),
        })
        .map(|is_kept| if is_kept { Sectors::MAX } else { 0 })
        .collect();
    for (index, sectors) in choice.iter_mut().enumerate().filter(|_| tears) {
        if index == odd || random.one_in(4) {
            *sectors = 1 + random.below(254) as Sectors;
        }
    }
    choice
}

/// What to keep of `writes` writes. Keeping all is the next window's first choice.
fn choices(random: &mut Random, writes: usize, samples: usize) -> Vec<Vec<Sectors>> {
    let mut choices = vec![vec![0; writes]];
    if writes <= EXHAUSTIVE_WRITES {
        let subset =
            |bits: u32| (0..writes).map(|at| ((bits >> at) & 1) as u8 * Sectors::MAX).collect();
        choices.extend((1..(1 << writes) - 1).map(subset));
    } else {
        // The last write is the likeliest to depend on the others.
        choices.push((0..writes).map(|at| u8::from(at + 1 == writes) * Sectors::MAX).collect());
        choices.extend((0..2 * samples).map(|_| random_choice(random, writes, false)));
    }
    choices.extend((0..samples.min(2 * writes)).map(|_| random_choice(random, writes, true)));
    choices
}

/// Checks the crash states of traces.
pub(crate) struct Explorer<'a> {
    pub(crate) setup: Setup,
    /// How many torn states to try between two flushes. Twice as many subsets are tried.
    pub(crate) samples: usize,
    pub(crate) sabotage: Option<Sabotage>,
    pub(crate) tally: &'a mut Tally,
}

impl Explorer<'_> {
    /// The runs of events between the flushes that count.
    fn windows(&self, trace: &[Event], history: Option<&History>) -> Vec<Range<usize>> {
        let geometry = self.setup.geometry();
        let writes_to = |position: Option<usize>, region: Region| {
            let event = position.and_then(|position| trace.get(position));
            matches!(event, Some(Event::Write(at, _)) if region.contains(Region::single(*at)))
        };
        let is_ignored = |position: usize| match self.sabotage {
            None | Some(Sabotage::SkipReplay) => false,
            Some(Sabotage::IgnoreFlushes) => true,
            _ if history.is_none_or(|history| history.promises_at(position + 1)) => false,
            Some(Sabotage::CommitBeforeData) => {
                writes_to(position.checked_sub(1), geometry.data)
                    && writes_to(Some(position + 1), geometry.log())
            }
            Some(Sabotage::EmptyLogEarly) => {
                writes_to(Some(position + 1), Region::single(geometry.journal.start))
            }
        };
        let flushes =
            (0..trace.len()).filter(|at| matches!(trace[*at], Event::Flush) && !is_ignored(*at));
        let mut start = 0;
        flushes
            .chain([trace.len()])
            .map(|end| std::mem::replace(&mut start, end + 1)..end)
            .collect()
    }

    /// Checks the states that `trace`, which began at `image`, could leave from `from` on.
    pub(crate) fn explore(
        &mut self,
        image: &Image,
        trace: &[Event],
        history: &History,
        from: usize,
    ) -> Result<()> {
        let mut durable = image.fork();
        for window in self.windows(trace, Some(history)) {
            if window.end >= from {
                let expectation = history.expectation(window.end);
                let before = self.tally.states() - self.tally.in_recovery;
                self.explore_window(&durable, &trace[window.clone()], &expectation, false)?;
                let new = self.tally.states() - self.tally.in_recovery - before;
                let share = |what| new * u64::from(history.saw(what, &window));
                self.tally.during_requests += share(Concurrent::DuringRequest);
                self.tally.between_batches += share(Concurrent::BetweenBatches);
                self.tally.by_woken_worker += share(Concurrent::WokenWorker);
            }
            durable.apply_whole(&trace[window]);
        }
        Ok(())
    }

    /// One checked crash state from the last few windows of `trace`.
    pub(crate) fn cut_power(
        &mut self,
        image: &Image,
        trace: &[Event],
        history: &History,
        seed: u64,
    ) -> Result<Image> {
        let (mut random, windows) = (Random::new(seed), self.windows(trace, Some(history)));
        let window = windows[windows.len() - 1 - random.index(windows.len().min(4))].clone();
        let (events, mut state) = (&trace[window.clone()], image.fork());
        state.apply_whole(&trace[..window.start]);
        state.apply(events, random_choice(&mut random, count_writes(events), seed % 2 == 0));
        let disk = self.check(&state, &history.expectation(window.end), false)?;
        let is_mountable = self.setup.open(&Recorder::new(state.device.fork())).is_ok();
        Ok(if is_mountable { state } else { Image::new(disk.image.fork()) })
    }

    fn explore_window(
        &mut self,
        durable: &Image,
        events: &[Event],
        expectation: &Expectation<'_>,
        in_recovery: bool,
    ) -> Result<()> {
        let (mut random, mut seen) = (Random::new(durable.fingerprint), HashSet::new());
        let samples = if in_recovery { 1 } else { self.samples };
        for choice in choices(&mut random, count_writes(events), samples) {
            let mut state = durable.fork();
            state.apply(events, choice.iter().copied());
            if !seen.insert(state.fingerprint) {
                continue;
            }
            let is_new = self.tally.fingerprints.insert(state.fingerprint);
            let is_torn = choice.iter().any(|sectors| ![0, Sectors::MAX].contains(sectors));
            self.tally.torn += u64::from(is_new && is_torn);
            self.tally.in_recovery += u64::from(is_new && in_recovery);
            let describe = || {
                let addresses = events.iter().filter_map(|event| match event {
                    Event::Write(at, _) => Some(at),
                    Event::Flush => None,
                });
                let kept: Vec<_> = addresses
                    .zip(&choice)
                    .map(|(at, sectors)| format!("{at}:{sectors:02x}"))
                    .collect();
                format!("in a crash that keeps block:sectors [{}]", kept.join(" "))
            };
            let disk = self.check(&state, expectation, is_new).with_context(describe)?;
            if !in_recovery && state.fingerprint % RECOVERY_SAMPLE == 0 {
                self.explore_recovery(state, &disk.trace(), expectation).with_context(describe)?;
            }
        }
        Ok(())
    }

    fn explore_recovery(
        &mut self,
        mut durable: Image,
        trace: &[Event],
        expectation: &Expectation<'_>,
    ) -> Result<()> {
        for window in self.windows(trace, None) {
            self.explore_window(&durable, &trace[window.clone()], expectation, true)
                .context("during recovery")?;
            durable.apply_whole(&trace[window]);
        }
        Ok(())
    }

    /// Checks one state, and returns the device that recovered from it.
    pub(crate) fn check(
        &mut self,
        state: &Image,
        expectation: &Expectation<'_>,
        is_new: bool,
    ) -> Result<std::sync::Arc<Recorder>> {
        let disk = Recorder::new(state.device.fork());
        if self.sabotage == Some(Sabotage::SkipReplay) {
            write_block(&disk.image, self.setup.geometry().log().start, &ZEROS);
        }
        let setup = Setup { cache_blocks: 1024, ..self.setup };
        let volume = match setup.open(&disk) {
            Err(OpenError::RollbackUnfinished) if expectation.allows_unfinished_rollback() => {
                self.tally.in_rollback += u64::from(is_new);
                fsck::finish_rollback(&disk)?;
                setup.open(&disk)
            }
            opened => opened,
        };
        let volume = volume.context("mounting")?;
        self.tally.in_deletion += u64::from(is_new && volume.state().deleting.0 != 0);
        let position = disk.position();
        // A torn frame can lack exactly one bit, which nothing can tell from a flipped one.
        let is_mended = matches!(volume.log_damage(), Some(LogDamage::FlippedBit(_)));
        if !is_mended {
            fsck::require_clean(&disk)?;
        }
        scrub::require_clean(&volume)?;
        // Some states are also read as a read-only mount sees them.
        let read_only =
            ((state.fingerprint >> 32) & 7 == 0).then(|| observe(&volume, &[])).transpose()?;
        ensure!(disk.position() == position, "a reader wrote to the device");

        volume.start_writing()?;
        if is_mended {
            fsck::require_clean(&disk)?;
        }
        volume.recover().context("recovering")?;
        let found = observe(&volume, &[])?;
        expectation.judge(&found)?;
        ensure!(read_only.is_none_or(|own| own == found), "recovery changed what a reader sees");
        let usage = volume.usage();
        let has_orphans = usage.inodes - usage.free_inodes != found.live.len() as u64;
        ensure!(!has_orphans || !found.snapshots.is_empty(), "recovery left an orphan");
        volume.commit()?;
        Ok(disk)
    }
}
