// SPDX-License-Identifier: GPL-2.0

//! The time of a reproducible build.

use anyhow::{Context, Result};
use simplefs_engine::engine::Timestamp;

/// `SOURCE_DATE_EPOCH`, the time that a reproducible build takes for the present.
pub fn source_date() -> Result<Option<Timestamp>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|text| text.parse().ok());
    let seconds = seconds.filter(|seconds| (0..=Timestamp::MAX_SECONDS).contains(seconds));
    let problem = "SOURCE_DATE_EPOCH is not a time; set it to seconds since 1970, or unset it";
    Ok(Some(Timestamp::new(seconds.context(problem)?, 0)))
}
