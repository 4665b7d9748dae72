// SPDX-License-Identifier: GPL-2.0

//! What follows from a CRC32C's being linear: joining two, and finding a single flipped bit.

use crate::engine::base::BLOCK_SIZE;

/// CRC32C's polynomial, lowest term first.
const POLYNOMIAL: u32 = 0x82F6_3B78;

/// `state` after one more bit of zero.
const fn step(state: u32) -> u32 {
    (state >> 1) ^ if state & 1 == 0 { 0 } else { POLYNOMIAL }
}

/// The CRC32C of a message with `checksum`, followed by a block with `next`. All start from ones.
pub(super) fn append_block(checksum: u32, next: u32) -> u32 {
    /// What a block of zeros makes of each bit of a state.
    const AFTER_BLOCK: [u32; 32] = {
        let (mut effects, mut effect, mut bits) = ([0; 32], 1 << 31, 0);
        while bits < BLOCK_SIZE * 8 + 32 {
            if bits >= BLOCK_SIZE * 8 {
                effects[31 - bits % 32] = effect;
            }
            (effect, bits) = (step(effect), bits + 1);
        }
        effects
    };
    let (mut differing, mut joined) = (!checksum, next);
    while differing != 0 {
        joined ^= AFTER_BLOCK[differing.trailing_zeros() as usize];
        differing &= differing - 1;
    }
    joined
}

/// The one bit of `length` bytes whose flipping would change their CRC32C by `syndrome`.
///
/// Bit 0 is the lowest of the first byte. Any other damage gets an answer too, with odds of
/// `8 * length` in 2^32, so the caller needs evidence of its own. A syndrome of one bit means that
/// the stored checksum is what flipped, and gets no answer.
pub fn find_flipped_bit(syndrome: u32, length: usize) -> Option<usize> {
    // A flip's effect depends only on how many bits follow it.
    let mut effect = 1;
    (0..length.saturating_mul(8)).rev().find(|_| {
        effect = step(effect);
        effect == syndrome
    })
}
