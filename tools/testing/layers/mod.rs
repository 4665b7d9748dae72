// SPDX-License-Identifier: GPL-2.0

//! The journal, the allocator and the ledger, each without a `Volume`.
//!
//! They are private to the engine, so `src/engine/mod.rs` includes this as its unit tests.

#![allow(clippy::unwrap_used)]

extern crate std;

mod allocator;
mod journal;
mod ledger;
mod lint;
mod memory;
mod stubs;
