// SPDX-License-Identifier: GPL-2.0

//! Directed tests of the engine: limits, I/O counts and parallel use. `tools/testing/sim` has the random ones.

mod checksums;
mod directories;
mod files;
mod fixture;
mod journal;
mod log_damage;
mod lost_commits;
mod opening;
mod overlap;
mod parallel;
mod scrub;
mod snapshots;
mod space;
mod unreadable;
