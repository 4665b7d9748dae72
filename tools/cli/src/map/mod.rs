// SPDX-License-Identifier: GPL-2.0

//! `simplefs map`.

mod survey;
mod svg;
mod terminal;

use crate::reader::Source;
use anyhow::{Context, Result};
use clap::Args;
use serde_json::{json, Value};
use simplefs_engine::engine::BLOCK_SIZE;
use simplefs_host::{escape, escape_path};
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use survey::{ChosenFile, Survey};

/// Draw the disk: its regions, their use, and where one file lies
///
/// The disk is always shown as it is now; --snapshot chooses the version of PATH.
#[derive(Args)]
pub(crate) struct Map {
    #[command(flatten)]
    source: Source,

    /// A file in the image, whose extents are marked and listed
    path: Option<OsString>,

    /// Print a self-contained SVG picture
    #[arg(long, conflicts_with = "json")]
    svg: bool,

    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

impl Map {
    pub fn run(self) -> Result<()> {
        let reader = self.source.open()?;
        let mut file = None;
        if let Some(path) = self.path.as_ref().map(|path| path.as_bytes()) {
            let inode = reader.find(path, true)?;
            let extents =
                reader.check(survey::extents(&reader.volume, reader.view, inode.number()))?;
            let (path, size) = (escape(path), inode.attributes().size);
            file = Some(ChosenFile { path, inode: inode.number(), size, extents });
        }
        let name = escape_path(&self.source.image);
        let survey = reader.check(Survey::new(&reader.volume, file)).context(name.clone())?;
        let mut out = io::stdout().lock();
        let text = if self.json {
            format!("{:#}\n", to_json(&survey))
        } else if self.svg {
            svg::draw(&survey, &name)
        } else {
            let unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
            terminal::Drawing {
                survey: &survey,
                name: &name,
                colour: out.is_terminal() && !unwanted,
            }
            .to_string()
        };
        Ok(out.write_all(text.as_bytes())?)
    }
}

fn to_json(survey: &Survey) -> Value {
    let regions = survey.areas.iter().map(|area| {
        json!({
            "name": area.name,
            "start": area.blocks.start,
            "blocks": area.blocks.end - area.blocks.start,
            "unit": area.unit,
            "capacity": area.capacity,
            "used": area.used.count(),
        })
    });
    let contents = survey.contents.iter().map(|(content, runs)| {
        let list = runs.iter().map(|run| json!([run.start, run.end - run.start]));
        json!({ "name": content.name(), "blocks": runs.count(), "runs": Value::from_iter(list) })
    });
    let file = survey.file.as_ref().map(|file| {
        let extents = file.extents.iter().map(|extent| {
            json!({
                "file_block": extent.start.0,
                "start": extent.region.start.0,
                "blocks": extent.region.blocks,
                "unwritten": extent.unwritten,
                "cloned": extent.cloned,
                "epoch": extent.birth.0,
            })
        });
        json!({ "path": file.path, "inode": file.inode.0, "size": file.size, "extents": Value::from_iter(extents) })
    });
    json!({
        "label": survey.label,
        "block_size": BLOCK_SIZE,
        "blocks": survey.blocks,
        "free_blocks": survey.free_blocks(),
        "regions": Value::from_iter(regions),
        "contents": Value::from_iter(contents),
        "file": file,
    })
}
