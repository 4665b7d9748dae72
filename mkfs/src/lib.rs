// SPDX-License-Identifier: GPL-2.0

//! `mkfs.simplefs`: makes a volume, empty or filled from a directory or a tar archive.
//!
//! Whatever can be refused is refused before the target is touched. For packing that includes lack
//! of space, because the metadata is laid out in memory first. The superblocks are written last, so
//! a run that fails later leaves nothing that looks like a volume.

mod copy;
mod features;
mod layout;
mod options;
mod pack;
mod recipe;
mod report;
mod signatures;
mod staging;
mod target;

pub use features::{describe_features, feature_names};
pub use report::{all_regions, regions, summary};
pub use signatures::identify;
pub use simplefs_pack::{self as source, source_date};

use anyhow::{bail, Context, Result};
use clap::{CommandFactory, Parser};
use options::Options;
use recipe::Recipe;
use simplefs_host::{escape_path, explain};
use simplefs_pack::{same_file, Filter, Tree};
use std::io::Write;
use std::process::ExitCode;
use target::Target;

/// The command line's definition, for man pages and completions.
pub fn command() -> clap::Command {
    Options::command()
}

/// Runs the program.
pub fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("mkfs.simplefs: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    let name = escape_path(&options.target);
    let mut target = Target::inspect(options)?;
    let size = options.size.map(|size| size.bytes).or(target.size());
    let packing = options.directory.is_some() || !options.tar.is_empty();
    let recipe = Recipe::new(options)?;
    let geometry = size.map(|size| recipe.geometry(size)).transpose().context(name.clone())?;

    let (volume, copies) = match geometry {
        _ if packing => {
            let tree = read_source(options, &recipe, &target)?;
            let free = options.free_blocks.unwrap_or(0);
            let advise = |needed| target.how_to_get(needed);
            let (volume, jobs) =
                pack::stage(&recipe, &tree, size, free, advise).context(name.clone())?;
            (volume, Some((tree, jobs)))
        }
        Some(geometry) => (recipe.format(geometry)?, None),
        None => bail!("{name}: {}; to create an image, add its size, such as 1G", target.absence()),
    };

    let geometry = &volume.superblock().geometry;
    let bytes = size.unwrap_or(simplefs_host::Size::of_blocks(geometry.blocks).0);
    let device = target.prepare(bytes).context(name.clone())?;
    if let Some((tree, jobs)) = copies {
        let with_checksums = volume.superblock().checksums().is_some();
        let copied =
            copy::copy_contents(&tree, jobs, &device, &name, with_checksums, options.quiet)?;
        layout::record_checksums(&volume, copied).context(name.clone())?;
    }
    volume.platform().device().move_to(device).context(name.clone())?;
    let published = volume.publish().and_then(|()| volume.stop_writing());
    published.map_err(|error| explain(&volume, error)).context(name.clone())?;
    target.keep();

    if !options.quiet {
        let summary = summary(&volume)?;
        // The volume is complete whether or not anybody reads this.
        let _ = write!(std::io::stdout(), "Formatted {name} as simplefs.\n\n{summary}");
    }
    Ok(())
}

fn read_source(options: &Options, recipe: &Recipe, target: &Target) -> Result<Tree> {
    let mut filter = Filter::default();
    (filter.exclude, filter.one_file_system) = (options.exclude.clone(), options.one_file_system);
    let mut tree = if let Some(directory) = &options.directory {
        if directory.exists() && !directory.is_dir() {
            bail!("{}: not a directory; for an archive use --tar", escape_path(directory));
        }
        Tree::scan_filtered(&directory.join(""), &options.target, &filter)?
    } else {
        if let Some(archive) = options.tar.iter().find(|path| same_file(path, &options.target)) {
            bail!("{}: the archive is also the target; name another image", escape_path(archive));
        }
        let mut tree = Tree::unpack_layers(&options.tar, &target.scratch_directory(), recipe.now)?;
        tree.prune(&filter);
        tree
    };
    for warning in &tree.warnings {
        eprintln!("mkfs.simplefs: warning: {warning}");
    }
    tree.normalise(options.all_root, source_date()?);
    if let Some(owner) = options.root_owner {
        let root = &mut tree.nodes[Tree::ROOT];
        (root.uid, root.gid) = owner;
    }
    Ok(tree)
}
