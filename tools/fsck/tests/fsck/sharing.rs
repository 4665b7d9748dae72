// SPDX-License-Identifier: GPL-2.0

//! Damage that many snapshots share is repaired once, and stays shared.

use crate::forge::Forge;
use crate::sample::{fork, many, read_path, Disk, Mounted};
use crate::watch::Watch;
use simplefs_engine::engine::format::Features;
use simplefs_engine::engine::format::ItemKind::{Entry, Extent, NameHash};
use simplefs_fsck::{check, repair};
use std::sync::atomic::Ordering::Relaxed;

const SNAPSHOTS: u64 = 1000;

type Damage = (&'static str, fn(&Forge));

/// A large directory and a file, with `work` done after each snapshot.
fn sample(work: impl Fn(&Mounted, u64)) -> Disk {
    let mounted = Mounted::format_with(32768, 128, None, Features::NONE);
    mounted.mkdir("/many");
    mounted.fill_many(4000);
    mounted.scatter("/file", 300);
    for index in 0..SNAPSHOTS {
        mounted.snapshot(&format!("s{index}"));
        work(&mounted, index);
    }
    mounted.unmount()
}

/// Requires at most ten times the reads of a check, and `most_blocks` more blocks.
fn repair_each(disk: &Disk, most_blocks: u64) {
    let damages: [Damage; 7] = [
        ("a bit", |f| f.scratch(f.item("/many", Entry, 2000).block, |own| own[4000] ^= 1)),
        ("a leaf of entries", |f| f.zero(f.item("/many", Entry, 2000).block)),
        ("a leaf of the index", |f| f.zero(f.item("/many", NameHash, 2000).block)),
        ("an inner node", |f| f.zero(f.inner_node("/file"))),
        ("a leaf of extents", |f| f.zero(f.item("/file", Extent, 150).block)),
        ("a garbled leaf of extents", |f| f.spoil(f.item("/file", Extent, 150).block)),
        ("a block of inodes", |f| f.zero(f.place(&many(2000)).0)),
    ];
    let watch = Watch::new(disk);
    let free = check(watch.clone()).unwrap().usage.unwrap().free_blocks;
    let checked = watch.blocks_read.load(Relaxed);
    for (name, damage) in damages {
        let forge = Forge::new(&fork(disk));
        damage(&forge);
        let watch = Watch::new(&forge.disk);
        let report = repair(watch.clone()).unwrap();
        let (read, left) = (watch.blocks_read.load(Relaxed), report.usage.unwrap().free_blocks);
        let figures =
            format!("{name}: {read} reads, {checked} in a check; {free} blocks free, then {left}");
        println!("{figures}");
        assert!(
            report.is_repaired && read <= 10 * checked && left + most_blocks >= free,
            "{figures}"
        );
        assert!(report.problems.len() < 500, "{name}: {} problems", report.problems.len());
        for view in ["", "s0", "s500", "s999"] {
            let path = format!("{view}{}", many(3000));
            assert!(read_path(&watch.disk, &path).is_some(), "{name}: {path}");
        }
    }
}

#[test]
fn when_the_snapshots_are_alike() {
    repair_each(&sample(|_, _| {}), 40);
}

#[test]
fn when_the_damaged_directory_differs_in_each() {
    let disk = sample(|mounted, index| drop(mounted.file(&format!("/many/new-{index}"), 0)));
    // Each version of the directory needs an inner node of its own.
    repair_each(&disk, SNAPSHOTS + 100);
}
