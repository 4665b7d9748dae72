// SPDX-License-Identifier: GPL-2.0

//! Packed little-endian encoding, so that each structure is declared once.

use crate::engine::base::{BlockNumber, Epoch, InodeNumber, Timestamp};

/// A value with a fixed-size encoding.
pub trait Field: Sized {
    /// Bytes in the encoding.
    const SIZE: usize;
    /// The encoding: an array of [`Field::SIZE`] bytes.
    type Bytes: AsRef<[u8]>;

    /// Encodes the value.
    fn encode(&self) -> Self::Bytes;

    /// Decodes a value from the front of `bytes` and returns the rest, unless they are too few.
    fn split(bytes: &[u8]) -> Option<(Self, &[u8])>;

    /// Decodes the value at `offset`, unless it lies outside `bytes`.
    #[inline]
    fn at(bytes: &[u8], offset: usize) -> Option<Self> {
        Some(Self::split(bytes.get(offset..)?)?.0)
    }
}

impl<const N: usize> Field for [u8; N] {
    const SIZE: usize = N;
    type Bytes = Self;

    #[inline]
    fn encode(&self) -> Self {
        *self
    }

    #[inline]
    fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        bytes.split_first_chunk().map(|(value, rest)| (*value, rest))
    }
}

/// Encodes `$type` as `$inner`, given the conversions each way.
macro_rules! encode_as {
    ($type:ty, $inner:ty, $wrap:expr, $unwrap:expr) => {
        impl Field for $type {
            const SIZE: usize = <$inner>::SIZE;
            type Bytes = <$inner as Field>::Bytes;

            #[inline]
            fn encode(&self) -> Self::Bytes {
                $unwrap(*self).encode()
            }

            #[inline]
            fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
                <$inner>::split(bytes).map(|(value, rest)| ($wrap(value), rest))
            }
        }
    };
}

encode_as!(u8, [u8; 1], u8::from_le_bytes, u8::to_le_bytes);
encode_as!(u16, [u8; 2], u16::from_le_bytes, u16::to_le_bytes);
encode_as!(u32, [u8; 4], u32::from_le_bytes, u32::to_le_bytes);
encode_as!(u64, [u8; 8], u64::from_le_bytes, u64::to_le_bytes);
encode_as!(i64, [u8; 8], i64::from_le_bytes, i64::to_le_bytes);
encode_as!(BlockNumber, u64, BlockNumber, |unit: BlockNumber| unit.0);
encode_as!(InodeNumber, u32, InodeNumber, |unit: InodeNumber| unit.0);
encode_as!(Epoch, u32, Epoch, |unit: Epoch| unit.0);
encode_as!(Timestamp, i64, Timestamp, |unit: Timestamp| unit.0);

/// Declares a structure whose fields lie on the disk in order, without padding.
///
/// The size in brackets is checked at compile time.
macro_rules! on_disk {
    (
        $(#[$meta:meta])*
        pub struct $name:ident [$size:literal] {
            $($(#[$doc:meta])* $field:ident: $type:ty,)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$doc])* pub $field: $type,)*
        }

        const _: () = assert!($size == 0 $(+ <$type as Field>::SIZE)*);

        impl Field for $name {
            const SIZE: usize = $size;
            type Bytes = [u8; $size];

            #[inline]
            fn encode(&self) -> [u8; $size] {
                let mut bytes = [0; $size];
                let mut end = 0;
                $(
                    end += <$type as Field>::SIZE;
                    bytes[end - <$type as Field>::SIZE..end]
                        .copy_from_slice(self.$field.encode().as_ref());
                )*
                bytes
            }

            #[inline]
            fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
                let (own, rest) = bytes.split_first_chunk::<$size>()?;
                let unread = &own[..];
                $(let ($field, unread) = <$type as Field>::split(unread)?;)*
                unread.is_empty().then_some((Self { $($field),* }, rest))
            }
        }
    };
}
