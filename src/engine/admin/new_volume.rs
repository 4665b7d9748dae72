// SPDX-License-Identifier: GPL-2.0

//! Making a volume. Only the tools do this.

use crate::engine::base::{
    BlockNumber, Epoch, Error, InodeNumber, OpenError, Platform, Result, Timestamp, BLOCK_SIZE,
};
use crate::engine::format::{
    BlockKind, ChecksumTable, Features, FileKind, Geometry, Header, Label, Region, State,
    Superblock, KNOWN_FEATURES, SIGNATURE, SUMMARY_GROUPS, VERSION,
};
use crate::engine::journal::{erase_journal, write_superblock};
use crate::engine::names::{Draft, NewInode};
use crate::engine::space::Bitmap;
use crate::engine::transaction::{Cost, Priority};
use crate::engine::volume::Volume;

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

/// Makes an empty volume that is open for writing.
///
/// The device has no superblock until [`Volume::publish`], so a failed run leaves nothing that
/// looks complete. The inode store and the bitmaps are initialised as they come into use.
pub fn format_volume<P: Platform>(platform: P, options: &FormatOptions) -> Result<Volume<P>> {
    format_volume_with(platform, options, Features::NONE)
}

/// The same, with some of [`KNOWN_FEATURES`]. Checksums need [`Geometry::with_checksum_table`].
pub fn format_volume_with<P: Platform>(
    platform: P,
    options: &FormatOptions,
    features: Features,
) -> Result<Volume<P>> {
    let geometry = options.geometry;
    let is_known = features.without(&KNOWN_FEATURES) == Features::NONE;
    if !is_known || !geometry.is_valid() || geometry.blocks > platform.device_blocks() {
        return Err(Error::Invalid);
    }
    let mut superblock = Superblock {
        signature: SIGNATURE,
        version: VERSION,
        block_size: BLOCK_SIZE as u32,
        features,
        uuid: options.uuid,
        label: options.label,
        hash_seed: options.hash_seed,
        created: options.now,
        geometry,
        reserved: [0; 232],
    };
    if features.read_only & Features::CHECKSUMS != 0 {
        let start = geometry.journal.end();
        let region = Region { start, blocks: geometry.data.start - start };
        let table = Some(ChecksumTable { region, in_use: 1 }).filter(|own| own.fits(&geometry));
        superblock.set_checksum_table(&table.ok_or(Error::Invalid)?);
    }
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
        volume
            .update(one_block, |transaction| transaction.create(&Header::new(kind, at), |_| Ok(())))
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
    volume.update(one_block, |transaction| {
        draft.finish(transaction, InodeNumber::ROOT, InodeNumber(0), true)
    })?;
    Ok(volume)
}

impl<P: Platform> Volume<P> {
    /// Writes all of a new volume home, and then its superblocks. It stays open for writing.
    pub fn publish(&self) -> Result {
        self.checkpoint()?;
        write_superblock(self.platform(), self.superblock(), self.geometry().backup_superblock())?;
        write_superblock(self.platform(), self.superblock(), BlockNumber(0))
    }
}
