// SPDX-License-Identifier: GPL-2.0

//! The undo file: what each block held before fsck changed it, and what fsck put there.
//!
//! After a mark come records, each durable before the write that it tells of. A record is the
//! block's address (8), whether its old contents follow (8), a CRC32C of each sector that is about
//! to be written (32), the old contents if any, and a CRC32C of all that (4).
//!
//! fsck or an undo may stop anywhere, so an image is unchanged if each sector holds what it did at
//! first or something that fsck wrote. Whoever else writes to a volume changes the journal's header
//! or its first frame, which the file always has.

use super::{addresses, boxed};
use crate::disk::AnyHost;
use anyhow::{bail, ensure, Context};
use simplefs_engine::engine::format::Field;
use simplefs_engine::engine::{Block, BlockNumber, Platform, BLOCK_SIZE};
use simplefs_host::{escape_path, Device};
use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const MARK: &[u8; 16] = b"simplefs undo 1\n";
const SECTOR: usize = 512;
const SECTORS: usize = BLOCK_SIZE / SECTOR;
const HEAD: usize = 16 + SECTORS * u32::SIZE;

type Sums = [u32; SECTORS];

fn crc(bytes: &[u8]) -> u32 {
    AnyHost::crc32c(!0, bytes)
}

fn sums(block: &[u8]) -> Sums {
    std::array::from_fn(|sector| crc(&block[sector * SECTOR..][..SECTOR]))
}

/// Where a repair saves each block before it changes it. [`undo`] puts them back.
#[derive(Debug)]
pub struct UndoFile {
    file: File,
    saved: HashSet<BlockNumber>,
}

impl UndoFile {
    /// Makes a new file that only its owner can read. An existing one is refused.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let create = || -> io::Result<File> {
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
            file.write_all(MARK)?;
            file.sync_all()?;
            let directory = path.parent().filter(|own| *own != Path::new(""));
            File::open(directory.unwrap_or(Path::new(".")))?.sync_all().map(|()| file)
        };
        let name = escape_path(path);
        match create() {
            Ok(file) => Ok(Self { file, saved: HashSet::new() }),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{name}: exists, and may undo an earlier repair; name a new undo file")
            }
            Err(error) => bail!("{name}: {error}; put the undo file where it can be written"),
        }
    }

    /// Durably notes that the blocks from `first` on hold `old`, and are about to hold `new`.
    pub(super) fn save(&mut self, first: BlockNumber, old: &[u8], new: &[u8]) -> io::Result<()> {
        let mut records = Vec::new();
        let blocks = old.chunks_exact(BLOCK_SIZE).zip(new.chunks_exact(BLOCK_SIZE));
        for (at, (old, new)) in addresses(first).zip(blocks) {
            let (start, is_first) = (records.len(), self.saved.insert(at));
            records.extend([at.0, is_first.into()].iter().flat_map(Field::encode));
            records.extend(sums(new).iter().flat_map(Field::encode));
            records.extend_from_slice(if is_first { old } else { &[] });
            records.extend(crc(&records[start..]).encode());
        }
        self.file.write_all(&records).and_then(|()| self.file.sync_data()).map_err(|error| {
            io::Error::new(error.kind(), format!("its undo file cannot be written: {error}"))
        })
    }
}

/// One block's past.
struct Saved {
    original: Box<Block>,
    /// Of the original, and of everything that fsck has written there.
    versions: Vec<Sums>,
}

/// Reads the next record into `saved`. Returns false at the end, or at a torn record.
fn read_record(file: &mut impl Read, saved: &mut BTreeMap<BlockNumber, Saved>) -> io::Result<bool> {
    let mut record = Vec::new();
    file.take(HEAD as u64).read_to_end(&mut record)?;
    let has_original = u64::at(&record, 8) == Some(1);
    let length = HEAD + if has_original { BLOCK_SIZE } else { 0 };
    file.take((length + u32::SIZE - HEAD) as u64).read_to_end(&mut record)?;
    if u32::at(&record, length).is_none_or(|stored| stored != crc(&record[..length])) {
        return Ok(false);
    }
    let at = BlockNumber::at(&record, 0).unwrap_or_default();
    if has_original {
        let original = boxed(&record[HEAD..]);
        saved.insert(at, Saved { versions: vec![sums(&original[..])], original });
    }
    let new = std::array::from_fn(|sector| u32::at(&record, 16 + sector * 4).unwrap_or(0));
    Ok(saved.get_mut(&at).map(|own| own.versions.push(new)).is_some())
}

fn read_file(path: &Path) -> anyhow::Result<BTreeMap<BlockNumber, Saved>> {
    let (mut file, mut mark) = (BufReader::new(File::open(path)?), Vec::new());
    file.by_ref().take(MARK.len() as u64).read_to_end(&mut mark)?;
    ensure!(mark == MARK, "not an undo file; name the one that fsck.simplefs --undo made");
    let mut saved = BTreeMap::new();
    while read_record(&mut file, &mut saved)? {}
    Ok(saved)
}

/// Puts back what a repair saved in the undo file at `path`. Returns how many blocks that changed.
///
/// Refuses, without writing, a device that has changed since. Can be run again if interrupted.
pub fn undo(device: impl Device, path: &Path) -> anyhow::Result<u64> {
    let saved = read_file(path).with_context(|| escape_path(path))?;
    let mut changed = Vec::new();
    for (&at, Saved { original, versions }) in &saved {
        ensure!(at.0 < device.blocks(), "it has no block {at}; the undo file is another image's");
        let mut block = [0; BLOCK_SIZE];
        // A bad sector tells nothing, and holds nothing that could be lost.
        if device.read(at, &mut block).is_ok() {
            let is_known = |(sector, sum)| versions.iter().any(|own: &Sums| own[sector] == sum);
            ensure!(
                sums(&block).into_iter().enumerate().all(is_known),
                "block {at} has changed since the repair, or the undo file is damaged or another \
                 image's; undoing would damage the volume, so nothing was written"
            );
            if block == **original {
                continue;
            }
        }
        changed.push((at, original));
    }
    for (at, original) in &changed {
        device.write(*at, &original[..]).with_context(|| format!("writing at block {at}"))?;
    }
    device.flush().context("flushing")?;
    Ok(changed.len() as u64)
}
