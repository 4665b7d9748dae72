// SPDX-License-Identifier: GPL-2.0

//! `fsck.simplefs`: checks and repairs volumes, and rolls them back to a snapshot.
//!
//! - `device`, `open`, `disk`, `table` and `flip` get at the blocks, however damaged they are.
//! - `check` finds out whether anything is wrong, in one pass and little memory.
//! - `plan` finds out exactly what is wrong with a damaged view, and what to make of it.
//! - `rebuild`, `rollback`, `switch` and `tune` write.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod check;
mod cli;
mod device;
mod disk;
mod flip;
mod open;
mod plan;
mod progress;
mod rebuild;
mod report;
mod rollback;
mod runs;
mod switch;
mod table;
mod tune;

pub use cli::{command, main};
pub use device::{undo, UndoFile};
pub use progress::Bar;
pub use report::{Failure, Problem, Report};

use check::Findings;
use device::Medium;
use disk::Disk;
use open::Opened;
use simplefs_engine::engine::format::JournalHeader;
use simplefs_engine::engine::{BlockNumber, Epoch, Error, InodeNumber};
use simplefs_host::Device;
use std::sync::Arc;

/// Told how many steps of a pass are done, and how many it has.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

/// What a run may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repairs {
    /// Nothing at all.
    None,
    /// The volume, if every problem is routine.
    Routine,
    /// Whatever it takes.
    All,
}

/// How to run.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// What may be changed.
    pub repairs: Repairs,
    /// Check a volume even if no damage has been recorded on it.
    pub force: bool,
    /// Follows each pass.
    pub progress: Progress<'a>,
}

/// Checks everything, and writes nothing.
pub fn check(device: impl Device) -> Result<Report, Failure> {
    run(device, Options { repairs: Repairs::None, force: true, progress: &|_, _| {} })
}

/// Checks everything, and repairs what is wrong. On success the volume is sound.
pub fn repair(device: impl Device) -> Result<Report, Failure> {
    run(device, Options { repairs: Repairs::All, force: true, progress: &|_, _| {} })
}

/// Checks and repairs as `options` say.
pub fn run(device: impl Device, options: Options) -> Result<Report, Failure> {
    Medium::run(device, None, |medium| run_on(medium, options))
}

/// The same, but each block is durably saved in `file` before it is changed.
pub fn run_with_undo(
    device: impl Device,
    options: Options,
    file: UndoFile,
) -> Result<Report, Failure> {
    Medium::run(device, Some(file), |medium| run_on(medium, options))
}

/// Makes the live volume what the snapshot `name` sees, deleting all newer snapshots.
///
/// Finishes an interrupted rollback, and refuses a damaged volume before changing anything.
pub fn rollback(device: impl Device, name: &[u8]) -> Result<(), Failure> {
    Medium::run(device, None, |medium| rollback::run(medium, name))
}

/// Gives a sound volume the second list of its snapshots and the feature bit, or takes both away.
pub fn set_snapshot_list_copy(device: impl Device, is_on: bool) -> Result<(), Failure> {
    Medium::run(device, None, |medium| tune::set_snapshot_list_copy(medium, is_on))
}

/// Gives the file data of a sound volume checksums, or takes them away. A power cut loses nothing.
///
/// Returns the blocks that could not be read. Reading those goes on failing until they are written.
pub fn set_checksums(
    device: impl Device,
    is_on: bool,
    progress: Progress,
) -> Result<Vec<BlockNumber>, Failure> {
    Medium::run(device, None, |medium| switch::set_checksums(medium, is_on, progress))
}

fn run_on(medium: &Arc<Medium>, options: Options) -> Result<Report, Failure> {
    let opened = Opened::new(medium, options.progress)?;
    let (disk, flags) = (&opened.disk, opened.disk.volume.journal_flags());
    let mut report = Report { was_in_use: flags & JournalHeader::IN_USE != 0, ..Report::default() };
    opened.describe(&mut report);
    let may_repair = |report: &Report| match options.repairs {
        Repairs::None => false,
        Repairs::Routine => !report.needs_consent,
        Repairs::All => true,
    };

    if rollback::unfinished(disk)?.is_some() {
        report.add(Problem::routine("a snapshot rollback was interrupted", "finish it"));
        if may_repair(&report) {
            rollback::finish(rebuild::begin(opened)?, options.progress, &mut report)?;
            (report.is_repaired, report.is_thorough) = (true, true);
        }
        return Ok(report);
    }

    let is_suspect = flags & JournalHeader::DAMAGED != 0
        || !report.is_clean()
        || !medium.unreadable().is_empty();
    let mut findings = None;
    match disk.volume.stored_state() {
        Ok(state) if !options.force && !is_suspect && state.rollback == Epoch(0) => {
            disk.volume.adopt(&state);
        }
        _ => findings
            .insert(Findings::gather(disk, options.progress)?)
            .describe(disk, &mut report)?,
    }
    report.is_thorough = findings.is_some();
    report.usage = Some(disk.volume.usage());
    match findings {
        _ if !may_repair(&report) => {}
        Some(findings) if !report.is_clean() => {
            let disk = rebuild::begin(opened)?;
            rebuild::run(&disk, findings, options.progress, &mut report)?;
            leave_clean(&disk, true)?;
            (report.is_repaired, report.usage) = (true, Some(disk.volume.usage()));
        }
        _ if flags != 0 || report.is_thorough && has_leftovers(disk)? => {
            rebuild::start_writing(disk)?;
            leave_clean(disk, report.is_thorough)?;
            report.usage = Some(disk.volume.usage());
        }
        _ => {}
    }
    Ok(report)
}

/// Whether a crash has left the deletion of a file or a snapshot unfinished.
fn has_leftovers(disk: &Disk) -> Result<bool, Error> {
    Ok(disk.volume.state().deleting > Epoch(0)
        || disk.volume.next_orphan(InodeNumber(0))?.is_some())
}

/// Stops writing. On a volume that is known to be sound, first does what a mount would.
fn leave_clean(disk: &Disk, is_sound: bool) -> Result<(), Error> {
    if is_sound {
        disk.volume.recover()?;
        disk.volume.set_damaged(false)?;
    }
    disk.volume.stop_writing()
}
