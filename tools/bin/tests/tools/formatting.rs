// SPDX-License-Identifier: GPL-2.0

//! Empty volumes, and what mkfs refuses.

use crate::sandbox::{noise, Sandbox, UUID};
use simplefs_host::{Access, FileDevice};
use std::os::unix::fs::MetadataExt;

#[test]
fn prints_the_layout_and_stores_the_options() {
    let sandbox = Sandbox::new();
    let said = sandbox.run(&format!("mkfs.simplefs -L 'my disk' -U {UUID} -I 512 -N 1000 i 64m"));
    for expected in ["my disk", UUID, "64 MiB", "inode store", "block bitmap", "journal", "data"] {
        assert!(said.contains(expected), "{expected} in {said}");
    }
    assert_eq!(sandbox.path("i").metadata().unwrap().len(), 64 << 20);
    assert_eq!([sandbox.info("i", "inodes"), sandbox.info("i", "inode_size")], [1000, 512]);
    sandbox.check("i");
    assert_eq!(sandbox.run("mkfs.simplefs -q -f i"), "");
    assert_ne!(sandbox.json("simplefs info --json i")["uuid"], UUID);
    assert!(sandbox.run("mkfs.simplefs --version").starts_with("mkfs.simplefs "));
}

#[test]
fn the_minimum_and_odd_sizes_work() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "contents");
    for size in [1 << 20, (1 << 20) + 1, 5_000_001] {
        sandbox.run(&format!("mkfs.simplefs i{size} {size} && simplefs put i{size} file"));
        assert_eq!(sandbox.run(&format!("simplefs cat i{size} file")), "contents");
        sandbox.check(&format!("i{size}"));
    }
}

#[test]
fn a_small_volume_is_not_eaten_by_overhead() {
    let sandbox = Sandbox::new();
    sandbox.run("mkfs.simplefs -N 32768 -I 128 -J 1M i 256M");
    assert!(sandbox.info("i", "inodes") >= 32768);
    assert!(sandbox.info("i", "available_blocks") >= 250 * 256);
}

#[test]
fn the_defaults_leave_as_much_room_as_ext4() {
    let sandbox = Sandbox::new();
    // Mostly just below the sizes at which ext4 takes a larger journal or fewer inodes.
    for size in ["8M", "127M", "511M", "1023M", "2047M", "15G", "31G"] {
        let ext4 = sandbox.run(&format!(
            "rm -f e i && mkfs.simplefs -q i {size}
            mkfs.ext4 -q -b 4096 -E lazy_journal_init=1 e {size} && dumpe2fs -h e"
        ));
        let field = |name| -> u64 {
            ext4.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
        };
        // A mounted ext4 keeps these from everybody, even root.
        let reserved = (field("Block count:") / 50).min(4096);
        assert!(
            sandbox.info("i", "available_blocks") >= field("Free blocks:") - reserved,
            "{size}"
        );
        assert!(sandbox.info("i", "free_inodes") >= field("Free inodes:"), "{size}");
    }
}

#[test]
fn a_terabyte_needs_little_memory_and_few_writes() {
    let sandbox = Sandbox::new();
    sandbox.run("ulimit -d 65536 && mkfs.simplefs i 1T");
    let journal = 128 << 20;
    assert!(sandbox.path("i").metadata().unwrap().blocks() * 512 < journal + (4 << 20));
    assert!(sandbox.info("i", "available_blocks") > 250_000_000);
}

#[test]
fn random_bytes_are_formatted_with_or_without_discarding() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir tree && touch tree/{1..100}");
    for option in ["", "-K"] {
        sandbox.write("i", noise(16 << 20, 1));
        sandbox.run(&format!("mkfs.simplefs {option} i && simplefs put i tree"));
        assert_eq!(sandbox.run("simplefs ls i tree").lines().count(), 100);
        sandbox.check("i");
    }
}

#[test]
fn the_same_uuid_revives_nothing() {
    let sandbox = Sandbox::new();
    let format = format!("mkfs.simplefs -f -K -U {UUID} i 64M");
    sandbox.run(&format!("{format} && simplefs put i bin && {format}"));
    assert_eq!(sandbox.run("simplefs ls i"), "");
    sandbox.check("i");
}

#[test]
fn nonsense_creates_nothing() {
    let sandbox = Sandbox::new();
    let long_label = format!("-L {} i 1M", "x".repeat(65));
    for (arguments, reason) in [
        ("i", "add its size"),
        ("missing/i 1M", "directory is missing"),
        ("bin 1M", "is a directory"),
        ("i 1048575", "1048576"),
        ("i 0", "minimum"),
        ("i 12Q", "such as 512M"),
        ("i 2E", "maximum"),
        ("i 99999999999999999999", "smaller size"),
        (&long_label, "at most 64 bytes"),
        ("-L $'a\\tb' i 1M", "control characters"),
        ("-U 1234 i 1M", "write a UUID"),
        ("-I 100 i 1M", "128, 256"),
        ("-N 0 i 1M", "positive"),
        ("-N 100000 i 1M", "fewer inodes"),
        ("-J 4K i 1M", "journal must be between"),
        ("-J 2M i 1M", "smaller journal"),
        ("-d bin --tar x i 1M", "cannot be used with"),
    ] {
        sandbox.refused(&format!("mkfs.simplefs {arguments}"), reason);
        assert!(!sandbox.path("i").exists(), "{arguments}");
    }
    sandbox.refused("SOURCE_DATE_EPOCH=soon mkfs.simplefs i 1M", "seconds since 1970");
    sandbox.refused("mkfifo fifo && mkfs.simplefs fifo 1M", "special file");
    sandbox.refused("touch empty && mkfs.simplefs empty", "the file is empty");
    sandbox.refused("trap '' XFSZ && ulimit -f 100 && mkfs.simplefs i 1M", "smaller size");
    assert!(!sandbox.path("i").exists());
}

#[test]
fn other_contents_need_force_and_are_then_wiped() {
    let sandbox = Sandbox::new();
    for (offset, magic, name) in [
        (1080, &b"\x53\xef"[..], "ext4"),
        (65600, b"_BHRfS_M", "btrfs"),
        (32769, b"CD001", "ISO 9660"),
        (510, b"\x55\xaa", "partition table"),
        (0, b"\xce\xad\xde\0", "teaching"),
        ((16 << 20) - 8192, b"\xfc\x4e\x2b\xa9", "RAID"),
    ] {
        let mut image = vec![0; 16 << 20];
        image[offset..][..magic.len()].copy_from_slice(magic);
        sandbox.write("i", image);
        assert!(sandbox.refused_harmlessly("mkfs.simplefs i 2M", name, "i").contains("-f"));
        sandbox.refused_harmlessly("mkfs.simplefs -f i 1K", "minimum", "i");
        sandbox.run("mkfs.simplefs -f -K i");
        assert_ne!(&sandbox.read("i")[offset..][..magic.len()], magic);
    }
    sandbox.refused_harmlessly("mkfs.simplefs i", "a simplefs filesystem", "i");
}

#[test]
fn an_image_in_use_is_refused_even_with_force() {
    let sandbox = Sandbox::new();
    sandbox.run("mkfs.simplefs i 1M");
    let reader = FileDevice::open(&sandbox.path("i"), Access::Read).unwrap();
    sandbox.refused_harmlessly("mkfs.simplefs -f i", "another simplefs tool", "i");
    sandbox.refused_harmlessly("simplefs put i bin", "another simplefs tool", "i");
    sandbox.run("simplefs ls i");
    drop(reader);

    let file = std::fs::File::options().write(true).open(sandbox.path("i")).unwrap();
    rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::LockExclusive).unwrap();
    sandbox.refused("mkfs.simplefs -f i", "virtual machine");
}

#[test]
fn a_count_of_blocks_is_not_taken_for_bytes() {
    let sandbox = Sandbox::new();
    sandbox.run("truncate -s 2G i");
    // Of 4 KiB, of 1 KiB, of 1 KiB for half of the image, and of sectors.
    for count in [524_288, 2_097_152, 1_048_576, 4_194_304] {
        sandbox.refused(&format!("mkfs.simplefs -f i {count}"), "a count of blocks");
        assert_eq!(sandbox.path("i").metadata().unwrap().len(), 2 << 30);
    }
    for (size, blocks) in [("2097152K", 524_288), ("2097152B", 512), ("1048576", 256)] {
        sandbox.run(&format!("mkfs.simplefs -f i {size}"));
        assert_eq!(sandbox.info("i", "blocks"), blocks);
    }
}
