// SPDX-License-Identifier: GPL-2.0

//! Reads the log's commits as they are on the device.

use simplefs_engine::engine::format::{Field, FrameHeader, Proof, Record, FRAME_BLOCKS};
use simplefs_engine::engine::{
    BlockNumber, LogReader, Platform, Region, Result, Superblock, BLOCK_BYTES, BLOCK_SIZE,
};

/// What replay does with a commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Committed,
    /// Its last frame is missing.
    Incomplete,
    /// The file data that it vouches for is not on the device.
    DataMissing,
}

/// New contents for some granules of a block.
pub(crate) struct Edit {
    pub block: BlockNumber,
    pub fresh: bool,
    pub mask: u64,
    pub granules: Vec<u8>,
}

pub(crate) struct Commit {
    pub sequence: u64,
    pub status: Status,
    /// Where its frames are.
    pub frames: Region,
    pub bytes: u64,
    pub edits: Vec<Edit>,
    pub proofs: Vec<Proof>,
}

/// Every commit of the log that starts with `first_sequence`.
pub(crate) fn read_commits<P: Platform>(
    platform: &P,
    superblock: &Superblock,
    first_sequence: u64,
) -> Result<Vec<Commit>> {
    let mut pages = P::allocate_pages(FRAME_BLOCKS)?;
    let mut frames = LogReader::new(platform, superblock, first_sequence, &mut pages);
    let mut commits: Vec<Commit> = Vec::new();
    while let Some(frame) = frames.next_frame()? {
        let unfinished = commits.last().is_some_and(|last| last.status == Status::Incomplete);
        let mut commit = unfinished.then(|| commits.pop()).flatten().unwrap_or(Commit {
            sequence: frame.header.sequence,
            status: Status::Incomplete,
            frames: Region { start: frame.address, blocks: 0 },
            bytes: 0,
            edits: Vec::new(),
            proofs: Vec::new(),
        });
        let bytes = FrameHeader::SIZE as u64 + u64::from(frame.header.length);
        commit.bytes += bytes;
        commit.frames.blocks += bytes.div_ceil(BLOCK_BYTES);
        frame.each_record(|record| {
            match record {
                Record::Change { block, fresh, mask, granules } => {
                    commit.edits.push(Edit { block, fresh, mask, granules: granules.to_vec() });
                }
                Record::Proof(proof) => commit.proofs.push(proof),
            }
            Ok(())
        })?;
        if frame.header.commits != 0 {
            commit.status = Status::Committed;
        }
        commits.push(commit);
    }
    // As in replay, a later frame shows that the data of an earlier commit was flushed.
    if let Some(last) = commits.last_mut().filter(|last| last.status == Status::Committed) {
        for Proof { region, checksum } in &last.proofs {
            let blocks = region.blocks as usize;
            platform.read_pages(region.start, &mut pages, blocks)?;
            if P::crc32c(!0, &pages[..blocks * BLOCK_SIZE]) != *checksum {
                last.status = Status::DataMissing;
            }
        }
    }
    Ok(commits)
}
