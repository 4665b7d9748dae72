// SPDX-License-Identifier: GPL-2.0

//! What goes into a packed image: several `--tar`, `--exclude`, `--one-file-system` and `--free`.

use crate::archives::make_archive;
use crate::sandbox::{noise, Sandbox};
use tar::EntryType::{Directory, Link, Regular, Symlink};

fn listing(sandbox: &Sandbox, arguments: &str) -> String {
    let names =
        sandbox.run(&format!("rm -f i; mkfs.simplefs -q {arguments} i && simplefs ls -R i"));
    sandbox.check("i");
    names.trim_end().replace('\n', " ")
}

#[test]
fn whiteouts_hide_only_what_lower_layers_hold() {
    let sandbox = Sandbox::new();
    make_archive(
        &sandbox,
        &[
            (Regular, "gone/deep/file", ""),
            (Regular, "opaque/old", ""),
            (Regular, "opaque/sub/old", ""),
            (Regular, "again", "old"),
            (Regular, "usr/bin/sh", "shell"),
            (Symlink, "bin", "/usr/bin"),
            (Symlink, "sbin", "usr/../usr/bin"),
            (Regular, "becomes/file", ""),
        ],
    );
    sandbox.run("gzip <a.tar >lower");
    make_archive(
        &sandbox,
        &[
            (Regular, "opaque/sub/new", ""),
            (Regular, "opaque/.wh..wh..opq", ""),
            (Regular, "again", "new"),
            (Regular, ".wh.again", ""),
            (Regular, "./.wh.gone", ""),
            (Regular, "never/.wh.there", ""),
            (Regular, "bin/ls", ""),
            (Directory, "sbin", ""),
            (Regular, "sbin/.wh..wh..opq", ""),
            (Link, "becomes", "usr/bin/sh"),
        ],
    );
    assert_eq!(
        listing(&sandbox, "--tar lower --tar a.tar"),
        "again becomes bin opaque opaque/sub opaque/sub/new sbin usr usr/bin usr/bin/ls usr/bin/sh"
    );
    assert_eq!(sandbox.run("simplefs cat i again becomes"), "newshell");
    sandbox.refused_harmlessly(
        "mkfs.simplefs -f --tar lower --tar missing i",
        "missing: no such",
        "i",
    );

    make_archive(&sandbox, &[(Regular, ".wh.file", "")]);
    assert_eq!(listing(&sandbox, "--tar a.tar"), ".wh.file");
    make_archive(&sandbox, &[(Symlink, "loop", "loop"), (Regular, "loop/file", "")]);
    sandbox.refused("mkfs.simplefs -f --tar a.tar i", "leads to no directory");
}

#[test]
fn exclude_leaves_out_the_same_from_a_directory_and_an_archive() {
    let mut sandbox = Sandbox::new();
    sandbox.drop_privileges();
    sandbox.run(
        "mkdir -p tree/{tmp,var/tmp,.git} && cd tree && touch {tmp,var/tmp,.git}/f var/b.o
        echo text >a.o && ln a.o kept && tar --sort=name -cf ../a.tar .",
    );
    for (patterns, expected) in [
        ("--exclude '*.o' --exclude .git/", "kept tmp tmp/f var var/tmp var/tmp/f"),
        ("--exclude '/tmp/*' --exclude '.*'", "a.o kept tmp var var/b.o var/tmp var/tmp/f"),
        ("--exclude tmp/f --exclude ./.git --exclude mp", "a.o kept tmp var var/b.o var/tmp"),
    ] {
        for source in ["--tar a.tar", "-d tree"] {
            assert_eq!(listing(&sandbox, &format!("{source} {patterns}")), expected);
            assert_eq!(sandbox.run("simplefs cat i kept"), "text\n");
        }
    }
    sandbox.run("chmod 0 tree/var; mkfs.simplefs -f -d tree --exclude var i; chmod 755 tree/var");
    sandbox.refused("mkfs.simplefs -f -d tree --exclude / i", "write a name or a wildcard");
    sandbox.refused("mkfs.simplefs -f --exclude x i", "required");
}

#[test]
fn one_file_system_leaves_mount_points_empty() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir -p tree/{mounted,plain} && touch tree/plain/file");
    sandbox.refused("mkfs.simplefs --one-file-system --tar a.tar i", "cannot be used with");
    if sandbox.run("unshare -rm mount -t tmpfs none tree/mounted || echo no") == "no\n" {
        return eprintln!("skipped: this machine allows no private mounts");
    }
    sandbox.run(
        "unshare -rm sh -ec 'mount -t tmpfs none tree/mounted; touch tree/mounted/file
        mkfs.simplefs -d tree all; mkfs.simplefs --one-file-system -d tree one'",
    );
    assert_eq!(sandbox.run("simplefs ls all mounted"), "file\n");
    assert_eq!(sandbox.run("simplefs ls -R one"), "mounted\nplain\nplain/file\n");
}

#[test]
fn free_leaves_room_that_can_be_used() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && touch tree/{1..3000} && mkfs.simplefs -d tree --free 10M i");
    assert!((2560..3072).contains(&sandbox.info("i", "available_blocks")));
    assert!(sandbox.info("i", "free_inodes") >= 640);
    sandbox.write("file", noise(10 << 20, 1));
    sandbox.run("simplefs put i file && simplefs cat i file | cmp - file");
    sandbox.refused("mkfs.simplefs -d tree --free 10M small 8M", "fit in 8 MiB with 10 MiB free");
    sandbox.refused("mkfs.simplefs -d tree --free 15E huge", "maximum");
}

#[test]
fn the_advice_on_packing_again_works() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && mkfs.simplefs -d tree i && head -c 3M /dev/zero >tree/new");
    let said = sandbox.refused_harmlessly("mkfs.simplefs -f -d tree i", "remove the image", "i");
    assert!(!said.contains("leave the size out"), "{said}");
    sandbox.refused("rm i && mkfs.simplefs -d tree i 1M", "leave the size out");
    sandbox.run("mkfs.simplefs -d tree i");
}
