// SPDX-License-Identifier: GPL-2.0

//! `--offset`.

use crate::sandbox::{noise, Sandbox};

const MIB: usize = 1 << 20;

/// Has `disk`: noise, with this table. Its partitions must include one of 4 MiB at 4 MiB.
fn with_disk(table: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("disk", noise(12 * MIB, 1));
    sandbox.write("table", table);
    sandbox.run("sfdisk -q --no-tell-kernel disk <table && mkdir tree && echo text >tree/file");
    sandbox
}

const GPT: &str = "label: gpt\n1M,1M\n4M,4M\n8M,1M\n";

#[test]
fn every_tool_stays_within_the_partition() {
    for table in [GPT, "1M,1M\n4M,4M\n8M,1M\n", "1M,10M,5\n2M,1M\n4M,4M\n9M,1M\n"] {
        let sandbox = with_disk(table);
        let before = sandbox.read("disk");
        let said = sandbox.run(
            "at='--offset 4M disk'
            mkfs.simplefs -q -d tree $at && simplefs snapshot create $at first
            simplefs mkdir $at d && simplefs put $at tree/file d && simplefs rm $at file
            simplefs snapshot diff $at first && simplefs cat $at d/file
            simplefs snapshot rollback $at first && simplefs ls $at && simplefs extract $at out
            for command in info log map probe 'snapshot list'; do simplefs $command $at >&2; done
            simplefs snapshot delete $at first
            dd if=/dev/zero of=disk bs=4K seek=1024 count=1 conv=notrunc status=none
            fsck.simplefs -y $at >&2 || [ $? = 1 ]
            dd if=disk of=part bs=4M skip=1 count=1 status=none",
        );
        assert_eq!(said, "added   /d\nadded   /d/file\nremoved /file\ntext\nfile\n");
        let after = sandbox.read("disk");
        assert!(after[..4 * MIB] == before[..4 * MIB] && after[8 * MIB..] == before[8 * MIB..]);
        assert_eq!(sandbox.info("part", "blocks"), 1024);
        assert_eq!(sandbox.run("simplefs cat part file"), "text\n");
        sandbox.check("part");
    }
}

#[test]
fn mkfs_refuses_what_would_reach_another_partition() {
    let sandbox = with_disk(GPT);
    sandbox.run("mkfs.simplefs --offset 4M disk && head -c 5M /dev/zero >tree/large");
    for (arguments, reason) in [
        ("--offset 4M disk", "contains a simplefs filesystem"),
        ("-f --offset 4M disk 5M", "the partition holds only 4 MiB"),
        ("-f --offset 4M -d tree disk", "use a larger partition"),
        ("-f --offset 8192 disk 1M", "one of these: 1048576, 4194304, 8388608"),
        ("-f --offset 5M disk 1M", "no partition starts"),
        ("-f --offset 2M disk", "no partition starts"),
        ("-f --offset 2M disk 3M", "no partition starts"),
        ("-f --offset 11M disk 1M", "no partition starts"),
    ] {
        sandbox.refused_harmlessly(&format!("mkfs.simplefs {arguments}"), reason, "disk");
    }
    sandbox.run("mkfs.simplefs --offset 2M disk 2M && fsck.simplefs -n --offset 4M disk");
    sandbox.refused("simplefs ls --offset 1G disk", "before the offset");
    sandbox.refused("simplefs snapshot list --offset 1M tree", "--offset is for an image");
}

#[test]
fn without_a_table_only_the_volume_changes_and_the_image_never_shrinks() {
    let sandbox = Sandbox::new();
    for offset in [0, 32_256] {
        // A volume that follows has signatures that mkfs would otherwise wipe.
        sandbox.write("disk", noise(6 * MIB, 2));
        sandbox.run("mkfs.simplefs --offset 3M disk");
        let before = sandbox.read("disk");
        sandbox.run(&format!("mkfs.simplefs --offset {offset} disk 2M"));
        let (after, end) = (sandbox.read("disk"), offset + 2 * MIB);
        assert!(after[..offset] == before[..offset] && after[end..] == before[end..]);
        sandbox.check(&format!("--offset {offset} disk"));
    }
    sandbox.run("mkfs.simplefs --offset 1M new 2M && fsck.simplefs -n --offset 1M new");
    assert_eq!(sandbox.read("new").len(), 3 * MIB);
}
