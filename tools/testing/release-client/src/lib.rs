// SPDX-License-Identifier: GPL-2.0

//! A caller of the crates of simplefs 1.0, written against that release's public items alone.
//!
//! If a change stops this from compiling or passing, it breaks such callers too. Mend the change,
//! and leave this crate as it is.
//!
//! Most of it is in `tests/client/`. This part is for the tools' tests, which can give it a volume
//! from today's mkfs.

use simplefs_engine::engine::{Change, InodeNumber, NewInode, Result, View};
use simplefs_host::{open_image, Access, Allocate, Contents, Image, Names};
use std::path::Path;

/// Changes each file in the root of an image in every way that `simplefs-host` offers, and clones
/// it to `NAME.clone`. `files` are their names and contents, which this keeps up to date.
///
/// Panics if a file ever reads otherwise, or if a snapshot taken before does not keep it.
pub fn edit_image(path: &Path, files: &mut [(String, Vec<u8>)]) -> Result {
    let volume = open_image(path, Access::Write).unwrap();
    let root = volume.inode(View::Live, InodeNumber::ROOT)?;
    let unchanged = &Change::default();
    for (name, expected) in files {
        let file = volume.inode(View::Live, volume.resolve(View::Live, name.as_bytes(), false)?)?;
        let original = expected.clone();
        volume.create_snapshot(name.as_bytes(), simplefs_host::now())?;
        let compare = |expected: &[u8]| {
            let mut found = vec![0; expected.len() + 1];
            assert_eq!(volume.read_at(&file, 0, &mut found), Ok(expected.len()), "{name}");
            assert!(found[..expected.len()] == *expected, "{name}");
        };
        compare(expected);
        let has_data = volume.next_data(&file, 0)?.is_some();
        assert_eq!(has_data, !expected.is_empty(), "{name}");

        let regular = NewInode { mode: 0o100_644, ..NewInode::default() };
        let clone = volume.create(&root, format!("{name}.clone").as_bytes(), &regular)?;
        if has_data {
            volume.clone_bytes(&file, 0..expected.len() as u64, &clone, 0)?;
        }
        for (offset, length, byte) in [(1, 2, 1), (4090, 9000, 2), (5000, 10, 3), (70_000, 1, 4)] {
            assert_eq!(volume.write_and_sync(&file, offset as u64, &vec![byte; length])?, length);
            expected.resize(expected.len().max(offset + length), 0);
            expected[offset..][..length].fill(byte);
            compare(expected);
        }
        volume.allocate(&file, 4095..8200, Allocate::Punch, unchanged)?;
        volume.allocate(&file, 2..4, Allocate::Zero { keep_size: true }, unchanged)?;
        expected[4095..8200].fill(0);
        expected[2..4].fill(0);
        for size in [9000, 20_000] {
            volume.truncate(&file, size, unchanged)?;
            expected.resize(size as usize, 0);
            compare(expected);
        }
        volume.release(&file)?;
        volume.release(&clone)?;
        let before = View::Snapshot(volume.open_snapshot(name.as_bytes())?);
        assert!(read(&volume, before, name)? == original, "{name} in its snapshot");
    }
    volume.stop_writing()
}

fn read(volume: &Image, view: View, name: &str) -> Result<Vec<u8>> {
    let file = volume.inode(view, volume.resolve(view, name.as_bytes(), false)?)?;
    let mut bytes = vec![0; file.attributes().size as usize];
    volume.read_at(&file, 0, &mut bytes).map(|_| bytes)
}
