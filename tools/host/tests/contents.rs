// SPDX-License-Identifier: GPL-2.0

//! File contents behave as a vector of bytes does, whatever stale bytes the device holds.

use simplefs_engine::engine::{
    format_volume, BlockNumber, Change, Error, FormatOptions, Geometry, Inode, InodeNumber,
    NewInode, Timestamp, View, Volume,
};
use simplefs_host::{Allocate, Contents, Device, Host, MemoryDevice};

type Memory = Host<MemoryDevice>;

fn new_volume(blocks: u64) -> Volume<Memory> {
    let device = MemoryDevice::new(blocks);
    device.write(BlockNumber(0), &vec![0xee; blocks as usize * 4096]).unwrap();
    let options = FormatOptions {
        geometry: Geometry::plan(blocks, None, None, None).unwrap(),
        uuid: [1; 16],
        hash_seed: [2; 16],
        label: Default::default(),
        now: Timestamp(0),
        root_uid: 0,
        root_gid: 0,
    };
    format_volume(Host::with_limits(device, 8, 64), &options).unwrap()
}

fn new_file(volume: &Volume<Memory>, name: &[u8]) -> Inode<Memory> {
    let root = volume.inode(View::Live, InodeNumber::ROOT).unwrap();
    let (target, xattrs, now) = (&[][..], &[][..], Timestamp(0));
    let new =
        NewInode { mode: 0o100_644, uid: 0, gid: 0, device: 0, flags: 0, target, xattrs, now };
    volume.create(&root, name, &new).unwrap()
}

fn read(volume: &Volume<Memory>, file: &Inode<Memory>, offset: usize) -> Vec<u8> {
    let mut bytes = vec![0xdd; file.attributes().size as usize + 1];
    let length = volume.read_at(file, offset as u64, &mut bytes).unwrap();
    bytes.truncate(length);
    bytes
}

#[test]
fn random_operations_match_a_vector() {
    let volume = new_volume(1024);
    let files = [new_file(&volume, b"a"), new_file(&volume, b"b")];
    let mut models = [Vec::new(), Vec::new()];
    let mut state = 1u64;
    let mut below = |limit: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % limit
    };
    let none = Change::default();
    for step in 0..5000 {
        let which = below(2);
        let (file, other) = (&files[which], models[1 - which].clone());
        let model = &mut models[which];
        let mut edge = |blocks| below(blocks) * 4096 + [0, 0, 1, 2000, 4095][below(5)];
        let start = edge(8);
        let end = start + edge(4).max(1);
        let keep_size = below(2) == 0;
        let allocate = |how| volume.allocate(file, start as u64..end as u64, how, &none).unwrap();
        let (grows, fill) = match below(7) {
            0 | 1 => {
                let byte = (step % 200 + 1) as u8;
                volume.write_all_at(file, start as u64, &vec![byte; end - start]).unwrap();
                (true, Some(byte))
            }
            2 => {
                volume.truncate(file, start as u64, &none).unwrap();
                model.resize(start, 0);
                (false, None)
            }
            3 => {
                allocate(Allocate::Punch);
                (false, Some(0))
            }
            4 => {
                allocate(Allocate::Zero { keep_size });
                (!keep_size, Some(0))
            }
            5 => {
                allocate(Allocate::Reserve { keep_size });
                (!keep_size, None)
            }
            _ => {
                let (from, to) = (below(8) * 4096, below(8) * 4096);
                let bytes = from as u64..other.len() as u64;
                let outcome = volume.clone_bytes(&files[1 - which], bytes, file, to as u64);
                let end = to + other.len().saturating_sub(from);
                if end == to || (other.len() % 4096 != 0 && end < model.len()) {
                    assert_eq!(outcome, Err(Error::Invalid));
                } else {
                    outcome.unwrap();
                    model.resize(model.len().max(end), 0);
                    model[to..end].copy_from_slice(&other[from..]);
                }
                (false, None)
            }
        };
        if grows {
            model.resize(model.len().max(end), 0);
        }
        if let Some(byte) = fill {
            model.iter_mut().take(end).skip(start).for_each(|slot| *slot = byte);
        }
        for (file, model) in files.iter().zip(&models) {
            assert!(read(&volume, file, 0) == *model, "step {step}");
            assert!(read(&volume, file, start) == model[start.min(model.len())..], "step {step}");
        }
    }
}

#[test]
fn a_full_volume_gives_a_short_write_and_then_an_error() {
    let volume = new_volume(256);
    let file = new_file(&volume, b"file");
    let before = volume.usage().available_blocks;
    let written = volume.write_at(&file, 0, &vec![1; 1 << 20]).unwrap();
    assert!((100_000..1 << 20).contains(&written));
    assert_eq!(read(&volume, &file, 0), vec![1; written]);
    assert_eq!(volume.write_at(&file, written as u64, b"more"), Err(Error::NoSpace));
    volume.truncate(&file, 0, &Change::default()).unwrap();
    volume.checkpoint().unwrap();
    assert_eq!(volume.usage().available_blocks, before);
}
