// SPDX-License-Identifier: GPL-2.0

//! Every short sequence of operations on a few names, with and without `fsync` after each.

use crate::crash::{Image, Tally};
use crate::disk::{Protection, Setup};
use crate::operation::{How, Kind, Operation, Operation::*, Proof};
use crate::run::{catching, Failure, Plan, Run};
use anyhow::Result;

/// An operation, and the call that makes it durable.
pub struct Move(Vec<Operation>, Operation);

/// What every sequence starts from: the files `a` and `d/b`. The name `c` is free.
fn prelude() -> Vec<Operation> {
    vec![
        Create("a".into(), Kind::File),
        Create("d".into(), Kind::Directory),
        Create("d/b".into(), Kind::File),
        Write("a".into(), 0..6000),
        Write("d/b".into(), 0..4096),
        Remount,
    ]
}

fn synced(operation: Operation, path: &str) -> Move {
    Move(vec![operation], Fsync(path.into(), Proof::Checksum))
}

/// The moves that most programs make.
pub fn common_moves() -> Vec<Move> {
    let rename = |from: &str, to: &str| synced(Rename(from.into(), to.into(), How::Replace), to);
    vec![
        synced(Create("c".into(), Kind::File), "c"),
        synced(Link("a".into(), "c".into()), "a"),
        synced(Remove("a".into()), ""),
        rename("a", "d/b"),
        rename("c", "a"),
        synced(Write("a".into(), 8192..9000), "a"),
        Move(vec![Write("a".into(), 1000..2000)], Fdatasync("a".into(), Proof::Flush)),
        synced(Write("c".into(), 0..3000), "c"),
        synced(Truncate("a".into(), 700), "a"),
    ]
}

/// Those, and one or more of each other kind.
pub fn all_moves() -> Vec<Move> {
    let mut moves = common_moves();
    moves.extend([
        synced(Create("c".into(), Kind::Directory), ""),
        synced(Create("c".into(), Kind::Symlink(4095)), ""),
        synced(Create("c".into(), Kind::Device), ""),
        synced(Remove("d/b".into()), "d"),
        synced(Remove("d".into()), ""),
        synced(Rename("d".into(), "c".into(), How::Replace), "c"),
        synced(Rename("a".into(), "d/b".into(), How::Exchange), "d"),
        synced(Rename("a".into(), "c".into(), How::Whiteout), "c"),
        Move(vec![Open("a".into(), 0), Remove("a".into())], Fsync("#0".into(), Proof::Flush)),
        Move(vec![Tmpfile(0), Write("#0".into(), 0..100)], Fsync("#0".into(), Proof::Checksum)),
        synced(Link("#0".into(), "c".into()), "c"),
        synced(SetAttributes("a".into()), "a"),
        synced(SetXattr("a".into(), 0, Some(1500)), "a"),
        synced(SetXattr("a".into(), 0, None), "a"),
        synced(DirectWrite("a".into(), 1..3), "a"),
        synced(Truncate("a".into(), 10_000), "a"),
        synced(Preallocate("a".into(), 0..4, false), "a"),
        synced(Punch("a".into(), 0..4096), "a"),
        synced(Zero("a".into(), 0..4096), "a"),
        synced(Reflink("a".into(), 0..2, "d/b".into(), 0), "d/b"),
        Move(vec![Snapshot(0)], Checkpoint),
        Move(vec![DeleteSnapshot(0)], Commit),
        Move(vec![Rollback(0)], Commit),
    ]);
    moves
}

struct Search<'a> {
    plan: Plan,
    protection: Protection,
    image: Image,
    moves: &'a [Move],
    tally: &'a mut Tally,
}

/// Checks the crash states of every sequence of up to `length` of `moves`, without checksums.
///
/// A sequence is left out if one of its operations is refused, as it then equals a shorter one.
pub fn check_sequences(
    moves: &[Move],
    length: usize,
    tally: &mut Tally,
) -> Result<(), Box<Failure>> {
    check_sequences_with(Protection::None, moves, length, tally)
}

/// The same, with or without.
pub fn check_sequences_with(
    protection: Protection,
    moves: &[Move],
    length: usize,
    tally: &mut Tally,
) -> Result<(), Box<Failure>> {
    let plan = Plan { setup: Setup::TINY.with_long_journal(), samples: Some(2), sabotage: None };
    let prepare = || {
        let mut unused = Tally::default();
        let mut run = Run::start(plan, Image::new(plan.setup.format(protection)?), &mut unused)?;
        prelude().iter().try_for_each(|operation| run.apply(operation).map(drop))?;
        Ok(Image::new(run.machine.disk.image.fork()))
    };
    let image =
        catching(prepare).map_err(|problem| plan.shrink(protection, None, &prelude(), problem))?;
    Search { plan, protection, image, moves, tally }.extend(&[], length)
}

impl Search<'_> {
    fn extend(&mut self, prefix: &[Operation], length: usize) -> Result<(), Box<Failure>> {
        for Move(operations, sync) in self.moves.iter().take_while(|_| length > 0) {
            // The states before the sync are those of the sequence without it.
            let last = [operations, std::slice::from_ref(sync)].concat();
            let synced = [prefix, &last].concat();
            let is_possible = catching(|| self.check(prefix, &last)).map_err(|problem| {
                self.plan.shrink(
                    self.protection,
                    None,
                    &[&prelude()[..], &synced].concat(),
                    problem,
                )
            })?;
            if is_possible {
                self.extend(&synced, length - 1)?;
                self.extend(&synced[..synced.len() - 1], length - 1)?;
            }
        }
        Ok(())
    }

    /// Checks the states that `last` adds to those of `prefix`, unless it is refused.
    fn check(&mut self, prefix: &[Operation], last: &[Operation]) -> Result<bool> {
        let mut run = Run::start(self.plan, self.image.fork(), self.tally)?;
        prefix.iter().try_for_each(|operation| run.apply(operation).map(drop))?;
        run.checked = run.machine.disk.position();
        for operation in last {
            if !run.apply(operation)? {
                return Ok(false);
            }
        }
        run.finish().map(|()| true)
    }
}
