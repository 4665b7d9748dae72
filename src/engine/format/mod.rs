// SPDX-License-Identifier: GPL-2.0

//! Every structure on the disk, with the checks that make it safe to use.
//!
//! Nothing here does I/O. `docs/format.md` gives the same layout as tables.

#[macro_use]
mod field;

mod bit_flip;
mod block;
mod geometry;
mod inode;
mod items;
mod log;
mod node;
mod superblock;

pub use bit_flip::find_flipped_bit;
pub use block::*;
pub use field::Field;
pub use geometry::*;
pub use inode::*;
pub use items::*;
pub use log::*;
pub use node::*;
pub use superblock::*;
