// SPDX-License-Identifier: GPL-2.0

//! `simplefs snapshot` on images.

use crate::sandbox::{noise, Sandbox};
use simplefs_host::{open_image, Access};

/// Has the image `i`, with the snapshot `first` of `tree`.
fn with_snapshot() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run(
        "mkdir -p tree/dir && echo one >tree/dir/file && echo same >tree/same && echo new >new
        mkfs.simplefs -d tree i 16M && simplefs snapshot create i first",
    );
    sandbox
}

fn names(sandbox: &Sandbox) -> Vec<String> {
    let listed = sandbox.json("simplefs snapshot list --json i");
    listed.as_array().unwrap().iter().map(|row| row["name"].as_str().unwrap().into()).collect()
}

#[test]
fn a_snapshot_keeps_old_files_until_it_is_deleted() {
    let sandbox = with_snapshot();
    let large = noise(1 << 20, 1);
    sandbox.write("large", &large);
    sandbox.run("simplefs put i large dir/file && simplefs snapshot create i second && simplefs put i new dir/file");
    assert_eq!(names(&sandbox), ["first", "second"]);
    assert_eq!(sandbox.run("simplefs cat --snapshot first i dir/file"), "one\n");
    sandbox.run("simplefs extract --snapshot second i out");
    assert!(sandbox.read("out/dir/file") == large);
    sandbox.check("i");

    let promised =
        sandbox.json("simplefs snapshot list --json i")[1]["exclusive_bytes"].as_u64().unwrap();
    let before = sandbox.info("i", "free_blocks");
    sandbox.run("simplefs snapshot delete i second");
    assert!(promised >= 1 << 20);
    assert_eq!((sandbox.info("i", "free_blocks") - before) * 4096, promised);
    assert_eq!(sandbox.run("simplefs snapshot list i | cut -d ' ' -f 1"), "NAME\nfirst\n");
    sandbox.check("i");
}

#[test]
fn bad_names_change_nothing() {
    let sandbox = with_snapshot();
    sandbox.refused("simplefs snapshot create i first", "exists already");
    for name in ["''", "a,b", &"x".repeat(65)] {
        sandbox.refused_harmlessly(
            &format!("simplefs snapshot create i {name}"),
            "cannot name",
            "i",
        );
    }
    for command in ["snapshot delete", "snapshot diff", "snapshot rollback", "ls"] {
        let name = if command == "ls" { "--snapshot other" } else { "other" };
        sandbox.refused(&format!("simplefs {command} i {name}"), "no snapshot is named 'other'");
    }
    sandbox.refused("simplefs snapshot create tree name", "not on a simplefs volume");
    assert_eq!(names(&sandbox), ["first"]);
}

#[test]
fn diff_lists_what_differs_in_either_direction() {
    let sandbox = with_snapshot();
    assert_eq!(sandbox.run("simplefs snapshot diff i first"), "");
    // Only its blocks give the new version of dir/file away.
    sandbox.run(
        "touch -r tree/dir/file new && simplefs put i new dir/file && simplefs put i tree/dir extra
        simplefs snapshot create i second && simplefs put i new",
    );
    let between = "changed /dir/file\nadded   /extra\nadded   /extra/file\n";
    assert_eq!(sandbox.run("simplefs snapshot diff i first second"), between);
    assert_eq!(
        sandbox.run("simplefs snapshot diff i second first"),
        between.replace("added  ", "removed")
    );
    let since = sandbox.json("simplefs snapshot diff --json i second");
    assert_eq!(since, serde_json::json!([{ "change": "added", "path": "/new" }]));
}

#[test]
fn rollback_names_newer_snapshots_before_it_destroys_them() {
    let sandbox = with_snapshot();
    sandbox.run(
        "simplefs put i new dir/file && simplefs snapshot create i second
        simplefs put i new && simplefs snapshot create i third",
    );
    let said =
        sandbox.refused_harmlessly("simplefs snapshot rollback i first", "second, third", "i");
    assert!(said.contains("--delete-newer"));
    sandbox.run("simplefs snapshot rollback --delete-newer i first && simplefs extract i out");
    crate::trees::assert_same(&sandbox, "tree", "out");
    assert_eq!(names(&sandbox), ["first"]);
    sandbox.check("i");
    sandbox.run("simplefs put i new && simplefs snapshot rollback i first");
    assert_eq!(sandbox.run("simplefs ls i"), "dir\nsame\n");
}

#[test]
fn an_interrupted_rollback_says_so_and_is_finished_by_the_same_command() {
    let sandbox = with_snapshot();
    sandbox
        .run("simplefs put i new && simplefs snapshot create i second && simplefs put i new later");
    {
        let volume = open_image(&sandbox.path("i"), Access::Write).unwrap();
        volume.begin_rollback(volume.find_snapshot(b"second").unwrap().unwrap().epoch).unwrap();
    }
    sandbox.refused("simplefs ls i", "rollback was interrupted");
    let other = "simplefs snapshot rollback --delete-newer i first";
    sandbox.refused_harmlessly(other, "a rollback to 'second' was interrupted", "i");
    assert_eq!(
        sandbox.run("simplefs snapshot rollback i second && simplefs ls i"),
        "dir\nnew\nsame\n"
    );
    sandbox.check("i");
}
