// SPDX-License-Identifier: GPL-2.0

//! Every structure on the disk, with the checks that make it safe to use.
//!
//! Nothing here does I/O. `docs/format.md` gives the same layout as tables.

#[macro_use]
mod field;

mod block;
mod checksums;
mod crc;
mod geometry;
mod inode;
mod items;
mod log;
mod node;
mod superblock;

pub use block::*;
pub use checksums::*;
pub use crc::find_flipped_bit;
pub use field::Field;
pub use geometry::*;
pub use inode::*;
pub use items::*;
pub use log::*;
pub use node::*;
pub use superblock::*;
