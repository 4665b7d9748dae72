// SPDX-License-Identifier: GPL-2.0

//! `mkfs.simplefs --tar`.

use crate::sandbox::{noise, Sandbox};
use crate::trees::{assert_holds_varied, make_varied};
use tar::{Builder, EntryType, Header};

const PAX: &str = "tar -C tree --format=pax --xattrs --acls --numeric-owner --sparse";

/// Writes `a.tar`. A member is its type, its name, and its contents or link target.
pub fn make_archive(sandbox: &Sandbox, members: &[(EntryType, &str, &str)]) {
    let mut archive = Builder::new(Vec::new());
    for &(kind, name, text) in members {
        let mut header = Header::new_ustar();
        let is_link = kind.is_symlink() || kind.is_hard_link();
        let (link, contents) = if is_link { (text, "") } else { ("", text) };
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.as_old_mut().linkname[..link.len()].copy_from_slice(link.as_bytes());
        header.set_entry_type(kind);
        header.set_size(contents.len() as u64);
        header.set_mode(0o700);
        header.set_uid(0);
        header.set_gid(0);
        header.set_cksum();
        archive.append(&header, contents.as_bytes()).unwrap();
    }
    sandbox.write("a.tar", archive.into_inner().unwrap());
}

#[test]
fn pax_keeps_everything_in_each_sparse_format() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    for version in ["0.0", "0.1", "1.0"] {
        sandbox.run(&format!("{PAX} --sparse-version={version} -cf a.tar ."));
        sandbox.run("rm -f i && mkfs.simplefs --tar a.tar i");
        assert_holds_varied(&sandbox, "i");
    }
}

#[test]
fn acls_come_from_their_text_alone() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    sandbox.run(&format!("{PAX} --xattrs-exclude='system.*' -cf a.tar ."));
    sandbox.run("! grep -q posix_acl a.tar && mkfs.simplefs --tar a.tar i");
    assert_holds_varied(&sandbox, "i");
}

#[test]
fn compressed_and_piped_archives_give_the_same_image() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    sandbox.run(&format!(
        "{PAX} -cf a.tar . && (head -c 999 a.tar | gzip; tail -c +1000 a.tar | gzip -1) >a.gz"
    ));
    let archive = sandbox.read("a.tar");
    let frames = archive.chunks(1 << 20).flat_map(|part| zstd::encode_all(part, 1).unwrap());
    sandbox.write("a.zst", frames.collect::<Vec<_>>());
    let pack = format!("SOURCE_DATE_EPOCH=1 mkfs.simplefs -U {}", crate::sandbox::UUID);
    sandbox.run(&format!("{pack} --tar a.tar expected"));
    for name in ["a.tar", "a.gz", "a.zst"] {
        sandbox.run(&format!(
            "{pack} --tar {name} named && {pack} --tar - redirected <{name}
            cat {name} | {pack} --tar - piped
            for image in named redirected piped; do cmp expected $image; rm $image; done"
        ));
    }
}

#[test]
fn older_formats_keep_what_they_can_hold() {
    let sandbox = Sandbox::new();
    sandbox.run(
        "mkdir -p tree/d && echo text >tree/d/file && ln tree/d/file tree/hard && ln -s d tree/soft
        find tree -exec touch -h -d @1000000000 {} +",
    );
    let compare = |options: &str| {
        sandbox
            .run(&format!("rm -rf i out && tar -C tree {options} -c . | mkfs.simplefs --tar - i"));
        sandbox.run("simplefs extract i out");
        crate::trees::assert_same(&sandbox, "tree", "out");
    };
    compare("--format=v7");
    sandbox.run("long=tree/d/$(printf %090d 0) && mkdir $long && touch -d @1 $long/$(printf %090d 0) $long tree/d");
    compare("--format=ustar");
    sandbox.run(
        "cd tree && ln -s $(printf %0300d 0) $(printf %0200d 0)
        for n in {1..40}; do echo $n | dd of=sparse bs=8K seek=$((n * 3)) status=none; done
        touch -h -d @-86400 * .",
    );
    compare("--format=gnu --sparse --label=volume");
}

#[test]
fn later_members_replace_earlier_ones_and_parents_are_implied() {
    use EntryType::{Directory, Link, Regular};
    let sandbox = Sandbox::new();
    make_archive(
        &sandbox,
        &[
            (Regular, "/a/b/file", "old"),
            (Link, "link", "./a/b/file"),
            (Regular, "a//b/./file", "new"),
            (Directory, "a/", ""),
        ],
    );
    sandbox.run("mkfs.simplefs --tar a.tar i");
    assert_eq!(sandbox.run("simplefs cat i a/b/file link"), "newold");
    let files = sandbox.json("simplefs ls -R --json i");
    assert_eq!([&files[0]["mode"], &files[1]["mode"]], ["0700", "0755"]);
    sandbox.check("i");
}

#[test]
fn impossible_members_are_named() {
    use EntryType::{Link, Regular, Symlink, XHeader};
    let sandbox = Sandbox::new();
    let long = format!("310 path={}\n", "x".repeat(300));
    let file = (Regular, "file", "");
    let cases: [(&[_], _); 9] = [
        (&[(Regular, "../file", "")], "../file: '..' could lead outside"),
        (&[(Link, "link", "../file")], "link: '..' could lead outside"),
        (&[(Symlink, "up", ".."), (Regular, "up/file", "")], "up is a file or symbolic link"),
        (&[(Link, "link", "missing")], "a hard link to missing"),
        (&[(Symlink, "link", "")], "target is 1 to 4095 bytes"),
        (&[(Regular, ".", "")], "not a directory"),
        (&[(XHeader, "x", &long), file], "name is too long"),
        (&[(XHeader, "x", "99 path=x\n"), file], "pax record is malformed"),
        (&[(EntryType::new(b'M'), "part", "")], "part: members of type 'M'"),
    ];
    for (members, reason) in cases {
        make_archive(&sandbox, members);
        sandbox.refused("mkfs.simplefs --tar a.tar i", reason);
        assert!(!sandbox.path("i").exists());
    }
}

#[test]
fn a_truncated_or_foreign_archive_is_named() {
    let sandbox = Sandbox::new();
    sandbox.write("file", noise(10240, 5));
    sandbox.run("tar -cf a.tar file && gzip -k a.tar && mkfs.simplefs i 1M");
    let refused = |script: &str, reason| sandbox.refused_harmlessly(script, reason, "i");
    // Within the header, after it, and within the contents.
    for length in [300, 512, 5000, 10751] {
        sandbox.run(&format!("head -c {length} a.tar >cut.tar"));
        assert!(refused("mkfs.simplefs -f --tar cut.tar i", "truncated").contains("cut.tar"));
        refused("cat cut.tar | mkfs.simplefs -f --tar - i", "truncated");
    }
    refused("head -c -4 a.tar.gz | mkfs.simplefs -f --tar - i", "truncated");
    sandbox.write("a.zst", zstd::encode_all(&sandbox.read("a.tar")[..], 1).unwrap());
    refused("head -c -4 a.zst | mkfs.simplefs -f --tar - i", "truncated");
    refused("mkfs.simplefs -f --tar file i", "file: this is not a tar archive");
    refused(": | mkfs.simplefs -f --tar - i", "empty");
    refused(r"printf '\xfd7zXZ\0' | mkfs.simplefs -f --tar - i", "xz -dc");
    refused("mkfs.simplefs -f --tar bin i", "pack it with -d");
    refused("mkfs.simplefs -f --tar missing i", "missing: no such file");
    sandbox.refused_harmlessly("mkfs.simplefs -f --tar a.tar a.tar 1M", "also the target", "a.tar");
}

#[test]
fn a_missing_end_marker_is_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.run("echo text >file && tar -cf a.tar file && head -c 1024 a.tar >cut.tar");
    for source in ["cat cut.tar", "gzip <cut.tar"] {
        let said = sandbox.run(&format!("{source} | mkfs.simplefs -qf --tar - i 2>&1"));
        assert!(said.contains("warning: standard input: it has no end marker"), "{said}");
        assert_eq!(sandbox.run("simplefs cat i file"), "text\n");
    }
    assert_eq!(sandbox.run("mkfs.simplefs -qf --tar a.tar i 2>&1"), "");
    let said = sandbox.run("(head -c 1536 a.tar; cat a.tar) | mkfs.simplefs -qf --tar - i 2>&1");
    assert!(said.contains("lone block of zeros"), "{said}");
}

#[test]
fn bsdtar_keeps_everything_in_either_form_of_attribute() {
    let sandbox = Sandbox::new();
    make_varied(&sandbox);
    sandbox.run("setfattr -n 'user.two words' -v c tree/a/1");
    for form in ["ALL", "LIBARCHIVE"] {
        sandbox.run(&format!(
            "rm -f i && touch -h -d @-86400 tree/dangling
            LC_ALL=C bsdtar --format pax --options xattrheader={form} -cf a.tar -C tree .
            mkfs.simplefs --tar a.tar i"
        ));
        assert_holds_varied(&sandbox, "i");
    }
}

#[test]
fn compressed_archives_may_be_padded_with_zeros_and_nothing_else() {
    let sandbox = Sandbox::new();
    sandbox.run("echo text >file");
    for compression in ["--gzip", "--zstd", "--xz"] {
        sandbox
            .run(&format!("bsdtar {compression} -cf - file | cat >a && head -c 512 /dev/zero >>a"));
        assert_eq!(
            sandbox.run("mkfs.simplefs -qf --tar a i 2>&1 && simplefs cat i file"),
            "text\n"
        );
        let garbage = "(cat a; echo this is not compressed) | mkfs.simplefs -f --tar - i";
        sandbox.refused_harmlessly(garbage, "damaged", "i");
    }
}

#[test]
fn the_oddities_that_gnu_tar_accepts_give_its_tree() {
    use EntryType::{Directory, Link, Regular, Symlink, XHeader};
    let sandbox = Sandbox::new();
    make_archive(
        &sandbox,
        &[
            (EntryType::new(b'X'), "x", "16 path=solaris\n"),
            (Regular, "short", "1"),
            (XHeader, "x", "16 path=ignored\n"),
            (XHeader, "x", "18 uid=4294967295\n"),
            (Regular, "nobody", "2"),
            (Directory, "real", ""),
            (Symlink, "link", "real"),
            (Regular, "link/file", "3"),
            (Link, "hard", "link/file"),
        ],
    );
    let mut signed = Header::new_ustar();
    signed.set_path("é").unwrap();
    signed.set_cksum();
    let sum = format!("{:06o}\0 ", signed.cksum().unwrap() - 2 * 256);
    signed.as_old_mut().cksum.copy_from_slice(sum.as_bytes());
    sandbox.write("a.tar", [&signed.as_bytes()[..], &sandbox.read("a.tar")].concat());
    assert!(sandbox.run("mkfs.simplefs -q --tar a.tar i 2>&1").contains("nobody: its uid is -1"));
    assert_eq!(
        sandbox.run("simplefs ls -R i"),
        "hard\nlink\nnobody\nreal\nreal/file\nsolaris\né\n"
    );
    assert_eq!(sandbox.run("simplefs cat i solaris nobody hard"), "123");
}

#[test]
fn the_advice_on_an_unknown_name_in_an_acl_works() {
    let sandbox = Sandbox::new();
    // As if the archive came from a machine that calls the user otherwise.
    let pack = |archiver: &str| {
        format!("{archiver} -cf - file | sed s/user:daemon:/user:webapp:/ | mkfs.simplefs -qf --tar - i")
    };
    sandbox.run("touch file && setfacl -m u:daemon:r file");
    sandbox.refused(
        &pack("tar --acls --numeric-owner"),
        "--xattrs in place of --acls, or with bsdtar",
    );
    for archiver in ["tar --xattrs", "bsdtar"] {
        sandbox.run(&format!("{} && simplefs extract -f i out", pack(archiver)));
        assert_eq!(sandbox.run("getfacl -c out/file"), sandbox.run("getfacl -c file"));
    }
}
