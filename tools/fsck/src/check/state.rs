// SPDX-License-Identifier: GPL-2.0

//! The counters and the snapshots, which say what there is to check.

use super::bitmaps::stored_extent;
use super::versions::Moment;
use crate::disk::{Disk, Stored};
use crate::Problem;
use simplefs_engine::engine::format::{
    snapshot_key, BlockKind, Field, Item, SnapshotValue, State, BODY,
};
use simplefs_engine::engine::{Bitmap, Epoch, Result, Snapshot, Timestamp, MAX_SNAPSHOT_NAME};
use std::collections::{BTreeMap, BTreeSet};

/// Stands for the present epoch while that is unknown. Anything later is taken for damage.
pub(crate) const UNKNOWN_EPOCH: Epoch = Epoch(1 << 31);

/// A search for the end of the inode store gives up after this many blocks that are not of it.
const LONGEST_GAP: u32 = 64;

/// The counters in the state block, if they can be believed.
pub(crate) fn trusted(disk: &Disk, block: &Stored) -> Option<State> {
    State::at(&block.bytes[..], BODY.start)
        .filter(|state| block.is_intact && state.is_valid(&disk.geometry))
}

/// The snapshots, as far as their records make sense.
#[derive(Default)]
pub(crate) struct Snapshots {
    pub by_epoch: BTreeMap<Epoch, SnapshotValue>,
    names: BTreeSet<Vec<u8>>,
    pub problems: Vec<Problem>,
}

impl Snapshots {
    pub fn add(&mut self, item: &Item, stored: Option<&State>) {
        let epoch = Epoch(item.key.major as u32);
        let limit = stored.map_or(UNKNOWN_EPOCH, |state| state.epoch.max(UNKNOWN_EPOCH));
        let is_possible = (Epoch(1)..limit).contains(&epoch)
            && snapshot_key(epoch) == item.key
            && !self.by_epoch.contains_key(&epoch);
        let Some(mut value) = item.decode::<SnapshotValue>().ok().filter(|_| is_possible) else {
            let problem =
                Problem::serious("a snapshot's record is impossible", "drop the snapshot");
            return self.problems.push(problem);
        };
        if !Snapshot::parse(item).is_ok_and(|own| self.names.insert(own.name().to_vec())) {
            let problem = Problem::serious("its name is impossible or taken", "give it this one");
            value.name = self.make_up_a_name(epoch, problem);
        }
        self.by_epoch.insert(epoch, value);
    }

    /// Adds a snapshot of which only the epoch is known.
    pub fn add_lost(&mut self, epoch: Epoch) {
        let damage = "its record is lost, and it may be one that had been deleted";
        let name = self.make_up_a_name(epoch, Problem::serious(damage, "give it this name"));
        self.by_epoch.insert(epoch, SnapshotValue { created: Timestamp(0), inode_blocks: 1, name });
    }

    fn make_up_a_name(&mut self, epoch: Epoch, problem: Problem) -> [u8; MAX_SNAPSHOT_NAME] {
        let mut names = (epoch.0..).map(|number| format!("recovered-{number}").into_bytes());
        let name = names.find(|name| self.names.insert(name.clone())).unwrap_or_default();
        let mut padded = [0; MAX_SNAPSHOT_NAME];
        padded[..name.len()].copy_from_slice(&name);
        self.problems.push(Problem { snapshot: Some(name), ..problem });
        padded
    }

    pub fn newest(&self) -> Epoch {
        self.by_epoch.last_key_value().map_or(Epoch(0), |(epoch, _)| *epoch)
    }

    /// Whether a snapshot lies in `birth..death`.
    pub fn any_in(&self, birth: Epoch, death: Epoch) -> bool {
        self.by_epoch.range(birth..).next().is_some_and(|(epoch, _)| *epoch < death)
    }

    /// The counters that fit these snapshots, short of those that need a survey.
    pub fn state(&self, disk: &Disk, stored: Option<State>) -> Result<State> {
        let newest = self.newest();
        let mut state = stored.unwrap_or_default();
        if state.epoch <= newest {
            state.epoch = UNKNOWN_EPOCH;
        }
        if self.by_epoch.contains_key(&state.deleting) {
            state.deleting = Epoch(0);
        }
        if state.rollback != newest || state.rollback != state.latest {
            state.rollback = Epoch(0);
        }
        if state.latest != state.deleting.max(newest) {
            state.latest = newest;
        }
        state.inode_blocks = self.count_inode_blocks(disk, stored.map(|_| &state))?;
        Ok(state)
    }

    /// How much of the inode store is initialised. What lies beyond may be stale, and yet intact.
    fn count_inode_blocks(&self, disk: &Disk, stored: Option<&State>) -> Result<u32> {
        let geometry = &disk.geometry;
        let is_inodes = |index| {
            let block = disk.read(disk.store_block(index), BlockKind::Inodes);
            block.map(|block| block.header.kind == BlockKind::Inodes as u32)
        };
        let bitmap = stored_extent(disk, Bitmap::of_inodes(geometry))?;
        let marked = bitmap.map(|(_, end)| end.div_ceil(geometry.inodes_per_block()) as u32);
        let in_snapshots = self.by_epoch.values().map(|snapshot| snapshot.inode_blocks);
        let mut count = match (stored, bitmap, marked) {
            // The bitmap outvotes the counter only with the count of free inodes on its side.
            (Some(state), Some((set, _)), Some(marked))
                if state.rollback == Epoch(0)
                    && set == u64::from(geometry.inodes - state.free_inodes) =>
            {
                state.inode_blocks.max(marked)
            }
            (Some(state), ..) => state.inode_blocks,
            (None, _, Some(marked)) => in_snapshots
                .clone()
                .filter(|blocks| u64::from(*blocks) <= geometry.inode_store.blocks)
                .fold(marked, u32::max),
            (None, _, None) => {
                let (mut count, mut next) = (0, 0);
                while u64::from(next) < geometry.inode_store.blocks && next - count < LONGEST_GAP {
                    next += 1;
                    if is_inodes(next - 1)? {
                        count = next;
                    }
                }
                count
            }
        };
        let needed =
            in_snapshots.filter(|blocks| *blocks <= count).fold(marked.unwrap_or(0), u32::max);
        while count > needed && !is_inodes(count - 1)? {
            count -= 1;
        }
        Ok(count.max(1))
    }

    /// The live volume and the snapshots, newest first.
    pub fn moments(&self, state: &State) -> Vec<Moment> {
        let live = Moment { epoch: state.epoch, inode_blocks: state.inode_blocks, snapshot: None };
        let snapshots = self.by_epoch.iter().rev().map(|(&epoch, &value)| Moment {
            epoch,
            inode_blocks: value.inode_blocks,
            snapshot: Some(value),
        });
        [live].into_iter().chain(snapshots).collect()
    }
}
