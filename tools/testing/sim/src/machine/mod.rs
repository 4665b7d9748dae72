// SPDX-License-Identifier: GPL-2.0

//! Does each operation to the engine, in the kernel's place, and to the model.

mod cache;
mod checksums;
mod full;
mod names;
mod ranges;
mod volume;

use crate::disk::{Mounted, Platform, Recorder, Setup};
use crate::history::{History, Step};
use crate::model::{Node, State};
use crate::observe::observe;
use crate::operation::{expand, Operation};
use crate::random::Random;
use anyhow::{bail, ensure, Context, Result};
use cache::PageCache;
use simplefs_engine::engine::{self, Error, FileKind, Inode, InodeNumber, Timestamp, View};
use simplefs_host::MemoryDevice;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

type Handle = Rc<Inode<Platform>>;

/// Why an operation did not happen in full.
pub(crate) enum Stop {
    /// It makes no sense here, and the engine agreed if it was asked.
    Refused,
    /// The volume is full.
    Full,
    /// The engine is wrong.
    Fault(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Fault(error.into())
    }
}

type Attempt<T = ()> = Result<T, Stop>;

fn refuse_unless(condition: bool) -> Attempt {
    condition.then_some(()).ok_or(Stop::Refused)
}

fn require(condition: bool, problem: &'static str) -> Attempt {
    condition.then_some(()).ok_or_else(|| anyhow::anyhow!(problem).into())
}

/// When an operation may fail for lack of space.
#[derive(Clone, Copy)]
enum Need {
    /// Once the volume is nearly too full for this many bytes of metadata.
    Space(usize),
    /// Only on a full volume with snapshots.
    Removal,
    /// Only until dirty data has been written back.
    Freeing,
}

/// A mounted volume beside its model.
pub(crate) struct Machine {
    setup: Setup,
    pub(crate) disk: Arc<Recorder>,
    /// Dropped before the volume.
    handles: BTreeMap<InodeNumber, Handle>,
    pub(crate) volume: Arc<Mounted>,
    pub(crate) state: State,
    pub(crate) history: History,
    caches: BTreeMap<InodeNumber, PageCache>,
    pub(crate) slots: BTreeMap<u8, InodeNumber>,
    pub(crate) clock: i64,
    /// Blocks that went through the log.
    pub(crate) logged_writes: u64,
    /// The fault of [`Protection::ChecksumsInPlace`](crate::Protection::ChecksumsInPlace).
    pub(crate) overwrites_in_place: bool,
}

impl Machine {
    /// Mounts `image`, and takes what it holds as the model. No time in it is after `clock`.
    pub(crate) fn start(setup: Setup, image: MemoryDevice, clock: i64) -> Result<Self> {
        let disk = Recorder::new(image);
        let volume = Arc::new(setup.mount(&disk)?);
        let state = observe(&volume, &[])?;
        let history = History::new(state.clone());
        let (handles, caches, slots, logged_writes, overwrites_in_place) = Default::default();
        Ok(Self {
            setup,
            disk,
            handles,
            volume,
            state,
            history,
            caches,
            slots,
            clock,
            logged_writes,
            overwrites_in_place,
        })
    }

    pub(crate) fn apply(&mut self, operation: &Operation) -> Attempt {
        use Operation::*;
        self.history.rest_at(self.disk.position());
        let outcome = match operation {
            Create(path, kind) => self.create(path, *kind),
            Tmpfile(slot) => self.tmpfile(*slot),
            Open(path, slot) => self.open(path, *slot),
            Close(slot) => self.close(*slot),
            Link(from, to) => self.link(from, to),
            Remove(path) => self.remove(path),
            Rename(from, to, how) => self.rename(from, to, *how),
            SetAttributes(path) => {
                self.set_attributes(path).and_then(|()| self.vary_exemption(path))
            }
            SetXattr(path, name, length) => self.set_xattr(path, *name, *length),
            Write(path, bytes) => self.write(self.regular(path)?, bytes.clone()),
            Abandon(path, blocks) => self.abandon(self.regular(path)?, blocks.clone()),
            Submit(path, blocks) => self.submit(self.regular(path)?, blocks.clone()),
            Complete(path, index, proof) => self.complete_one(self.regular(path)?, *index, *proof),
            DirectWrite(path, blocks) => self.write_direct(self.regular(path)?, blocks.clone()),
            Truncate(path, size) => self.truncate(self.regular(path)?, *size),
            Preallocate(path, blocks, extends) => {
                self.preallocate(self.regular(path)?, blocks.clone(), *extends)
            }
            Punch(path, bytes) => self.clear(self.regular(path)?, bytes.clone(), false),
            Zero(path, bytes) => self.clear(self.regular(path)?, bytes.clone(), true),
            Reflink(from, blocks, to, at) => {
                self.reflink(self.regular(from)?, blocks.clone(), self.regular(to)?, *at)
            }
            Fsync(path, proof) => self.fsync(self.resolve(path)?, false, *proof),
            Fdatasync(path, proof) => self.fsync(self.resolve(path)?, true, *proof),
            Sync => self.write_all_back().and_then(|()| self.commit()),
            Commit => self.commit(),
            Checkpoint => self.checkpoint(),
            Evict => self.evict(),
            Trim => self.trim(),
            Relabel => self.relabel(),
            Snapshot(number) => self.snapshot(*number),
            DeleteSnapshot(number) => self.delete_snapshot(&volume::snapshot_name(*number)),
            Rollback(number) => self.rollback(*number),
            Remount => self.remount(),
            RemoveEverything => self.remove_everything(),
            PowerCut(_) => unreachable!("a power cut ends the machine"),
        };
        match self.volume.platform().stop_cause() {
            Some(cause) => Err(anyhow::Error::new(cause).context("the journal stopped").into()),
            None => outcome,
        }
    }

    /// Compares all that the volume holds with the model.
    pub(crate) fn verify(&self) -> Result<()> {
        let open: Vec<_> = self.slots.values().copied().collect();
        if let Some(difference) = self.state.difference(&observe(&self.volume, &open)?) {
            bail!(difference);
        }
        for (number, handle) in &self.handles {
            let is_same =
                Node::new(handle.attributes()).attributes == self.node(*number).attributes;
            ensure!(is_same, "the handle of inode {number} differs from the store");
            let is_idle = self.caches.get(number).is_none_or(PageCache::is_clean);
            ensure!(!(is_idle && handle.has_pending_data()), "inode {number} keeps a reservation");
        }
        self.verify_lookups()?;
        let (mut undeleted, mut last) = (0, InodeNumber(0));
        while let Some(orphan) = self.volume.next_orphan(last)? {
            undeleted += usize::from(!self.state.live.contains_key(&orphan));
            last = orphan;
        }
        let usage = self.volume.usage();
        let (used, expected) =
            (usage.inodes - usage.free_inodes, self.state.live.len() + undeleted);
        ensure!(used == expected as u64, "{used} inodes are in use, not {expected}");
        Ok(())
    }

    fn verify_lookups(&self) -> Result<()> {
        for (number, node) in self.state.live.iter().filter(|(_, node)| !node.entries.is_empty()) {
            let directory = self.volume.inode(View::Live, *number)?;
            for (name, child) in &node.entries {
                let found = self.volume.lookup(&directory, name)?.map(|entry| entry.inode);
                ensure!(found == Some(*child), "a name of inode {child} is listed and not found");
            }
        }
        Ok(())
    }

    fn tick(&mut self) -> Timestamp {
        self.clock += 1;
        Timestamp(self.clock)
    }

    /// A source of bytes that nothing else in this run has.
    fn fresh_bytes(&mut self) -> Random {
        Random::new(self.tick().0 as u64)
    }

    fn record(&mut self, step: Step) {
        self.history.record(self.state.clone(), step, self.disk.position());
    }

    fn node(&self, number: InodeNumber) -> &Node {
        &self.state.live[&number]
    }

    fn node_mut(&mut self, number: InodeNumber) -> &mut Node {
        Rc::make_mut(self.state.live.get_mut(&number).expect("the model has the inode"))
    }

    fn handle(&mut self, number: InodeNumber) -> Result<Handle> {
        if let Some(handle) = self.handles.get(&number) {
            return Ok(handle.clone());
        }
        let inode = self.volume.inode(View::Live, number);
        let handle = Rc::new(inode.with_context(|| format!("opening inode {number}"))?);
        self.handles.insert(number, handle.clone());
        Ok(handle)
    }

    fn resolve(&self, path: &str) -> Attempt<InodeNumber> {
        let found = match path.strip_prefix('#') {
            Some(slot) => slot.parse().ok().and_then(|slot| self.slots.get(&slot).copied()),
            None => path.split_terminator('/').try_fold(InodeNumber::ROOT, |directory, name| {
                self.node(directory).child(&expand(name))
            }),
        };
        found.ok_or(Stop::Refused)
    }

    fn regular(&self, path: &str) -> Attempt<InodeNumber> {
        let number = self.resolve(path)?;
        refuse_unless(self.node(number).is(FileKind::Regular)).map(|()| number)
    }

    /// Checks the engine's answer to a call that the model expects to fail with `refusal`, if any.
    fn expect<T>(
        &self,
        answer: engine::Result<T>,
        refusal: Option<Error>,
        need: Need,
    ) -> Attempt<T> {
        let usage = self.volume.usage();
        match (answer, refusal) {
            (Ok(value), None) => Ok(value),
            (Err(error), Some(refusal)) if error == refusal => Err(Stop::Refused),
            (Err(Error::NoInodes), _) if usage.free_inodes == 0 => Err(Stop::Full),
            (Err(Error::NoSpace), _) if self.may_lack_space(need) => Err(Stop::Full),
            (answer, _) => {
                let answer = answer.err();
                Err(anyhow::anyhow!("expected {refusal:?} and got {answer:?}, at {usage:?}").into())
            }
        }
    }

    fn may_lack_space(&self, need: Need) -> bool {
        // Reservations are for the worst case, which is far larger under a snapshot.
        let has_snapshots = !self.state.snapshots.is_empty();
        let is_delaying = self.caches.values().any(|cache| !cache.is_clean());
        let leaves = match need {
            Need::Space(bytes) => bytes as u64 / 1900,
            Need::Removal if has_snapshots || is_delaying => 0,
            Need::Removal => return false,
            Need::Freeing => return is_delaying,
        };
        let worst_case = if has_snapshots { 64 + 5 * leaves } else { 4 + leaves };
        let journal = self.volume.geometry().journal.blocks.min(self.setup.pin_limit);
        is_delaying
            || self.volume.usage().available_blocks < worst_case
            || leaves << u32::from(has_snapshots) > journal / 2
    }
}
