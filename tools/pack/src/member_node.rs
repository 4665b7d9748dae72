// SPDX-License-Identifier: GPL-2.0

//! Turns a member of an archive into a [`Node`].

use crate::data::{FileData, Origin};
use crate::member::Member;
use crate::stream::Stream;
use crate::{acl, Content, Node};
use anyhow::{bail, Context, Result};
use base64::prelude::{Engine, BASE64_STANDARD_NO_PAD};
use rustix::fs::FileType;
use simplefs_engine::engine::{Timestamp, MAX_SYMLINK};
use simplefs_host::{encode_device, escape, Xattrs};
use std::collections::HashSet;
use tar::Header;

/// Passes over the contents of a member that is no hard link, and describes it.
pub(crate) fn read_node(
    member: &Member,
    stream: &mut Stream,
    warn: &mut impl FnMut(&str),
) -> Result<Node> {
    let header = &member.header;
    let (kind, content) = read_content(member, stream)?;
    let mut id = |keyword, field| -> Result<u32> {
        let id = u32::try_from(member.number(keyword, field)?).ok();
        // To chown this means "no change", so GNU tar leaves such a file to root.
        if id == Some(u32::MAX) {
            warn(&format!("its {keyword} is -1, which no file can have; it gets 0"));
            return Ok(0);
        }
        id.with_context(|| format!("its {keyword} is too large"))
    };
    let mtime = match member.time("mtime")? {
        Some(time) => time,
        // GNU stores times before 1970 in two's complement.
        None => Timestamp::new(header.mtime()? as i64, 0),
    };
    let mut node = Node {
        mode: (kind.as_raw_mode() | (header.mode()? & 0o7777)) as u16,
        uid: id("uid", Header::uid)?,
        gid: id("gid", Header::gid)?,
        atime: member.time("atime")?.unwrap_or(mtime),
        mtime,
        ctime: member.time("ctime")?.unwrap_or(mtime),
        xattrs: xattrs(member)?,
        content,
    };
    for (keyword, name) in
        [("SCHILY.acl.access", acl::ACCESS), ("SCHILY.acl.default", acl::DEFAULT)]
    {
        if let Some(text) = member.record(keyword) {
            acl::apply(&mut node, name, text)?;
        }
    }
    if member.record("SCHILY.acl.ace").is_some() {
        warn("left out its NFSv4 ACL");
    }
    Ok(node)
}

fn read_content(member: &Member, stream: &mut Stream) -> Result<(FileType, Content)> {
    let header = &member.header;
    let directory = (FileType::Directory, Content::Directory(Default::default()));
    let device = || -> Result<Content> {
        let numbers = header.device_major()?.zip(header.device_minor()?);
        let device = numbers.and_then(|(major, minor)| encode_device(major, minor));
        Ok(Content::Special { device: device.context("its device number is too large")? })
    };
    Ok(match header.entry_type().as_byte() {
        b'2' => {
            let target = member.link();
            if !(1..=MAX_SYMLINK).contains(&target.len()) || target.contains(&0) {
                bail!("a symbolic link's target is 1 to {MAX_SYMLINK} bytes, none of them zero");
            }
            (FileType::Symlink, Content::Symlink(target))
        }
        b'3' => (FileType::CharacterDevice, device()?),
        b'4' => (FileType::BlockDevice, device()?),
        b'5' => directory,
        b'6' => (FileType::Fifo, Content::Special { device: 0 }),
        kind @ (b'0' | b'7' | b'S' | b'D') => {
            let (size, runs) = member.keep_contents(stream)?;
            // Incremental dumps list a directory's names; the oldest archives only add a slash.
            if kind == b'D' || member.path().ends_with(b"/") {
                return Ok(directory);
            }
            let origin = Origin::Archive(stream.store());
            (FileType::RegularFile, Content::File(FileData { size, runs, origin }))
        }
        other => bail!(
            "members of type '{}' are not supported; extract the archive and pack it with -d",
            escape(&[other])
        ),
    })
}

fn xattrs(member: &Member) -> Result<Xattrs> {
    let with_prefix = |prefix: &'static [u8]| {
        member
            .records
            .iter()
            .filter_map(move |(key, value)| Some((key.strip_prefix(prefix)?, value)))
    };
    let mut xattrs = Xattrs::new();
    if let Some(label) = member.record("RHT.security.selinux") {
        xattrs.insert(b"security.selinux".to_vec(), label.to_vec());
    }
    // libarchive writes both forms, and quotes the name in both in its own way.
    let twins: HashSet<_> = with_prefix(b"LIBARCHIVE.xattr.").map(|(name, _)| name).collect();
    for (name, value) in with_prefix(b"SCHILY.xattr.").filter(|(name, _)| !twins.contains(name)) {
        // A keyword cannot hold `=`, so GNU tar quotes it and the quoting character.
        xattrs.insert(unquote(name, |byte| b"=%".contains(&byte)), value.clone());
    }
    for (name, value) in with_prefix(b"LIBARCHIVE.xattr.") {
        let unpadded = value.split(|&byte| byte == b'=').next().unwrap_or_default();
        let value = BASE64_STANDARD_NO_PAD.decode(unpadded).ok().with_context(|| {
            format!("the archive is damaged: the attribute {} is not in base64", escape(name))
        })?;
        xattrs.insert(unquote(name, |byte| byte != 0), value);
    }
    Ok(xattrs)
}

/// Decodes each `%XX` that stands for a byte which the archiver quotes.
fn unquote(mut quoted: &[u8], is_quoted: fn(u8) -> bool) -> Vec<u8> {
    let decode = |text: &[u8]| {
        let [b'%', high, low, ..] = *text else { return None };
        let digit = |byte| char::from(byte).to_digit(16);
        Some((digit(high)? * 16 + digit(low)?) as u8).filter(|&byte| is_quoted(byte))
    };
    let mut name = Vec::new();
    while let Some(&first) = quoted.first() {
        let (byte, length) = decode(quoted).map_or((first, 1), |byte| (byte, 3));
        name.push(byte);
        quoted = &quoted[length..];
    }
    name
}
