// SPDX-License-Identifier: GPL-2.0

//! What one thread does to its own files, and what they hold after each step.
//!
//! A step ends with a sync. It can be done again after stopping half-way, with the same result, so
//! a workload can go on after a crash or an error.

use fastrand::Rng;
use simplefs_engine::engine::BLOCK_SIZE;
use std::ops::Range;

pub(crate) const THREADS: usize = 4;
pub(crate) const FILES: usize = 3;

/// No change starts beyond this offset.
const REACH: usize = 128 << 10;
const SECTOR: usize = 512;

/// The contents of each of a thread's files that exists.
pub(crate) type Files = [Option<Vec<u8>>; FILES];

/// How bytes get into a file.
pub(crate) enum Route {
    Cached,
    Mapped,
    Direct,
    Cloned { source: usize, from: usize },
}

pub(crate) enum Change {
    Write {
        offset: usize,
        data: Vec<u8>,
        route: Route,
    },
    Truncate(usize),
    Punch(Range<usize>),
    Zero(Range<usize>),
    Preallocate(Range<usize>),
    /// Writes part of the file ahead of the rest, without making it durable.
    WriteBack {
        range: Range<usize>,
        wait: bool,
    },
}

#[derive(Clone, Copy)]
pub(crate) enum Durability {
    File,
    Data,
    Volume,
}

pub(crate) enum Step {
    /// Creates the file if it is missing.
    Edit {
        file: usize,
        changes: Vec<Change>,
        sync: Durability,
    },
    /// Writes a temporary file and renames it.
    Replace {
        file: usize,
        data: Vec<u8>,
        sync_first: bool,
    },
    Remove {
        file: usize,
    },
    TakeSnapshot,
    DeleteSnapshot,
}

impl Change {
    pub(crate) fn apply(&self, bytes: &mut Vec<u8>) {
        let size = bytes.len();
        match self {
            Self::Write { offset, data, .. } => {
                bytes.resize(size.max(offset + data.len()), 0);
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
            Self::Truncate(size) => bytes.resize(*size, 0),
            Self::Punch(range) | Self::Zero(range) => {
                bytes[range.start.min(size)..range.end.min(size)].fill(0)
            }
            Self::Preallocate(range) => bytes.resize(size.max(range.end), 0),
            Self::WriteBack { .. } => {}
        }
    }
}

pub(crate) struct Script {
    random: Rng,
    thread: usize,
    /// How many steps are done.
    pub(crate) done: u64,
    pub(crate) files: Files,
    /// The files as this thread's snapshot has them, if it has one.
    pub(crate) snapshot: Option<Files>,
    pub(crate) next: Step,
}

impl Script {
    pub(crate) fn new(seed: u64, thread: usize) -> Self {
        let mut script = Self {
            random: Rng::with_seed(seed.wrapping_mul(THREADS as u64).wrapping_add(thread as u64)),
            thread,
            done: 0,
            files: Files::default(),
            snapshot: None,
            next: Step::TakeSnapshot,
        };
        script.next = script.choose_step();
        script
    }

    pub(crate) fn file_name(&self, file: usize) -> String {
        format!("thread{}-file{file}", self.thread)
    }

    pub(crate) fn temporary_name(&self) -> String {
        format!("thread{}-temporary", self.thread)
    }

    pub(crate) fn snapshot_name(&self) -> String {
        format!("thread{}", self.thread)
    }

    /// Takes steps as done, until `done` of them are.
    pub(crate) fn advance_to(&mut self, done: u64) {
        while self.done < done {
            match &self.next {
                Step::Edit { file, changes, .. } => {
                    let bytes = self.files[*file].get_or_insert_default();
                    changes.iter().for_each(|change| change.apply(bytes));
                }
                Step::Replace { file, data, .. } => self.files[*file] = Some(data.clone()),
                Step::Remove { file } => self.files[*file] = None,
                Step::TakeSnapshot => self.snapshot = Some(self.files.clone()),
                Step::DeleteSnapshot => self.snapshot = None,
            }
            self.done += 1;
            self.next = self.choose_step();
        }
    }

    fn choose_step(&mut self) -> Step {
        let file = self.random.usize(..FILES);
        let exists = self.files[file].is_some();
        // Most of the time there is no snapshot, or nothing would be overwritten in place.
        match self.random.u32(..60) {
            0 if self.snapshot.is_none() => Step::TakeSnapshot,
            0..=9 if self.snapshot.is_some() => Step::DeleteSnapshot,
            10..=12 if exists => Step::Remove { file },
            13..=19 => {
                let length = self.length();
                // Only a rename that replaces a file promises to write the data first.
                let sync_first = !exists || self.random.bool();
                Step::Replace { file, data: self.data(length), sync_first }
            }
            _ => {
                let mut bytes = self.files[file].clone().unwrap_or_default();
                let mut changes = Vec::new();
                for _ in 0..[1, 1, 2, 3, 5][self.random.usize(..5)] {
                    let change = self.choose_change(file, bytes.len());
                    change.apply(&mut bytes);
                    changes.push(change);
                }
                let sync = match self.random.u32(..16) {
                    0 => Durability::Volume,
                    1..=7 => Durability::Data,
                    _ => Durability::File,
                };
                Step::Edit { file, changes, sync }
            }
        }
    }

    fn choose_change(&mut self, file: usize, size: usize) -> Change {
        let (start, length) = (self.random.usize(..REACH.min(size + 8192)), self.length());
        match self.random.u32(..22) {
            0..=5 if size < REACH => self.write(size, length, Route::Cached),
            0..=8 => self.write(start, length, Route::Cached),
            9..=10 => self.write(start, length, Route::Mapped),
            11..=12 => {
                let unit = if self.random.bool() { SECTOR } else { BLOCK_SIZE };
                self.write(start - start % unit, length.next_multiple_of(unit), Route::Direct)
            }
            13..=14 => Change::Truncate(start),
            15 if self.random.bool() => Change::Punch(start..start + length),
            15 => Change::Zero(start..start + length),
            16 => Change::Preallocate(start..start + length),
            17..=18 => self.choose_clone(file, start, length).unwrap_or(Change::Truncate(start)),
            _ => Change::WriteBack { range: start..size.max(start + 1), wait: self.random.bool() },
        }
    }

    fn choose_clone(&mut self, file: usize, start: usize, length: usize) -> Option<Change> {
        let source = (file + self.random.usize(1..FILES)) % FILES;
        let bytes = self.files[source].as_ref().filter(|bytes| bytes.len() >= BLOCK_SIZE)?;
        let available = bytes.len() / BLOCK_SIZE;
        let blocks = length.div_ceil(BLOCK_SIZE).min(available);
        let from = self.random.usize(..=available - blocks) * BLOCK_SIZE;
        let data = bytes[from..][..blocks * BLOCK_SIZE].to_vec();
        let offset = start - start % BLOCK_SIZE;
        Some(Change::Write { offset, data, route: Route::Cloned { source, from } })
    }

    fn write(&mut self, offset: usize, length: usize, route: Route) -> Change {
        Change::Write { offset, data: self.data(length), route }
    }

    /// On both sides of a block, and of the largest write that `fsync` commits with one flush.
    fn length(&mut self) -> usize {
        let limit = [300, 5000, 20_000, 90_000][self.random.usize(..4)];
        self.random.usize(1..limit)
    }

    fn data(&mut self, length: usize) -> Vec<u8> {
        let mut data = vec![0; length];
        self.random.fill(&mut data);
        data
    }
}
