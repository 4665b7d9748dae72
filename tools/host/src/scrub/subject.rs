// SPDX-License-Identifier: GPL-2.0

//! The volume that is scrubbed, whether this process has opened it or the module has.

use crate::{explain, Device, Host};
use anyhow::{Context, Result};
use simplefs_engine::engine::format::Field;
use simplefs_engine::engine::ioctl::{SCRUB_LIST, SCRUB_REPAIR};
use simplefs_engine::engine::scrub::{Cursor, Holding, Page};
use simplefs_engine::engine::{Block, Volume, BLOCK_SIZE};

/// Something that answers the scrub ioctls.
pub trait Subject: Sync {
    /// Sends the request at the start of `buffer`, and leaves the reply there.
    fn call(&self, command: u32, buffer: &mut Block) -> Result<()>;
}

/// A repair starts writing, and leaves it to the caller to stop.
impl<D: Device> Subject for Volume<Host<D>> {
    fn call(&self, command: u32, buffer: &mut Block) -> Result<()> {
        if command == SCRUB_REPAIR {
            self.start_writing()?;
        }
        let request = *buffer;
        self.scrub(command, &request, buffer).map_err(|error| explain(self, error))
    }
}

fn send(subject: &dyn Subject, command: u32, request: &impl Field) -> Result<Block> {
    let (mut buffer, request) = ([0; BLOCK_SIZE], request.encode());
    buffer[..request.as_ref().len()].copy_from_slice(request.as_ref());
    subject.call(command, &mut buffer).map(|()| buffer)
}

const CUT_SHORT: &str = "the reply is cut short; use the tools that came with the module";

pub(super) fn ask<T: Field>(
    subject: &dyn Subject,
    command: u32,
    request: &impl Field,
) -> Result<T> {
    T::at(&send(subject, command, request)?, 0).context(CUT_SHORT)
}

/// Calls `visit` on each holding from `from` on and its name, for as long as `goes_on`.
pub(super) fn list(
    subject: &dyn Subject,
    mut from: Cursor,
    goes_on: impl Fn(&Cursor) -> bool,
    mut visit: impl FnMut(Holding, &[u8]) -> Result<()>,
) -> Result<()> {
    while goes_on(&from) {
        let reply = send(subject, SCRUB_LIST, &from)?;
        let (page, mut rest) = Page::split(&reply).context(CUT_SHORT)?;
        for _ in 0..page.holdings {
            let (holding, after) = Holding::split(rest).context(CUT_SHORT)?;
            let (name, after) =
                after.split_at_checked(holding.name_length as usize).context(CUT_SHORT)?;
            visit(holding, name)?;
            rest = after;
        }
        if page.is_last != 0 {
            break;
        }
        from = page.next;
    }
    Ok(())
}
