// SPDX-License-Identifier: GPL-2.0

//! Why an operation failed.

use super::BlockNumber;
use core::fmt;

/// The engine's result type.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why an operation failed. Each variant names the errno that it stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// `EIO`: the device failed.
    Io,
    /// `EUCLEAN`: a block holds something impossible.
    Corrupt {
        /// The damaged block.
        block: BlockNumber,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// `EIO`: an earlier failure or a shutdown stopped the journal.
    Stopped,
    /// `EROFS`: the volume is open for reading, or the inode belongs to a snapshot.
    ReadOnly,
    /// `ENOMEM`.
    NoMemory,
    /// `ENOSPC`: no blocks are left.
    NoSpace,
    /// `ENOSPC`: no inodes are left.
    NoInodes,
    /// `ENOENT`.
    NotFound,
    /// `ESTALE`: no inode of that number is in use.
    Stale,
    /// `EEXIST`.
    Exists,
    /// `ENOTEMPTY`.
    NotEmpty,
    /// `ENOTDIR`.
    NotDirectory,
    /// `EISDIR`.
    IsDirectory,
    /// `ENAMETOOLONG`.
    NameTooLong,
    /// `EFBIG`.
    FileTooBig,
    /// `EMLINK`.
    TooManyLinks,
    /// `ENODATA`: no such extended attribute.
    NoAttribute,
    /// `ERANGE`: a value does not fit in its buffer, or exceeds the format's limit.
    OutOfRange,
    /// `EBUSY`: the snapshot is mounted.
    Busy,
    /// `EINVAL`.
    Invalid,
}

impl Error {
    /// Reports `problem` in `block`.
    #[cold]
    pub const fn corrupt(block: BlockNumber, problem: &'static str) -> Self {
        Self::Corrupt { block, problem }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Corrupt { block, problem } => {
                return write!(out, "block {block} is damaged ({problem}); run fsck.simplefs");
            }
            Self::Io => "the device reported an I/O error",
            Self::Stopped => "the journal has stopped; unmount and run fsck.simplefs",
            Self::ReadOnly => "the volume is read-only",
            Self::NoMemory => "out of memory",
            Self::NoSpace => "no space left on the volume",
            Self::NoInodes => "no inodes left on the volume",
            Self::NotFound => "no such file or directory",
            Self::Stale => "no such inode",
            Self::Exists => "the name exists already",
            Self::NotEmpty => "the directory is not empty",
            Self::NotDirectory => "not a directory",
            Self::IsDirectory => "is a directory",
            Self::NameTooLong => "the name is too long",
            Self::FileTooBig => "the file is too large",
            Self::TooManyLinks => "too many links",
            Self::NoAttribute => "no such attribute",
            Self::OutOfRange => "the value is too large",
            Self::Busy => "the snapshot is mounted",
            Self::Invalid => "invalid argument",
        })
    }
}

impl core::error::Error for Error {}

/// Why a volume cannot be opened. The message gives the cause and the remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenError {
    /// `EINVAL`: there is no simplefs superblock.
    NotSimplefs,
    /// `EINVAL`: the volume belongs to the C teaching filesystem of the same name.
    TeachingFilesystem,
    /// `EINVAL`: the format version is not one that this code knows.
    UnknownVersion(u32),
    /// `EINVAL`: these features are unknown, and cannot be ignored.
    UnknownFeatures(u64),
    /// `EROFS`: these unknown features allow reading only.
    ReadOnlyFeatures(u64),
    /// `EINVAL`: the device is smaller than the volume.
    Truncated {
        /// Blocks in the volume.
        volume: u64,
        /// Blocks on the device.
        device: u64,
    },
    /// `EUCLEAN`: a rollback was interrupted.
    RollbackUnfinished,
    /// Anything else.
    Failed(Error),
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotSimplefs => out.write_str(
                "not a simplefs volume; format it with mkfs.simplefs, \
                 or run fsck.simplefs if it was one",
            ),
            Self::TeachingFilesystem => out.write_str(
                "this volume belongs to the C teaching filesystem also called simplefs \
                 (magic 0xDEADCE); copy its files out with that module, \
                 then reformat with mkfs.simplefs -f",
            ),
            Self::UnknownVersion(version) => {
                write!(out, "unknown format version {version}; use a newer simplefs")
            }
            Self::UnknownFeatures(mask) => {
                write!(out, "unknown features {mask:#x}; use a newer simplefs")
            }
            Self::ReadOnlyFeatures(mask) => write!(
                out,
                "unknown features {mask:#x} allow reading only; \
                 mount with -o ro, or use a newer simplefs"
            ),
            Self::Truncated { volume, device } => write!(
                out,
                "the image is truncated: the volume has {volume} blocks but the device only \
                 {device}; copy the whole image again, or restore the device's size"
            ),
            Self::RollbackUnfinished => out.write_str(
                "a snapshot rollback was interrupted; \
                 run simplefs snapshot rollback again, or fsck.simplefs -y, to finish it",
            ),
            Self::Failed(error) => error.fmt(out),
        }
    }
}

impl core::error::Error for OpenError {}
