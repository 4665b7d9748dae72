// SPDX-License-Identifier: GPL-2.0

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::{Contents, Device};

#[test]
fn an_appending_fsync_costs_one_flush_and_two_blocks() {
    const APPENDS: u64 = 2000;
    let volume = Fixture::new(64 * MIB);
    let file = volume.file("f", b"");
    let cost = volume.cost_of(|| {
        for block in 0..APPENDS {
            volume.write_and_sync(&file, block * BLOCK_BYTES, &[7; BLOCK_SIZE]).unwrap();
        }
    });
    // The journal has 256 blocks, so this includes several checkpoints.
    assert!(cost.flushes > APPENDS && cost.flushes <= APPENDS * 102 / 100, "{cost:?}");
    assert!(cost.written <= APPENDS * 205 / 100, "{cost:?}");
    assert_eq!(volume.after_crash().open("f").attributes().size, APPENDS * BLOCK_BYTES);
}

#[test]
fn a_commit_whose_data_never_arrived_is_dropped_for_good() {
    let volume = Fixture::new(MIB);
    let file = volume.file("f", b"");
    volume.checkpoint().unwrap();
    volume.write_and_sync(&file, 0, &[7; BLOCK_SIZE]).unwrap();
    let (image, block) = (volume.image(), volume.first_block(&file));
    image.write(block, &[0; BLOCK_SIZE]).unwrap();
    let recovered = Fixture::mount(image);
    assert_eq!(recovered.open("f").attributes().size, 0);

    recovered.platform().write_blocks(block, &[7; BLOCK_SIZE]).unwrap();
    assert_eq!(recovered.after_crash().open("f").attributes().size, 0);
}

#[test]
fn overwriting_proved_data_keeps_its_commit() {
    let volume = Fixture::new(MIB);
    let file = volume.file("f", b"");
    volume.write_and_sync(&file, 0, &[7; BLOCK_SIZE]).unwrap();
    volume.write_all_at(&file, 0, &[8; BLOCK_SIZE]).unwrap();
    let recovered = volume.after_crash();
    assert_eq!(recovered.contents(&recovered.open("f")), [8; BLOCK_SIZE]);
}

#[test]
fn a_block_is_overwritten_only_once_its_last_clone_is_durably_gone() {
    let volume = Fixture::new(MIB);
    let (original, clone) = (volume.file("original", &[1; BLOCK_SIZE]), volume.file("clone", b""));
    volume.clone_bytes(&original, 0..BLOCK_BYTES, &clone, 0).unwrap();
    volume.commit().unwrap();
    volume.remove(&volume.root, "clone", &clone);
    let block = volume.first_block(&original);
    volume.write_all_at(&original, 0, &[2; BLOCK_SIZE]).unwrap();
    assert_eq!(volume.first_block(&original), block);
    let recovered = volume.after_crash();
    assert_eq!(recovered.lookup(&recovered.root, b"clone"), Ok(None));
}

#[test]
fn many_operations_share_one_commit() {
    let volume = Fixture::new(256 * MIB);
    let cost = volume.cost_of(|| {
        (0..1000).for_each(|index| drop(volume.file(&index.to_string(), b"")));
        volume.commit().unwrap();
    });
    assert!(cost.flushes == 1 && cost.written < 100, "{cost:?}");
}

#[test]
fn an_open_unlinked_file_is_freed_by_the_next_mount() {
    let volume = Fixture::new(MIB);
    let (before, file) = (volume.usage(), volume.file("f", &[1; 20_000]));
    volume.unlink(&volume.root, b"f", &file, NOW).unwrap();
    volume.write_all_at(&file, 20_000, b"more").unwrap();
    volume.commit().unwrap();
    assert_eq!(volume.contents(&file).len(), 20_004);
    assert_ne!(volume.usage(), before);
    assert_eq!(volume.after_crash().usage(), before);
}

#[test]
fn reading_replays_into_memory_and_writes_nothing() {
    let volume = Fixture::new(MIB);
    volume.file("f", b"");
    volume.commit().unwrap();
    let image = volume.image();
    let (before, reader) = (image.contents(), Volume::open(machine(image)).unwrap());
    let root = reader.inode(View::Live, InodeNumber::ROOT).unwrap();
    assert!(reader.lookup(&root, b"f").unwrap().is_some());
    assert_eq!(reader.create(&root, b"g", &new_inode(FileKind::Fifo)).err(), Some(Error::ReadOnly));
    reader.stop_writing().unwrap();
    assert!(reader.platform().device().memory.contents() == before);
}

#[test]
fn replay_does_not_bless_damage_in_a_block_that_it_changes() {
    let volume = Fixture::new(MIB);
    volume.file("f", b"");
    volume.commit().unwrap();
    let (image, at) = (volume.image(), volume.geometry().inode_store.start);
    let mut block = [0; BLOCK_SIZE];
    image.read(at, &mut block).unwrap();
    block[4000] ^= 1;
    image.write(at, &block).unwrap();
    let damaged = Volume::open(machine(image)).unwrap();
    damaged.start_writing().unwrap();
    assert_eq!(
        damaged.inode(View::Live, InodeNumber::ROOT).err(),
        Some(Error::corrupt(at, "bad checksum"))
    );
}

#[test]
fn damage_inside_a_transaction_stops_the_journal_and_commits_no_half() {
    let volume = Fixture::new(MIB);
    volume.file("f", &[1; 5000]);
    let volume = volume.remount();
    let image = volume.image();
    image.write(Bitmap::of_blocks(volume.geometry()).block_of(0), &[1; BLOCK_SIZE]).unwrap();
    let damaged = Fixture::mount(image);
    let truncated = damaged.set_size(&damaged.open("f"), 0, &Change::default());
    assert!(matches!(truncated, Err(Error::Corrupt { .. })));
    assert_eq!(damaged.commit(), Err(Error::Stopped));
    assert_eq!(
        damaged.create(&damaged.root, b"g", &new_inode(FileKind::Fifo)).err(),
        Some(Error::Stopped)
    );
    assert_eq!(damaged.after_crash().open("f").attributes().size, 5000);
}

#[test]
fn overwriting_a_once_cloned_file_forces_nothing_for_an_unrelated_clone() {
    let volume = Fixture::new(4 * MIB);
    let [(once, its_clone), (_, unrelated)] = ["once", "other"].map(|name| {
        let original = volume.file(name, &[1; BLOCK_SIZE]);
        let clone = volume.file(&format!("{name}'s clone"), b"");
        volume.clone_bytes(&original, 0..BLOCK_BYTES, &clone, 0).unwrap();
        (original, clone)
    });
    volume.remove(&volume.root, "once's clone", &its_clone);
    volume.checkpoint().unwrap();
    volume.write_all_at(&unrelated, 0, &[2; BLOCK_SIZE]).unwrap();
    let cost = volume.cost_of(|| volume.write_all_at(&once, 0, &[3; BLOCK_SIZE]).unwrap());
    assert_eq!((cost.written, cost.flushes), (1, 0));
    volume.commit().unwrap();
    let expected = [("once", 3), ("other", 1), ("other's clone", 2)];
    let expected = expected.map(|(name, byte)| (name.to_owned(), vec![byte; BLOCK_SIZE]));
    assert_eq!(volume.after_crash().files(), expected.into());
}

#[test]
fn a_file_made_after_a_rollback_has_a_generation_of_its_own() {
    let (mut volume, mut handles) = (Fixture::new(4 * MIB), Vec::new());
    volume.create_snapshot(b"s", NOW).unwrap();
    for _ in 0..4 {
        // The clock stands still, and the same inode is taken each time.
        let file = volume.file("f", b"");
        let handle = (file.number(), file.attributes().generation);
        assert!(handles.iter().all(|(number, old)| *number == handle.0 && *old != handle.1));
        handles.push(handle);
        volume.stop_writing().unwrap();
        simplefs_fsck::rollback(volume.platform().device().clone(), b"s").unwrap();
        volume = volume.after_crash();
    }
}
