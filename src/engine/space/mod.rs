// SPDX-License-Identifier: GPL-2.0

//! Free blocks and free inodes.
//!
//! A block goes from free to reserved (counted, but not chosen), to claimed (chosen in memory
//! while its data is written), to allocated (set in the bitmap by the transaction that maps it).
//! A crash forgets reservations and claims, so they never need cleaning up.

mod bitmap;
mod blocks;
mod inodes;
mod reservation;

pub use bitmap::Bitmap;
pub(super) use blocks::{BlockAllocator, Goal};
pub(super) use reservation::{most_that_fits, Reservations};
