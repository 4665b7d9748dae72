// SPDX-License-Identifier: GPL-2.0

//! `simplefs ls`.

use crate::output::{exact_time, local_time, Listing};
use crate::reader::{file_type, join, ImageInode, Reader, Source, Visited};
use anyhow::{Context, Result};
use clap::Args;
use rustix::fs::FileType;
use serde_json::{json, Value};
use simplefs_engine::engine::{Attributes, BLOCK_BYTES};
use simplefs_host::{decode_device, escape, Names};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

/// List the files in an image
#[derive(Args)]
pub(crate) struct Ls {
    #[command(flatten)]
    source: Source,

    /// A directory or file in the image
    #[arg(default_value = "/")]
    path: OsString,

    /// Show mode, links, owner, size and modification time
    #[arg(short, long)]
    long: bool,

    /// List subdirectories too, one path a line
    #[arg(short = 'R', long)]
    recursive: bool,

    /// Names that start with a dot are always listed.
    #[arg(short, hide = true)]
    all: bool,

    /// Print a JSON array, with every attribute
    #[arg(long)]
    json: bool,
}

impl Ls {
    pub fn run(self) -> Result<()> {
        let reader = self.source.open()?;
        let top = reader.find(self.path.as_bytes(), false)?;
        let mut listing = Listing::new(self.json);
        if file_type(top.attributes().mode) != FileType::Directory {
            self.show(&reader, &mut listing, self.path.as_bytes(), &top)?;
            return listing.finish();
        }

        let mut visited = Visited::default();
        let mut pending = vec![(Vec::new(), top.number())];
        while let Some((path, number)) = pending.pop() {
            let mut visit = || -> Result<()> {
                let inode = reader.inode(number)?;
                if !path.is_empty() {
                    self.show(&reader, &mut listing, &path, &inode)?;
                }
                let is_directory = file_type(inode.attributes().mode) == FileType::Directory;
                if is_directory && (self.recursive || path.is_empty()) {
                    visited.enter(number)?;
                    let children = reader.children(&inode)?.into_iter().rev();
                    pending.extend(children.map(|(name, child)| (join(&path, &name), child)));
                }
                Ok(())
            };
            visit().with_context(|| escape(&join(self.path.as_bytes(), &path)))?;
        }
        listing.finish()
    }

    fn show(
        &self,
        reader: &Reader,
        out: &mut Listing,
        path: &[u8],
        inode: &ImageInode,
    ) -> Result<()> {
        let shown = escape(path);
        if !self.long && !self.json {
            return out.heading(shown);
        }
        let attributes = inode.attributes();
        let Attributes { mode, links, uid, gid, size, mtime, .. } = attributes;
        let kind = file_type(mode);
        let target = match kind {
            FileType::Symlink => Some(escape(&reader.check(reader.volume.link_target(inode))?)),
            _ => None,
        };
        let device = matches!(kind, FileType::BlockDevice | FileType::CharacterDevice)
            .then(|| decode_device(attributes.device));
        let xattrs = match self.json {
            true => reader.check(reader.volume.xattrs(inode))?,
            false => Default::default(),
        };

        let amount = device.map_or(size.to_string(), |(major, minor)| format!("{major}, {minor}"));
        let arrow = target.as_ref().map(|target| format!(" -> {target}")).unwrap_or_default();
        let (letters, time) = (mode_letters(mode), local_time(mtime));
        let line =
            format!("{letters} {links:>3} {uid:>5} {gid:>5} {amount:>10} {time} {shown}{arrow}");
        out.row(line, || {
            let xattrs = xattrs.iter().map(|(name, value)| (escape(name), escape(value)));
            json!({
                "name": escape(simplefs_host::split_path(path).1),
                "path": shown,
                "type": names_of(kind).1,
                "inode": inode.number().0,
                "mode": format!("{:04o}", mode & 0o7777),
                "links": links,
                "uid": uid,
                "gid": gid,
                "size": size,
                "allocated": attributes.blocks.saturating_mul(BLOCK_BYTES),
                "atime": exact_time(attributes.atime),
                "mtime": exact_time(mtime),
                "ctime": exact_time(attributes.ctime),
                "btime": exact_time(attributes.btime),
                "target": target,
                "device": device.map(|(major, minor)| json!({ "major": major, "minor": minor })),
                "xattrs": Value::from_iter(xattrs),
            })
        })
    }
}

fn names_of(kind: FileType) -> (char, &'static str) {
    match kind {
        FileType::RegularFile => ('-', "file"),
        FileType::Directory => ('d', "directory"),
        FileType::Symlink => ('l', "symlink"),
        FileType::Fifo => ('p', "fifo"),
        FileType::Socket => ('s', "socket"),
        FileType::CharacterDevice => ('c', "character-device"),
        FileType::BlockDevice => ('b', "block-device"),
        FileType::Unknown => ('?', "unknown"),
    }
}

fn mode_letters(mode: u16) -> String {
    let mut letters = String::from(names_of(file_type(mode)).0);
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let allows = |bit: u16| (mode >> shift) & bit != 0;
        letters.push(if allows(4) { 'r' } else { '-' });
        letters.push(if allows(2) { 'w' } else { '-' });
        letters.push(match (mode & special_bit != 0, allows(1)) {
            (true, true) => special,
            (true, false) => special.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    letters
}

#[cfg(test)]
mod tests {
    #[test]
    fn modes_read_as_in_ls() {
        let letters = [0o104_754, 0o042_740, 0o041_777, 0o060_600].map(super::mode_letters);
        assert_eq!(letters, ["-rwsr-xr--", "drwxr-S---", "drwxrwxrwt", "brw-------"]);
    }
}
