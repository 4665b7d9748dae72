// SPDX-License-Identifier: GPL-2.0

//! fsck, with anything that it finds as an error.

use crate::disk::Recorder;
use anyhow::{ensure, Context, Result};
use std::sync::Arc;

pub(crate) fn require_clean(disk: &Arc<Recorder>) -> Result<()> {
    let report = simplefs_fsck::check(disk.clone()).context("fsck")?;
    ensure!(report.is_clean(), "fsck finds damage:\n{report}");
    Ok(())
}

/// Finishes an interrupted rollback, which must be all that is wrong.
pub(crate) fn finish_rollback(disk: &Arc<Recorder>) -> Result<()> {
    let report = simplefs_fsck::repair(disk.clone()).context("finishing a rollback")?;
    ensure!(!report.needs_consent, "finishing a rollback finds damage:\n{report}");
    Ok(())
}
