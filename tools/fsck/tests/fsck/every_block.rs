// SPDX-License-Identifier: GPL-2.0

//! Damages each metadata block in turn, repairs the volume, and compares every file in every view.
//!
//! `FSCK_SWEEP_STEP=1` takes every block, and not only some of each kind.

use crate::forge::Forge;
use crate::sample::{assert_sound, changed, fork, names, picture, read_path, Disk, File, Picture};
use crate::sweep::next;
use crate::varied::{Format, Varied};
use crate::watch::Watch;
use simplefs_engine::engine::format::{BlockKind, Field, NodeHeader, BODY};
use simplefs_engine::engine::{BlockNumber, Epoch, Region, Volume, BLOCK_SIZE};
use simplefs_fsck::repair;
use simplefs_host::Host;
use std::collections::BTreeMap;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Inodes,
    Leaf,
    InnerNode,
    /// A block of a commit before the last.
    Log,
    /// Nothing tells its loss from a power cut that tore it.
    LastCommit,
    State,
    Ledger,
    /// The superblocks, the bitmaps, the journal's header, the state block's copy and checksums.
    Other(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Bit,
    Zeros,
    Unreadable,
}

#[derive(Debug, Default)]
struct Tally {
    cases: usize,
    /// Those after which any file differed.
    costly: usize,
    differing: usize,
    /// Files that a lost commit left as they were before it, and that fsck cannot know of.
    unnamed: usize,
    renamed_snapshots: usize,
}

fn targets(forge: &Forge) -> BTreeMap<Kind, Vec<BlockNumber>> {
    let mut targets = BTreeMap::<_, Vec<_>>::new();
    for at in forge.metadata() {
        let kind = match forge.header(at).kind {
            own if own == BlockKind::Inodes as u32 => Kind::Inodes,
            own if own == BlockKind::Ledger as u32 => Kind::Ledger,
            _ if at == forge.geometry.state => Kind::State,
            own if own != BlockKind::Node as u32 => Kind::Other(own),
            _ if forge.get::<NodeHeader>(at, BODY.start).level == 0 => Kind::Leaf,
            _ => Kind::InnerNode,
        };
        targets.entry(kind).or_default().push(at);
    }
    let frames = forge.frames();
    for (at, frame) in &frames {
        let is_last = frame.sequence == frames.last().unwrap().1.sequence;
        let blocks = (0..frame.size().div_ceil(BLOCK_SIZE) as u64).map(|index| *at + index);
        targets
            .entry(if is_last { Kind::LastCommit } else { Kind::Log })
            .or_default()
            .extend(blocks);
    }
    targets
}

/// The names of a volume's snapshots.
fn snapshots(disk: &Disk) -> BTreeMap<Epoch, String> {
    let volume = Volume::open(Host::new(disk.clone())).unwrap();
    let next = |after| volume.next_snapshot(after).unwrap();
    let all = std::iter::successors(next(Epoch(0)), |own| next(own.epoch));
    all.map(|own| (own.epoch, own.name().escape_ascii().to_string())).collect()
}

/// A path's snapshot, and the rest.
fn split(path: &str) -> (&str, &str) {
    path.split_at(path.find('/').unwrap_or(path.len()))
}

struct Sweep {
    format: Format,
    sample: Varied,
    /// The sample after fsck has run on it undamaged.
    settled: Disk,
    random: u64,
}

impl Sweep {
    fn flip_a_bit(&mut self, forge: &Forge, at: BlockNumber) {
        // Half of the flips go where they are sure to matter.
        let block = forge.read(at);
        let used: Vec<_> = (0..BLOCK_SIZE).filter(|offset| block[*offset] != 0).collect();
        let [choice, place, bit] = [(); 3].map(|()| next(&mut self.random));
        let offset = if choice % 2 == 0 { used[place % used.len()] } else { place % BLOCK_SIZE };
        forge.scratch(at, |block| block[offset] ^= 1 << (bit % 8));
    }

    fn run(&mut self, kind: Kind, at: BlockNumber, way: Way, tally: &mut Tally) {
        let forge = Forge::new(&fork(&self.sample.disk));
        match way {
            Way::Bit => self.flip_a_bit(&forge, at),
            Way::Zeros | Way::Unreadable => forge.zero(at),
        }
        let watch =
            Watch::new(if way == Way::Unreadable { &self.sample.disk } else { &forge.disk });
        watch.bad_block.store(if way == Way::Unreadable { at.0 } else { u64::MAX }, Relaxed);
        let case = format!("{:?}, {way:?} in block {at}, {kind:?}", self.format);
        let report = repair(watch.clone()).unwrap_or_else(|error| panic!("{case}: {error}"));
        let case = format!("{case}:\n{report}");
        // A block that was neither read nor rewritten held nothing.
        if watch.bad_block.load(Relaxed) == at.0 {
            Forge::new(&watch.disk).zero(at);
        }
        assert_sound(&watch.disk);

        let after = self.with_true_names(&watch.disk, kind, way, &case, tally);
        let differing = changed(self.sample.files(), &after);
        (tally.cases, tally.differing) = (tally.cases + 1, tally.differing + differing.len());
        tally.costly += usize::from(!differing.is_empty());
        if way == Way::Bit {
            assert!(after == *self.sample.files(), "{differing:?} differ after {case}");
            return self.assert_same_blocks(&forge, &watch.disk, at, &case);
        }
        self.assert_own_bytes(&after, &case);
        for path in differing {
            let is_named = names(&report, &path);
            match kind {
                Kind::Inodes | Kind::Leaf => {
                    let was_readable =
                        read_path(&forge.disk, &path).as_ref() == self.sample.files().get(&path);
                    assert!(!was_readable, "{path} did not depend on {case}");
                    assert!(is_named, "{path} is not named after {case}");
                }
                Kind::Log | Kind::LastCommit => {
                    let says_so = kind == Kind::LastCommit && way == Way::Zeros
                        || report.problems.iter().any(|own| own.damage.contains("commit"));
                    assert!(says_so, "no word of a lost commit after {case}");
                    assert!(
                        is_named || self.is_as_before(&path, after.get(&path)),
                        "{path} is not named after {case}"
                    );
                    tally.unnamed += usize::from(!is_named);
                }
                _ => panic!("{path} differs after {case}"),
            }
        }
    }

    /// The files of `disk`, which must have every snapshot, under the names that those had.
    fn with_true_names(
        &self,
        disk: &Disk,
        kind: Kind,
        way: Way,
        case: &str,
        tally: &mut Tally,
    ) -> Picture {
        let (before, after) = (snapshots(&self.settled), snapshots(disk));
        let may_rename = way != Way::Bit
            && match kind {
                Kind::Ledger => {
                    !matches!(self.format, Format::WithChecksums | Format::WithListCopy)
                }
                Kind::Log => true,
                _ => false,
            };
        let mut true_names = BTreeMap::from([("", "")]);
        for (epoch, name) in &before {
            let found = after.get(epoch).unwrap_or_else(|| panic!("{name} is gone after {case}"));
            assert!(found == name || may_rename, "{name} is now {found} after {case}");
            tally.renamed_snapshots += usize::from(found != name);
            true_names.insert(found, name);
        }
        assert!(after.len() <= before.len(), "a deleted snapshot is back after {case}");
        let rename = |(path, file): (String, File)| {
            ([true_names[split(&path).0], split(&path).1].concat(), file)
        };
        picture(disk).into_iter().map(rename).collect()
    }

    /// After a bit is corrected, even the owners and the times are what they were.
    fn assert_same_blocks(&self, forge: &Forge, disk: &Disk, at: BlockNumber, case: &str) {
        let [mut found, mut expected] = [disk, &self.settled].map(|own| own.contents());
        for blocks in [&mut found, &mut expected] {
            blocks.retain(|at, _| !forge.geometry.journal.contains(Region::single(*at)));
        }
        // Nobody corrects a block that has been freed.
        if Forge::new(&self.settled).is_free(at) {
            found.remove(&at);
            expected.remove(&at);
        }
        assert!(found == expected, "blocks differ after {case}");
    }

    /// What `path` has been since the last checkpoint, as a live file too if it is in a new snapshot.
    fn past<'a>(&'a self, path: &'a str) -> impl Iterator<Item = Option<&'a File>> {
        let path = path.strip_prefix("logged").unwrap_or(path);
        self.sample.history.iter().map(move |files| files.get(path))
    }

    /// Whether a file is only missing changes that the log had.
    fn is_as_before(&self, path: &str, file: Option<&File>) -> bool {
        let is_new = |own: &Option<&File>| *own != self.sample.files().get(path);
        let was_logged = path.starts_with("logged") || self.past(path).any(|own| is_new(&own));
        let has_every_block = |file: &File| {
            let first = self.past(path).next().flatten();
            first.is_none_or(|first| first.data.keys().all(|offset| file.data.contains_key(offset)))
        };
        was_logged && file.is_none_or(has_every_block)
    }

    /// No name may lead to bytes that were not written under it.
    fn assert_own_bytes(&self, after: &Picture, case: &str) {
        let is_found = |path: &str| path.contains("/lost+found") || path.contains("/#");
        for (path, file) in after.iter().filter(|(path, _)| !is_found(path)) {
            for (offset, data) in &file.data {
                // A file that has lost its size ends with its last block.
                let had =
                    |own: &File| own.data.get(offset).is_some_and(|own| data.starts_with(own));
                assert!(
                    self.past(path).flatten().any(had),
                    "{path} has other bytes at {offset} after {case}"
                );
            }
        }
    }
}

fn sweep(format: Format) {
    let setting = |name, usual| std::env::var(name).map_or(usual, |own| own.parse().unwrap());
    let (step, seed) = (setting("FSCK_SWEEP_STEP", 40), setting("FSCK_SWEEP_SEED", 0));
    let sample = Varied::new(format);
    let (targets, settled) = (targets(&Forge::new(&sample.disk)), fork(&sample.disk));
    assert_sound(&settled);
    repair(settled.clone()).unwrap();
    let mut sweep = Sweep { format, sample, settled, random: seed as u64 };
    let mut lines = format!(
        "{format:?}: {} files in {} views\n",
        sweep.sample.files().len(),
        snapshots(&sweep.settled).len() + 1
    );
    for kind in
        [Kind::Inodes, Kind::Leaf, Kind::InnerNode, Kind::Ledger, Kind::Log, Kind::LastCommit]
    {
        assert!(targets.contains_key(&kind), "the sample has no {kind:?}");
    }
    let mut failures = Vec::new();
    for way in [Way::Bit, Way::Zeros, Way::Unreadable] {
        for (&kind, blocks) in &targets {
            let (mut tally, first) =
                (Tally::default(), next(&mut sweep.random) % step.min(blocks.len()));
            for &at in blocks[first..].iter().step_by(step) {
                let case = AssertUnwindSafe(|| sweep.run(kind, at, way, &mut tally));
                failures.extend(catch_unwind(case).is_err().then_some((way, kind, at.0)));
            }
            let kind = match kind {
                Kind::Other(own) => own.encode().escape_ascii().to_string(),
                _ => format!("{kind:?}"),
            };
            lines += &format!("  {way:?} {kind}: {tally:?}\n");
        }
    }
    print!("{lines}");
    assert!(failures.is_empty(), "{failures:?}");
}

#[test]
fn of_a_volume_with_checksums() {
    sweep(Format::WithChecksums);
}

#[test]
fn of_a_volume_with_the_second_list_of_snapshots() {
    sweep(Format::WithListCopy);
}

#[test]
fn of_a_volume_of_the_released_format() {
    sweep(Format::Released);
}

#[test]
fn of_a_volume_as_the_release_leaves_it() {
    sweep(Format::LeftByTheRelease);
}
