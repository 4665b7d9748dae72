// SPDX-License-Identifier: GPL-2.0

//! However many commits are lost from the log's end, no file shows another's bytes.

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::Contents;

static OLD: [u8; 40 * BLOCK_SIZE] = [1; 40 * BLOCK_SIZE];

/// Loses each suffix of the log in turn. Returns how often that brought back `gone`, which is whole.
fn comebacks(volume: &Fixture, gone: impl Fn(&Fixture) -> Option<Vec<u8>>) -> usize {
    volume.commit().unwrap();
    let end = volume.geometry().log().end();
    let losses =
        volume.frames().into_iter().map(|(start, _)| Region { start, blocks: end - start });
    let found = losses.filter_map(|lost| gone(&Fixture::mount(volume.image_without(lost))));
    found.inspect(|contents| assert!(*contents == OLD, "it shows another's bytes")).count()
}

/// Gives every block that is free to another file, checking after each write.
fn reuse_everything(volume: &Fixture, gone: impl Fn(&Fixture) -> Option<Vec<u8>> + Copy) {
    assert!(comebacks(volume, gone) > 0);
    let (other, chunk) = (volume.file("other", b""), [9; 4 * BLOCK_SIZE]);
    while volume.write_at(&other, other.attributes().size, &chunk).is_ok() {
        comebacks(volume, gone);
    }
    assert!(volume.usage().available_blocks < 20, "the freed blocks were never reused");
}

fn volume_with_old_file() -> (Fixture, File) {
    let volume =
        Fixture::with(Geometry::plan(2 * MIB, Some(64), None, Some(MIB)).unwrap()).remount();
    let file = volume.file("old", &OLD);
    (volume, file)
}

#[test]
fn a_deleted_file_comes_back_with_its_own_bytes() {
    let (volume, old) = volume_with_old_file();
    volume.checkpoint().unwrap();
    volume.remove(&volume.root, "old", &old);
    reuse_everything(&volume, |volume| volume.files().remove("old"));
}

#[test]
fn a_dropped_clone_comes_back_with_its_own_bytes() {
    let (volume, old) = volume_with_old_file();
    let clone = volume.file("clone", b"");
    volume.clone_bytes(&old, 0..OLD.len() as u64, &clone, 0).unwrap();
    volume.checkpoint().unwrap();
    volume.remove(&volume.root, "clone", &clone);
    let gone = |volume: &Fixture| volume.files().remove("clone");
    assert!(comebacks(&volume, gone) > 0);
    volume.write_all_at(&old, 0, &vec![2; OLD.len()]).unwrap();
    comebacks(&volume, gone);
}

#[test]
fn a_deleted_snapshot_comes_back_with_its_own_bytes_or_not_at_all() {
    for keeps_file in [false, true] {
        let (volume, old) = volume_with_old_file();
        volume.create_snapshot(b"s", NOW).unwrap();
        if !keeps_file {
            volume.remove(&volume.root, "old", &old);
        }
        volume.checkpoint().unwrap();
        let gone = |volume: &Fixture| {
            let view = View::Snapshot(volume.find_snapshot(b"s").unwrap()?.epoch);
            files_in(volume, view).remove("old")
        };
        volume.file("unrelated", b"");
        assert!(comebacks(&volume, gone) > 0);
        volume.delete_snapshot(b"s").unwrap();
        let file = if keeps_file { old } else { volume.file("other", b"") };
        for offset in (0..).step_by(4 * BLOCK_SIZE) {
            if volume.write_at(&file, offset, &[9; 4 * BLOCK_SIZE]).is_err() {
                break;
            }
            comebacks(&volume, gone);
        }
    }
}
