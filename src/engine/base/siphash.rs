// SPDX-License-Identifier: GPL-2.0

//! SipHash-1-3, which keeps whoever chooses names from choosing their places in an index.

struct State([u64; 4]);

impl State {
    #[inline]
    fn round(&mut self) {
        let [mut a, mut b, mut c, mut d] = self.0;
        a = a.wrapping_add(b);
        b = b.rotate_left(13) ^ a;
        c = c.wrapping_add(d);
        d = d.rotate_left(16) ^ c;
        a = a.rotate_left(32).wrapping_add(d);
        d = d.rotate_left(21) ^ a;
        c = c.wrapping_add(b);
        b = b.rotate_left(17) ^ c;
        self.0 = [a, b, c.rotate_left(32), d];
    }

    #[inline]
    fn absorb(&mut self, word: u64) {
        self.0[3] ^= word;
        self.round();
        self.0[0] ^= word;
    }
}

/// The hash of `name` under a volume's `seed`.
pub fn name_hash(seed: &[u8; 16], name: &[u8]) -> u64 {
    let key = u128::from_le_bytes(*seed);
    let (low, high) = (key as u64, (key >> 64) as u64);
    let mut state = State([
        low ^ u64::from_be_bytes(*b"somepseu"),
        high ^ u64::from_be_bytes(*b"dorandom"),
        low ^ u64::from_be_bytes(*b"lygenera"),
        high ^ u64::from_be_bytes(*b"tedbytes"),
    ]);
    let mut rest = name;
    while let Some((word, after)) = rest.split_first_chunk() {
        state.absorb(u64::from_le_bytes(*word));
        rest = after;
    }
    let tail = rest.iter().rev().fold(0, |word, byte| (word << 8) | u64::from(*byte));
    state.absorb(((name.len() as u64) << 56) | tail);
    state.0[2] ^= 0xff;
    (0..3).for_each(|_| state.round());
    state.0.iter().fold(0, |hash, word| hash ^ word)
}
