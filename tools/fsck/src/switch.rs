// SPDX-License-Identifier: GPL-2.0

//! Gives a volume's data checksums, or takes them away. The table goes by address, so no file changes.
//!
//! The table is written where nothing looks at it. One commit then puts it in use, with its blocks
//! in the bitmap. The feature bit is home before that commit, and stays until the opposite one is.

use crate::check::claims::Holder;
use crate::check::Findings;
use crate::device::Medium;
use crate::disk::{AnyHost, Disk};
use crate::rebuild::{encode_at, start_writing};
use crate::table::{Table, UNREADABLE};
use crate::tune::open_sound;
use crate::{Failure, Progress, Report};
use simplefs_engine::engine::format::{BlockKind, ChecksumTable, Features, Header, State, BODY};
use simplefs_engine::engine::{BlockNumber, Cost, Platform, Priority, Region, Result, Superblock};
use std::sync::Arc;

const NO_ROOM: &str = "no run of free blocks is long enough for the table of checksums, which \
                       takes 1 MiB for each GiB; delete a large file or a snapshot, or copy the \
                       files to a new volume";

/// Returns the blocks of data that could not be read.
pub(crate) fn set_checksums(
    medium: &Arc<Medium>,
    is_on: bool,
    progress: Progress,
) -> Result<Vec<BlockNumber>, Failure> {
    let (opened, mut findings) = open_sound(medium)?;
    let (disk, mut superblock) = (&opened.disk, opened.superblock);
    let has_bit = superblock.features.read_only & Features::CHECKSUMS != 0;
    if has_bit == is_on && superblock.checksums().is_some() == is_on {
        return Ok(Vec::new());
    }
    let mut unreadable = Vec::new();
    if is_on {
        let no_room = || Failure::Unrepaired { cause: NO_ROOM, report: Box::<Report>::default() };
        let region = find_room(&superblock, &findings).ok_or_else(no_room)?;
        let table = Table { disk, place: ChecksumTable { region, in_use: 1 } };
        start_writing(disk)?;
        disk.volume.checkpoint()?;
        unreadable = fill(table, &findings, progress)?;
        superblock.features.read_only |= Features::CHECKSUMS;
        commit(disk, &superblock, &findings)?;
        superblock.set_checksum_table(&table.place);
        if let Some(run) = table.inside_data() {
            findings.claims.holders.set(run, Holder::Table);
        }
    } else {
        start_writing(disk)?;
        disk.volume.checkpoint()?;
        let mut place = ChecksumTable { in_use: 0, ..superblock.checksum_table() };
        if let Some(run) = Table::of(disk).and_then(Table::inside_data) {
            findings.claims.holders.remove(run);
            place = ChecksumTable::default();
        }
        superblock.set_checksum_table(&place);
        commit(disk, &superblock, &findings)?;
        superblock.features.read_only &= !Features::CHECKSUMS;
    }
    commit(disk, &superblock, &findings)?;
    disk.volume.stop_writing()?;
    Ok(unreadable)
}

/// The region that is set aside for the table, or else the end of the last free run that will do.
fn find_room(superblock: &Superblock, findings: &Findings) -> Option<Region> {
    let (geometry, own) = (&superblock.geometry, superblock.checksum_table());
    if own.fits(geometry) && !geometry.data.contains(own.region) {
        return Some(own.region);
    }
    let blocks = ChecksumTable::blocks_for(geometry.data.blocks);
    let runs = findings.claims.holders.pieces(geometry.data);
    let (run, _) = runs.filter(|(run, holder)| holder.is_none() && run.blocks >= blocks).last()?;
    Some(Region { start: run.start + (run.blocks - blocks), blocks })
}

/// Durably writes the entries of the blocks in use, past the journal. Returns the unreadable ones.
fn fill(table: Table, findings: &Findings, progress: Progress) -> Result<Vec<BlockNumber>> {
    let (holders, host) = (&findings.claims.holders, table.disk.volume.platform());
    let (total, mut done, mut unreadable) = (findings.claims.used(), 0, Vec::new());
    for mut page in (0..table.pages()).map(|index| table.blank(index)) {
        if !holders.touches(page.covers) {
            continue;
        }
        for (run, _) in holders.pieces(page.covers).filter(|own| own.1.is_some()) {
            for (at, entry) in table.compute(run)? {
                page.set(at, entry.unwrap_or(UNREADABLE));
                unreadable.extend(entry.is_none().then_some(at));
            }
            done += run.blocks;
        }
        let header = table.header(&page);
        encode_at(&mut page.bytes, 0, &header);
        table.disk.seed.seal::<AnyHost>(&mut page.bytes);
        host.write_blocks(page.at, &page.bytes[..])?;
        progress(done, total);
    }
    host.flush().map(|()| unreadable)
}

/// Stores both superblocks, and the bitmap that `findings` claim, in one commit and then at home.
fn commit(disk: &Disk, superblock: &Superblock, findings: &Findings) -> Result {
    let mut blocks = Vec::new();
    findings.compare_bitmaps(disk, |header, block| {
        blocks.push((*header, *block));
        Ok(())
    })?;
    let free_blocks = disk.geometry.data.blocks - findings.claims.used();
    let cost = Cost::new(Priority::Prepaid, 0, 0, blocks.len() as u64 + 2);
    disk.volume.transact(cost, |transaction| {
        disk.volume.adopt(&State { free_blocks, ..findings.state });
        for (header, block) in &blocks {
            transaction.create(header, |editor| editor.write(BODY.start, &block[BODY]))?;
        }
        [BlockNumber(0), disk.geometry.backup_superblock()].into_iter().try_for_each(|at| {
            let header = Header::new(BlockKind::Superblock, at);
            transaction.create(&header, |editor| editor.put(BODY.start, superblock))
        })
    })?;
    disk.volume.checkpoint()
}
