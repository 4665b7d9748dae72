// SPDX-License-Identifier: GPL-2.0

//! Making a volume. Only the tools do this.

use super::format::{
    BlockKind, Editor, Field, Header, Seed, State, BODY, KNOWN_FEATURES, SIGNATURE, SUMMARY_GROUPS,
    VERSION,
};
use super::names::Draft;
use super::{
    erase_journal, Bitmap, BlockNumber, Cost, Epoch, Error, FileKind, Geometry, InodeNumber, Label,
    NewInode, OpenError, Platform, Priority, Result, Superblock, Timestamp, Volume, BLOCK_SIZE,
};

/// What a new volume is like.
#[derive(Clone, Copy, Debug)]
pub struct FormatOptions {
    /// From [`Geometry::plan`].
    pub geometry: Geometry,
    /// The volume's identity.
    pub uuid: [u8; 16],
    /// The key for hashing names.
    pub hash_seed: [u8; 16],
    /// The volume's name.
    pub label: Label,
    /// The time of the volume and its root directory.
    pub now: Timestamp,
    /// The root directory's owner.
    pub root_uid: u32,
    /// The root directory's group.
    pub root_gid: u32,
}

/// Writes a block of `header` and `body` through `pages`, bypassing the cache and the journal.
pub(super) fn write_block<P: Platform>(
    platform: &P,
    pages: &mut P::Pages,
    seed: Seed,
    header: &Header,
    body: &impl Field,
) -> Result {
    let block = pages.first_chunk_mut().ok_or(Error::Invalid)?;
    block.fill(0);
    let mut changed = 0;
    let mut editor = Editor::new(block, &mut changed);
    editor.put(0, header)?;
    editor.put(BODY.start, body)?;
    seed.seal::<P>(block);
    platform.write_pages(header.address, pages, 1)
}

/// Durably writes `superblock` at `address`, as the first or as the backup.
pub fn write_superblock<P: Platform>(
    platform: &P,
    superblock: &Superblock,
    address: BlockNumber,
) -> Result {
    let (seed, header) =
        (Seed::new::<P>(&superblock.uuid), Header::new(BlockKind::Superblock, address));
    write_block(platform, &mut P::allocate_pages(1)?, seed, &header, superblock)?;
    platform.flush()
}

/// Makes an empty volume that is open for writing.
///
/// The device has no superblock until [`Volume::publish`], so a failed run leaves nothing that
/// looks complete. The inode store and the bitmaps are initialised as they come into use.
pub fn format_volume<P: Platform>(platform: P, options: &FormatOptions) -> Result<Volume<P>> {
    let geometry = options.geometry;
    if !geometry.is_valid() || geometry.blocks > platform.device_blocks() {
        return Err(Error::Invalid);
    }
    let superblock = Superblock {
        signature: SIGNATURE,
        version: VERSION,
        block_size: BLOCK_SIZE as u32,
        features: KNOWN_FEATURES,
        uuid: options.uuid,
        label: options.label,
        hash_seed: options.hash_seed,
        created: options.now,
        geometry,
        reserved: [0; 232],
    };
    for address in [BlockNumber(0), geometry.backup_superblock()] {
        platform.write_pages(address, &P::allocate_pages(1)?, 1)?;
    }
    erase_journal(&platform, &superblock)?;

    let cause = |error| if let OpenError::Failed(cause) = error { cause } else { Error::Invalid };
    let volume = Volume::open_for_repair(platform, &superblock).map_err(cause)?;
    let (free_blocks, free_inodes) = (geometry.data.blocks, geometry.inodes);
    volume.adopt(&State { free_blocks, free_inodes, epoch: Epoch(1), ..State::default() });
    volume.start_writing().map_err(cause)?;

    let one_block = Cost::new(Priority::Prepaid, 0, 0, 1);
    let create = |kind, at| {
        volume.transact(one_block, |transaction| {
            transaction.create(&Header::new(kind, at), |_| Ok(()))
        })
    };
    create(BlockKind::State, geometry.state)?;
    for bitmap in [Bitmap::of_inodes(&geometry), Bitmap::of_blocks(&geometry)] {
        for group in (0..bitmap.groups()).step_by(SUMMARY_GROUPS as usize) {
            create(BlockKind::Summary, bitmap.summary_place(group).0)?;
        }
    }
    let mode = FileKind::Directory.mode() | 0o755;
    let root = NewInode {
        mode,
        uid: options.root_uid,
        gid: options.root_gid,
        now: options.now,
        ..NewInode::default()
    };
    let draft = Draft::new(&volume, &root)?;
    volume.transact(one_block, |transaction| {
        draft.finish(transaction, InodeNumber::ROOT, InodeNumber(0), true)
    })?;
    Ok(volume)
}

impl<P: Platform> Volume<P> {
    /// Writes all of a new volume home, and then its superblocks. It stays open for writing.
    pub fn publish(&self) -> Result {
        self.checkpoint()?;
        write_superblock(&self.platform, &self.superblock, self.geometry().backup_superblock())?;
        write_superblock(&self.platform, &self.superblock, BlockNumber(0))
    }
}
