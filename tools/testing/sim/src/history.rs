// SPDX-License-Identifier: GPL-2.0

//! Every state that a run passed through, and which of them a crash may leave.
//!
//! After a crash the volume must equal one version, no older than the last that was acknowledged.
//! Only two things may differ from it: a [`Step::Divisible`] may have been begun, and a sector
//! with a write that nothing has acknowledged may be old or new. A block that has a checksum is
//! never torn like that, and never ahead of its version.

use crate::model::{named, Node, State};
use anyhow::{bail, Result};
use simplefs_engine::engine::{Block, InodeNumber, Timestamp, BLOCK_BYTES, BLOCK_SIZE};
use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

pub(crate) const SECTOR: usize = 512;

/// How one version came from the one before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// Whole or not at all.
    Atomic,
    /// The same, and `fdatasync` need not cover it.
    Attributes,
    /// A change to one file's size and contents that may be partly done.
    Divisible,
    /// A write in place, which the journal knows nothing of.
    Overwrite,
    /// Atomic, but a crash may leave it for fsck to finish.
    Rollback,
}

/// What happened beside the worker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Concurrent {
    /// An operation took effect while the worker held the log and waited for the device.
    DuringRequest,
    /// An operation wrote to the log between two batches of the worker's checkpoint.
    BetweenBatches,
    /// The worker wrote because the engine had woken it.
    WokenWorker,
}

struct Version {
    state: State,
    step: Step,
    /// The device's position when the step began.
    began: usize,
}

/// A block of file data that went to the device.
pub(crate) struct DataWrite {
    pub(crate) file: Timestamp,
    pub(crate) index: u64,
    pub(crate) new: Rc<Block>,
    /// For a write in place, the block and the file's size before.
    pub(crate) old: Option<(Rc<Block>, u64)>,
}

struct RecordedWrite {
    write: DataWrite,
    /// The first version that comes after it.
    version: usize,
    began: usize,
    acknowledged: Option<usize>,
}

pub(crate) struct History {
    versions: Vec<Version>,
    /// From this position of the device on, this version is promised.
    promises: Vec<(usize, usize)>,
    writes: Vec<RecordedWrite>,
    /// Each with the position of the device.
    concurrent: Vec<(usize, Concurrent)>,
    /// The device's position when the last step ended.
    position: usize,
}

impl History {
    pub(crate) fn new(state: State) -> Self {
        let first = Version { state, step: Step::Atomic, began: 0 };
        let (writes, concurrent) = Default::default();
        Self { versions: vec![first], promises: vec![(0, 0)], writes, concurrent, position: 0 }
    }

    pub(crate) fn note(&mut self, what: Concurrent, position: usize) {
        self.concurrent.push((position, what));
    }

    /// Whether `what` happened between the two flushes around `window`.
    pub(crate) fn saw(&self, what: Concurrent, window: &Range<usize>) -> bool {
        let positions = window.start..=window.end;
        self.concurrent.iter().any(|(at, own)| *own == what && positions.contains(at))
    }

    /// Notes that no step is under way at `position`.
    pub(crate) fn rest_at(&mut self, position: usize) {
        self.position = position;
    }

    pub(crate) fn record(&mut self, state: State, step: Step, position: usize) {
        self.versions.push(Version { state, step, began: self.position });
        self.position = position;
    }

    pub(crate) fn record_write(&mut self, write: DataWrite) {
        let (version, began) = (self.versions.len(), self.position);
        self.writes.push(RecordedWrite { write, version, began, acknowledged: None });
    }

    fn promise(&mut self, version: usize, position: usize) {
        if self.promises.last().is_none_or(|(_, promised)| *promised < version) {
            self.promises.push((position, version));
        }
    }

    /// Notes that all but the writes in place is durable.
    pub(crate) fn promise_metadata(&mut self, position: usize) {
        self.promise(self.versions.len() - 1, position);
    }

    /// Notes that the writes in place to `file`, or to all files, are durable.
    pub(crate) fn promise_data(&mut self, file: Option<Timestamp>, position: usize) {
        for recorded in &mut self.writes {
            if recorded.write.old.is_some() && file.is_none_or(|file| file == recorded.write.file) {
                recorded.acknowledged.get_or_insert(position);
            }
        }
    }

    /// Notes that the last change to an inode is durable, and so all that came before it.
    pub(crate) fn promise_inode(&mut self, number: InodeNumber, data_only: bool, position: usize) {
        let changes_it = |pair: &[Version]| {
            let is_exempt =
                pair[1].step == Step::Overwrite || (data_only && pair[1].step == Step::Attributes);
            !is_exempt && pair[0].state.live.get(&number) != pair[1].state.live.get(&number)
        };
        if let Some(before) = self.versions.windows(2).rposition(changes_it) {
            self.promise(before + 1, position);
        }
    }

    /// Whether something was promised at exactly this position.
    pub(crate) fn promises_at(&self, position: usize) -> bool {
        self.promises.iter().any(|(own, _)| *own == position)
            || self.writes.iter().any(|write| write.acknowledged == Some(position))
    }

    /// What may be found if the power fails once the device has been sent `position` events.
    pub(crate) fn expectation(&self, position: usize) -> Expectation<'_> {
        self.expectation_between(position, position)
    }

    /// The same if it fails at any time from `position` to `latest`.
    pub(crate) fn expectation_between(&self, position: usize, latest: usize) -> Expectation<'_> {
        let promises = self.promises.partition_point(|(own, _)| *own <= position);
        let oldest = self.promises[promises - 1].1;
        let newest = self.versions.partition_point(|version| version.began <= latest) - 1;
        let matters = |write: &&RecordedWrite| {
            write.began <= latest
                && (write.version > oldest
                    || (write.write.old.is_some() && !write.is_acknowledged(position)))
        };
        let writes = self.writes.iter().filter(matters).collect();
        Expectation { history: self, versions: oldest..=newest, writes, position }
    }
}

impl RecordedWrite {
    fn is_acknowledged(&self, position: usize) -> bool {
        self.acknowledged.is_some_and(|own| own <= position)
    }
}

/// The states that one crash may leave.
pub(crate) struct Expectation<'a> {
    history: &'a History,
    versions: RangeInclusive<usize>,
    writes: Vec<&'a RecordedWrite>,
    position: usize,
}

impl Expectation<'_> {
    pub(crate) fn allows_unfinished_rollback(&self) -> bool {
        let unpromised = &self.history.versions[self.versions.clone()][1..];
        unpromised.iter().any(|version| version.step == Step::Rollback)
    }

    pub(crate) fn judge(&self, found: &State) -> Result<()> {
        if self.versions.clone().any(|version| self.matches(version, found)) {
            return Ok(());
        }
        let differences = self.versions.clone().take(12).map(|version| {
            let mut state = self.history.versions[version].state.clone();
            state.live.retain(|_, node| node.attributes.links > 0);
            let difference = state.difference(found);
            let difference = difference.as_deref().unwrap_or("an acknowledged overwrite is lost");
            format!("\n  version {version}: {difference}")
        });
        let (versions, differences) = (&self.versions, differences.collect::<String>());
        bail!("the volume is in none of the states {versions:?} that are allowed:{differences}")
    }

    fn matches(&self, version: usize, found: &State) -> bool {
        let state = &self.history.versions[version].state;
        let begun = self.history.versions.get(version + 1);
        let begun =
            begun.filter(|next| next.step == Step::Divisible && version < *self.versions.end());
        let pairs = || named(&state.live).zip(&found.live);
        let after = |number| begun.and_then(|next| next.state.live.get(number));
        state.label == found.label
            && state.snapshots.len() == found.snapshots.len()
            && pairs().all(|((number, own), (other_number, other))| {
                let sizes = own.attributes.size..=after(number).unwrap_or(own).attributes.size;
                number == other_number
                    && sizes.contains(&other.attributes.size)
                    && own.metadata_difference(other).is_none()
            })
            && named(&state.live).count() == found.live.len()
            && pairs().all(|((number, own), (_, other))| {
                let may_tear = !found.has_checksums || other.is_exempt;
                self.contents_match(version, [own, after(number).unwrap_or(own), other], may_tear)
            })
            && state.snapshots == found.snapshots
    }

    fn contents_match(
        &self,
        version: usize,
        [before, after, found]: [&Node; 3],
        may_tear: bool,
    ) -> bool {
        let writes =
            || self.writes.iter().filter(|own| may_tear && own.write.file == found.identity());
        let extra = found.blocks.keys().chain(after.blocks.keys());
        let extra = extra.chain(writes().map(|own| &own.write.index));
        let extra = extra.filter(|index| !before.blocks.contains_key(index));
        before.blocks.keys().chain(extra).all(|&index| {
            // Each is a block, and the size of the file up to which it is the truth.
            let mut sources: Vec<_> =
                [before, after].map(|node| (node.block(index), node.attributes.size)).into();
            for own in writes().filter(|own| own.write.index == index) {
                let is_acknowledged = own.is_acknowledged(self.position);
                if own.version > version {
                    if is_acknowledged {
                        sources.clear();
                    }
                    sources.push((&own.write.new, u64::MAX));
                } else if let Some((old, size)) =
                    own.write.old.as_ref().filter(|_| !is_acknowledged)
                {
                    sources.push((old, *size));
                }
            }
            let (start, block) = (index * BLOCK_BYTES, found.block(index));
            let inside = found.attributes.size.saturating_sub(start).min(BLOCK_BYTES) as usize;
            let has_source = |bytes: Range<usize>| {
                sources.iter().any(|(source, size)| {
                    start + bytes.end as u64 <= *size
                        && source[bytes.clone()] == block[bytes.clone()]
                })
            };
            let mut sectors = (0..BLOCK_SIZE.min(inside)).step_by(SECTOR);
            has_source(0..inside)
                || may_tear && sectors.all(|at| has_source(at..inside.min(at + SECTOR)))
        })
    }
}
