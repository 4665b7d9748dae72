// SPDX-License-Identifier: GPL-2.0

//! Puts what a commit did to the volume as a whole into words.

use super::history::{Contents, Difference};
use crate::runs::{counted, numbered, Runs};
use simplefs_engine::engine::format::{
    Field, Item, Key, Reference, ReferenceValue, Retained, RetainedValue, SnapshotValue, State,
};
use simplefs_engine::engine::{BlockNumber, Geometry, InodeNumber, Region, Result, Snapshot};
use simplefs_host::escape;
use std::fmt::Display;

/// What a change is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Inode(InodeNumber),
    /// A part of the volume, by name.
    Part(&'static str),
}

/// The changes of one commit. The first word of each is a verb, which JSON calls its action.
#[derive(Default)]
pub(super) struct Story(pub Vec<(Subject, String)>);

impl Story {
    pub fn say(&mut self, subject: Subject, text: impl Into<String>) {
        self.0.push((subject, text.into()));
    }

    /// Says in one change which of some values are different, if any is.
    pub fn say_changed(&mut self, subject: Subject, values: impl Iterator<Item = Option<String>>) {
        let changed = Vec::from_iter(values.flatten());
        if !changed.is_empty() {
            self.say(subject, format!("changed {}", changed.join(", ")));
        }
    }

    /// Tells of everything but inodes and their trees.
    pub fn tell_of_volume(&mut self, difference: &Difference, geometry: &Geometry) {
        let Difference { before, after, unknown, checksums, data } = difference;
        self.tell_of_bitmap("inode bitmap", "inode", &before.used_inodes, &after.used_inodes);
        self.tell_of_bitmap("block bitmap", "block", &before.used_blocks, &after.used_blocks);
        for at in data {
            self.say(Subject::Part("file data"), format!("overwrote block {at} through the log"));
        }
        for at in checksums {
            self.say(Subject::Part("checksums"), format!("stored checksums in block {at}"));
        }
        self.tell_of_ledger(before, after, "removed", geometry);
        self.tell_of_ledger(after, before, "added", geometry);
        if let (Some(old), Some(new)) = (before.state, after.state) {
            self.tell_of_state(&old, &new);
        }
        if let Some(label) = after.label.filter(|_| after.label != before.label) {
            self.say(
                Subject::Part("superblock"),
                format!("set the label {}", quoted(label.as_bytes())),
            );
        }
        for at in unknown {
            let why = "whose earlier contents are damaged or already overwritten";
            self.say(Subject::Part("unknown"), format!("changed block {at}, {why}"));
        }
    }

    fn tell_of_bitmap(&mut self, name: &'static str, noun: &str, before: &Runs, after: &Runs) {
        for (verb, runs) in [("allocated", after.without(before)), ("freed", before.without(after))]
        {
            for run in runs.iter() {
                self.say(Subject::Part(name), format!("{verb} {}", numbered(noun, run)));
            }
        }
    }

    /// Tells of the records that `side` has and `other` lacks.
    fn tell_of_ledger(
        &mut self,
        side: &Contents,
        other: &Contents,
        verb: &str,
        geometry: &Geometry,
    ) {
        for (key, value) in side.ledger.difference(&other.ledger) {
            let record = ledger_record(&item(*key, value), geometry);
            let record = record.unwrap_or_else(|_| "a damaged record".into());
            self.say(Subject::Part("ledger"), format!("{verb} {record}"));
        }
    }

    fn tell_of_state(&mut self, old: &State, new: &State) {
        let values = [
            step("free blocks", old.free_blocks, new.free_blocks),
            step("free inodes", old.free_inodes, new.free_inodes),
            step("initialised inode blocks", old.inode_blocks, new.inode_blocks),
            step("tallest tree", old.tallest, new.tallest),
            step("epoch", old.epoch, new.epoch),
            step("newest snapshot", old.latest, new.latest),
            step("snapshot being deleted", old.deleting, new.deleting),
            step("snapshot being restored", old.rollback, new.rollback),
        ];
        self.say_changed(Subject::Part("state"), values.into_iter());
    }
}

/// Each tree of the ledger has values of a length of its own.
fn ledger_record(item: &Item<'_>, geometry: &Geometry) -> Result<String> {
    let Key { major, minor } = item.key;
    Ok(match item.value.len() {
        0 => format!("the orphan record of inode {major}"),
        ReferenceValue::SIZE => {
            let Reference { region, count } = Reference::parse(item, geometry)?;
            format!("a count of {} to {}", counted(count, "reference"), blocks(region))
        }
        SnapshotValue::SIZE => {
            format!("the snapshot {} of epoch {major}", quoted(Snapshot::parse(item)?.name()))
        }
        RetainedValue::SIZE => {
            let Retained { region, birth, death, .. } = Retained::parse(item, geometry)?;
            let epochs = numbered("epoch", birth.0.into()..death.0.into());
            format!("a hold on {} for snapshots of {epochs}", blocks(region))
        }
        _ => {
            let copy: BlockNumber = item.decode()?;
            format!("a copy at block {copy} of what block {major} held before epoch {minor}")
        }
    })
}

/// An item whose block does not matter.
pub(super) fn item(key: Key, value: &[u8]) -> Item<'_> {
    Item { key, value, block: BlockNumber(0) }
}

/// `name old -> new`, unless the two are equal.
pub(super) fn step<T: PartialEq + Display>(name: &str, old: T, new: T) -> Option<String> {
    (old != new).then(|| format!("{name} {old} -> {new}"))
}

pub(super) fn blocks(region: Region) -> String {
    numbered("block", region.start.0..region.end().0)
}

pub(super) fn quoted(name: &[u8]) -> String {
    format!("\"{}\"", escape(name))
}
