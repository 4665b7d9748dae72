// SPDX-License-Identifier: GPL-2.0

//! `simplefs mkdir` and `rm`, and what `put` makes of links and pipes.

use crate::sandbox::{noise, Sandbox};
use crate::trees::{assert_same, make_varied};
use crate::writer::Writer;
use simplefs_engine::engine::Change;

#[test]
fn mkdir_makes_what_a_mounted_volume_would() {
    let sandbox = Sandbox::new();
    sandbox.run(
        "umask 022 && mkdir -p tree/shared && chmod g+s tree/shared && ln -s shared tree/link
        setfacl -d -m u:10:rwx tree/shared && touch tree/file && mkfs.simplefs -d tree i 2M
        simplefs mkdir -p i link/a//b/ /shared && simplefs extract i out && mkdir -p tree/link/a/b",
    );
    let describe = |top| sandbox.run(&format!("cd {top} && getfacl -R shared | grep -v '^# [og]'"));
    assert_eq!(describe("out"), describe("tree"));

    sandbox.run("simplefs mkdir -p -m 1777 --owner 7:8 i var/tmp");
    let made = sandbox.json("simplefs ls --json i var")[0].clone();
    assert_eq!(format!("{} {} {}", made["mode"], made["uid"], made["gid"]), r#""1777" 7 8"#);
    assert!(sandbox.run("simplefs ls -l i | grep var").starts_with("drwxr-xr-x   3     0     0"));
    sandbox.refused("simplefs mkdir i var", "var: it exists already");
    sandbox.refused("simplefs mkdir -p i file/x", "file: the image has a file");
    sandbox.refused("simplefs mkdir -m 999 i x", "octal");
    sandbox.refused("simplefs mkdir i x/y later", "x/y: its parent is not in the image; use -p");
    sandbox.run("simplefs ls i later");
    sandbox.check("i");
}

#[test]
fn rm_gives_everything_back_and_spares_snapshots() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    sandbox.run("mkfs.simplefs i 16M");
    let free = || ["free_blocks", "free_inodes"].map(|field| sandbox.info("i", field));
    let before = free();
    sandbox
        .run("simplefs put i tree && simplefs snapshot create i old && simplefs rm -r i tree/a/");
    assert_eq!(sandbox.run("simplefs cat i tree/linked"), "short\n");
    sandbox.run("simplefs rm -r i /tree && simplefs extract --snapshot old i out");
    assert_same(&sandbox, "tree", "out/tree");
    sandbox.check("i");
    sandbox.run("simplefs snapshot delete i old");
    assert_eq!(free(), before);
}

#[test]
fn rm_takes_only_what_it_is_told_to() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir -p t/d && touch t/d/f t/g && ln -s d t/link && mkfs.simplefs -d t i");
    for (arguments, reason) in [
        ("d", "use -r"),
        ("-r /", "cannot be removed"),
        ("-r d/..", "cannot be removed"),
        ("-r link/", "is a symbolic link"),
        ("g/", "not a directory"),
        ("missing g", "missing: no such file"),
    ] {
        sandbox.refused(&format!("simplefs rm i {arguments}"), reason);
    }
    assert_eq!(sandbox.run("simplefs rm -rf i missing link && simplefs ls -R i"), "d\nd/f\n");
}

#[test]
fn rm_frees_a_full_volume_but_no_immutable_file() {
    let sandbox = Sandbox::new();
    let writer = Writer::new(&sandbox, "2M");
    let immutable =
        Change { flags: Some(rustix::fs::IFlags::IMMUTABLE.bits()), ..Change::default() };
    writer.volume.set_attributes(&writer.create("fixed", b"kept"), &immutable).unwrap();
    let large = writer.create("large", b"");
    simplefs_host::Contents::write_all_at(&writer.volume, &large, 0, &noise(2 << 20, 1))
        .unwrap_err();
    writer.commit();
    drop((large, writer));
    sandbox.refused("simplefs rm i fixed large", "fixed: it or its directory is immutable");
    assert_eq!(sandbox.run("simplefs ls i && simplefs cat i fixed"), "fixed\nkept");
    assert!(sandbox.info("i", "available_blocks") > 256);
    sandbox.check("i");
}

#[test]
fn put_copies_a_link_as_a_link_and_a_pipe_as_a_file() {
    let sandbox = Sandbox::new();
    sandbox.run(
        "mkfs.simplefs i 4M && mkdir dir && echo host >dir/file
        ln -s dir present && ln -s missing absent && ln -s i image
        for link in present absent image; do simplefs put i $link; done
        simplefs put i present/ followed
        echo one | simplefs put i /dev/stdin 1 && simplefs put i <(echo two) 2
        simplefs put i /dev/stdin 3 <dir/file && simplefs put i <(:) 4",
    );
    for (name, target) in [("present", "dir"), ("absent", "missing"), ("image", "i")] {
        assert_eq!(sandbox.json(&format!("simplefs ls --json i {name}"))[0]["target"], target);
    }
    assert_eq!(sandbox.run("simplefs cat i followed/file 1 2 3 4"), "host\none\ntwo\nhost\n");
    sandbox.refused("simplefs put i <(echo nameless)", "give the new file's whole path");
}
