// SPDX-License-Identifier: GPL-2.0

//! Finds a geometry that holds a tree.

use crate::copy::Job;
use crate::layout::lay_out;
use crate::recipe::{Recipe, StagedVolume};
use anyhow::{bail, Result};
use simplefs_engine::engine::format::MAX_BLOCKS;
use simplefs_engine::engine::{Error, Geometry, LayoutError, BLOCK_BYTES};
use simplefs_host::Size;
use simplefs_pack::{Content, Tree};

const MIB: u64 = 1 << 20;

/// A volume whose metadata is complete, and the file contents that it still lacks.
type Staged = (StagedVolume, Vec<Job>);

/// Lays `tree` out in memory, in a volume of `size` bytes or else in one that just holds it.
///
/// `free` blocks must stay available. `advise` says how to get a volume of so many MiB.
pub(crate) fn stage(
    recipe: &Recipe,
    tree: &Tree,
    size: Option<u64>,
    free: u64,
    advise: impl Fn(u64) -> String,
) -> Result<Staged> {
    let needs = Needs::of(tree, free.min(MAX_BLOCKS));
    let geometry = size.map(|size| needs.geometry(recipe, size));
    if let Some(Ok(geometry)) = geometry {
        if let Some(staged) = attempt(recipe, tree, &needs, geometry)? {
            return Ok(staged);
        }
    }
    let (needed, staged) = fit(recipe, tree, &needs, size.unwrap_or(0))?;
    let Some(size) = size else { return Ok(staged) };
    let (size, needed) = (Size(size), needed / MIB);
    let spare =
        if free > 0 { format!(" with {} free", Size::of_blocks(free)) } else { String::new() };
    bail!("the tree does not fit in {size}{spare}: it needs {needed} MiB; {}", advise(needed))
}

/// Tries sizes above `too_small`, from an estimate upwards. Only the engine knows for sure.
fn fit(recipe: &Recipe, tree: &Tree, needs: &Needs, too_small: u64) -> Result<(u64, Staged)> {
    let mut size = (too_small + 1).max(needs.blocks * BLOCK_BYTES);
    let mut step = (size / 128).max(MIB);
    loop {
        size = size.next_multiple_of(MIB);
        let geometry = match needs.geometry(recipe, size) {
            Ok(geometry) => geometry,
            Err(LayoutError::NoRoomForData { needed }) => {
                size = needed * BLOCK_BYTES;
                continue;
            }
            Err(error) => return Err(error.into()),
        };
        if geometry.data.blocks < needs.blocks {
            size += (needs.blocks - geometry.data.blocks) * BLOCK_BYTES;
            continue;
        }
        if let Some(staged) = attempt(recipe, tree, needs, geometry)? {
            return Ok((size, staged));
        }
        size += step;
        step *= 2;
    }
}

/// Returns `None` if the volume is too small.
fn attempt(
    recipe: &Recipe,
    tree: &Tree,
    needs: &Needs,
    geometry: Geometry,
) -> Result<Option<Staged>> {
    let volume = recipe.format(geometry)?;
    let inodes = volume.usage().inodes;
    match lay_out(&volume, tree, recipe.now) {
        Ok(jobs) => Ok((volume.usage().available_blocks >= needs.free).then_some((volume, jobs))),
        Err(error) => match error.downcast_ref() {
            Some(Error::NoSpace) => Ok(None),
            Some(Error::NoInodes) => {
                let needed = needs.inodes;
                bail!("the tree needs {needed} inodes, not {inodes}; raise -N or leave it out")
            }
            _ => Err(error),
        },
    }
}

struct Needs {
    inodes: u64,
    /// An estimate of the data region.
    blocks: u64,
    /// The blocks that are to stay available.
    free: u64,
}

impl Needs {
    /// About what an inode holds without a block of its own.
    const INLINE_BYTES: u64 = 128;
    /// About what a name, an attribute or an extent costs beyond its bytes.
    const ITEM_BYTES: u64 = 48;
    /// Free space is of no use without inodes. This is ext4's usual ratio.
    const BLOCKS_PER_INODE: u64 = 4;
    const MAX_SPARE_INODES: u64 = 1 << 24;

    fn of(tree: &Tree, free: u64) -> Self {
        let (mut inodes, mut blocks) = (0, free);
        let item = |bytes: usize| bytes as u64 + Self::ITEM_BYTES;
        for node in tree.reachable().into_iter().map(|id| &tree.nodes[id]) {
            let xattrs: u64 = node.xattrs.iter().map(|(n, v)| item(n.len() + v.len())).sum();
            let items = match &node.content {
                Content::Directory(children) => children.keys().map(|name| item(name.len())).sum(),
                Content::Symlink(target) => target.len() as u64,
                Content::File(file) => {
                    let ranges = file.block_ranges();
                    blocks += ranges.iter().map(|range| range.end - range.start).sum::<u64>();
                    ranges.len() as u64 * Self::ITEM_BYTES
                }
                Content::Special { .. } => 0,
            };
            if xattrs + items > Self::INLINE_BYTES {
                blocks += (xattrs + items).div_ceil(BLOCK_BYTES);
            }
            inodes += 1;
        }
        // The engine keeps some blocks back.
        Self { inodes, blocks: blocks + blocks / 64 + 64, free }
    }

    /// The usual geometry, with more inodes if the tree needs them and `-N` does not forbid it.
    fn geometry(&self, recipe: &Recipe, size: u64) -> Result<Geometry, LayoutError> {
        let usual = recipe.geometry(size)?;
        let wanted = self.inodes
            + self.inodes / 16
            + (self.free / Self::BLOCKS_PER_INODE).min(Self::MAX_SPARE_INODES);
        if recipe.inodes.is_some() || u64::from(usual.inodes) >= wanted {
            return Ok(usual);
        }
        let mut roomier = recipe.clone();
        roomier.inodes = Some(wanted);
        roomier.geometry(size)
    }
}
