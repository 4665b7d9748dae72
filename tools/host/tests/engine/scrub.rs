// SPDX-License-Identifier: GPL-2.0

//! Scrub, on a volume that is in use.

use crate::checksums::{checksummed, home, pattern, rot};
use crate::fixture::*;
use simplefs_engine::engine::format::{Header, Seed};
use simplefs_engine::engine::*;
use simplefs_host::scrub::{scrub, Options, Problem, Report};
use simplefs_host::{Allocate, Contents};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

fn scrubbed(volume: &Volume<Machine>, repair: bool) -> Report {
    let mut options = Options::default();
    options.repair = repair;
    scrub(volume, options, &()).unwrap()
}

/// Each victim as its snapshot, paths and damaged blocks.
fn victims(report: &Report) -> Vec<String> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let each = report.victims.iter().map(|victim| {
        let blocks: Vec<_> = victim.data.keys().map(|block| block.0).collect();
        let view = victim.snapshot.as_deref().map_or("live".into(), text);
        format!("{view} {} {blocks:?}", text(&victim.paths.join(&b' ')))
    });
    each.collect()
}

/// A file with a tree of several leaves, which a snapshot sees in another state.
fn scatter(volume: &Fixture) -> File {
    let file = volume.file("scattered", b"");
    (0..300).for_each(|at| volume.write_all_at(&file, 2 * at * BLOCK_BYTES, b"old").unwrap());
    volume.create_snapshot(b"old", NOW).unwrap();
    volume.write_all_at(&file, 0, b"new").unwrap();
    file
}

#[test]
fn each_path_to_a_damaged_block_is_named_and_one_repair_mends_them_all() {
    let (volume, bytes) = (checksummed(4 * MIB), pattern(1, 8 * BLOCK_SIZE));
    let (file, clone) = (volume.file("f", &bytes), volume.file("clone", b""));
    volume.link(&volume.root, b"link", &file, NOW).unwrap();
    volume.clone_bytes(&file, 2 * BLOCK_BYTES..4 * BLOCK_BYTES, &clone, 0).unwrap();
    let first = volume.create_snapshot(b"first", NOW).unwrap();
    volume.create_snapshot(b"second", NOW).unwrap();
    let unlinked = volume.file("unlinked", &bytes);
    volume.unlink(&volume.root, b"unlinked", &unlinked, NOW).unwrap();
    volume.fill(&volume.file("filler", b""));
    let files = volume.files();
    rot(&volume, &file, 3);
    rot(&volume, &unlinked, 5);

    let report = scrubbed(&volume, false);
    let in_view = |view| [format!("{view} /f /link [3]"), format!("{view} /clone [1]")];
    let expected =
        [&in_view("live")[..], &["live  [5]".into()], &in_view("second"), &in_view("first")];
    assert_eq!(victims(&report), expected.concat());
    assert!(report.damage.values().all(|own| own.problem == Problem::FlippedBit(7 * 8 + 2)));
    assert_eq!(volume.read_at(&file, 3 * BLOCK_BYTES, &mut [0]), Err(Error::Io));

    assert_eq!(
        scrubbed(&volume, true).damage[&home(&volume, &file, 3)].problem,
        Problem::Corrected(58)
    );
    let volume = volume.after_crash();
    assert!(scrubbed(&volume, false).damage.is_empty() && volume.files() == files);
    assert!(files_in(&volume, View::Snapshot(first.epoch))["f"] == bytes);
}

#[test]
fn a_flipped_bit_beside_other_damage_is_left_alone() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &pattern(2, 8 * BLOCK_SIZE));
    rot(&volume, &file, 3);
    volume.platform().write_blocks(home(&volume, &file, 4), &[9; BLOCK_SIZE]).unwrap();
    let report = scrubbed(&volume, true);
    assert_eq!(victims(&report), ["live /f [3, 4]"]);
    assert!(report.damage.values().all(|own| own.problem == Problem::Mismatch));
    assert_eq!(volume.read_at(&file, 3 * BLOCK_BYTES, &mut [0]), Err(Error::Io));
}

#[test]
fn damage_to_any_block_of_metadata_is_found_though_the_cache_has_it() {
    let volume = checksummed(4 * MIB);
    scatter(&volume);
    volume.checkpoint().unwrap();
    let (seed, host) = (Seed::new::<Machine>(&volume.superblock().uuid), volume.platform());
    let mut kinds = std::collections::BTreeSet::new();
    for (at, block) in volume.image().contents() {
        if seed.verify::<Machine>(&block, at).is_ok()
            && !volume.geometry().log().contains(Region::single(at))
        {
            kinds.insert(Header::of(&block).kind);
            host.write_blocks(at, &[0; BLOCK_SIZE]).unwrap();
            assert_eq!(Vec::from_iter(scrubbed(&volume, false).damage.into_keys()), [at]);
            host.write_blocks(at, &block[..]).unwrap();
        }
    }
    assert!(kinds.len() >= 8, "{kinds:x?}");
}

#[test]
fn a_lost_write_is_found_though_the_block_holds_sound_metadata() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &[1; BLOCK_SIZE]);
    let (at, mut stale) = (home(&volume, &file, 0), [0; BLOCK_SIZE]);
    let header = Header::new(format::BlockKind::Node, at);
    format::Editor::new(&mut stale, &mut 0).put(0, &header).unwrap();
    Seed::new::<Machine>(&volume.superblock().uuid).seal::<Machine>(&mut stale);
    volume.platform().write_blocks(at, &stale).unwrap();
    assert_eq!(victims(&scrubbed(&volume, false)), ["live /f [0]"]);
}

#[test]
fn a_sector_that_cannot_be_read_is_told_from_its_neighbours() {
    let volume = checksummed(MIB);
    let file = volume.file("f", &pattern(3, 40 * BLOCK_SIZE));
    volume.checkpoint().unwrap();
    let bad = home(&volume, &file, 20);
    let failing = Volume::open(with_unreadable(volume.image(), Region::single(bad))).unwrap();
    let report = scrubbed(&failing, false);
    assert_eq!(victims(&report), ["live /f [20]"]);
    assert_eq!(report.damage[&bad].problem, Problem::Unreadable);
}

#[test]
fn data_is_read_once_in_order_and_only_if_it_has_checksums() {
    let volume = checksummed(32 * MIB);
    let file = volume.file("f", &pattern(4, 2048 * BLOCK_SIZE));
    volume.clone_bytes(&file, 0..2048 * BLOCK_BYTES, &volume.file("clone", b""), 0).unwrap();
    let (exempt, reserved) = (volume.file("exempt", b""), volume.file("reserved", b""));
    volume.set_exempt(&exempt, true).unwrap();
    volume.write_all_at(&exempt, 0, &pattern(5, 512 * BLOCK_SIZE)).unwrap();
    let reserve = Allocate::Zero { keep_size: false };
    volume.allocate(&reserved, 0..512 * BLOCK_BYTES, reserve, &Change::default()).unwrap();
    volume.create_snapshot(b"s", NOW).unwrap();
    let (volume, reads) = (volume.remount(), Arc::new(Mutex::new(Vec::new())));
    // The listing reads the trees through the cache, which is then warm.
    scrubbed(&volume, false);
    let (data, noted) = (volume.geometry().data, reads.clone());
    volume.platform().device().intercept(move |request| {
        if let Request::Read(region) = request {
            noted.lock().unwrap().extend(data.overlaps(region).then_some(region));
        }
        Ok(())
    });
    assert_eq!(scrubbed(&volume, false).data_blocks, 2048);
    let reads = reads.lock().unwrap();
    assert!(
        reads.len() <= 10 && reads.windows(2).all(|pair| pair[0].end() <= pair[1].start),
        "{reads:?}"
    );
    // The root directory has a node.
    let inside = reads.iter().map(|region| region.end() - region.start.max(data.start));
    assert_eq!(inside.sum::<u64>(), 2048 + 1);
}

#[test]
fn a_busy_volume_raises_no_false_alarm() {
    let volume = checksummed(4 * MIB);
    let (scattered, file) = (scatter(&volume), volume.file("f", &[0; 64 * BLOCK_SIZE]));
    let (filler, is_done) = (volume.file("filler", b""), AtomicBool::new(false));
    let work = || {
        for round in 0..1500u64 {
            let block = round * 37 % 64 * BLOCK_BYTES;
            let changed = match round % 250 {
                50 => volume.delete_snapshot(b"old"),
                100 => volume.write_at(&filler, 0, &vec![1; 1024 * BLOCK_SIZE]).map(drop),
                200 => volume.truncate(&filler, 0, &Change::default()),
                240 => volume.create_snapshot(b"old", NOW).map(drop),
                step if step % 9 == 0 => {
                    let zero = Allocate::Zero { keep_size: true };
                    volume.allocate(&file, block..block + BLOCK_BYTES, zero, &Change::default())
                }
                step if step % 7 == 0 => volume.write_all_at(&scattered, 4 * block, b"newer"),
                _ => volume.write_all_at(&file, block, &[round as u8 & 1; BLOCK_SIZE]),
            };
            assert!(matches!(changed, Ok(()) | Err(Error::NoSpace)), "{changed:?}");
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| loop {
            let report = scrubbed(&volume, false);
            assert!(report.damage.is_empty(), "{report:?}");
            if is_done.load(Ordering::Relaxed) {
                break;
            }
        });
        let outcome = scope.spawn(work).join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}
