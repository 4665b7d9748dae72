// SPDX-License-Identifier: GPL-2.0

//! Reads the damaged images that the simulator's fuzzer exports.

use crate::load_image;
use anyhow::{Context, Result};
use simplefs_engine::engine::{BlockNumber, BLOCK_SIZE};
use simplefs_host::{Device, MemoryDevice};
use std::collections::btree_map::{BTreeMap, Entry};
use std::fs;
use std::path::Path;

/// Calls `visit` with the seed and the image of each line of the index: `SEED BASE PATCH:BLOCK...`.
pub fn for_each_exported(directory: &Path, mut visit: impl FnMut(u64, MemoryDevice)) -> Result<()> {
    let index = fs::read_to_string(directory.join("index"))?;
    let (patches, mut bases) = (fs::read(directory.join("patches"))?, BTreeMap::new());
    for line in index.lines() {
        let mut words = line.split(' ');
        let (seed, base) = words.next().zip(words.next()).context("a line has no base image")?;
        let image = match bases.entry(base) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(load_image(&directory.join(base))?),
        }
        .fork();
        for word in words {
            let (patch, block) = word.split_once(':').context("a patch has no block")?;
            let bytes = patches.chunks(BLOCK_SIZE).nth(patch.parse()?).context("no such patch")?;
            image.write(BlockNumber(block.parse()?), bytes)?;
        }
        visit(seed.parse()?, image);
    }
    Ok(())
}
