// SPDX-License-Identifier: GPL-2.0

//! Random workloads.
//!
//! Each changes its mix of operations from time to time, and leaves some out altogether: an even
//! mix never fills a volume or grows a tall tree.

use crate::machine::Machine;
use crate::operation::{How, Kind, Operation, Operation::*, Path, Proof};
use crate::random::Random;
use simplefs_engine::engine::{
    FileKind, InodeNumber, BLOCK_BYTES, MAX_FILE_SIZE, MAX_SYMLINK, MAX_XATTR_VALUE,
};
use std::ops::Range;

type Maker = fn(&mut Chooser<'_>) -> Vec<Operation>;

/// Each way to go on, with its usual weight.
const MAKERS: &[(u64, Maker)] = &[
    (30, |it| vec![Create(it.new_path(), Kind::File)]),
    (20, |it| vec![Create(it.new_path(), it.kind())]),
    (4, |it| vec![Tmpfile(it.slot())]),
    (4, |it| vec![Open(it.any(), it.slot())]),
    (6, |it| vec![Close(it.slot())]),
    (8, |it| vec![Link(it.any(), it.new_path())]),
    (25, |it| vec![Remove(it.any())]),
    (10, |it| vec![Rename(it.any(), it.new_path(), it.how())]),
    (10, |it| vec![Rename(it.any(), it.any(), it.how())]),
    (8, |it| vec![SetAttributes(it.any())]),
    (14, |it| vec![it.set_xattr()]),
    (50, |it| it.on_bytes(Write)),
    (15, |it| it.synced_write()),
    (3, |it| it.on_blocks(Abandon)),
    (25, |it| it.submit()),
    (25, |it| vec![Complete(it.file().0, it.random.index(8), it.proof())]),
    (12, |it| it.on_blocks(DirectWrite)),
    (12, |it| it.on_bytes(|path, bytes| Truncate(path, bytes.start))),
    (8, |it| it.on_blocks(|path, blocks| Preallocate(path, blocks.clone(), blocks.end % 2 == 0))),
    (10, |it| it.on_bytes(Punch)),
    (8, |it| it.on_bytes(Zero)),
    (16, |it| vec![it.reflink()]),
    (14, |it| vec![Fsync(it.any(), it.proof())]),
    (10, |it| vec![Fdatasync(it.file().0, it.proof())]),
    (5, |_| vec![Sync]),
    (8, |_| vec![Commit]),
    (2, |_| vec![Checkpoint]),
    (4, |_| vec![Evict]),
    (1, |_| vec![Trim]),
    (1, |_| vec![Relabel]),
    (5, |it| vec![Snapshot(it.snapshot())]),
    (5, |it| vec![DeleteSnapshot(it.snapshot())]),
    (2, |it| vec![Rollback(it.snapshot())]),
    (2, |_| vec![Remount]),
    (3, |it| vec![Fsync(it.any(), it.proof()), PowerCut(it.random.below(1000))]),
    (1, |it| it.crowd_directory()),
    (1, |it| it.fragment()),
    (1, |it| it.fill_volume()),
    (1, |it| it.remove_many()),
];

pub(crate) struct Generator {
    random: Random,
    weights: Vec<u64>,
    /// What has been decided on, last first.
    queue: Vec<Operation>,
}

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        Self { random: Random::new(!seed), weights: Vec::new(), queue: Vec::new() }
    }

    pub(crate) fn next(&mut self, machine: &Machine) -> Operation {
        loop {
            if let Some(operation) = self.queue.pop() {
                return operation;
            }
            if self.weights.is_empty() || self.random.one_in(150) {
                let weigh = |(usual, _): &(u64, Maker)| usual * self.random.pick(&[0, 1, 1, 1, 4]);
                self.weights = MAKERS.iter().map(weigh).collect();
            }
            let mut ticket = self.random.below(self.weights.iter().sum());
            let is_drawn =
                |weight: &u64| ticket.checked_sub(*weight).map(|left| ticket = left).is_none();
            let (_, make) = MAKERS[self.weights.iter().position(is_drawn).unwrap_or(0)];
            let mut paths = machine.paths();
            paths.extend(machine.slots.iter().map(|(slot, number)| (format!("#{slot}"), *number)));
            self.queue = make(&mut Chooser { random: &mut self.random, machine, paths });
            self.queue.reverse();
        }
    }
}

/// Picks arguments that mostly make sense on the volume as it is.
struct Chooser<'a> {
    random: &'a mut Random,
    machine: &'a Machine,
    paths: Vec<(Path, InodeNumber)>,
}

impl Chooser<'_> {
    fn any(&mut self) -> Path {
        self.random.pick(&self.paths).0
    }

    /// Usually one of the first few, so that operations meet.
    fn of_kind(&mut self, kind: FileKind) -> (Path, InodeNumber) {
        let live = &self.machine.state.live;
        let all: Vec<_> = self.paths.iter().filter(|(_, number)| live[number].is(kind)).collect();
        let among = if self.random.one_in(3) { all.len() } else { all.len().min(3) };
        all.get(self.random.index(among)).copied().unwrap_or(&self.paths[0]).clone()
    }

    fn file(&mut self) -> (Path, InodeNumber) {
        self.of_kind(FileKind::Regular)
    }

    fn new_path(&mut self) -> Path {
        let (directory, number) = (self.of_kind(FileKind::Directory).0, self.random.below(40));
        let mark = if number % 8 == 7 { '+' } else { 'n' };
        let name = format!("{mark}{number}{}", ["", "", "", "~40", "~255"][number as usize % 5]);
        [directory, name].join("/").trim_start_matches('/').into()
    }

    fn kind(&mut self) -> Kind {
        let length = 1 + self.random.index(MAX_SYMLINK);
        let links = [1, 12, 100, length, MAX_SYMLINK].map(Kind::Symlink);
        let others = [Kind::Device, Kind::Fifo, Kind::Labelled(30), Kind::Labelled(length)];
        self.random.pick(&[&links[..], &others, &[Kind::Directory; 5]].concat())
    }

    fn slot(&mut self) -> u8 {
        let most = if self.random.one_in(4) { 64 } else { 4 };
        self.random.below(most) as u8
    }

    fn snapshot(&mut self) -> u8 {
        let most = if self.machine.volume.geometry().data.blocks > 400 { 10 } else { 3 };
        self.random.below(most) as u8
    }

    fn how(&mut self) -> How {
        self.random.pick(&[How::Replace, How::Replace, How::Exchange, How::Whiteout])
    }

    fn proof(&mut self) -> Proof {
        self.random.pick(&[Proof::Checksum, Proof::Checksum, Proof::Flush])
    }

    fn set_xattr(&mut self) -> Operation {
        let path = if self.random.one_in(2) { self.any() } else { self.file().0 };
        let limit = self.random.pick(&[1, 20, 20, 200, 200, 2000, 2000, 9000, MAX_XATTR_VALUE]);
        let length = if self.random.one_in(4) { limit } else { self.random.index(limit) };
        SetXattr(path, self.random.below(8) as u8, (!self.random.one_in(3)).then_some(length))
    }

    fn bytes(&mut self, file: InodeNumber) -> Range<u64> {
        let size = self.machine.size(file);
        let start = match self.random.below(64) {
            0 => self.random.pick(&[1 << 32, 1 << 44, MAX_FILE_SIZE - 40 * BLOCK_BYTES]),
            1..=8 => 0,
            9..=22 => size,
            23..=30 => size + self.random.below(3 * BLOCK_BYTES),
            31..=40 => size.saturating_sub(self.random.below(3 * BLOCK_BYTES)),
            _ => self.random.below(size.min(400 * BLOCK_BYTES)),
        };
        let longest = self.random.pick(&[600, 5000, 5000, 13_000, 13_000, 30_000, 100_000]);
        let bytes = start..start + 1 + self.random.below(longest);
        let unit = self.random.pick(&[1, 1, BLOCK_BYTES]);
        (bytes.start / unit * unit).min(MAX_FILE_SIZE)
            ..bytes.end.next_multiple_of(unit).min(MAX_FILE_SIZE)
    }

    fn blocks(&mut self, file: InodeNumber) -> Range<u64> {
        let bytes = self.bytes(file);
        bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
    }

    fn on_bytes(&mut self, make: fn(Path, Range<u64>) -> Operation) -> Vec<Operation> {
        let (path, file) = self.file();
        vec![make(path, self.bytes(file))]
    }

    fn on_blocks(&mut self, make: fn(Path, Range<u64>) -> Operation) -> Vec<Operation> {
        let (path, file) = self.file();
        vec![make(path, self.blocks(file))]
    }

    fn synced_write(&mut self) -> Vec<Operation> {
        let (path, file) = self.file();
        vec![Write(path.clone(), self.bytes(file)), Fdatasync(path, self.proof())]
    }

    fn submit(&mut self) -> Vec<Operation> {
        let (path, file) = self.file();
        let dirty = self.machine.dirty_blocks(file);
        let first = dirty.get(self.random.index(dirty.len())).copied();
        let blocks = self.random.pick(&[1, 2, 5, 1000]);
        first.map(|first| Submit(path, first..first + blocks)).into_iter().collect()
    }

    fn reflink(&mut self) -> Operation {
        let ((from, source), (to, destination)) = (self.file(), self.file());
        let blocks = if self.random.one_in(4) { 0..500 } else { self.blocks(source) };
        let at = self.blocks(destination).start.min(MAX_FILE_SIZE / BLOCK_BYTES - 500);
        Reflink(from, blocks, to, at)
    }

    /// How long a burst may be.
    fn burst(&mut self) -> u64 {
        self.random.below((self.machine.volume.geometry().data.blocks / 3).min(500))
    }

    fn crowd_directory(&mut self) -> Vec<Operation> {
        let (stem, length) = (self.new_path().replace('~', "-"), self.random.pick(&[0, 100, 255]));
        let (original, _) = self.file();
        let links = !original.is_empty() && self.random.one_in(2);
        let make =
            |path| if links { Link(original.clone(), path) } else { Create(path, Kind::File) };
        (0..self.burst()).map(|index| make(format!("{stem}.{index}~{length}"))).collect()
    }

    /// Gives a file many extents.
    fn fragment(&mut self) -> Vec<Operation> {
        let ((path, _), (other, _), style) = (self.file(), self.file(), self.random.below(6));
        let mut indexes: Vec<_> = (0..self.burst()).map(|index| 2 * index).collect();
        if self.random.one_in(2) {
            indexes.reverse();
        }
        let make = |index: u64| {
            let (path, bytes) = (path.clone(), index * BLOCK_BYTES..(index + 1) * BLOCK_BYTES);
            match style {
                0 | 1 => Write(path, bytes),
                2 => Punch(path, bytes),
                3 => Zero(path, bytes),
                4 => Reflink(other.clone(), index..index + 1, path, index + 1),
                _ => Reflink(other.clone(), 0..1, path, index),
            }
        };
        indexes.into_iter().map(make).collect()
    }

    fn fill_volume(&mut self) -> Vec<Operation> {
        let (path, _) = self.file();
        let free = self.machine.volume.usage().available_blocks;
        let left = self.random.pick(&[0, 0, 8, 40]);
        if free > 1024 || self.random.one_in(2) {
            return vec![Preallocate(path, 0..free.saturating_sub(left), self.random.one_in(2))];
        }
        let fill = Write(path, 0..(free + 8).saturating_sub(left) * BLOCK_BYTES);
        vec![fill.clone(), Sync, fill]
    }

    fn remove_many(&mut self) -> Vec<Operation> {
        let spared = self.random.pick(&[2, 8, 1000]);
        let mut paths: Vec<_> = self.paths.iter().map(|(path, _)| path.clone()).collect();
        if self.random.one_in(2) {
            paths.reverse();
        }
        paths.into_iter().filter(|_| !self.random.one_in(spared)).map(Remove).collect()
    }
}
