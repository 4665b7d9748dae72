// SPDX-License-Identifier: GPL-2.0

//! Finds where a disk's partitions lie, so that a volume at an offset stays within its own.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const PROTECTIVE: u8 = 0xee;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
/// Bounds the work on a damaged table.
const MAX_PARTITIONS: u64 = 1024;

/// The bytes of each partition in a GPT or DOS table. Empty if the disk has neither.
pub(crate) fn partitions(disk: &File) -> Vec<Range<u64>> {
    let sector = rustix::fs::ioctl_blksszget(disk).map_or(512, u64::from);
    let mut found = Vec::new();
    for (kind, bytes) in dos_entries(disk, 0, sector) {
        match kind {
            PROTECTIVE => {
                // An image does not say what size of sector it was made for.
                let table = [512, 4096].into_iter().find_map(|sector| gpt(disk, sector));
                return table.unwrap_or_else(|| vec![bytes]);
            }
            _ if EXTENDED.contains(&kind) => found.extend(logical(disk, bytes.start, sector)),
            _ => found.push(bytes),
        }
    }
    found
}

fn read<const N: usize>(disk: &File, offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    disk.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

fn number(little_endian: &[u8]) -> u64 {
    little_endian.iter().rev().fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

/// The type and bytes of each entry in use in the DOS table at `offset`, as it gives them.
fn dos_entries(disk: &File, offset: u64, sector: u64) -> Vec<(u8, Range<u64>)> {
    let Some([table @ .., 0x55, 0xaa]) = read::<66>(disk, offset + 446) else { return Vec::new() };
    // A filesystem's boot sector ends in the same way, but has code here.
    if table.chunks(16).any(|entry| entry[0] & 0x7f != 0) {
        return Vec::new();
    }
    let entries = table.chunks(16).map(|entry| {
        let start = number(&entry[8..12]) * sector;
        (entry[4], start..start + number(&entry[12..]) * sector)
    });
    entries.filter(|(_, bytes)| !bytes.is_empty()).collect()
}

/// The partitions within the extended one at `first`. Each has a table that leads to the next.
fn logical(disk: &File, first: u64, sector: u64) -> Vec<Range<u64>> {
    let (mut found, mut next) = (Vec::new(), Some(first));
    for _ in 0..MAX_PARTITIONS {
        let Some(table) = next.take() else { break };
        for (kind, bytes) in dos_entries(disk, table, sector) {
            match EXTENDED.contains(&kind) {
                true => next = Some(first + bytes.start),
                false => found.push(table + bytes.start..table + bytes.end),
            }
        }
    }
    found
}

fn gpt(disk: &File, sector: u64) -> Option<Vec<Range<u64>>> {
    let header = read::<92>(disk, sector).filter(|header| header.starts_with(b"EFI PART"))?;
    let table = number(&header[72..80]).checked_mul(sector)?;
    let (count, entry_size) = (number(&header[80..84]), number(&header[84..88]));
    let entry = |index: u64| {
        let entry = read::<48>(disk, table.checked_add(index * entry_size)?)?;
        let (kind, first, last) = (&entry[..16], number(&entry[32..40]), number(&entry[40..]));
        let bytes = first.checked_mul(sector)?..last.checked_add(1)?.checked_mul(sector)?;
        (!crate::is_zero(kind) && !bytes.is_empty()).then_some(bytes)
    };
    Some((0..count.min(MAX_PARTITIONS)).filter_map(entry).collect())
}
