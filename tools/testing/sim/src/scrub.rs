// SPDX-License-Identifier: GPL-2.0

//! Scrub, with anything that it finds as an error.

use crate::disk::Mounted;
use anyhow::{ensure, Context, Result};
use simplefs_host::scrub::{scrub, Options};

pub(crate) fn require_clean(volume: &Mounted) -> Result<()> {
    let report = scrub(volume, Options::default(), &()).context("scrub")?;
    ensure!(report.damage.is_empty(), "scrub finds damage: {report:?}");
    Ok(())
}
