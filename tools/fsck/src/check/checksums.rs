// SPDX-License-Identifier: GPL-2.0

//! Checks that the data that must have checksums has them.
//!
//! The views say which blocks those are, and the table is then read once, in order. File data is
//! read only as evidence: where a block of the table is damaged, or its entries are in doubt.

use crate::flip;
use crate::runs::Runs;
use crate::table::{each_block, Page, Table, UNREADABLE};
use crate::Problem;
use simplefs_engine::engine::format::{
    BlockKind, ChecksumTable, Field, Header, InodeRecord, BODY, CHECKSUMS_PER_BLOCK, GROUP_BITS,
    MAX_DIGEST_BLOCKS, POSITION_LIMIT, SUMMARY_GROUPS,
};
use simplefs_engine::engine::{Bitmap, BlockNumber, Region, Result, Timestamp};
use std::collections::BTreeMap;

const PAGES_PER_GROUP: u64 = GROUP_BITS / CHECKSUMS_PER_BLOCK;
const PAGES_AHEAD: u64 = 7;

/// What a file's written blocks need of the table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    Nothing,
    Entries,
    /// Their entries may be of earlier data, so the data has to bear them out.
    Proof,
}

impl Need {
    /// That of the file with `record`, in a block that may be damaged.
    pub fn of(record: &InodeRecord, is_intact: bool) -> Self {
        let is_legible = record.btime != Timestamp(0)
            && record.next_position / POSITION_LIMIT <= MAX_DIGEST_BLOCKS;
        match record.is_exempt() {
            true => Self::Nothing,
            false if is_intact || is_legible => Self::Entries,
            // The damage may have taken its exemption.
            false => Self::Proof,
        }
    }
}

/// What is wrong with a block of the table.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Bit(usize),
    Damaged,
    /// It is intact, but lacks entries.
    Incomplete,
}

/// What is wrong with the table.
#[derive(Default)]
pub(crate) struct Audit {
    /// By index in the table.
    faults: BTreeMap<u64, Fault>,
    /// The data whose checksums are lost.
    pub unverified: Runs<()>,
}

impl Audit {
    pub fn run(table: Table, needs: &Runs<Need>) -> Result<Self> {
        let (mut audit, bitmap) = (Self::default(), Bitmap::of_blocks(&table.disk.geometry));
        for first in (0..bitmap.groups()).step_by(SUMMARY_GROUPS as usize) {
            let summary = table.disk.read(bitmap.summary_place(first).0, BlockKind::Summary)?;
            for group in first..bitmap.groups().min(first + SUMMARY_GROUPS) {
                // A damaged block that no file needs would still fail the next write.
                let has_been_used = summary.is_intact
                    && summary.bytes[bitmap.summary_place(group).1] != Bitmap::UNUSED;
                let bits = bitmap.bits_of(group);
                let start = table.disk.geometry.data.start + bits.start;
                if has_been_used || needs.touches(Region { start, blocks: bits.end - bits.start }) {
                    let mut pages = group * PAGES_PER_GROUP..bits.end.div_ceil(CHECKSUMS_PER_BLOCK);
                    pages.try_for_each(|index| audit.examine(table, index, needs))?;
                }
            }
        }
        Ok(audit)
    }

    fn examine(&mut self, table: Table, index: u64, needs: &Runs<Need>) -> Result {
        let (page, is_intact) = table.read(index, PAGES_AHEAD)?;
        let needed = needs.pieces(page.covers).filter_map(|(run, need)| Some((run, need?)));
        let (mut truth, mut lost) = (Vec::new(), Vec::new());
        for (run, need) in needed {
            if is_intact && need != Need::Proof {
                lost.extend(each_block(run).filter(|at| page.get(*at) == 0));
            } else {
                truth.extend(table.compute(run)?);
            }
        }
        let fault = if is_intact {
            lost.extend(contradicted(&page, &truth));
            (!lost.is_empty()).then_some(Fault::Incomplete)
        } else if let Some(bit) = flipped_bit(table, &page, &truth) {
            Some(Fault::Bit(bit))
        } else {
            lost.extend(contradicted(&page, &truth));
            let header = Header::of(&page.bytes);
            let is_in_use = !truth.is_empty()
                || ChecksumTable::is_initialised(&header, page.at, table.disk.seed)
                || table.disk.overlay().medium.unreadable().contains_key(&page.at);
            is_in_use.then_some(Fault::Damaged)
        };
        self.faults.extend(fault.map(|fault| (index, fault)));
        lost.into_iter().for_each(|at| self.unverified.set(Region::single(at), ()));
        Ok(())
    }

    /// The damage to the table's own blocks. The views name the files that it costs.
    pub fn problems<'a>(&'a self, table: Table<'a>) -> impl Iterator<Item = Problem> + 'a {
        self.faults.iter().map(move |(&index, fault)| {
            let (name, at) = ("the table of checksums", table.place.region.start + index);
            match *fault {
                Fault::Bit(bit) => flip::problem(name, bit, at),
                Fault::Damaged => {
                    Problem::routine(format!("{name} is damaged in block {at}"), "rebuild it")
                }
                Fault::Incomplete => {
                    Problem::routine(format!("{name} lacks entries in block {at}"), "add them")
                }
            }
        })
    }

    /// Writes each faulty block anew. Returns whether there is any.
    pub fn repair(&self, table: Table) -> Result<bool> {
        for (&index, fault) in &self.faults {
            let (mut page, _) = table.read(index, 0)?;
            if let Fault::Bit(bit) = fault {
                page.bytes[bit / 8] ^= 1 << (bit % 8);
            }
            for (run, _) in self.unverified.pieces(page.covers).filter(|own| own.1.is_some()) {
                for (at, entry) in table.compute(run)? {
                    page.set(at, entry.unwrap_or(UNREADABLE));
                }
            }
            table.write(&page)?;
        }
        Ok(!self.faults.is_empty())
    }
}

/// The blocks whose entries in `page` are missing, or not what their data calls for.
fn contradicted<'a>(
    page: &'a Page,
    truth: &'a [(BlockNumber, Option<u32>)],
) -> impl Iterator<Item = BlockNumber> + 'a {
    truth.iter().filter_map(|&(at, right)| {
        let entry = page.get(at);
        (entry == 0 || entry != UNREADABLE && right.is_some_and(|own| own != entry)).then_some(at)
    })
}

/// The one bit that is wrong with `page`, if the data bears that out.
///
/// One other block may disagree with its entry. That is rot, which must stay an error.
fn flipped_bit(table: Table, page: &Page, truth: &[(BlockNumber, Option<u32>)]) -> Option<usize> {
    let seed = table.disk.seed;
    ChecksumTable::is_initialised(&Header::of(&page.bytes), page.at, seed).then_some(())?;
    let bit = flip::proposed_bit(&page.bytes, seed)?;
    let mut corrected = Page { bytes: page.bytes.clone(), ..*page };
    corrected.bytes[bit / 8] ^= 1 << (bit % 8);
    let entry = (bit / 8).checked_sub(BODY.start).map(|offset| (offset / u32::SIZE) as u64);
    let changed = entry.map(|index| page.covers.start + index);
    let is_borne_out = match contradicted(&corrected, truth).collect::<Vec<_>>()[..] {
        [] => true,
        [other] => Some(other) != changed && corrected.get(other) != 0,
        _ => false,
    };
    (is_borne_out && table.has_header(&corrected)).then_some(bit)
}
