// SPDX-License-Identifier: GPL-2.0

//! `scripts/check-layers` can fail.

use super::std::{fs, process::Command, string::String};

/// What the lint says of an engine whose lower layer has this one line, if it fails.
fn complaint(line: &str) -> Option<String> {
    let engine = tempfile::tempdir().unwrap();
    fs::write(engine.path().join("mod.rs"), "//! - `journal`\n//! - `ledger`\n").unwrap();
    for (layer, text) in [("journal", line), ("ledger", "use crate::engine::journal::Journal;")] {
        fs::create_dir(engine.path().join(layer)).unwrap();
        fs::write(engine.path().join(layer).join("mod.rs"), text).unwrap();
    }
    let lint = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/check-layers");
    let output = Command::new(lint).arg(engine.path()).output().unwrap();
    (!output.status.success()).then(|| String::from_utf8(output.stdout).unwrap())
}

#[test]
fn each_way_of_reaching_upwards_is_refused() {
    assert_eq!(complaint("impl<P: Platform> Journal<P> {"), None);
    for (line, expected) in [
        ("use crate::engine::ledger::Ledger;", "journal uses 'ledger'"),
        ("use crate::engine::Volume;", "journal uses 'Volume'"),
        ("use super::ledger::Ledger;", "through super"),
        ("impl<P: Platform> Ledger<P> {", "adds methods to Ledger"),
    ] {
        assert!(complaint(line).is_some_and(|said| said.contains(expected)), "{line}");
    }
}
