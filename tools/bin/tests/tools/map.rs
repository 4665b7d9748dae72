// SPDX-License-Identifier: GPL-2.0

//! `simplefs map`.

use crate::sandbox::{noise, Sandbox};
use crate::writer::Writer;
use serde_json::Value;
use simplefs_engine::engine::FileBlock;
use simplefs_host::{now, Contents};

const BLOCK: usize = 4096;

/// The image `i`: the file `f` with a hole and an unwritten tail, clones, and a snapshot's file.
fn with_a_bit_of_everything() -> Sandbox {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "16M");
    let volume = &writer.volume;
    let file = writer.create("f", &noise(3 * BLOCK, 1));
    volume.write_all_at(&file, 10 * BLOCK as u64, &noise(2 * BLOCK, 2)).unwrap();
    volume.preallocate(&file, FileBlock(12)..FileBlock(16)).unwrap();
    let (original, clone) = (writer.create("a", &[1; 20 * BLOCK]), writer.create("b", b""));
    volume.clone_bytes(&original, 0..20 * BLOCK as u64, &clone, 0).unwrap();
    writer.create("gone", &[1; 50 * BLOCK]);
    writer.create("plain", &[1; 7 * BLOCK]);
    volume.create_snapshot(b"s", now()).unwrap();
    writer.remove("gone");
    writer.commit();
    sandbox
}

fn number(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array().unwrap().iter().find(|entry| entry["name"] == name).unwrap()
}

#[test]
fn extents_are_where_the_bytes_are() {
    let sandbox = with_a_bit_of_everything();
    let (map, image) = (sandbox.json("simplefs map --json i f"), sandbox.read("i"));
    let extents = map["file"]["extents"].as_array().unwrap();
    let shape =
        |e: &Value| (number(&e["file_block"]), number(&e["blocks"]), e["unwritten"] == true);
    assert_eq!(
        Vec::from_iter(extents.iter().map(shape)),
        [(0, 3, false), (10, 2, false), (12, 4, true)]
    );
    for (extent, contents) in extents.iter().zip([noise(3 * BLOCK, 1), noise(2 * BLOCK, 2)]) {
        assert!(image[number(&extent["start"]) * BLOCK..].starts_with(&contents));
    }
    assert_eq!(sandbox.json("simplefs map --json --snapshot s i gone")["file"]["size"], 50 * BLOCK);
    sandbox.refused_harmlessly("simplefs map i gone", "no such file", "i");
}

#[test]
fn accounts_for_every_block() {
    let sandbox = with_a_bit_of_everything();
    let map = sandbox.json("simplefs map --json i f");
    let blocks = |name| number(&named(&map["contents"], name)["blocks"]);
    assert_eq!(["this file", "shared by clones", "file data"].map(blocks), [9, 20, 7]);
    // Besides the file, the snapshot holds the old versions of a few metadata blocks.
    assert!((51..55).contains(&blocks("only in snapshots")));
    assert_eq!(map["free_blocks"], sandbox.info("i", "free_blocks"));
    let regions = map["regions"].as_array().unwrap();
    assert_eq!(regions.iter().map(|region| number(&region["blocks"])).sum::<usize>(), 4096);
    assert_eq!(named(&map["regions"], "inode store")["used"], 5);
    assert!(number(&named(&map["regions"], "journal")["used"]) > 1);
    let text = sandbox.run("simplefs map i f");
    assert!(text.lines().all(|line| line.len() <= 80 && line.is_ascii()), "{text}");
    assert!(text.contains("@@") && text.contains("ssss") && text.contains("unwritten"), "{text}");
}

#[test]
fn names_stay_text() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "1M -L '<a>&'");
    writer.create(b"<script>\x1b\xff", b"x");
    writer.commit();
    drop(writer);
    let svg = sandbox.run(r"simplefs map --svg i $'<script>\e\xff'");
    assert!(svg.contains(r"&lt;script&gt;\x1b\xff") && svg.contains("&lt;a&gt;&amp;"), "{svg}");
    assert!(!svg.contains("<script") && !svg.contains("href") && svg.ends_with("</svg>\n"));
    assert!(sandbox
        .run(r"simplefs map i $'<script>\e\xff'")
        .contains(r"<script>\x1b\xff: inode 2"));
}

#[test]
fn a_huge_volume_fits_on_a_screen() {
    let sandbox = Sandbox::new();
    sandbox.run("mkfs.simplefs -q -J 1M i 1T");
    assert!(sandbox.run("simplefs map i").lines().count() < 25);
    assert!(sandbox.run("simplefs map --svg i").len() < 100_000);
}
