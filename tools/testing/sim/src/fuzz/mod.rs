// SPDX-License-Identifier: GPL-2.0

//! Gives damaged images to the engine and to fsck.
//!
//! Neither may panic, hang or use much memory. fsck must notice whatever the engine does, and
//! leave a volume in which neither finds anything wrong.

mod corpus;
mod exercise;
mod fields;
mod limits;
mod mutate;

use crate::disk::Recorder;
use crate::fsck;
use crate::random::Random;
use crate::run::catching;
use anyhow::{bail, ensure, Context, Result};
use corpus::{corpus, Sample};
use exercise::exercise;
use limits::Limits;
use mutate::{damage, Damage};
use simplefs_engine::engine::format::{Field, JournalHeader, BODY};
use simplefs_engine::engine::{BlockNumber, Geometry, BLOCK_SIZE};
use simplefs_fsck::Failure;
use simplefs_host::{Device, MemoryDevice};
use std::fmt::{self, Write};
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

/// Makes damaged images from seeds, and counts what becomes of them.
pub struct Fuzzer {
    corpus: Vec<Sample>,
    limits: Limits,
    /// Images tried.
    pub images: u64,
    /// Those in which the engine met damage.
    pub noticed: u64,
    /// Those that fsck repaired.
    pub repaired: u64,
    /// Those without a usable superblock, or without room for a repair.
    pub refused: u64,
}

impl fmt::Display for Fuzzer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { images, noticed, repaired, refused, .. } = self;
        write!(
            out,
            "{images} images, {noticed} with damage that the engine met, {repaired} repaired by \
             fsck, {refused} refused by it; at most {} KiB of memory",
            self.limits.peak_bytes.div_ceil(1024)
        )
    }
}

impl Fuzzer {
    /// Builds the sound images.
    pub fn new() -> Result<Self> {
        Ok(Self {
            corpus: corpus()?,
            limits: Limits::new(),
            images: 0,
            noticed: 0,
            repaired: 0,
            refused: 0,
        })
    }

    /// The index of a sample, and what happens to it.
    fn choose(&self, random: &mut Random) -> (usize, Damage) {
        let index = random.index(self.corpus.len());
        (index, damage(&self.corpus[index], random))
    }

    /// Tries the image of `seed`.
    pub fn run(&mut self, seed: u64) -> Result<()> {
        let mut random = Random::new(seed);
        let (index, damage) = self.choose(&mut random);
        let sample = &self.corpus[index];
        let reach = Reach::of(&damage, &sample.superblock.geometry);
        let work = || try_image(damage.apply(sample), &mut random, reach);
        let outcome = self.limits.enforce(seed, || catching(work));
        self.images += 1;
        let (is_noticed, verdict) = outcome.with_context(|| {
            let blocks: Vec<_> = damage.blocks.keys().map(|at| at.0).collect();
            format!("seed {seed}, which damages blocks {blocks:?} of {}", base_name(index, &damage))
        })?;
        self.noticed += u64::from(is_noticed);
        self.repaired += u64::from(verdict == Verdict::Repaired);
        self.refused += u64::from(verdict == Verdict::Refused);
        Ok(())
    }

    /// Writes the images of `seeds` to `directory`, as base images, `patches` and their `index`.
    pub fn export(&self, seeds: Range<u64>, directory: &Path) -> Result<()> {
        fs::create_dir_all(directory).with_context(|| directory.display().to_string())?;
        let (mut lines, mut patches, mut bases) = (String::new(), Vec::new(), Vec::new());
        for seed in seeds {
            let (index, damage) = self.choose(&mut Random::new(seed));
            let name = base_name(index, &damage);
            write!(lines, "{seed} {name}")?;
            for (at, block) in &damage.blocks {
                write!(lines, " {}:{at}", patches.len() / BLOCK_SIZE)?;
                patches.extend_from_slice(block);
            }
            lines.push('\n');
            if !bases.contains(&name) {
                let base =
                    Damage { blocks: Default::default(), ..damage }.apply(&self.corpus[index]);
                let mut bytes = vec![0; base.blocks() as usize * BLOCK_SIZE];
                base.read(BlockNumber(0), &mut bytes)?;
                fs::write(directory.join(&name), bytes)?;
                bases.push(name);
            }
        }
        fs::write(directory.join("patches"), patches)?;
        Ok(fs::write(directory.join("index"), lines)?)
    }
}

fn base_name(index: usize, damage: &Damage) -> String {
    format!("{}-{index}.img", if damage.is_logged { "logged" } else { "settled" })
}

/// What the damage may have done, for which fsck is excused.
#[derive(Clone, Copy)]
struct Reach {
    superblock: bool,
    /// The journal's sequence number is just under 2^62, which no volume lives to reach.
    sequence_limit: bool,
}

impl Reach {
    fn of(damage: &Damage, geometry: &Geometry) -> Self {
        const LIMIT: u64 = 1 << 62;
        let superblocks = [BlockNumber(0), geometry.backup_superblock()];
        let header = damage.blocks.get(&geometry.journal.start);
        let header = header.and_then(|block| JournalHeader::at(block, BODY.start));
        Self {
            superblock: damage.is_logged
                || superblocks.iter().any(|at| damage.blocks.contains_key(at)),
            sequence_limit: header.is_some_and(|own| (LIMIT - 1000..LIMIT).contains(&own.sequence)),
        }
    }
}

/// What fsck made of an image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Sound,
    Repaired,
    /// It has no usable superblock, or no room for the repair.
    Refused,
}

/// Returns whether the engine met damage, and what fsck did.
fn try_image(image: MemoryDevice, random: &mut Random, reach: Reach) -> Result<(bool, Verdict)> {
    let used = Recorder::new(image.fork());
    let met = exercise(&used, random, true)?;
    // Using a damaged volume can spread the damage, and fsck must cope with that too.
    let is_used = random.one_in(4);
    let disk = if is_used { used } else { Recorder::new(image) };
    let position = disk.position();
    let report = match simplefs_fsck::check(disk.clone()) {
        Err(Failure::Open(_)) if reach.superblock => return Ok((met.is_some(), Verdict::Refused)),
        report => report.context("fsck -n")?,
    };
    ensure!(disk.position() == position, "fsck -n wrote to the device");
    let verdict = match met {
        _ if !report.is_clean() => repair(&disk, random, reach)
            .with_context(|| format!("repairing [{}]", report.to_string().trim_end()))?,
        Some(error) if !is_used => bail!("fsck finds nothing, but the engine says: {error}"),
        _ => Verdict::Sound,
    };
    Ok((met.is_some(), verdict))
}

fn repair(disk: &Arc<Recorder>, random: &mut Random, reach: Reach) -> Result<Verdict> {
    match simplefs_fsck::repair(disk.clone()) {
        // Only a forged geometry makes a sample too small for its repair.
        Err(Failure::Unrepaired { cause, .. })
            if reach.superblock && cause.contains("too full") =>
        {
            return Ok(Verdict::Refused);
        }
        repaired => repaired.context("fsck -y")?,
    };
    if reach.sequence_limit {
        // The first repair's own commits may have crossed the limit.
        simplefs_fsck::repair(disk.clone()).context("a second fsck -y")?;
    }
    fsck::require_clean(disk).context("after fsck -y")?;
    let writes = random.one_in(8) && !reach.sequence_limit;
    match exercise(disk, random, writes).context("after fsck -y")? {
        Some(error) => bail!("after fsck -y the engine says: {error}"),
        None => Ok(Verdict::Repaired),
    }
}
