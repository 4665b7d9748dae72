// SPDX-License-Identifier: GPL-2.0

//! The progress bar, and the signals that interrupt a scrub.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{SigSet, Signal};
use simplefs_engine::engine::BLOCK_BYTES;
use simplefs_host::scrub::Watcher;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::time::Duration;

/// Draws on standard error if that is a terminal. Dropping it clears the line.
pub(super) struct Terminal {
    bar: ProgressBar,
    reading: ProgressStyle,
    is_interrupted: Arc<AtomicBool>,
}

impl Terminal {
    /// A first signal ends the reading, and a second the program. No other thread may exist yet.
    pub fn new() -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
        signals.thread_block()?;
        let is_interrupted = Arc::new(AtomicBool::new(false));
        let flag = is_interrupted.clone();
        std::thread::spawn(move || {
            while let Ok(signal) = signals.wait() {
                if flag.swap(true, Ordering::Relaxed) {
                    std::process::exit(128 + signal as i32);
                }
            }
        });
        let reading = "Scrubbing [{wide_bar}] {percent:>3}% of {total_bytes}, {binary_bytes_per_sec}, {eta} left";
        let bar = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("Finding the blocks in use: {elapsed}")?);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(250));
        }
        Ok(Self {
            bar,
            reading: ProgressStyle::with_template(reading)?.progress_chars("# "),
            is_interrupted,
        })
    }
}

impl Watcher for Terminal {
    fn begin(&self, blocks: u64) {
        self.bar.set_length(blocks * BLOCK_BYTES);
        self.bar.set_style(self.reading.clone());
        self.bar.reset();
    }

    fn advance(&self, blocks: u64) {
        self.bar.inc(blocks * BLOCK_BYTES);
    }

    fn is_interrupted(&self) -> bool {
        self.is_interrupted.load(Ordering::Relaxed)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
