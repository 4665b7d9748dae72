// SPDX-License-Identifier: GPL-2.0

//! `simplefs scrub`, by ioctl on a mounted volume and through the engine on an image.

mod mounted;
mod report;
mod uncached;
mod watcher;

use crate::offset::Offset;
use crate::output::warn;
use crate::snapshot::Mounted;
use anyhow::{bail, Context, Result};
use clap::Args;
use nix::libc;
use simplefs_engine::engine::Volume;
use simplefs_host::scrub::{scrub, Options, Report, Subject};
use simplefs_host::{escape_path, explain, usage_by_kernel, Access, FileDevice, Host};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use uncached::Uncached;
use watcher::Terminal;

/// Verify all data and metadata against their checksums, and name the damaged files
///
/// It reads the disk and not the cache, at idle priority. The exit status is 0 only if it read
/// everything and no damage remains.
#[derive(Args)]
pub(crate) struct Scrub {
    /// A directory of a mounted volume, or an image or device
    volume: PathBuf,

    /// Print a JSON object
    #[arg(long)]
    json: bool,

    /// Correct each block of data that has a single flipped bit, if its neighbours are good
    #[arg(long)]
    repair: bool,

    #[command(flatten)]
    offset: Offset,
}

/// Has this thread, and those that it starts, use the disk only when nobody else does.
fn yield_to_other_io() {
    const WHO_PROCESS: libc::c_int = 1;
    const CLASS_IDLE: libc::c_int = 3 << 13;
    // SAFETY: the call takes three integers, and touches no memory.
    if unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_PROCESS, 0, CLASS_IDLE) } != 0 {
        warn(format_args!("cannot lower the I/O priority: {}", io::Error::last_os_error()));
    }
}

impl Scrub {
    pub fn run(self) -> Result<()> {
        yield_to_other_io();
        let point = mounted::mount_point_of(&self.volume).filter(|_| self.offset.bytes == 0);
        let report = match Mounted::open(point.as_ref().unwrap_or(&self.volume), self.offset)? {
            Some(mounted) => self.scrub(&mounted)?,
            None => self.scrub_image()?,
        };
        let printed = self.print(&report);
        conclude(report).with_context(|| escape_path(&self.volume))?;
        Ok(printed.or_else(|error| {
            if error.kind() == ErrorKind::BrokenPipe {
                Ok(())
            } else {
                Err(error)
            }
        })?)
    }

    fn scrub(&self, subject: &dyn Subject) -> Result<Report> {
        let mut options = Options::default();
        (options.repair, options.extra_readers) = (self.repair, 2);
        scrub(subject, options, &Terminal::new()?).with_context(|| escape_path(&self.volume))
    }

    fn scrub_image(&self) -> Result<Report> {
        let (path, name) = (&self.volume, || escape_path(&self.volume));
        // What the module changes meanwhile would look like damage.
        if let Some(usage) = usage_by_kernel(path) {
            bail!("{} {usage}, or name a mount point of the volume", name());
        }
        let access = if self.repair { Access::Write } else { Access::Read };
        let device = Uncached::new(FileDevice::open_at(path, access, self.offset.bytes)?, path);
        let volume = Volume::open(Host::new(device)).with_context(name)?;
        if let Some(damage) = volume.log_damage() {
            warn(format_args!("{}: {damage}", name()));
        }
        let report = self.scrub(&volume)?;
        volume.stop_writing().map_err(|error| explain(&volume, error)).with_context(name)?;
        Ok(report)
    }

    fn print(&self, report: &Report) -> io::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        match self.json {
            true => writeln!(out, "{:#}", report::to_json(report))?,
            false => report::write_text(&mut out, report)?,
        }
        out.flush()
    }
}

/// Fails, with what to do next, unless the whole volume is now known to be good.
fn conclude(report: Report) -> Result<()> {
    if let Some(failure) = report.repair_failure {
        return Err(failure.context("cannot repair"));
    }
    let remaining = || report.damage.values().filter(|own| !report::is_corrected(own));
    if remaining().any(|damage| !damage.is_data) {
        bail!("metadata is damaged; unmount the volume, run fsck.simplefs, and scrub again");
    } else if remaining().next().is_some() {
        bail!("data is damaged; restore those files from a backup, or delete them");
    } else if report.is_interrupted {
        bail!("interrupted, so part of the volume is not verified");
    }
    Ok(())
}
