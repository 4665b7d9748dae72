// SPDX-License-Identifier: GPL-2.0

//! Returns a volume to a snapshot: the engine puts the blocks back, and a repair recounts the rest.

use crate::check::Findings;
use crate::device::Medium;
use crate::disk::Disk;
use crate::open::Opened;
use crate::{rebuild, Failure, Progress, Report};
use simplefs_engine::engine::format::{BlockKind, Header, State};
use simplefs_engine::engine::{Epoch, Error, Region, Result, Snapshot};
use std::sync::Arc;

/// The stored counters, if they record a rollback that can be finished.
pub(crate) fn unfinished(disk: &Disk) -> Result<Option<State>> {
    let state = match disk.volume.stored_state() {
        Err(Error::Corrupt { .. }) => return Ok(None),
        other => other?,
    };
    Ok((state.rollback > Epoch(0) && state.rollback == state.latest).then_some(state))
}

pub(crate) fn run(medium: &Arc<Medium>, name: &[u8]) -> Result<(), Failure> {
    let progress = &|_, _| {};
    let (opened, mut report) = (Opened::new(medium, progress)?, Report::default());
    opened.describe(&mut report);
    let pending = unfinished(&opened.disk)?;
    match &pending {
        Some(state) => opened.disk.volume.adopt(state),
        None => Findings::gather(&opened.disk, progress)?.describe(&opened.disk, &mut report)?,
    }
    if !report.is_clean() {
        return Err(Failure::Damaged(Box::new(report)));
    }
    let Snapshot { epoch, .. } =
        opened.disk.volume.find_snapshot(name)?.ok_or(Failure::NoSnapshot)?;

    let volume = &opened.disk.volume;
    rebuild::start_writing(&opened.disk)?;
    if pending.is_none() {
        while let Some(newer) = volume.next_snapshot(epoch)? {
            volume.delete_snapshot(newer.name())?;
        }
        volume.begin_rollback(epoch)?;
        volume.checkpoint()?;
    }
    finish(opened.disk, progress, &mut report)?;
    // The rollback that was unfinished may have been to a newer snapshot.
    if pending.is_some_and(|state| state.rollback != epoch) {
        return run(medium, name);
    }
    Ok(())
}

/// Finishes the rollback whose intent is recorded on a volume that is open for writing.
///
/// Any damage that is not the rollback's own is added to `report`, and repaired.
pub(crate) fn finish(
    mut disk: Disk,
    progress: Progress,
    report: &mut Report,
) -> Result<(), Failure> {
    disk.volume.adopt(&disk.volume.stored_state()?);
    match disk.volume.restore_snapshot() {
        Err(Error::Corrupt { .. } | Error::Invalid) => {
            // The failure has stopped the journal.
            disk = rebuild::begin(Opened::with(&disk.overlay().medium, disk.volume.superblock())?)?;
        }
        other => other?,
    }
    let (mut findings, mut found) = (Findings::gather(&disk, progress)?, Report::default());
    if restore_what_is_left(&disk, &findings)? {
        findings = Findings::gather(&disk, progress)?;
    }
    if !findings.survey.groups.is_empty() {
        findings.describe(&disk, &mut found)?;
    }
    found.problems.into_iter().filter(|own| !own.is_routine).for_each(|own| report.add(own));
    rebuild::run(&disk, findings, progress, report)?;
    disk.volume.end_rollback()?;
    crate::leave_clean(&disk, true)?;
    report.usage = Some(disk.volume.usage());
    Ok(())
}

/// Puts back the copies that damage to the ledger hid from the engine. Returns whether it wrote.
fn restore_what_is_left(disk: &Disk, findings: &Findings) -> Result<bool> {
    let Findings { ledger, state, .. } = findings;
    let Some(snapshot) = ledger.snapshots.by_epoch.get(&state.rollback) else { return Ok(false) };
    let mut has_written = state.inode_blocks != snapshot.inode_blocks;
    for (&(home, death), copy) in &ledger.copies {
        if (copy.birth..death).contains(&state.rollback) {
            let in_store = disk.geometry.inode_store.contains(Region::single(home));
            let kind = if in_store { BlockKind::Inodes } else { BlockKind::Node };
            let block = disk.read(copy.address, kind)?;
            let header = Header { kind: kind as u32, address: home, ..block.header };
            rebuild::put(disk, &header, &block.bytes)?;
            has_written = true;
        }
    }
    if has_written {
        disk.volume.adopt(&State { inode_blocks: snapshot.inode_blocks, ..*state });
        disk.volume.checkpoint()?;
    }
    Ok(has_written)
}
