// SPDX-License-Identifier: GPL-2.0

//! Packing keeps what it was given: on a used card, under fakeroot, and while the source changes.

use crate::sandbox::{noise, Sandbox};
use rustix::fs::{fadvise, seek, Advice, SeekFrom};
use simplefs_engine::engine::Timestamp;
use simplefs_pack::{Content, Tree};
use std::fs::File;

/// Writes `card` as bmaptool would: only what the image `i` maps, over old contents.
fn flash(sandbox: &Sandbox) -> Vec<u8> {
    let (image, file) = (sandbox.read("i"), File::open(sandbox.path("i")).unwrap());
    // An unwritten extent passes for data while its pages are cached.
    fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    let mut card = vec![0xff; image.len()];
    let mut end = 0;
    while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
        end = seek(&file, SeekFrom::Hole(start)).unwrap();
        let mapped = start as usize..end as usize;
        card[mapped.clone()].copy_from_slice(&image[mapped]);
    }
    sandbox.write("card", &card);
    card
}

#[test]
fn flashing_only_the_mapped_blocks_loses_nothing() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && head -c 16K /dev/zero >later");
    sandbox.write("tree/firmware", [noise(100_000, 1), vec![0; 3 << 20], noise(4, 2)].concat());
    for before in [":", "fallocate -l 16M i", "head -c 16M /dev/zero >i"] {
        sandbox.run(&format!(
            "rm -f i; {before}; mkfs.simplefs -K -d tree i 16M
            simplefs snapshot create i first && simplefs put i later"
        ));
        let card = flash(&sandbox);
        sandbox.check("card");
        sandbox.run("simplefs cat card firmware later | cmp - <(cat tree/firmware later)");
        let regions = &sandbox.json("simplefs info --json i")["regions"];
        let journal = regions.as_array().unwrap().iter().find(|it| it["name"] == "journal");
        let bytes = |field: &str| journal.unwrap()[field].as_u64().unwrap() as usize * 4096;
        let journal = bytes("start")..bytes("start") + bytes("blocks");
        assert!(card[journal.clone()] == sandbox.read("i")[journal], "{before}");
    }
}

#[test]
fn fakeroot_sees_packing_and_extracting() {
    let mut sandbox = Sandbox::new();
    sandbox.drop_privileges();
    sandbox.write(
        "script",
        "cd tree && chown 7:42 su && chmod 4755 su && mknod null c 1 3 && chown -h 5:6 link
        setcap cap_net_raw+ep ping && setfattr -n security.selinux -v label ping && cd ..
        mkfs.simplefs -q -d tree packed && mkfs.simplefs -q put 4M && simplefs put put tree/.
        for image in packed put; do
            simplefs extract -f $image out && cd out
            stat -c '%n %u:%g %a %t,%T %F' su null link && getcap ping
            getfattr --only-values -n security.selinux ping && getfattr --only-values -n user.real su
            echo && cd ..
        done",
    );
    let seen = sandbox.run(
        "umask 022 && mkdir tree && echo x | tee tree/su >tree/ping && ln -s su tree/link
        setfattr -n user.real -v ', older' tree/su && fakeroot bash -e script",
    );
    let expected = "su 7:42 4755 0,0 regular file\nnull 0:0 644 1,3 character special file\n\
        link 5:6 777 0,0 symbolic link\nping cap_net_raw=ep\nlabel, older\n";
    assert_eq!(seen, expected.repeat(2));
}

fn read_file(tree: &Tree) -> Result<Vec<u8>, String> {
    let file = tree.nodes.iter().find_map(|node| match &node.content {
        Content::File(file) => Some(file),
        _ => None,
    });
    let mut bytes = vec![0; file.unwrap().size as usize];
    file.unwrap().read(0, &mut bytes).map(|()| bytes).map_err(|error| error.to_string())
}

#[test]
fn a_file_that_changes_after_it_was_found_is_named() {
    let sandbox = Sandbox::new();
    let read_after = |change: &str| {
        // The pause outlasts a tick of the kernel's clock.
        sandbox.run(
            "rm -rf tree && mkdir tree && echo old >tree/f && touch -d @1 tree/f && sleep 0.02",
        );
        let tree = Tree::scan(&sandbox.path("tree"), &sandbox.path("i")).unwrap();
        sandbox.run(&format!("cd tree && {change}"));
        read_file(&tree)
    };
    for change in [
        "echo longer >n && mv n f",
        "echo new >n && touch -r f n && mv n f",
        "echo new >f && touch -d @1 f",
        "echo more >>f",
        "truncate -s 1 f",
        "rm f",
        "rm f && mkdir f",
        "rm f && mkfifo f",
        "mv f g && ln -s g f",
        "cd .. && rm -r tree && touch tree",
    ] {
        let said = read_after(change).expect_err(change);
        assert!(said.contains("tree/f: it changed while"), "{change}: {said}");
    }
    assert_eq!(read_after("cat f && ln f ../link && touch other").unwrap(), b"old\n");
}

#[test]
fn an_archive_that_is_rewritten_after_it_was_listed_is_named() {
    let sandbox = Sandbox::new();
    sandbox.run("echo old >f && tar -cf a.tar f && touch -d @1 a.tar");
    let tree = Tree::unpack(&sandbox.path("a.tar"), &sandbox.path(""), Timestamp(0)).unwrap();
    assert_eq!(read_file(&tree).unwrap(), b"old\n");
    sandbox.run("echo new >f && tar -cf a.tar f");
    assert!(read_file(&tree).unwrap_err().contains("a.tar: it changed while"));
}
