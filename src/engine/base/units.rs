// SPDX-License-Identifier: GPL-2.0

//! Numbers that must not be mixed up, each with a type of its own.

use core::{fmt, ops};

/// Bytes in a block.
pub const BLOCK_SIZE: usize = 4096;

/// [`BLOCK_SIZE`], for arithmetic on file offsets.
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

/// The contents of a block.
pub type Block = [u8; BLOCK_SIZE];

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    };
}

/// Addresses are checked against limits far below 2^63 when they are read, so sums cannot wrap.
macro_rules! address_arithmetic {
    ($name:ident) => {
        impl ops::Add<u64> for $name {
            type Output = Self;

            fn add(self, blocks: u64) -> Self {
                Self(self.0.saturating_add(blocks))
            }
        }

        impl ops::Sub for $name {
            type Output = u64;

            fn sub(self, earlier: Self) -> u64 {
                self.0.saturating_sub(earlier.0)
            }
        }
    };
}

unit! {
    /// A block's address on the device.
    BlockNumber(u64)
}
unit! {
    /// A block's position in a file.
    FileBlock(u64)
}
unit! {
    /// An inode's number. Zero is no inode.
    InodeNumber(u32)
}
unit! {
    /// The time between two snapshots. A snapshot is a name for the epoch that it ended.
    Epoch(u32)
}
unit! {
    /// Nanoseconds since 1970, which spans the years 1677 to 2262.
    Timestamp(i64)
}
address_arithmetic!(BlockNumber);
address_arithmetic!(FileBlock);

impl FileBlock {
    /// The block that holds the byte at `offset`.
    pub const fn containing(offset: u64) -> Self {
        Self(offset / BLOCK_BYTES)
    }

    /// The first block that starts at or after `offset`.
    pub const fn at_or_after(offset: u64) -> Self {
        Self(offset.div_ceil(BLOCK_BYTES))
    }

    /// The blocks that hold any of `bytes`.
    pub const fn touching(bytes: &ops::Range<u64>) -> ops::Range<Self> {
        Self::containing(bytes.start)..Self::at_or_after(bytes.end)
    }

    /// The offset of the block's first byte.
    pub const fn offset(self) -> u64 {
        self.0.saturating_mul(BLOCK_BYTES)
    }
}

impl InodeNumber {
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

impl Timestamp {
    const NANOSECONDS: i64 = 1_000_000_000;
    /// The earliest second that can be stored with any fraction.
    pub const MIN_SECONDS: i64 = i64::MIN / Self::NANOSECONDS;
    /// The latest second that can be stored with any fraction.
    pub const MAX_SECONDS: i64 = i64::MAX / Self::NANOSECONDS - 1;

    /// The nearest time that can be stored.
    pub const fn new(seconds: i64, nanoseconds: u32) -> Self {
        Self(seconds.saturating_mul(Self::NANOSECONDS).saturating_add(nanoseconds as i64))
    }

    /// Whole seconds since 1970, rounded down.
    pub const fn seconds(self) -> i64 {
        self.0.div_euclid(Self::NANOSECONDS)
    }

    /// Nanoseconds since [`Timestamp::seconds`].
    pub const fn nanoseconds(self) -> u32 {
        self.0.rem_euclid(Self::NANOSECONDS) as u32
    }
}
