// SPDX-License-Identifier: GPL-2.0

//! Operations on the whole volume.

use super::{require, Attempt, Machine, Need, Stop};
use crate::disk::JUNK;
use crate::fsck;
use crate::history::Step;
use crate::model::{named, Frozen};
use crate::operation::{abbreviate, Path};
use simplefs_engine::engine::{BlockNumber, Error, InodeNumber, Label};
use std::rc::Rc;

pub(super) fn snapshot_name(number: u8) -> Vec<u8> {
    format!("s{number}").into_bytes()
}

impl Machine {
    /// Every path, each directory before what it holds. The first is the root's.
    pub(crate) fn paths(&self) -> Vec<(Path, InodeNumber)> {
        let mut paths = vec![(Path::new(), InodeNumber::ROOT)];
        let mut next = 0;
        while let Some((parent, number)) = paths.get(next).cloned() {
            let slash = if parent.is_empty() { "" } else { "/" };
            let entries = self.node(number).entries.iter();
            paths.extend(
                entries.map(|(name, it)| ([&parent, slash, abbreviate(name)].concat(), *it)),
            );
            next += 1;
        }
        paths
    }

    fn promise_everything(&mut self) {
        self.history.promise_metadata(self.disk.position());
        self.history.promise_data(None, self.disk.position());
    }

    pub(super) fn commit(&mut self) -> Attempt {
        self.volume.commit()?;
        self.promise_everything();
        Ok(())
    }

    pub(super) fn checkpoint(&mut self) -> Attempt {
        self.volume.checkpoint()?;
        self.history.promise_metadata(self.disk.position());
        Ok(())
    }

    pub(super) fn evict(&mut self) -> Attempt {
        self.caches.retain(|_, cache| !cache.is_clean());
        for (number, handle) in std::mem::take(&mut self.handles) {
            if self.caches.contains_key(&number) || self.slots.values().any(|own| *own == number) {
                self.handles.insert(number, handle);
            } else {
                self.volume.release(&handle)?;
            }
        }
        Ok(())
    }

    pub(super) fn trim(&mut self) -> Attempt {
        let host = self.volume.platform();
        // A run that is too long shows at its ends.
        self.volume.trim(BlockNumber(0)..BlockNumber(u64::MAX), 1, |first, blocks| {
            let mut ends = (0..blocks.min(4)).chain((blocks > 4).then_some(blocks - 1));
            ends.try_for_each(|index| host.write_blocks(first + index, &JUNK))
        })?;
        Ok(())
    }

    pub(super) fn relabel(&mut self) -> Attempt {
        let label = Label::new(format!("label {}", self.tick()).as_bytes()).ok_or(Stop::Refused)?;
        self.volume.set_label(label)?;
        self.state.label = label;
        self.record(Step::Atomic);
        self.history.promise_metadata(self.disk.position());
        Ok(())
    }

    fn snapshot_index(&self, name: &[u8]) -> Option<usize> {
        self.state.snapshots.iter().position(|frozen| frozen.name == name)
    }

    pub(super) fn snapshot(&mut self, number: u8) -> Attempt {
        self.write_all_back()?;
        let (name, created) = (snapshot_name(number), self.tick());
        let refusal = self.snapshot_index(&name).map(|_| Error::Exists);
        self.expect(self.volume.create_snapshot(&name, created), refusal, Need::Space(0))?;
        let tree = named(&self.state.live).map(|(number, node)| (*number, node.clone())).collect();
        self.state.snapshots.push(Rc::new(Frozen { name, created, tree }));
        self.record(Step::Atomic);
        self.promise_everything();
        Ok(())
    }

    pub(super) fn delete_snapshot(&mut self, name: &[u8]) -> Attempt {
        let index = self.snapshot_index(name).ok_or(Stop::Refused)?;
        let snapshot = self.volume.find_snapshot(name)?.ok_or(Error::NotFound)?;
        let exclusive = self.volume.snapshot_exclusive_blocks(snapshot.epoch)?;
        let free = self.volume.usage().free_blocks;
        self.volume.delete_snapshot(name)?;
        require(
            self.volume.usage().free_blocks >= free + exclusive,
            "a deletion freed too little",
        )?;
        self.state.snapshots.remove(index);
        self.record(Step::Atomic);
        self.history.promise_metadata(self.disk.position());
        Ok(())
    }

    pub(super) fn rollback(&mut self, number: u8) -> Attempt {
        let name = snapshot_name(number);
        let index = self.snapshot_index(&name).ok_or(Stop::Refused)?;
        while let Some(newer) = self.state.snapshots.get(index + 1).cloned() {
            self.delete_snapshot(&newer.name)?;
        }
        self.unmount()?;
        simplefs_fsck::rollback(self.disk.clone(), &name)?;
        self.state.live = self.state.snapshots[index].tree.clone();
        self.record(Step::Rollback);
        self.promise_everything();
        self.mount()
    }

    fn unmount(&mut self) -> Attempt {
        while let Some(&slot) = self.slots.keys().next() {
            self.close(slot)?;
        }
        self.write_all_back()?;
        self.evict()?;
        self.volume.stop_writing()?;
        self.promise_everything();
        self.history.rest_at(self.disk.position());
        Ok(())
    }

    fn mount(&mut self) -> Attempt {
        fsck::require_clean(&self.disk)?;
        self.volume = self.setup.mount(&self.disk)?.into();
        Ok(self.verify()?)
    }

    pub(super) fn remount(&mut self) -> Attempt {
        self.unmount()?;
        let usage = self.volume.usage();
        let unchanged = self.setup.open(&self.disk)?.usage() == usage;
        require(unchanged, "the free counts on the disk are not those that were in memory")?;
        self.mount()
    }

    pub(super) fn remove_everything(&mut self) -> Attempt {
        self.escape_from_exhaustion()?;
        while let Some(oldest) = self.state.snapshots.first().cloned() {
            self.delete_snapshot(&oldest.name)?;
        }
        self.write_all_back()?;
        for (path, _) in self.paths().iter().skip(1).rev() {
            self.remove(path)?;
        }
        for name in 0..=u8::MAX {
            if !self.node(InodeNumber::ROOT).xattrs.is_empty() {
                match self.set_xattr("", name, None) {
                    Err(Stop::Refused) => {}
                    outcome => outcome?,
                }
            }
        }
        self.set_exempt(InodeNumber::ROOT, false)?;
        // Mounting deletes the orphans that snapshots left no room to delete.
        self.remount()?;
        let usage = self.volume.usage();
        let is_empty = usage.free_blocks == usage.blocks && usage.free_inodes == usage.inodes - 1;
        require(is_empty, "an empty volume has blocks or inodes in use")
    }
}
