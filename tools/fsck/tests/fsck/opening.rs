// SPDX-License-Identifier: GPL-2.0

//! Superblocks, the journal, and disks that fail to read.

use crate::forge::Forge;
use crate::sample::{
    assert_sound, changed, fork, mend, names, picture, plain, Disk, Mounted, UUID,
};
use crate::watch::Watch;
use simplefs_engine::engine::format::{
    Field, FrameHeader, ItemKind, JournalHeader, Proof, RecordHeader, Seed, BODY, GRANULE,
};
use simplefs_engine::engine::{BlockNumber, Label, Platform, Region, Superblock, BLOCK_SIZE};
use simplefs_fsck::{check, repair, run_with_undo, undo, Failure, Options, Repairs, UndoFile};
use simplefs_host::{Device, Host, MemoryDevice};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;

const FIRST: BlockNumber = BlockNumber(0);

/// A device of `blocks` blocks that each of `images` has been written to in turn.
fn flashed(blocks: u64, images: &[&Disk]) -> Disk {
    let disk = Arc::new(MemoryDevice::new(blocks));
    for (at, block) in images.iter().flat_map(|image| image.contents()) {
        disk.write(at, &block[..]).unwrap();
    }
    disk
}

/// An empty volume with a UUID of its own.
fn another(blocks: u64) -> Disk {
    let forge = Forge::new(&Mounted::format(blocks, 256).unmount());
    for at in forge.metadata() {
        if at == FIRST || at == forge.geometry.backup_superblock() {
            forge.edit(at, BODY.start, |own: &mut Superblock| own.uuid = [8; 16]);
        }
        forge.scratch(at, |block| Seed::new::<Host<Disk>>(&[8; 16]).seal::<Host<Disk>>(block));
    }
    forge.disk
}

#[test]
fn the_backup_is_found_on_a_larger_device_among_other_superblocks() {
    let mounted = Mounted::format(2048, 256);
    let mut image = vec![0; 256 * BLOCK_SIZE];
    Mounted::format(256, 256).unmount().read(FIRST, &mut image).unwrap();
    mounted.file("/image", 0);
    mounted.write("/image", 0, &image);
    let (ours, smaller, larger) = (mounted.unmount(), another(1500), another(40000));
    for images in [&[&ours][..], &[&larger, &ours], &[&smaller, &ours]] {
        let forge = Forge::new(&flashed(40000, images));
        forge.zero(FIRST);
        assert!(mend(&forge.disk).to_string().contains("restore it from the backup"));
        assert!(picture(&forge.disk) == picture(&ours));

        forge.zero(FIRST);
        forge.zero(forge.geometry.backup_superblock());
        let before = forge.disk.contents();
        assert!(matches!(repair(forge.disk.clone()), Err(Failure::Open(_))));
        assert!(forge.disk.contents() == before);
    }
    let forge = Forge::new(&flashed(40000, &[&larger, &ours]));
    forge.zero(forge.geometry.backup_superblock());
    mend(&forge.disk);
    assert!(picture(&forge.disk) == picture(&ours));
}

#[test]
fn a_flipped_bit_in_the_only_superblock_is_corrected() {
    // In the checksum, the signature, the UUID, the hash's key, the layout and the padding.
    for byte in [1, 33, 75, 160, 193, 3000] {
        let forge = Forge::new(&plain());
        forge.zero(forge.geometry.backup_superblock());
        forge.scratch(FIRST, |block| block[byte] ^= 4);
        mend(&forge.disk);
        assert!(forge.read(FIRST) == Forge::new(&plain()).read(FIRST), "{byte}");
    }
}

/// The first of `states` with a commit for each of the others, as the release logs them: it may
/// reuse a freed block in the next commit, and its frames have no trailers.
fn logged(states: &[Disk], proof: Option<Region>) -> Forge {
    let (forge, seed) = (Forge::new(&fork(&states[0])), Seed::new::<Host<Disk>>(&UUID));
    let (journal, crc) = (forge.geometry.journal, Host::<Disk>::crc32c);
    let header = JournalHeader { sequence: 1000, flags: JournalHeader::IN_USE };
    forge.edit(journal.start, BODY.start, |own| *own = header);
    forge.edit(journal.start, BODY.start + JournalHeader::SIZE, |salt: &mut u32| *salt = 0);
    let (mut at, mut chain) = (journal.start + 1, crc(seed.0, &header.sequence.encode()));
    for (sequence, pair) in (header.sequence..).zip(states.windows(2)) {
        let (old, mut records) = (Forge::new(&pair[0]), Vec::new());
        for (block, new) in pair[1].contents() {
            let old = old.read(block);
            if journal.contains(Region::single(block)) || old == *new {
                continue;
            } else if seed.verify::<Host<Disk>>(&new, block).is_err() {
                forge.disk.write(block, &new[..]).unwrap();
                continue;
            }
            let granules = (0..).zip(old.chunks(GRANULE).zip(new.chunks(GRANULE)));
            let granules: Vec<_> = granules.filter(|(_, (old, new))| old != new).collect();
            let detail = granules.iter().map(|(index, _)| 1 << index).sum();
            records.extend(RecordHeader { kind: RecordHeader::CHANGE, block, detail }.encode());
            records.extend(granules.iter().flat_map(|(_, (_, new))| *new));
        }
        if let Some(region) = proof.filter(|_| Arc::ptr_eq(&pair[1], &states[states.len() - 1])) {
            let checksum = crc(!0, &forge.read(region.start));
            records.extend(Proof { region, checksum }.record().encode());
        }
        let (magic, length) = (FrameHeader::MAGIC, records.len() as u32);
        let header = FrameHeader { checksum: 0, magic, sequence, length, commits: 1 };
        let mut frame = [&header.encode()[..], &records].concat();
        chain = crc(chain, &frame[u32::SIZE..]);
        frame[..u32::SIZE].copy_from_slice(&chain.encode());
        frame.resize(frame.len().next_multiple_of(BLOCK_SIZE), 0);
        forge.disk.write(at, &frame).unwrap();
        at = at + (frame.len() / BLOCK_SIZE) as u64;
    }
    assert_sound(&forge.disk);
    forge
}

/// `first`, and what each of `steps` makes of the one before.
fn states(first: Disk, steps: &[&dyn Fn(&Mounted)]) -> Vec<Disk> {
    let mut states = vec![first];
    for step in steps {
        let mounted = Mounted::new(fork(states.last().unwrap()));
        step(&mounted);
        states.push(mounted.unmount());
    }
    states
}

fn first_block(disk: &Disk, path: &str) -> BlockNumber {
    let forge = Forge::new(disk);
    let item = forge.item(path, ItemKind::Extent, 0);
    forge.get(item.block, item.value)
}

#[test]
fn a_file_that_a_lost_commit_deleted_never_shows_its_successor() {
    // Bob gets Alice's blocks, and her inode too or one in another block. He may not last either.
    for (path, is_removed) in [("/bob", false), ("/many/bob", false), ("/many/bob", true)] {
        let mounted = Mounted::format(1024, 1024);
        ["/home", "/many"].into_iter().for_each(|path| mounted.mkdir(path));
        mounted.file("/home/alice", 40000);
        mounted.file("/many/bob", 0);
        mounted.file("/bystander", 5000);
        let write = |mounted: &Mounted| {
            (path == "/bob").then(|| mounted.file(path, 0));
            mounted.write(path, 0, &[b'B'; 36000]);
        };
        let later = |mounted: &Mounted| {
            mounted.file("/many/later", 0);
            is_removed.then(|| mounted.remove(path));
        };
        let states = states(mounted.unmount(), &[&|own| own.remove("/home/alice"), &write, &later]);
        assert_eq!(first_block(&states[0], "/home/alice"), first_block(&states[2], path));
        let forge = logged(&states, None);
        forge.zero(forge.geometry.log().start);

        let watch = Watch::new(&forge.disk);
        let report = repair(watch.clone()).unwrap();
        assert!(
            report.to_string().contains("a commit was lost") && names(&report, "/home/alice"),
            "{report}"
        );
        assert_eq!(changed(&picture(&states[3]), &picture(&watch.disk)), [""; 0], "{report}");
        for disk in watch.crashes().into_iter().map(|crash| crash.disk) {
            mend(&disk);
            let alice = picture(&disk).remove("/home/alice");
            assert!(alice.is_none_or(|own| own.data.is_empty()), "{report}");
        }
    }
}

#[test]
fn a_commit_outlives_the_unreadable_data_that_it_proves() {
    let write =
        |mounted: &Mounted| drop((mounted.file("/synced", 100), mounted.file("/beside", 100)));
    let states = states(plain(), &[&write]);
    let data = first_block(&states[1], "/synced");
    let watch = Watch::new(&logged(&states, Some(Region::single(data))).disk);
    watch.bad_block.store(data.0, Relaxed);
    let report = repair(watch.clone()).unwrap();
    assert!(names(&report, "/synced") && watch.bad_block.load(Relaxed) != data.0, "{report}");
    assert_eq!(changed(&picture(&states[1]), &picture(&watch.disk)), ["/synced"]);
    assert_sound(&watch.disk);
}

#[test]
fn a_log_that_was_checkpointed_does_no_harm_when_its_header_is_lost() {
    let states =
        states(plain(), &[&|own| drop(own.file("/a", 0)), &|own| drop(own.file("/synced", 100))]);
    let data = first_block(&states[2], "/synced");
    let forge = logged(&states, Some(Region::single(data)));
    Mounted::new(forge.disk.clone()).unmount();
    forge.scratch(data, |block| block[0] ^= 1);
    let before = picture(&forge.disk);
    forge.zero(forge.geometry.journal.start);
    assert_eq!(mend(&forge.disk).problems.len(), 1);
    assert!(picture(&forge.disk) == before);
}

#[test]
fn a_bad_sector_is_named_and_rewritten() {
    let forge = Forge::new(&plain());
    let geometry = forge.geometry;
    let backup = geometry.backup_superblock();
    for at in [FIRST, backup, geometry.state, geometry.block_bitmap.start + 1, geometry.log().start]
    {
        let watch = Watch::new(&forge.disk);
        watch.bad_block.store(at.0, Relaxed);
        let said = check(watch.clone()).unwrap().to_string();
        assert!(said.contains(&format!("block {at} cannot be read: bad sector")), "{said}");
        assert!(watch.crashes().is_empty());
        assert!(
            repair(watch.clone()).unwrap().is_repaired && check(watch.clone()).unwrap().is_clean()
        );
        assert!(picture(&watch.disk) == picture(&forge.disk));
    }
}

#[test]
fn an_outage_is_not_taken_for_a_bad_sector() {
    let watch = Watch::new(&plain());
    watch.bad_block.store(Forge::new(&watch.disk).place("/etc/one").0 .0, Relaxed);
    let end_outage = |done, total| {
        if done == total {
            watch.bad_block.store(u64::MAX, Relaxed);
        }
    };
    let options = Options { repairs: Repairs::All, force: true, progress: &end_outage };
    let said = simplefs_fsck::run(watch.clone(), options).unwrap_err().to_string();
    assert!(said.contains("only at times") && watch.crashes().is_empty(), "{said}");
}

#[test]
fn a_repair_can_be_undone_wherever_it_stopped() {
    let (directory, forge) = (tempfile::tempdir().unwrap(), Forge::new(&plain()));
    forge.zero(forge.item("/many", ItemKind::Entry, 100).block);
    let (path, watch) = (directory.path().join("undo"), Watch::new(&forge.disk));
    let options = Options { repairs: Repairs::All, force: true, progress: &|_, _| {} };
    let file = UndoFile::create(&path).unwrap();
    *watch.file.lock().unwrap() = Some(path.clone());
    assert!(run_with_undo(watch.clone(), options, file).unwrap().is_repaired);

    let (whole, part) = (std::fs::read(&path).unwrap(), directory.path().join("part"));
    for crash in watch.crashes() {
        // As much as the file held at that write, and the start of a torn record.
        std::fs::write(&part, [&whole[..crash.file_bytes], &[1; 70]].concat()).unwrap();
        let used = fork(&crash.disk);
        undo(crash.disk.clone(), &part).unwrap();
        assert!(crash.disk.contents() == forge.disk.contents(), "after {} writes", crash.writes);
        assert_eq!(undo(crash.disk, &part).unwrap(), 0);

        let mounted = Mounted::new(used.clone());
        mounted.0.set_label(Label::new(b"changed").unwrap()).unwrap();
        let before = used.contents();
        assert!(undo(used.clone(), &part).unwrap_err().to_string().contains("has changed since"));
        assert!(used.contents() == before);
    }
}
