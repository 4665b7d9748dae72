// SPDX-License-Identifier: GPL-2.0

//! A script's steps as system calls, in the current directory.

use crate::kernel::{ioctl, with_aligned, Attempt, Call, Refusal};
use crate::script::{Change, Durability, Route, Script, Step};
use rustix::fs::{fadvise, fallocate, memfd_create, syncfs, Advice, FallocateFlags, MemfdFlags};
use simplefs_engine::engine::ioctl::{SnapshotRecord, SNAPSHOT_CREATE, SNAPSHOT_DELETE};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

/// Does the script's next step, however much of it an earlier attempt did.
pub(crate) fn perform(script: &Script) -> Attempt {
    let directory = File::open(".").call("open")?;
    match &script.next {
        Step::Edit { file, changes, sync } => {
            let name = script.file_name(*file);
            let mut options = File::options();
            let file = options.read(true).write(true).create(true).open(&name).call("open")?;
            let mut edit = Edit { script, name, file, mappings: Vec::new() };
            changes.iter().try_for_each(|change| edit.apply(change))?;
            match sync {
                Durability::File => edit.file.sync_all().call("fsync"),
                Durability::Data => edit.file.sync_data().call("fdatasync"),
                Durability::Volume => syncfs(&edit.file).call("syncfs"),
            }
        }
        Step::Replace { file, data, sync_first } => {
            let temporary = File::create(script.temporary_name()).call("open")?;
            temporary.write_all_at(data, 0).call("write")?;
            if *sync_first {
                temporary.sync_all().call("fsync")?;
            }
            fs::rename(script.temporary_name(), script.file_name(*file)).call("rename")?;
            directory.sync_all().call("fsync")
        }
        Step::Remove { file } => {
            forgive(libc::ENOENT, fs::remove_file(script.file_name(*file)).call("unlink"))?;
            directory.sync_all().call("fsync")
        }
        Step::TakeSnapshot => match snapshot(&directory, SNAPSHOT_CREATE, script) {
            Err(refusal) if refusal.is(libc::EEXIST) => syncfs(&directory).call("syncfs"),
            result => result,
        },
        Step::DeleteSnapshot => {
            forgive(libc::ENOENT, snapshot(&directory, SNAPSHOT_DELETE, script))?;
            syncfs(&directory).call("syncfs")
        }
    }
}

/// Reads a file from the device into `buffer`, as far as it fits, and returns how far that was.
pub(crate) fn read_uncached(name: &str, buffer: &mut [u8]) -> Attempt<usize> {
    let file = File::open(name).call("open")?;
    fadvise(&file, 0, None, Advice::DontNeed).call("fadvise")?;
    let mut done = 0;
    loop {
        match file.read_at(&mut buffer[done..], done as u64).call("read")? {
            0 => return Ok(done),
            count => done += count,
        }
    }
}

fn forgive(errno: i32, result: Attempt) -> Attempt {
    result.or_else(|refusal: Refusal| if refusal.is(errno) { Ok(()) } else { Err(refusal) })
}

fn snapshot(directory: &File, command: u32, script: &Script) -> Attempt {
    let name = script.snapshot_name();
    let record = SnapshotRecord { name: name.as_bytes(), ..Default::default() };
    let mut bytes = record.encode().expect("the name is short");
    // SAFETY: Both commands take one record.
    unsafe { ioctl(directory, command, &mut bytes) }.call("snapshot")
}

struct Edit<'a> {
    script: &'a Script,
    name: String,
    file: File,
    /// They stay until after the sync, which must then cope with mapped pages.
    mappings: Vec<Mapping>,
}

impl Edit<'_> {
    fn apply(&mut self, change: &Change) -> Attempt {
        let keep_size = FallocateFlags::KEEP_SIZE;
        match change {
            Change::Write { offset, data, route } => self.write(*offset, data, route),
            Change::Truncate(size) => self.file.set_len(*size as u64).call("truncate"),
            Change::Punch(range) => self.allocate(FallocateFlags::PUNCH_HOLE | keep_size, range),
            Change::Zero(range) => self.allocate(FallocateFlags::ZERO_RANGE | keep_size, range),
            Change::Preallocate(range) => self.allocate(FallocateFlags::empty(), range),
            Change::WriteBack { range, wait } => {
                self.write_back(range, *wait).call("sync_file_range")
            }
        }
    }

    fn write_back(&self, range: &Range<usize>, wait: bool) -> io::Result<()> {
        let flags =
            libc::SYNC_FILE_RANGE_WRITE | if wait { libc::SYNC_FILE_RANGE_WAIT_AFTER } else { 0 };
        let (start, length) = (range.start as i64, range.len() as i64);
        // SAFETY: The call takes no pointer.
        match unsafe { libc::sync_file_range(self.file.as_raw_fd(), start, length, flags) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    fn allocate(&self, flags: FallocateFlags, range: &Range<usize>) -> Attempt {
        fallocate(&self.file, flags, range.start as u64, range.len() as u64).call("fallocate")
    }

    fn write(&mut self, offset: usize, data: &[u8], route: &Route) -> Attempt {
        match route {
            Route::Cached => self.file.write_all_at(data, offset as u64).call("write"),
            Route::Direct => {
                let mut options = File::options();
                options.write(true).custom_flags(libc::O_DIRECT);
                let file = options.open(&self.name).call("open")?;
                with_aligned(data, |data| file.write_all_at(data, offset as u64)).call("write")
            }
            Route::Mapped => {
                let end = offset + data.len();
                if self.file.metadata().call("stat")?.len() < end as u64 {
                    self.file.set_len(end as u64).call("truncate")?;
                }
                let mapping = Mapping::new(&self.file, end).call("mmap")?;
                mapping.store(offset, data).call("store")?;
                self.mappings.push(mapping);
                Ok(())
            }
            Route::Cloned { source, from } => {
                let source = File::open(self.script.file_name(*source)).call("open")?;
                let mut range = libc::file_clone_range {
                    src_fd: source.as_raw_fd().into(),
                    src_offset: *from as u64,
                    src_length: data.len() as u64,
                    dest_offset: offset as u64,
                };
                // SAFETY: This is the command's structure.
                unsafe { ioctl(&self.file, libc::FICLONERANGE as u32, &mut range) }.call("clone")
            }
        }
    }
}

/// The start of a file, mapped shared.
struct Mapping {
    start: *mut libc::c_void,
    length: usize,
}

impl Mapping {
    fn new(file: &File, length: usize) -> io::Result<Self> {
        let (anywhere, access) = (std::ptr::null_mut(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: The kernel chooses unused addresses.
        match unsafe { libc::mmap(anywhere, length, access, libc::MAP_SHARED, file.as_raw_fd(), 0) }
        {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self { start, length }),
        }
    }

    /// Has the kernel do the copying, so that a failed fault is `EFAULT` and not `SIGBUS`.
    fn store(&self, offset: usize, data: &[u8]) -> io::Result<()> {
        assert!(offset + data.len() <= self.length);
        let source = File::from(memfd_create("source", MemfdFlags::empty())?);
        source.write_all_at(data, 0)?;
        // SAFETY: The range is within the mapping, to which there is no reference.
        let copied =
            unsafe { libc::pread(source.as_raw_fd(), self.start.add(offset), data.len(), 0) };
        if copied != data.len() as isize {
            return Err(io::Error::from_raw_os_error(libc::EFAULT));
        }
        Ok(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The mapping is ours.
        unsafe { libc::munmap(self.start, self.length) };
    }
}
