// SPDX-License-Identifier: GPL-2.0

//! Writes results for people and for programs.

use anyhow::Result;
use chrono::{DateTime, Local, SecondsFormat};
use serde_json::Value;
use simplefs_engine::engine::Timestamp;
use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};

/// A time for people, in their own zone.
pub(crate) fn local_time(time: Timestamp) -> impl Display {
    DateTime::from_timestamp_nanos(time.0).with_timezone(&Local).format("%Y-%m-%d %H:%M:%S")
}

/// A time for programs: RFC 3339 in UTC, with nanoseconds.
pub(crate) fn exact_time(time: Timestamp) -> String {
    DateTime::from_timestamp_nanos(time.0).to_rfc3339_opts(SecondsFormat::Nanos, true)
}

/// Tells the user of something that does not stop the command.
pub(crate) fn warn(message: impl Display) {
    eprintln!("simplefs: warning: {message}");
}

/// Rows on standard output as they are found: lines of text, or one JSON array.
pub(crate) struct Listing {
    out: BufWriter<StdoutLock<'static>>,
    json: bool,
    empty: bool,
}

impl Listing {
    pub fn new(json: bool) -> Self {
        Self { out: BufWriter::new(io::stdout().lock()), json, empty: true }
    }

    /// A line that JSON has no use for.
    pub fn heading(&mut self, text: impl Display) -> Result<()> {
        if !self.json {
            writeln!(self.out, "{text}")?;
        }
        Ok(())
    }

    pub fn row(&mut self, text: impl Display, object: impl FnOnce() -> Value) -> Result<()> {
        if self.json {
            write!(self.out, "{}\n  {}", if self.empty { '[' } else { ',' }, object())?;
        }
        self.empty = false;
        self.heading(text)
    }

    pub fn finish(mut self) -> Result<()> {
        if self.json {
            writeln!(self.out, "{}", if self.empty { "[]" } else { "\n]" })?;
        }
        Ok(self.out.flush()?)
    }
}
