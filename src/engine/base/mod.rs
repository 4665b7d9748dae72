// SPDX-License-Identifier: GPL-2.0

//! What every layer uses: the platform, errors, units and small containers.

pub mod ioctl;

mod counter;
mod error;
mod platform;
mod range_map;
mod siphash;
mod units;

pub(super) use counter::Counter;
pub use error::{Error, OpenError, Result};
pub use platform::{Buffer, BufferGuard, List, Lock, LockClass, Marks, Platform};
pub(super) use range_map::{RangeMap, Span, SpanValue};
pub use siphash::name_hash;
pub use units::{
    Block, BlockNumber, Epoch, FileBlock, InodeNumber, Timestamp, BLOCK_BYTES, BLOCK_SIZE,
};
