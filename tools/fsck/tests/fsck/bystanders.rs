// SPDX-License-Identifier: GPL-2.0

//! A damaged block never wins over an intact one, and never passes for one.

use crate::forge::{Forge, ItemAt};
use crate::sample::{
    changed, exercise, fork, many, mend, names, picture, plain, with_snapshots, Disk, Mounted,
};
use simplefs_engine::engine::format::ItemKind::{Entry, Extent, Xattr};
use simplefs_engine::engine::format::{ExtentValue, Field, InodeRecord};
use simplefs_engine::engine::{BlockNumber, FileKind, InodeNumber};

fn address(forge: &Forge, path: &str) -> u64 {
    let item = forge.item(path, Extent, 0);
    forge.get(item.block, item.value)
}

/// Changes an item, and leaves its block with a checksum that no single bit explains.
fn garble<T: Field>(forge: &Forge, item: ItemAt, change: impl FnOnce(&mut T)) {
    forge.value(item, change);
    forge.spoil(item.block);
}

/// Repairs `disk`, of which only `victim` may have lost anything, and nothing may have gained.
fn assert_costs_only(sample: &Disk, disk: &Disk, victim: &str) -> String {
    let (before, report) = (picture(sample), mend(disk));
    let after = picture(disk);
    for path in changed(&before, &after) {
        assert!(path.ends_with(victim) && names(&report, &path), "{path} changed:\n{report}");
        let data = after.get(&path).into_iter().flat_map(|file| &file.data);
        data.for_each(|(at, own)| {
            assert!(before[&path].data.get(at) == Some(own), "{path} at {at}")
        });
    }
    exercise(disk);
    report.to_string()
}

#[test]
fn a_damaged_extent_gets_no_blocks_but_its_own() {
    let claims: [fn(&Forge, &mut ExtentValue); 4] = [
        |forge, own| own.address = address(forge, "/etc/one"),
        // Claimed later than it, so that the order of the survey does not decide.
        |forge, own| own.address = address(forge, "/data/reserved"),
        |forge, own| own.address = forge.item("/many", Entry, 0).block.0,
        |_, own| own.blocks = 30,
    ];
    for sample in [plain, with_snapshots] {
        for claim in claims {
            let forge = Forge::new(&sample());
            garble(&forge, forge.item("/data/sparse", Extent, 19), |own| claim(&forge, own));
            let said = assert_costs_only(&sample(), &forge.disk, "/data/sparse");
            assert!(said.contains("/data/sparse: 1 of its extents"), "{said}");
            assert_eq!(picture(&forge.disk)["/data/sparse"].data.len(), 19, "{said}");
        }
    }
}

#[test]
fn a_damaged_extent_does_not_bring_back_deleted_data() {
    for has_snapshot in [false, true] {
        let mounted = Mounted::new(plain());
        mounted.file("/secret", 4096);
        mounted.0.checkpoint().unwrap();
        let secret = address(&Forge::new(&mounted.disk()), "/secret");
        if has_snapshot {
            mounted.snapshot("kept");
            mounted.write("/data/sparse", 0, b"no longer shared");
        }
        mounted.remove("/secret");
        let sample = mounted.unmount();
        let forge = Forge::new(&fork(&sample));
        garble(&forge, forge.item("/data/sparse", Extent, 5), |own: &mut u64| *own = secret);
        assert_costs_only(&sample, &forge.disk, "/data/sparse");
    }
}

#[test]
fn two_damaged_claims_on_one_block_both_lose() {
    let (sample, forge) = (plain(), Forge::new(&plain()));
    let (one, two) = (forge.item("/etc/one", Extent, 0), forge.item("/etc/two", Extent, 0));
    assert_eq!(one.block, two.block);
    garble(&forge, one, |own: &mut u64| *own = address(&Forge::new(&sample), "/etc/two"));
    mend(&forge.disk);
    let after = picture(&forge.disk);
    assert!(after["/etc/one"].data.is_empty() && after["/etc/two"].data.is_empty());
    assert_eq!(changed(&picture(&sample), &after), ["/data/link", "/etc/one", "/etc/two"]);
}

#[test]
fn a_damaged_name_does_not_lead_to_another_file() {
    let forge = Forge::new(&plain());
    let other = forge.number("/etc/one");
    garble(&forge, forge.item("/many", Entry, 100), |own: &mut InodeNumber| *own = other);
    assert_costs_only(&plain(), &forge.disk, &many(100));
    assert!(!picture(&forge.disk).contains_key(&many(100)));
}

#[test]
fn an_intact_name_knows_the_type_better_than_a_damaged_inode() {
    let forge = Forge::new(&plain());
    let (at, _) = forge.place(&many(55));
    forge.record(&many(55), |own| own.mode = FileKind::BlockDevice.mode());
    forge.spoil(at);
    assert_costs_only(&plain(), &forge.disk, "nothing");
}

/// Makes the checksum of a block that has been forged say that only `bit` of `byte` is wrong.
fn frame_a_bit(forge: &Forge, at: BlockNumber, byte: usize, bit: u8) {
    forge.bytes(at, |block| block[byte] ^= 1 << bit);
    forge.scratch(at, |block| block[byte] ^= 1 << bit);
}

#[test]
fn damage_that_looks_like_one_bit_is_not_taken_for_one() {
    // The extent's new claim is on another file, or on free blocks.
    for target in [address(&Forge::new(&plain()), "/etc/one"), 1000] {
        let forge = Forge::new(&plain());
        let (item, innocent) =
            (forge.item("/data/sparse", Extent, 19), forge.item("/data/sparse", Extent, 3));
        forge.value(item, |own: &mut u64| *own = target);
        // The flag that makes an extent read as zeros.
        frame_a_bit(&forge, item.block, innocent.value + 7, 7);
        let said = assert_costs_only(&plain(), &forge.disk, "/data/sparse");
        assert!(!said.contains("flipped"), "{said}");
        assert_eq!(picture(&forge.disk)["/data/sparse"].data.len(), 19);
    }

    // Only the names that lead to it show that the inode is wrong. The bit is one of a mode.
    let forge = Forge::new(&plain());
    let (at, slot) = forge.place("/etc/two");
    forge.record("/etc/one", |own: &mut InodeRecord| own.links = 6);
    frame_a_bit(&forge, at, slot.start, 1);
    assert!(!assert_costs_only(&plain(), &forge.disk, "nothing").contains("flipped"));
}

#[test]
fn a_true_bit_is_corrected_beside_a_lost_block() {
    let forge = Forge::new(&with_snapshots());
    let (extent, entry) =
        (forge.item("/data/sparse", Extent, 19), forge.item("/etc/tagged", Xattr, 3));
    forge.scratch(extent.block, |block| block[extent.value + 9] ^= 0x20);
    forge.zero(entry.block);
    let said = assert_costs_only(&with_snapshots(), &forge.disk, "/etc/tagged");
    assert!(said.contains("is flipped"), "{said}");
}
