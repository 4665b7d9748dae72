// SPDX-License-Identifier: GPL-2.0

//! The command line of `fsck.simplefs`. Its checks and repairs are tested with the library.

use crate::sandbox::Sandbox;

/// A sandbox with the image `disk`, which holds `/notes/today`.
fn with_image() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir -p tree/notes; echo text > tree/notes/today; mkfs.simplefs -d tree disk 4M");
    sandbox
}

/// Runs fsck, and returns all that it said.
#[track_caller]
fn fsck(sandbox: &Sandbox, arguments: &str, status: u8) -> String {
    let said = sandbox.run(&format!("set +e; fsck.simplefs {arguments} 2>&1; echo exit $?"));
    assert!(said.ends_with(&format!("exit {status}\n")), "{arguments}: {said}");
    said
}

#[test]
fn a_sound_image_is_clean_and_stays_as_it_is() {
    let sandbox = with_image();
    let before = sandbox.read("disk");
    for flags in ["", "-n", "-nf", "-p", "-a", "-y", "-f -f -y"] {
        assert!(fsck(&sandbox, &format!("{flags} disk"), 0).contains("disk: clean, 3/"));
    }
    assert!(sandbox.read("disk") == before);
}

#[test]
fn damage_is_named_by_path_and_repaired_only_with_consent() {
    let sandbox = with_image();
    sandbox.run("printf oops | dd of=disk bs=1 seek=4096 conv=notrunc status=none");
    let before = sandbox.read("disk");
    for flags in ["-n", "", "-pf"] {
        assert!(fsck(&sandbox, &format!("{flags} disk"), 4).contains("/notes/today: its inode"));
    }
    let report = sandbox.json("fsck.simplefs -nf --json disk || true");
    assert_eq!((&report["status"], &report["exit_code"]), (&"damaged".into(), &4.into()));
    assert!(report["problems"].as_array().unwrap().iter().any(|own| own["path"] == "/notes/today"));
    assert!(sandbox.read("disk") == before);

    fsck(&sandbox, "-y disk", 1);
    sandbox.check("disk");
    assert_eq!(sandbox.run("simplefs cat disk /notes/today"), "text\n");
}

#[test]
fn a_lost_superblock_is_restored_unless_another_format_has_taken_its_place() {
    let sandbox = with_image();
    sandbox.run("dd if=/dev/zero of=disk bs=4096 count=1 conv=notrunc status=none; cp disk other");
    assert!(fsck(&sandbox, "-y disk", 1).contains("restore it from the backup"));
    sandbox.check("disk");

    sandbox.run("printf XFSB | dd of=other conv=notrunc status=none");
    let before = sandbox.read("other");
    assert!(fsck(&sandbox, "-y other", 8).contains("an XFS filesystem"));
    assert!(sandbox.read("other") == before);
}

#[test]
fn what_cannot_be_checked_gets_a_reason() {
    let sandbox = with_image();
    sandbox.run("touch empty; truncate -s 2M zeros; head -c 2M disk > short");
    for (arguments, status, reason) in [
        ("-y empty", 8, "not a simplefs volume"),
        ("-y zeros", 8, "not a simplefs volume"),
        ("-y short", 8, "truncated"),
        ("-n missing", 8, "no such file"),
        ("-n tree", 8, "is a directory"),
        ("-n --json zeros", 8, r#""status": "failed""#),
        ("-n -y disk", 16, "cannot be used with"),
        ("", 16, "Usage"),
        ("--help", 0, "Exit status"),
    ] {
        assert!(fsck(&sandbox, arguments, status).contains(reason), "{arguments}");
    }
    let busy = sandbox.run("flock disk fsck.simplefs -y disk 2>&1 || echo exit $?");
    assert!(busy.contains("is in use") && busy.ends_with("exit 8\n"), "{busy}");
}

#[test]
fn only_a_terminal_sees_the_progress_bar() {
    let sandbox = with_image();
    let on_terminal = sandbox.run("script -qec 'fsck.simplefs -n disk' /dev/null");
    assert!(on_terminal.contains("#] 100%\r\x1b[Kdisk: clean"), "{on_terminal:?}");
    assert!(fsck(&sandbox, "-n disk", 0).starts_with("disk: clean"));
}

#[test]
fn a_repair_is_undone_unless_the_image_has_changed_since() {
    let sandbox = with_image();
    sandbox.run("dd if=/dev/zero of=disk bs=4096 seek=1 count=1 conv=notrunc status=none");
    let before = sandbox.read("disk");
    assert!(fsck(&sandbox, "-y --undo missing/saved disk", 8).contains("where it can be written"));
    assert!(fsck(&sandbox, "-y --undo disk disk", 8).contains("name a new undo file"));
    fsck(&sandbox, "-n --undo saved disk", 16);
    assert!(sandbox.read("disk") == before);

    fsck(&sandbox, "-y --undo saved disk", 1);
    sandbox
        .run("cp disk used; simplefs put used tree/notes/today /new; head -c 9000 saved > short");
    sandbox.refused_harmlessly("simplefs undo used saved", "has changed since", "used");
    sandbox.refused_harmlessly("simplefs undo disk short", "the undo file is damaged", "disk");
    sandbox.refused_harmlessly("simplefs undo disk used", "not an undo file", "disk");
    assert!(sandbox.run("simplefs undo disk saved").contains("blocks put back"));
    assert!(sandbox.read("disk") == before);
}

#[test]
fn the_second_list_of_snapshots_is_chosen_by_mkfs_and_changed_by_tune() {
    let sandbox = Sandbox::new();
    let features = || sandbox.json("simplefs info --json disk")["feature_names"].to_string();
    assert!(sandbox.run("mkfs.simplefs disk 4M").contains("1.0 can only read this volume"));
    assert_eq!(features(), r#"["checksums","snapshot_list_copy"]"#);
    sandbox.run("mkfs.simplefs -f -O ^checksums,snapshot_list_copy,^snapshot_list_copy disk");
    assert_eq!(features(), "[]");
    assert!(sandbox
        .run("mkfs.simplefs -f -O ^colour disk 2>&1 || true")
        .contains("no such feature"));

    sandbox.run("for name in a b c d e f g; do simplefs snapshot create disk $name; done");
    let free = sandbox.info("disk", "free_blocks");
    for (switch, says, blocks) in
        [("on", "only read", 1), ("on", "only read", 1), ("off", "write", 0)]
    {
        let said = sandbox.run(&format!("simplefs tune disk --snapshot-list-copy {switch}"));
        assert!(said.contains(says), "{said}");
        assert_eq!(sandbox.info("disk", "free_blocks"), free - blocks);
        sandbox.check("disk");
    }
    sandbox.run("printf oops | dd of=disk bs=1 seek=4096 conv=notrunc status=none");
    sandbox.refused_harmlessly("simplefs tune disk --snapshot-list-copy on", "is damaged", "disk");
}
