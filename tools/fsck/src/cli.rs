// SPDX-License-Identifier: GPL-2.0

//! The command line, as fsck(8) expects it.

use crate::device::Uncached;
use crate::progress::Bar;
use crate::{Failure, Options, Problem, Repairs, Report, UndoFile};
use anyhow::{bail, Context};
use clap::{CommandFactory, Parser};
use serde_json::{json, Value};
use simplefs_engine::engine::format::{BODY, SIGNATURE};
use simplefs_engine::engine::{BlockNumber, Usage, BLOCK_SIZE};
use simplefs_host::{escape, escape_path, parse_size, usage_by_kernel, Access, Device, FileDevice};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const EXIT_STATUSES: &str = "\
Exit status:
   0  the volume is clean
   1  damage was repaired
   4  damage is left
   8  the volume could not be checked
  16  the command line is wrong";

/// Check and repair a simplefs volume
///
/// With none of -n, -p and -y, a terminal is asked before anything is repaired.
#[derive(Parser)]
#[command(name = "fsck.simplefs", version, after_help = EXIT_STATUSES, args_override_self = true)]
struct Arguments {
    /// Change nothing, not even to replay the journal
    #[arg(short = 'n', long = "no", conflicts_with_all = ["yes", "preen"])]
    no: bool,

    /// Repair everything, without asking
    #[arg(short = 'y', long, conflicts_with = "preen")]
    yes: bool,

    /// Repair without asking if nothing can be lost by it, and otherwise change nothing
    #[arg(short = 'p', visible_short_alias = 'a', long)]
    preen: bool,

    /// With -p, check everything even if no damage is recorded; the other modes always do
    #[arg(short = 'f', long)]
    force: bool,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    /// The volume starts this far into the image or device, as in a partitioned disk
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    offset: Option<u64>,

    /// Save each block in a new FILE before changing it; simplefs undo puts them back
    #[arg(long, value_name = "FILE", conflicts_with = "no")]
    undo: Option<PathBuf>,

    /// The volume. To be repaired it must not be mounted
    #[arg(value_name = "IMAGE-OR-DEVICE")]
    volume: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Clean = 0,
    Repaired = 1,
    Damaged = 4,
    Failed = 8,
    Misused = 16,
}

/// The command line's definition, for man pages and completions.
pub fn command() -> clap::Command {
    Arguments::command()
}

/// Runs the program.
pub fn main() -> ExitCode {
    let status = match Arguments::try_parse() {
        Ok(arguments) => arguments.run(),
        Err(error) => {
            // There is nowhere left to report that this failed.
            let _ = error.print();
            if error.use_stderr() {
                Status::Misused
            } else {
                Status::Clean
            }
        }
    };
    ExitCode::from(status as u8)
}

/// Prints to standard output. A closed pipe must not stop a repair or change the exit status.
fn say(text: impl std::fmt::Display) {
    let _ = io::stdout().write_all(text.to_string().as_bytes()).and_then(|()| io::stdout().flush());
}

impl Arguments {
    fn run(&self) -> Status {
        let repairs = match (self.yes, self.preen) {
            (true, _) => Repairs::All,
            (_, true) => Repairs::Routine,
            _ => Repairs::None,
        };
        if repairs == Repairs::None && usage_by_kernel(&self.volume).is_some() {
            eprintln!(
                "fsck.simplefs: warning: {} is in use; while it changes, damage may be reported \
                 that is not there",
                escape_path(&self.volume)
            );
        }
        let status = self.conclude(self.attempt(repairs, self.force || !self.preen), true);
        let may_ask = repairs == Repairs::None && !self.no && !self.json;
        if status == Status::Damaged && may_ask && is_confirmed() {
            return self.conclude(self.attempt(Repairs::All, true), false);
        }
        status
    }

    fn attempt(&self, repairs: Repairs, force: bool) -> anyhow::Result<Report> {
        let access = if repairs == Repairs::None { Access::Read } else { Access::Write };
        let device = FileDevice::open_at(&self.volume, access, self.offset.unwrap_or(0))?;
        refuse_other_formats(&device, &self.volume).with_context(|| escape_path(&self.volume))?;
        let bar = Bar::new("Checking");
        let progress = |done, total| bar.show(done, total);
        let options = Options { repairs, force, progress: &progress };
        let device = Uncached { device };
        let outcome = match self.undo.as_ref().filter(|_| repairs != Repairs::None) {
            Some(path) => crate::run_with_undo(device, options, UndoFile::create(path)?),
            None => crate::run(device, options),
        };
        outcome.with_context(|| escape_path(&self.volume))
    }

    fn conclude(&self, outcome: anyhow::Result<Report>, lists_problems: bool) -> Status {
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let (status, report) = match outcome.map_err(anyhow::Error::downcast) {
            Ok(report) if report.is_clean() => (Status::Clean, report),
            Ok(report) if report.is_repaired => (Status::Repaired, report),
            Ok(report) => (Status::Damaged, report),
            Err(Ok(Failure::Unrepaired { report, .. })) => (Status::Damaged, *report),
            Err(_) => (Status::Failed, Report::default()),
        };
        if self.json {
            say(format_args!("{:#}\n", self.to_json(status, &report, error.as_deref())));
        } else {
            if lists_problems {
                say(&report);
            }
            if error.is_none() {
                say(format_args!("{}: {}\n", escape_path(&self.volume), verdict(status, &report)));
            }
        }
        if let Some(error) = error {
            eprintln!("fsck.simplefs: {error}");
        }
        status
    }

    fn to_json(&self, status: Status, report: &Report, error: Option<&str>) -> Value {
        let problem = |problem: &Problem| {
            json!({
                "snapshot": problem.snapshot.as_deref().map(escape),
                "path": problem.path.as_deref().map(escape),
                "inode": problem.inode.map(|inode| inode.0),
                "damage": problem.damage,
                "repair": problem.remedy,
                "routine": problem.is_routine,
            })
        };
        let usage = |usage: Usage| {
            json!({
                "inodes": usage.inodes,
                "free_inodes": usage.free_inodes,
                "blocks": usage.blocks,
                "free_blocks": usage.free_blocks,
            })
        };
        json!({
            "volume": escape_path(&self.volume),
            "status": match status {
                Status::Clean => "clean",
                Status::Repaired => "repaired",
                Status::Damaged => "damaged",
                Status::Failed | Status::Misused => "failed",
            },
            "exit_code": status as u8,
            "error": error,
            "full_check": report.is_thorough,
            "journal_replayed": report.was_in_use,
            "problems": report.problems.iter().map(problem).collect::<Value>(),
            "unlisted_problems": report.unlisted,
            "usage": report.usage.map(usage),
        })
    }
}

/// Reformatting may have spared the backup superblock. Restoring that would destroy the new format.
fn refuse_other_formats(device: &FileDevice, path: &Path) -> anyhow::Result<()> {
    let mut first = [0; BLOCK_SIZE];
    if device.read(BlockNumber(0), &mut first).is_err() || first[BODY].starts_with(&SIGNATURE) {
        return Ok(());
    }
    match simplefs_mkfs::identify(device, path) {
        Some(other) => {
            bail!("not a simplefs volume: it holds {other}; use the tools made for that")
        }
        None => Ok(()),
    }
}

fn verdict(status: Status, report: &Report) -> String {
    let count = report.problems.len() as u64 + report.unlisted;
    let problems = format!("{count} problem{}", if count == 1 { "" } else { "s" });
    let usage = report.usage.map_or(String::new(), |usage| {
        let Usage { inodes, free_inodes, blocks, free_blocks, .. } = usage;
        format!(
            ", {}/{inodes} files, {}/{blocks} blocks",
            inodes - free_inodes,
            blocks - free_blocks
        )
    });
    match status {
        Status::Clean if report.is_thorough => format!("clean{usage}"),
        Status::Clean => format!("clean{usage} (no damage is recorded; -f checks everything)"),
        Status::Repaired => format!("{problems} repaired{usage}"),
        _ => {
            format!("{problems} found and nothing changed; fsck.simplefs -y repairs the volume")
        }
    }
}

fn is_confirmed() -> bool {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        return false;
    }
    say("Repair it now? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).is_ok()
        && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}
