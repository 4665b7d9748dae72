// SPDX-License-Identifier: GPL-2.0

//! Recognises what a device held before.

use simplefs_engine::engine::format::{BODY, SIGNATURE};
use simplefs_host::FileDevice;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy)]
enum At {
    Start(u64),
    /// This far before the device's size, rounded down to the alignment that follows.
    End(u64, u64),
}
use At::{End, Start};

/// The more telling come first: FAT, for one, also ends its first sector like a DOS label.
const SIGNATURES: &[(&str, At, &[u8])] = &[
    ("a simplefs filesystem", Start(BODY.start as u64), &SIGNATURE),
    ("a volume of the C teaching filesystem also called simplefs", Start(0), b"\xce\xad\xde\0"),
    ("an XFS filesystem", Start(0), b"XFSB"),
    ("a SquashFS filesystem", Start(0), b"hsqs"),
    ("a LUKS encrypted volume", Start(0), b"LUKS\xba\xbe"),
    ("a QCOW disk image", Start(0), b"QFI\xfb"),
    ("an NTFS filesystem", Start(3), b"NTFS    "),
    ("an exFAT filesystem", Start(3), b"EXFAT   "),
    ("a FAT filesystem", Start(54), b"FAT1"),
    ("a FAT filesystem", Start(82), b"FAT32   "),
    ("an LVM physical volume", Start(512), b"LABELONE"),
    ("an EROFS filesystem", Start(KIB), b"\xe2\xe1\xf5\xe0"),
    ("an F2FS filesystem", Start(KIB), b"\x10\x20\xf5\xf2"),
    ("an ext2, ext3 or ext4 filesystem", Start(KIB + 56), b"\x53\xef"),
    ("a swap area", Start(4 * KIB - 10), b"SWAPSPACE2"),
    ("an ISO 9660 filesystem", Start(32 * KIB + 1), b"CD001"),
    ("a UDF filesystem", Start(32 * KIB + 1), b"BEA01"),
    ("a btrfs filesystem", Start(64 * KIB + 64), b"_BHRfS_M"),
    ("a RAID member", Start(0), RAID),
    ("a RAID member", Start(4 * KIB), RAID),
    ("a RAID member", End(8 * KIB, 4 * KIB), RAID),
    ("a RAID member", End(64 * KIB, 64 * KIB), RAID),
    ("a GPT partition table", Start(512), b"EFI PART"),
    ("a GPT partition table", Start(4 * KIB), b"EFI PART"),
    ("a DOS partition table", Start(510), b"\x55\xaa"),
];
const RAID: &[u8] = b"\xfc\x4e\x2b\xa9";

/// Spare copies. Alone they are no reason to refuse, but a repair tool would believe them.
const BACKUPS: &[(At, &[u8])] = &[
    (End(4 * KIB - BODY.start as u64, 4 * KIB), &SIGNATURE),
    (End(512, 512), b"EFI PART"),
    (End(4 * KIB, 4 * KIB), b"EFI PART"),
    (Start(64 * MIB + 64), b"_BHRfS_M"),
    (Start(256 * KIB * MIB + 64), b"_BHRfS_M"),
];

fn find(device: &FileDevice, at: At, magic: &[u8]) -> Option<Range<u64>> {
    let offset = match at {
        Start(offset) => offset,
        End(back, alignment) => (device.bytes() / alignment * alignment).checked_sub(back)?,
    };
    let mut found = vec![0; magic.len()];
    let bytes = Some(offset..offset + magic.len() as u64).filter(|it| it.end <= device.bytes())?;
    device.file().read_exact_at(&mut found, device.offset() + offset).ok()?;
    (found == magic).then_some(bytes)
}

/// Names the filesystem or partition table on a device, if it has one.
pub fn identify(device: &FileDevice, path: &Path) -> Option<String> {
    let known = SIGNATURES.iter().find(|(_, at, magic)| find(device, *at, magic).is_some());
    known.map(|(name, ..)| name.to_string()).or_else(|| ask_blkid(device, path))
}

/// util-linux knows a hundred rarer formats, but a container may lack it.
fn ask_blkid(device: &FileDevice, path: &Path) -> Option<String> {
    let part = [format!("--offset={}", device.offset()), format!("--size={}", device.bytes())];
    let output = ["blkid", "/sbin/blkid"].into_iter().find_map(|program| {
        let mut blkid = Command::new(program);
        if device.offset() > 0 {
            blkid.args(&part);
        }
        blkid.args(["-p", "-o", "value", "-s", "TYPE", "-s", "PTTYPE", "--"]).arg(path);
        blkid.stdin(Stdio::null()).output().ok()
    })?;
    let kind = String::from_utf8_lossy(&output.stdout).lines().next()?.to_owned();
    (output.status.success() && !kind.contains(' ')).then(|| format!("data of type {kind}"))
}

/// The bytes to zero so that nothing recognises the old contents of a device whose first `volume`
/// bytes are being formatted.
pub(crate) fn to_wipe(device: &FileDevice, volume: u64) -> Vec<Range<u64>> {
    // Formats keep their signatures near the ends. The furthest in is LUKS2's second header.
    let head = 0..volume.min(4 * MIB + 4 * KIB);
    let tail = volume.saturating_sub(2 * MIB).max(head.end)..volume;
    let all = SIGNATURES.iter().map(|&(_, at, magic)| (at, magic)).chain(BACKUPS.iter().copied());
    [head, tail].into_iter().chain(all.filter_map(|(at, magic)| find(device, at, magic))).collect()
}
