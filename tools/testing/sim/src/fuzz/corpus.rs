// SPDX-License-Identifier: GPL-2.0

//! The sound images that are damaged. Between them they have every structure of the format.

use super::fields::{find_fields, Fields};
use crate::disk::{Protection, Setup};
use crate::machine::Machine;
use crate::operation::{Kind, Operation, Operation::*, Proof};
use anyhow::{ensure, Result};
use simplefs_engine::engine::{InodeNumber, Superblock, BLOCK_BYTES, BLOCK_SIZE};
use simplefs_host::MemoryDevice;

/// One volume, just before a checkpoint and just after.
pub(super) struct Sample {
    pub(super) superblock: Superblock,
    pub(super) logged: MemoryDevice,
    pub(super) settled: MemoryDevice,
    /// Those of the settled image.
    pub(super) fields: Fields,
}

fn one_of_each() -> Vec<Operation> {
    vec![
        Create("d".into(), Kind::Directory),
        Create("d/e".into(), Kind::Directory),
        Create("a".into(), Kind::Labelled(20)),
        Create("d/b".into(), Kind::File),
        Create("d/e/short".into(), Kind::Symlink(9)),
        Create("long".into(), Kind::Symlink(1500)),
        Create("device".into(), Kind::Device),
        Link("a".into(), "d/a".into()),
        SetXattr("d".into(), 1, Some(1200)),
        Write("a".into(), 0..9000),
        Write("a".into(), 40_000..41_000),
        Preallocate("a".into(), 5..7, false),
        Reflink("a".into(), 0..2, "d/b".into(), 1),
        Tmpfile(0),
        Write("#0".into(), 0..5000),
        Sync,
    ]
}

/// Trees with several leaves, in inodes and in the ledger.
fn tall_trees() -> Vec<Operation> {
    let names = (0..18).map(|index| Link("d/b".into(), format!("d/e/{index}~255")));
    let shares =
        (0..20).map(|index| Reflink("c".into(), 2 * index..2 * index + 1, "d/b".into(), 9 + index));
    let source = [Create("c".into(), Kind::File), Write("c".into(), 0..40 * BLOCK_BYTES)];
    source
        .into_iter()
        .chain(names)
        .chain(shares)
        .chain([SetXattr("a".into(), 7, Some(5000))])
        .collect()
}

fn snapshots(count: u8) -> Vec<Operation> {
    let round = |number: u8| {
        let (name, block) = (format!("d/{number}"), u64::from(number) % 3 * BLOCK_BYTES);
        [Snapshot(number), Write("a".into(), block..block + 10), Create(name, Kind::Fifo)]
    };
    (0..count).flat_map(round).chain([Remove("long".into())]).collect()
}

/// An exempt directory and file, and data that no snapshot holds.
fn with_checksums() -> Vec<Operation> {
    vec![
        Create("+d".into(), Kind::Directory),
        Create("+d/f".into(), Kind::File),
        Write("+d/f".into(), 0..100),
        Create("own".into(), Kind::File),
        Write("own".into(), 0..BLOCK_BYTES),
    ]
}

fn apply_all(machine: &mut Machine, operations: &[Operation]) -> Result<()> {
    operations.iter().try_for_each(|operation| {
        ensure!(machine.apply(operation).is_ok(), "making the corpus failed at {operation:?}");
        Ok(())
    })
}

/// Three commits, the last with a proof.
fn last_changes() -> Vec<Operation> {
    vec![
        Create("new".into(), Kind::File),
        Commit,
        SetXattr("new".into(), 0, Some(300)),
        Commit,
        Write("new".into(), 0..100),
        Fsync("new".into(), Proof::Checksum),
    ]
}

impl Sample {
    fn new(protection: Protection, inode_size: u32, extra: &[Operation]) -> Result<Self> {
        let setup = Setup { inode_size, ..Setup::TINY };
        let mut machine = Machine::start(setup, setup.format(protection)?, 1)?;
        let own = if protection == Protection::None { Vec::new() } else { with_checksums() };
        apply_all(&mut machine, &[&one_of_each(), extra, &own, &[Sync, Checkpoint]].concat())?;
        if let Some(file) = machine.state.live[&InodeNumber::ROOT].child(b"own") {
            let logged = machine.write_through_log(file, 0, [7; BLOCK_SIZE].into(), 0);
            ensure!(logged.is_ok(), "making the corpus failed to log data");
        }
        apply_all(&mut machine, &last_changes())?;
        let (volume, logged) = (&machine.volume, machine.disk.image.fork());
        volume.checkpoint()?;
        let (superblock, settled) = (*volume.superblock(), machine.disk.image.fork());
        Ok(Self { fields: find_fields(&superblock, &settled)?, superblock, logged, settled })
    }
}

pub(super) fn corpus() -> Result<Vec<Sample>> {
    let samples = |protection| {
        [
            Sample::new(protection, 256, &[]),
            Sample::new(protection, 128, &snapshots(1)),
            Sample::new(protection, 128, &tall_trees()),
            Sample::new(protection, 256, &snapshots(6)),
            Sample::new(protection, 256, &[tall_trees(), snapshots(2)].concat()),
        ]
    };
    [Protection::None, Protection::Checksums].into_iter().flat_map(samples).collect()
}
