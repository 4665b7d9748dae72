// SPDX-License-Identifier: GPL-2.0

//! Reads one member of a tar archive, with the extension headers before it.
//!
//! The `tar` crate decodes the headers. Its own iterator is not used, as it breaks pax records at
//! every newline, which ACLs and binary attributes hold, and knows nothing of pax sparse files.

use crate::data::Run;
use crate::stream::{truncated, Stream};
use anyhow::{bail, Context, Result};
use simplefs_engine::engine::{Timestamp, MAX_FILE_SIZE};
use simplefs_host::{escape, is_zero};
use std::str::FromStr;
use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

const RECORD: u64 = 512;
/// Extension headers are read into memory.
const MAX_EXTENSION: u64 = 64 << 20;

/// pax keywords and values. A later one overrides an earlier, except in old sparse maps.
pub(crate) type Records = Vec<(Vec<u8>, Vec<u8>)>;

/// A header, whose contents come next in the stream.
pub(crate) struct Member {
    pub header: Header,
    pub records: Records,
}

pub(crate) fn number<T: FromStr>(text: &[u8]) -> Result<T> {
    let parsed = std::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    parsed.with_context(|| format!("the archive is damaged: '{}' is no valid number", escape(text)))
}

impl Member {
    /// Returns `None` at the end of the archive. `global` gathers records that apply to all.
    pub fn read(
        stream: &mut Stream,
        global: &mut Records,
        warn: &mut impl FnMut(&str),
    ) -> Result<Option<Self>> {
        let (mut names, mut own) = (Records::new(), Records::new());
        loop {
            let mut header = Header::new_old();
            header.as_mut_bytes().fill(0);
            let length = stream.read_up_to(header.as_mut_bytes())?;
            if is_zero(header.as_bytes()) {
                stream.read_up_to(header.as_mut_bytes())?;
                if length == 0 {
                    warn("it has no end marker, so members may be missing from its end");
                } else if !is_zero(header.as_bytes()) {
                    warn("left out what follows a lone block of zeros");
                }
                return Ok(None);
            }
            if length < RECORD as usize {
                return Err(truncated());
            }
            if !has_right_checksum(&header) {
                bail!("this is not a tar archive, or it is damaged: a header's checksum is wrong");
            }
            fill_blank_numbers(&mut header);
            let mut name = |keyword: &[u8], mut text: Vec<u8>| {
                text.truncate(text.iter().position(|&byte| byte == 0).unwrap_or(text.len()));
                names.push((keyword.to_vec(), text));
            };
            match header.entry_type() {
                EntryType::GNULongName => name(b"path", read_extension(stream, &header)?),
                EntryType::GNULongLink => name(b"linkpath", read_extension(stream, &header)?),
                // Solaris has the capital. As in GNU tar, only the last of several counts.
                kind if matches!(kind.as_byte(), b'x' | b'X') => {
                    own.clear();
                    parse_records(&read_extension(stream, &header)?, &mut own)?
                }
                EntryType::XGlobalHeader => {
                    parse_records(&read_extension(stream, &header)?, global)?
                }
                _ => {
                    return Ok(Some(Self {
                        header,
                        records: [names, global.clone(), own].concat(),
                    }))
                }
            }
        }
    }

    pub fn record(&self, keyword: &str) -> Option<&[u8]> {
        let found = self.records.iter().rev().find(|(key, _)| key == keyword.as_bytes());
        found.map(|(_, value)| &value[..]).filter(|value| !value.is_empty())
    }

    pub fn path(&self) -> Vec<u8> {
        let long = self.record("GNU.sparse.name").or(self.record("path"));
        long.map_or_else(|| self.header.path_bytes().into_owned(), Vec::from)
    }

    pub fn link(&self) -> Vec<u8> {
        let short = || self.header.link_name_bytes().unwrap_or_default().into_owned();
        self.record("linkpath").map_or_else(short, Vec::from)
    }

    /// A number from a pax record, or else from the header.
    pub fn number(&self, keyword: &str, field: fn(&Header) -> std::io::Result<u64>) -> Result<u64> {
        self.record(keyword).map_or_else(|| Ok(field(&self.header)?), number)
    }

    /// A pax time, such as `-1.25`.
    pub fn time(&self, keyword: &str) -> Result<Option<Timestamp>> {
        let Some(text) = self.record(keyword) else { return Ok(None) };
        let mut parts = text.splitn(2, |&byte| byte == b'.');
        let seconds = number(parts.next().unwrap_or_default())?;
        let digits = parts.next().unwrap_or_default().iter().chain(b"000000000").take(9);
        let fraction = i64::from(number::<u32>(&digits.copied().collect::<Vec<u8>>())?);
        let fraction = if text.starts_with(b"-") { -fraction } else { fraction };
        Ok(Some(Timestamp(Timestamp::new(seconds, 0).0.saturating_add(fraction))))
    }

    /// Passes over a regular file's contents. Returns its size, and where its data is stored.
    pub fn keep_contents(&self, stream: &mut Stream) -> Result<(u64, Vec<Run>)> {
        let mut stored = self.number("size", Header::entry_size)?;
        let real_size = self.record("GNU.sparse.realsize").or(self.record("GNU.sparse.size"));
        let (size, map) = match (real_size, self.header.as_gnu()) {
            (Some(size), _) if self.record("GNU.sparse.major").is_some() => {
                (number(size)?, read_leading_map(stream, &mut stored)?)
            }
            (Some(size), _) => (number(size)?, self.map_in_records()?),
            (None, Some(gnu)) if self.header.entry_type().is_gnu_sparse() => {
                (gnu.real_size()?, read_gnu_map(stream, &gnu.sparse, gnu.is_extended())?)
            }
            _ => (stored, vec![0, stored]),
        };
        if size > MAX_FILE_SIZE {
            bail!("a file of {size} bytes is too large for simplefs");
        }

        let first = stream.keep(stored)?;
        skip_padding(stream, stored)?;
        let (mut runs, mut end, mut total) = (Vec::new(), 0, 0);
        for pair in map.chunks_exact(2).filter(|pair| pair[1] > 0) {
            let bytes = pair[0]..pair[0].saturating_add(pair[1]);
            if bytes.start < end || bytes.end > size {
                bail!("the archive is damaged: the map of a sparse file is out of order");
            }
            end = bytes.end;
            runs.push(Run { bytes, stored_at: first + total });
            total += pair[1];
        }
        if total != stored {
            bail!("the archive is damaged: the map of a sparse file does not match its data");
        }
        Ok((size, runs))
    }

    /// The offsets and lengths of pax sparse formats 0.0 and 0.1.
    fn map_in_records(&self) -> Result<Vec<u64>> {
        let keywords = [&b"GNU.sparse.offset"[..], b"GNU.sparse.numbytes", b"GNU.sparse.map"];
        let values = self.records.iter().filter(|(key, _)| keywords.contains(&&key[..]));
        values.flat_map(|(_, value)| value.split(|&byte| byte == b',')).map(number).collect()
    }
}

/// Old Sun and HP archivers summed signed bytes.
fn has_right_checksum(header: &Header) -> bool {
    let mut blanked = header.clone();
    blanked.as_old_mut().cksum.fill(b' ');
    let sum = |value: fn(u8) -> i64| blanked.as_bytes().iter().copied().map(value).sum();
    let sums: [i64; 2] = [sum(i64::from), sum(|byte| (byte as i8).into())];
    header.cksum().is_ok_and(|stored| sums.contains(&stored.into()))
}

/// Some archivers leave a field empty for zero.
fn fill_blank_numbers(header: &mut Header) {
    let tar::OldHeader { mode, uid, gid, size, mtime, .. } = header.as_old_mut();
    for field in [&mut mode[..], uid, gid, size, mtime] {
        if field.iter().all(|byte| matches!(byte, 0 | b' ')) {
            field[0] = b'0';
        }
    }
}

/// The offsets and lengths of pax sparse format 1.0: a count and then pairs, one number a line.
fn read_leading_map(stream: &mut Stream, stored: &mut u64) -> Result<Vec<u64>> {
    let mut numbers: Vec<u64> = Vec::new();
    let mut line = Vec::new();
    loop {
        let mut record = [0; RECORD as usize];
        *stored =
            stored.checked_sub(RECORD).context("the archive is damaged: a map is cut short")?;
        stream.read(&mut record)?;
        for byte in record {
            if byte != b'\n' && line.len() < 32 {
                line.push(byte);
                continue;
            }
            numbers.push(number(&std::mem::take(&mut line))?);
            if numbers.len() as u64 > numbers[0].saturating_mul(2) {
                return Ok(numbers.split_off(1));
            }
        }
    }
}

/// The offsets and lengths of GNU's own sparse format.
fn read_gnu_map(
    stream: &mut Stream,
    first: &[GnuSparseHeader],
    mut more: bool,
) -> Result<Vec<u64>> {
    let mut map = Vec::new();
    let mut add = |entries: &[GnuSparseHeader]| -> Result<()> {
        for entry in entries.iter().filter(|entry| !entry.is_empty()) {
            map.extend([entry.offset()?, entry.length()?]);
        }
        Ok(())
    };
    add(first)?;
    while more {
        let mut extension = GnuExtSparseHeader::new();
        stream.read(extension.as_mut_bytes())?;
        add(extension.sparse())?;
        more = extension.is_extended();
    }
    Ok(map)
}

fn skip_padding(stream: &mut Stream, length: u64) -> Result<()> {
    stream.read(&mut [0; RECORD as usize][..(length.wrapping_neg() % RECORD) as usize])
}

fn read_extension(stream: &mut Stream, header: &Header) -> Result<Vec<u8>> {
    let length = header.entry_size()?;
    if length > MAX_EXTENSION {
        bail!("the archive is damaged: an extension header claims {length} bytes");
    }
    let mut bytes = vec![0; length as usize];
    stream.read(&mut bytes)?;
    skip_padding(stream, length)?;
    Ok(bytes)
}

/// Each record is `LENGTH KEYWORD=VALUE\n`, where the length counts all of it.
fn parse_records(mut text: &[u8], records: &mut Records) -> Result<()> {
    while !is_zero(text) {
        let split = || {
            let space = text.iter().position(|&byte| byte == b' ')?;
            let (record, rest) = text.split_at_checked(number(&text[..space]).ok()?)?;
            let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = record.iter().position(|&byte| byte == b'=')?;
            Some(((record[..equals].to_vec(), record[equals + 1..].to_vec()), rest))
        };
        let (record, rest) =
            split().context("the archive is damaged: a pax record is malformed")?;
        records.push(record);
        text = rest;
    }
    Ok(())
}
