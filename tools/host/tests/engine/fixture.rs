// SPDX-License-Identifier: GPL-2.0

//! A volume on a device in memory that counts its I/O.

use simplefs_engine::engine::*;
use simplefs_host::{Contents, Device, Host, MemoryDevice, Names};
use std::collections::BTreeMap;
use std::io;
use std::ops::Deref;
use std::sync::{Arc, Mutex};

pub const MIB: u64 = 256;
pub const NOW: Timestamp = Timestamp(1_000_000_007);

/// Blocks and flushes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub read: u64,
    pub written: u64,
    pub flushes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Read(Region),
    Write(Region),
    Flush,
}

/// Sees each request first, and may delay it or fail it.
type Hook = Arc<dyn Fn(Request) -> io::Result<()> + Send + Sync>;

pub struct Counting {
    pub memory: MemoryDevice,
    counts: Mutex<Counts>,
    hook: Mutex<Option<Hook>>,
}

impl Counting {
    pub fn intercept(&self, hook: impl Fn(Request) -> io::Result<()> + Send + Sync + 'static) {
        *self.hook.lock().unwrap() = Some(Arc::new(hook));
    }

    fn admit(&self, request: Request) -> io::Result<()> {
        let hook = self.hook.lock().unwrap().clone();
        hook.map_or(Ok(()), |hook| hook(request))
    }
}

fn region_of(start: BlockNumber, bytes: &[u8]) -> Region {
    Region { start, blocks: (bytes.len() / BLOCK_SIZE) as u64 }
}

impl Device for Counting {
    fn blocks(&self) -> u64 {
        self.memory.blocks()
    }

    fn read(&self, first: BlockNumber, bytes: &mut [u8]) -> io::Result<()> {
        self.counts.lock().unwrap().read += (bytes.len() / BLOCK_SIZE) as u64;
        self.admit(Request::Read(region_of(first, bytes)))?;
        self.memory.read(first, bytes)
    }

    fn write(&self, first: BlockNumber, bytes: &[u8]) -> io::Result<()> {
        self.counts.lock().unwrap().written += (bytes.len() / BLOCK_SIZE) as u64;
        self.admit(Request::Write(region_of(first, bytes)))?;
        self.memory.write(first, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.counts.lock().unwrap().flushes += 1;
        self.admit(Request::Flush)
    }
}

pub type Machine = Host<Arc<Counting>>;
pub type File = Inode<Machine>;

pub fn machine(memory: MemoryDevice) -> Machine {
    Host::new(Arc::new(Counting { memory, counts: Mutex::default(), hook: Mutex::default() }))
}

/// A machine on which reading any of `bad` fails.
pub fn with_unreadable(memory: MemoryDevice, bad: Region) -> Machine {
    let machine = machine(memory);
    machine.device().intercept(move |request| match request {
        Request::Read(region) if region.overlaps(bad) => Err(io::Error::other("a bad sector")),
        _ => Ok(()),
    });
    machine
}

pub type Files = BTreeMap<String, Vec<u8>>;

/// The contents of each file in the root directory.
pub fn files_in<D: Device>(volume: &Volume<Host<D>>, view: View) -> Files {
    let entries = volume.entries(&volume.inode(view, InodeNumber::ROOT).unwrap()).unwrap();
    let read = |(name, entry): (Vec<u8>, Entry)| {
        let file = volume.inode(view, entry.inode).unwrap();
        let mut bytes = vec![0; file.attributes().size as usize];
        assert_eq!(volume.read_at(&file, 0, &mut bytes), Ok(bytes.len()));
        (String::from_utf8(name).unwrap(), bytes)
    };
    entries.into_iter().map(read).collect()
}

pub struct Fixture {
    volume: Volume<Machine>,
    pub root: File,
}

impl Deref for Fixture {
    type Target = Volume<Machine>;

    fn deref(&self) -> &Self::Target {
        &self.volume
    }
}

pub fn new_inode(kind: FileKind) -> NewInode<'static> {
    NewInode { mode: kind.mode() | 0o644, now: NOW, ..NewInode::default() }
}

impl Fixture {
    pub fn new(blocks: u64) -> Self {
        Self::with(Geometry::plan(blocks, None, None, None).unwrap())
    }

    pub fn with(geometry: Geometry) -> Self {
        Self::format(MemoryDevice::new(geometry.blocks), geometry)
    }

    pub fn format(memory: MemoryDevice, geometry: Geometry) -> Self {
        Self::format_with(memory, geometry, format::Features::NONE)
    }

    pub fn format_with(
        memory: MemoryDevice,
        geometry: Geometry,
        features: format::Features,
    ) -> Self {
        let options = FormatOptions {
            geometry,
            uuid: [1; 16],
            hash_seed: [2; 16],
            label: Label::default(),
            now: NOW,
            root_uid: 0,
            root_gid: 0,
        };
        let volume = format_volume_with(machine(memory), &options, features).unwrap();
        volume.publish().unwrap();
        Self::around(volume)
    }

    fn around(volume: Volume<Machine>) -> Self {
        Self { root: volume.inode(View::Live, InodeNumber::ROOT).unwrap(), volume }
    }

    pub fn mount(memory: MemoryDevice) -> Self {
        Self::mount_on(machine(memory))
    }

    pub fn mount_on(machine: Machine) -> Self {
        let volume = Volume::open(machine).unwrap();
        volume.start_writing().unwrap();
        volume.recover().unwrap();
        Self::around(volume)
    }

    /// The device's contents now.
    pub fn image(&self) -> MemoryDevice {
        self.platform().device().memory.fork()
    }

    /// What a mount would find if the power failed now.
    pub fn after_crash(&self) -> Self {
        Self::mount(self.image())
    }

    pub fn remount(self) -> Self {
        self.stop_writing().unwrap();
        self.after_crash()
    }

    pub fn counts(&self) -> Counts {
        *self.platform().device().counts.lock().unwrap()
    }

    /// The I/O that `work` does.
    pub fn cost_of(&self, work: impl FnOnce()) -> Counts {
        let before = self.counts();
        work();
        let after = self.counts();
        Counts {
            read: after.read - before.read,
            written: after.written - before.written,
            flushes: after.flushes - before.flushes,
        }
    }

    pub fn make(&self, directory: &File, name: &str, kind: FileKind) -> File {
        self.create(directory, name.as_bytes(), &new_inode(kind)).unwrap()
    }

    pub fn file(&self, name: &str, contents: &[u8]) -> File {
        let file = self.make(&self.root, name, FileKind::Regular);
        self.write_all_at(&file, 0, contents).unwrap();
        file
    }

    /// Makes a file in one commit, which proves its data.
    pub fn synced_file(&self, name: &str, contents: &[u8]) -> File {
        let file = self.make(&self.root, name, FileKind::Regular);
        assert_eq!(self.write_and_sync(&file, 0, contents), Ok(contents.len()));
        file
    }

    pub fn files(&self) -> Files {
        files_in(self, View::Live)
    }

    pub fn first_block(&self, file: &File) -> BlockNumber {
        match self.map(file, FileBlock(0)..FileBlock(1)).unwrap().target {
            Target::Written(block) => block,
            other => panic!("{other:?}"),
        }
    }

    pub fn journal_header(&self) -> format::SaltedJournalHeader {
        read_salted_journal_header(self.platform(), self.superblock()).unwrap()
    }

    /// Where each frame of the log starts, and its header.
    pub fn frames(&self) -> Vec<(BlockNumber, format::FrameHeader)> {
        let mut pages = vec![0; format::FRAME_BLOCKS * BLOCK_SIZE];
        let first = self.journal_header().header.sequence;
        let mut log = LogReader::new(self.platform(), self.superblock(), first, &mut pages);
        std::iter::from_fn(|| log.next_frame().unwrap().map(|it| (it.address, it.header))).collect()
    }

    /// The device's contents now, but for zeros in `lost`.
    pub fn image_without(&self, lost: Region) -> MemoryDevice {
        let image = self.image();
        image.write(lost.start, &vec![0; lost.blocks as usize * BLOCK_SIZE]).unwrap();
        image
    }

    pub fn open_in(&self, directory: &File, name: &str) -> File {
        let entry = self.lookup(directory, name.as_bytes()).unwrap().expect(name);
        self.inode(directory.view(), entry.inode).unwrap()
    }

    pub fn open(&self, name: &str) -> File {
        self.open_in(&self.root, name)
    }

    pub fn contents(&self, file: &File) -> Vec<u8> {
        let mut bytes = vec![0; file.attributes().size as usize];
        assert_eq!(self.read_at(file, 0, &mut bytes), Ok(bytes.len()));
        bytes
    }

    pub fn remove(&self, directory: &File, name: &str, file: &File) {
        self.unlink(directory, name.as_bytes(), file, NOW).unwrap();
        self.delete(file).unwrap();
    }

    /// Appends to `file` until the volume is full.
    pub fn fill(&self, file: &File) {
        let chunk = [9; 16 * BLOCK_SIZE];
        loop {
            if let Err(error) = self.write_at(file, file.attributes().size, &chunk) {
                return assert_eq!(error, Error::NoSpace);
            }
        }
    }

    /// How many separate runs of blocks `file` has.
    pub fn extents(&self, file: &File) -> usize {
        let (mut rest, mut count) = (FileBlock(0)..FileBlock::containing(MAX_FILE_SIZE), 0);
        while !rest.is_empty() {
            let mapping = self.map(file, rest.clone()).unwrap();
            count += usize::from(mapping.target != Target::Hole);
            rest.start = mapping.range().end;
        }
        count
    }

    /// Changes an inode's record behind the engine's back. Open it again afterwards.
    pub fn forge(&self, number: InodeNumber, change: impl FnOnce(&mut format::InodeRecord)) {
        use format::Field;
        let (at, slot) = self.geometry().locate(number).unwrap();
        self.transact(Cost::new(Priority::Prepaid, 0, 0, 1), |transaction| {
            transaction.edit(at, format::BlockKind::Inodes, |editor| {
                let mut record = format::InodeRecord::at(editor.block(), slot.start).unwrap();
                change(&mut record);
                editor.put(slot.start, &record)
            })
        })
        .unwrap();
    }
}
