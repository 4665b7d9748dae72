// SPDX-License-Identifier: GPL-2.0

//! Reads all that a volume holds, through the calls that the module makes.

use crate::disk::Mounted;
use crate::model::{Frozen, Node, State, Tree, ZEROS};
use anyhow::{ensure, Context, Result};
use simplefs_engine::engine::{Epoch, FileBlock, FileKind, InodeNumber, Target, View};
use simplefs_host::{explain, Contents, Names};
use std::rc::Rc;

/// The named files, those in `unnamed`, and every snapshot.
pub(crate) fn observe(volume: &Mounted, unnamed: &[InodeNumber]) -> Result<State> {
    let live = read_tree(volume, View::Live, unnamed)?;
    let (mut snapshots, mut epoch) = (Vec::new(), Epoch(0));
    while let Some(snapshot) = volume.next_snapshot(epoch)? {
        epoch = snapshot.epoch;
        let tree = read_tree(volume, View::Snapshot(epoch), &[])
            .with_context(|| format!("reading snapshot {}", snapshot.name().escape_ascii()))?;
        let (name, created) = (snapshot.name().to_vec(), snapshot.created);
        snapshots.push(Rc::new(Frozen { name, created, tree }));
    }
    let has_checksums = volume.superblock().checksums().is_some();
    Ok(State { label: volume.label()?, has_checksums, live, snapshots })
}

fn read_tree(volume: &Mounted, view: View, unnamed: &[InodeNumber]) -> Result<Tree> {
    let mut tree = Tree::new();
    let roots = unnamed.iter().chain([&InodeNumber::ROOT]);
    let mut waiting: Vec<_> = roots.map(|number| (*number, None)).collect();
    while let Some((number, kind)) = waiting.pop() {
        if let std::collections::btree_map::Entry::Vacant(slot) = tree.entry(number) {
            let node = read_node(volume, view, number, |child, kind| {
                waiting.push((child, Some(kind)));
            });
            slot.insert(Rc::new(node.with_context(|| format!("reading inode {number}"))?));
        }
        ensure!(kind.is_none_or(|kind| tree[&number].is(kind)), "inode {number} has another type");
    }
    Ok(tree)
}

pub(crate) fn read_node(
    volume: &Mounted,
    view: View,
    number: InodeNumber,
    mut meet_child: impl FnMut(InodeNumber, FileKind),
) -> Result<Node> {
    let inode = volume.inode(view, number)?;
    let mut node = Node::new(inode.attributes());
    node.is_exempt = volume.is_exempt(&inode)?;
    let xattrs = volume.xattrs(&inode)?.into_iter();
    node.xattrs = xattrs.map(|(name, value)| (name.into(), value.into())).collect();
    if node.is(FileKind::Symlink) {
        node.target = volume.link_target(&inode)?;
    } else if node.is(FileKind::Directory) {
        for (name, entry) in volume.entries(&inode)? {
            meet_child(entry.inode, entry.kind);
            node.entries.push((name.into(), entry.inode));
        }
    } else if node.is(FileKind::Regular) {
        let mut rest = FileBlock(0)..FileBlock::at_or_after(node.attributes.size);
        while !rest.is_empty() {
            let mapping = volume.map(&inode, rest.clone())?;
            if let Target::Written(_) = mapping.target {
                let mut blocks = vec![ZEROS; mapping.blocks as usize];
                let read = volume.read_at(&inode, rest.start.offset(), blocks.as_flattened_mut());
                read.map_err(|error| explain(volume, error))?;
                for (index, block) in (rest.start.0..).zip(&blocks) {
                    node.set_block(index, Rc::new(*block));
                }
            }
            rest.start = mapping.range().end;
        }
    }
    Ok(node)
}
