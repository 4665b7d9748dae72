// SPDX-License-Identifier: GPL-2.0

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::{Device, MemoryDevice, Names};

fn with_superblock(change: impl FnOnce(&mut Superblock)) -> Machine {
    let volume = Fixture::new(MIB);
    let (mut superblock, platform) = (*volume.superblock(), machine(volume.image()));
    change(&mut superblock);
    write_superblock(&platform, &superblock, BlockNumber(0)).unwrap();
    platform
}

fn refusal(platform: Machine) -> OpenError {
    Volume::open(platform).err().unwrap()
}

#[test]
fn foreign_volumes_are_told_apart() {
    assert_eq!(refusal(machine(MemoryDevice::new(0))), OpenError::NotSimplefs);
    assert_eq!(refusal(machine(MemoryDevice::new(MIB))), OpenError::NotSimplefs);
    let (teaching, mut block) = (MemoryDevice::new(MIB), [0; BLOCK_SIZE]);
    block[..4].copy_from_slice(&0xDEADCEu32.to_le_bytes());
    teaching.write(BlockNumber(0), &block).unwrap();
    assert_eq!(refusal(machine(teaching)), OpenError::TeachingFilesystem);
}

#[test]
fn versions_and_features_decide_what_is_allowed() {
    assert_eq!(refusal(with_superblock(|own| own.version = 2)), OpenError::UnknownVersion(2));
    assert_eq!(
        refusal(with_superblock(|own| own.features.incompatible = 4)),
        OpenError::UnknownFeatures(4)
    );
    let readable = Volume::open(with_superblock(|own| own.features.read_only = 2)).unwrap();
    assert_eq!(readable.start_writing(), Err(OpenError::ReadOnlyFeatures(2)));

    let later = with_superblock(|own| (own.features.compatible, own.reserved[231]) = (1, 7));
    let writable = Volume::open(later).unwrap();
    writable.start_writing().unwrap();
    writable.platform().write_blocks(BlockNumber(MIB - 1), &[0; BLOCK_SIZE]).unwrap();
    writable.set_label(Label::new(b"renamed").unwrap()).unwrap();
    for address in [0, MIB - 1].map(BlockNumber) {
        let stored = read_superblock(writable.platform(), address).unwrap();
        assert_eq!((stored.label.as_bytes(), stored.features.compatible), (&b"renamed"[..], 1));
        assert_eq!(stored.reserved[231], 7);
    }
}

#[test]
fn impossible_layouts_are_refused() {
    let longer = with_superblock(|own| own.geometry.blocks += 1);
    assert_eq!(refusal(longer), OpenError::Truncated { volume: MIB + 1, device: MIB });
    let overlapping = with_superblock(|own| own.geometry.data.start = own.geometry.journal.start);
    assert!(matches!(refusal(overlapping), OpenError::Failed(Error::Corrupt { .. })));
}

#[test]
fn every_size_has_a_valid_layout() {
    let sizes = (8..=48).flat_map(|power| [(1 << power) - 1, 1 << power, 3 << (power - 1)]);
    for blocks in sizes.filter(|blocks| (MIB..=1 << 48).contains(blocks)) {
        assert!(Geometry::plan(blocks, None, None, None).unwrap().is_valid(), "{blocks}");
    }
    assert_eq!(Geometry::plan(MIB - 1, None, None, None), Err(LayoutError::VolumeTooSmall));
}

#[test]
fn mounting_a_petabyte_reads_as_little_as_mounting_a_megabyte() {
    let reads = [MIB, 1 << 38].map(|blocks| {
        let volume = Fixture::new(blocks);
        volume.file("f", b"hello");
        let volume = volume.remount();
        let counts = volume.counts();
        assert_eq!(volume.contents(&volume.open("f")), b"hello");
        counts.read
    });
    assert_eq!(reads, [5, 5]);
}

#[test]
fn reformatting_with_the_same_uuid_revives_nothing() {
    let old = Fixture::new(MIB);
    let files = (0..40).map(|index| old.file(&index.to_string(), b"old").number());
    let last = files.inspect(|_| old.commit().unwrap()).max().unwrap();
    let new = Fixture::format(old.image(), *old.geometry()).after_crash();
    assert_eq!(new.entries(&new.root), Ok(Vec::new()));
    assert_eq!(new.inode(View::Live, last).err(), Some(Error::Stale));
}

#[test]
fn times_span_1901_to_2262() {
    for seconds in
        [i32::MIN.into(), -1, 0, 9_214_646_400, Timestamp::MIN_SECONDS, Timestamp::MAX_SECONDS]
    {
        for nanoseconds in [0, 999_999_999] {
            let time = Timestamp::new(seconds, nanoseconds);
            assert_eq!((time.seconds(), time.nanoseconds()), (seconds, nanoseconds));
        }
    }
}
