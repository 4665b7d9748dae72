// SPDX-License-Identifier: GPL-2.0

//! The inodes that the kernel knows of. Each has one handle, until the kernel forgets it.

use crate::output::warn;
use crate::reader::ImageInode;
use fuser::{Errno, INodeNo};
use rustix::fs::IFlags;
use simplefs_engine::engine::{self, Attributes, Error, InodeNumber, View};
use simplefs_host::{errno, explain, Image};
use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;

/// Why a request fails.
pub(super) enum Failure {
    Engine(Error),
    Refused(Errno),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Engine(error)
    }
}

pub(super) type Result<T = ()> = std::result::Result<T, Failure>;

pub(super) fn refuse<T>(errno: Errno) -> Result<T> {
    Err(Failure::Refused(errno))
}

/// The flags that forbid changing what a file holds, or removing it.
pub(super) const PROTECTED: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);

pub(super) fn flags_of(inode: &ImageInode) -> IFlags {
    IFlags::from_bits_retain(inode.attributes().flags)
}

/// Refuses an inode with any of these `chattr` flags, which FUSE leaves to the filesystem.
pub(super) fn forbid(inode: &ImageInode, flags: IFlags) -> Result {
    if flags_of(inode).intersects(flags) {
        return refuse(Errno::EPERM);
    }
    Ok(())
}

/// What the kernel is told of an inode.
pub(super) type Status = (InodeNumber, Attributes);

struct Known {
    inode: ImageInode,
    lookups: u64,
}

pub(super) struct Files {
    pub volume: Arc<Image>,
    pub view: View,
    known: HashMap<InodeNumber, Known>,
    /// For each open directory, where its entries ended when the listing began.
    pub listings: HashMap<u64, u64>,
    pub listings_begun: u64,
    last_complaint: Option<Error>,
}

impl Files {
    pub fn new(volume: Arc<Image>, view: View) -> engine::Result<Self> {
        let root = Known { inode: volume.inode(view, InodeNumber::ROOT)?, lookups: 1 };
        let known = HashMap::from([(InodeNumber::ROOT, root)]);
        Ok(Self {
            volume,
            view,
            known,
            listings: HashMap::new(),
            listings_begun: 0,
            last_complaint: None,
        })
    }

    pub fn get(&self, number: INodeNo) -> Result<&ImageInode> {
        let known =
            u32::try_from(number.0).ok().and_then(|number| self.known.get(&InodeNumber(number)));
        Ok(&known.ok_or(Error::Stale)?.inode)
    }

    pub fn status(&self, number: INodeNo) -> Result<Status> {
        self.get(number).map(|inode| (inode.number(), inode.attributes()))
    }

    /// Counts one more lookup of a new inode.
    pub fn adopt(&mut self, inode: ImageInode) -> Status {
        let status = (inode.number(), inode.attributes());
        self.known.insert(inode.number(), Known { inode, lookups: 1 });
        status
    }

    /// Counts one more lookup of the inode that a name stands for.
    pub fn remember(&mut self, number: InodeNumber) -> Result<Status> {
        let known = match self.known.entry(number) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => match self.volume.inode(self.view, number) {
                Ok(inode) if inode.attributes().links > 0 => {
                    place.insert(Known { inode, lookups: 0 })
                }
                Ok(_) | Err(Error::Stale) => {
                    let at = self.volume.geometry().locate(number).unwrap_or_default().0;
                    return Err(Error::corrupt(at, "a name leads to a deleted inode").into());
                }
                Err(error) => return Err(error.into()),
            },
        };
        known.lookups += 1;
        Ok((number, known.inode.attributes()))
    }

    /// The last lookup of a file without names goes when it is last closed, and frees it.
    pub fn forget(&mut self, number: INodeNo, lookups: u64) -> Result {
        let Entry::Occupied(mut known) = self.known.entry(InodeNumber(number.0 as u32)) else {
            return Ok(());
        };
        known.get_mut().lookups = known.get().lookups.saturating_sub(lookups);
        if known.get().lookups == 0 && *known.key() != InodeNumber::ROOT {
            let inode = known.remove().inode;
            match inode.attributes().links {
                0 => self.volume.delete(&inode)?,
                _ => self.volume.release(&inode)?,
            }
        }
        Ok(())
    }

    /// Frees the files without names and leaves the volume clean. Later requests fail.
    pub fn close(&mut self) -> engine::Result {
        self.known.clear();
        if !self.volume.is_writable() {
            return Ok(());
        }
        let recovered = self.volume.recover();
        recovered.and(self.volume.stop_writing())
    }

    /// The number for a failure. The person at the terminal hears of faults of the volume.
    pub fn errno(&mut self, failure: Failure) -> Errno {
        let error = match failure {
            Failure::Engine(error) => error,
            Failure::Refused(errno) => return errno,
        };
        let is_damage = matches!(error, Error::Corrupt { .. });
        if (is_damage || matches!(error, Error::Io | Error::Stopped))
            && self.last_complaint != Some(error)
        {
            self.last_complaint = Some(error);
            warn(format_args!("{:#}", explain(&self.volume, error)));
        }
        if is_damage {
            // The warning has to do if the device refuses.
            let _ = self.volume.record_damage();
        }
        Errno::from_i32(errno(error))
    }
}
