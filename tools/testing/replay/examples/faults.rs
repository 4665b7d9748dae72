// SPDX-License-Identifier: GPL-2.0

//! The selftests' driver for power cuts, failing disks and damaged images.

use anyhow::{ensure, Result};
use clap::{Args, Parser, Subcommand, ValueEnum};
use simplefs_replay::{
    check_by_engine, check_by_kernel, for_each_exported, load_image, read_receipts, replay,
    starve_mounts, DamageTrial, Expected, LoopDevice, OnError, Receipts, Workload,
};
use std::num::NonZeroU64;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

#[derive(Parser)]
struct Options {
    /// Chooses the workload's steps, or the first damaged image
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run or resume the workload in a directory, and print the errors that it met
    Work(Work),
    /// Check a volume against its receipts: a device by mounting it, an image in memory
    Verify { volume: PathBuf, receipts: PathBuf },
    /// Check the points of a dm-log-writes log, and print how many points and steps it had
    Replay {
        /// The volume as it was when the log began
        base: PathBuf,
        log: PathBuf,
        /// Check only one in this many flushes
        #[arg(long, default_value = "1")]
        every: NonZeroU64,
        /// Mount each point, overwriting this loop device and its image
        #[arg(long, num_args = 2, value_names = ["DEVICE", "IMAGE"])]
        mount: Vec<PathBuf>,
    },
    /// Fail each allocation of a mount in turn, and print the errors
    StarveMounts { device: PathBuf },
    /// Mount, walk and write damaged images, overwriting a loop device and its image
    Damaged { count: u64, device: PathBuf, image: PathBuf },
}

#[derive(Args)]
struct Work {
    directory: PathBuf,
    /// Note acknowledged steps in this file or disk, of 2 KiB or more
    #[arg(long, required_unless_present = "marks")]
    receipts: Option<PathBuf>,
    /// Note them in the log of this dm-log-writes device instead
    #[arg(long, value_name = "NAME", conflicts_with = "receipts")]
    marks: Option<String>,
    /// Steps for each of the four threads [default: no end]
    #[arg(long)]
    steps: Option<u64>,
    /// Print a line after this many steps in all
    #[arg(long, value_name = "STEPS")]
    announce: Option<u64>,
    /// What a thread does after an error [default: fail]
    #[arg(long)]
    on_error: Option<Reaction>,
    /// Fail one of the kernel's allocations in each attempt at a step
    #[arg(long)]
    starve: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Reaction {
    Stop,
    Retry,
}

fn work(seed: u64, work: Work) -> Result<()> {
    let receipts = match work.receipts {
        Some(path) => Receipts::in_file(&path)?,
        None => Receipts::in_log(&work.marks.unwrap_or_default())?,
    };
    let on_error = match work.on_error {
        None => OnError::Fail,
        Some(Reaction::Stop) => OnError::Stop,
        Some(Reaction::Retry) => OnError::Retry,
    };
    let Work { steps, announce, starve, .. } = work;
    let steps = steps.unwrap_or(u64::MAX);
    std::env::set_current_dir(work.directory)?;
    println!("{}", Workload { seed, steps, announce, on_error, starve, receipts }.run()?);
    Ok(())
}

fn try_damaged_images(first: u64, count: u64, device: LoopDevice) -> Result<()> {
    let images = tempfile::tempdir()?;
    simplefs_sim::Fuzzer::new()?.export(first..first + count, images.path())?;
    let (mut trial, mut failures) = (DamageTrial::new(device)?, 0);
    for_each_exported(images.path(), |number, image| {
        if let Err(error) = trial.try_image(number, &image) {
            eprintln!("{error:#}");
            failures += 1;
        }
    })?;
    println!("{}", trial.outcomes);
    ensure!(failures == 0, "{failures} of {count} images failed");
    Ok(())
}

fn main() -> Result<()> {
    let Options { seed, command } = Options::parse();
    match command {
        Command::Work(options) => work(seed, options)?,
        Command::Verify { volume, receipts } => {
            let expected = Expected::new(seed, read_receipts(&receipts)?);
            match volume.metadata()?.file_type().is_block_device() {
                true => check_by_kernel(&volume, &expected)?,
                false => check_by_engine(load_image(&volume)?, &expected)?,
            }
            println!("{}", expected.steps());
        }
        Command::Replay { base, log, every, mount } => {
            let device = match &mount[..] {
                [device, image] => Some(LoopDevice::new(device, image)?),
                _ => None,
            };
            let check = |disk, expected: &Expected| match &device {
                Some(device) => {
                    device.load(&disk).and_then(|()| check_by_kernel(&device.path, expected))
                }
                None => check_by_engine(disk, expected),
            };
            let (points, steps) = replay(&load_image(&base)?, &log, seed, every.get(), check)?;
            println!("{points} {steps}");
        }
        Command::StarveMounts { device } => println!("{}", starve_mounts(&device)?),
        Command::Damaged { count, device, image } => {
            try_damaged_images(seed, count, LoopDevice::new(&device, &image)?)?
        }
    }
    Ok(())
}
