// SPDX-License-Identifier: GPL-2.0

//! The command line.

use crate::features::{parse_choice, Choice};
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Parser};
use simplefs_engine::engine::{Label, BLOCK_BYTES};
use simplefs_host::{parse_owner, parse_size};
use simplefs_pack::Pattern;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use uuid::Uuid;

const AFTER_HELP: &str = "\
Sizes are bytes, or take K, M, G or T (powers of 1024) in either case, with or without B or iB.

With -U and SOURCE_DATE_EPOCH in the environment, the same input gives the same bytes.

Examples:
  mkfs.simplefs disk.img 1G                       create an image
  mkfs.simplefs -L data /dev/sdb1                 format a partition
  mkfs.simplefs -d rootfs --all-root root.img     pack a directory, sized to fit";

/// Make a simplefs volume, empty or filled from a directory or a tar archive
#[derive(Debug, Parser)]
#[command(name = "mkfs.simplefs", bin_name = "mkfs.simplefs", version, after_help = AFTER_HELP)]
#[command(group = ArgGroup::new("source").args(["directory", "tar"]), args_override_self = true)]
pub(crate) struct Options {
    /// Overwrite an existing filesystem or partition table
    #[arg(short, long, short_alias = 'F')]
    pub force: bool,

    /// Print only errors and warnings
    #[arg(short, long)]
    pub quiet: bool,

    /// Name the volume (up to 64 bytes)
    #[arg(short = 'L', long, value_parser = parse_label)]
    pub label: Option<Label>,

    /// Use this UUID and not a random one
    #[arg(short = 'U', long, value_parser = parse_uuid)]
    pub uuid: Option<Uuid>,

    /// Make room for at least this many files and directories
    #[arg(short = 'N', long, value_parser = parse_inodes)]
    pub inodes: Option<u64>,

    /// Bytes in an inode: 128, 256, 512 or 1024
    #[arg(short = 'I', long, value_name = "INODE-BYTES", value_parser = parse_inode_size)]
    pub inode_size: Option<u32>,

    /// The size of the journal
    #[arg(short = 'J', long = "journal-size", value_name = "SIZE", value_parser = parse_blocks)]
    pub journal_blocks: Option<u64>,

    /// Set features, or with ^ leave them out [default: checksums,snapshot_list_copy]
    ///
    /// checksums protects file data, which is then copied on write. snapshot_list_copy keeps the
    /// list of snapshots twice. simplefs 1.0 can only read a volume that has either, and its fsck
    /// refuses one.
    #[arg(short = 'O', long, value_name = "[^]FEATURE,...", value_delimiter = ',')]
    #[arg(value_parser = parse_choice)]
    pub features: Vec<Choice>,

    /// Fill the volume with the contents of DIR
    #[arg(short, long, value_name = "DIR")]
    pub directory: Option<PathBuf>,

    /// Fill the volume from a tar archive (- for standard input); repeat it for the layers of a container image
    #[arg(long, value_name = "FILE")]
    pub tar: Vec<PathBuf>,

    /// Leave out what matches this wildcard, at any depth unless it starts with /; may be repeated
    #[arg(long, value_name = "PATTERN", requires = "source")]
    #[arg(value_parser = OsStringValueParser::new().try_map(parse_pattern))]
    pub exclude: Vec<Pattern>,

    /// With -d, leave empty the directories on which other filesystems are mounted
    #[arg(long, requires = "source", conflicts_with = "tar")]
    pub one_file_system: bool,

    /// Leave at least this much available after packing
    #[arg(long = "free", value_name = "SIZE", requires = "source", value_parser = parse_blocks)]
    pub free_blocks: Option<u64>,

    /// Make root the owner and group of everything that is packed
    #[arg(long)]
    pub all_root: bool,

    /// The owner of the root directory [default: 0:0, or that of what is packed]
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner)]
    pub root_owner: Option<(u32, u32)>,

    /// Do not discard the old contents of the device or image first
    #[arg(short = 'K', long)]
    pub no_discard: bool,

    /// Make the volume this far into the target, in the partition that starts there
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    pub offset: Option<u64>,

    /// The image file or block device to format
    #[arg(value_name = "IMAGE-OR-DEVICE")]
    pub target: PathBuf,

    /// The volume's size; an image is created or resized to it [default: all of the target]
    #[arg(value_parser = parse_volume_size)]
    pub size: Option<VolumeSize>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct VolumeSize {
    pub bytes: u64,
    /// It had no unit, so its writer may have meant blocks.
    pub is_bare: bool,
}

fn parse_volume_size(text: &str) -> Result<VolumeSize, String> {
    let is_bare = text.trim().bytes().all(|byte| byte.is_ascii_digit());
    Ok(VolumeSize { bytes: parse_size(text)?, is_bare })
}

fn parse_pattern(text: OsString) -> Result<Pattern, &'static str> {
    Pattern::new(text.as_bytes()).ok_or("write a name or a wildcard, such as '*.o' or '/tmp/*'")
}

fn parse_label(text: &str) -> Result<Label, String> {
    if text.contains(char::is_control) {
        return Err("a label cannot hold control characters; remove them".into());
    }
    Label::new(text.as_bytes()).ok_or_else(|| {
        format!("a label is at most 64 bytes and this is {}; shorten it", text.len())
    })
}

fn parse_uuid(text: &str) -> Result<Uuid, &'static str> {
    Uuid::try_parse(text).or(Err("write a UUID such as 1b4e28ba-2fa1-41d2-883f-b9a761bde3fb"))
}

fn parse_inodes(text: &str) -> Result<u64, &'static str> {
    text.parse().ok().filter(|&count| count > 0).ok_or("write a positive number, such as 65536")
}

fn parse_inode_size(text: &str) -> Result<u32, &'static str> {
    let size = parse_size(text).ok().filter(|size| [128, 256, 512, 1024].contains(size));
    size.map(|size| size as u32).ok_or("choose 128, 256, 512 or 1024")
}

fn parse_blocks(text: &str) -> Result<u64, String> {
    parse_size(text).map(|bytes| bytes.div_ceil(BLOCK_BYTES))
}
