// SPDX-License-Identifier: GPL-2.0

//! Puts what a commit did to each inode into words.

use super::history::{Contents, Difference, Items};
use super::paths::Link;
use super::words::{blocks, item, quoted, step, Story, Subject};
use crate::runs::{counted, numbered, Runs};
use simplefs_engine::engine::format::{BlobHeader, Extent, Field, InodeRecord, ItemKind, Key};
use simplefs_engine::engine::{Entry, FileBlock, FileKind, Geometry, InodeNumber};
use std::collections::BTreeSet;

/// An inode on one side of a commit.
#[derive(Clone, Copy)]
struct Version<'a> {
    record: Option<&'a InodeRecord>,
    items: &'a Items,
}

impl<'a> Version<'a> {
    fn of(contents: &'a Contents, inode: InodeNumber) -> Self {
        static NONE: Items = Items::new();
        Self {
            record: contents.inodes.get(&inode),
            items: contents.items.get(&inode).unwrap_or(&NONE),
        }
    }

    /// The items of `kind` that `other` does not have just so.
    fn unlike(self, other: Self, kind: ItemKind) -> impl Iterator<Item = (Key, &'a [u8])> {
        let own = self.items.range(kind.keys_from(0));
        own.filter(move |(key, value)| other.items.get(key) != Some(value))
            .map(|(key, value)| (*key, &value[..]))
    }
}

/// The names that a commit added and removed.
#[derive(Default)]
pub(super) struct Renaming {
    pub added: Vec<Link>,
    pub removed: Vec<Link>,
}

/// Tells of every inode that a commit changed.
pub(super) fn tell(story: &mut Story, difference: &Difference, geometry: &Geometry) -> Renaming {
    let Difference { before, after, .. } = difference;
    let touched =
        |side: &Contents| Vec::from_iter(side.inodes.keys().chain(side.items.keys()).copied());
    let mut renaming = Renaming::default();
    for inode in BTreeSet::from_iter([touched(before), touched(after)].concat()) {
        let (old, new) = (Version::of(before, inode), Version::of(after, inode));
        let mut teller = Teller { story, geometry, inode, old, new };
        let is_same = old.record.map(|old| old.generation) == new.record.map(|new| new.generation);
        if old.record.is_some() && !is_same {
            teller.say("deleted");
        }
        if let Some(record) = new.record.filter(|_| !is_same) {
            teller.say(creation(record));
        }
        renaming.removed.extend(teller.names(old, new, "removed"));
        renaming.added.extend(teller.names(new, old, "added"));
        teller.extents();
        teller.blobs();
        teller.nodes(before, after, "dropped");
        teller.nodes(after, before, "gained");
        if let (Some(old), Some(new), true) = (old.record, new.record, is_same) {
            story.say_changed(Subject::Inode(inode), differences(old, new));
        }
    }
    renaming
}

struct Teller<'a> {
    story: &'a mut Story,
    geometry: &'a Geometry,
    inode: InodeNumber,
    old: Version<'a>,
    new: Version<'a>,
}

impl Teller<'_> {
    fn say(&mut self, text: impl Into<String>) {
        self.story.say(Subject::Inode(self.inode), text);
    }

    fn names(&mut self, side: Version<'_>, other: Version<'_>, verb: &str) -> Vec<Link> {
        let mut links = Vec::new();
        for (key, value) in side.unlike(other, ItemKind::Entry) {
            let Ok((entry, name)) = Entry::parse(&item(key, value), self.geometry) else {
                self.say(format!("{verb} a damaged entry"));
                continue;
            };
            self.say(format!("{verb} the name {} for inode {}", quoted(name), entry.inode));
            links.push(Link { inode: entry.inode, directory: self.inode, name: name.to_vec() });
        }
        links
    }

    fn extents(&mut self) {
        let parse = |side: Version<'_>, other| -> Vec<Extent> {
            let items = side.unlike(other, ItemKind::Extent);
            items
                .filter_map(|(key, value)| Extent::parse(&item(key, value), self.geometry).ok())
                .collect()
        };
        let (old, new) = (parse(self.old, self.new), parse(self.new, self.old));
        let file_blocks = |extent: &Extent| numbered("file block", extent.start.0..extent.end().0);
        for extent in subtract(&old, &new, |_, _| true) {
            self.say(format!("unmapped {} from {}", file_blocks(&extent), blocks(extent.region)));
        }
        for extent in subtract(&new, &old, |one, other| one.unwritten == other.unwritten) {
            let state = if extent.unwritten { ", unwritten" } else { "" };
            self.say(format!(
                "mapped {} to {}{state}",
                file_blocks(&extent),
                blocks(extent.region)
            ));
        }
    }

    /// Tells of attributes and of a link's target, whose parts share the major half of their keys.
    fn blobs(&mut self) {
        let (old, new) = (self.old, self.new);
        for kind in [ItemKind::Symlink, ItemKind::Xattr] {
            let parts = old.unlike(new, kind).chain(new.unlike(old, kind));
            for key in BTreeSet::from_iter(parts.map(|(key, _)| Key::new(key.major, 0))) {
                self.say(match (kind, blob(old, key), blob(new, key)) {
                    (ItemKind::Symlink, _, None) => continue,
                    (ItemKind::Symlink, _, Some((_, start, length))) => {
                        let more = if start.len() < length as usize { "..." } else { "" };
                        format!("set the target {}{more}", quoted(start))
                    }
                    (_, _, Some((name, _, length))) => {
                        format!(
                            "set the attribute {} to {}",
                            quoted(name),
                            counted(length.into(), "byte")
                        )
                    }
                    (_, Some((name, ..)), None) => {
                        format!("removed the attribute {}", quoted(name))
                    }
                    (_, None, None) => "changed part of a long attribute".into(),
                });
            }
        }
    }

    fn nodes(&mut self, side: &Contents, other: &Contents, verb: &str) {
        let own = side.nodes_of(self.inode).filter(|at| !other.nodes.contains_key(at));
        for run in Runs::from_iter(own.map(|at| at.0..(at + 1).0)).iter() {
            let nodes = counted(run.end - run.start, "tree node");
            self.say(format!("{verb} {nodes} at {}", numbered("block", run)));
        }
    }
}

/// The name, the start of the value, and the value's length.
fn blob(version: Version<'_>, key: Key) -> Option<(&[u8], &[u8], u32)> {
    let (header, rest) = BlobHeader::split(version.items.get(&key)?)?;
    let (name, start) = rest.split_at_checked(header.name_length.into())?;
    Some((name, start, header.value_length))
}

/// The parts of `extents` that no extent of `others`, if `alike`, maps to the same blocks.
fn subtract(
    extents: &[Extent],
    others: &[Extent],
    alike: fn(&Extent, &Extent) -> bool,
) -> Vec<Extent> {
    let shift = |extent: &Extent| extent.region.start.0.wrapping_sub(extent.start.0);
    let file_blocks = |extent: &Extent| extent.start.0..extent.end().0;
    let mut parts = Vec::new();
    for extent in extents {
        let same = others[others.partition_point(|other| other.end() <= extent.start)..]
            .iter()
            .take_while(|other| other.start < extent.end())
            .filter(|other| shift(other) == shift(extent) && alike(extent, other));
        let rest = Runs::from_iter([file_blocks(extent)]).without(&same.map(file_blocks).collect());
        parts
            .extend(rest.iter().map(|run| extent.within(FileBlock(run.start)..FileBlock(run.end))));
    }
    parts
}

fn creation(record: &InodeRecord) -> String {
    let kind = match FileKind::from_mode(record.mode) {
        Some(FileKind::Regular) => format!("a file of {}", counted(record.size, "byte")),
        Some(FileKind::Directory) => "a directory".into(),
        Some(FileKind::Symlink) => "a symbolic link".into(),
        Some(FileKind::Fifo) => "a FIFO".into(),
        Some(FileKind::Socket) => "a socket".into(),
        Some(FileKind::CharDevice | FileKind::BlockDevice) => "a device".into(),
        None => "a file of unknown type".into(),
    };
    format!("created {kind}, mode {}, owner {}", permissions(record), owner(record))
}

fn permissions(record: &InodeRecord) -> String {
    format!("{:o}", record.mode & !FileKind::MODE_MASK)
}

fn owner(record: &InodeRecord) -> String {
    format!("{}:{}", record.uid, record.gid)
}

fn differences(old: &InodeRecord, new: &InodeRecord) -> impl Iterator<Item = Option<String>> {
    let size = if new.is(FileKind::Directory) { "entries" } else { "size" };
    let truncating = |record: &InodeRecord| record.has(InodeRecord::TRUNCATING);
    [
        step(size, old.size, new.size),
        step("links", old.links, new.links),
        step("mode", permissions(old), permissions(new)),
        step("owner", owner(old), owner(new)),
        step("flags", format!("{:#x}", old.flags), format!("{:#x}", new.flags)),
        step("parent", old.parent(), new.parent()),
        step("truncating", truncating(old), truncating(new)),
        (old.atime != new.atime).then(|| "atime".into()),
        (old.mtime != new.mtime).then(|| "mtime".into()),
        (old.ctime != new.ctime).then(|| "ctime".into()),
    ]
    .into_iter()
}
