// SPDX-License-Identifier: GPL-2.0

//! Reads a pipe into a [`Tree`] of one file.

use crate::data::{unreadable, FileData, Origin, Run, Store};
use crate::stream::temporary_file;
use crate::{Content, Node, Tree};
use anyhow::{Context, Result};
use rustix::fs::FileType;
use simplefs_engine::engine::Timestamp;
use simplefs_host::escape_path;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

impl Tree {
    /// A regular file of the caller's, with all that can be read from `path` and the time `now`.
    ///
    /// The contents wait in an unnamed file in `scratch`.
    pub fn drain(path: &Path, scratch: &Path, now: Timestamp) -> Result<Self> {
        let mut pipe = File::open(path).map_err(|error| unreadable(path, error))?;
        let mut file = temporary_file(scratch)?;
        let size = std::io::copy(&mut pipe, &mut file).with_context(|| {
            format!("{}: cannot copy it to a file in {}", escape_path(path), escape_path(scratch))
        })?;
        let status = file.metadata()?;
        let runs = Vec::from_iter((size > 0).then_some(Run { bytes: 0..size, stored_at: 0 }));
        let origin = Origin::Archive(Arc::new(Store { file, name: path.into(), stamp: None }));
        let content = Content::File(FileData { size, runs, origin });
        let plain = Node::plain(FileType::RegularFile, 0o644, content, now);
        let node = Node { uid: status.uid(), gid: status.gid(), ..plain };
        Ok(Self { nodes: vec![node], warnings: Vec::new() })
    }
}
