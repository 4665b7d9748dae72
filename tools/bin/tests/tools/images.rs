// SPDX-License-Identifier: GPL-2.0

//! `simplefs info`, `ls`, `cat`, `extract`, `put` and `probe`.

use crate::sandbox::{noise, Sandbox, UUID};
use crate::trees::{assert_holds_varied, assert_same, make_varied};
use simplefs_engine::engine::{InodeNumber, NewInode, Timestamp, View};
use simplefs_host::{open_image, Access, Contents};

/// Has the image `i`, packed from `tree`.
fn with_small_image() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run(
        "umask 022 && mkdir -p tree/dir/sub && echo hello >tree/dir/file && cd tree
        ln -s /dir absolute && ln -s ../../../dir/file dir/up && ln -s loop loop
        touch -d @86400 dir/file && mkfs.simplefs --all-root -d . ../i 4M",
    );
    sandbox
}

#[test]
fn ls_lists_in_each_style() {
    let sandbox = with_small_image();
    assert_eq!(sandbox.run("simplefs ls i"), "absolute\ndir\nloop\n");
    assert_eq!(sandbox.run("simplefs ls i absolute/"), "file\nsub\nup\n");
    assert_eq!(sandbox.run("simplefs ls -R i"), "absolute\ndir\ndir/file\ndir/sub\ndir/up\nloop\n");
    assert_eq!(
        sandbox.run("simplefs ls -l i /dir/file"),
        "-rw-r--r--   1     0     0          6 1970-01-02 00:00:00 /dir/file\n"
    );
    assert!(sandbox.run("simplefs ls -l i absolute").ends_with("absolute -> /dir\n"));
    assert_eq!(sandbox.json("simplefs ls --json i dir")[1]["type"], "directory");
    assert_eq!(sandbox.run("simplefs ls --json i dir/sub"), "[]\n");
}

#[test]
fn cat_follows_links_within_the_image() {
    let sandbox = with_small_image();
    assert_eq!(
        sandbox.run("simplefs cat i absolute/file dir/up /../dir/sub/../file"),
        "hello\n".repeat(3)
    );
    sandbox.refused("simplefs cat i loop", "too many levels");
    sandbox.refused("simplefs cat i dir", "is a directory");
    sandbox.refused("simplefs cat i dir/file/", "not a directory");
    sandbox.refused("simplefs cat i missing", "missing: no such file in the image");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && truncate -s 10M tree/file && mkfs.simplefs -d tree i");
    assert_eq!(sandbox.run("simplefs cat i file | head -c 1"), "\0");
}

#[test]
fn names_stay_text() {
    let sandbox = Sandbox::new();
    sandbox.run(r"mkdir tree && ln -s $'\a' tree/$'a\e[2J\n\xff' && mkfs.simplefs -d tree i");
    assert!(sandbox.run("simplefs ls -l i").ends_with(" a\\x1b[2J\\x0a\\xff -> \\x07\n"));
    assert_eq!(sandbox.json("simplefs ls --json i")[0]["name"], r"a\x1b[2J\x0a\xff");
}

#[test]
fn reading_sees_the_journal_and_writes_nothing() {
    let sandbox = with_small_image();
    assert_eq!(sandbox.json("simplefs info --json i")["journal_needs_replay"], false);
    {
        let volume = open_image(&sandbox.path("i"), Access::Write).unwrap();
        let root = volume.inode(View::Live, InodeNumber::ROOT).unwrap();
        let (target, xattrs, now) = (&[][..], &[][..], Timestamp(0));
        let new =
            NewInode { mode: 0o100_644, uid: 0, gid: 0, device: 0, flags: 0, target, xattrs, now };
        let file = volume.create(&root, b"late", &new).unwrap();
        volume.write_and_sync(&file, 0, b"only in the journal").unwrap();
    }
    let before = sandbox.read("i");
    assert_eq!(sandbox.run("simplefs cat i late"), "only in the journal");
    assert_eq!(sandbox.json("simplefs info --json i")["journal_needs_replay"], true);
    sandbox.run("simplefs ls -lR i && simplefs extract i out && simplefs snapshot list i");
    assert!(sandbox.read("i") == before);
}

#[test]
fn what_is_no_sound_image_is_explained() {
    let sandbox = with_small_image();
    sandbox.run("head -c 2M i >cut && head -c 2M /dev/zero >zeros && touch empty");
    for command in ["info", "ls", "snapshot list"] {
        sandbox.refused(&format!("simplefs {command} cut"), "truncated");
        sandbox.refused(&format!("simplefs {command} zeros"), "not a simplefs volume");
        sandbox.refused(&format!("simplefs {command} empty"), "not a simplefs volume");
        sandbox.refused(&format!("simplefs {command} missing"), "no such file");
    }
    sandbox.refused("simplefs ls tree", "is a directory");
}

#[test]
fn extract_takes_chosen_paths_and_replaces_only_when_forced() {
    let sandbox = with_small_image();
    sandbox.run("mkdir out && echo mine >out/file");
    sandbox.refused_harmlessly("simplefs extract i out dir/file dir/sub", "--force", "out/file");
    assert_eq!(
        sandbox.run("simplefs extract -f i out /dir/file && cat out/file && ls out"),
        "hello\nfile\nsub\n"
    );
}

#[test]
fn extract_follows_no_link_out_of_its_directory() {
    let sandbox = with_small_image();
    sandbox.run("mkdir -p outside one two/dir && ln -s ../outside one/dir && ln -s ../../outside/x two/dir/file");
    for destination in ["one", "two"] {
        sandbox.refused(&format!("simplefs extract i {destination}"), "exists already");
        sandbox.run(&format!("simplefs extract --force i {destination}"));
        assert_eq!(sandbox.read(&format!("{destination}/dir/file")), b"hello\n");
    }
    assert_eq!(sandbox.run("ls -A outside"), "");
}

#[test]
fn extract_without_root_fills_closed_directories_and_drops_setuid() {
    let mut sandbox = Sandbox::new();
    sandbox.drop_privileges();
    sandbox.run(
        "mkdir -p tree/closed && echo x >tree/closed/file && ln tree/closed/file tree/link
        tar -C tree --mode=4400 -c closed link | mkfs.simplefs --tar - i && simplefs extract i out",
    );
    assert_eq!(sandbox.run("stat -c '%a %h' out/link"), "400 2\n");
    assert_eq!(sandbox.run("chmod u+wx out/closed && cat out/closed/file"), "x\n");
}

#[test]
fn put_keeps_everything_and_can_be_repeated() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    sandbox.run("mkfs.simplefs i 32M && simplefs put i tree /copy && simplefs extract i out copy");
    assert_same(&sandbox, "tree", "out/copy");
    let free = sandbox.info("i", "free_inodes");
    sandbox.run("simplefs put i tree/. copy");
    assert_eq!(sandbox.info("i", "free_inodes"), free);
    sandbox.check("i");
    sandbox.run("rm -r out && simplefs extract i out copy && mkfs.simplefs -d out/copy again");
    sandbox.run("cd out/copy && find . -type d -exec touch -r {} ../../tree/{} ';'");
    assert_holds_varied(&sandbox, "again");
}

#[test]
fn put_chooses_names_as_cp_does() {
    let sandbox = with_small_image();
    sandbox.run("echo new >file && simplefs put i file && simplefs put i file absolute && simplefs put i file dir/other");
    assert_eq!(sandbox.run("simplefs cat i file dir/file dir/other"), "new\n".repeat(3));
    sandbox.refused("simplefs put i file missing/", "missing/: no such file");
    sandbox.refused("simplefs put i file dir/file/x", "not a directory");
    sandbox.refused("simplefs put i tree file", "has a file or link of that name");
    sandbox.refused("touch dir && simplefs put i dir", "has a directory of that name");
    sandbox.refused_harmlessly("simplefs put i missing", "missing: no such file", "i");
    sandbox.refused_harmlessly("simplefs put i i", "into itself", "i");
    sandbox.check("i");
}

#[test]
fn put_on_a_full_volume_keeps_the_old_file() {
    let sandbox = with_small_image();
    let free = sandbox.info("i", "free_blocks");
    sandbox.write("large", noise(5 << 20, 6));
    sandbox.refused("simplefs put i large dir/file", "no space left");
    assert_eq!(
        sandbox.run("simplefs cat i dir/file && simplefs ls i dir"),
        "hello\nfile\nsub\nup\n"
    );
    assert_eq!(sandbox.info("i", "free_blocks"), free);
    sandbox.check("i");
}

#[test]
fn probe_speaks_to_udev() {
    let sandbox = Sandbox::new();
    let said =
        sandbox.run(&format!("mkfs.simplefs -q -U {UUID} -L 'é a/b' i 1M && simplefs probe i"));
    let uuid = format!("ID_FS_UUID_ENC={UUID}");
    for line in ["ID_FS_TYPE=simplefs", &uuid, "ID_FS_LABEL=é_a_b", r"ID_FS_LABEL_ENC=é\x20a\x2fb"]
    {
        assert!(said.lines().any(|said| said == line), "{line} in {said}");
    }
    sandbox.refused("truncate -s 1M zeros && simplefs probe zeros", "not a simplefs volume");
}
