// SPDX-License-Identifier: GPL-2.0

//! Uses a volume that may be damaged, with no more care than the kernel takes.

use crate::disk::{Mounted, Platform, Recorder, Setup};
use crate::random::Random;
use anyhow::{bail, Context, Result};
use simplefs_engine::engine::{
    self, BlockNumber, Change, Epoch, Error, FileBlock, FileKind, Inode, InodeNumber, Label,
    NewInode, OpenError, Place, Region, RenameMode, Timestamp, View, XattrMode, BLOCK_BYTES,
    MAX_FILE_SIZE,
};
use simplefs_host::scrub::{scrub, Options};
use simplefs_host::{Allocate, Contents, Names};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

const NOW: Timestamp = Timestamp(1 << 40);
const CHANGES: usize = 10;

/// A name, with the directory that has it and the inode that it stands for.
type Link = (InodeNumber, Vec<u8>, InodeNumber);

/// What a walk has met. Each inode is open once.
#[derive(Default)]
struct Found {
    inodes: BTreeMap<InodeNumber, Inode<Platform>>,
    links: Vec<Link>,
}

struct Session<'a> {
    volume: &'a Mounted,
    random: &'a mut Random,
    /// The first damage that the engine reported.
    damage: Option<Error>,
}

/// Mounts, walks and, if `writes`, changes the volume. Returns the damage that the engine met.
pub(super) fn exercise(
    disk: &Arc<Recorder>,
    random: &mut Random,
    writes: bool,
) -> Result<Option<OpenError>> {
    let volume = match Setup::TINY.open(disk) {
        Ok(volume) => volume,
        Err(OpenError::Failed(error)) if !matches!(error, Error::Corrupt { .. }) => {
            bail!("mounting fails with {error:?}")
        }
        Err(refusal) => return Ok(Some(refusal)),
    };
    if random.one_in(4) {
        scrub(&volume, Options::default(), &()).context("scrubbing")?;
    }
    let mut session = Session { volume: &volume, random, damage: None };
    session.walk_snapshots().context("reading snapshots")?;
    if writes && volume.start_writing().is_ok() {
        session.note(volume.recover()).context("recovering")?;
    }
    let mut found = session.walk(View::Live).context("reading")?;
    if volume.is_writable() {
        for _ in 0..CHANGES {
            session.change(&mut found)?;
        }
        session.note(volume.stop_writing()).context("unmounting")?;
    }
    Ok(session.damage.map(OpenError::Failed))
}

fn kind_of(inode: &Inode<Platform>) -> Option<FileKind> {
    FileKind::from_mode(inode.attributes().mode)
}

impl Session<'_> {
    /// Accepts damage, and the refusals that a well-formed call can meet on a sound volume.
    fn note<T>(&mut self, answer: engine::Result<T>) -> Result<Option<T>> {
        use Error::*;
        match answer {
            Ok(value) => return Ok(Some(value)),
            Err(error) if self.is_left_to_scrub(error) => {}
            // The module reports a name whose inode is free as damage.
            Err(error @ (Corrupt { .. } | Stale | Stopped)) => {
                self.damage = self.damage.or(Some(error));
            }
            Err(NoSpace | NoInodes | NotFound | Exists | NotEmpty | NotDirectory | IsDirectory) => {
            }
            Err(FileTooBig | TooManyLinks | NoAttribute) => {}
            Err(error) => bail!("a well-formed call fails with {error:?}"),
        }
        Ok(None)
    }

    /// Whether `error` is about file data or its checksums, which fsck does not compare.
    fn is_left_to_scrub(&self, error: Error) -> bool {
        let (host, Some(table)) = (self.volume.platform(), self.volume.superblock().checksums())
        else {
            return false;
        };
        match host.stop_cause().filter(|_| error == Error::Stopped).unwrap_or(error) {
            Error::Io => {
                host.take_io_error().is_some_and(|own| own.kind() == ErrorKind::InvalidData)
            }
            Error::Corrupt { block, .. } => table.region.contains(Region::single(block)),
            _ => false,
        }
    }

    fn walk_snapshots(&mut self) -> Result<()> {
        let mut epochs = vec![Epoch(0)];
        while let Some(Some(next)) =
            self.note(self.volume.next_snapshot(epochs[epochs.len() - 1]))?
        {
            epochs.push(next.epoch);
        }
        if epochs.len() > 1 {
            let epoch = self.random.pick(&epochs[1..]);
            self.note(self.volume.snapshot_exclusive_blocks(epoch))?;
            self.walk(View::Snapshot(epoch))?;
        }
        self.note(self.volume.label()).map(drop)
    }

    fn walk(&mut self, view: View) -> Result<Found> {
        let (volume, mut found) = (self.volume, Found::default());
        let mut waiting = vec![(None, InodeNumber::ROOT, FileKind::Directory)];
        while let Some((name, number, kind)) = waiting.pop() {
            if let Some(inode) = found.inodes.get(&number) {
                // The VFS refuses a second name for a directory.
                let is_link = kind != FileKind::Directory && kind_of(inode) == Some(kind);
                found.links.extend(name.filter(|_| is_link));
                continue;
            }
            let Some(inode) = self.note(volume.inode(view, number))? else { continue };
            if kind_of(&inode) != Some(kind) || inode.attributes().links == 0 {
                self.damage.get_or_insert(Error::Stale);
                continue;
            }
            self.note(volume.xattrs(&inode))?;
            match kind {
                FileKind::Symlink => drop(self.note(volume.link_target(&inode))?),
                FileKind::Regular => drop(self.note(self.read(&inode))?),
                FileKind::Directory => {
                    for (name, entry) in self.note(volume.entries(&inode))?.unwrap_or_default() {
                        if name.len() < 100 || self.random.one_in(4) {
                            self.note(volume.lookup(&inode, &name))?;
                        }
                        waiting.push((Some((number, name, entry.inode)), entry.inode, entry.kind));
                    }
                }
                _ => {}
            }
            found.links.extend(name);
            found.inodes.insert(number, inode);
        }
        Ok(found)
    }

    /// Maps the whole file, and reads its last bytes.
    fn read(&self, file: &Inode<Platform>) -> engine::Result {
        let mut rest = FileBlock(0)..FileBlock::containing(MAX_FILE_SIZE);
        while !rest.is_empty() {
            rest.start = self.volume.map(file, rest.clone())?.range().end;
        }
        self.volume.read_at(file, file.attributes().size.saturating_sub(64), &mut [0; 64]).map(drop)
    }

    fn change(&mut self, found: &mut Found) -> Result<()> {
        if found.links.is_empty() || self.volume.is_stopped() {
            return Ok(());
        }
        // Choosing an inode first keeps one with many names from getting every turn.
        let numbers: Vec<_> = found.inodes.keys().copied().collect();
        let [first, second] = [(); 2].map(|()| {
            let number = self.random.pick(&numbers);
            let any = self.random.index(found.links.len());
            found.links.iter().rposition(|link| link.2 == number).unwrap_or(any)
        });
        let (link, other) = (found.links[first].clone(), found.links[second].clone());
        let choice = self.random.below(20);
        let answer = match choice {
            0..=8 => self.change_names(choice, found, &link, &other),
            9..=16 => self.change_file(choice, &found.inodes[&link.2], &found.inodes[&other.2]),
            _ => self.change_volume(),
        };
        self.note(answer).with_context(|| format!("change {choice} to inode {}", link.2))?;
        let is_gone = |inode: &Inode<Platform>| inode.attributes().links == 0;
        for number in numbers {
            if is_gone(&found.inodes[&number]) {
                self.note(self.volume.delete(&found.inodes[&number])).context("deleting")?;
                found.inodes.remove(&number);
                found.links.retain(|link| link.0 != number && link.2 != number);
            }
        }
        Ok(())
    }

    fn change_names(
        &mut self,
        choice: u64,
        found: &Found,
        link: &Link,
        other: &Link,
    ) -> engine::Result {
        let (volume, name) = (self.volume, vec![b'n'; self.random.pick(&[1, 2, 3, 250, 255])]);
        let (directory, inode) = (&found.inodes[&link.0], &found.inodes[&link.2]);
        let (other_directory, other_inode) = (&found.inodes[&other.0], &found.inodes[&other.2]);
        let from = Place { directory, name: &link.1 };
        let to = Place { directory: other_directory, name: &other.1 };
        let is_file = |inode| kind_of(inode) != Some(FileKind::Directory);
        // The VFS keeps a directory out of itself, which cannot happen within one directory.
        let can_move = link.0 == other.0 || (is_file(inode) && is_file(other_inode));
        let (kind, target) =
            self.random.pick(&[(FileKind::Directory, &[][..]), (FileKind::Symlink, &[b't'; 1100])]);
        let new = NewInode { mode: kind.mode(), target, now: NOW, ..NewInode::default() };
        let moving = |replaced| RenameMode::Move { replaced, whiteout: None };
        match choice {
            0 | 1 => volume.create(directory, &name, &new).map(drop),
            2 => volume.link(other_directory, &name, inode, NOW),
            3 if can_move => {
                volume.rename(from, inode, to, moving(Some(other_inode)), NOW).map(drop)
            }
            4 if can_move => {
                volume.rename(from, inode, to, RenameMode::Exchange(other_inode), NOW).map(drop)
            }
            5 => volume
                .rename(from, inode, Place { directory, name: &name }, moving(None), NOW)
                .map(drop),
            _ => volume.unlink(directory, &link.1, inode, NOW),
        }
    }

    fn change_file(
        &mut self,
        choice: u64,
        file: &Inode<Platform>,
        other: &Inode<Platform>,
    ) -> engine::Result {
        let (volume, change) = (self.volume, Change { ctime: Some(NOW), ..Change::default() });
        let start = self.random.below(12 * BLOCK_BYTES);
        let bytes = start..start + self.random.pick(&[100, 9000, 30 * BLOCK_BYTES]);
        let size = other.attributes().size.min(40 * BLOCK_BYTES) / BLOCK_BYTES * BLOCK_BYTES;
        let can_clone = kind_of(other) == Some(FileKind::Regular)
            && other.number() != file.number()
            && volume.has_checksums(other) == volume.has_checksums(file)
            && size > 0;
        match choice {
            _ if choice == 9 || kind_of(file) != Some(FileKind::Regular) => {
                let name = volume.xattrs(file)?.into_keys().next().unwrap_or(b"user.new".into());
                let value = self.random.pick(&[None, Some(&[7; 10][..]), Some(&[7; 3000])]);
                volume.set_xattr(file, &name, value, XattrMode::Either, &change)
            }
            10 => volume.truncate(file, start, &change),
            11 => volume.allocate(file, bytes, Allocate::Punch, &change),
            12 => volume.allocate(
                file,
                start..start + 9000,
                Allocate::Zero { keep_size: false },
                &change,
            ),
            13 if can_clone => {
                volume.clone_bytes(other, 0..size, file, start / BLOCK_BYTES * BLOCK_BYTES)
            }
            14 => volume.write_and_sync(file, file.attributes().size, &[7; 100]).map(drop),
            _ => volume.write_at(file, start, &[7; 6000]).map(drop),
        }
    }

    fn change_volume(&mut self) -> engine::Result {
        let volume = self.volume;
        match self.random.below(8) {
            0 => volume.set_label(Label::default()),
            1 => volume.trim(BlockNumber(0)..BlockNumber(u64::MAX), 1, |_, _| Ok(())).map(drop),
            2 | 3 => volume.create_snapshot(b"new", NOW).map(drop),
            _ => volume.delete_snapshot(self.random.pick(&[b"s0", b"s0", b"s1", b"s5"])),
        }
    }
}
