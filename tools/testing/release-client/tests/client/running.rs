// SPDX-License-Identifier: GPL-2.0

//! Runs the engine on the client's own platform.

use crate::platform::{Client, Disk};
use simplefs_engine::engine::{
    format_volume, FileBlock, FormatOptions, Geometry, InodeNumber, Label, NewInode, Platform,
    Target, Timestamp, View, Volume, Writer,
};
use simplefs_host::{Contents, Host, Names};

fn formatted(blocks: u64, inode_size: Option<u32>) -> (Disk, Volume<Client>) {
    // Not zeros, so that it shows which blocks are written.
    let disk = Disk::new(vec![0xa5; blocks as usize * 4096]);
    let options = FormatOptions {
        geometry: Geometry::plan(blocks, None, inode_size, None).unwrap(),
        uuid: [1; 16],
        hash_seed: [2; 16],
        label: Label::new(b"client").unwrap(),
        now: Timestamp::new(1_700_000_000, 3),
        root_uid: 4,
        root_gid: 5,
    };
    let volume = format_volume(Client::new(&disk), &options).unwrap();
    volume.publish().unwrap();
    (disk, volume)
}

fn regular() -> NewInode<'static> {
    NewInode { mode: 0o100_644, ..NewInode::default() }
}

#[test]
fn formatting_gives_the_bytes_that_the_release_gave() {
    // FNV-1a. A CRC would cancel against those in the blocks.
    let mix = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let digests = [(256, Some(128)), (10_000, None)].map(|(blocks, inode_size)| {
        let (disk, _volume) = formatted(blocks, inode_size);
        let bytes = disk.0.lock().unwrap();
        bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix)
    });
    assert_eq!(digests, [0x1146_5af6_107b_1f8c, 0xdaeb_e461_5ac8_1cc6], "{digests:#x?}");
}

#[test]
fn the_engine_runs_on_a_platform_of_the_clients() {
    let (disk, volume) = formatted(2048, None);
    let root = volume.inode(View::Live, InodeNumber::ROOT).unwrap();
    let block = FileBlock(0)..FileBlock(1);
    // Enough commits to fill the log several times.
    for number in 0..600 {
        let file = volume.create(&root, format!("{number}").as_bytes(), &regular()).unwrap();
        let home = volume.place(&file, block.clone(), Writer::Direct).unwrap().unwrap().block;
        volume.platform().write_pages(home, &vec![number as u8; 4096], 1).unwrap();
        volume.complete_write(&file, 0..4096, None).unwrap();
        volume.release(&file).unwrap();
        volume.commit().unwrap();
    }
    volume.create_snapshot(b"before", Timestamp(0)).unwrap();
    let number = volume.resolve(View::Live, b"7", false).unwrap();
    let file = volume.inode(View::Live, number).unwrap();
    volume.unlink(&root, b"7", &file, Timestamp(0)).unwrap();
    volume.delete(&file).unwrap();
    volume.commit().unwrap();

    // As after a power cut.
    let again = Volume::open(Client::new(&disk)).unwrap();
    assert_eq!(
        again.entries(&again.inode(View::Live, InodeNumber::ROOT).unwrap()).unwrap().len(),
        599
    );
    let old = again.inode(View::Snapshot(again.open_snapshot(b"before").unwrap()), number).unwrap();
    let Target::Written(home) = again.map(&old, block).unwrap().target else { panic!("no data") };
    assert_eq!(disk.0.lock().unwrap()[home.0 as usize * 4096..][..4096], [7; 4096]);

    simplefs_fsck::rollback(disk.clone(), b"before").unwrap();
    assert!(simplefs_fsck::check(disk.clone()).unwrap().is_clean());
    let restored = Volume::open(Host::new(disk)).unwrap();
    let mut bytes = [0; 4096];
    restored.read_at(&restored.inode(View::Live, number).unwrap(), 0, &mut bytes).unwrap();
    assert_eq!(bytes, [7; 4096]);
}
