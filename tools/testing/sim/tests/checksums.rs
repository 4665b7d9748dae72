// SPDX-License-Identifier: GPL-2.0

//! Power cuts on volumes with checksums. Half of the random workloads have them too.

use simplefs_sim::{
    all_moves, check_sequences_with, Kind, Operation::*, Plan, Proof, Protection, Setup, Tally,
};

const TINY: Plan = Plan { setup: Setup::TINY, samples: Some(4), sabotage: None };

#[test]
fn short_sequences_survive_power_cuts() {
    let mut tally = Tally::default();
    check_sequences_with(Protection::Checksums, &all_moves(), 2, &mut tally).unwrap();
    assert!(tally.states() > 1000, "{tally}");
}

#[test]
fn overwriting_a_full_volume_survives_power_cuts() {
    let file = || String::from("a");
    let mut workload = vec![
        Create(file(), Kind::File),
        Write(file(), 0..30_000),
        Create("filler".into(), Kind::File),
        Sync,
        Preallocate("filler".into(), 0..256, false),
    ];
    for round in 0..6 {
        workload.extend([
            Write(file(), round * 3000..round * 3000 + 9000),
            Fdatasync(file(), Proof::Checksum),
            DirectWrite(file(), round..round + 2),
            Zero(file(), round * 4096..(round + 1) * 4096),
            DirectWrite(file(), round..round + 1),
        ]);
    }
    workload.push(Remount);
    let mut tally = Tally::default();
    TINY.run_with(Protection::Checksums, &workload, &mut tally).unwrap();
    assert!(tally.logged_writes >= 12, "{tally}");
}

#[test]
fn overwriting_in_place_is_caught() {
    // Too long for a proof, which would give the fault away sooner.
    let write = [Write("a".into(), 0..70_000), Fsync("a".into(), Proof::Flush)];
    let workload = [&[Create("a".into(), Kind::File)][..], &write, &write].concat();
    let run = |protection| TINY.run_with(protection, &workload, &mut Tally::default());
    run(Protection::Checksums).unwrap();
    let failure = run(Protection::ChecksumsInPlace).expect_err("the fault goes unnoticed");
    assert!(
        failure.problem.contains("in a crash") && failure.problem.contains("checksum"),
        "{failure}"
    );
}
