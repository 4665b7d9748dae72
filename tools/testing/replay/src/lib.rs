// SPDX-License-Identifier: GPL-2.0

//! Tests the module in a guest, where the page cache and writeback take part.
//!
//! Each thread of a [`Workload`] follows a seeded `script`, and leaves a receipt for every step
//! that the kernel has acknowledged. The seed and the receipts are thus all that [`Expected`] needs
//! to judge a volume, wherever it was cut off. `examples/faults.rs` is the command line, which the
//! selftests call.

mod damaged;
mod expected;
mod exported;
mod kernel;
mod log;
mod perform;
mod receipts;
mod replay;
mod script;
mod volume;
mod workload;

pub use damaged::DamageTrial;
pub use expected::Expected;
pub use exported::for_each_exported;
pub use kernel::{starve_mounts, LoopDevice, Tally};
pub use receipts::{read_receipts, Receipts};
pub use replay::replay;
pub use volume::{check_by_engine, check_by_kernel, load_image};
pub use workload::{OnError, Workload};
