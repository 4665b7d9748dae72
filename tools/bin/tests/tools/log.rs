// SPDX-License-Identifier: GPL-2.0

//! `simplefs log`.

use crate::sandbox::{noise, Sandbox};
use crate::writer::Writer;
use serde_json::Value;
use simplefs_engine::engine::{Change, FileBlock, XattrMode};
use simplefs_host::{now, Contents};
use std::collections::BTreeSet;

fn transactions(sandbox: &Sandbox) -> Vec<Value> {
    sandbox.json("simplefs log --json i").as_array().unwrap().clone()
}

/// "path: text" for each change of an inode, and "subject: text" for the rest.
fn changes(transaction: &Value) -> Vec<String> {
    let line = |change: &Value| {
        let subject = change["path"].as_str().or(change["subject"].as_str());
        format!("{}: {}", subject.unwrap(), change["text"].as_str().unwrap())
    };
    transaction["changes"].as_array().unwrap().iter().map(line).collect()
}

#[track_caller]
fn assert_says(transaction: &Value, expected: &[&str]) {
    let said = changes(transaction);
    for start in expected {
        assert!(said.iter().any(|line| line.starts_with(start)), "no {start:?} in {said:#?}");
    }
}

#[test]
fn an_empty_log_says_why() {
    let sandbox = Sandbox::new();
    drop(Writer::new(&sandbox, "4M"));
    assert!(sandbox.run("simplefs log i").contains("nothing has been"));
    assert!(sandbox.run("mkfs.simplefs -qf i && simplefs log i").contains("closed cleanly"));
    assert!(transactions(&sandbox).is_empty());
    sandbox.refused("truncate -s 4M zeros && simplefs log zeros", "simplefs");
}

#[test]
fn follows_a_file_from_creation_to_deletion() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "16M");
    let (volume, file) = (&writer.volume, writer.create("a\x1b", &[1; 8192]));
    let first = volume.geometry().data.start.0;
    writer.commit();
    volume.write_all_at(&file, 8192, &[2; 4096]).unwrap();
    let chmod = Change { mode: Some(0o600), ..Change::default() };
    volume.set_xattr(&file, b"user.k", Some(b"abc"), XattrMode::Either, &chmod).unwrap();
    writer.commit();
    volume.punch(&file, FileBlock(1)..FileBlock(2)).unwrap();
    writer.commit();
    writer.remove("a\x1b");
    writer.commit();
    drop((file, writer));

    let before = sandbox.read("i");
    let [create, append, punch, delete] = &transactions(&sandbox)[..] else { panic!("not four") };
    assert_says(
        create,
        &[
            r#"/: added the name "a\x1b" for inode 2"#,
            r"/a\x1b: created a file of 8192 bytes, mode 644",
            "inode bitmap: allocated inode 2",
            &format!("block bitmap: allocated blocks {first}-{}", first + 1),
        ],
    );
    assert_eq!(
        changes(append)[..3],
        [
            format!(r"/a\x1b: mapped file block 2 to block {}", first + 2),
            r#"/a\x1b: set the attribute "user.k" to 3 bytes"#.into(),
            r"/a\x1b: changed size 8192 -> 12288, mode 644 -> 600".into(),
        ]
    );
    assert_eq!(
        changes(punch)[0],
        format!(r"/a\x1b: unmapped file block 1 from block {}", first + 1)
    );
    assert_says(
        delete,
        &["/: removed the name", r"/a\x1b: deleted", "inode bitmap: freed inode 2"],
    );
    let text = sandbox.run("simplefs log --records i");
    assert!(text.contains("bytes of block 1 (inodes)") && !text.contains('\x1b'), "{text}");
    assert!(sandbox.read("i") == before);
}

/// Splits, merges and a snapshot's copies all move entries about without changing any.
#[test]
fn reports_exactly_the_names_that_changed() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "64M -J 32M");
    let name = |number: usize| format!("{number:0200}");
    let mut present = BTreeSet::new();
    let mut expected = Vec::new();
    let rounds: [&dyn Fn(usize) -> bool; 7] = [
        &|n| n < 3,
        &|n| n < 400,
        &|n| n < 600 && n % 7 != 0,
        &|n| n % 50 == 0,
        &|n| n % 3 == 0,
        &|n| n == 3,
        &|_| false,
    ];
    for (round, is_wanted) in rounds.into_iter().enumerate() {
        let mut done = BTreeSet::new();
        for number in 0..600 {
            if is_wanted(number) && present.insert(number) {
                writer.create(name(number), b"");
                done.insert(format!("added {}", name(number)));
            } else if !is_wanted(number) && present.remove(&number) {
                writer.remove(&name(number));
                done.insert(format!("removed {}", name(number)));
            }
        }
        writer.commit();
        expected.push(done);
        if round == 1 {
            writer.volume.create_snapshot(b"kept", now()).unwrap();
        }
    }
    drop(writer);

    let all = Vec::from_iter(transactions(&sandbox).iter().map(changes));
    let names = |lines: &Vec<String>| {
        let parts =
            lines.iter().filter_map(|line| line.strip_prefix("/: ")?.split_once(" the name \""));
        BTreeSet::from_iter(parts.map(|(verb, rest)| format!("{verb} {}", &rest[..200])))
    };
    assert!(Vec::from_iter(all.iter().map(names).filter(|names| !names.is_empty())) == expected);
    let all = all.concat();
    for start in
        ["/: gained", "/: dropped", "ledger: added the snapshot \"kept\"", "ledger: added a copy"]
    {
        assert!(all.iter().any(|line| line.starts_with(start)), "{start}");
    }
    assert!(!all.iter().any(|line| line.starts_with("unknown") || line.contains("damaged")));
}

#[test]
fn agrees_with_replay_about_a_commit_without_its_data() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "16M");
    writer.volume.write_and_sync(&writer.create("x", b""), 0, b"hi").unwrap();
    drop(writer);
    let [only] = &transactions(&sandbox)[..] else { panic!("not one") };
    assert_eq!(
        (only["status"].as_str(), &*sandbox.run("simplefs ls i")),
        (Some("committed"), "x\n")
    );
    sandbox.run(&format!(
        "echo lost | dd of=i bs=4096 seek={} conv=notrunc",
        only["proofs"][0]["start"]
    ));
    assert_eq!(transactions(&sandbox)[0]["status"], "data missing");
    assert_eq!(sandbox.run("simplefs ls i"), "");
}

#[test]
fn marks_a_commit_without_its_last_frame() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "64M -J 32M");
    (0..600).for_each(|number| drop(writer.create(format!("{number:0200}"), b"")));
    writer.commit();
    drop(writer);
    let whole = &transactions(&sandbox)[0];
    let last = whole["start"].as_u64().unwrap() + whole["blocks"].as_u64().unwrap() - 1;
    sandbox.run(&format!("dd if=/dev/zero of=i bs=4096 seek={last} count=1 conv=notrunc"));
    assert_eq!(transactions(&sandbox)[0]["status"], "incomplete");
    assert_eq!(sandbox.run("simplefs ls i"), "");
}

#[test]
fn does_not_guess_about_a_damaged_home() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "16M");
    writer.create("x", b"");
    writer.commit();
    drop(writer);
    sandbox.write("noise", noise(4096, 1));
    sandbox.run("dd if=noise of=i bs=4096 seek=1 conv=notrunc");
    let said = changes(&transactions(&sandbox)[0]);
    assert!(said.iter().any(|line| line.starts_with("unknown: changed block 1,")), "{said:?}");
    assert!(!said.iter().any(|line| line.contains("created")), "{said:?}");
}
