// SPDX-License-Identifier: GPL-2.0

//! A volume with one of everything, and what a reader sees of a volume.

use simplefs_engine::engine::format::Features;
use simplefs_engine::engine::{
    format_volume_with, Change, Epoch, FileKind, FormatOptions, Geometry, Inode, InodeNumber,
    Label, NewInode, Result, Timestamp, View, Volume, XattrMode,
};
use simplefs_fsck::{check, repair, Report};
use simplefs_host::{split_path, Allocate, Contents, Device, Host, MemoryDevice, Names, Xattrs};
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

pub const BLOCKS: u64 = 1024;
pub const UUID: [u8; 16] = [7; 16];
pub const NOW: Timestamp = Timestamp(1_000_000_000);
pub type Disk = Arc<MemoryDevice>;

/// A volume that is open for writing. Dropping it cuts the power.
pub struct Mounted<D: Device = Disk>(pub Volume<Host<D>>);

impl Mounted {
    pub fn format(blocks: u64, inode_size: u32) -> Self {
        Self::format_with(blocks, inode_size, None, Features::NONE)
    }

    pub fn format_with(
        blocks: u64,
        inode_size: u32,
        journal: Option<u64>,
        features: Features,
    ) -> Self {
        let geometry = Geometry::plan(blocks, None, Some(inode_size), journal).unwrap();
        let has_checksums = features.read_only & Features::CHECKSUMS != 0;
        let options = FormatOptions {
            geometry: if has_checksums { geometry.with_checksum_table() } else { geometry },
            uuid: UUID,
            hash_seed: [9; 16],
            label: Label::default(),
            now: NOW,
            root_uid: 0,
            root_gid: 0,
        };
        let host = Host::new(Arc::new(MemoryDevice::new(blocks)));
        let volume = format_volume_with(host, &options, features).unwrap();
        volume.publish().unwrap();
        Self(volume)
    }

    pub fn disk(&self) -> Disk {
        self.0.platform().device().clone()
    }

    pub fn unmount(self) -> Disk {
        self.0.stop_writing().unwrap();
        self.disk()
    }
}

impl<D: Device> Mounted<D> {
    pub fn new(device: D) -> Self {
        let volume = Volume::open(Host::new(device)).unwrap();
        volume.start_writing().unwrap();
        Self(volume)
    }

    pub fn open(&self, path: &str) -> Inode<Host<D>> {
        let number = self.0.resolve(View::Live, path.as_bytes(), false).unwrap();
        self.0.inode(View::Live, number).unwrap()
    }

    fn parent<'a>(&self, path: &'a str) -> (Inode<Host<D>>, &'a [u8]) {
        let (directory, name) = split_path(path.as_bytes());
        (self.open(&path[..directory.len()]), name)
    }

    pub fn make(&self, path: &str, kind: FileKind, target: &[u8]) -> Inode<Host<D>> {
        let (directory, name) = self.parent(path);
        let new = NewInode { mode: kind.mode() | 0o644, target, now: NOW, ..NewInode::default() };
        self.0.create(&directory, name, &new).unwrap()
    }

    pub fn mkdir(&self, path: &str) {
        self.make(path, FileKind::Directory, b"");
    }

    /// Makes a file of `length` bytes that repeat its path.
    pub fn file(&self, path: &str, length: usize) -> Inode<Host<D>> {
        let file = self.make(path, FileKind::Regular, b"");
        let data: Vec<u8> = path.bytes().cycle().take(length).collect();
        self.0.write_all_at(&file, 0, &data).unwrap();
        file
    }

    pub fn write(&self, path: &str, offset: u64, data: &[u8]) {
        self.0.write_all_at(&self.open(path), offset, data).unwrap();
    }

    /// Removes a name, and leaves the inode as if it were still open.
    pub fn unlink(&self, path: &str) -> Inode<Host<D>> {
        let ((directory, name), inode) = (self.parent(path), self.open(path));
        self.0.unlink(&directory, name, &inode, NOW).unwrap();
        inode
    }

    pub fn remove(&self, path: &str) {
        let inode = self.unlink(path);
        if inode.attributes().links == 0 {
            self.0.delete(&inode).unwrap();
        }
    }

    pub fn snapshot(&self, name: &str) {
        self.0.create_snapshot(name.as_bytes(), NOW).unwrap();
    }

    /// Makes empty files in `/many`, with neighbouring inodes.
    pub fn fill_many(&self, count: u32) {
        let directory = self.open("/many");
        let new = NewInode { mode: FileKind::Regular.mode(), now: NOW, ..NewInode::default() };
        for index in 0..count {
            self.0.create(&directory, split_path(many(index).as_bytes()).1, &new).unwrap();
        }
    }

    fn populate(&self) {
        let (volume, change) = (&self.0, &Change::default());
        for path in ["/etc", "/etc/deep", "/etc/deep/er", "/many", "/data", "/empty"] {
            self.mkdir(path);
        }
        self.file("/etc/deep/er/leaf", 10);
        self.file("/etc/one", 5000);
        let two = self.file("/etc/two", 5000);
        volume.link(&self.open("/data"), b"link", &two, NOW).unwrap();
        self.make("/etc/short", FileKind::Symlink, b"one");
        self.make("/etc/long", FileKind::Symlink, &[b'x'; 3000]);
        self.make("/etc/fifo", FileKind::Fifo, b"");
        let tagged = self.file("/etc/tagged", 1);
        for (name, value) in [(&b"user.small"[..], &[1; 5][..]), (b"user.large", &[2; 6000])] {
            volume.set_xattr(&tagged, name, Some(value), XattrMode::Create, change).unwrap();
        }
        self.fill_many(120);
        (0..120).step_by(10).for_each(|index| self.write(&many(index), 0, many(index).as_bytes()));
        let sparse = self.file("/data/sparse", 0);
        for index in 0..20 {
            volume.write_all_at(&sparse, index * 8192, &[index as u8 + 1; 4096]).unwrap();
        }
        let (original, clone) = (self.file("/data/original", 16384), self.file("/data/clone", 0));
        volume.clone_bytes(&original, 0..16384, &clone, 0).unwrap();
        volume.write_all_at(&clone, 4096, b"changed").unwrap();
        let reserved = self.file("/data/reserved", 100);
        volume
            .allocate(&reserved, 0..20000, Allocate::Reserve { keep_size: true }, change)
            .unwrap();
        self.file("/data/open", 5000);
        self.unlink("/data/open");
    }

    fn add_history(&self) {
        for (round, name) in (0..).zip(["first", "second", "third"]) {
            self.snapshot(name);
            self.write("/data/sparse", u64::from(round) * 8192, name.as_bytes());
            self.write("/data/original", u64::from(round) * 4096, name.as_bytes());
            (round * 30..round * 30 + 30).step_by(5).for_each(|index| self.remove(&many(index)));
            self.mkdir(&format!("/after-{name}"));
            self.file(&format!("/after-{name}/new"), 300);
        }
        self.remove("/etc/long");
    }
}

pub fn many(index: u32) -> String {
    format!("/many/a-name-long-enough-to-fill-several-nodes-{index}")
}

pub fn build(inode_size: u32, has_snapshots: bool) -> Disk {
    build_with(inode_size, has_snapshots, Features::NONE)
}

pub fn build_with(inode_size: u32, has_snapshots: bool, features: Features) -> Disk {
    let mounted = Mounted::format_with(BLOCKS, inode_size, None, features);
    mounted.populate();
    if has_snapshots {
        mounted.add_history();
    }
    mounted.unmount()
}

/// The sample without snapshots.
pub fn plain() -> Disk {
    static DISK: LazyLock<Disk> = LazyLock::new(|| build(256, false));
    fork(&DISK)
}

/// The sample with the snapshots `first`, `second` and `third`.
pub fn with_snapshots() -> Disk {
    static DISK: LazyLock<Disk> = LazyLock::new(|| build(256, true));
    fork(&DISK)
}

pub fn fork(disk: &Disk) -> Disk {
    Arc::new(disk.fork())
}

/// A file, without its times and counts.
#[derive(Clone, Debug, PartialEq)]
pub struct File {
    pub mode: u16,
    pub size: u64,
    /// The written runs by offset, or a link's target.
    pub data: BTreeMap<u64, Vec<u8>>,
    xattrs: Xattrs,
}

/// Every file by its path, which in a snapshot starts with that one's name.
pub type Picture = BTreeMap<String, File>;

fn read_file(volume: &Volume<Host<Disk>>, inode: &Inode<Host<Disk>>) -> Result<File> {
    let (attributes, xattrs) = (inode.attributes(), volume.xattrs(inode)?);
    let mut file = File { mode: attributes.mode, size: 0, data: BTreeMap::new(), xattrs };
    match FileKind::from_mode(file.mode).unwrap() {
        FileKind::Symlink => drop(file.data.insert(0, volume.link_target(inode)?)),
        FileKind::Regular => {
            file.size = attributes.size;
            let mut offset = 0;
            while let Some(run) = volume.next_data(inode, offset)? {
                let mut block = vec![0; 4096];
                let length = volume.read_at(inode, run.start, &mut block)?;
                block.truncate(length);
                file.data.insert(run.start, block);
                offset = run.start + 4096;
            }
        }
        _ => {}
    }
    Ok(file)
}

/// Reads everything through the engine, which must find no fault.
pub fn picture(disk: &Disk) -> Picture {
    let volume = Volume::open(Host::new(disk.clone())).unwrap();
    let mut unread = vec![(View::Live, String::new(), InodeNumber::ROOT)];
    let mut epoch = Epoch(0);
    while let Some(snapshot) = volume.next_snapshot(epoch).unwrap() {
        epoch = snapshot.epoch;
        let name = String::from_utf8_lossy(snapshot.name()).into();
        unread.push((View::Snapshot(epoch), name, InodeNumber::ROOT));
    }
    let mut picture = Picture::new();
    while let Some((view, path, number)) = unread.pop() {
        let inode = volume.inode(view, number).unwrap();
        let file = read_file(&volume, &inode).unwrap();
        if FileKind::from_mode(file.mode) == Some(FileKind::Directory) {
            for (name, entry) in volume.entries(&inode).unwrap() {
                assert_eq!(volume.lookup(&inode, &name), Ok(Some(entry)));
                unread.push((view, format!("{path}/{}", name.escape_ascii()), entry.inode));
            }
        }
        picture.insert(path, file);
    }
    picture
}

/// One path of a [`Picture`], if the engine can read it.
pub fn read_path(disk: &Disk, path: &str) -> Option<File> {
    let volume = Volume::open(Host::new(disk.clone())).ok()?;
    let view = match path.split('/').next()? {
        "" => View::Live,
        name => View::Snapshot(volume.find_snapshot(name.as_bytes()).ok()??.epoch),
    };
    let path = path.find('/').map_or("/", |start| &path[start..]);
    let inode = volume.inode(view, volume.resolve(view, path.as_bytes(), false).ok()?).ok()?;
    read_file(&volume, &inode).ok()
}

/// Whether `report` names `path` or a directory above it.
pub fn names(report: &Report, path: &str) -> bool {
    report.problems.iter().any(|problem| {
        let (snapshot, own) = (problem.snapshot.as_deref().unwrap_or_default(), &problem.path);
        own.as_ref().is_some_and(|own| {
            let own = [snapshot, own.strip_suffix(b"/").unwrap_or(own), b"/"].concat();
            [path.as_bytes(), b"/"].concat().starts_with(&own)
        })
    })
}

/// The paths of `before` that are different or missing in `after`.
pub fn changed(before: &Picture, after: &Picture) -> Vec<String> {
    let differing = before.iter().filter(|(path, file)| after.get(*path) != Some(file));
    differing.map(|(path, _)| path.clone()).collect()
}

#[track_caller]
pub fn assert_sound(disk: &Disk) {
    let report = check(disk.clone()).unwrap();
    assert!(report.is_clean(), "{report}");
}

/// Checks and repairs a volume, which must then be sound. Returns what the check said.
#[track_caller]
pub fn mend(disk: &Disk) -> Report {
    let before = disk.contents();
    let found = check(disk.clone()).unwrap();
    assert!(disk.contents() == before, "a check wrote");
    let repaired = repair(disk.clone()).unwrap_or_else(|error| panic!("{error}\n{found}"));
    assert_eq!(repaired.is_repaired, !found.is_clean());
    let after = check(disk.clone()).unwrap();
    assert!(after.is_clean(), "before:\n{found}after:\n{after}");
    found
}

/// Works on a volume and deletes all its snapshots, which shows whether its accounts were right.
pub fn exercise(disk: &Disk) {
    let mounted = Mounted::new(fork(disk));
    let volume = &mounted.0;
    mounted.file("/written-later", 9000);
    let mut unread = vec![InodeNumber::ROOT];
    while let Some(number) = unread.pop() {
        let directory = volume.inode(View::Live, number).unwrap();
        for (name, entry) in volume.entries(&directory).unwrap() {
            if entry.kind == FileKind::Directory {
                unread.push(entry.inode);
                continue;
            }
            let inode = volume.inode(View::Live, entry.inode).unwrap();
            volume.unlink(&directory, &name, &inode, NOW).unwrap();
            if inode.attributes().links == 0 {
                volume.delete(&inode).unwrap();
            }
        }
    }
    loop {
        volume.commit().unwrap();
        assert_sound(&mounted.disk());
        let Some(oldest) = volume.next_snapshot(Epoch(0)).unwrap() else { break };
        volume.delete_snapshot(oldest.name()).unwrap();
    }
}
