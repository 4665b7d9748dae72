// SPDX-License-Identifier: GPL-2.0

//! Telling damage in the log from its end.

use crate::fixture::*;
use simplefs_engine::engine::format::{Field, FrameHeader, FrameTrailer};
use simplefs_engine::engine::*;
use simplefs_host::{Device, Host, MemoryDevice};
use std::io;
use std::sync::atomic::{AtomicI32, Ordering};

/// A volume with `commits` in its log. That of a volume being made has no salt, as in release 1.0.
fn logged(commits: usize, is_salted: bool) -> Fixture {
    let volume = Fixture::with(Geometry::plan(8 * MIB, None, None, Some(4 * MIB)).unwrap());
    let volume = if is_salted { volume.remount() } else { volume };
    assert_eq!(volume.journal_header().salt != 0, is_salted);
    add_commits(&volume, 0..commits);
    assert_eq!(volume.frames().len(), commits);
    volume
}

fn add_commits(volume: &Fixture, numbers: std::ops::Range<usize>) {
    numbers.for_each(|it| drop(volume.synced_file(&format!("f{it:03}"), &it.to_le_bytes())));
}

/// XORs `pattern` into the image, `offset` bytes after the start of block `at`.
fn damage(image: &MemoryDevice, at: BlockNumber, offset: usize, pattern: &[u8]) {
    let mut bytes = vec![0; (offset + pattern.len()).next_multiple_of(BLOCK_SIZE)];
    image.read(at, &mut bytes).unwrap();
    bytes[offset..].iter_mut().zip(pattern).for_each(|(byte, change)| *byte ^= change);
    image.write(at, &bytes).unwrap();
}

fn bytes_of(volume: &Fixture, (at, header): (BlockNumber, FrameHeader)) -> Vec<u8> {
    let mut bytes = vec![0; header.size().next_multiple_of(BLOCK_SIZE)];
    volume.platform().read_blocks(at, &mut bytes).unwrap();
    bytes
}

fn set_value(volume: &Fixture, file: &File, value: &[u8]) {
    volume.set_xattr(file, b"user.v", Some(value), XattrMode::Either, &Change::default()).unwrap();
    volume.commit().unwrap();
}

#[track_caller]
fn assert_lost(machine: Machine, gap: BlockNumber) {
    let lost = Error::corrupt(gap, "a commit in the middle of the journal is lost");
    assert_eq!(Volume::open(machine).err(), Some(OpenError::Failed(lost)));
}

#[test]
fn one_flipped_bit_in_any_commit_loses_nothing() {
    for is_salted in [false, true] {
        let volume = logged(5, is_salted);
        // A commit of several frames, each of many blocks.
        let large = volume.file("large", b"");
        set_value(&volume, &large, &[5; MAX_XATTR_VALUE]);
        add_commits(&volume, 5..7);
        let (frames, files) = (volume.frames(), volume.files());
        assert_eq!(frames[5].1.commits, 0);
        for (at, header) in [frames[0], frames[2], frames[5], frames[frames.len() - 1]] {
            let (in_header, all) = (8 * FrameHeader::SIZE, 8 * header.size());
            for bit in (0..in_header).chain((in_header..all).step_by((all / 60) | 1)) {
                let image = volume.image();
                damage(&image, at, bit / 8, &[1 << (bit % 8)]);
                let mounted = Fixture::mount(image);
                let flipped = LogDamage::FlippedBit(at + (bit / 8 / BLOCK_SIZE) as u64);
                assert_eq!(mounted.log_damage(), Some(flipped), "bit {bit} of block {at}");
                assert_eq!(mounted.files(), files, "bit {bit} of block {at}");
                let mut value = vec![0; MAX_XATTR_VALUE];
                mounted.get_xattr(&mounted.open("large"), b"user.v", &mut value).unwrap();
                assert!(value == [5; MAX_XATTR_VALUE], "bit {bit} of block {at}");
            }
        }
    }
}

#[test]
fn damage_that_only_looks_like_one_bit_is_not_corrected() {
    /// CRC32C's polynomial: adding it anywhere leaves a checksum as it is.
    const UNSEEN: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];
    const VALUE: &[u8] = b"a value to be damaged";
    for later_commits in [0, 3] {
        let volume = logged(2, true);
        let before = volume.files();
        set_value(&volume, &volume.file("victim", b""), VALUE);
        add_commits(&volume, 2..2 + later_commits);
        let (frame, image) = (volume.frames()[2], volume.image());
        let value = bytes_of(&volume, frame).windows(VALUE.len()).position(|own| own == VALUE);
        damage(&image, frame.0, value.unwrap(), &UNSEEN);
        let unseen = Volume::open(machine(image.fork())).unwrap();
        assert_eq!(unseen.pinned_blocks(), volume.pinned_blocks(), "the forgery is a bad one");
        damage(&image, frame.0, value.unwrap() + 10, &[4]);
        if later_commits > 0 {
            assert_lost(machine(image), frame.0);
        } else {
            let mounted = Fixture::mount(image);
            assert_eq!((mounted.log_damage(), mounted.files()), (None, before));
        }
    }
}

#[test]
fn without_a_trailer_the_blocks_checksums_refute_a_wrong_correction() {
    let volume = logged(2, false);
    let before = volume.files();
    set_value(&volume, &volume.file("victim", b""), b"a value");
    let (frames, image) = (volume.frames(), volume.image());
    let ((at, header), mut bytes) = (frames[2], bytes_of(&volume, frames[2]));
    let value = bytes.windows(7).position(|own| own == b"a value").unwrap();
    bytes[value] = b'A';
    let checksum = Machine::crc32c(frames[1].1.checksum, &bytes[4..header.size()]);
    bytes[..4].copy_from_slice(&checksum.to_le_bytes());
    bytes[value + 1] ^= 1;
    image.write(at, &bytes).unwrap();
    let mounted = Fixture::mount(image);
    assert_eq!((mounted.log_damage(), mounted.files()), (None, before));
}

#[test]
fn a_lost_frame_with_later_commits_refuses_to_open() {
    for is_salted in [false, true] {
        let volume = logged(400, is_salted);
        let frames = volume.frames();
        for (first, blocks) in [(0, 1), (7, 1), (398, 1), (7, 40), (0, 100), (3, 200)] {
            let gap = Region { start: frames[first].0, blocks };
            assert_lost(machine(volume.image_without(gap)), gap.start);
            assert_lost(with_unreadable(volume.image(), gap), gap.start);
        }
    }
}

#[test]
fn stale_frames_after_the_end_are_no_later_commits() {
    for is_salted in [false, true] {
        let volume = logged(100, is_salted);
        volume.checkpoint().unwrap();
        add_commits(&volume, 100..103);
        let before = volume.files();
        add_commits(&volume, 103..104);
        assert_eq!(volume.after_crash().files(), volume.files());
        let torn = volume.image_without(Region::single(volume.frames()[3].0));
        assert_eq!(Fixture::mount(torn).files(), before);
    }
}

#[test]
fn a_value_that_looks_like_a_frame_is_no_later_commit() {
    let commit = |is_salted, value: &[u8]| {
        let volume = logged(1, is_salted);
        set_value(&volume, &volume.open("f000"), value);
        volume
    };
    for (is_salted, knows_salt) in [(false, false), (true, false), (true, true)] {
        // Finds a part of the value that starts a block of the log.
        let mut value: Vec<u8> =
            (0..20_000).map(|at| (at as u64).pow(3).rem_euclid(65_521) as u8).collect();
        let trial = commit(is_salted, &value);
        let frame = trial.frames()[1];
        let find = |block: &[u8]| value.windows(32).position(|own| own == &block[..32]);
        let offset = bytes_of(&trial, frame).chunks(BLOCK_SIZE).find_map(find).unwrap();

        let (sequence, magic) = (frame.1.sequence + 1, FrameHeader::MAGIC);
        let mut header = FrameHeader { checksum: 0, magic, sequence, length: 0, commits: 1 };
        header.checksum = Machine::crc32c(0, &header.encode()[4..]);
        let salt = trial.journal_header().salt ^ u32::from(!knows_salt);
        let forged =
            [&header.encode()[..], &FrameTrailer { salt, ..FrameTrailer::default() }.encode()]
                .concat();
        value[offset..][..forged.len()].copy_from_slice(&forged);
        let volume = commit(is_salted, &value);
        let torn = volume.image_without(Region::single(frame.0));
        if knows_salt {
            // So it is the salt, which only the device shows, that keeps the forgery out.
            assert_lost(machine(torn), frame.0);
        } else {
            assert_eq!(Fixture::mount(torn).files(), volume.files());
        }
    }
}

/// The device of a mounted volume, which does a burst of work just before one read.
struct Mounted {
    volume: Fixture,
    reads_before: AtomicI32,
    burst: fn(&Fixture),
}

impl Device for Mounted {
    fn blocks(&self) -> u64 {
        self.volume.geometry().blocks
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        if self.reads_before.fetch_sub(1, Ordering::Relaxed) == 0 {
            std::thread::scope(|scope| drop(scope.spawn(|| (self.burst)(&self.volume))));
        }
        self.volume.platform().device().read(first, bytes)
    }

    fn write(&self, _: BlockNumber, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_reader_of_a_mounted_device_takes_no_change_of_the_log_for_damage() {
    let grow: fn(&Fixture) = |volume| add_commits(volume, 3..80);
    let restart: fn(&Fixture) = |volume| {
        add_commits(volume, 3..10);
        volume.checkpoint().unwrap();
        add_commits(volume, 10..60);
    };
    for (burst, is_salted) in [(grow, true), (grow, false), (restart, true), (restart, false)] {
        for reads in 0.. {
            let (volume, reads_before) = (logged(3, is_salted), reads.into());
            let reader = Volume::open(Host::new(Mounted { volume, reads_before, burst })).unwrap();
            let device = reader.platform().device();
            if device.reads_before.swap(-1, Ordering::Relaxed) >= 0 {
                assert!(reads > 5);
                break;
            }
            let seen = files_in(&reader, View::Live);
            let first = device.volume.files().into_iter().take(seen.len().max(3)).collect();
            assert_eq!((seen, reader.log_damage()), (first, None), "before read {reads}");
        }
    }
}
