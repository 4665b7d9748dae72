// SPDX-License-Identifier: GPL-2.0

//! `simplefs tune --checksums`, and what the tools make of damaged data.

use crate::sandbox::{noise, Sandbox};

/// Packs a tree without features, and gives it checksums. Returns the large file's contents.
fn converted(sandbox: &Sandbox) -> Vec<u8> {
    let large = noise(300_000, 1);
    sandbox.run("mkdir tree && echo kept >tree/small");
    sandbox.write("tree/large", &large);
    sandbox.run("mkfs.simplefs -O ^snapshot_list_copy -d tree i");
    sandbox.run("simplefs tune i --checksums off");
    assert!(sandbox.run("simplefs tune i --checksums on").contains("1.0 can only read"));
    large
}

#[test]
fn tune_switches_a_volume_that_is_packed_to_fit() {
    let sandbox = Sandbox::new();
    converted(&sandbox);
    assert_eq!(sandbox.json("simplefs info --json i")["checksum_table"]["blocks"], 1);
    assert!(sandbox.run("simplefs map i").contains("checksums"));
    sandbox.check("i");
    sandbox.run("simplefs scrub i && simplefs cat i large | cmp - tree/large");
    assert!(sandbox.run("simplefs tune i --checksums off").contains("1.0 can read, write"));
    assert!(sandbox.json("simplefs info --json i")["checksum_table"].is_null());
    sandbox.check("i");
}

#[test]
fn damaged_data_is_named_and_never_shown() {
    let sandbox = Sandbox::new();
    let (large, mut image) = (converted(&sandbox), sandbox.read("i"));
    let block = image.chunks_mut(4096).find(|block| **block == large[8192..][..4096]).unwrap();
    block[100] ^= 1;
    sandbox.write("i", image);
    assert!(sandbox.refused("simplefs cat i large >shown", "offset 8192").contains("large"));
    assert!(sandbox.refused("simplefs extract i out", "offset 8192").contains("large"));
    assert!(large.starts_with(&sandbox.read("shown")));
    assert!(large.starts_with(&sandbox.read("out/large")));
    assert_eq!(sandbox.read("out/small"), b"kept\n");
}
