// SPDX-License-Identifier: GPL-2.0

//! `mkfs.simplefs -d`.

use crate::sandbox::{noise, Sandbox, UUID};
use crate::trees::{assert_holds_varied, make_varied};
use simplefs_engine::engine::{FileBlock, Target, View};
use simplefs_host::{open_image, Access, Names};
use std::os::unix::fs::FileExt;

#[test]
fn keeps_everything_at_each_inode_size() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    for size in [128, 256, 1024] {
        sandbox.run(&format!("mkfs.simplefs -I {size} -d tree i{size}"));
        assert_holds_varied(&sandbox, &format!("i{size}"));
    }
}

#[test]
fn overwrites_random_bytes_without_showing_any() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    sandbox.write("i", noise(16 << 20, 2));
    sandbox.run("mkfs.simplefs -K -d tree i");
    assert_holds_varied(&sandbox, "i");
}

#[test]
fn hard_links_are_one_inode() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && echo x >tree/a && ln tree/a tree/b && ln tree/a outside");
    let files = sandbox.json("mkfs.simplefs -q -d tree i && simplefs ls --json i");
    assert_eq!(files[0]["inode"], files[1]["inode"]);
    assert_eq!(files[0]["links"], 2);
    assert_eq!(sandbox.info("i", "inodes") - sandbox.info("i", "free_inodes"), 2);
}

#[test]
fn all_root_takes_every_file() {
    let mut sandbox = Sandbox::new();
    sandbox.drop_privileges();
    sandbox.run("mkdir tree && touch tree/file && mkfs.simplefs -d tree own");
    assert_ne!(sandbox.json("simplefs ls --json own")[0]["uid"], 0);
    let file = &sandbox.json("mkfs.simplefs -q --all-root -d tree i && simplefs ls --json i")[0];
    assert_eq!([&file["uid"], &file["gid"]], [0, 0]);
}

#[test]
fn the_same_tree_gives_the_same_bytes() {
    let sandbox = Sandbox::new();
    sandbox.run(&format!(
        "mkdir one two
        for n in {{1..200}}; do echo $n >one/$n; done
        for n in {{200..1}}; do echo $n >two/$n; done
        ln one/1 one/link && ln two/1 two/link && touch -d @1000.5 one/7 two/7 && touch -a two/7
        export SOURCE_DATE_EPOCH=1700000000
        mkfs.simplefs -U {UUID} -d one a.img && mkfs.simplefs -U {UUID} -d two b.img
        tar -C two --format=pax -c . | mkfs.simplefs -U {UUID} --tar - c.img
        head -c $(stat -c %s a.img) /dev/urandom >d.img && mkfs.simplefs -f -U {UUID} -d two d.img
        cmp a.img b.img && cmp a.img c.img && cmp a.img d.img"
    ));
    let mtime =
        |name| sandbox.json(&format!("simplefs ls --json a.img {name}"))[0]["mtime"].clone();
    assert_eq!(mtime("7"), "1970-01-01T00:16:40.500000000Z");
    assert_eq!(mtime("8"), "2023-11-14T22:13:20.000000000Z");
}

#[test]
fn offsets_beyond_4_gib_keep_their_data() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree");
    let file = std::fs::File::create(sandbox.path("tree/huge")).unwrap();
    let offsets = [0, (2 << 30) - 2, (4 << 30) - 2, 9 << 30];
    offsets.iter().for_each(|&offset| file.write_all_at(b"mark", offset).unwrap());
    sandbox.run("mkfs.simplefs -d tree i && simplefs extract i out");
    let copy = std::fs::File::open(sandbox.path("out/huge")).unwrap();
    for offset in offsets {
        let mut found = [0; 4];
        copy.read_exact_at(&mut found, offset).unwrap();
        assert_eq!(&found, b"mark");
    }
}

#[test]
fn a_large_file_is_streamed_into_one_piece_of_a_tight_image() {
    let sandbox = Sandbox::new();
    sandbox.run(
        "mkdir tree && touch tree/{a,z}{1..300} && echo small | tee tree/a1 >tree/z1
        head -c 150M <(yes 0123456789) >tree/large
        ulimit -d 65536
        mkfs.simplefs -d tree i && simplefs cat i large | cmp - tree/large",
    );
    assert!(sandbox.info("i", "available_blocks") * 25 < sandbox.info("i", "blocks"));
    let volume = open_image(&sandbox.path("i"), Access::Read).unwrap();
    let file =
        volume.inode(View::Live, volume.resolve(View::Live, b"large", false).unwrap()).unwrap();
    let address =
        |block| match volume.map(&file, FileBlock(block)..FileBlock(block + 1)).unwrap().target {
            Target::Written(address) => address,
            other => panic!("{other:?}"),
        };
    assert!((0..150 * 256).all(|block| address(block) == address(0) + block));
}

#[test]
fn more_files_than_usual_get_more_inodes() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && touch tree/{1..3000} && mkfs.simplefs -d tree i 4M");
    assert_eq!(sandbox.run("simplefs ls i").lines().count(), 3000);
    sandbox.check("i");
    sandbox.refused("mkfs.simplefs -N 100 -d tree few", "needs 3001 inodes");
    sandbox.refused("mkfs.simplefs -I 1024 -d tree small 1M", "does not fit");
}

#[test]
fn a_tree_that_does_not_fit_says_what_would() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && mkfs.simplefs i 2M");
    sandbox.write("tree/large", noise(5 << 20, 3));
    let said =
        sandbox.refused_harmlessly("mkfs.simplefs -f -d tree i", "does not fit in 2 MiB", "i");
    let needed = said.split("it needs ").nth(1).unwrap().split(' ').next().unwrap();
    assert!((6..=7).contains(&needed.parse::<u32>().unwrap()), "{said}");
    sandbox.run(&format!("mkfs.simplefs -f -d tree i {needed}M"));
    sandbox.refused("mkfs.simplefs -d tree new 2M", "does not fit");
    assert!(!sandbox.path("new").exists());
}

#[test]
fn a_bad_source_is_named_before_anything_is_overwritten() {
    let mut sandbox = Sandbox::new();
    sandbox.drop_privileges();
    sandbox.run("mkfs.simplefs i 2M && mkdir -p tree/closed && echo x >tree/secret");
    let pack = "mkfs.simplefs -f -d tree i";
    sandbox.refused_harmlessly(&format!("chmod 0 tree/secret; {pack}"), "tree/secret: cannot", "i");
    sandbox.run("rm -f tree/secret && chmod 0 tree/closed");
    sandbox.refused_harmlessly(pack, "tree/closed: cannot read", "i");
    sandbox.run("chmod 755 tree/closed");
    sandbox.refused_harmlessly("mkfs.simplefs -f -d missing i", "no such file or directory", "i");
    sandbox.refused_harmlessly("mkfs.simplefs -f -d i i", "not a directory", "i");
}

#[test]
fn a_run_that_fails_while_writing_leaves_no_volume() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && mkfs.simplefs i 16M");
    sandbox.write("tree/large", noise(8 << 20, 4));
    sandbox.refused("trap '' XFSZ && ulimit -f 6000 && mkfs.simplefs -f -d tree i", "cannot write");
    sandbox.refused("simplefs ls i", "not a simplefs volume");
}

#[test]
fn an_image_inside_the_tree_is_left_out() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && touch tree/file && mkfs.simplefs -d tree tree/i");
    assert!(sandbox.run("mkfs.simplefs -f -d tree tree/i 2>&1").contains("left out"));
    assert_eq!(sandbox.run("simplefs ls tree/i"), "file\n");
}
