// SPDX-License-Identifier: GPL-2.0

//! The scrub ioctls. Damage is their answer and not their failure, so `errors=` has no say.

use super::{errors::to_errno, Mount};
use crate::engine::ioctl::SCRUB_REPAIR;
use crate::engine::scrub::REQUEST_SIZE;
use crate::vfs::{self, copy_in, copy_out};
use kernel::prelude::*;

pub(super) fn answer(file: &vfs::File<Mount>, command: u32, argument: usize) -> Result {
    if !vfs::is_administrator() {
        return Err(EPERM);
    }
    let superblock = file.inode().superblock();
    let (request, mut pages) = (copy_in::<REQUEST_SIZE>(argument)?, vfs::Pages::new(1)?);
    let reply = pages.first_chunk_mut().ok_or(ENOMEM)?;
    if command == SCRUB_REPAIR {
        file.while_writable(|| superblock.change(|engine| engine.scrub(command, &request, reply)))?;
    } else {
        superblock.check_readable()?;
        superblock.volume().engine.scrub(command, &request, reply).map_err(to_errno)?;
    }
    copy_out(argument, &pages)
}
