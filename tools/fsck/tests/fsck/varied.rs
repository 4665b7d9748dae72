// SPDX-License-Identifier: GPL-2.0

//! A volume with every structure at a size that needs nodes, and a journal to replay.

use crate::forge::Forge;
use crate::sample::{fork, picture, Disk, Mounted, Picture, NOW};
use simplefs_engine::engine::format::Features;
use simplefs_engine::engine::{Change, FileKind, XattrMode, BLOCK_BYTES};
use simplefs_host::{Allocate, Contents};

/// What the volume has to protect its snapshots.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    /// As the next, and its data has checksums.
    WithChecksums,
    /// The state block's copy, and the second list of snapshots.
    WithListCopy,
    /// The released format, and so only the state block's copy.
    Released,
    /// The released format as the release leaves it: neither.
    LeftByTheRelease,
}

pub struct Varied {
    pub disk: Disk,
    /// At the last checkpoint, and after each commit since.
    pub history: Vec<Picture>,
}

pub fn mail(index: u64) -> String {
    format!("/mail/{index:03}-{}", "x".repeat(200))
}

impl Mounted {
    /// Writes a block that no other file, offset or `version` has.
    pub fn stamp(&self, path: &str, block: u64, version: &str) {
        let words = format!("{path} {block} {version} ");
        let data: Vec<u8> = words.bytes().cycle().take(BLOCK_BYTES as usize).collect();
        self.write(path, block * BLOCK_BYTES, &data);
    }

    /// Makes a file of `count` extents.
    pub fn scatter(&self, path: &str, count: u64) {
        self.file(path, 0);
        (0..count).for_each(|index| self.stamp(path, 2 * index, "first"));
    }

    fn fill(&self) {
        let (volume, change) = (&self.0, &Change::default());
        ["/mail", "/home", "/home/ann"].into_iter().for_each(|path| self.mkdir(path));
        (0..150)
            .for_each(|index| drop(self.file(&mail(index), if index % 5 == 0 { 300 } else { 0 })));
        self.scatter("/database", 280);
        let (original, clone) =
            (self.file("/home/original", 80 * 4096), self.file("/home/clone", 0));
        volume.clone_bytes(&original, 0..80 * 4096, &clone, 0).unwrap();
        (0..80).step_by(3).for_each(|block| self.stamp("/home/clone", block, "own"));
        volume.link(&self.open("/home/ann"), b"alias", &self.open("/home/clone"), NOW).unwrap();
        self.make("/home/link", FileKind::Symlink, &[b'l'; 3000]);
        let tagged = self.file("/home/ann/tagged", 5000);
        volume
            .set_xattr(&tagged, b"user.large", Some(&[2; 6000]), XattrMode::Create, change)
            .unwrap();
        let reserve = Allocate::Reserve { keep_size: false };
        volume.allocate(&self.file("/home/reserved", 100), 0..40000, reserve, change).unwrap();
    }

    fn work(&self, day: u64) {
        let version = format!("day {day}");
        self.stamp("/database", day * 70 % 560, &version);
        self.stamp("/database", day * 70 % 560 + 1, &version);
        self.stamp("/home/original", day * 7, &version);
        self.remove(&mail(day * 15));
        self.file(&mail(200 + day), 200);
    }
}

impl Varied {
    pub fn new(format: Format) -> Self {
        let read_only = match format {
            Format::WithChecksums => Features::CHECKSUMS | Features::SNAPSHOT_LIST_COPY,
            Format::WithListCopy => Features::SNAPSHOT_LIST_COPY,
            _ => 0,
        };
        // The smallest inodes have room for one child, so two leaves need an inner node.
        let mounted =
            Mounted::format_with(4096, 128, Some(512), Features { read_only, ..Features::NONE });
        mounted.file("/diary", 0);
        for day in 0..46 {
            mounted.stamp("/diary", 0, &day.to_string());
            mounted.snapshot(&format!("early{day}"));
        }
        mounted.0.delete_snapshot(b"early7").unwrap();
        mounted.fill();
        for day in 0..4 {
            mounted.snapshot(&format!("day{day}"));
            mounted.work(day);
        }
        mounted.0.checkpoint().unwrap();

        let mut history = vec![picture(&fork(&mounted.disk()))];
        for day in 4..9 {
            if day == 6 {
                mounted.snapshot("logged");
                history.push(picture(&fork(&mounted.disk())));
            }
            mounted.work(day);
            mounted.0.commit().unwrap();
            history.push(picture(&fork(&mounted.disk())));
        }
        let forge = Forge::new(&fork(&mounted.disk()));
        assert!(mounted.0.pinned_blocks() > 20, "the journal has nothing to replay");
        if format == Format::LeftByTheRelease {
            forge.zero(forge.state_copy());
        }
        Self { disk: forge.disk, history }
    }

    pub fn files(&self) -> &Picture {
        self.history.last().unwrap()
    }
}
