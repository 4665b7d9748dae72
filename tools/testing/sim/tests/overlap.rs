// SPDX-License-Identifier: GPL-2.0

//! Power cuts while transactions run beside commits and checkpoints.

use simplefs_sim::{check_overlap, Overlap, Tally};

#[test]
fn workloads_beside_a_worker_survive_power_cuts() {
    let mut tally = Tally::default();
    while tally.states() < 10_000 {
        check_overlap(tally.workloads, Overlap::Sound, &mut tally).unwrap();
    }
    println!("{tally}");
    let reached = [tally.during_requests, tally.between_batches, tally.by_woken_worker];
    assert!(reached.iter().all(|count| *count >= 50), "{tally}");
}

#[test]
fn a_seed_determines_the_overlap() {
    let [first, second] = [(); 2].map(|()| {
        let mut tally = Tally::default();
        check_overlap(2, Overlap::Sound, &mut tally).unwrap();
        tally.to_string()
    });
    assert_eq!(first, second);
}

#[test]
fn writing_home_the_cached_block_is_caught_only_by_the_overlap() {
    let run = |seed, overlap| check_overlap(seed, overlap, &mut Tally::default());
    let caught = (0..8).find_map(|seed| Some((seed, run(seed, Overlap::HomesFromCache).err()?)));
    let (seed, problem) = caught.expect("the fault goes unnoticed");
    assert!(format!("{problem:#}").contains("in a crash"), "{problem:#}");
    run(seed, Overlap::HomesFromCacheAlone).unwrap();
}
