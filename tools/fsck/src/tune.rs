// SPDX-License-Identifier: GPL-2.0

//! Gives a volume the second list of snapshots, or takes it away. A repair does the work.
//!
//! The list exists whenever the first superblock says so. A crash in between leaves a few blocks
//! in use for nothing, and the mark of damage that has the next check free them.

use crate::check::Findings;
use crate::device::Medium;
use crate::disk::Disk;
use crate::open::Opened;
use crate::{rebuild, rollback, Failure, Report};
use simplefs_engine::engine::format::{BlockKind, Features, SNAPSHOT_LIST_COPY_ROOT};
use simplefs_engine::engine::{write_superblock, BlockNumber, Error, OpenError, Result};
use std::sync::Arc;

/// A leaf holds 44 snapshots; this leaves room for the nodes above.
const SNAPSHOTS_PER_BLOCK: usize = 40;

/// Opens and checks a volume, which must be sound.
pub(crate) fn open_sound(medium: &Arc<Medium>) -> Result<(Opened, Findings), Failure> {
    let progress = &|_, _| {};
    let (opened, mut report) = (Opened::new(medium, progress)?, Report::default());
    if rollback::unfinished(&opened.disk)?.is_some() {
        return Err(OpenError::RollbackUnfinished.into());
    }
    opened.describe(&mut report);
    let findings = Findings::gather(&opened.disk, progress)?;
    findings.describe(&opened.disk, &mut report)?;
    if !report.is_clean() {
        return Err(Failure::Damaged(Box::new(report)));
    }
    Ok((opened, findings))
}

pub(crate) fn set_snapshot_list_copy(medium: &Arc<Medium>, is_on: bool) -> Result<(), Failure> {
    let (progress, mut report) = (&|_, _| {}, Report::default());
    let (opened, findings) = open_sound(medium)?;
    let (mut superblock, snapshots) = (opened.superblock, findings.moments.len() - 1);
    let needed = snapshots.div_ceil(SNAPSHOTS_PER_BLOCK) + usize::from(snapshots > 0);
    if superblock.features.has_snapshot_list_copy() == is_on {
        return Ok(());
    } else if is_on && findings.state.free_blocks < needed as u64 {
        return Err(Error::NoSpace.into());
    }
    superblock.features.read_only ^= Features::SNAPSHOT_LIST_COPY;
    let (first, backup) = (BlockNumber(0), superblock.geometry.backup_superblock());
    let publish = |disk: &Disk, order: [BlockNumber; 2]| {
        order
            .into_iter()
            .try_for_each(|at| write_superblock(disk.volume.platform(), &superblock, at))
    };

    let disk = rebuild::begin(opened)?;
    if !is_on {
        publish(&disk, [backup, first])?;
    }
    let mut state = disk.read(disk.geometry.state, BlockKind::State)?;
    state.bytes[SNAPSHOT_LIST_COPY_ROOT].fill(0);
    rebuild::put(&disk, &state.header, &state.bytes)?;
    disk.volume.checkpoint()?;

    let disk = Opened::with(medium, &superblock)?.disk;
    let findings = Findings::gather(&disk, progress)?;
    rebuild::start_writing(&disk)?;
    rebuild::run(&disk, findings, progress, &mut report)?;
    if is_on {
        publish(&disk, [first, backup])?;
    }
    Ok(crate::leave_clean(&disk, true)?)
}
