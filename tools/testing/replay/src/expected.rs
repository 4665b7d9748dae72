// SPDX-License-Identifier: GPL-2.0

//! What a volume may hold, given how far each thread got.
//!
//! Every acknowledged step is there. The step after it may have got any distance: a replaced file
//! is wholly old or wholly new, and each byte of an edited one has a value that it had in that step.

use crate::script::{Change, Files, Script, Step, THREADS};
use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;

/// The contents of the root directory's files, by name.
pub(crate) type Listing = BTreeMap<String, Vec<u8>>;

/// A way to read a volume.
pub(crate) trait Reader {
    fn live(&self) -> Result<Listing>;

    /// Gives `None` if there is no such snapshot.
    fn snapshot(&self, name: &str) -> Result<Option<Listing>>;
}

/// The acknowledged state of a workload.
pub struct Expected(Vec<Script>);

impl Expected {
    /// The state after each thread's count of `steps`.
    pub fn new(seed: u64, steps: [u64; THREADS]) -> Self {
        let mut expected = Self((0..THREADS).map(|thread| Script::new(seed, thread)).collect());
        steps.into_iter().enumerate().for_each(|(thread, done)| expected.acknowledge(thread, done));
        expected
    }

    /// How many steps are acknowledged in all.
    pub fn steps(&self) -> u64 {
        self.0.iter().map(|script| script.done).sum()
    }

    pub(crate) fn acknowledge(&mut self, thread: usize, done: u64) {
        self.0[thread].advance_to(done);
    }

    pub(crate) fn check(&self, volume: &impl Reader) -> Result<()> {
        let mut live = volume.live()?;
        for (thread, script) in self.0.iter().enumerate() {
            check_live(script, &mut live)
                .and_then(|()| check_snapshot(script, volume.snapshot(&script.snapshot_name())?))
                .with_context(|| format!("thread {thread}, after {} steps", script.done))?;
        }
        ensure!(live.is_empty(), "these should not exist: {:?}", live.keys());
        Ok(())
    }
}

/// Takes the thread's files out of `live`.
fn check_live(script: &Script, live: &mut Listing) -> Result<()> {
    for (index, old) in script.files.iter().enumerate() {
        let name = script.file_name(index);
        let (old, found) = (old.as_deref(), live.remove(&name));
        match (&script.next, found.as_deref()) {
            (Step::Edit { file, changes, .. }, Some(found)) if *file == index => {
                check_edited(old.unwrap_or_default(), changes, found)
            }
            (Step::Replace { file, data, .. }, Some(found)) if *file == index && found == data => {
                Ok(())
            }
            (Step::Remove { file }, None) if *file == index => Ok(()),
            (_, found) => check_exact(old, found),
        }
        .context(name)?;
    }
    if let Step::Replace { data, .. } = &script.next {
        let name = script.temporary_name();
        let found = live.remove(&name).unwrap_or_default();
        check_mixture(&[Vec::new(), data.clone()], &found).context(name)?;
    }
    Ok(())
}

fn check_snapshot(script: &Script, found: Option<Listing>) -> Result<()> {
    let (files, found): (&Files, _) = match (&script.snapshot, &script.next, found) {
        (Some(files), _, Some(found)) => (files, found),
        (None, Step::TakeSnapshot, Some(found)) => (&script.files, found),
        (None, _, None) | (_, Step::DeleteSnapshot, None) => return Ok(()),
        (None, _, Some(_)) => bail!("a deleted snapshot is back"),
        (Some(_), _, None) => bail!("the snapshot is missing"),
    };
    files.iter().enumerate().try_for_each(|(index, bytes)| {
        let name = script.file_name(index);
        check_exact(bytes.as_deref(), found.get(&name).map(Vec::as_slice))
            .with_context(|| format!("{name} in the snapshot"))
    })
}

pub(crate) fn check_exact(expected: Option<&[u8]>, found: Option<&[u8]>) -> Result<()> {
    match (expected, found) {
        _ if expected == found => Ok(()),
        (Some(expected), Some(found)) => check_mixture(&[expected.to_vec()], found),
        (Some(_), None) => bail!("the file is missing"),
        (None, _) => bail!("the file should not exist"),
    }
}

fn check_edited(old: &[u8], changes: &[Change], found: &[u8]) -> Result<()> {
    let mut versions = vec![old.to_vec()];
    for change in changes {
        let mut bytes = versions[versions.len() - 1].clone();
        change.apply(&mut bytes);
        versions.push(bytes);
    }
    check_mixture(&versions, found)
}

/// Each byte must come from one of `versions`, which read as zeros after their ends.
fn check_mixture(versions: &[Vec<u8>], found: &[u8]) -> Result<()> {
    let sizes: Vec<usize> = versions.iter().map(Vec::len).collect();
    let size = found.len();
    ensure!(
        sizes.iter().any(|&low| low <= size) && sizes.iter().any(|&high| size <= high),
        "the size is {size}, but was only ever {sizes:?}"
    );
    let values = |at: usize| versions.iter().map(move |bytes| bytes.get(at).copied().unwrap_or(0));
    let mut wrong = (0..size).filter(|&at| values(at).all(|value| value != found[at]));
    let Some(first) = wrong.next() else { return Ok(()) };
    bail!(
        "bytes {first} to {} of {size} are wrong: the first is {}, not one of {:?}",
        wrong.next_back().unwrap_or(first),
        found[first],
        values(first).collect::<Vec<_>>()
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::script::Route;

    fn listing(script: &Script, files: &Files) -> Listing {
        let named = |(index, bytes): (usize, &Option<Vec<u8>>)| {
            Some((script.file_name(index), bytes.clone()?))
        };
        files.iter().enumerate().filter_map(named).collect()
    }

    fn script_before(wanted: impl Fn(&Script) -> bool) -> Script {
        let mut script = Script::new(1, 0);
        while !wanted(&script) {
            script.advance_to(script.done + 1);
        }
        script
    }

    #[test]
    fn an_edit_may_be_partly_done_and_nothing_else() {
        let changes = [Change::Write { offset: 2, data: b"XYZ".to_vec(), route: Route::Cached }];
        for allowed in ["abc", "abXYZ", "abcY", "abX\0Z"] {
            check_edited(b"abc", &changes, allowed.as_bytes()).unwrap();
        }
        for refused in ["ab", "a\0c", "abX?Z", "abXYZ\0"] {
            assert!(check_edited(b"abc", &changes, refused.as_bytes()).is_err(), "{refused:?}");
        }
    }

    #[test]
    fn a_step_may_be_whole_or_absent_but_an_earlier_one_must_stay() {
        let (mut script, mut ahead) = (Script::new(1, 0), Script::new(1, 0));
        let mut losses_caught = 0;
        for done in 1..=200 {
            ahead.advance_to(done);
            let mut before = listing(&script, &script.files);
            check_live(&script, &mut before.clone()).unwrap();
            check_live(&script, &mut listing(&ahead, &ahead.files)).unwrap();
            losses_caught += u32::from(check_live(&ahead, &mut before).is_err());
            script.advance_to(done);
        }
        // Some steps change no file, and some are undone by the next.
        assert!(losses_caught > 150, "{losses_caught}");
    }

    #[test]
    fn a_replaced_file_may_not_be_partial() {
        let script = script_before(|script| matches!(script.next, Step::Replace { .. }));
        let Step::Replace { file, data, .. } = &script.next else { unreachable!() };
        let mut live = listing(&script, &script.files);
        live.insert(script.file_name(*file), data[..data.len() / 2].to_vec());
        assert!(check_live(&script, &mut live).is_err());
    }

    #[test]
    fn a_snapshot_may_neither_vanish_nor_follow_the_files() {
        let script = script_before(|script| {
            let differs = script.snapshot.as_ref().is_some_and(|files| *files != script.files);
            differs && !matches!(script.next, Step::DeleteSnapshot)
        });
        check_snapshot(&script, script.snapshot.as_ref().map(|old| listing(&script, old))).unwrap();
        assert!(check_snapshot(&script, None).is_err());
        assert!(check_snapshot(&script, Some(listing(&script, &script.files))).is_err());
    }
}
