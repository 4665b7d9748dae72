// SPDX-License-Identifier: GPL-2.0

//! A value for each block, kept as runs so that memory does not depend on the volume's size.

use simplefs_engine::engine::{BlockNumber, Region};
use std::collections::BTreeMap;

/// Disjoint runs by their first block. Neighbours with equal values are always joined.
#[derive(PartialEq)]
pub(crate) struct Runs<T>(BTreeMap<BlockNumber, (BlockNumber, T)>);

impl<T> Default for Runs<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

pub(crate) fn between(start: BlockNumber, end: BlockNumber) -> Region {
    Region { start, blocks: end - start }
}

impl<T: Copy + PartialEq> Runs<T> {
    pub fn iter(&self) -> impl Iterator<Item = (Region, T)> + '_ {
        self.0.iter().map(|(&start, &(end, value))| (between(start, end), value))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any block of `region` has a value.
    pub fn touches(&self, region: Region) -> bool {
        !self.is_empty() && self.first_piece(region) != (region, None)
    }

    pub fn get(&self, block: BlockNumber) -> Option<T> {
        self.first_piece(Region::single(block)).1
    }

    /// The start of `region`, as far as it has one value or none.
    pub fn first_piece(&self, region: Region) -> (Region, Option<T>) {
        let (end, value) = match self.0.range(..=region.start).next_back() {
            Some((_, &(end, value))) if end > region.start => (end, Some(value)),
            _ => {
                let next = self.0.range(region.start..).next();
                (next.map_or(region.end(), |(&start, _)| start), None)
            }
        };
        (between(region.start, end.min(region.end())), value)
    }

    /// All of `region`, cut wherever the value changes.
    pub fn pieces(&self, mut region: Region) -> impl Iterator<Item = (Region, Option<T>)> + '_ {
        std::iter::from_fn(move || {
            let (piece, value) = (region.blocks > 0).then(|| self.first_piece(region))?;
            region = between(piece.end(), region.end());
            Some((piece, value))
        })
    }

    /// Gives each piece of `region` the value that `change` makes of its old one.
    pub fn update(&mut self, mut region: Region, mut change: impl FnMut(Region, Option<T>) -> T) {
        while region.blocks > 0 {
            let (piece, old) = self.first_piece(region);
            let new = change(piece, old);
            if old != Some(new) {
                if old.is_some() {
                    self.cut_out(piece);
                }
                self.fill_gap(piece, new);
            }
            region = between(piece.end(), region.end());
        }
    }

    pub fn set(&mut self, region: Region, value: T) {
        self.update(region, |_, _| value);
    }

    pub fn remove(&mut self, region: Region) {
        let held: Vec<_> = self.pieces(region).filter(|(_, value)| value.is_some()).collect();
        held.into_iter().for_each(|(piece, _)| self.cut_out(piece));
    }

    /// Removes `piece` from the one run that holds it.
    fn cut_out(&mut self, piece: Region) {
        let Some((&start, run)) = self.0.range_mut(..=piece.start).next_back() else { return };
        let (end, value) = *run;
        run.0 = piece.start;
        if start == piece.start {
            self.0.remove(&start);
        }
        if end > piece.end() {
            self.0.insert(piece.end(), (end, value));
        }
    }

    fn fill_gap(&mut self, gap: Region, value: T) {
        let mut end = gap.end();
        if let Some(&(after, _)) = self.0.get(&end).filter(|next| next.1 == value) {
            self.0.remove(&end);
            end = after;
        }
        match self.0.range_mut(..gap.start).next_back() {
            Some((_, before)) if *before == (gap.start, value) => before.0 = end,
            _ => drop(self.0.insert(gap.start, (end, value))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_an_array_and_stays_joined() {
        let (mut runs, mut model, mut random) = (Runs::default(), [None; 64], 1u64);
        for _ in 0..2000 {
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let (start, blocks, value) = ((random >> 33) % 56, (random >> 45) % 9, random >> 62);
            runs.set(Region { start: BlockNumber(start), blocks }, value);
            model[start as usize..][..blocks as usize].fill(Some(value));

            let pieces = runs.pieces(Region { start: BlockNumber(0), blocks: 64 });
            let found = pieces.map(|(piece, value)| (piece.blocks as usize, value));
            assert!(found.eq(model.chunk_by(PartialEq::eq).map(|run| (run.len(), run[0]))));
        }
    }
}
