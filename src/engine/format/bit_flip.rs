// SPDX-License-Identifier: GPL-2.0

//! Finding a single flipped bit from a CRC32C.

/// CRC32C's polynomial, lowest term first.
const POLYNOMIAL: u32 = 0x82F6_3B78;

/// The one bit of `length` bytes whose flipping would change their CRC32C by `syndrome`.
///
/// Bit 0 is the lowest of the first byte. Any other damage gets an answer too, with odds of
/// `8 * length` in 2^32, so the caller needs evidence of its own. A syndrome of one bit means that
/// the stored checksum is what flipped, and gets no answer.
pub fn find_flipped_bit(syndrome: u32, length: usize) -> Option<usize> {
    // A CRC is linear: a flip's effect depends only on how many bits follow it.
    let mut effect = 1u32;
    (0..length.saturating_mul(8)).rev().find(|_| {
        effect = (effect >> 1) ^ if effect & 1 == 0 { 0 } else { POLYNOMIAL };
        effect == syndrome
    })
}
