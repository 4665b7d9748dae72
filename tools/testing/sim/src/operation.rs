// SPDX-License-Identifier: GPL-2.0

//! What a workload is made of.

use std::ops::Range;

/// Names from the root on, between slashes; or `#N` for the file that is open in slot N.
///
/// A name that ends in `~N` is padded to N bytes. On a volume with checksums, a file or directory
/// whose name starts with `+` is exempted from them once it is made.
pub type Path = String;

/// What [`Operation::Create`] makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A regular file that starts with an attribute of this length, as with an inherited ACL.
    Labelled(usize),
    /// A directory.
    Directory,
    /// A symbolic link with a target of this length.
    Symlink(usize),
    /// A character device.
    Device,
    /// A named pipe.
    Fifo,
}

/// The flags of `renameat2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum How {
    /// None.
    Replace,
    /// `RENAME_EXCHANGE`.
    Exchange,
    /// `RENAME_WHITEOUT`.
    Whiteout,
}

/// Whether a completed write gives the engine the checksum of its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// It does.
    Checksum,
    /// It does not, so the commit needs a flush before it.
    Flush,
}

/// A system call, or something that the kernel does by itself.
///
/// One that makes no sense where it stands is refused, so any part of a workload is a workload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Makes a file of any type.
    Create(Path, Kind),
    /// Opens a new file without a name in a slot.
    Tmpfile(u8),
    /// Keeps a file open in a slot.
    Open(Path, u8),
    /// Empties a slot.
    Close(u8),
    /// Gives the first another name.
    Link(Path, Path),
    /// `unlink` or `rmdir`.
    Remove(Path),
    /// Renames the first to the second.
    Rename(Path, Path, How),
    /// Changes the mode, owner, flags and times. On a volume with checksums, sometimes the exemption.
    SetAttributes(Path),
    /// Gives the attribute of this number a value of this length, or removes it.
    SetXattr(Path, u8, Option<usize>),

    /// Writes these bytes to the page cache, reserving their space.
    Write(Path, Range<u64>),
    /// Reserves these blocks and gives them back, as a write that faults does.
    Abandon(Path, Range<u64>),
    /// Places the dirty ones of these blocks and writes them to the device.
    Submit(Path, Range<u64>),
    /// Completes the submitted write of this index, modulo their number.
    Complete(Path, usize, Proof),
    /// Writes these blocks with `O_DIRECT`.
    DirectWrite(Path, Range<u64>),
    /// Sets the size.
    Truncate(Path, u64),
    /// Allocates these blocks, and extends the file over them if the flag is set.
    Preallocate(Path, Range<u64>, bool),
    /// Makes a hole of these bytes.
    Punch(Path, Range<u64>),
    /// Zeroes these bytes and leaves them allocated.
    Zero(Path, Range<u64>),
    /// Shares these blocks of the first file with the second, from this block on.
    Reflink(Path, Range<u64>, Path, u64),

    /// `fsync`.
    Fsync(Path, Proof),
    /// `fdatasync`.
    Fdatasync(Path, Proof),
    /// `syncfs`.
    Sync,
    /// The timer's commit, which writes no data back.
    Commit,
    /// An idle volume's checkpoint.
    Checkpoint,
    /// Drops the inodes that are clean and not open from memory.
    Evict,
    /// Discards free blocks.
    Trim,
    /// Changes the label.
    Relabel,
    /// Takes the snapshot of this number.
    Snapshot(u8),
    /// Deletes it.
    DeleteSnapshot(u8),
    /// Deletes the newer ones, unmounts, rolls back to it and mounts again.
    Rollback(u8),
    /// Unmounts, runs fsck and mounts again.
    Remount,
    /// Goes on from a crash state, which this seed picks among the latest.
    PowerCut(u64),
    /// Deletes every file and snapshot, after which all must be free again.
    RemoveEverything,
}

/// The bytes of one name of a [`Path`].
pub(crate) fn expand(name: &str) -> Vec<u8> {
    let length = name.rsplit_once('~').and_then(|(_, length)| length.parse().ok());
    let mut bytes = name.as_bytes().to_vec();
    bytes.resize(bytes.len().max(length.unwrap_or(0)), b' ');
    bytes
}

/// Undoes [`expand`].
pub(crate) fn abbreviate(name: &[u8]) -> &str {
    std::str::from_utf8(name.trim_ascii_end()).expect("workloads use ASCII names")
}
