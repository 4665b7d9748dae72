// SPDX-License-Identifier: GPL-2.0

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::Contents;

#[test]
fn taking_a_snapshot_writes_one_block_however_many_files_there_are() {
    for files in [10, 50_000] {
        let volume = Fixture::new(1024 * MIB);
        (0..files).for_each(|index| drop(volume.file(&index.to_string(), b"")));
        let volume = volume.remount();
        let cost = volume.cost_of(|| {
            volume.create_snapshot(b"s", NOW).unwrap();
        });
        assert_eq!(cost.written, 1);
        assert!(volume.after_crash().find_snapshot(b"s").unwrap().is_some());
    }
}

#[test]
fn a_snapshot_can_be_deleted_from_a_completely_full_volume() {
    let volume = Fixture::new(16 * MIB);
    let before = volume.usage();
    let files: Vec<_> = (0..1500).map(|index| volume.file(&index.to_string(), b"x")).collect();
    volume.create_snapshot(b"s", NOW).unwrap();
    let filler = volume.file("filler", b"");
    volume.fill(&filler);
    // Under the snapshot, unlinking uses up the pool as well.
    let unlinked = (0..1500)
        .take_while(|&index: &usize| {
            volume.unlink(&volume.root, index.to_string().as_bytes(), &files[index], NOW).is_ok()
        })
        .count();
    assert!(unlinked < 1500 && !volume.is_stopped());

    volume.delete_snapshot(b"s").unwrap();
    files[..unlinked].iter().for_each(|file| volume.delete(file).unwrap());
    (unlinked..1500)
        .for_each(|index| volume.remove(&volume.root, &index.to_string(), &files[index]));
    volume.remove(&volume.root, "filler", &filler);
    assert_eq!(volume.usage(), before);
}

#[test]
fn deleting_frees_what_the_list_promised_in_any_order() {
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2], [1, 2, 0]] {
        let volume = Fixture::new(16 * MIB);
        let file = volume.file("f", &[0xff; 40 * BLOCK_SIZE]);
        let before = volume.usage();
        let epochs = [0, 1, 2].map(|index| {
            let epoch = volume.create_snapshot(&[b'a' + index], NOW).unwrap().epoch;
            volume
                .write_all_at(
                    &file,
                    u64::from(index) * 8 * BLOCK_BYTES,
                    &[index + 1; 12 * BLOCK_SIZE],
                )
                .unwrap();
            epoch
        });
        for index in order {
            let (free, promised) = (
                volume.usage().free_blocks,
                volume.snapshot_exclusive_blocks(epochs[index]).unwrap(),
            );
            volume.delete_snapshot(&[b'a' + index as u8]).unwrap();
            assert!(promised > 0);
            assert_eq!(volume.usage().free_blocks, free + promised);
        }
        assert_eq!(volume.usage(), before);
    }
}

#[test]
fn open_snapshots_are_read_only_and_cannot_be_deleted() {
    let volume = Fixture::new(MIB);
    let file = volume.file("f", b"old");
    volume.create_snapshot(b"s", NOW).unwrap();
    volume.write_all_at(&file, 0, b"new").unwrap();
    let epoch = volume.open_snapshot(b"s").unwrap();
    let root = volume.inode(View::Snapshot(epoch), InodeNumber::ROOT).unwrap();
    let frozen = volume.open_in(&root, "f");
    assert_eq!(volume.contents(&frozen), b"old");
    assert_eq!(volume.write_at(&frozen, 0, b"x"), Err(Error::ReadOnly));
    assert_eq!(volume.unlink(&root, b"f", &frozen, NOW), Err(Error::ReadOnly));
    assert_eq!(volume.create_snapshot(b"s", NOW), Err(Error::Exists));
    assert_eq!(volume.delete_snapshot(b"s"), Err(Error::Busy));
    volume.close_snapshot(epoch);
    assert_eq!(volume.delete_snapshot(b"s"), Ok(()));
    assert_eq!(volume.delete_snapshot(b"s"), Err(Error::NotFound));
}
