// SPDX-License-Identifier: GPL-2.0

//! `simplefs scrub` on images.

use crate::sandbox::{noise, Sandbox};
use serde_json::json;

const BLOCK: usize = 4096;

/// An image whose file `/d/f`, which is also `/link`, is in a snapshot too.
fn image(options: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("f", noise(10 * BLOCK, 1));
    sandbox.run(&format!(
        "mkdir -p tree/d; cp f tree/d/f; ln tree/d/f tree/link; echo fine > tree/other
         truncate -s 8M img; mkfs.simplefs -q {options} -d tree img; simplefs snapshot create img s"
    ));
    sandbox
}

/// Changes the block of the image that starts with `start`.
fn damage(sandbox: &Sandbox, start: &[u8], change: impl FnOnce(&mut [u8])) {
    let mut image = sandbox.read("img");
    change(image.chunks_mut(BLOCK).find(|block| block.starts_with(start)).unwrap());
    sandbox.write("img", image);
}

fn damage_data(sandbox: &Sandbox, block: usize, change: impl FnOnce(&mut [u8])) {
    damage(sandbox, &sandbox.read("f")[block * BLOCK..][..64], change);
}

#[test]
fn a_flipped_bit_is_named_in_each_path_and_corrected_only_on_request() {
    let sandbox = image("");
    assert!(sandbox.run("simplefs scrub img").contains("no damage"));
    damage_data(&sandbox, 3, |block| block[100] ^= 1 << 5);
    let said = sandbox.refused_harmlessly("simplefs scrub img >&2", "restore those files", "img");
    for name in ["/d/f", "/link", "snapshot s: /d/f", "snapshot s: /link"] {
        assert!(
            said.lines().any(|line| line.starts_with(&format!("{name}: offset 12288, "))),
            "{said}"
        );
    }
    assert!(!said.contains("other"), "{said}");

    let said = sandbox.run("simplefs scrub --repair img");
    assert!(
        said.contains("corrected bit 5 of the block's byte 100") && said.contains("1 in 131072"),
        "{said}"
    );
    sandbox.run("simplefs scrub img; simplefs cat img /d/f | cmp - f; simplefs cat --snapshot s img /link | cmp - f");
    sandbox.check("img");
}

#[test]
fn worse_damage_is_listed_as_json_and_never_repaired() {
    let sandbox = image("");
    (4..6).for_each(|block| damage_data(&sandbox, block, |block| block.fill(0)));
    sandbox.refused_harmlessly(
        "simplefs scrub --repair --json img > report",
        "data is damaged",
        "img",
    );
    let report = sandbox.json("cat report");
    assert_eq!([&report["damaged_blocks"], &report["repaired_blocks"]], [2, 0]);
    let (live, frozen) = (&report["files"][0], &report["files"][1]);
    assert_eq!([&live["snapshot"], &frozen["snapshot"]], [&json!(null), &json!("s")]);
    assert_eq!(live["paths"], json!(["/d/f", "/link"]));
    assert_eq!(
        [&live["ranges"][0]["offset"], &live["ranges"][0]["length"]],
        [4 * BLOCK, 2 * BLOCK]
    );
    // Losing the output must not lose the verdict.
    sandbox.refused("simplefs scrub img > /dev/full", "data is damaged");
}

#[test]
fn a_volume_without_checksums_has_its_metadata_verified() {
    let sandbox = image("-O ^checksums");
    assert!(sandbox.run("simplefs scrub img").contains("only its metadata"));
    let mut image = sandbox.read("img");
    let backup = image.len() - BLOCK;
    image[backup + 100] ^= 1;
    sandbox.write("img", image);
    let said = sandbox.refused("simplefs scrub img >&2", "run fsck.simplefs");
    assert!(said.contains(&format!("metadata in block {}:", backup / BLOCK)), "{said}");
}

#[test]
fn a_volume_at_an_offset_is_scrubbed() {
    let sandbox = image("");
    damage_data(&sandbox, 0, |block| block[0] ^= 1);
    sandbox.run("(head -c 1M /dev/zero; cat img) > disk");
    sandbox.refused("simplefs scrub --offset 1M disk >&2", "/link: offset 0, ");
    sandbox.run(
        "simplefs scrub --offset 1M --repair disk; simplefs cat --offset 1M disk /link | cmp - f",
    );
}
