// SPDX-License-Identifier: GPL-2.0

//! The table of checksums: damage to it, repairs that move data, and switching it on and off.

use crate::forge::Forge;
use crate::sample::{assert_sound, build_with, changed, exercise, fork, mend, names, picture};
use crate::sample::{read_path, with_snapshots, Disk, Mounted, BLOCKS};
use crate::watch::Watch;
use simplefs_engine::engine::format::{ExtentValue, Features, ItemKind};
use simplefs_engine::engine::{BlockNumber, FileBlock, Superblock, Target, Volume};
use simplefs_fsck::{repair, rollback, set_checksums};
use simplefs_host::{Contents, Device, Host};
use std::sync::atomic::Ordering::Relaxed;

const CHECKSUMS: Features = Features { read_only: Features::CHECKSUMS, ..Features::NONE };

fn sample() -> Disk {
    build_with(256, true, CHECKSUMS)
}

fn superblock(disk: &Disk) -> Superblock {
    *Volume::open(Host::new(disk.clone())).unwrap().superblock()
}

/// The first block of a file.
fn home(disk: &Disk, path: &str) -> BlockNumber {
    let mounted = Mounted(Volume::open(Host::new(disk.clone())).unwrap());
    match mounted.0.map(&mounted.open(path), FileBlock(0)..FileBlock(1)).unwrap().target {
        Target::Written(at) => at,
        other => panic!("{other:?}"),
    }
}

/// Where that block's checksum is.
fn entry(disk: &Disk, path: &str) -> (BlockNumber, usize) {
    let own = superblock(disk);
    own.checksums().unwrap().locate(&own.geometry, home(disk, path))
}

fn rot(disk: &Disk, path: &str) {
    Forge::new(disk).scratch(home(disk, path), |block| block[..8].fill(0xee));
}

fn switch(disk: impl Device, is_on: bool) -> Vec<BlockNumber> {
    set_checksums(disk, is_on, &|_, _| {}).unwrap()
}

#[test]
fn a_flipped_bit_is_corrected_and_rotten_data_stays_an_error() {
    let sample = sample();
    let (at, offset) = entry(&sample, "/data/sparse");
    rot(&sample, "/etc/one");
    for offset in [0, 5, 17, offset, 4095] {
        let forge = Forge::new(&fork(&sample));
        forge.scratch(at, |block| block[offset] ^= 4);
        let report = mend(&forge.disk);
        assert!(!report.needs_consent && report.to_string().contains("is flipped"), "{report}");
        assert!(forge.read(at) == Forge::new(&sample).read(at));
        assert!(read_path(&forge.disk, "/etc/one").is_none());
    }
}

#[test]
fn damage_that_looks_like_a_flipped_bit_raises_no_false_alarm() {
    let forge = Forge::new(&sample());
    let (before, (at, offset)) = (picture(&forge.disk), entry(&forge.disk, "/data/sparse"));
    forge.bytes(at, |block| block[offset] ^= 0x33);
    forge.scratch(at, |block| block[offset] ^= 4);
    assert!(names(&mend(&forge.disk), "/data/sparse"));
    assert!(picture(&forge.disk) == before);
}

#[test]
fn lost_checksums_are_computed_anew_and_their_files_named_in_every_view() {
    let sample = sample();
    let mounted = Mounted::new(sample.clone());
    mounted.0.set_exempt(&mounted.file("/exempt", 0), true).unwrap();
    mounted.write("/exempt", 0, b"overwritten in place");
    assert_sound(&mounted.unmount());
    let (before, (at, offset)) = (picture(&sample), entry(&sample, "/etc/one"));

    let forge = Forge::new(&fork(&sample));
    forge.bytes(at, |block| block[offset..][..4].fill(0));
    let report = mend(&forge.disk);
    assert!(names(&report, "/etc/one") && names(&report, "first/etc/one"), "{report}");
    assert!(report.needs_consent && !names(&report, "/etc/two"), "{report}");
    assert!(picture(&forge.disk) == before);

    let watch = Watch::new(&sample);
    watch.bad_block.store(at.0, Relaxed);
    let report = repair(watch.clone()).unwrap();
    assert!(names(&report, "/etc/two") && !names(&report, "/exempt"), "{report}");
    assert!(picture(&watch.disk) == before);
    exercise(&watch.disk);
}

#[test]
fn a_copy_of_contested_data_is_as_good_or_as_bad_as_the_original() {
    for is_rotten in [false, true] {
        let forge = Forge::new(&build_with(256, false, CHECKSUMS));
        let taken: ExtentValue = {
            let mut found = None;
            let item = forge.item("/etc/one", ItemKind::Extent, 0);
            forge.value(item, |own: &mut ExtentValue| found = Some(*own));
            found.unwrap()
        };
        forge.value(forge.item("/etc/two", ItemKind::Extent, 0), |own| *own = taken);
        if is_rotten {
            rot(&forge.disk, "/etc/one");
        }
        assert!(names(&mend(&forge.disk), "/etc/two"));
        assert_ne!(home(&forge.disk, "/etc/one"), home(&forge.disk, "/etc/two"));
        for path in ["/etc/one", "/etc/two"] {
            assert_eq!(read_path(&forge.disk, path).is_none(), is_rotten, "{path}");
        }
    }
}

#[test]
fn a_rollback_keeps_checksums_right() {
    let [with, without] = [sample(), with_snapshots()];
    [&with, &without].into_iter().for_each(|disk| rollback(disk.clone(), b"first").unwrap());
    assert!(picture(&with) == picture(&without));
    exercise(&with);
    rot(&with, "/data/sparse");
    assert!(read_path(&with, "/data/sparse").is_none());
}

#[test]
fn logged_data_survives_the_loss_of_the_journals_header() {
    let mounted = Mounted::format_with(BLOCKS, 256, None, CHECKSUMS);
    let file = mounted.file("/file", 8192);
    mounted.0.checkpoint().unwrap();
    mounted.0.write_through_log(&file, FileBlock(1), &[5; 4096], 8192).unwrap();
    mounted.0.commit().unwrap();
    let (before, forge) = (picture(&mounted.disk()), Forge::new(&fork(&mounted.disk())));
    assert_sound(&forge.disk);
    forge.zero(forge.geometry.journal.start);
    mend(&forge.disk);
    assert!(picture(&forge.disk) == before && before["/file"].data[&4096] == [5; 4096]);
}

#[test]
fn a_power_cut_in_a_switch_loses_nothing() {
    for (mut disk, first) in [(with_snapshots(), true), (sample(), false)] {
        let (before, original) = (picture(&disk), superblock(&disk));
        for is_on in [first, !first] {
            let watch = Watch::new(&disk);
            assert_eq!(switch(watch.clone(), is_on), []);
            for crash in watch.crashes() {
                assert_sound(&crash.disk);
                let used = fork(&crash.disk);
                let mounted = Mounted::new(used.clone());
                mounted.write("/etc/one", 0, b"written after the power cut");
                assert_sound(&mounted.unmount());
                assert_eq!(changed(&before, &picture(&used)), ["/etc/one"]);

                switch(crash.disk.clone(), is_on);
                assert!(superblock(&crash.disk) == superblock(&watch.disk));
                assert!(picture(&crash.disk) == before, "after {} writes", crash.writes);
            }
            disk = fork(&watch.disk);
            exercise(&disk);
            let rotten = fork(&disk);
            rot(&rotten, "/etc/one");
            assert_eq!(read_path(&rotten, "first/etc/one").is_none(), is_on);
        }
        assert!(superblock(&disk) == original);
    }
}

#[test]
fn a_switch_reports_unreadable_data_and_vouches_for_nothing_there() {
    let watch = Watch::new(&with_snapshots());
    let at = home(&watch.disk, "/etc/one");
    watch.bad_block.store(at.0, Relaxed);
    assert_eq!(switch(watch.clone(), true), [at]);
    Forge::new(&watch.disk).zero(at);
    assert_sound(&watch.disk);
    assert!(read_path(&watch.disk, "/etc/one").is_none());
}

#[test]
fn a_full_volume_can_be_switched() {
    let mounted = Mounted::format(BLOCKS, 256);
    mounted.0.write_all_at(&mounted.file("/all", 0), 0, &vec![1; 4 << 20]).unwrap_err();
    let disk = mounted.unmount();
    let before = picture(&disk);
    switch(disk.clone(), true);
    assert!(picture(&disk) == before);
    assert_sound(&disk);
    let mounted = Mounted::new(disk);
    mounted.remove("/all");
    exercise(&mounted.unmount());
}
