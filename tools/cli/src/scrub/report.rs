// SPDX-License-Identifier: GPL-2.0

//! What a scrub found, for people and for programs.

use serde_json::{json, Value};
use simplefs_engine::engine::{BlockNumber, BLOCK_BYTES};
use simplefs_host::scrub::{Damage, Problem, Report, Victim};
use simplefs_host::{escape, Size};
use std::io::{self, Write};

/// One in this many other kinds of damage to a block has the checksum of one flipped bit.
const ODDS: u64 = (1 << u32::BITS) / (8 * BLOCK_BYTES);

pub(super) fn is_corrected(damage: &Damage) -> bool {
    matches!(damage.problem, Problem::Corrected(_))
}

fn words(problem: Problem) -> String {
    let place = |bit: u64| format!("bit {} of the block's byte {}", bit % 8, bit / 8);
    match problem {
        Problem::Unreadable => "cannot be read".into(),
        Problem::FlippedBit(bit) => format!("{} seems flipped; --repair corrects that", place(bit)),
        Problem::Corrected(bit) => format!("corrected {}", place(bit)),
        Problem::NoChecksum(table) => format!("its checksum is lost with block {table}"),
        _ => "does not match its checksum".into(),
    }
}

fn problem_json(block: BlockNumber, damage: &Damage) -> Value {
    let (problem, bit) = match damage.problem {
        Problem::Unreadable => ("unreadable", None),
        Problem::FlippedBit(bit) | Problem::Corrected(bit) => ("flipped_bit", Some(bit)),
        Problem::NoChecksum(_) => ("no_checksum", None),
        _ => ("mismatch", None),
    };
    json!({ "block": block.0, "problem": problem, "bit": bit, "repaired": is_corrected(damage) })
}

/// Consecutive blocks of a file that have the same problem.
struct Run<'a> {
    offset: u64,
    blocks: u64,
    first: BlockNumber,
    damage: &'a Damage,
}

fn runs<'a>(report: &'a Report, victim: &Victim) -> Vec<Run<'a>> {
    let mut runs = Vec::<Run<'_>>::new();
    for (position, block) in &victim.data {
        let (offset, damage) = (position.offset(), &report.damage[block]);
        match runs.last_mut() {
            Some(last)
                if last.offset + last.blocks * BLOCK_BYTES == offset
                    && last.first + last.blocks == *block
                    && last.damage.problem == damage.problem =>
            {
                last.blocks += 1;
            }
            _ => runs.push(Run { offset, blocks: 1, first: *block, damage }),
        }
    }
    runs
}

fn metadata(report: &Report) -> impl Iterator<Item = (&BlockNumber, &Damage)> {
    report.damage.iter().filter(|(_, damage)| !damage.is_data)
}

pub(super) fn write_text(out: &mut impl Write, report: &Report) -> io::Result<()> {
    for (block, damage) in metadata(report) {
        writeln!(out, "metadata in block {block}: {}", words(damage.problem))?;
    }
    for victim in &report.victims {
        let view = victim.snapshot.as_ref().map(|name| format!("snapshot {}: ", escape(name)));
        let mut names: Vec<_> = victim.paths.iter().map(|path| escape(path)).collect();
        if names.is_empty() {
            names.push(format!("inode {}, which has no name", victim.inode));
        }
        let runs = runs(report, victim);
        for name in names {
            let name = format!("{}{name}", view.as_deref().unwrap_or_default());
            for Run { offset, blocks, first, damage } in &runs {
                let (length, words) = (blocks * BLOCK_BYTES, words(damage.problem));
                writeln!(
                    out,
                    "{name}: offset {offset}, {length} bytes, at block {first}: {words}"
                )?;
            }
            for block in &victim.metadata {
                writeln!(out, "{name}: its metadata in block {block} is damaged")?;
            }
        }
    }
    let corrected = report.damage.values().filter(|own| is_corrected(own)).count();
    if corrected > 0 {
        writeln!(out, "The odds that a correction is wrong are 1 in {ODDS}: other damage looks like one flipped bit that often.")?;
    }
    if !report.has_checksums {
        writeln!(
            out,
            "This volume has no checksums of file data, so only its metadata was verified."
        )?;
    }
    let [data, metadata] = [report.data_blocks, report.metadata_blocks].map(Size::of_blocks);
    let found = match report.damage.len() {
        0 => "no damage".into(),
        1 => format!("1 damaged block, {corrected} corrected"),
        blocks => format!("{blocks} damaged blocks, {corrected} corrected"),
    };
    writeln!(out, "Read {data} of data and {metadata} of metadata: {found}.")
}

pub(super) fn to_json(report: &Report) -> Value {
    let files = report.victims.iter().map(|victim| {
        let ranges = runs(report, victim).into_iter().map(|run| {
            let mut range = problem_json(run.first, run.damage);
            (range["offset"], range["length"]) =
                (run.offset.into(), (run.blocks * BLOCK_BYTES).into());
            range
        });
        json!({
            "snapshot": victim.snapshot.as_deref().map(escape),
            "inode": victim.inode.0,
            "paths": victim.paths.iter().map(|path| escape(path)).collect::<Vec<_>>(),
            "ranges": ranges.collect::<Vec<_>>(),
            "metadata_blocks": victim.metadata.iter().map(|block| block.0).collect::<Vec<_>>(),
        })
    });
    json!({
        "checksums": report.has_checksums,
        "interrupted": report.is_interrupted,
        "data_bytes": report.data_blocks * BLOCK_BYTES,
        "metadata_bytes": report.metadata_blocks * BLOCK_BYTES,
        "damaged_blocks": report.damage.len(),
        "repaired_blocks": report.damage.values().filter(|own| is_corrected(own)).count(),
        "wrong_repair_one_in": ODDS,
        "metadata": metadata(report).map(|(block, own)| problem_json(*block, own)).collect::<Vec<_>>(),
        "files": files.collect::<Vec<_>>(),
    })
}
