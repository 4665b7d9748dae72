// SPDX-License-Identifier: GPL-2.0

use super::memory::Memory;
use super::stubs::{new_journal, open_journal, Stub};
use crate::engine::base::{BlockNumber, Buffer, Error, Platform};
use crate::engine::format::GRANULE;
use crate::engine::journal::Journal;

const AT: BlockNumber = BlockNumber(500);

/// Sets the first byte of the second granule.
fn set(journal: &Journal<Memory>, value: u8) {
    let (_barrier, buffer) = (journal.enter(), journal.disk().platform.read(AT, 0).unwrap());
    assert!(journal.take_room(1));
    let mut block = buffer.lock();
    block[GRANULE] = value;
    journal.note_change(&buffer, &mut block, 1 << 1).unwrap();
}

fn after_crash(journal: &Journal<Memory>) -> u8 {
    let replayed = open_journal(journal.disk().platform.after_crash());
    let value = replayed.disk().platform.read(AT, 0).unwrap().lock()[GRANULE];
    value
}

#[test]
fn a_change_survives_once_committed_and_goes_home_at_a_checkpoint() {
    let (journal, client) = (new_journal(), Stub::default());
    let (sequence, home) = (journal.running(), || journal.disk().platform.home(AT)[GRANULE]);
    set(&journal, 1);
    assert_eq!(after_crash(&journal), 0);
    journal.make_durable(&client, sequence).unwrap();
    assert_eq!((after_crash(&journal), home(), client.checkpointed.get()), (1, 0, 0));
    journal.checkpoint(&client).unwrap();
    assert_eq!((after_crash(&journal), home(), client.checkpointed.get()), (1, 1, sequence + 1));
}

#[test]
fn a_closed_group_is_written_as_it_was_when_it_closed() {
    let (journal, client) = (new_journal(), Stub::default());
    set(&journal, 1);
    journal.make_room(&client, journal.capacity()).unwrap();
    set(&journal, 2);
    assert_eq!(after_crash(&journal), 0);
    journal.work_ahead(&client).unwrap();
    assert_eq!(after_crash(&journal), 1);
    assert!(journal.has_changes());
}

#[test]
fn a_stopped_journal_promises_nothing() {
    let journal = new_journal();
    set(&journal, 1);
    journal.stop(Error::Io);
    assert_eq!(journal.make_durable(&Stub::default(), journal.running()), Err(Error::Stopped));
    assert!(!journal.take_room(1));
    assert_eq!(after_crash(&journal), 0);
}
