// SPDX-License-Identifier: GPL-2.0

//! The ratio of two series, taken round by round so that a host whose speed drifts cancels out.

use std::fmt;

/// The Hodges-Lehmann estimate, which a few disturbed rounds do not move.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ratio {
    pub estimate: f64,
    /// The 95% confidence interval of the signed-rank test, which takes six rounds.
    pub interval: Option<[f64; 2]>,
}

impl Ratio {
    /// There is none unless every value is positive.
    pub fn of(numerators: &[f64], denominators: &[f64]) -> Option<Self> {
        if !numerators.iter().chain(denominators).all(|value| *value > 0.0) {
            return None;
        }
        let rounds: Vec<f64> = numerators.iter().zip(denominators).map(|(a, b)| a / b).collect();
        let mut pairs: Vec<f64> = (rounds.iter().enumerate())
            .flat_map(|(index, a)| rounds[index..].iter().map(move |b| (a * b).sqrt()))
            .collect();
        pairs.sort_by(f64::total_cmp);
        let last = pairs.len().checked_sub(1)?;

        // The normal approximation to how many pairs lie outside the interval on each side.
        let count = pairs.len() as f64;
        let deviation = (count * (2 * rounds.len() + 1) as f64 / 12.0).sqrt();
        let outside = count / 2.0 - 1.96 * deviation - 0.5;
        Some(Self {
            estimate: (pairs[last / 2] * pairs[pairs.len() / 2]).sqrt(),
            interval: (outside >= 0.0)
                .then(|| [pairs[outside as usize], pairs[last - outside as usize]]),
        })
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:.2}×", self.estimate)?;
        self.interval.map_or(Ok(()), |[low, high]| write!(formatter, " ({low:.2}–{high:.2})"))
    }
}

#[test]
fn drift_and_a_disturbed_round_do_not_move_the_estimate() {
    let ratio = Ratio::of(&[2.0, 4.0, 8.0, 16.0, 900.0], &[1.0, 2.0, 4.0, 8.0, 1.0]).unwrap();
    assert_eq!(ratio, Ratio { estimate: 2.0, interval: None });
}

#[test]
fn the_interval_leaves_out_as_many_pairs_as_the_exact_test() {
    let shown = |rounds: &[f64]| Ratio::of(rounds, &[1.0; 9]).unwrap().to_string();
    // None on each side for six rounds, and five for nine.
    assert_eq!(shown(&[1.0, 2.0, 2.0, 2.0, 2.0, 8.0]), "2.00× (1.00–8.00)");
    assert_eq!(shown(&[1.0, 4.0, 9.0, 16.0, 25.0, 36.0, 49.0, 64.0, 81.0]), "20.00× (5.00–54.00)");
}

#[test]
fn nothing_and_negative_values_have_no_ratio() {
    assert_eq!(Ratio::of(&[], &[]), None);
    assert_eq!(Ratio::of(&[1.0], &[0.0]), None);
    assert_eq!(Ratio::of(&[-1.0], &[1.0]), None);
}
