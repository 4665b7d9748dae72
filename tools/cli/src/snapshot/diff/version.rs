// SPDX-License-Identifier: GPL-2.0

//! One side of a comparison: the files of a snapshot or the live ones, in an image or mounted.

use crate::reader::{describe, file_type, Visited};
use anyhow::Result;
use rustix::fs::{FileType, Mode, OFlags};
use rustix::ioctl::{ioctl, opcode, Opcode, Updater};
use simplefs_engine::engine::{self, FileBlock, InodeNumber, Target, Timestamp, View, BLOCK_BYTES};
use simplefs_host::{Image, Names, Xattrs};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// All that makes a file count as changed. A directory's size and time merely echo its names.
#[derive(Default, PartialEq)]
pub(super) struct Facts {
    pub mode: u16,
    owner: (u32, u32),
    device: u64,
    xattrs: Xattrs,
    size_and_time: Option<(u64, Timestamp)>,
    target: Vec<u8>,
    /// Offset, address and length in bytes of the written data, with neighbours merged.
    extents: Vec<[u64; 3]>,
}

impl Facts {
    fn add_extent(&mut self, offset: u64, address: u64, length: u64) {
        match self.extents.last_mut() {
            Some([from, at, long]) if *from + *long == offset && *at + *long == address => {
                *long += length;
            }
            _ => self.extents.push([offset, address, length]),
        }
    }
}

pub(super) trait Version {
    type File;

    fn root(&self) -> Self::File;

    /// Returns `None` if the file has been deleted since it was listed.
    fn facts(&self, file: &Self::File) -> Result<Option<Facts>>;

    fn children(&mut self, directory: &Self::File) -> Result<BTreeMap<Vec<u8>, Self::File>>;
}

pub(super) struct ImageVersion<'a> {
    volume: &'a Image,
    view: View,
    visited: Visited,
}

impl<'a> ImageVersion<'a> {
    pub fn new(volume: &'a Image, view: View) -> Self {
        Self { volume, view, visited: Visited::default() }
    }

    fn read_facts(&self, number: InodeNumber) -> engine::Result<Facts> {
        let inode = self.volume.inode(self.view, number)?;
        let attributes = inode.attributes();
        let kind = file_type(attributes.mode);
        let mut facts = Facts {
            mode: attributes.mode,
            owner: (attributes.uid, attributes.gid),
            device: attributes.device.into(),
            xattrs: self.volume.xattrs(&inode)?,
            size_and_time: (kind != FileType::Directory)
                .then_some((attributes.size, attributes.mtime)),
            ..Facts::default()
        };
        if kind == FileType::Symlink {
            facts.target = self.volume.link_target(&inode)?;
        }
        let (mut next, end) = (FileBlock(0), FileBlock::at_or_after(attributes.size));
        while kind == FileType::RegularFile && next < end {
            let mapping = self.volume.map(&inode, next..end)?;
            if let Target::Written(block) = mapping.target {
                facts.add_extent(
                    next.offset(),
                    block.0 * BLOCK_BYTES,
                    mapping.blocks * BLOCK_BYTES,
                );
            }
            next = next + mapping.blocks;
        }
        Ok(facts)
    }
}

impl Version for ImageVersion<'_> {
    type File = InodeNumber;

    fn root(&self) -> InodeNumber {
        InodeNumber::ROOT
    }

    fn facts(&self, file: &InodeNumber) -> Result<Option<Facts>> {
        self.read_facts(*file).map(Some).map_err(|error| describe(self.volume, error))
    }

    fn children(&mut self, directory: &InodeNumber) -> Result<BTreeMap<Vec<u8>, InodeNumber>> {
        self.visited.enter(*directory)?;
        let entries =
            self.volume.inode(self.view, *directory).and_then(|inode| self.volume.entries(&inode));
        let entries = entries.map_err(|error| describe(self.volume, error))?;
        Ok(entries.into_iter().map(|(name, entry)| (name, entry.inode)).collect())
    }
}

/// The root of a mount that has nothing mounted beneath it.
pub(super) struct MountedVersion(pub OwnedFd);

impl Version for MountedVersion {
    type File = PathBuf;

    fn root(&self) -> PathBuf {
        format!("/proc/self/fd/{}/.", self.0.as_raw_fd()).into()
    }

    fn facts(&self, file: &PathBuf) -> Result<Option<Facts>> {
        match mounted_facts(file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            facts => Ok(Some(facts?)),
        }
    }

    fn children(&mut self, directory: &PathBuf) -> Result<BTreeMap<Vec<u8>, PathBuf>> {
        let entries = match directory.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(BTreeMap::new()),
            entries => entries?,
        };
        entries
            .map(|entry| Ok(entry.map(|entry| (entry.file_name().into_vec(), entry.path()))?))
            .collect()
    }
}

fn mounted_facts(path: &Path) -> std::io::Result<Facts> {
    let status = path.symlink_metadata()?;
    let mtime = Timestamp::new(status.mtime(), status.mtime_nsec() as u32);
    let mut facts = Facts {
        mode: status.mode() as u16,
        owner: (status.uid(), status.gid()),
        device: status.rdev(),
        xattrs: simplefs_pack::read_xattrs(path)?,
        size_and_time: (!status.is_dir()).then_some((status.len(), mtime)),
        ..Facts::default()
    };
    if status.is_symlink() {
        facts.target = path.read_link()?.into_os_string().into_vec();
    } else if status.is_file() && status.len() > 0 {
        add_mapped_extents(path, status.len().next_multiple_of(BLOCK_BYTES), &mut facts)?;
    }
    Ok(facts)
}

/// `struct fiemap`, with room for some extents.
#[repr(C)]
#[derive(Default)]
struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
    extents: [FiemapExtent; FIEMAP_CAPACITY],
}

#[repr(C)]
#[derive(Default)]
struct FiemapExtent {
    offset: u64,
    address: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
}

const FIEMAP_CAPACITY: usize = 32;
const FS_IOC_FIEMAP: Opcode = opcode::read_write::<[u64; 4]>(b'f', 11);
const FIEMAP_FLAG_SYNC: u32 = 0x1;
const FIEMAP_EXTENT_UNWRITTEN: u32 = 0x800;

fn add_mapped_extents(path: &Path, end: u64, facts: &mut Facts) -> std::io::Result<()> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = rustix::fs::open(path, flags, Mode::empty())?;
    let mut start = 0;
    while start < end {
        // Dirty pages get their new blocks only when they are written.
        let (length, flags, capacity) = (end - start, FIEMAP_FLAG_SYNC, FIEMAP_CAPACITY as u32);
        let mut map = Fiemap { start, length, flags, capacity, ..Fiemap::default() };
        // SAFETY: the argument is a `struct fiemap` followed by as many extents as it says.
        unsafe { ioctl(&file, Updater::<FS_IOC_FIEMAP, _>::new(&mut map)) }?;
        for extent in map.extents.iter().take(map.mapped as usize) {
            let (from, to) = (extent.offset.max(start), end.min(extent.offset + extent.length));
            if extent.flags & FIEMAP_EXTENT_UNWRITTEN == 0 {
                facts.add_extent(
                    from,
                    extent.address + (from - extent.offset),
                    to.saturating_sub(from),
                );
            }
            start = to;
        }
        if map.mapped < capacity {
            break;
        }
    }
    Ok(())
}
