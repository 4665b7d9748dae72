// SPDX-License-Identifier: GPL-2.0

//! The difference between a tree's sound leaves and what the tree should hold.

use super::inode::Job;
use super::nodes::{Builder, Pairs, Root};
use crate::check::ledger::Items;
use crate::check::strays::items_of;
use crate::check::summary::Summary;
use crate::check::versions::{Moment, Versions};
use crate::plan::Salvaged;
use simplefs_engine::engine::format::{BlockKind, Field, InodeRecord, Key};
use simplefs_engine::engine::{BlockNumber, Epoch, Error, FileKind, Result};
use std::collections::HashMap;
use std::ops::RangeInclusive;

struct Leaf {
    home: BlockNumber,
    keys: RangeInclusive<Key>,
    since: Epoch,
}

/// The leaves of one view's tree that could stay as they are.
#[derive(Default)]
pub(super) struct Leaves {
    in_order: Vec<Leaf>,
    /// Their data blocks, entries and subdirectories.
    totals: [u64; 3],
}

impl Leaves {
    pub fn sound(all: Vec<(BlockNumber, Summary)>) -> Self {
        let mut this = Self::default();
        for (home, summary) in all {
            let is_sound = summary.damage.is_none() && summary.level == 0;
            let follows = |(first, _): &(Key, Key)| {
                this.in_order.last().is_none_or(|own| own.keys.end() < first)
            };
            if let Some((first, last)) = summary.keys.filter(|keys| is_sound && follows(keys)) {
                this.in_order.push(Leaf { home, keys: first..=last, since: summary.since });
                let own = [summary.blocks - 1, summary.entries, summary.subdirectories];
                this.totals =
                    std::array::from_fn(|index| this.totals[index].wrapping_add(own[index]));
            }
        }
        this
    }

    pub fn is_empty(&self) -> bool {
        self.in_order.is_empty()
    }
}

/// What a version of a leaf becomes.
struct Patched {
    since: Epoch,
    removed: usize,
    items: Pairs,
    /// The nodes that hold those, once there are any.
    nodes: Option<Pairs>,
}

pub(super) struct Patch {
    removed: Items,
    added: Items,
    pub changes_items: bool,
    /// The record of the view that it was made for, before and after.
    records: (InodeRecord, InodeRecord),
    /// What it adds to [`Leaves::totals`], modulo 2^64.
    growth: [u64; 3],
    patched: HashMap<BlockNumber, Patched>,
}

impl Patch {
    /// What makes `inode` of `leaves`.
    pub fn new(versions: Versions, job: &Job, inode: Salvaged, leaves: &Leaves) -> Result<Self> {
        let (mut added, mut removed) = (inode.items(versions.disk), Items::new());
        let changes_items = added != inode.old_items;
        for leaf in &leaves.in_order {
            let block = versions.resolve(job.moment, leaf.home, BlockKind::Node)?.block;
            for item in items_of(&block) {
                match added.remove(&item.key) {
                    Some(value) if value == item.value => {}
                    other => {
                        added.extend(other.map(|value| (item.key, value)));
                        removed.insert(item.key, item.value.into());
                    }
                }
            }
        }
        let new = inode.record();
        let totals = [new.blocks, inode.names.len() as u64, inode.subdirectories()];
        let growth = std::array::from_fn(|index| totals[index].wrapping_sub(leaves.totals[index]));
        let (records, patched) = ((inode.record, new), HashMap::new());
        let mut this = Self { removed, added, changes_items, records, growth, patched };
        this.read(versions, job.moment, leaves)?.then_some(this).ok_or(Error::Invalid)
    }

    /// Whether another view's `record` needs no more than what [`Patch::record`] does.
    pub fn suits(&self, record: &InodeRecord) -> bool {
        let (old, new) = &self.records;
        let essence = |own: &InodeRecord| (own.mode, own.status, own.flags, own.generation);
        let keeps_size = new.is(FileKind::Directory) || new.size == old.size;
        essence(record) == essence(old) && keeps_size && record.check().is_ok()
    }

    fn touches(&self, leaf: &Leaf) -> bool {
        [&self.removed, &self.added].iter().any(|own| own.range(leaf.keys.clone()).next().is_some())
    }

    /// Reads those of `leaves` that it changes. Returns whether it applies to them.
    pub fn read(&mut self, versions: Versions, moment: &Moment, leaves: &Leaves) -> Result<bool> {
        let mut removed = 0;
        for leaf in &leaves.in_order {
            if !self.touches(leaf) {
                self.patched.remove(&leaf.home);
                continue;
            }
            if self.patched.get(&leaf.home).is_none_or(|own| own.since > moment.epoch) {
                let block = versions.resolve(moment, leaf.home, BlockKind::Node)?.block;
                let is_removed =
                    |key, value| self.removed.get(&key).is_some_and(|own| own == value);
                let (gone, kept): (Vec<_>, Vec<_>) =
                    items_of(&block).partition(|own| is_removed(own.key, own.value));
                let added =
                    self.added.range(leaf.keys.clone()).map(|(key, value)| (*key, value.clone()));
                let mut items: Pairs =
                    kept.iter().map(|own| (own.key, own.value.into())).chain(added).collect();
                items.sort_by_key(|(key, _)| *key);
                if items.windows(2).any(|pair| pair[0].0 == pair[1].0) {
                    return Ok(false);
                }
                let patched =
                    Patched { since: leaf.since, removed: gone.len(), items, nodes: None };
                self.patched.insert(leaf.home, patched);
            }
            removed += self.patched[&leaf.home].removed;
        }
        Ok(removed == self.removed.len())
    }

    /// The homes of those of `leaves`, which it has read, that stay.
    pub fn untouched<'a>(&'a self, leaves: &'a Leaves) -> impl Iterator<Item = BlockNumber> + 'a {
        leaves.in_order.iter().map(|leaf| leaf.home).filter(|home| !self.patched.contains_key(home))
    }

    /// Builds the tree of `leaves`, which it has read.
    pub fn build(&mut self, leaves: &Leaves, builder: &mut Builder, root: Root) -> Result {
        let mut added = self.added.iter().map(|(key, value)| (*key, value.clone())).peekable();
        if leaves.is_empty() {
            return builder.finish(0, added.collect(), root);
        }
        let mut children = Pairs::new();
        for leaf in &leaves.in_order {
            let before: Pairs =
                std::iter::from_fn(|| added.next_if(|own| own.0 < *leaf.keys.start())).collect();
            children.extend(builder.pack(0, &before)?);
            while added.next_if(|own| leaf.keys.contains(&own.0)).is_some() {}
            match self.patched.get_mut(&leaf.home) {
                None => children.push((*leaf.keys.start(), leaf.home.encode().into())),
                Some(Patched { nodes: Some(nodes), .. }) => children.extend(builder.reuse(nodes)),
                Some(Patched { items, nodes, .. }) => {
                    children.extend(nodes.insert(builder.pack(0, &std::mem::take(items))?).clone());
                }
            }
        }
        children.extend(builder.pack(0, &added.collect::<Pairs>())?);
        builder.finish((!children.is_empty()).into(), children, root)
    }

    /// The record for the tree of `leaves`, which has `nodes` nodes once it is patched.
    pub fn record(&self, job: &Job, leaves: &Leaves, nodes: u64) -> InodeRecord {
        let (own, (old, new)) = (&job.slot.record, &self.records);
        let [data, entries, subdirectories] =
            std::array::from_fn(|index| leaves.totals[index].wrapping_add(self.growth[index]));
        let mut record = if own == old || leaves.is_empty() {
            *new
        } else {
            let next_position = own.next_position.max(new.next_position);
            InodeRecord {
                mode: new.mode,
                status: new.status,
                flags: new.flags,
                next_position,
                ..*own
            }
        };
        record.blocks = data.wrapping_add(nodes);
        if record.is(FileKind::Directory) {
            (record.size, record.links) = (entries, (subdirectories as u32).wrapping_add(2));
            record.parent_or_device = job.order.parent.map_or(record.parent_or_device, |own| own.0);
        } else {
            if record.is(FileKind::Regular) {
                record.set_exempt(InodeRecord { mode: record.mode, ..*own }.is_exempt());
            }
            record.links = (i64::from(own.links) + job.order.links).max(1) as u32;
        }
        record
    }
}
