// SPDX-License-Identifier: GPL-2.0

//! The bytes of an archive, from a file or a pipe, compressed or not.

use crate::data::Store;
use crate::decompress::Compression;
use crate::stamp::Stamp;
use anyhow::{anyhow, bail, Context, Result};
use simplefs_host::escape_path;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Cursor, ErrorKind, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;

const BUFFER: usize = 256 << 10;

/// An archive that is read once, and that keeps members' contents for later.
pub(crate) struct Stream {
    input: Input,
    /// Where kept contents can be read.
    store: Arc<Store>,
    /// The next offset in the store.
    position: u64,
}

enum Input {
    /// A plain file is its own store.
    Seekable { reader: BufReader<File>, size: u64 },
    /// Anything else is copied to an unnamed temporary file.
    Sequential { reader: Box<dyn Read>, spool: BufWriter<File>, buffer: Vec<u8> },
}

pub(crate) fn truncated() -> anyhow::Error {
    anyhow!("the archive is truncated; make or fetch it again")
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::UnexpectedEof => truncated(),
        _ if error.raw_os_error().is_some() => anyhow!("cannot read it: {error}"),
        _ => anyhow!("the archive is damaged ({error}); make or fetch it again"),
    }
}

const SPOOL_FAILED: &str = "cannot write a temporary file; set TMPDIR to a place with more room";

/// An unnamed file, in `scratch` if possible.
pub(crate) fn temporary_file(scratch: &Path) -> Result<File> {
    let file = tempfile::tempfile_in(scratch).or_else(|_| tempfile::tempfile());
    file.context(SPOOL_FAILED).with_context(|| escape_path(scratch))
}

impl Stream {
    /// Starts reading `file`. If it needs a temporary file, that goes in `scratch`.
    pub fn new(mut file: File, name: &Path, scratch: &Path) -> Result<Self> {
        let mut start = Vec::new();
        (&file).take(512).read_to_end(&mut start).map_err(explain)?;
        if start.is_empty() {
            bail!("it is empty; give a tar archive");
        }
        let compression = Compression::of(&start);

        let status = file.metadata()?;
        if status.is_file() && compression.is_none() {
            let position = file.seek(io::SeekFrom::Current(-(start.len() as i64)))?;
            let store = Arc::new(Store {
                file: file.try_clone()?,
                name: name.into(),
                stamp: Some(Stamp::of(&status)),
            });
            let input = Input::Seekable { reader: BufReader::new(file), size: status.len() };
            return Ok(Self { input, store, position });
        }

        let raw = BufReader::with_capacity(BUFFER, Cursor::new(start).chain(file));
        let reader: Box<dyn Read> = match compression {
            Some(how) => Box::new(BufReader::with_capacity(BUFFER, how.undo(Box::new(raw))?)),
            None => Box::new(raw),
        };
        let store = temporary_file(scratch)?;
        let spool = BufWriter::with_capacity(BUFFER, store.try_clone()?);
        let input = Input::Sequential { reader, spool, buffer: vec![0; BUFFER] };
        let store = Arc::new(Store { file: store, name: name.into(), stamp: None });
        Ok(Self { input, store, position: 0 })
    }

    /// The file that [`Stream::keep`] gives offsets into, complete after [`Stream::finish`].
    pub fn store(&self) -> Arc<Store> {
        self.store.clone()
    }

    pub fn read(&mut self, bytes: &mut [u8]) -> Result<()> {
        if self.read_up_to(bytes)? < bytes.len() {
            return Err(truncated());
        }
        Ok(())
    }

    /// As [`Stream::read`], but the archive may end first. Returns how many bytes there were.
    pub fn read_up_to(&mut self, mut bytes: &mut [u8]) -> Result<usize> {
        let limit = bytes.len() as u64;
        let length = match &mut self.input {
            Input::Seekable { reader, .. } => io::copy(&mut reader.take(limit), &mut bytes)
                .inspect(|length| self.position += length),
            Input::Sequential { reader, .. } => io::copy(&mut reader.take(limit), &mut bytes),
        };
        Ok(length.map_err(explain)? as usize)
    }

    /// Passes over `length` bytes, and returns their offset in the store.
    pub fn keep(&mut self, length: u64) -> Result<u64> {
        let offset = self.position;
        self.position = offset.checked_add(length).ok_or_else(truncated)?;
        match &mut self.input {
            Input::Seekable { size, .. } if self.position > *size => return Err(truncated()),
            Input::Seekable { reader, .. } => reader.seek_relative(length as i64)?,
            Input::Sequential { reader, spool, buffer } => {
                for done in (0..length).step_by(BUFFER) {
                    let piece = &mut buffer[..(length - done).min(BUFFER as u64) as usize];
                    reader.read_exact(piece).map_err(explain)?;
                    spool.write_all(piece).context(SPOOL_FAILED)?;
                }
            }
        }
        Ok(offset)
    }

    /// Reads to the end, where a compressor keeps its checksum and a pipe's writer expects us to go.
    pub fn finish(self) -> Result<()> {
        if let Input::Sequential { mut reader, mut spool, .. } = self.input {
            io::copy(&mut reader, &mut io::sink()).map_err(explain)?;
            spool.flush().context(SPOOL_FAILED)?;
        }
        Ok(())
    }
}
