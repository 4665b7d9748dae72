// SPDX-License-Identifier: GPL-2.0

//! Sizes as people write them.

use std::fmt;

const PREFIXES: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];

/// Parses a number of bytes such as `4096`, `64m`, `1.5GB` or `2TiB`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let malformed = || "write a number of bytes, or one with K, M, G or T, such as 512M".to_owned();
    let text = text.trim().to_ascii_uppercase();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let power = match unit.trim_start() {
        "" | "B" => 0,
        unit => {
            (1..)
                .zip(PREFIXES)
                .find(|&(_, prefix)| matches!(unit.strip_prefix(prefix), Some("" | "B" | "IB")))
                .ok_or_else(malformed)?
                .0
        }
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || number.ends_with('.') || (power == 0 && !fraction.is_empty()) {
        return Err(malformed());
    }
    if number.is_empty() {
        return Err(malformed());
    }
    let bytes = || {
        let scaled = format!("{whole}{fraction}").parse::<u128>().ok()?;
        let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        u64::try_from(scaled.checked_mul(1 << (10 * power))? / divisor).ok()
    };
    bytes().ok_or_else(|| "that is more than any device holds; give a smaller size".to_owned())
}

/// Shows a number of bytes in the largest unit that it fills, such as `1.5 GiB`.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl Size {
    /// The size of `blocks` blocks.
    pub fn of_blocks(blocks: u64) -> Self {
        Self(blocks.saturating_mul(simplefs_engine::engine::BLOCK_BYTES))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog(1024) as usize;
        let Some(prefix) = power.checked_sub(1).map(|index| PREFIXES[index]) else {
            return out.pad(&format!("{} B", self.0));
        };
        let unit = 1u64 << (10 * power);
        let decimals = usize::from(self.0 % unit != 0);
        out.pad(&format!("{:.decimals$} {prefix}iB", self.0 as f64 / unit as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accepts_every_spelling_of_a_unit() {
        for (power, letter) in (1..).zip(["K", "m", "G", "t"]) {
            for ending in ["", "B", "b", "iB", "ib", "IB"] {
                assert_eq!(parse_size(&format!("3{letter}{ending}")), Ok(3 << (10 * power)));
            }
        }
        assert_eq!(parse_size("1048577"), Ok(1_048_577));
        assert_eq!(parse_size("1.5 GiB"), Ok(3 << 29));
    }

    #[test]
    fn refuses_nonsense() {
        for text in ["", "M", "-1M", "1X", "1MM", "1Mi", "1.5", "1.2.3G", ".G", "16E", "1é", "0x10"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn shows_the_largest_unit() {
        let shown = [0, 1023, 1024, 3 << 29, u64::MAX].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1 KiB", "1.5 GiB", "16.0 EiB"]);
    }
}
