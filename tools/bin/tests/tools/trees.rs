// SPDX-License-Identifier: GPL-2.0

//! A tree with one of everything, and a way to compare trees.

use crate::sandbox::{is_root, noise, Sandbox};
use rustix::fs::{lgetxattr, llistxattr, lsetxattr, XattrFlags};
use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Owner rwx, user 10 rw- (whose number is a newline), group r--, mask rwx, others ---.
fn acl() -> Vec<u8> {
    let entries: [(u32, u32, u32); 5] =
        [(1, 7, !0), (2, 6, 10), (4, 4, !0), (16, 7, !0), (32, 0, !0)];
    let words = entries.into_iter().flat_map(|(tag, allowed, id)| [tag | (allowed << 16), id]);
    [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
}

/// Makes the directory `tree`. Owners and devices are varied only if the tests run as root.
pub fn make_varied(sandbox: &Sandbox) {
    sandbox.run(
        r#"mkdir -p tree/{empty,many,shared,a/b/c} && cd tree
        touch many/file{1..400} $'not\xffutf8' $'line\nbreak' $(printf %0255d 0) nothing
        echo short >a/b/c/short && ln a/b/c/short linked && ln linked a/linked
        ln -s a/b/c/short relative && ln -s /nowhere dangling && ln -s $(printf %04000d 0) long
        mkfifo fifo && truncate -s 1M hole"#,
    );
    for size in [1, 4095, 4096, 4097, 3_000_001] {
        sandbox.write(&format!("tree/a/{size}"), noise(size, size as u64));
    }
    let sparse = File::create(sandbox.path("tree/sparse")).unwrap();
    for piece in 1..40 {
        sparse.write_all_at(&noise(5000, piece), piece * 70_000).unwrap();
    }
    sparse.set_len(4_000_000).unwrap();

    let set = |path: &str, name: &str, value: &[u8]| {
        lsetxattr(sandbox.path(path), name, value, XattrFlags::empty()).unwrap();
    };
    set("tree", "user.top", b"root");
    set("tree/linked", "user.binary=%", b"a\nb\0\xff");
    set("tree/a/1", "user.large", &noise(2000, 0));
    set("tree/a/4096", "system.posix_acl_access", &acl());
    set("tree/shared", "system.posix_acl_default", &acl());
    // Only root gets these back from `simplefs extract`.
    if is_root() {
        sandbox.run(
            "cd tree && mknod null c 1 3 && mknod disk b 259 70000 && chmod 4751 a/4097
            chown -h 4000000000:123456 a/4095 dangling && chown 1:2 a",
        );
        set("tree/relative", "trusted.on_link", b"yes");
    }
    sandbox.run(
        "cd tree && chmod 1777 empty && chmod 2750 shared && chmod 750 .
        touch -h -d '1960-01-02 03:04:05.25' dangling && touch -d '2037-01-01 0:0:0.123456789' a",
    );
}

/// A line for each path, of everything that packing and extracting must keep.
pub fn manifest(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut lines = BTreeMap::new();
    let mut first_names = HashMap::new();
    let mut pending = vec![top.to_owned()];
    while let Some(path) = pending.pop() {
        let name = path.strip_prefix(top).unwrap().to_owned();
        let status = path.symlink_metadata().unwrap();
        let mut contents = DefaultHasher::new();
        if status.is_dir() {
            let mut children: Vec<_> =
                path.read_dir().unwrap().map(|e| e.unwrap().path()).collect();
            children.sort();
            pending.extend(children);
        } else if status.is_file() {
            fs::read(&path).unwrap().hash(&mut contents);
        }
        let line = format!(
            "{:o} {}:{} time {}.{} device {} same as {:?} to {:?} contents {:x} {:?}",
            status.mode(),
            status.uid(),
            status.gid(),
            status.mtime(),
            status.mtime_nsec(),
            status.rdev(),
            first_names.entry(status.ino()).or_insert(name.clone()),
            path.read_link().ok(),
            contents.finish(),
            xattrs(&path),
        );
        lines.insert(name, line);
    }
    lines
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut buffer = [0; 4096];
    let length = llistxattr(path, &mut buffer[..]).unwrap();
    let names = String::from_utf8(buffer[..length].to_vec()).unwrap();
    let value = |name: &str| {
        let length = lgetxattr(path, name, &mut buffer[..]).unwrap();
        (name.to_owned(), buffer[..length].to_vec())
    };
    // The host's security module labels files as it sees fit.
    names.split_terminator('\0').filter(|name| !name.starts_with("security.")).map(value).collect()
}

#[track_caller]
pub fn assert_same(sandbox: &Sandbox, original: &str, copy: &str) {
    let [original, copy] = [original, copy].map(|name| manifest(&sandbox.path(name)));
    for path in original.keys().chain(copy.keys()) {
        assert_eq!(original.get(path), copy.get(path), "{path:?}");
    }
}

/// Checks that `image` is sound and unpacks to the same as `tree`, holes included.
#[track_caller]
pub fn assert_holds_varied(sandbox: &Sandbox, image: &str) {
    sandbox.check(image);
    sandbox.run(&format!("rm -rf out && simplefs extract {image} out"));
    assert_same(sandbox, "tree", "out");
    let allocated = |path: &str| {
        sandbox.json(&format!("simplefs ls --json {image} {path}"))[0]["allocated"]
            .as_u64()
            .unwrap()
    };
    assert_eq!(allocated("hole"), 0);
    assert!(allocated("sparse") < 500_000);
    assert!(sandbox.path("out/sparse").metadata().unwrap().blocks() < 1000);
}
