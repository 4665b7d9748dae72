// SPDX-License-Identifier: GPL-2.0

//! What a crash leaves is not damage; rollback; and the work that a check takes.

use crate::forge::Forge;
use crate::sample::{assert_sound, build, exercise, many, mend, picture, with_snapshots};
use crate::sample::{Disk, Mounted, Picture};
use crate::watch::Watch;
use simplefs_engine::engine::format::LedgerTree;
use simplefs_engine::engine::{Change, Epoch, OpenError, Volume};
use simplefs_fsck::{check, repair, rollback, Failure};
use simplefs_host::{Contents, Host};
use std::sync::atomic::Ordering::Relaxed;

#[test]
fn sound_volumes_of_every_inode_size_are_clean() {
    for inode_size in [128, 256, 512, 1024] {
        assert_sound(&Mounted::format(256, inode_size).unmount());
        assert_sound(&build(inode_size, false));
        assert_sound(&build(inode_size, true));
    }
}

#[test]
fn a_crash_in_a_deletion_is_not_damage_and_a_repair_finishes_it() {
    let watch = Watch::new(&with_snapshots());
    let mounted = Mounted::new(watch.clone());
    mounted.0.truncate(&mounted.open("/data/sparse"), 10, &Change::default()).unwrap();
    mounted.remove("/etc/tagged");
    mounted.0.delete_snapshot(b"third").unwrap();
    mounted.0.delete_snapshot(b"first").unwrap();
    let mut unfinished = 0;
    for crash in watch.crashes() {
        let deleting = || Volume::open(Host::new(crash.disk.clone())).unwrap().state().deleting;
        unfinished += u32::from(deleting() > Epoch(0));
        let report = mend(&crash.disk);
        assert!(report.is_clean(), "after {} writes: {report}", crash.writes);
        assert_eq!(deleting(), Epoch(0));
    }
    assert!(unfinished > 0);
}

/// What rolling the sample back to `second` leaves.
fn rolled_back() -> Picture {
    let mut files = picture(&with_snapshots());
    files.retain(|path, _| path.starts_with("first") || path.starts_with("second"));
    let live = files.iter().filter_map(|(path, file)| Some((path.strip_prefix("second")?, file)));
    let live: Vec<_> = live.map(|(path, file)| (path.to_string(), file.clone())).collect();
    files.extend(live);
    files
}

fn is_unfinished(disk: &Disk) -> bool {
    Volume::open(Host::new(disk.clone())).err() == Some(OpenError::RollbackUnfinished)
}

#[test]
fn a_rollback_that_is_cut_short_is_finished_by_another_or_by_a_repair() {
    let (watch, expected) = (Watch::new(&with_snapshots()), rolled_back());
    rollback(watch.clone(), b"second").unwrap();
    assert!(picture(&watch.disk) == expected);
    assert_sound(&watch.disk);
    exercise(&watch.disk);

    let mut unfinished = 0;
    for crash in watch.crashes() {
        let report = check(crash.disk.clone()).unwrap();
        assert_eq!(report.is_clean(), !is_unfinished(&crash.disk), "{report}");
        unfinished += u32::from(!report.is_clean());
        if report.is_clean() || unfinished % 2 == 0 {
            rollback(crash.disk.clone(), b"second").unwrap();
        } else {
            assert_eq!(repair(crash.disk.clone()).unwrap().problems, report.problems);
        }
        assert_sound(&crash.disk);
        assert!(picture(&crash.disk) == expected, "after {} writes", crash.writes);
    }
    assert!(unfinished > 2);
}

#[test]
fn an_unfinished_rollback_survives_the_loss_of_either_record_of_the_copies() {
    for tree in [LedgerTree::Copies, LedgerTree::Retained] {
        let mounted = Mounted::new(with_snapshots());
        mounted.0.delete_snapshot(b"third").unwrap();
        mounted.0.begin_rollback(Epoch(2)).unwrap();
        let forge = Forge::new(&mounted.unmount());
        forge.empty(forge.ledger(tree));
        mend(&forge.disk);
        assert!(picture(&forge.disk) == rolled_back(), "{tree:?}");
    }
}

#[test]
fn a_rollback_refuses_damage_and_unknown_names_without_writing() {
    let disk = with_snapshots();
    assert!(matches!(rollback(disk.clone(), b"fourth"), Err(Failure::NoSnapshot)));
    assert!(disk.contents() == with_snapshots().contents());
    Forge::new(&disk).record("/etc/one", |record| record.links = 2);
    let before = disk.contents();
    assert!(matches!(rollback(disk.clone(), b"first"), Err(Failure::Damaged(_))));
    assert!(disk.contents() == before);
}

#[test]
fn a_snapshot_costs_a_check_only_the_blocks_that_differ() {
    const SNAPSHOTS: u32 = 40;
    let mounted = Mounted::format(32768, 1024);
    mounted.mkdir("/many");
    mounted.fill_many(8000);
    let blocks_read = || {
        mounted.0.checkpoint().unwrap();
        let watch = Watch::new(&mounted.disk());
        assert!(check(watch.clone()).unwrap().is_clean());
        watch.blocks_read.load(Relaxed)
    };
    let alone = blocks_read();
    for index in 0..SNAPSHOTS {
        mounted.snapshot(&index.to_string());
        mounted.remove(&many(index * 199));
    }
    let each = (blocks_read() - alone) / u64::from(SNAPSHOTS);
    assert!(alone > 2000 && each < 30, "{alone} blocks, and {each} for each snapshot");
}
