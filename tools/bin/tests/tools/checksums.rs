// SPDX-License-Identifier: GPL-2.0

//! `simplefs tune --checksums`, and what the tools make of damaged data.

use crate::sandbox::{noise, Sandbox};
use crate::writer::Writer;
use simplefs_engine::engine::FileBlock;
use simplefs_host::Contents;

/// Packs a tree without features, and gives it checksums. Returns the large file's contents.
fn converted(sandbox: &Sandbox) -> Vec<u8> {
    let large = noise(300_000, 1);
    sandbox.run("mkdir tree && echo kept >tree/small");
    sandbox.write("tree/large", &large);
    sandbox.run("mkfs.simplefs -O ^checksums,^snapshot_list_copy -d tree i");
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

#[test]
fn the_log_tells_of_checksums_and_of_logged_data() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "4M");
    let file = writer.create("file", b"old");
    writer.commit();
    writer.volume.write_through_log(&file, FileBlock(0), &[b'n'; 4096], 3).unwrap();
    writer.commit();
    drop((file, writer));
    let said = sandbox.run("simplefs log i");
    assert!(said.contains("stored checksums in") && said.contains("through the log"), "{said}");
    assert!(!said.contains("damaged"), "{said}");
    assert_eq!(sandbox.run("simplefs cat i file"), "nnn");
}

#[test]
fn exempt_files_can_be_put_and_rolled_back() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "4M");
    writer.volume.set_exempt(&writer.root, true).unwrap();
    let file = writer.create("file", b"old");
    writer.volume.write_all_at(&file, 0, b"new").unwrap();
    writer.commit();
    drop((file, writer));
    sandbox.run("simplefs snapshot create i before && simplefs rm i file");
    assert_eq!(sandbox.run("simplefs put i <(echo put) file && simplefs cat i file"), "put\n");
    sandbox.check("i");
    sandbox.run("simplefs snapshot rollback i before && simplefs scrub i");
    assert_eq!(sandbox.run("simplefs cat i file"), "new");
    sandbox.check("i");
}
