// SPDX-License-Identifier: GPL-2.0

//! `simplefs defrag`.

use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use rustix::fs::{open, statfs, Dir, Mode, OFlags};
use rustix::io::Errno;
use rustix::ioctl::{ioctl, opcode, Opcode, Updater};
use simplefs_engine::engine::ioctl::{DEFRAGMENT, DEFRAGMENT_SHARED};
use simplefs_engine::engine::MAGIC;
use simplefs_host::escape_path;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The bytes that one call asks for.
const STEP: u64 = 32 << 20;

/// Rewrite fragmented files of a mounted volume in long runs
///
/// The files may be in use, and keep their contents and times. Holes, extents of 8 MiB or more, and
/// whatever would not end up in fewer pieces are left alone. Only a file's owner or root may do this.
#[derive(Args)]
pub(crate) struct Defrag {
    /// Also rewrite blocks that clones or snapshots share, which takes more space
    #[arg(long)]
    unshare: bool,

    /// Files, or directories to search without leaving their mount or following links
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// What has been done so far.
struct Tally {
    progress: ProgressBar,
    /// Devices and inodes, so that a file with several names counts once.
    seen: HashSet<(u64, u64)>,
    files: u64,
    improved: u64,
    extents_before: u64,
    extents_after: u64,
    failures: u64,
}

impl Defrag {
    pub fn run(self) -> Result<()> {
        self.paths
            .iter()
            .try_for_each(|path| check_mounted(path).with_context(|| escape_path(path)))?;
        let style =
            ProgressStyle::with_template("{prefix} {bar:20} {bytes} of {total_bytes} {wide_msg}")?;
        let mut tally = Tally {
            progress: ProgressBar::new(0).with_style(style),
            seen: HashSet::new(),
            files: 0,
            improved: 0,
            extents_before: 0,
            extents_after: 0,
            failures: 0,
        };
        for top in &self.paths {
            let top = fs::canonicalize(top).with_context(|| escape_path(top))?;
            let (device, mut waiting) = (fs::metadata(&top)?.dev(), vec![top]);
            while let Some(path) = waiting.pop() {
                if let Err(error) = self.visit(&path, device, &mut waiting, &mut tally) {
                    tally
                        .progress
                        .suspend(|| eprintln!("simplefs: {}: {error:#}", escape_path(&path)));
                    tally.failures += 1;
                }
            }
        }
        let Tally { progress, files, improved, extents_before, extents_after, failures, .. } =
            tally;
        progress.finish_and_clear();
        writeln!(io::stdout(), "Files: {files}, of which {improved} improved")?;
        writeln!(io::stdout(), "Extents: {extents_before} before, {extents_after} after")?;
        ensure!(failures == 0, "{failures} could not be defragmented in full");
        Ok(())
    }

    fn visit(
        &self,
        path: &Path,
        device: u64,
        waiting: &mut Vec<PathBuf>,
        tally: &mut Tally,
    ) -> Result<()> {
        let status = match fs::symlink_metadata(path) {
            // The volume is in use, so files come and go.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            status => status?,
        };
        let is_wanted = status.dev() == device && (status.is_dir() || status.is_file());
        let may_recur = status.nlink() > 1 || status.is_dir() || self.paths.len() > 1;
        if !is_wanted || (may_recur && !tally.seen.insert((device, status.ino()))) {
            return Ok(());
        }
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let opened = open(path, flags | OFlags::NOATIME, Mode::empty());
        let file = File::from(opened.or_else(|_| open(path, flags, Mode::empty()))?);
        ensure!(file.metadata()?.dev() == device, "it was replaced meanwhile; try again");
        if status.is_dir() {
            for entry in Dir::new(file)? {
                let entry = entry?;
                let name = entry.file_name().to_bytes();
                waiting.extend(
                    (name != b"." && name != b"..").then(|| path.join(OsStr::from_bytes(name))),
                );
            }
            return Ok(());
        }
        tally.files += 1;
        tally.progress.set_prefix(format!("File {}", tally.files));
        tally.progress.set_message(escape_path(path));
        let before = count_extents(&file)?;
        let outcome =
            if before > 1 { self.rewrite(&file, status.len(), &tally.progress) } else { Ok(()) };
        let after = if before > 1 { count_extents(&file)? } else { before };
        tally.improved += u64::from(after < before);
        tally.extents_before += before;
        tally.extents_after += after;
        outcome
    }

    /// Goes on past a range that cannot be read, and fails at the end.
    fn rewrite(&self, file: &File, size: u64, progress: &ProgressBar) -> Result<()> {
        let flags = if self.unshare { DEFRAGMENT_SHARED } else { 0 };
        let (mut next, mut outcome) = (0, Ok(()));
        progress.set_length(size);
        while next < size {
            progress.set_position(next);
            let mut request = [next, next + STEP, flags];
            // SAFETY: the file is on simplefs, where this ioctl takes three such numbers.
            match unsafe { ioctl(file, Updater::<{ DEFRAGMENT as Opcode }, _>::new(&mut request)) }
            {
                Ok(()) => {}
                Err(Errno::IO) if request[0] > next => outcome = Err(explain(Errno::IO)),
                Err(errno) => return Err(explain(errno)),
            }
            next = request[0];
        }
        outcome
    }
}

fn check_mounted(path: &Path) -> Result<()> {
    let status = fs::metadata(path)?;
    if !status.is_file() && !status.is_dir() {
        bail!("not a file or a directory; mount the volume, and name its mount point");
    }
    ensure!(
        statfs(path)?.f_type as u32 == MAGIC,
        "not on a simplefs volume that the module has mounted; \
         if it is an image, mount it and name the mount point"
    );
    Ok(())
}

fn explain(errno: Errno) -> anyhow::Error {
    anyhow!(match errno {
        Errno::PERM => "not permitted: it is immutable, or needs its owner or root",
        Errno::ROFS => "the mount is read-only; use a writable mount of the live volume",
        Errno::TXTBSY => "it is an active swap file; run swapoff first",
        Errno::NOSPC => "no space for a copy; free some space",
        Errno::NOTTY => "the module is older than this tool; load a newer one",
        Errno::IO =>
            "input/output error: some of it is damaged, or the disk fails; see the kernel log",
        _ => return errno.into(),
    })
}

/// `struct fiemap`, with room for its answer.
#[repr(C)]
struct ExtentQuery {
    start: u64,
    length: u64,
    flags: u32,
    found: u32,
    room: u32,
    reserved: u32,
    /// Each `struct fiemap_extent` starts with its offset, its address and its length.
    extents: [[u64; 7]; ExtentQuery::ROOM],
}

impl ExtentQuery {
    const ROOM: usize = 256;
    const COMMAND: Opcode = opcode::read_write::<[u64; 4]>(b'f', 11);
    const AFTER_WRITING: u32 = 1;
}

/// How many runs the file has on the device. Extents that continue each other count as one.
fn count_extents(file: &File) -> Result<u64> {
    let (mut count, mut start, mut follower) = (0, 0, None);
    loop {
        let mut query = ExtentQuery {
            start,
            length: u64::MAX,
            flags: if start == 0 { ExtentQuery::AFTER_WRITING } else { 0 },
            found: 0,
            room: ExtentQuery::ROOM as u32,
            reserved: 0,
            extents: [[0; 7]; ExtentQuery::ROOM],
        };
        // SAFETY: the query has room for as many extents as it says.
        unsafe { ioctl(file, Updater::<{ ExtentQuery::COMMAND }, _>::new(&mut query)) }?;
        for &[offset, address, length, ..] in query.extents.iter().take(query.found as usize) {
            count += u64::from(follower != Some((offset, address)));
            start = offset + length;
            follower = Some((start, address + length));
        }
        if query.found < query.room {
            return Ok(count);
        }
    }
}
