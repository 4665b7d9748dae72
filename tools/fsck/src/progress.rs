// SPDX-License-Identifier: GPL-2.0

//! The progress bar.
//!
//! indicatif would link the maths library, which takes more memory than checking a million files.

use std::cell::Cell;
use std::io::{self, IsTerminal, Write};

const WIDTH: usize = 50;

/// A bar on standard error if that is a terminal. Dropping it clears its line.
pub struct Bar {
    task: &'static str,
    is_visible: bool,
    percent: Cell<Option<u64>>,
}

fn line(task: &str, percent: u64) -> String {
    format!("{task} [{:WIDTH$}] {percent:3}%", "#".repeat(percent as usize * WIDTH / 100))
}

/// A terminal that has gone must not stop a repair.
fn draw(text: &str) {
    let _ = write!(io::stderr(), "\r\x1b[K{text}");
}

impl Bar {
    /// A bar with `task` before it.
    pub fn new(task: &'static str) -> Self {
        Self { task, is_visible: io::stderr().is_terminal(), percent: Cell::new(None) }
    }

    /// Shows that `done` of `total` steps are done.
    pub fn show(&self, done: u64, total: u64) {
        let percent = (done.saturating_mul(100) / total.max(1)).min(100);
        if self.is_visible && self.percent.replace(Some(percent)) != Some(percent) {
            draw(&line(self.task, percent));
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        if self.percent.get().is_some() {
            draw("");
        }
    }
}
