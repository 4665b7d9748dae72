// SPDX-License-Identifier: GPL-2.0

//! Undoes an archive's compression.

use anyhow::{Context, Result};
use flate2::bufread::GzDecoder;
use std::io::{self, BufRead, Read};
use std::process::{Child, ChildStdout, Command, Stdio};

const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
/// `pzstd` starts with a skippable frame.
const ZSTD_SKIPPABLE: &[u8] = b"\x50\x2a\x4d\x18";
const PROGRAMS: [(&str, &[u8]); 3] =
    [("xz", b"\xfd7zXZ\0"), ("bzip2", b"BZh"), ("lz4", b"\x04\x22\x4d\x18")];

type Compressed = Box<dyn BufRead + Send>;

#[derive(Clone, Copy)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    /// Left to the program of this name, as GNU tar does.
    Program(&'static str),
}

impl Compression {
    /// That of an archive with these first bytes.
    pub fn of(start: &[u8]) -> Option<Self> {
        // A member's name can start like any of the magic numbers.
        if start.get(257..262) == Some(b"ustar") {
            return None;
        }
        let built_in = [(Self::Gzip, GZIP), (Self::Zstd, ZSTD), (Self::Zstd, ZSTD_SKIPPABLE)];
        let others = PROGRAMS.map(|(name, magic)| (Self::Program(name), magic));
        let mut all = built_in.into_iter().chain(others);
        all.find(|(_, magic)| start.starts_with(magic)).map(|(compression, _)| compression)
    }

    pub fn undo(self, input: Compressed) -> Result<Box<dyn Read>> {
        Ok(match self {
            Self::Gzip => Box::new(Frames(Some(Frame::gzip(input)?))),
            Self::Zstd => Box::new(Frames(Some(Frame::zstd(input)?))),
            Self::Program(name) => Box::new(Program::start(name, input).with_context(|| {
                format!("it is compressed with {name}, and `{name} -dc` does not run; install it")
            })?),
        })
    }
}

enum Frame {
    Gzip(Box<GzDecoder<Compressed>>),
    Zstd(zstd::Decoder<'static, Compressed>),
}

impl Frame {
    fn gzip(input: Compressed) -> io::Result<Self> {
        Ok(Self::Gzip(Box::new(GzDecoder::new(input))))
    }

    fn zstd(input: Compressed) -> io::Result<Self> {
        let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
        // Accepts what `zstd --long` makes.
        decoder.window_log_max(31)?;
        Ok(Self::Zstd(decoder))
    }

    /// Starts the frame after this finished one. bsdtar pads its output with zeros.
    fn next(self) -> io::Result<Option<Self>> {
        let (mut input, start): (_, fn(_) -> _) = match self {
            Self::Gzip(decoder) => (decoder.into_inner(), Self::gzip),
            Self::Zstd(decoder) => (decoder.finish(), Self::zstd),
        };
        loop {
            let bytes = input.fill_buf()?;
            match bytes.iter().take_while(|&&byte| byte == 0).count() {
                _ if bytes.is_empty() => return Ok(None),
                0 => return start(input).map(Some),
                zeros => input.consume(zeros),
            }
        }
    }
}

/// Compressed frames, one after another.
struct Frames(Option<Frame>);

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = match &mut self.0 {
                Some(Frame::Gzip(decoder)) => decoder.read(buffer)?,
                Some(Frame::Zstd(decoder)) => decoder.read(buffer)?,
                None => return Ok(0),
            };
            if length > 0 || buffer.is_empty() {
                return Ok(length);
            }
            self.0 = self.0.take().map_or(Ok(None), Frame::next)?;
        }
    }
}

/// The output of a decompressor, which ends well only if the program does.
struct Program {
    name: &'static str,
    child: Child,
    output: ChildStdout,
}

impl Program {
    fn start(name: &'static str, mut input: Compressed) -> Result<Self> {
        let mut command = Command::new(name);
        let mut child = command.arg("-dcq").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (mut pipe, output) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
        // If this fails, the program finds its input cut short.
        std::thread::spawn(move || io::copy(&mut input, &mut pipe));
        Ok(Self { name, child, output })
    }
}

impl Read for Program {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.output.read(buffer)?;
        if length == 0 && !buffer.is_empty() && !self.child.wait()?.success() {
            return Err(io::Error::other(format!("`{} -dc` failed", self.name)));
        }
        Ok(length)
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // It has ended already, unless an error is on its way to the user.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
