// SPDX-License-Identifier: GPL-2.0

//! What is done to a volume as a whole.

mod new_volume;
mod rollback;
mod snapshot;
mod switch;
mod upkeep;

pub use new_volume::{format_volume, format_volume_with, FormatOptions};
