// SPDX-License-Identifier: GPL-2.0

//! Tests the engine against a model, simulated power cuts and damaged images.
//!
//! `machine` does each [`Operation`] to the engine and to the `model`, on a `disk` that records
//! its writes. `crash` builds the images that a power cut could leave, and `history` says what they
//! may hold. Workloads come from `generate` and `bounded`, and `run` shrinks those that fail.
//! `overlap` runs them beside a `worker` that commits and checkpoints.
//! `failing` makes the device fail, and `fuzz` damages images.

mod bounded;
mod crash;
mod disk;
mod failing;
mod fsck;
mod fuzz;
mod generate;
mod history;
mod machine;
mod model;
mod observe;
mod operation;
mod overlap;
mod random;
mod run;
mod scrub;
mod worker;

pub use bounded::{all_moves, check_sequences, check_sequences_with, common_moves, Move};
pub use crash::{Sabotage, Tally};
pub use disk::{Protection, Setup};
pub use failing::check_failures;
pub use fuzz::Fuzzer;
pub use operation::{How, Kind, Operation, Path, Proof};
pub use overlap::{check_overlap, Overlap};
pub use run::{Failure, Plan};
