// SPDX-License-Identifier: GPL-2.0

//! Damages every metadata block in turn.

use crate::forge::Forge;
use crate::sample::{
    build, changed, exercise, fork, mend, names, picture, plain, with_snapshots, Disk,
};
use simplefs_engine::engine::format::BlockKind;
use simplefs_engine::engine::Block;

pub fn next(random: &mut u64) -> usize {
    *random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
    (*random >> 33) as usize
}

/// Changes one byte that means something, or is next to one that does.
fn mutate(block: &mut Block, random: &mut u64) {
    let used: Vec<_> = (4..block.len() - 3).filter(|offset| block[*offset] != 0).collect();
    // Long names would otherwise draw most of the changes.
    let telling: Vec<_> =
        used.iter().filter(|at| !block[**at..][..4].iter().all(|byte| *byte > 1)).collect();
    let byte = &mut block[telling[next(random) % telling.len()] + next(random) % 8 / 5];
    *byte = match next(random) % 4 {
        0 => byte.wrapping_add(1),
        1 => byte.wrapping_sub(1),
        2 if *byte != 0 => 0,
        _ => *byte ^ (1 << (next(random) % 8)),
    };
}

fn break_checksums(sample: &Disk) {
    let (before, mut random, mut found) = (picture(sample), 1, 0);
    let (forge, mut blocks) = (Forge::new(sample), Forge::new(sample).metadata());
    // Nothing needs the state block's copy while the block itself is intact.
    blocks.retain(|at| *at != forge.state_copy());
    for (&at, way) in blocks.iter().flat_map(|at| ["zeros", "noise", "byte"].map(|way| (at, way))) {
        let forge = Forge::new(&fork(sample));
        let kind = forge.header(at).kind;
        println!("{way} in block {at}, {}", kind.to_le_bytes().escape_ascii());
        forge.scratch(at, |block| match way {
            "zeros" => block.fill(0),
            "noise" => block.fill_with(|| next(&mut random) as u8),
            _ => mutate(block, &mut random),
        });
        let report = mend(&forge.disk);
        found += usize::from(!report.is_clean());
        let holds_files = kind == BlockKind::Inodes as u32 || kind == BlockKind::Node as u32;
        for path in changed(&before, &picture(&forge.disk)) {
            assert!(holds_files && names(&report, &path), "{path} changed:\n{report}");
        }
        exercise(&forge.disk);
    }
    // The rest are blocks that were freed.
    assert!(found >= blocks.len() * 3 * 9 / 10, "{found} of {}", blocks.len() * 3);
}

#[test]
fn bad_checksums_cost_only_the_files_that_are_named() {
    break_checksums(&plain());
}

#[test]
fn bad_checksums_under_snapshots_cost_only_the_files_that_are_named() {
    break_checksums(&with_snapshots());
}

#[test]
fn whatever_hides_behind_good_checksums_ends_in_a_volume_that_works() {
    let rounds = std::env::var("FSCK_ROUNDS").map_or(200, |rounds| rounds.parse().unwrap());
    let samples = [with_snapshots(), build(128, true), build(1024, false)];
    let samples = samples.map(|sample| (Forge::new(&sample).metadata(), sample));
    let mut found = 0;
    for seed in 0..rounds {
        println!("seed {seed}");
        let (blocks, sample) = &samples[seed as usize % samples.len()];
        let (forge, mut random) = (Forge::new(&fork(sample)), seed);
        for _ in 0..1 << (next(&mut random) % 5) {
            // The superblocks are left alone: with both gone there is no volume.
            let at = blocks[1 + next(&mut random) % (blocks.len() - 2)];
            forge.bytes(at, |block| mutate(block, &mut random));
        }
        found += u64::from(!mend(&forge.disk).is_clean());
        picture(&forge.disk);
        exercise(&forge.disk);
    }
    assert!(found > rounds / 2, "{found} of {rounds}");
}
