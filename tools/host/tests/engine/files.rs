// SPDX-License-Identifier: GPL-2.0

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::Contents;

/// Writes `range` as writeback would, with whatever the blocks happen to hold.
fn write_back(volume: &Fixture, file: &File, mut range: std::ops::Range<FileBlock>) {
    while !range.is_empty() {
        let placement = volume.place(file, range.clone(), Writer::Cache).unwrap().unwrap();
        let end = range.end.min(placement.start + placement.blocks);
        volume.complete_write(file, range.start.offset()..end.offset(), None).unwrap();
        range.start = end;
    }
}

#[test]
fn a_4_gib_file_is_one_extent_and_gives_its_space_back() {
    let volume = Fixture::new(5120 * MIB);
    let (before, file) = (volume.usage(), volume.file("f", b""));
    let all = FileBlock(0)..FileBlock(4096 * MIB);
    assert_eq!(volume.reserve(&file, all.clone()).unwrap().range(), all);
    write_back(&volume, &file, all);
    let volume = volume.remount();
    let file = volume.open("f");
    assert_eq!((file.attributes().size, volume.extents(&file)), (4 << 30, 1));
    volume.remove(&volume.root, "f", &file);
    assert_eq!(volume.usage(), before);
}

#[test]
fn the_largest_file_ends_at_the_limit() {
    let volume = Fixture::new(MIB);
    let file = volume.file("f", b"");
    volume.write_all_at(&file, MAX_FILE_SIZE - 1, b"z").unwrap();
    assert_eq!(volume.write_at(&file, MAX_FILE_SIZE, b"z"), Err(Error::FileTooBig));
    assert_eq!(volume.grow(&file, MAX_FILE_SIZE + 1, &Change::default()), Err(Error::FileTooBig));
    let volume = volume.remount();
    let mut last = [1; 2];
    assert_eq!(volume.read_at(&volume.open("f"), MAX_FILE_SIZE - 2, &mut last), Ok(2));
    assert_eq!(last, [0, b'z']);
}

#[test]
fn extents_written_backwards_half_fill_their_leaves() {
    const EXTENTS: u64 = 20_000;
    let volume = Fixture::new(512 * MIB);
    let (empty, file) = (volume.usage().free_blocks, volume.file("f", b""));
    for block in (0..EXTENTS).rev().map(|index| FileBlock(index * 2)) {
        volume.reserve(&file, block..block + 1).unwrap();
    }
    for block in (0..EXTENTS).rev().map(|index| FileBlock(index * 2)) {
        write_back(&volume, &file, block..block + 1);
    }
    assert_eq!(volume.extents(&file), EXTENTS as usize);
    assert!(file.attributes().blocks < EXTENTS + EXTENTS / 55);
    volume.set_size(&file, 0, &Change::default()).unwrap();
    assert_eq!(volume.usage().free_blocks, empty);
}

#[test]
fn a_truncation_that_spans_commits_resumes_after_a_crash() {
    let geometry = Geometry::plan(64 * 1024 * MIB, None, None, Some(MIB)).unwrap();
    let volume = Fixture::with(geometry);
    let (empty, file) = (volume.usage().free_blocks, volume.file("f", b"data"));
    volume.preallocate(&file, FileBlock(0)..FileBlock(50 * 1024 * MIB)).unwrap();
    volume.checkpoint().unwrap();

    // It changes more bitmap blocks than the journal holds, so only its start is committed.
    volume.set_size(&file, 0, &Change::default()).unwrap();
    let crashed = Volume::open(machine(volume.image())).unwrap();
    assert_eq!(crashed.next_orphan(InodeNumber(0)), Ok(Some(file.number())));
    let recovered = volume.after_crash();
    assert_eq!((recovered.open("f").attributes().size, recovered.usage().free_blocks), (0, empty));
}

#[test]
fn accepted_data_always_finds_space() {
    // Free space in single blocks and scattered writes: the most extents that there can be.
    let volume = Fixture::new(64 * MIB);
    let (filler, file) = (volume.file("filler", b""), volume.file("f", b""));
    volume.fill(&filler);
    for block in (0..filler.attributes().size / BLOCK_BYTES).step_by(2).map(FileBlock) {
        volume.punch(&filler, block..block + 1).unwrap();
    }
    let mut accepted = Vec::new();
    for start in (0..).step_by(1000).map(FileBlock) {
        match volume.reserve(&file, start..start + 1 + start.0 % 700) {
            Ok(mapping) => accepted.push(mapping.range()),
            Err(Error::NoSpace) => break,
            Err(error) => panic!("{error}"),
        }
    }
    let blocks: u64 = accepted.iter().map(|range| range.end - range.start).sum();
    assert!(blocks > 25 * MIB);
    accepted.into_iter().rev().for_each(|range| write_back(&volume, &file, range));
    assert!(!file.has_pending_data() && file.attributes().blocks > blocks);
}

#[test]
fn a_volume_fills_until_df_shows_nothing_and_then_empties() {
    for blocks in [MIB, 64 * MIB] {
        let volume = Fixture::new(blocks);
        let (before, file) = (volume.usage(), volume.file("f", b""));
        volume.fill(&file);
        assert_eq!(volume.usage().available_blocks, 0);
        volume.remove(&volume.root, "f", &file);
        assert_eq!(volume.usage(), before);
        // The freed blocks are not committed yet, and are found all the same.
        volume.fill(&volume.file("again", b""));
        assert_eq!(volume.usage().available_blocks, 0);
    }
}

#[test]
fn preallocated_blocks_can_be_written_on_a_full_volume() {
    let volume = Fixture::new(100 * MIB);
    let (file, blocks) = (volume.file("f", b""), 80 * MIB);
    volume.preallocate(&file, FileBlock(0)..FileBlock(blocks)).unwrap();
    volume.fill(&volume.file("filler", b""));
    for first in [0, 1] {
        for block in (first..blocks).step_by(2) {
            volume.write_all_at(&file, block * BLOCK_BYTES, &[5; BLOCK_SIZE]).unwrap();
        }
    }
    assert_eq!(volume.extents(&file), 1);
}

#[test]
fn an_attribute_that_does_not_grow_can_be_replaced_on_a_full_volume() {
    let volume = Fixture::new(16 * MIB);
    let file = volume.file("f", b"");
    let set = |name: &str, value: &[u8]| {
        volume.set_xattr(&file, name.as_bytes(), Some(value), XattrMode::Either, &Change::default())
    };
    set("user.a", b"old").unwrap();
    volume.fill(&volume.file("filler", b""));
    let refusal = (0..).find_map(|index| set(&format!("user.{index}"), &[1; 900]).err());
    assert_eq!(refusal, Some(Error::NoSpace));
    assert_eq!(set("user.a", b"longer"), Err(Error::NoSpace));
    assert_eq!(set("user.a", b"new"), Ok(()));
}

#[test]
fn files_that_grow_in_turn_stay_in_few_pieces() {
    let volume = Fixture::new(256 * MIB);
    let files = [volume.file("a", b""), volume.file("b", b"")];
    for block in 0..2048 {
        for file in &files {
            volume.write_all_at(file, block * BLOCK_BYTES, &[1; BLOCK_SIZE]).unwrap();
        }
    }
    assert!(files.iter().all(|file| volume.extents(file) <= 13), "each piece doubles the file");
}

#[test]
fn small_files_fill_the_holes_that_a_large_one_passed() {
    let volume = Fixture::new(64 * MIB);
    let allocate = |volume: &Fixture, name: &str, blocks| {
        let file = volume.file(name, b"");
        volume.preallocate(&file, FileBlock(0)..FileBlock(blocks)).unwrap();
        let target = volume.map(&file, FileBlock(0)..FileBlock(1)).unwrap().target;
        let Target::Unwritten(start) = target else { panic!("{name} is {target:?}") };
        start
    };
    allocate(&volume, "gone", 100);
    let fence = allocate(&volume, "fence", 100);
    volume.remove(&volume.root, "gone", &volume.open("gone"));
    let volume = volume.remount();
    assert!(allocate(&volume, "large", 1000) > fence);
    assert!(allocate(&volume, "small", 50) < fence);
}

/// Fills the volume, then frees `hole` of every `stride` blocks in its first 18 groups, and `run`.
fn riddled(hole: u64, stride: usize, run: std::ops::Range<u64>) -> Fixture {
    let volume = Fixture::new(3072 * MIB);
    let filler = volume.file("filler", b"");
    let blocks = volume.usage().available_blocks - 500;
    volume.preallocate(&filler, FileBlock(0)..FileBlock(blocks)).unwrap();
    let holes = (0..18 * format::GROUP_BITS).step_by(stride).map(|start| start..start + hole);
    for hole in holes.chain([run]) {
        volume.punch(&filler, FileBlock(hole.start)..FileBlock(hole.end)).unwrap();
    }
    volume.remount()
}

#[test]
fn a_file_is_not_split_while_an_emptier_group_has_room() {
    let start = 20 * format::GROUP_BITS;
    // Among groups that are a quarter free, a half-free one; among freer ones, an empty one.
    for (hole, run) in [(256, 28_000), (768, 2 * format::GROUP_BITS)] {
        for blocks in [1000, 20_000] {
            let volume = riddled(hole, 1024, start..start + run);
            let file = volume.file("f", b"");
            volume.preallocate(&file, FileBlock(0)..FileBlock(blocks)).unwrap();
            assert_eq!(volume.extents(&file), 1, "{blocks} blocks among holes of {hole}");
        }
    }
}

#[test]
fn a_large_file_passes_holes_of_a_few_mib_for_one_that_holds_it() {
    let start = 20 * format::GROUP_BITS;
    let volume = riddled(2500, 10_000, start..start + 28_000);
    let file = volume.file("f", b"");
    volume.preallocate(&file, FileBlock(0)..FileBlock(20_000)).unwrap();
    assert_eq!(volume.extents(&file), 1);
}

#[test]
fn only_stored_blocks_that_nothing_shares_are_plain_overwrites() {
    let volume = Fixture::new(64 * MIB);
    let file = volume.file("f", &[1; 5 * BLOCK_SIZE - 1]);
    volume.punch(&file, FileBlock(1)..FileBlock(3)).unwrap();
    volume.preallocate(&file, FileBlock(2)..FileBlock(3)).unwrap();
    let placed = |block| {
        let bytes = FileBlock(block).offset()..FileBlock(block + 1).offset();
        volume.place_overwrite(&file, &bytes).unwrap()
    };
    // Data, a hole, an unwritten block, data, and a block that would raise the size.
    assert_eq!(
        [0, 1, 2, 3, 4].map(|block| placed(block).is_some()),
        [true, false, false, true, false]
    );
    assert_eq!(placed(3), volume.place(&file, FileBlock(3)..FileBlock(4), Writer::Direct).unwrap());
    assert_eq!(volume.place_overwrite(&file, &(0..2 * BLOCK_BYTES)), Ok(None));
    volume.create_snapshot(b"s", NOW).unwrap();
    assert_eq!(placed(3), None);
}

#[test]
fn allocating_on_a_nearly_full_volume_skips_full_groups() {
    let volume = Fixture::new(100 * 1024 * MIB);
    let filler = volume.file("filler", b"");
    volume
        .preallocate(&filler, FileBlock(0)..FileBlock(volume.usage().available_blocks - 100))
        .unwrap();
    let volume = volume.remount();
    let cost = volume.cost_of(|| drop(volume.file("f", b"data")));
    assert!(cost.read <= 6, "{cost:?}");
}

#[test]
fn one_extent_can_have_100_000_clones() {
    let volume = Fixture::new(64 * MIB);
    let before = volume.usage().free_blocks;
    let (source, clones) = (volume.file("source", &[3; BLOCK_SIZE]), volume.file("clones", b""));
    for block in (0..100_000).map(FileBlock) {
        volume
            .clone_range(&source, FileBlock(0), &clones, block..block + 1, (block + 1).offset())
            .unwrap();
    }
    volume.write_all_at(&source, 0, b"changed").unwrap();
    volume.remove(&volume.root, "source", &source);
    let mut last = [0; BLOCK_SIZE];
    volume.read_at(&clones, 99_999 * BLOCK_BYTES, &mut last).unwrap();
    assert_eq!(last, [3; BLOCK_SIZE]);
    volume.remove(&volume.root, "clones", &clones);
    assert_eq!(volume.usage().free_blocks, before);
}

#[test]
fn trim_discards_exactly_the_free_blocks() {
    let volume = Fixture::new(256 * MIB);
    let (kept, gone) = (volume.file("kept", &[1; 100_000]), volume.file("gone", &[2; 100_000]));
    volume.remove(&volume.root, "gone", &gone);
    let trimmed = volume.trim(BlockNumber(0)..BlockNumber(u64::MAX), 1, |first, blocks| {
        volume.platform().write_blocks(first, &vec![0; blocks as usize * BLOCK_SIZE])
    });
    assert_eq!(trimmed, Ok(volume.usage().free_blocks));
    assert_eq!(volume.contents(&kept), [1; 100_000]);
}

#[test]
fn an_abandoned_direct_write_gives_its_blocks_back() {
    let volume = Fixture::new(16 * MIB);
    let (file, range) = (volume.file("f", b""), FileBlock(0)..FileBlock(1000));
    let before = volume.usage();
    volume.place(&file, range.clone(), Writer::Direct).unwrap();
    volume.unreserve(&file, range.clone()).unwrap();
    assert_ne!(volume.usage(), before, "the write may still be in flight");
    volume.abandon(&file, range).unwrap();
    assert_eq!(volume.usage(), before);
    volume.fill(&file);
    assert_eq!(volume.usage().available_blocks, 0);
}

#[test]
fn a_request_that_freed_blocks_cannot_satisfy_forces_no_commit() {
    let volume = Fixture::new(16 * MIB);
    let (small, filler) = (volume.file("small", b"x"), volume.file("filler", b""));
    volume.fill(&filler);
    volume.remove(&volume.root, "small", &small);
    let cost = volume.cost_of(|| {
        let large = Cost { data: 100, ..Cost::new(Priority::Ordinary, 1, 1, 1) };
        assert_eq!(volume.transact(large, |_| Ok(())), Err(Error::NoSpace));
    });
    assert_eq!(cost, Counts::default());
}
