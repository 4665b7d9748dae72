// SPDX-License-Identifier: GPL-2.0

//! Mount options.

use super::{committer::DEFAULT_COMMIT_SECONDS, errors::OnError};
use crate::engine::check_snapshot_name;
use crate::vfs::{List, MountLog};
use kernel::prelude::*;

/// In milliseconds this still fits in a signed 32-bit number.
const MAX_COMMIT_SECONDS: u32 = 2_000_000;

/// The options given to one mount or remount.
#[derive(Default)]
pub(crate) struct Options {
    pub(super) errors: Option<OnError>,
    pub(super) commit_seconds: Option<u32>,
    pub(super) snapshot: Option<List<u8>>,
    /// Asks that the journal stays as it is on the device, which is so for every read-only mount.
    pub(super) no_recovery: bool,
}

impl Options {
    pub(super) fn parse(&mut self, key: &[u8], value: Option<&[u8]>, log: &MountLog) -> Result {
        let text = value.unwrap_or_default();
        let refuse = |remedy: &dyn core::fmt::Display| {
            let (key, text) = (key.escape_ascii(), text.escape_ascii());
            let equals = if value.is_some() { "=" } else { "" };
            log.fail(EINVAL, format_args!("bad option '{key}{equals}{text}': {remedy}"))
        };
        match key {
            b"errors" => {
                let action =
                    OnError::ALL.into_iter().find(|action| action.name().as_bytes() == text);
                let remedy = "use errors=remount-ro, errors=continue or errors=panic";
                self.errors = Some(action.ok_or_else(|| refuse(&remedy))?);
            }
            b"commit" => {
                let number = core::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
                self.commit_seconds = Some(match number {
                    Some(0) => DEFAULT_COMMIT_SECONDS,
                    Some(seconds @ ..=MAX_COMMIT_SECONDS) => seconds,
                    _ => {
                        return Err(refuse(&format_args!("give 0 to {MAX_COMMIT_SECONDS} seconds")))
                    }
                });
            }
            b"snapshot" => {
                check_snapshot_name(text).map_err(|problem| refuse(&problem))?;
                self.snapshot = Some(List::joined(&[text])?);
            }
            b"norecovery" if value.is_none() => self.no_recovery = true,
            // These are always on. An fstab written for ext4 often names them.
            b"acl" | b"user_xattr" if value.is_none() => {}
            _ => {
                return Err(refuse(
                    &"unknown option; simplefs has errors=, commit=, snapshot= and norecovery",
                ))
            }
        }
        Ok(())
    }
}
