// SPDX-License-Identifier: GPL-2.0

//! Checksums of file data.

use crate::fixture::*;
use simplefs_engine::engine::format::{data_checksum, Digest, Features};
use simplefs_engine::engine::*;
use simplefs_host::{explain, Allocate, Contents, Device, MemoryDevice};

pub fn checksummed(blocks: u64) -> Fixture {
    let geometry = Geometry::plan(blocks, None, None, None).unwrap().with_checksum_table();
    let features = Features { read_only: Features::CHECKSUMS, ..Features::NONE };
    Fixture::format_with(MemoryDevice::new(blocks), geometry, features)
}

pub fn pattern(seed: u8, length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251 + at / BLOCK_SIZE) as u8 ^ seed).collect()
}

pub fn home(volume: &Fixture, file: &File, block: u64) -> BlockNumber {
    match volume.map(file, FileBlock(block)..FileBlock(block + 1)).unwrap().target {
        Target::Written(home) => home,
        other => panic!("{other:?}"),
    }
}

pub fn rot(volume: &Fixture, file: &File, block: u64) {
    let (at, mut bytes) = (home(volume, file, block), [0; BLOCK_SIZE]);
    volume.platform().read_blocks(at, &mut bytes).unwrap();
    bytes[7] ^= 4;
    volume.platform().write_blocks(at, &bytes).unwrap();
}

fn bad_blocks(volume: &Fixture, file: &File) -> Vec<u64> {
    let fails = |block: &u64| {
        volume.read_at(file, block * BLOCK_BYTES, &mut [0; BLOCK_SIZE]) == Err(Error::Io)
    };
    (0..file.attributes().size.div_ceil(BLOCK_BYTES)).filter(fails).collect()
}

#[test]
fn a_digest_is_the_checksum_of_its_blocks_together() {
    let bytes = pattern(1, 5 * BLOCK_SIZE);
    let each: Vec<_> = bytes.chunks(BLOCK_SIZE).map(data_checksum::<Machine>).collect();
    assert_eq!(Digest::EMPTY.followed_by(&each).checksum, Machine::crc32c(!0, &bytes));
}

#[test]
fn damage_fails_its_own_block_in_every_view_until_that_is_overwritten() {
    let volume = checksummed(64 * MIB);
    let (file, clone) = (volume.file("f", b""), volume.file("clone", b""));
    let change = Change::default();
    volume
        .allocate(&file, 0..20 * BLOCK_BYTES, Allocate::Reserve { keep_size: true }, &change)
        .unwrap();
    let mut bytes = pattern(1, 2100 * BLOCK_SIZE);
    volume.write_all_at(&file, 0, &bytes).unwrap();
    volume.clone_bytes(&file, 0..bytes.len() as u64, &clone, 0).unwrap();
    let epoch = volume.create_snapshot(b"s", NOW).unwrap().epoch;
    [3, 2000].into_iter().for_each(|block| rot(&volume, &file, block));
    let old = volume.inode(View::Snapshot(epoch), file.number()).unwrap();
    for file in [&file, &clone, &old] {
        assert_eq!(bad_blocks(&volume, file), [3, 2000]);
        assert_eq!(volume.read_at(file, 0, &mut bytes.clone()), Err(Error::Io));
    }
    assert!(format!("{:#}", explain(&volume, Error::Io)).contains("at offset 12288"));

    assert_eq!(volume.write_at(&file, 3 * BLOCK_BYTES + 100, b"part"), Err(Error::Io));
    for block in [3, 2000] {
        bytes[block * BLOCK_SIZE..][..BLOCK_SIZE].fill(5);
        volume.write_all_at(&file, (block * BLOCK_SIZE) as u64, &[5; BLOCK_SIZE]).unwrap();
    }
    assert!(volume.contents(&file) == bytes);
    assert_eq!(bad_blocks(&volume, &clone), [3, 2000]);
}

#[test]
fn cutting_a_file_in_a_damaged_block_does_not_bless_it() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &pattern(1, 6000));
    rot(&volume, &file, 1);
    volume.truncate(&file, 5000, &Change::default()).unwrap();
    assert_eq!(volume.truncate(&file, 9000, &Change::default()), Err(Error::Io));
    assert_eq!(bad_blocks(&volume, &file), [1]);
    volume.write_all_at(&file, BLOCK_BYTES, &[1; 904]).unwrap();
    assert!(bad_blocks(&volume, &file).is_empty());
}

#[test]
fn a_lost_write_is_noticed_though_the_block_held_the_same_file_before() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &[1; BLOCK_SIZE]);
    volume.write_all_at(&file, 0, &[2; BLOCK_SIZE]).unwrap();
    volume.platform().write_blocks(home(&volume, &file, 0), &[1; BLOCK_SIZE]).unwrap();
    assert_eq!(bad_blocks(&volume, &file), [0]);
}

#[test]
fn reading_a_small_file_costs_no_more_and_a_large_one_a_thousandth() {
    let reads = |volume: Fixture, length: usize| {
        let (file, clone) = (volume.file("f", b""), volume.file("clone", b""));
        let bytes = pattern(1, length);
        for piece in bytes.chunks(if length < 1 << 20 { 1500 } else { 1 << 20 }) {
            volume.write_all_at(&file, file.attributes().size, piece).unwrap();
        }
        volume.write_all_at(&clone, 0, &bytes).unwrap();
        let volume = volume.remount();
        [volume.open("f"), volume.open("clone")]
            .map(|file| volume.cost_of(|| assert!(volume.contents(&file) == bytes)).read)
    };
    for length in [100, 4096, 9000, 16384] {
        assert_eq!(reads(checksummed(16 * MIB), length), reads(Fixture::new(16 * MIB), length));
    }
    assert!(reads(checksummed(64 * MIB), 16 << 20)[0] <= 4096 + 6);
}

#[test]
fn any_small_fsync_costs_one_flush() {
    let volume = checksummed(256 * MIB);
    let file = volume.file("f", &pattern(1, 100_000));
    volume.commit().unwrap();
    let cost = volume.cost_of(|| {
        for round in 0..50 {
            volume.write_and_sync(&file, file.attributes().size, &[7; 200]).unwrap();
            volume.write_and_sync(&file, round % 3 * BLOCK_BYTES, &[8; BLOCK_SIZE]).unwrap();
        }
    });
    assert_eq!(cost.flushes, 100);
    let recovered = volume.after_crash();
    assert_eq!(recovered.contents(&recovered.open("f")), volume.contents(&file));
}

#[test]
fn a_full_volume_can_be_overwritten_without_end_and_read_at_any_moment() {
    let volume = checksummed(4 * MIB);
    let (file, filler) = (volume.file("f", &[0; 400 * BLOCK_SIZE]), volume.file("filler", b""));
    volume.fill(&filler);
    let mut bytes = volume.contents(&file);
    for round in 0..6000usize {
        let at = round * 7919 % (bytes.len() - 5000);
        bytes[at..][..5000].fill(round as u8);
        volume.write_all_at(&file, at as u64, &bytes[at..][..5000]).unwrap();
        if round % 500 == 0 {
            assert!(volume.contents(&file) == bytes);
            volume.commit().unwrap();
            let unreplayed = Volume::open(machine(volume.image())).unwrap();
            let (own, mut read) =
                (unreplayed.inode(View::Live, file.number()).unwrap(), bytes.clone());
            unreplayed.read_at(&own, 0, &mut read).unwrap();
            assert!(read == bytes);
        }
    }
    let volume = volume.remount();
    assert!(volume.contents(&volume.open("f")) == bytes);
}

#[test]
fn zeroed_blocks_are_durably_unwritten_before_they_are_written_in_place() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &[1; BLOCK_SIZE]);
    volume.checkpoint().unwrap();
    let zero = Allocate::Zero { keep_size: true };
    volume.allocate(&file, 0..BLOCK_BYTES, zero, &Change::default()).unwrap();
    volume.write_all_at(&file, 0, &[2; BLOCK_SIZE]).unwrap();
    let recovered = volume.after_crash();
    assert_eq!(recovered.contents(&recovered.open("f")), [0; BLOCK_SIZE]);
}

#[test]
fn exemption_is_inherited_and_means_writing_in_place() {
    let volume = checksummed(MIB);
    let directory = volume.make(&volume.root, "d", FileKind::Directory);
    volume.set_exempt(&directory, true).unwrap();
    let inner = volume.make(&directory, "inner", FileKind::Directory);
    volume.make(&inner, "db", FileKind::Regular);
    volume.list_xattrs(&inner, |name| panic!("{name:?} is listed")).unwrap();

    let volume = volume.remount();
    let file = volume.open_in(&volume.open_in(&volume.open("d"), "inner"), "db");
    volume.write_all_at(&file, 0, &[1; BLOCK_SIZE]).unwrap();
    let before = home(&volume, &file, 0);
    volume.write_all_at(&file, 0, &[2; BLOCK_SIZE]).unwrap();
    rot(&volume, &file, 0);
    assert_eq!((home(&volume, &file, 0), bad_blocks(&volume, &file)), (before, vec![]));

    let plain = volume.file("plain", b"data");
    assert_eq!(volume.set_exempt(&file, false), Err(Error::Invalid));
    assert_eq!(volume.set_exempt(&plain, true), Err(Error::Invalid));
    assert_eq!(volume.clone_bytes(&file, 0..BLOCK_BYTES, &plain, 0), Err(Error::Invalid));
}

#[test]
fn the_calls_of_the_first_release_write_good_checksums() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &[1; 2 * BLOCK_SIZE]);
    let bytes = 0..2 * BLOCK_BYTES;
    assert_eq!(volume.place_overwrite(&file, &bytes), Ok(None));
    let placement =
        volume.place(&file, FileBlock::touching(&bytes), Writer::Direct).unwrap().unwrap();
    assert_eq!((placement.kind, placement.blocks), (PlacementKind::Replacement, 2));
    volume.platform().device().write(placement.block, &[2; 2 * BLOCK_SIZE]).unwrap();
    assert_eq!(volume.complete_write(&file, bytes.clone(), Some(1)), Err(Error::Io));
    volume.complete_write(&file, bytes, None).unwrap();
    assert_eq!(volume.contents(&file), [2; 2 * BLOCK_SIZE]);
}

#[test]
fn the_log_never_writes_old_data_over_a_block_that_was_zeroed_and_written_again() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &[1; BLOCK_SIZE]);
    volume.write_through_log(&file, FileBlock(0), &[2; BLOCK_SIZE], BLOCK_BYTES).unwrap();
    let zero = Allocate::Zero { keep_size: true };
    volume.allocate(&file, 0..BLOCK_BYTES, zero, &Change::default()).unwrap();
    volume.write_all_at(&file, 0, &[3; BLOCK_SIZE]).unwrap();
    let volume = volume.remount();
    assert_eq!(volume.contents(&volume.open("f")), [3; BLOCK_SIZE]);
}

#[test]
fn a_flipped_bit_in_a_frame_with_file_data_is_corrected() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &[1; BLOCK_SIZE]);
    volume.checkpoint().unwrap();
    volume.write_through_log(&file, FileBlock(0), &[2; BLOCK_SIZE], BLOCK_BYTES).unwrap();
    volume.commit().unwrap();
    volume.synced_file("later", b"later");
    let (image, frame, mut bytes) = (volume.image(), volume.frames()[0].0, [0; BLOCK_SIZE]);
    image.read(frame, &mut bytes).unwrap();
    bytes[3000] ^= 16;
    image.write(frame, &bytes).unwrap();
    assert_eq!(Fixture::mount(image).files(), volume.files());
}

#[test]
fn space_that_a_copy_is_about_to_return_is_worth_waiting_for() {
    let volume = checksummed(4 * MIB);
    let (file, other) = (volume.file("f", &[1; 600 * BLOCK_SIZE]), volume.file("other", b""));
    let mut rest = FileBlock(0)..FileBlock(600);
    while let Ok(Some(placement)) = volume.place(&file, rest.clone(), Writer::Cache) {
        rest.start = placement.start + placement.blocks;
    }
    let before = volume.postponements();
    assert_eq!(volume.write_at(&other, 0, &[2; BLOCK_SIZE]), Err(Error::NoSpace));
    assert!(volume.postponements() > before);

    volume.complete_write(&file, 0..rest.start.offset(), None).unwrap();
    volume.write_all_at(&other, 0, &[2; 100 * BLOCK_SIZE]).unwrap();
}
