// SPDX-License-Identifier: GPL-2.0

//! Threads on one volume. In debug builds the host's locks also check their order.

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::{Contents, Names};
use std::thread;

fn pattern(worker: u8, round: usize) -> Vec<u8> {
    vec![worker ^ round as u8 | 1; 1 + round * 97 % 20_000]
}

/// Writes, clones, syncs and deletes files in a directory of its own, and leaves every tenth.
fn work(volume: &Fixture, directory: &File, worker: u8) {
    for round in 0..300 {
        let (name, contents) = (round.to_string(), pattern(worker, round));
        let [file, clone] =
            ["file", &name].map(|name| volume.make(directory, name, FileKind::Regular));
        volume.write_and_sync(&file, 0, &contents).unwrap();
        volume.clone_bytes(&file, 0..contents.len() as u64, &clone, 0).unwrap();
        volume.write_all_at(&file, 0, b"overwritten").unwrap();
        volume.remove(directory, "file", &file);
        assert_eq!(volume.contents(&clone), contents);
        if round % 10 != 0 {
            volume.remove(directory, &name, &clone);
        }
    }
}

#[test]
fn writers_and_a_snapshots_reader_do_not_disturb_each_other() {
    let volume = Fixture::new(32 * MIB);
    let directories = [0, 1, 2, 3]
        .map(|worker| volume.make(&volume.root, &worker.to_string(), FileKind::Directory));
    for directory in &directories {
        (0..200).for_each(|index| {
            drop(volume.make(directory, &format!("old-{index}"), FileKind::Fifo))
        });
    }
    let epoch = volume.create_snapshot(b"s", NOW).unwrap().epoch;
    let frozen_root = volume.inode(View::Snapshot(epoch), InodeNumber::ROOT).unwrap();

    thread::scope(|scope| {
        let volume = &volume;
        let writers: Vec<_> = (0..)
            .zip(&directories)
            .map(|(worker, directory)| scope.spawn(move || work(volume, directory, worker)))
            .collect();
        while writers.iter().any(|writer| !writer.is_finished()) {
            for worker in 0..4 {
                let frozen = volume.open_in(&frozen_root, &worker.to_string());
                assert_eq!(volume.entries(&frozen).unwrap().len(), 200);
            }
        }
    });

    let volume = volume.remount();
    for worker in 0..4 {
        let directory = volume.open(&worker.to_string());
        assert_eq!(volume.entries(&directory).unwrap().len(), 230);
        for round in (0..300).step_by(10) {
            assert_eq!(
                volume.contents(&volume.open_in(&directory, &round.to_string())),
                pattern(worker, round)
            );
        }
    }
}

#[test]
fn the_label_can_be_read_while_it_changes() {
    let volume = Fixture::new(MIB);
    let labels = [Label::default(), Label::new(b"other").unwrap()];
    thread::scope(|scope| {
        let writer =
            scope.spawn(|| (0..2000).try_for_each(|round| volume.set_label(labels[round % 2])));
        while !writer.is_finished() {
            assert!(labels.contains(&volume.label().unwrap()));
        }
        assert_eq!(writer.join().unwrap(), Ok(()));
    });
}
