// SPDX-License-Identifier: GPL-2.0

//! A program written for the release, on the volumes of today's mkfs.

use crate::sandbox::{noise, Sandbox};

#[test]
fn a_client_of_the_release_reads_and_writes_a_default_volume() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree");
    let original = [0, 5, 100, 4096, 300_000].map(|size| (format!("{size}"), noise(size, 1)));
    original.iter().for_each(|(name, contents)| sandbox.write(&format!("tree/{name}"), contents));
    sandbox.run("mkfs.simplefs -d tree i 16M");
    let mut edited = original.clone();
    simplefs_release_client::edit_image(&sandbox.path("i"), &mut edited).unwrap();
    sandbox.check("i");
    sandbox.run("simplefs extract i out");
    for ((name, old), (_, new)) in original.into_iter().zip(edited) {
        assert!(sandbox.read(&format!("out/{name}")) == new, "{name}");
        assert!(sandbox.read(&format!("out/{name}.clone")) == old, "{name}");
    }
}
