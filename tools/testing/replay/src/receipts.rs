// SPDX-License-Identifier: GPL-2.0

//! The record of acknowledged steps, kept away from the volume under test.
//!
//! A thread starts a step only once the receipt for the last is written, so the volume is never
//! more than one step ahead of the record.

use crate::kernel::{ioctl, with_aligned};
use crate::script::THREADS;
use anyhow::{Context, Result};
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Each thread has a sector of its own.
const SLOT: usize = 512;

/// Where receipts go.
pub struct Receipts(Kind);

enum Kind {
    Slots { file: File, path: PathBuf },
    Marks { control: File, device: String },
}

impl Receipts {
    /// A file or disk that was all zeros when the volume was empty.
    pub fn in_file(path: &Path) -> Result<Self> {
        let file = File::options().write(true).custom_flags(libc::O_DIRECT).open(path);
        let file = file.with_context(|| path.display().to_string())?;
        Ok(Self(Kind::Slots { file, path: path.canonicalize()? }))
    }

    /// Marks in the log of the dm-log-writes device of this name. The volume must be empty.
    pub fn in_log(device: &str) -> Result<Self> {
        let control = File::open("/dev/mapper/control").context("/dev/mapper/control")?;
        Ok(Self(Kind::Marks { control, device: device.into() }))
    }

    pub(crate) fn so_far(&self) -> Result<[u64; THREADS]> {
        match &self.0 {
            Kind::Slots { path, .. } => read_receipts(path),
            Kind::Marks { .. } => Ok([0; THREADS]),
        }
    }

    pub(crate) fn note(&self, thread: usize, done: u64) -> Result<()> {
        match &self.0 {
            Kind::Slots { file, .. } => {
                let mut slot = [0; SLOT];
                slot[..8].copy_from_slice(&done.to_le_bytes());
                with_aligned(&slot, |slot| file.write_all_at(slot, (thread * SLOT) as u64))
            }
            Kind::Marks { control, device } => {
                send_message(control, device, &format!("mark {thread}:{done}"))
            }
        }
        .context("cannot write a receipt")
    }
}

/// How many steps each thread has a receipt for in the file at `path`.
pub fn read_receipts(path: &Path) -> Result<[u64; THREADS]> {
    let mut slots = [[0; SLOT]; THREADS];
    File::open(path)
        .and_then(|file| file.read_exact_at(slots.as_flattened_mut(), 0))
        .with_context(|| path.display().to_string())?;
    Ok(slots.map(|slot| u64::from_le_bytes(std::array::from_fn(|index| slot[index]))))
}

/// The thread and its count of steps, if `mark` is a receipt.
pub(crate) fn parse_mark(mark: &str) -> Option<(usize, u64)> {
    let (thread, done) = mark.split_once(':')?;
    Some((thread.parse().ok().filter(|&thread| thread < THREADS)?, done.parse().ok()?))
}

/// Does what `dmsetup message` does, without a process for each step. See `linux/dm-ioctl.h`.
fn send_message(control: &File, device: &str, message: &str) -> std::io::Result<()> {
    const DM_TARGET_MSG: u32 = 0xC138_FD0E;
    const VERSION: u32 = 4;
    const HEADER_SIZE: usize = 312;
    let mut request = [0; 512];
    let size = request.len() as u32;
    let mut put = |at: usize, bytes: &[u8]| request[at..][..bytes.len()].copy_from_slice(bytes);
    put(0, &VERSION.to_ne_bytes());
    put(12, &size.to_ne_bytes());
    put(16, &(HEADER_SIZE as u32).to_ne_bytes());
    put(48, device.as_bytes());
    // The message follows the number of a sector in its target.
    put(HEADER_SIZE + 8, message.as_bytes());
    // SAFETY: The request states its own size.
    unsafe { ioctl(control, DM_TARGET_MSG, &mut request) }
}
