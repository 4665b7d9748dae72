// SPDX-License-Identifier: GPL-2.0

//! Scrub: comparing what the disk holds with its checksums, while the volume is in use.
//!
//! The caller drives it, in short steps that keep no state. It lists which blocks each view has,
//! has them read in the order of the disk, and then has each suspect judged. Reading takes no lock,
//! so a suspect may merely have changed. Listing and judging hold transactions off, so they need no
//! inode's lock and what they say is true.

mod judge;
mod list;
mod records;

pub use records::*;

use crate::engine::base::ioctl::{
    SCRUB_DESCRIBE, SCRUB_JUDGE, SCRUB_LIST, SCRUB_READ, SCRUB_REPAIR,
};
use crate::engine::base::{Block, Error, Platform, Result};
use crate::engine::format::Field;
use crate::engine::volume::Volume;

fn decode<T: Field>(request: &[u8]) -> Result<T> {
    T::at(request, 0).ok_or(Error::Invalid)
}

fn put(reply: &mut [u8], value: &impl Field) {
    let bytes = value.encode();
    reply[..bytes.as_ref().len()].copy_from_slice(bytes.as_ref());
}

impl<P: Platform> Volume<P> {
    /// Does what one of the scrub [`ioctl`](crate::engine::ioctl)s asks. Damage is no error.
    pub fn scrub(&self, command: u32, request: &[u8], reply: &mut Block) -> Result {
        match command {
            SCRUB_DESCRIBE => put(reply, &u32::from(self.superblock().checksums().is_some())),
            SCRUB_LIST => self.list_holdings(decode(request)?, reply),
            SCRUB_READ => put(reply, &self.find_suspects(&decode(request)?)?),
            SCRUB_JUDGE => put(reply, &self.judge(&decode(request)?)?),
            SCRUB_REPAIR => put(reply, &self.repair(&decode(request)?)?),
            _ => return Err(Error::Invalid),
        }
        Ok(())
    }

    /// What `look` sees while no transaction runs. A rehearsal reads its blocks without that lock.
    fn at_rest<R>(&self, mut look: impl FnMut() -> R) -> R {
        look();
        let _alone = self.journal().enter_alone();
        look()
    }
}
