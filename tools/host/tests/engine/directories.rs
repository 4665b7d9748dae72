// SPDX-License-Identifier: GPL-2.0

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::Names;

fn directory_of(names: u32) -> Fixture {
    let volume = Fixture::new(2048 * MIB);
    let file = volume.file("target", b"");
    let directory = volume.make(&volume.root, "d", FileKind::Directory);
    for index in 0..names {
        volume.link(&directory, format!("name-{index}").as_bytes(), &file, NOW).unwrap();
    }
    volume.remount()
}

#[test]
fn a_cold_lookup_reads_a_logarithmic_number_of_blocks() {
    // Two paths from the root, of one or two blocks each and then of at most three.
    for (names, most) in [(1_000, 3), (100_000, 5)] {
        let volume = directory_of(names);
        for name in ["name-0", "name-777", "missing"] {
            let cold = volume.after_crash();
            let directory = cold.open("d");
            let mut found = None;
            let cost = cold.cost_of(|| found = cold.lookup(&directory, name.as_bytes()).unwrap());
            assert_eq!(found.is_some(), name != "missing");
            assert!((1..=most).contains(&cost.read), "{names} names: {cost:?}");
        }
    }
}

#[test]
fn a_large_directory_lists_in_order_and_returns_its_blocks() {
    const NAMES: u32 = 100_000;
    let volume = directory_of(NAMES);
    let (directory, file) = (volume.open("d"), volume.open("target"));
    let listed = volume.entries(&directory).unwrap();
    assert!(listed
        .iter()
        .map(|(name, _)| name.clone())
        .eq((0..NAMES).map(|i| format!("name-{i}").into_bytes())));

    let full = directory.attributes().blocks;
    let remove = |keep: bool| {
        for index in (0..NAMES).filter(|index| (index % 100 == 0) == keep) {
            volume.unlink(&directory, format!("name-{index}").as_bytes(), &file, NOW).unwrap();
        }
    };
    remove(false);
    assert!(directory.attributes().blocks < full / 10, "sparse leaves merge");
    remove(true);
    assert_eq!(directory.attributes().blocks, 0);
    assert_eq!(volume.usage().free_blocks, volume.usage().blocks);
}

#[test]
fn positions_survive_changes_around_them() {
    let volume = Fixture::new(16 * MIB);
    let files: Vec<_> = (0..500).map(|index| volume.file(&index.to_string(), b"")).collect();
    let positions = || {
        let mut all = Vec::new();
        let listing = volume.read_directory(&volume.root, 0, |position, name, _| {
            all.push((position, name.to_vec()));
            true
        });
        listing.map(|()| all).unwrap()
    };
    let before = positions();
    for index in (0..500).step_by(2) {
        volume.remove(&volume.root, &index.to_string(), &files[index]);
        volume.file(&format!("new-{index}"), b"");
    }
    assert!(positions()[..250].iter().eq(before.iter().skip(1).step_by(2)));
}

#[test]
fn names_are_any_255_bytes_but_slash_and_zero() {
    let volume = Fixture::new(MIB);
    let new = new_inode(FileKind::Regular);
    let longest: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { 0xff } else { byte }).collect();
    volume.create(&volume.root, &longest, &new).unwrap();
    assert_eq!(volume.create(&volume.root, &longest, &new).err(), Some(Error::Exists));
    assert_eq!(volume.create(&volume.root, &[b'x'; 256], &new).err(), Some(Error::NameTooLong));
    for bad in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
        assert_eq!(volume.create(&volume.root, bad, &new).err(), Some(Error::Invalid));
    }
    let volume = volume.remount();
    assert_eq!(volume.entries(&volume.root).unwrap()[0].0, longest);
}

#[test]
fn link_counts_stop_at_the_limit() {
    let volume = Fixture::new(MIB);
    let numbers = [
        volume.file("f", b"").number(),
        volume.make(&volume.root, "d", FileKind::Directory).number(),
    ];
    numbers
        .into_iter()
        .for_each(|number| volume.forge(number, |record| record.links = MAX_LINKS - 1));
    let (file, directory) = (volume.open("f"), volume.open("d"));

    volume.link(&volume.root, b"last", &file, NOW).unwrap();
    assert_eq!(volume.link(&volume.root, b"more", &file, NOW), Err(Error::TooManyLinks));
    volume.make(&directory, "last", FileKind::Directory);
    let more = volume.create(&directory, b"more", &new_inode(FileKind::Directory));
    assert_eq!(more.err(), Some(Error::TooManyLinks));
    let moved = volume.make(&volume.root, "moved", FileKind::Directory);
    let (from, to) = (
        Place { directory: &volume.root, name: b"moved" },
        Place { directory: &directory, name: b"x" },
    );
    let renamed =
        volume.rename(from, &moved, to, RenameMode::Move { replaced: None, whiteout: None }, NOW);
    assert_eq!(renamed.err(), Some(Error::TooManyLinks));
    assert!(!volume.is_stopped());
}

#[test]
fn every_inode_can_be_used_and_reuse_changes_the_generation() {
    let volume = Fixture::with(Geometry::plan(4 * MIB, Some(100), Some(128), None).unwrap());
    let inodes = volume.usage().free_inodes;
    let directories = [
        volume.make(&volume.root, "a", FileKind::Directory),
        volume.make(&volume.root, "b", FileKind::Directory),
    ];
    let files: Vec<_> = (2..inodes as usize)
        .map(|i| volume.make(&directories[i % 2], &i.to_string(), FileKind::Fifo))
        .collect();
    assert_eq!(
        volume.create(&volume.root, b"x", &new_inode(FileKind::Fifo)).err(),
        Some(Error::NoInodes)
    );

    let old = (files[0].number(), files[0].attributes().generation);
    volume.remove(&directories[0], "2", &files[0]);
    assert_eq!(volume.inode(View::Live, old.0).err(), Some(Error::Stale));
    let new = volume.file("x", b"");
    assert_eq!((new.number(), new.attributes().generation), (old.0, old.1 + 1));
}

#[test]
fn small_things_live_in_the_inode() {
    let volume = Fixture::new(MIB);
    let directory = volume.make(&volume.root, "d", FileKind::Directory);
    let link = NewInode { target: &[b't'; 141], ..new_inode(FileKind::Symlink) };
    volume.create(&directory, b"link", &link).unwrap();
    let file = volume.make(&directory, "file", FileKind::Regular);
    volume
        .set_xattr(&file, b"user.colour", Some(b"green"), XattrMode::Create, &Change::default())
        .unwrap();
    assert_eq!(volume.usage().free_blocks, volume.usage().blocks);
}

#[test]
fn the_name_hash_is_siphash_1_3() {
    // The standard library's default hasher is SipHash-1-3 with a zero key.
    use std::hash::{DefaultHasher, Hasher};
    for length in 0..40 {
        let name: Vec<u8> = (0..length).collect();
        let mut reference = DefaultHasher::new();
        reference.write(&name);
        assert_eq!(name_hash(&[0; 16], &name), reference.finish());
        assert_ne!(name_hash(&[1; 16], &name), reference.finish());
    }
}

#[test]
fn lookups_in_the_order_of_the_listing_leave_the_index_unread() {
    const NAMES: u32 = 5_000;
    let volume = directory_of(NAMES);
    let directory = volume.open("d");
    let is_found =
        |index| volume.lookup(&directory, format!("name-{index}").as_bytes()).unwrap().is_some();
    let cost = volume.cost_of(|| assert!((0..NAMES).all(is_found)));
    // The index alone has twenty blocks or more.
    assert!(cost.read < directory.attributes().blocks - 15, "{cost:?}");
    assert!(!is_found(NAMES) && is_found(7) && is_found(7) && is_found(6));
    volume.make(&directory, &format!("name-{NAMES}"), FileKind::Fifo);
    assert!(is_found(NAMES));
}
