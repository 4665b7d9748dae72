// SPDX-License-Identifier: GPL-2.0

//! What has lost its parent is found by its header, and what only looks like it is not.

use crate::forge::Forge;
use crate::sample::{
    changed, exercise, fork, many, mend, picture, with_snapshots, Disk, Mounted, NOW,
};
use crate::watch::Watch;
use simplefs_engine::engine::format::{LedgerTree, BODY, SNAPSHOT_LIST_COPY_ROOT};
use simplefs_engine::engine::{Change, FileBlock};
use simplefs_fsck::{check, repair, set_snapshot_list_copy};
use simplefs_host::{Contents, Device};

fn assert_loses_nothing(disk: &Disk, damage: impl FnOnce(&Forge)) {
    let (before, forge) = (picture(disk), Forge::new(&fork(disk)));
    damage(&forge);
    let watch = Watch::new(&forge.disk);
    repair(watch.clone()).unwrap();
    let report = mend(&forge.disk);
    assert!(
        picture(&forge.disk) == before,
        "{:?}\n{report}",
        changed(&before, &picture(&forge.disk))
    );
    exercise(&forge.disk);
    for crash in watch.crashes() {
        repair(crash.disk.clone()).unwrap();
        assert!(picture(&crash.disk) == before, "after {} writes of\n{report}", crash.writes);
    }
}

#[test]
fn the_nodes_of_an_earlier_file_and_of_snapshots_stay_out() {
    let mounted = Mounted::format(2048, 128);
    mounted.scatter("/earlier", 400);
    let number = mounted.open("/earlier").number();
    mounted.snapshot("kept");
    mounted.stamp("/earlier", 1, "copied aside");
    mounted.remove("/earlier");
    mounted.scatter("/freed", 400);
    mounted.remove("/freed");
    mounted.scatter("/file", 300);
    assert_eq!(mounted.open("/file").number(), number);
    mounted.snapshot("later");
    mounted.0.truncate(&mounted.open("/file"), 280 * 4096, &Change::default()).unwrap();
    assert_loses_nothing(&mounted.unmount(), |forge| forge.zero(forge.inner_node("/file")));
}

#[test]
fn a_freed_leaf_in_preallocated_blocks_stays_out() {
    let mounted = Mounted::format(2048, 128);
    mounted.scatter("/earlier", 400);
    mounted.remove("/earlier");
    let mounted = Mounted::new(mounted.unmount());
    let file = mounted.file("/file", 0);
    mounted.0.preallocate(&file, FileBlock(1000)..FileBlock(2200)).unwrap();
    (0..200).for_each(|index| mounted.stamp("/file", 2 * index + 3000, "own"));
    mounted.0.truncate(&mounted.open("/file"), 4000 * 4096, &Change::default()).unwrap();
    assert_loses_nothing(&mounted.unmount(), |forge| forge.zero(forge.inner_node("/file")));
}

#[test]
fn a_tree_of_three_levels_is_found_below_its_top() {
    let mounted = Mounted::format(2048, 128);
    mounted.mkdir("/big");
    let (directory, file) = (mounted.open("/big"), mounted.file("/file", 0));
    for index in 0..2600 {
        mounted.0.link(&directory, format!("{index:0250}").as_bytes(), &file, NOW).unwrap();
    }
    let forge = Forge::new(&mounted.unmount());
    let (before, top) = (picture(&forge.disk), forge.inner_node("/big"));
    assert_eq!(forge.get::<u16>(top, BODY.start), 2);
    forge.zero(top);
    mend(&forge.disk);
    assert!(picture(&forge.disk) == before);
}

#[test]
fn files_with_nodes_outlive_their_block_of_inodes() {
    let mounted = Mounted::format(2048, 1024);
    ["/a", "/b", "/c"].into_iter().for_each(|path| drop(mounted.file(path, 0)));
    mounted.scatter("/file", 200);
    mounted.mkdir("/many");
    mounted.fill_many(100);
    let forge = Forge::new(&mounted.unmount());
    let before = picture(&forge.disk);
    for (at, _) in ["/file", "/many"].map(|path| forge.place(path)) {
        forge.zero(at);
    }
    mend(&forge.disk);
    let after = picture(&forge.disk);
    // The directory's first three files were in its block.
    assert_eq!(changed(&before, &after), ["/file", "/many", &many(0), &many(1), &many(2)]);
    assert!(after["/file"].data == before["/file"].data);
    assert_eq!([after["/file"].mode & 0o777, after["/many"].mode & 0o777], [0o600, 0o700]);
}

#[test]
fn a_lost_state_block_is_restored_from_its_copy() {
    assert_loses_nothing(&with_snapshots(), |forge| forge.zero(forge.geometry.state));
}

#[test]
fn a_stale_copy_of_the_state_block_is_not_used() {
    let forge = Forge::new(&with_snapshots());
    let stale = forge.read(forge.state_copy());
    assert!(forge.metadata().contains(&forge.state_copy()));
    let mounted = Mounted::new(forge.disk.clone());
    mounted.file("/newer", 9000);
    mounted.unmount();
    forge.disk.write(forge.state_copy(), &stale).unwrap();
    forge.zero(forge.geometry.state);
    assert!(!mend(&forge.disk).to_string().contains("restore its copy"));
    assert_eq!(picture(&forge.disk)["/newer"].size, 9000);
}

#[test]
fn snapshots_outlive_a_state_block_that_held_all_their_records() {
    let mounted = Mounted::format(512, 256);
    mounted.scatter("/report", 8);
    for day in ["mon", "tue", "wed"] {
        mounted.snapshot(day);
        mounted.stamp("/report", 0, day);
        mounted.file(&format!("/{day}"), 10);
    }
    mounted.0.delete_snapshot(b"tue").unwrap();
    let forge = Forge::new(&mounted.unmount());
    let rename = |path: String| match path.split_at_checked(3) {
        Some(("mon", rest)) => format!("recovered-1{rest}"),
        Some(("wed", rest)) => format!("recovered-3{rest}"),
        _ => path,
    };
    let expected = picture(&forge.disk).into_iter().map(|(path, file)| (rename(path), file));
    assert_eq!(forge.get::<u16>(forge.geometry.state, LedgerTree::Retained.root().start), 0);
    forge.zero(forge.state_copy());
    forge.zero(forge.geometry.state);
    let report = mend(&forge.disk);
    assert!(picture(&forge.disk) == expected.collect(), "{report}");
    exercise(&forge.disk);
}

#[test]
fn either_list_of_snapshots_rebuilds_the_other() {
    let disk = with_snapshots();
    set_snapshot_list_copy(disk.clone(), true).unwrap();
    for root in [LedgerTree::Snapshots.root(), SNAPSHOT_LIST_COPY_ROOT] {
        let forge = Forge::new(&fork(&disk));
        forge.empty((forge.geometry.state, root.clone()));
        assert!(!check(forge.disk.clone()).unwrap().needs_consent);
        assert_loses_nothing(&disk, |own| own.empty((own.geometry.state, root)));
    }
}

#[test]
fn the_second_list_comes_and_goes_whenever_the_power_is_cut() {
    let mounted = Mounted::new(with_snapshots());
    (0..8).for_each(|index| mounted.snapshot(&format!("more{index}")));
    let mut disk = mounted.unmount();
    let before = picture(&disk);
    let free = |disk: &Disk| check(disk.clone()).unwrap().usage.unwrap().free_blocks;
    for is_on in [true, false] {
        let watch = Watch::new(&disk);
        set_snapshot_list_copy(watch.clone(), is_on).unwrap();
        assert!(check(watch.disk.clone()).unwrap().is_clean());
        assert_eq!(free(&watch.disk) < free(&disk), is_on);
        for crash in watch.crashes() {
            assert!(picture(&crash.disk) == before, "after {} writes", crash.writes);
            let used = fork(&crash.disk);
            let mounted = Mounted::new(used.clone());
            mounted.0.delete_snapshot(b"more3").unwrap();
            mounted.unmount();
            for disk in [used, crash.disk] {
                let report = mend(&disk);
                assert!(!report.needs_consent, "after {} writes: {report}", crash.writes);
            }
        }
        disk = watch.disk.clone();
        exercise(&disk);
    }
}
