// SPDX-License-Identifier: GPL-2.0

//! `simplefs cat`.

use crate::reader::{file_type, Source};
use anyhow::{bail, Context, Result};
use clap::Args;
use rustix::fs::FileType;
use simplefs_host::escape;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

/// Write files of an image to standard output
#[derive(Args)]
pub(crate) struct Cat {
    #[command(flatten)]
    source: Source,

    /// Files in the image; symbolic links are followed within it
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
}

impl Cat {
    pub fn run(self) -> Result<()> {
        let reader = self.source.open()?;
        // `Stdout` would search every chunk for newlines.
        let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        for path in self.paths.iter().map(|path| path.as_bytes()) {
            let file = reader.find(path, true)?;
            let attributes = file.attributes();
            match file_type(attributes.mode) {
                FileType::RegularFile => {}
                FileType::Directory => bail!("{}: is a directory; use ls or extract", escape(path)),
                _ => bail!("{}: is a special file, which has no contents", escape(path)),
            }
            let copied = reader.stream(&file, 0..attributes.size, |_, chunk| out.write_all(chunk));
            copied.with_context(|| escape(path))?;
        }
        Ok(())
    }
}
