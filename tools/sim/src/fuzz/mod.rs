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
use simplefs_engine::engine::{BlockNumber, OpenError, BLOCK_SIZE};
use simplefs_fsck::Failure;
use simplefs_host::{Device, MemoryDevice};
use std::fmt::{self, Write};
use std::fs;
use std::ops::Range;
use std::path::Path;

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
}

impl fmt::Display for Fuzzer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { images, noticed, repaired, .. } = self;
        write!(
            out,
            "{images} images, {noticed} with damage that the engine met, {repaired} repaired by \
             fsck; at most {} KiB of memory",
            self.limits.peak_bytes.div_ceil(1024)
        )
    }
}

impl Fuzzer {
    /// Builds the sound images.
    pub fn new() -> Result<Self> {
        Ok(Self { corpus: corpus()?, limits: Limits::new(), images: 0, noticed: 0, repaired: 0 })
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
        let superblocks = [BlockNumber(0), sample.superblock.geometry.backup_superblock()];
        let may_be_refused =
            damage.is_logged || superblocks.iter().any(|at| damage.blocks.contains_key(at));
        let work = || try_image(damage.apply(sample), &mut random, may_be_refused);
        let outcome = self.limits.enforce(seed, || catching(work));
        self.images += 1;
        let (is_noticed, is_repaired) = outcome.with_context(|| {
            let blocks: Vec<_> = damage.blocks.keys().map(|at| at.0).collect();
            format!("seed {seed}, which damages blocks {blocks:?} of {}", base_name(index, &damage))
        })?;
        self.noticed += u64::from(is_noticed);
        self.repaired += u64::from(is_repaired);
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

/// Returns whether the engine met damage, and whether fsck repaired any.
fn try_image(
    image: MemoryDevice,
    random: &mut Random,
    may_be_refused: bool,
) -> Result<(bool, bool)> {
    let used = Recorder::new(image.fork());
    let met = exercise(&used, random, true)?;
    // Using a damaged volume can spread the damage, and fsck must cope with that too.
    let is_used = random.one_in(4);
    let disk = if is_used { used } else { Recorder::new(image) };
    let position = disk.position();
    let report = match simplefs_fsck::check(disk.clone()) {
        Err(Failure::Open(_)) if may_be_refused => return Ok((met.is_some(), false)),
        report => report.context("fsck -n")?,
    };
    ensure!(disk.position() == position, "fsck -n wrote to the device");
    if report.is_clean() {
        match met {
            Some(error) if !is_used => bail!("fsck finds nothing, but the engine says: {error}"),
            _ => return Ok((met.is_some(), false)),
        }
    }
    let repair = |random: &mut Random| {
        match simplefs_fsck::repair(disk.clone()) {
            Err(Failure::Open(OpenError::ReadOnlyFeatures(_))) if may_be_refused => {
                return Ok(false)
            }
            repaired => repaired.context("fsck -y")?,
        };
        fsck::require_clean(&disk).context("after fsck -y")?;
        let writes = random.one_in(8);
        match exercise(&disk, random, writes).context("after fsck -y")? {
            Some(error) => bail!("after fsck -y the engine says: {error}"),
            None => Ok(true),
        }
    };
    let is_repaired =
        repair(random).with_context(|| format!("repairing [{}]", report.to_string().trim_end()))?;
    Ok((met.is_some(), is_repaired))
}
