// SPDX-License-Identifier: GPL-2.0

//! Gives a tree its inodes and blocks.
//!
//! Names come first and contents second, so that directories lie together and files end to end.
//! Blocks are mapped before they are written, which is safe only as the volume is not published.

use crate::copy::{Job, Summed};
use crate::recipe::StagedVolume;
use crate::staging::Staging;
use anyhow::{Context, Result};
use simplefs_engine::engine::{
    self, Error, Inode, InodeNumber, Timestamp, View, Writer, XattrMode,
};
use simplefs_host::{escape, Host};
use simplefs_pack::{Content, NodeId, Tree};

/// Creates everything in `tree`, and returns the copying that will fill the files.
pub(crate) fn lay_out(volume: &StagedVolume, tree: &Tree, now: Timestamp) -> Result<Vec<Job>> {
    let order = tree.reachable();
    let mut numbers = vec![InodeNumber::default(); tree.nodes.len()];
    numbers[Tree::ROOT] = InodeNumber::ROOT;
    let root = volume.inode(View::Live, InodeNumber::ROOT)?;
    for (name, value) in &tree.nodes[Tree::ROOT].xattrs {
        volume.set_xattr(&root, name, Some(value), XattrMode::Either, &Default::default())?;
    }
    drop(root);

    for &id in &order {
        let Content::Directory(children) = &tree.nodes[id].content else { continue };
        let directory = volume.inode(View::Live, numbers[id])?;
        for (name, &child) in children {
            let made = match numbers[child] {
                InodeNumber(0) => tree.nodes[child].create(volume, &directory, Some(name), now),
                linked => volume.inode(View::Live, linked).and_then(|inode| {
                    volume.link(&directory, name, &inode, now)?;
                    Ok(inode)
                }),
            };
            numbers[child] = made.with_context(|| escape(&tree.path_of(child)))?.number();
        }
    }

    let mut jobs = Vec::new();
    for &id in &order {
        let inode = volume.inode(View::Live, numbers[id])?;
        finish(volume, tree, id, &inode, &mut jobs).with_context(|| escape(&tree.path_of(id)))?;
    }
    volume.checkpoint()?;
    Ok(jobs)
}

/// Places a file's blocks, and sets the attributes that creating names disturbed.
fn finish(
    volume: &StagedVolume,
    tree: &Tree,
    node: NodeId,
    inode: &Inode<Host<Staging>>,
    jobs: &mut Vec<Job>,
) -> engine::Result {
    let change = tree.nodes[node].attributes();
    let Content::File(file) = &tree.nodes[node].content else {
        return volume.set_attributes(inode, &change);
    };
    for mut range in file.block_ranges() {
        while !range.is_empty() {
            let placement = volume.place(inode, range.clone(), Writer::Direct)?;
            let placement = placement.ok_or(Error::Invalid)?;
            let end = range.end.min(range.start + placement.blocks);
            let (from, to, blocks) = (range.start, placement.block, end - range.start);
            let bytes = from.offset()..end.offset().min(file.size);
            if volume.has_checksums(inode) {
                // The true ones are known only once the contents have been copied.
                volume.complete_checksummed_write(inode, bytes, &vec![0; blocks as usize])?;
            } else {
                volume.complete_write(inode, bytes, None)?;
            }
            jobs.push(Job { node, inode: inode.number(), from, to, blocks });
            range.start = end;
        }
    }
    volume.grow(inode, file.size, &change)?;
    volume.release(inode)
}

/// Gives the files the checksums of what was copied, in an order that no thread's speed affects.
pub(crate) fn record_checksums(volume: &StagedVolume, mut copied: Vec<Summed>) -> engine::Result {
    copied.sort_unstable_by_key(|(job, _)| (job.inode.0, job.from));
    copied.iter().try_for_each(|(job, checksums)| {
        volume.replace_checksums(&volume.inode(View::Live, job.inode)?, job.from, checksums)
    })
}
