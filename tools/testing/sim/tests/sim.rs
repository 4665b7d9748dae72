// SPDX-License-Identifier: GPL-2.0

//! The short runs. `scripts/torture` has the long ones.

use simplefs_sim::{
    all_moves, check_failures, check_sequences, common_moves, Fuzzer, Kind, Operation,
    Operation::*, Plan, Proof, Sabotage, Setup, Tally,
};

const TINY: Plan = Plan { setup: Setup::TINY, samples: Some(4), sabotage: None };

#[test]
fn random_workloads_match_the_model() {
    let mut tally = Tally::default();
    for seed in 0..30 {
        Plan::for_model(seed).run_random(seed, &mut tally).unwrap();
    }
    println!("{tally}");
    assert!(tally.operations > 20_000 && tally.full > 1000 && tally.logged_writes > 100, "{tally}");
}

#[test]
fn random_workloads_survive_power_cuts() {
    let mut tally = Tally::default();
    while tally.states() < 20_000 {
        let seed = tally.workloads;
        Plan::for_crashes(seed).run_random(seed, &mut tally).unwrap();
    }
    println!("{tally}");
    let Tally { full, log_restarts, torn, in_recovery, in_rollback, in_deletion, .. } = tally;
    let reached = [full, log_restarts, torn, in_recovery, in_rollback, in_deletion];
    assert!(reached.iter().all(|count| *count >= 20), "{tally}");
}

#[test]
fn short_sequences_survive_power_cuts() {
    let mut tally = Tally::default();
    check_sequences(&all_moves(), 2, &mut tally).unwrap();
    check_sequences(&common_moves(), 3, &mut tally).unwrap();
    println!("{tally}");
    assert!(tally.workloads > 1500 && tally.states() > 4000, "{tally}");
}

#[test]
fn a_failed_request_loses_nothing_that_was_acknowledged() {
    let mut tally = Tally::default();
    (0..20).try_for_each(|seed| check_failures(seed, &mut tally)).unwrap();
    println!("{tally}");
    assert!(tally.stops > 200 && tally.failures > tally.stops, "{tally}");
}

#[test]
fn damaged_images_are_survived_and_repaired() {
    let mut fuzzer = Fuzzer::new().unwrap();
    (0..4000).try_for_each(|seed| fuzzer.run(seed)).unwrap();
    println!("{fuzzer}");
    assert!(fuzzer.noticed > 1000 && fuzzer.repaired > 2000 && fuzzer.refused < 200, "{fuzzer}");
}

/// Checks that a sound workload fails under `sabotage`, and returns what it shrinks to.
fn caught(sabotage: Sabotage) -> Vec<Operation> {
    let workload = [
        Create("unrelated".into(), Kind::Directory),
        Create("a".into(), Kind::File),
        Write("a".into(), 0..5000),
        SetAttributes("unrelated".into()),
        Fsync("a".into(), Proof::Flush),
        Checkpoint,
    ];
    TINY.run(&workload, &mut Tally::default()).unwrap();
    let plan = Plan { sabotage: Some(sabotage), ..TINY };
    plan.run(&workload, &mut Tally::default()).expect_err("the fault goes unnoticed").operations
}

#[test]
fn a_device_that_ignores_flushes_is_caught() {
    assert!(matches!(caught(Sabotage::IgnoreFlushes)[..], [Create(..), Fsync(..) | Checkpoint]));
}

#[test]
fn skipping_replay_is_caught() {
    assert!(matches!(caught(Sabotage::SkipReplay)[..], [Create(..), Fsync(..) | Checkpoint]));
}

#[test]
fn committing_before_the_data_is_caught() {
    assert!(matches!(caught(Sabotage::CommitBeforeData)[..], [Create(..), Write(..), Fsync(..)]));
}

#[test]
fn emptying_the_log_before_its_blocks_are_home_is_caught() {
    assert!(matches!(caught(Sabotage::EmptyLogEarly)[..], [Create(..), Checkpoint]));
}
