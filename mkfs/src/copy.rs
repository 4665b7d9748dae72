// SPDX-License-Identifier: GPL-2.0

//! Streams file contents to the blocks that were chosen for them.

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::fs::{fadvise, Advice};
use simplefs_engine::engine::format::data_checksum;
use simplefs_engine::engine::{BlockNumber, FileBlock, InodeNumber, BLOCK_BYTES, BLOCK_SIZE};
use simplefs_host::{Device, FileDevice, Host};
use simplefs_pack::{Content, NodeId, Tree};
use std::num::NonZeroU64;
use std::sync::{Mutex, PoisonError};
use std::thread;

/// Small files are gathered, and large ones cut, into writes of this many blocks.
const BATCH_BLOCKS: u64 = 256;
/// More than most machines have cores, since a thread often waits for the source's disk.
const THREADS: usize = 4;

/// A run of a file's blocks and its place on the device.
#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub node: NodeId,
    pub inode: InodeNumber,
    pub from: FileBlock,
    pub to: BlockNumber,
    pub blocks: u64,
}

/// A job that is done, and the checksum of each of its blocks.
pub(crate) type Summed = (Job, Vec<u32>);

/// Jobs, the next one last.
struct Queue(Mutex<Vec<Job>>);

impl Queue {
    /// Takes jobs that adjoin on the device, up to one batch.
    fn next_batch(&self) -> Vec<Job> {
        let mut jobs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut batch: Vec<Job> = Vec::new();
        let mut room = BATCH_BLOCKS;
        while let Some(job) = jobs.last_mut() {
            if room == 0 || batch.last().is_some_and(|last| last.to + last.blocks != job.to) {
                break;
            }
            let blocks = job.blocks.min(room);
            batch.push(Job { blocks, ..*job });
            room -= blocks;
            (job.from, job.to, job.blocks) =
                (job.from + blocks, job.to + blocks, job.blocks - blocks);
            if job.blocks == 0 {
                jobs.pop();
            }
        }
        batch
    }

    fn abandon(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

/// Does `jobs`, with a progress bar if standard error is a terminal. Sums them if told to.
pub(crate) fn copy_contents(
    tree: &Tree,
    mut jobs: Vec<Job>,
    device: &FileDevice,
    device_name: &str,
    with_checksums: bool,
    quiet: bool,
) -> Result<Vec<Summed>> {
    let bytes = jobs.iter().map(|job| job.blocks * BLOCK_BYTES).sum();
    let style = ProgressStyle::with_template("Packing {wide_bar} {bytes} of {total_bytes}, {eta}")?;
    let progress = if quiet { ProgressBar::hidden() } else { ProgressBar::new(bytes) };
    let progress = progress.with_style(style).with_finish(ProgressFinish::AndClear);

    jobs.sort_unstable_by_key(|job| std::cmp::Reverse(job.to));
    let queue = Queue(Mutex::new(jobs));
    let work = || -> Result<Vec<Summed>> {
        let mut summed = Vec::new();
        let mut buffer = vec![0; BATCH_BLOCKS as usize * BLOCK_SIZE];
        loop {
            let batch = queue.next_batch();
            let Some(first) = batch.first().map(|job| job.to) else { return Ok(summed) };
            let bytes = gather(tree, &batch, &mut buffer)?;
            device.write(first, bytes).with_context(|| format!("{device_name}: cannot write"))?;
            if with_checksums {
                let mut each =
                    bytes.chunks_exact(BLOCK_SIZE).map(data_checksum::<Host<FileDevice>>);
                summed.extend(
                    batch
                        .iter()
                        .map(|job| (*job, each.by_ref().take(job.blocks as usize).collect())),
                );
            }
            // Starts writeback now, so that the final flush has little to wait for.
            let length = NonZeroU64::new(bytes.len() as u64);
            let _ = fadvise(
                device.file(),
                device.offset() + first.0 * BLOCK_BYTES,
                length,
                Advice::DontNeed,
            );
            progress.inc(bytes.len() as u64);
        }
    };
    thread::scope(|scope| {
        let workers =
            [(); THREADS].map(|()| scope.spawn(|| work().inspect_err(|_| queue.abandon())));
        workers.into_iter().try_fold(Vec::new(), |mut all, worker| {
            all.extend(worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            Ok(all)
        })
    })
}

fn gather<'a>(tree: &Tree, batch: &[Job], buffer: &'a mut [u8]) -> Result<&'a [u8]> {
    let mut filled = 0;
    for job in batch {
        let piece = &mut buffer[filled..][..job.blocks as usize * BLOCK_SIZE];
        if let Content::File(file) = &tree.nodes[job.node].content {
            file.read(job.from.offset(), piece)?;
        }
        filled += piece.len();
    }
    Ok(&buffer[..filled])
}
