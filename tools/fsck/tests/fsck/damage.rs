// SPDX-License-Identifier: GPL-2.0

//! One kind of damage at a time: what fsck says of it, and what survives.

use crate::forge::{Forge, ItemAt};
use crate::sample::{
    changed, exercise, fork, many, mend, picture, plain, with_snapshots, Disk, Mounted, NOW,
};
use crate::watch::Watch;
use simplefs_engine::engine::format::ItemKind::{Entry, Extent, NameHash, Symlink, Xattr};
use simplefs_engine::engine::format::LedgerTree::{
    Copies, Orphans, References, Retained, Snapshots,
};
use simplefs_engine::engine::format::{
    ExtentValue, Header, ReferenceValue, RetainedValue, SnapshotValue, BODY,
};
use simplefs_engine::engine::{
    Bitmap, BlockNumber, Change, Epoch, FileBlock, FileKind, InodeNumber, Superblock,
};
use simplefs_fsck::{check, repair, run, Failure, Options, Repairs};
use simplefs_host::Contents;

/// What fsck must say, the paths at or under which files may change, and the damage.
type Case = (&'static str, &'static [&'static str], fn(&Forge));

fn extent(forge: &Forge, path: &str, index: usize, change: impl FnOnce(&mut ExtentValue)) {
    forge.value(forge.item(path, Extent, index), change);
}

fn address(forge: &Forge, path: &str) -> u64 {
    let item = forge.item(path, Extent, 0);
    forge.get(item.block, item.value)
}

fn flip_bit(forge: &Forge, bitmap: Bitmap, byte: usize) {
    forge.bytes(bitmap.block_of(0), |block| block[BODY.start + byte] ^= 1);
}

const ACCOUNTS: &[Case] = &[
    ("the superblock is damaged", &[], |f| f.zero(BlockNumber(0))),
    ("the superblock is damaged", &[], |f| {
        f.edit(BlockNumber(0), BODY.start, |own: &mut Superblock| own.hash_seed[0] ^= 1)
    }),
    ("the backup superblock", &[], |f| f.zero(f.geometry.backup_superblock())),
    ("the journal is damaged", &[], |f| f.zero(f.geometry.journal.start)),
    ("the state block is damaged", &[], |f| f.scratch(f.geometry.state, |block| block[44] = 0)),
    ("count of free blocks", &[], |f| f.state(|state| state.free_blocks -= 1)),
    ("count of free inodes", &[], |f| f.state(|state| state.free_inodes += 1)),
    ("initialised inode blocks", &[], |f| f.state(|state| state.inode_blocks -= 3)),
    ("initialised inode blocks", &[], |f| f.state(|state| state.inode_blocks += 3)),
    ("tallest tree", &[], |f| f.state(|state| state.tallest = 0)),
    ("block bitmap is wrong: 1 in use", &[], |f| flip_bit(f, Bitmap::of_blocks(&f.geometry), 0)),
    ("marked free, 1 free", &[], |f| flip_bit(f, Bitmap::of_blocks(&f.geometry), 100)),
    ("inode bitmap is wrong: 1 in use", &[], |f| flip_bit(f, Bitmap::of_inodes(&f.geometry), 0)),
    ("block bitmap is damaged", &[], |f| f.zero(f.geometry.block_bitmap.start)),
    ("inode bitmap is damaged", &[], |f| {
        f.bytes(f.geometry.inode_bitmap.start, |block| block[BODY.start] = Bitmap::UNUSED)
    }),
    ("record of orphans", &[], |f| f.empty(f.ledger(Orphans))),
    ("record of orphans", &[], |f| f.key(f.items(f.ledger(Orphans))[0], |key| key.major = 2)),
    ("reference counts", &[], |f| f.empty(f.ledger(References))),
    ("reference counts", &[], |f| {
        f.value(f.items(f.ledger(References))[0], |own: &mut ReferenceValue| own.count += 1)
    }),
];

const FILES: &[Case] = &[
    ("/etc/one: its link count is 3, not 1", &[], |f| f.record("/etc/one", |own| own.links = 3)),
    ("/etc/one: its link count is 0", &[], |f| f.record("/etc/one", |own| own.links = 0)),
    ("/etc: its link count", &[], |f| f.record("/etc", |own| own.links += 1)),
    ("/empty: its link count", &[], |f| f.record("/empty", |own| own.links = 0)),
    ("/etc/one: its block count", &[], |f| f.record("/etc/one", |own| own.blocks = 0)),
    ("/many: the count of its entries", &[], |f| f.record("/many", |own| own.size -= 1)),
    ("/etc/deep: it records the wrong", &[], |f| {
        f.record("/etc/deep", |own| own.parent_or_device = 1)
    }),
    ("/etc: an inode has an unknown type", &[], |f| f.record("/etc", |own| own.mode |= 0xf000)),
    ("leaf: its type does not", &[], |f| f.record("/etc/deep/er/leaf", |own| own.mode |= 0x2000)),
    ("/etc/one: an inode has unknown flags", &[], |f| f.record("/etc/one", |own| own.flags = 1)),
    ("/etc/tagged: it is marked as", &[], |f| f.record("/etc/tagged", |own| own.status = 0)),
    ("/etc/short: the link's target", &[], |f| f.record("/etc/short", |own| own.size = 9)),
    ("/etc/one: it has data beyond", &["/etc/one"], |f| f.record("/etc/one", |own| own.size = 1)),
    ("/etc/one: its inode is lost", &["/etc/one"], |f| f.record("/etc/one", |own| own.mode = 0)),
    ("/many: the directory's index", &[], |f| {
        f.key(f.item("/many", NameHash, 5), |k| k.minor += 1)
    }),
    ("/many: keys are out of order", &[], |f| {
        f.key(f.item("/many", NameHash, 5), |k| k.major &= 0xff << 56)
    }),
    ("/many: a node of its tree is lost", &["/many"], |f| {
        f.zero(f.item("/many", Entry, 100).block)
    }),
    ("/many: a node of its tree has a bad checksum", &[], |f| {
        f.scratch(f.item("/many", Entry, 100).block, |block| block[0] ^= 1)
    }),
    ("/etc/one: its inode is in a damaged block", &[], |f| {
        f.scratch(f.place("/etc/one").0, |block| block[0] ^= 1)
    }),
    ("/many: a node of its tree has a bad checksum or", &[], |f| {
        f.spoil(f.item("/many", Entry, 100).block)
    }),
    ("/etc/one: its inode is in a damaged block, so", &[], |f| f.spoil(f.place("/etc/one").0)),
    ("/etc/one: its entry and its inode differ", &[], |f| {
        f.value(f.item("/etc", Entry, 1), |own: &mut [u8; 5]| own[4] = FileKind::Fifo as u8)
    }),
    ("/etc: a name is impossible", &["/etc/one"], |f| {
        f.value(f.item("/etc", Entry, 1), |own: &mut [u8; 6]| own[5] = b'/')
    }),
    ("/etc: the directory has a name twice", &["/etc/two"], |f| {
        // Index the second name as the first, just after it in the order.
        let index: Vec<_> = (0..7).map(|index| f.item("/etc", NameHash, index)).collect();
        let mut keys: Vec<_> = index.iter().map(|item| item.key).collect();
        let first = keys.iter().find(|key| key.minor == 3).unwrap().major;
        keys.iter_mut().find(|key| key.minor == 4).unwrap().major = first;
        keys.sort();
        f.value(f.item("/etc", Entry, 2), |own: &mut [u8; 8]| own[5..].copy_from_slice(b"one"));
        index.into_iter().zip(keys).for_each(|(item, new)| f.key(item, |key| *key = new));
    }),
    ("/etc/deep/er/leaf: it is a second name", &["/etc/deep/er/leaf"], |f| {
        f.redirect("/etc/deep/er", 0, f.number("/etc"))
    }),
    ("its own ancestor", &["/etc/deep"], |f| {
        let (deep, er) = (f.number("/etc/deep"), f.number("/etc/deep/er"));
        f.record("/etc/deep", |own| own.parent_or_device = er.0);
        f.redirect("/etc/deep/er", 0, deep);
        f.redirect("/etc", 0, InodeNumber(1000));
    }),
    ("/etc/one: an extent points outside", &["/etc/one"], |f| {
        extent(f, "/etc/one", 0, |own| own.address = 1)
    }),
    ("/data/sparse: extents overlap", &["/data/sparse"], |f| {
        extent(f, "/data/sparse", 19, |own| own.blocks = 3)
    }),
    ("/etc/one: something else uses", &["/etc/one"], |f| {
        extent(f, "/etc/one", 0, |own| own.address = address(f, "/etc/two"))
    }),
    ("/data/sparse: a node of its tree is in a block", &["/etc/deep/er/leaf"], |f| {
        let node = f.item("/data/sparse", Extent, 0).block;
        extent(f, "/etc/deep/er/leaf", 0, |own| own.address = node.0);
    }),
    ("/data/clone: ", &[], |f| extent(f, "/data/clone", 2, |own| own.address &= u64::MAX >> 2)),
    ("/etc/one: an extent is from the future", &[], |f| {
        extent(f, "/etc/one", 0, |own| own.birth = Epoch(99))
    }),
    ("/etc/tagged: ", &["/etc/tagged"], |f| {
        f.key(f.item("/etc/tagged", Xattr, 3), |k| k.minor = 99)
    }),
    ("/etc/short: its inode is lost", &["/etc/short"], |f| {
        f.value(f.item("/etc/short", Symlink, 0), |own: &mut [u8; 6]| own[5] = 0)
    }),
];

fn retained(forge: &Forge, is_copy: bool) -> ItemAt {
    let mut items = forge.items(forge.ledger(Retained)).into_iter();
    let home = |item: &ItemAt| forge.get::<RetainedValue>(item.block, item.value).home;
    items.find(|item| (home(item) != BlockNumber(0)) == is_copy).unwrap()
}

/// The oldest copy of the block at `home`.
fn copy_of(forge: &Forge, home: BlockNumber) -> BlockNumber {
    let items = forge.items(forge.ledger(Copies));
    let item = items.iter().find(|item| item.key.major == home.0).unwrap();
    forge.get(item.block, item.value)
}

const HISTORY: &[Case] = &[
    ("retained blocks", &[], |f| f.empty(f.ledger(Retained))),
    ("record of copies", &[], |f| f.empty(f.ledger(Copies))),
    ("retained blocks", &[], |f| f.value(retained(f, false), |own: &mut u32| *own += 1)),
    ("retained blocks", &[], |f| {
        f.value(retained(f, true), |own: &mut RetainedValue| own.home.0 += 1)
    }),
    ("record of copies", &[], |f| f.value(f.items(f.ledger(Copies))[0], |own: &mut u64| *own += 1)),
    ("record of copies", &[], |f| {
        // The oldest copy of the root's block now seems to outlive the next.
        let copy = copy_of(f, f.place("/").0);
        let mut items = f.items(f.ledger(Retained)).into_iter();
        let item = items.find(|item| u64::from(item.key.minor) == copy.0).unwrap();
        f.key(item, |key| key.major += 1 << 32);
    }),
    ("snapshot first: block", &[], |f| {
        f.edit(copy_of(f, f.place("/").0), 0, |own: &mut Header| own.changed = Epoch(3))
    }),
    ("newest snapshot's epoch", &[], |f| f.state(|state| state.latest = Epoch(1))),
    ("being rolled back to", &[], |f| {
        f.state(|state| (state.rollback, state.latest) = (Epoch(3), Epoch(2)))
    }),
    ("being deleted", &[], |f| f.state(|state| state.deleting = Epoch(2))),
    ("count of inodes is wrong", &[], |f| {
        f.value(f.items(f.ledger(Snapshots))[0], |own: &mut SnapshotValue| own.inode_blocks = 2)
    }),
    ("snapshot recovered-1: its name", &["first"], |f| {
        f.value(f.items(f.ledger(Snapshots))[0], |own: &mut SnapshotValue| own.name[0] = b'/')
    }),
    ("snapshot first: /: its link count", &[], |f| {
        let (home, slot) = f.place("/");
        f.edit(copy_of(f, home), slot.start + 8, |links: &mut u32| *links = 2);
    }),
    ("snapshot first: /data/sparse: a node of its tree is lost", &["first/data/sparse"], |f| {
        f.zero(copy_of(f, f.item("/data/sparse", Extent, 0).block))
    }),
    ("snapshot first: block", &[], |f| {
        f.edit(f.place("/").0, 0, |own: &mut Header| own.born = Epoch(2))
    }),
    ("snapshot second: /etc/tagged: a node of its tree has a bad checksum", &[], |f| {
        f.scratch(f.item("/etc/tagged", Xattr, 0).block, |block| block[0] ^= 1)
    }),
    ("snapshot second: /etc/tagged: a node of its tree has a bad checksum or", &[], |f| {
        f.spoil(f.item("/etc/tagged", Xattr, 0).block)
    }),
    ("snapshot first: /etc/one: its inode is in a damaged block, so", &[], |f| {
        f.spoil(copy_of(f, f.place("/etc/one").0))
    }),
    ("leads snapshots to their copies", &["/data/sparse"], |f| {
        f.zero(f.item("/data/sparse", Extent, 0).block)
    }),
    ("the state block is damaged (repair: count", &[], |f| {
        f.zero(f.state_copy());
        f.spoil(f.geometry.state);
    }),
];

/// Repairs each case in one go, and again with the power cut at each write.
fn try_cases(sample: fn() -> Disk, cases: &[Case]) {
    let before = picture(&sample());
    for (index, (says, may_change, damage)) in cases.iter().enumerate() {
        println!("case {index}: {says}");
        let disk = sample();
        damage(&Forge::new(&disk));
        let verify = |disk: &Disk| {
            for path in changed(&before, &picture(disk)) {
                // Snapshots share the blocks that are damaged.
                let live = &path[path.find('/').unwrap_or(0)..];
                let is_touched = |own: &&str| path.starts_with(own) || live.starts_with(own);
                assert!(may_change.iter().any(is_touched), "{path} changed");
            }
        };
        let watch = Watch::new(&disk);
        repair(watch.clone()).unwrap();
        let found = mend(&disk).to_string();
        assert!(found.contains(says), "{found}");
        verify(&disk);
        exercise(&disk);

        // A forced check is not needed once the repair has begun to write.
        for crashed in watch.crashes() {
            let force = !crashed.is_after_header;
            let options = Options { repairs: Repairs::All, force, progress: &|_, _| {} };
            run(crashed.disk.clone(), options).unwrap();
            let report = check(crashed.disk.clone()).unwrap();
            assert!(report.is_clean(), "after {} writes: {report}", crashed.writes);
            verify(&crashed.disk);
        }
    }
}

#[test]
fn superblocks_counters_bitmaps_and_the_ledger() {
    try_cases(plain, ACCOUNTS);
}

#[test]
fn inodes_and_names() {
    try_cases(plain, FILES);
}

#[test]
fn damage_that_snapshots_share() {
    try_cases(with_snapshots, &[&ACCOUNTS[3..9], &FILES[..3], &FILES[17..22]].concat());
}

#[test]
fn snapshots_copies_and_retained_blocks() {
    try_cases(with_snapshots, HISTORY);
}

#[test]
fn files_without_a_name_go_to_lost_and_found() {
    let disk = plain();
    let (before, forge) = (picture(&disk), Forge::new(&disk));
    let (file, directory) = (forge.number("/etc/one"), forge.number("/etc/deep"));
    forge.record("/etc", |record| record.mode = 0);
    let found = mend(&disk).to_string();
    assert!(found.contains(&format!("/lost+found/#{file}: no directory leads to it")), "{found}");
    let after = picture(&disk);
    assert_eq!(after[&format!("/lost+found/#{file}")], before["/etc/one"]);
    assert_eq!(after[&format!("/lost+found/#{directory}/er/leaf")], before["/etc/deep/er/leaf"]);

    let other = forge.number("/data/sparse");
    forge.record("/data", |record| record.mode = 0);
    mend(&disk);
    assert_eq!(picture(&disk)[&format!("/lost+found/#{other}")], before["/data/sparse"]);
}

#[test]
fn a_lost_root_is_made_anew() {
    let disk = plain();
    let (before, forge) = (picture(&disk), Forge::new(&disk));
    let directory = forge.number("/many");
    forge.record("/", |record| record.mode = 0);
    assert!(mend(&disk).to_string().contains("/: the root directory is lost"));
    let moved = many(10).replace("/many", &format!("/lost+found/#{directory}"));
    assert_eq!(picture(&disk)[&moved], before[&many(10)]);
}

#[test]
fn lost_and_found_grows_the_inode_store_and_avoids_a_file_of_its_name() {
    let mounted = Mounted::format(256, 1024);
    for path in ["/lost+found", "/a", "/b"] {
        mounted.file(path, 10);
    }
    let disk = mounted.unmount();
    let (before, forge) = (picture(&disk), Forge::new(&disk));
    forge.redirect("/", 1, forge.number("/b"));
    mend(&disk);
    assert_eq!(picture(&disk)["/lost+found.1/#3"], before["/a"]);
}

/// A full volume with a damaged directory that is larger than the free space.
fn full_and_damaged(has_snapshot: bool) -> Disk {
    let mounted = Mounted::format(2048, 256);
    mounted.mkdir("/big");
    let (directory, file) = (mounted.open("/big"), mounted.file("/filler", 0));
    for index in 0..1500 {
        mounted.0.link(&directory, format!("{index:0250}").as_bytes(), &file, NOW).unwrap();
    }
    if has_snapshot {
        mounted.snapshot("kept");
    }
    mounted.0.write_at(&file, 0, &vec![1; 8 << 20]).unwrap();
    assert!(mounted.0.usage().free_blocks < directory.attributes().blocks);
    let forge = Forge::new(&mounted.unmount());
    forge.key(forge.item("/big", NameHash, 5), |key| key.minor += 1);
    forge.disk
}

#[test]
fn a_directory_larger_than_the_free_space_is_rebuilt_in_place() {
    let disk = full_and_damaged(false);
    assert!(!mend(&disk).needs_consent);
    let mounted = Mounted::new(disk);
    assert_eq!(mounted.open(&format!("/big/{:0250}", 1499)).attributes().links, 1501);
}

#[test]
fn a_repair_asks_for_room_rather_than_harm_a_snapshot() {
    let disk = full_and_damaged(true);
    assert!(repair(disk.clone()).unwrap_err().to_string().contains("too full"));
    let mounted = Mounted::new(disk);
    mounted.0.truncate(&mounted.open("/filler"), 0, &Change::default()).unwrap();
    let disk = mounted.unmount();
    mend(&disk);
    assert!(picture(&disk).contains_key(&format!("kept/big/{:0250}", 1499)));
}

#[test]
fn routine_repairs_need_no_consent_and_others_change_nothing_without_it() {
    let options = Options { repairs: Repairs::Routine, force: true, progress: &|_, _| {} };
    let disk = plain();
    let forge = Forge::new(&disk);
    forge.record("/etc/one", |record| record.links = 2);
    assert!(run(disk.clone(), options).unwrap().is_repaired);

    forge.record("/etc/one", |record| record.mode = 0);
    let before = disk.contents();
    assert!(!run(disk.clone(), options).unwrap().is_repaired);
    assert!(disk.contents() == before);
}

#[test]
fn the_mark_of_a_wholly_clear_group_is_optional_but_must_be_true() {
    let mounted = Mounted::format(90_000, 256);
    mounted.0.preallocate(&mounted.file("/f", 0), FileBlock(0)..FileBlock(75_000)).unwrap();
    mounted.remove("/f");
    let disk = mounted.unmount();
    let is_sound_with = |group, summary| {
        let disk = fork(&disk);
        let forge = Forge::new(&disk);
        let (at, offset) = Bitmap::of_blocks(&forge.geometry).summary_place(group);
        forge.bytes(at, |block| block[offset] = summary);
        check(disk).unwrap().is_clean()
    };
    assert_eq!([15, 16, 17].map(|summary| is_sound_with(1, summary)), [false, true, true]);
    // The last group is a short one.
    assert_eq!([16, 17].map(|summary| is_sound_with(2, summary)), [true, false]);
}

#[test]
fn recorded_damage_forces_a_check_until_a_repair_clears_it() {
    let options = Options { repairs: Repairs::Routine, force: false, progress: &|_, _| {} };
    let mounted = Mounted::new(plain());
    mounted.0.record_damage().unwrap();
    let disk = mounted.unmount();
    assert!(run(disk.clone(), options).unwrap().is_thorough);
    assert!(!run(disk, options).unwrap().is_thorough);
}

#[test]
fn without_either_superblock_nothing_is_touched() {
    let disk = plain();
    let forge = Forge::new(&disk);
    forge.zero(BlockNumber(0));
    forge.zero(forge.geometry.backup_superblock());
    let before = disk.contents();
    assert!(matches!(repair(disk.clone()), Err(Failure::Open(_))));
    assert!(disk.contents() == before);
}
