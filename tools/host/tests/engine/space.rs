// SPDX-License-Identifier: GPL-2.0

//! Full volumes: ENOSPC is true, and there is a way out.

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::Contents;
use std::sync::mpsc;
use std::thread;

const OLD_FILES: usize = 4000;
const LATER: Change = Change {
    mode: None,
    uid: None,
    gid: None,
    flags: None,
    atime: None,
    mtime: Some(Timestamp(2 * NOW.0)),
    ctime: None,
};

fn blocks(count: usize, byte: u8) -> Vec<u8> {
    vec![byte; count * BLOCK_SIZE]
}

/// A volume whose snapshot holds the directory `old`, its many files, and what `prepare` makes.
fn with_snapshot(prepare: impl FnOnce(&Fixture, &File)) -> (Fixture, File) {
    let volume = Fixture::new(64 * MIB);
    let old = volume.make(&volume.root, "old", FileKind::Directory);
    prepare(&volume, &old);
    (0..OLD_FILES).for_each(|index| drop(volume.make(&old, &index.to_string(), FileKind::Regular)));
    volume.create_snapshot(b"s", NOW).unwrap();
    (volume, old)
}

/// Fills the volume, tries to remove, rename or change every old file, and mounts again.
fn exhaust(volume: Fixture, old: File) -> (Fixture, File) {
    volume.fill(&volume.file("filler", b""));
    let mut refusals = 0;
    for index in 0..OLD_FILES {
        let (name, new_name) = (index.to_string(), format!("{index:0200}"));
        let file = volume.open_in(&old, &name);
        let [from, to] =
            [&name, &new_name].map(|name| Place { directory: &old, name: name.as_bytes() });
        let plainly = RenameMode::Move { replaced: None, whiteout: None };
        let outcome = match index % 3 {
            0 => volume.unlink(&old, from.name, &file, NOW).and_then(|()| volume.delete(&file)),
            1 => volume.rename(from, &file, to, plainly, NOW).map(drop),
            _ => volume.set_attributes(&file, &LATER),
        };
        assert!(matches!(outcome, Ok(()) | Err(Error::NoSpace)), "{outcome:?}");
        refusals += usize::from(outcome.is_err());
    }
    assert!(refusals > OLD_FILES / 4, "only {refusals} were refused");
    let volume = volume.remount();
    let old = volume.open("old");
    (volume, old)
}

fn frozen(volume: &Fixture, snapshot: &[u8], name: &str) -> Vec<u8> {
    let view = View::Snapshot(volume.find_snapshot(snapshot).unwrap().unwrap().epoch);
    volume.contents(&volume.open_in(&volume.inode(view, InodeNumber::ROOT).unwrap(), name))
}

#[test]
fn what_no_snapshot_holds_can_be_removed_from_an_exhausted_volume() {
    let (volume, old) = with_snapshot(|volume, _| drop(volume.file("held", &blocks(8, 1))));
    let names = || (0..300).map(|index| format!("new-{index}"));
    for name in names() {
        let clone = volume.make(&old, &name, FileKind::Regular);
        volume.clone_bytes(&volume.open("held"), 0..8 * BLOCK_BYTES, &clone, 0).unwrap();
    }
    let (volume, old) = exhaust(volume, old);
    names().for_each(|name| volume.remove(&old, &name, &volume.open_in(&old, &name)));

    let (filler, free) = (volume.open("filler"), volume.usage().free_blocks);
    let size = filler.attributes().size;
    volume.set_size(&filler, size - 3 * BLOCK_BYTES, &LATER).unwrap();
    assert_eq!(volume.usage().free_blocks, free + 3);
    volume.remove(&volume.root, "filler", &filler);
    assert!(volume.usage().free_blocks >= free + size / BLOCK_BYTES);
    volume.file("again", &blocks(10_000, 2));
    assert_eq!(frozen(&volume, b"s", "held"), blocks(8, 1));
}

#[test]
fn a_file_that_grew_after_the_snapshot_gives_that_much_back() {
    for truncates in [false, true] {
        // Unmapping its old extents takes far more copies than there is room for.
        let (volume, old) = with_snapshot(|volume, _| {
            let logs = volume.make(&volume.root, "logs", FileKind::Directory);
            let log = volume.make(&logs, "log", FileKind::Regular);
            for index in 0..100 {
                volume.make(&logs, &format!("{index:0100}"), FileKind::Fifo);
            }
            for block in (0..8000).step_by(2).map(FileBlock) {
                volume.preallocate(&log, block..block + 1).unwrap();
            }
        });
        let log = volume.open_in(&volume.open("logs"), "log");
        volume.write_all_at(&log, 8000 * BLOCK_BYTES, &blocks(1000, 3)).unwrap();
        let (volume, _) = exhaust(volume, old);
        let (logs, free) = (volume.open("logs"), volume.usage().free_blocks);
        let log = volume.open_in(&logs, "log");
        if truncates {
            volume.set_size(&log, 0, &LATER).unwrap();
        } else {
            volume.remove(&logs, "log", &log);
        }
        // The old extents take 32 copies of leaves, and twice as many leaves of records.
        assert!(volume.usage().free_blocks > free + 850);
        assert_eq!(volume.next_orphan(InodeNumber(0)), Ok(None));
    }
}

#[test]
fn the_time_of_an_accepted_write_is_stored_on_an_exhausted_volume() {
    let (volume, old) = with_snapshot(|volume, _| {
        volume.preallocate(&volume.file("reserved", b""), FileBlock(0)..FileBlock(1)).unwrap();
    });
    volume.file("new", b"old");
    let (volume, _) = exhaust(volume, old);
    let (new, reserved) = (volume.open("new"), volume.open("reserved"));
    volume.write_all_at(&new, 0, b"new").unwrap();
    volume.reserve(&reserved, FileBlock(0)..FileBlock(1)).unwrap();
    [new, reserved].iter().for_each(|file| volume.set_attributes(file, &LATER).unwrap());
    let volume = volume.remount();
    for name in ["new", "reserved"] {
        assert_eq!(Some(volume.open(name).attributes().mtime), LATER.mtime);
    }
}

#[test]
fn a_write_that_leaves_the_record_alone_still_pays_for_its_time() {
    let volume = Fixture::new(64 * MIB);
    let file = volume.file("f", b"");
    for block in (0..40).step_by(2) {
        volume.write_all_at(&file, block * BLOCK_BYTES, &blocks(1, 1)).unwrap();
    }
    volume.create_snapshot(b"s", NOW).unwrap();
    volume.write_all_at(&file, 0, &blocks(1, 2)).unwrap();
    let before = volume.usage();
    volume.set_attributes(&file, &LATER).unwrap();
    assert_eq!(volume.usage(), before);
}

#[test]
fn preallocated_blocks_can_be_written_and_rewritten_after_a_snapshot() {
    const BLOCKS: usize = 2048;
    let all = FileBlock(0)..FileBlock(BLOCKS as u64);
    let (volume, old) = with_snapshot(|volume, _| {
        let file = volume.file("f", b"");
        volume.preallocate(&file, all.clone()).unwrap();
        volume.grow(&file, all.end.offset(), &LATER).unwrap();
    });
    let (volume, _) = exhaust(volume, old);
    let file = volume.open("f");
    volume.preallocate(&file, all.clone()).unwrap();
    volume.zero(&file, all).unwrap();
    for (first, byte) in [(0, 1), (1, 1), (0, 2), (1, 2)] {
        for block in (first..BLOCKS as u64).step_by(2) {
            volume.write_all_at(&file, block * BLOCK_BYTES, &blocks(1, byte)).unwrap();
        }
    }
    assert!(volume.contents(&file) == blocks(BLOCKS, 2));
    assert!(frozen(&volume, b"s", "f") == blocks(BLOCKS, 0));
}

#[test]
fn preallocated_blocks_are_shared_once_a_snapshot_or_a_clone_reads_them() {
    let volume = Fixture::new(16 * MIB);
    let (file, clone) = (volume.file("f", &blocks(1, 1)), volume.file("clone", b""));
    volume.preallocate(&file, FileBlock(0)..FileBlock(4)).unwrap();
    let write = |byte| volume.write_all_at(&file, 0, &blocks(4, byte)).unwrap();
    volume.grow(&file, 4 * BLOCK_BYTES, &LATER).unwrap();
    volume.create_snapshot(b"first", NOW).unwrap();
    // This joins the extent of the first block, which the snapshot does read.
    volume.write_all_at(&file, BLOCK_BYTES, &blocks(3, 2)).unwrap();
    volume.clone_bytes(&file, 3 * BLOCK_BYTES..4 * BLOCK_BYTES, &clone, 0).unwrap();
    write(3);
    volume.create_snapshot(b"second", NOW).unwrap();
    write(4);
    assert!(frozen(&volume, b"first", "f") == [blocks(1, 1), blocks(3, 0)].concat());
    assert!(frozen(&volume, b"second", "f") == blocks(4, 3));
    assert!(volume.contents(&clone) == blocks(1, 2) && volume.contents(&file) == blocks(4, 4));
}

#[test]
fn a_pending_write_counts_only_the_holes_that_it_fills() {
    let volume = Fixture::new(16 * MIB);
    let file = volume.file("f", &blocks(100, 1));
    volume.create_snapshot(b"s", NOW).unwrap();
    volume.reserve(&file, FileBlock(0)..FileBlock(100)).unwrap();
    volume.reserve(&file, FileBlock(100)..FileBlock(130)).unwrap();
    assert_eq!(file.attributes().blocks, 130);
    volume.unreserve(&file, FileBlock(90)..FileBlock(110)).unwrap();
    assert_eq!(file.attributes().blocks, 120);
    volume.release(&file).unwrap();
    assert_eq!(file.attributes().blocks, 100);
}

#[test]
fn an_empty_directory_has_the_size_of_a_block() {
    let volume = Fixture::new(MIB);
    assert_eq!(volume.make(&volume.root, "d", FileKind::Directory).attributes().size, BLOCK_BYTES);
}

#[test]
fn a_write_waits_for_what_another_transaction_has_reserved() {
    let volume = Fixture::new(16 * MIB);
    let file = volume.file("f", b"");
    let data = volume.usage().available_blocks;
    let (started, has_started) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| {
            let greedy = Cost { data: data + 20, ..Cost::new(Priority::Removing, 0, 0, 0) };
            volume.transact(greedy, |_| {
                started.send(()).unwrap();
                thread::sleep(std::time::Duration::from_millis(100));
                Ok(())
            })
        });
        has_started.recv().unwrap();
        volume.write_all_at(&file, 0, &blocks(1000, 1)).unwrap();
    });
}

#[test]
fn tasks_that_share_little_space_never_run_out() {
    let volume = Fixture::new(16 * MIB);
    let kept = volume.file("kept", &blocks(100, 1));
    let directories = [0, 1, 2, 3]
        .map(|index| volume.make(&volume.root, &index.to_string(), FileKind::Directory));
    volume.fill(&volume.file("filler", b""));
    volume.remove(&volume.root, "kept", &kept);
    thread::scope(|scope| {
        for directory in &directories {
            scope.spawn(|| {
                for _ in 0..300 {
                    let file = volume.make(directory, "f", FileKind::Regular);
                    volume.write_all_at(&file, 0, &blocks(12, 2)).unwrap();
                    volume.remove(directory, "f", &file);
                }
            });
        }
    });
}

#[test]
fn a_refusal_says_whether_writing_back_would_help() {
    let volume = Fixture::new(16 * MIB);
    let files: Vec<_> = (0..400).map(|index| volume.file(&index.to_string(), b"")).collect();
    volume.create_snapshot(b"s", NOW).unwrap();
    let first = FileBlock(0)..FileBlock(1);
    let accepted = files.iter().take_while(|file| volume.reserve(file, first.clone()).is_ok());
    let refused = &files[accepted.count()];
    assert!(volume.postponements() > 0 && volume.usage().available_blocks > 8 * MIB);

    files.iter().for_each(|file| volume.release(file).unwrap());
    volume.fill(refused);
    let before = volume.postponements();
    assert_eq!(volume.reserve(&files[0], first), Err(Error::NoSpace));
    assert_eq!(volume.postponements(), before);
}

#[test]
fn sizing_a_snapshot_reads_one_path_of_the_list() {
    let volume = Fixture::new(64 * MIB);
    let create = |index: u32| volume.create_snapshot(index.to_string().as_bytes(), NOW).unwrap();
    let newest = (0..1000).map(create).fold(Epoch(0), |_, snapshot| snapshot.epoch);
    let volume = volume.remount();
    let cost = volume.cost_of(|| assert_eq!(volume.snapshot_exclusive_blocks(newest), Ok(0)));
    assert!(cost.read <= 2, "{cost:?}");
}

#[test]
fn reference_counts_merge_again() {
    const BLOCKS: u64 = 2000;
    let volume = Fixture::new(64 * MIB);
    let source = volume.file("source", &blocks(BLOCKS as usize, 1));
    let [_, scattered] = ["kept", "scattered"].map(|name| {
        let clone = volume.file(name, b"");
        volume.clone_bytes(&source, 0..BLOCKS * BLOCK_BYTES, &clone, 0).map(|()| clone).unwrap()
    });
    let records = || {
        let (tree, mut count) = (volume.ledger_tree(format::LedgerTree::References), 0);
        let visit = |_: format::Item<'_>| {
            count += 1;
            Ok(None::<()>)
        };
        tree.scan(volume.reader(View::Live), format::Key::ALL, visit).unwrap();
        count
    };
    for block in (0..BLOCKS).step_by(2) {
        volume.write_all_at(&scattered, block * BLOCK_BYTES, &blocks(1, 2)).unwrap();
    }
    assert_eq!(records(), BLOCKS);
    volume.set_size(&scattered, 0, &LATER).unwrap();
    assert_eq!(records(), 1);
}

#[test]
fn a_run_among_single_free_blocks_is_found_wherever_it_lies() {
    // Across a word of the bitmap, and longer than one.
    for (start, length) in (1000..1064).step_by(9).flat_map(|start| [(start, 8), (start, 100)]) {
        let volume = Fixture::new(16 * MIB);
        let (filler, file) = (volume.file("filler", b""), volume.file("f", b""));
        volume.preallocate(&filler, FileBlock(0)..FileBlock(2000)).unwrap();
        let holes = (0..990).step_by(2).map(|hole| hole..hole + 1);
        for hole in holes.chain(std::iter::once(start..start + length)) {
            volume.punch(&filler, FileBlock(hole.start)..FileBlock(hole.end)).unwrap();
        }
        let volume = volume.remount();
        let (file, all) =
            (volume.inode(View::Live, file.number()).unwrap(), FileBlock(0)..FileBlock(length));
        volume.preallocate(&file, all.clone()).unwrap();
        let mapping = volume.map(&file, all.clone()).unwrap();
        let hole = Target::Unwritten(volume.geometry().data.start + start);
        assert_eq!((mapping.range(), mapping.target), (all, hole));
    }
}
