// SPDX-License-Identifier: GPL-2.0

//! An ordered map from disjoint ranges of numbers to values, in memory.
//!
//! It is a sorted list of short sorted lists, so a change moves few bytes however large it grows.

use super::{List, Platform, Result};
use core::ops::Range;

const CHUNK_SPANS: usize = 64;

/// A value that describes the first number of a range.
pub(crate) trait SpanValue: Copy + PartialEq + Send + Sync {
    /// The value that describes the number `distance` further on.
    fn advanced(self, distance: u64) -> Self;
}

/// A range with its value.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span<V> {
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) value: V,
}

impl<V: SpanValue> Span<V> {
    pub(crate) fn length(&self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    /// The part inside `range`, which may be empty.
    fn within(&self, range: Range<u64>) -> Self {
        let start = self.start.max(range.start);
        Self { start, end: self.end.min(range.end), value: self.value.advanced(start - self.start) }
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        self.end == next.start && self.value.advanced(self.length()) == next.value
    }
}

/// No chunk is empty, and spans that continue each other are joined.
pub(crate) struct RangeMap<P: Platform, V: SpanValue> {
    chunks: P::Vec<P::Vec<Span<V>>>,
    spans: u64,
}

impl<P: Platform, V: SpanValue> Default for RangeMap<P, V> {
    fn default() -> Self {
        Self { chunks: Default::default(), spans: 0 }
    }
}

impl<P: Platform, V: SpanValue> RangeMap<P, V> {
    /// How many separate ranges there are.
    pub(crate) fn spans(&self) -> u64 {
        self.spans
    }

    /// The chunk and index of the first span that ends after `number`.
    #[inline]
    fn locate(&self, number: u64) -> Option<(usize, usize)> {
        let ends_before = |span: &Span<V>| span.end <= number;
        let chunk = self.chunks.partition_point(|chunk| chunk.last().is_none_or(ends_before));
        Some((chunk, self.chunks.get(chunk)?.partition_point(ends_before)))
    }

    /// The part inside `range` of the first span that overlaps it.
    #[inline]
    pub(crate) fn first_in(&self, range: Range<u64>) -> Option<Span<V>> {
        let (chunk, index) = self.locate(range.start)?;
        Some(self.chunks[chunk][index].within(range)).filter(|span| span.length() > 0)
    }

    /// Maps `range`, which is not empty and overlaps nothing, to `value`.
    pub(crate) fn insert(&mut self, range: Range<u64>, value: V) -> Result {
        let mut span = Span { start: range.start, end: range.end, value };
        if let Some((chunk, index)) = self.locate(span.end) {
            let next = self.chunks[chunk][index];
            if span.is_continued_by(&next) {
                span.end = next.end;
                self.delete(chunk, index);
            }
        }
        if let Some((chunk, index)) = self.locate(span.start.saturating_sub(1)) {
            let previous = &mut self.chunks[chunk][index];
            if previous.is_continued_by(&span) {
                previous.end = span.end;
                return Ok(());
            }
        }
        self.add(span)
    }

    fn add(&mut self, span: Span<V>) -> Result {
        if self.chunks.is_empty() {
            self.chunks.push(Default::default())?;
        }
        let last = self.chunks.len() - 1;
        let (chunk, index) = self.locate(span.start).unwrap_or((last, self.chunks[last].len()));
        self.chunks[chunk].insert(index, span)?;
        self.spans += 1;
        if self.chunks[chunk].len() >= CHUNK_SPANS {
            let mut upper: P::Vec<Span<V>> = Default::default();
            upper.extend_from_slice(&self.chunks[chunk][CHUNK_SPANS / 2..])?;
            self.chunks.insert(chunk + 1, upper)?;
            self.chunks[chunk].truncate(CHUNK_SPANS / 2);
        }
        Ok(())
    }

    fn delete(&mut self, chunk: usize, index: usize) {
        self.chunks[chunk].remove(index);
        self.spans -= 1;
        if self.spans == 0 {
            self.chunks = Default::default();
        } else if self.chunks[chunk].is_empty() {
            self.chunks.remove(chunk);
        }
    }

    /// Unmaps `range`, which lies inside one span.
    pub(crate) fn remove(&mut self, range: Range<u64>) -> Result {
        let Some((chunk, index)) = self.locate(range.start) else {
            return Ok(());
        };
        let span = &mut self.chunks[chunk][index];
        let (before, after) = (span.within(0..range.start), span.within(range.end..u64::MAX));
        match (before.length(), after.length()) {
            (0, 0) => self.delete(chunk, index),
            (0, _) => *span = after,
            (_, 0) => *span = before,
            _ => {
                *span = before;
                return self.add(after);
            }
        }
        Ok(())
    }

    /// Unmaps all of `range`.
    pub(crate) fn clear(&mut self, range: Range<u64>) -> Result {
        while let Some(span) = self.first_in(range.clone()) {
            self.remove(span.start..span.end)?;
        }
        Ok(())
    }

    /// Unmaps every span that `keep` rejects.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&Span<V>) -> bool) {
        for chunk in (0..self.chunks.len()).rev() {
            for index in (0..self.chunks[chunk].len()).rev() {
                if !keep(&self.chunks[chunk][index]) {
                    self.delete(chunk, index);
                }
            }
        }
    }
}
