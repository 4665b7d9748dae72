// SPDX-License-Identifier: GPL-2.0

//! The sound images that are damaged. Between them they have every structure of the format.

use super::fields::{find_fields, Fields};
use crate::disk::Setup;
use crate::machine::Machine;
use crate::operation::{Kind, Operation, Operation::*, Proof};
use anyhow::{ensure, Result};
use simplefs_engine::engine::{Superblock, BLOCK_BYTES};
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

/// Three commits, the last with a proof.
fn last_changes() -> Vec<Operation> {
    vec![
        Sync,
        Checkpoint,
        Create("new".into(), Kind::File),
        Commit,
        SetXattr("new".into(), 0, Some(300)),
        Commit,
        Write("new".into(), 0..100),
        Fsync("new".into(), Proof::Checksum),
    ]
}

impl Sample {
    fn new(inode_size: u32, extra: &[Operation]) -> Result<Self> {
        let setup = Setup { inode_size, ..Setup::TINY };
        let mut machine = Machine::start(setup, setup.format()?, 1)?;
        for operation in one_of_each().iter().chain(extra).chain(&last_changes()) {
            ensure!(machine.apply(operation).is_ok(), "making the corpus failed at {operation:?}");
        }
        let (volume, logged) = (&machine.volume, machine.disk.image.fork());
        volume.checkpoint()?;
        let (superblock, settled) = (*volume.superblock(), machine.disk.image.fork());
        Ok(Self { fields: find_fields(&superblock, &settled)?, superblock, logged, settled })
    }
}

pub(super) fn corpus() -> Result<Vec<Sample>> {
    Ok(vec![
        Sample::new(256, &[])?,
        Sample::new(128, &snapshots(1))?,
        Sample::new(128, &tall_trees())?,
        Sample::new(256, &snapshots(6))?,
        Sample::new(256, &[tall_trees(), snapshots(2)].concat())?,
    ])
}
