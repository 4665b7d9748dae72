// SPDX-License-Identifier: GPL-2.0

//! A volume opens for reading though one of its sectors cannot be read.

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::{Contents, Device};

/// A volume with one file that is home, and one that only the log has.
fn in_use() -> Fixture {
    let volume = Fixture::new(8 * MIB);
    volume.file("old", b"old");
    let volume = volume.remount();
    volume.synced_file("last", b"last");
    volume
}

fn open_without(volume: &Fixture, bad: BlockNumber) -> Volume<Machine> {
    Volume::open(with_unreadable(volume.image(), Region::single(bad))).unwrap()
}

/// Checks that it has `files`, says what it had to do without, and will not make that permanent.
#[track_caller]
fn assert_only_readable(opened: &Volume<Machine>, bad: BlockNumber, files: &Files) {
    assert_eq!(files_in(opened, View::Live), *files, "without block {bad}");
    assert_eq!(opened.log_damage(), Some(LogDamage::Unreadable(bad)));
    assert_eq!(opened.start_writing(), Err(OpenError::Failed(Error::Io)));
}

#[test]
fn a_sector_that_opening_does_not_need_goes_unnoticed() {
    let (crashed, clean) = (in_use(), in_use());
    clean.stop_writing().unwrap();
    let geometry = clean.geometry();
    for (volume, bad) in [
        (&clean, geometry.log().start),
        (&clean, Bitmap::of_blocks(geometry).block_of(0)),
        (&clean, geometry.backup_superblock()),
        (&crashed, geometry.log().start + 20),
    ] {
        let opened = open_without(volume, bad);
        assert_eq!((files_in(&opened, View::Live), opened.log_damage()), (volume.files(), None));
        opened.start_writing().unwrap();
    }
}

#[test]
fn every_file_is_read_without_the_superblock_the_header_the_state_or_a_bitmap() {
    let (crashed, clean) = (in_use(), in_use());
    clean.stop_writing().unwrap();
    let geometry = clean.geometry();
    for bad in [BlockNumber(0), geometry.journal.start, geometry.state] {
        assert_only_readable(&open_without(&crashed, bad), bad, &crashed.files());
        assert_only_readable(&open_without(&clean, bad), bad, &clean.files());
    }
    let home = Bitmap::of_blocks(geometry).block_of(0);
    assert_only_readable(&open_without(&crashed, home), home, &crashed.files());
}

#[test]
fn the_last_commit_is_left_out_if_its_frame_or_its_data_is_unreadable() {
    let volume = in_use();
    let before = Files::from([("old".into(), b"old".into())]);
    for bad in [volume.first_block(&volume.open("last")), volume.frames()[0].0] {
        assert_only_readable(&open_without(&volume, bad), bad, &before);
    }
}

#[test]
fn without_its_header_a_log_that_is_home_takes_nothing_back() {
    let volume = in_use();
    let last = volume.synced_file("proved", b"proved");
    volume.checkpoint().unwrap();
    volume.write_all_at(&last, 0, b"PROVED").unwrap();
    let header = volume.geometry().journal.start;
    assert_only_readable(&open_without(&volume, header), header, &volume.files());
}

fn snapshots(volume: &Volume<Machine>, names: [&str; 2]) -> [Option<Files>; 2] {
    names.map(|name| {
        let snapshot = volume.find_snapshot(name.as_bytes()).ok()??;
        Some(files_in(volume, View::Snapshot(snapshot.epoch)))
    })
}

#[test]
fn the_state_blocks_copy_keeps_the_snapshots() {
    let (volume, names) = (in_use(), ["home", "logged"]);
    volume.create_snapshot(b"home", NOW).unwrap();
    volume.checkpoint().unwrap();
    volume.write_all_at(&volume.open("old"), 0, b"new").unwrap();
    volume.create_snapshot(b"logged", NOW).unwrap();
    volume.synced_file("after", b"after");
    let (state, expected) = (volume.geometry().state, snapshots(&volume, names));
    assert!(expected.iter().all(Option::is_some));
    for _crashed_and_then_clean in 0..2 {
        let opened = open_without(&volume, state);
        assert_only_readable(&opened, state, &volume.files());
        assert_eq!(snapshots(&opened, names), expected);
        volume.stop_writing().unwrap();
    }
}

#[test]
fn a_copy_is_not_used_once_code_that_ignores_it_has_written() {
    let volume = in_use();
    volume.create_snapshot(b"deleted", NOW).unwrap();
    let volume = volume.remount();
    let (copy, mut old) = (BlockNumber(volume.geometry().log().end().0 - 1), [0; BLOCK_SIZE]);
    volume.image().read(copy, &mut old).unwrap();
    volume.delete_snapshot(b"deleted").unwrap();
    volume.create_snapshot(b"new", NOW).unwrap();
    volume.stop_writing().unwrap();
    // Release 1.0 would have left that block alone.
    volume.platform().write_blocks(copy, &old).unwrap();

    let (sequence, _) = read_state_copy(volume.platform(), volume.superblock()).unwrap().unwrap();
    assert!(sequence < volume.journal_header().header.sequence);
    let state = volume.geometry().state;
    let opened = open_without(&volume, state);
    assert_only_readable(&opened, state, &volume.files());
    assert_eq!(snapshots(&opened, ["deleted", "new"]), [None, None]);
}
