// SPDX-License-Identifier: GPL-2.0

//! While the log has room, a transaction waits for nobody else's I/O.

use crate::fixture::*;
use simplefs_engine::engine::*;
use simplefs_host::{Contents, Tasks};
use std::sync::mpsc::{channel, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Only a task that is stuck takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// Holds up each task that passes it, until that is let go.
struct Gate {
    arrived: Sender<bool>,
    released: Mutex<Receiver<()>>,
    /// Only the slow task's thread is held up.
    name: &'static str,
}

impl Gate {
    fn pass(&self) {
        if std::thread::current().name() == Some(self.name) {
            self.arrived.send(true).unwrap();
            self.released.lock().unwrap().recv_timeout(PATIENCE).expect("a bystander is stuck");
        }
    }
}

impl Tasks for Gate {
    fn wake_worker(&self) -> bool {
        false
    }

    fn give_way(&self) {
        self.pass();
    }
}

struct Race {
    gate: Arc<Gate>,
    arrived: Receiver<bool>,
    release: Sender<()>,
}

impl Race {
    fn new() -> Self {
        let ((arrive, arrived), (release, released)) = (channel(), channel());
        let gate = Gate { arrived: arrive, released: released.into(), name: "slow" };
        Self { gate: gate.into(), arrived, release }
    }

    /// Runs `slow`, and `bystander` each time that it is at the gate. Returns how often that was.
    fn run(&self, slow: impl FnOnce() + Send, mut bystander: impl FnMut(usize)) -> usize {
        let gate = &self.gate;
        std::thread::scope(|scope| {
            let task = move || {
                slow();
                gate.arrived.send(false).unwrap();
            };
            std::thread::Builder::new().name(gate.name.into()).spawn_scoped(scope, task).unwrap();
            let stops = (0..).take_while(|_| self.arrived.recv_timeout(PATIENCE).unwrap());
            let serve = |stop: &usize| {
                bystander(*stop);
                self.release.send(()).unwrap();
            };
            stops.inspect(serve).count()
        })
    }
}

/// Changes several hundred blocks, which is more than a frame or a batch holds.
fn busy(machine: Machine) -> Fixture {
    let volume = Fixture::mount_on(machine);
    (0..6000).for_each(|index| drop(volume.file(&index.to_string(), b"")));
    volume
}

fn empty_machine() -> Machine {
    machine(Fixture::with(Geometry::plan(256 * MIB, None, None, Some(16 * MIB)).unwrap()).image())
}

/// Creates, writes, overwrites and deletes, in blocks that the slow task is writing too.
fn use_volume(volume: &Fixture, stop: usize) {
    let file = volume.file(&format!("new {stop}"), &[1; 5000]);
    volume.write_all_at(&file, 0, &[2; BLOCK_SIZE]).unwrap();
    let old = (stop * 7).to_string();
    volume.remove(&volume.root, &old, &volume.open(&old));
}

fn assert_all_is_kept(volume: &Fixture) {
    volume.commit().unwrap();
    assert!(volume.after_crash().files() == volume.files());
}

#[test]
fn transactions_go_on_during_each_request_of_a_commit_and_a_checkpoint() {
    for (slow, requests) in
        [(Volume::commit as fn(&Volume<Machine>) -> _, 10), (Volume::checkpoint, 20)]
    {
        let (volume, race) = (busy(empty_machine()), Race::new());
        let (gate, before) = (race.gate.clone(), volume.files());
        volume.platform().device().intercept(move |request| {
            if !matches!(request, Request::Read(_)) {
                gate.pass();
            }
            Ok(())
        });
        let stops = race.run(|| slow(&volume).unwrap(), |stop| use_volume(&volume, stop));
        assert!(stops >= requests, "{stops}");
        // Nothing of the next group has leaked into this one.
        assert!(volume.after_crash().files() == before);
        assert_all_is_kept(&volume);
    }
}

#[test]
fn an_fsync_gets_in_between_the_batches_of_a_checkpoint() {
    let race = Race::new();
    let volume = busy(empty_machine().beside(race.gate.clone()));
    volume.commit().unwrap();
    let (first, start) = (volume.journal_header(), volume.counts().written);
    let (pinned, mut midway) = (volume.pinned_blocks(), 0);
    let sync = |stop: usize| {
        midway += usize::from((256..pinned).contains(&(volume.counts().written - start)));
        volume.synced_file(&format!("new {stop}"), b"synced");
        assert_eq!(volume.journal_header(), first);
        assert!(volume.after_crash().files() == volume.files());
    };
    race.run(|| volume.checkpoint().unwrap(), sync);
    assert!(midway > 0 && volume.pinned_blocks() == 0);
    assert_all_is_kept(&volume);
}

#[test]
fn transactions_and_commits_go_on_during_a_discard_and_avoid_its_blocks() {
    let (volume, race) = (Fixture::new(4 * MIB), Race::new());
    let (gate, mut expected) = (&race.gate, Files::new());
    let discard = |first, blocks| {
        gate.pass();
        volume.platform().write_blocks(first, &vec![0xdb; blocks as usize * BLOCK_SIZE])
    };
    let trim =
        || assert!(volume.trim(BlockNumber(0)..BlockNumber(4 * MIB), 1, discard).unwrap() > 0);
    let stops = race.run(trim, |stop| {
        volume.synced_file(&stop.to_string(), &[7; 30_000]);
        expected.insert(stop.to_string(), vec![7; 30_000]);
    });
    assert!(stops > 1 && volume.after_crash().files() == expected);
}
