// SPDX-License-Identifier: GPL-2.0

//! Damages an image, and nearly always mends the checksums so that the damage gets past them.

use super::corpus::Sample;
use super::fields::Spot;
use crate::disk::{read_block, write_block, Platform};
use crate::model::ZEROS;
use crate::random::Random;
use simplefs_engine::engine::format::{
    Field, FrameHeader, Header, JournalHeader, RecordHeader, Seed, BODY, GRANULE,
};
use simplefs_engine::engine::{Block, BlockNumber, Platform as _, BLOCK_SIZE};
use simplefs_host::MemoryDevice;
use std::collections::BTreeMap;

/// Blocks to put in place of those of one of a sample's images.
pub(super) struct Damage {
    pub(super) is_logged: bool,
    pub(super) blocks: BTreeMap<BlockNumber, Block>,
}

impl Damage {
    pub(super) fn apply(&self, sample: &Sample) -> MemoryDevice {
        let image = if self.is_logged { &sample.logged } else { &sample.settled }.fork();
        self.blocks.iter().for_each(|(at, block)| write_block(&image, *at, block));
        image
    }
}

fn read_number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, byte| (value << 8) | u64::from(*byte))
}

/// Changes a little-endian number to a likely one. `donor` is what the same field holds elsewhere.
fn change_number(random: &mut Random, bytes: &mut [u8], donor: u64) {
    let (old, bits) = (read_number(bytes), bytes.len() as u64 * 8);
    let most = u64::MAX >> (64 - bits);
    let mut new = old;
    while new == old {
        new = most
            & match random.below(12) {
                0 => 0,
                1 => most - random.below(3),
                2 => (1u64 << random.below(bits)).wrapping_sub(random.below(2)),
                3 => (most >> random.pick(&[1, 1, 2, 4])) - random.below(3),
                4 => old.wrapping_add(1 + random.below(2)),
                5 => old.wrapping_sub(1 + random.below(2)),
                6 => old ^ (1 << random.below(bits)),
                7 => random.below(12),
                8 => random.below(260),
                9 => random.word(),
                _ => donor,
            };
    }
    bytes.copy_from_slice(&new.to_le_bytes()[..bytes.len()]);
}

struct Frame {
    header: FrameHeader,
    records: Vec<(RecordHeader, Vec<u8>)>,
}

struct Mutator<'a> {
    sample: &'a Sample,
    seed: Seed,
    random: &'a mut Random,
    blocks: BTreeMap<BlockNumber, Block>,
}

pub(super) fn damage(sample: &Sample, random: &mut Random) -> Damage {
    let (seed, style) = (Seed::new::<Platform>(&sample.superblock.uuid), random.below(20));
    let mut mutator = Mutator { sample, seed, random, blocks: BTreeMap::new() };
    match style {
        0 => mutator.replace_block(),
        1 | 2 => mutator.change_log(),
        3 => mutator.change_fields_through_log(),
        _ => mutator.change_fields(),
    }
    Damage { is_logged: (1..=3).contains(&style), blocks: mutator.blocks }
}

impl<'a> Mutator<'a> {
    fn field(&mut self) -> &'a [Spot] {
        &self.sample.fields[self.random.index(self.sample.fields.len())]
    }

    fn any_block(&mut self) -> BlockNumber {
        let spots = self.field();
        self.random.pick(spots).block
    }

    fn change_fields(&mut self) {
        for _ in 0..self.random.pick(&[1, 1, 1, 2, 2, 3, 8]) {
            let spots = self.field();
            let [spot, donor] = [(); 2].map(|()| self.random.pick(spots));
            let original = |at| read_block(&self.sample.settled, at);
            let donor = read_number(&original(donor.block)[donor.offset..][..donor.width]);
            let block = self.blocks.entry(spot.block).or_insert_with(|| original(spot.block));
            change_number(self.random, &mut block[spot.offset..][..spot.width], donor);
            self.seed.seal::<Platform>(block);
        }
    }

    /// What a failing disk does: a lost, stray or rotten write.
    fn replace_block(&mut self) {
        let (at, other) = (self.any_block(), self.any_block());
        let style = self.random.below(5);
        let mut block = match style {
            0 => ZEROS,
            1 => read_block(&self.sample.logged, at),
            2 => read_block(&self.sample.settled, at),
            _ => read_block(&self.sample.settled, other),
        };
        if style == 2 {
            let reach = self.random.pick(&[256, BLOCK_SIZE]);
            block[self.random.index(reach)] ^= 1 << self.random.below(8);
        } else if style == 3 {
            let header = Header { address: at, ..Header::of(&block) };
            block[..Header::SIZE].copy_from_slice(&header.encode());
            self.seed.seal::<Platform>(&mut block);
        }
        self.blocks.insert(at, block);
    }

    fn change_fields_through_log(&mut self) {
        self.change_fields();
        let mut frames = self.read_log();
        let header = frames.last().expect("the sample has a log").header;
        let record = |(block, bytes): (BlockNumber, Block)| {
            (RecordHeader { kind: RecordHeader::CHANGE, block, detail: u64::MAX }, bytes.to_vec())
        };
        let records: Vec<_> = std::mem::take(&mut self.blocks).into_iter().map(record).collect();
        let length = (records.len() * (RecordHeader::SIZE + BLOCK_SIZE)) as u32;
        let header = FrameHeader { sequence: header.sequence + 1, length, ..header };
        frames.push(Frame { header, records });
        self.write_log(&frames);
    }

    fn change_log(&mut self) {
        let (mut frames, block) = (self.read_log(), self.any_block());
        let index = self.random.index(frames.len());
        let Frame { header, records } = &mut frames[index];
        let chosen = self.random.index(records.len());
        match self.random.below(8) {
            0 => {
                let (mut bytes, range) =
                    (header.encode(), self.random.pick(&[8..16, 16..20, 20..24]));
                change_number(self.random, &mut bytes[range], 0);
                *header = FrameHeader::at(&bytes, 0).expect("it was a header");
                return self.write_log(&frames);
            }
            1 => drop(records.remove(chosen)),
            2 => records
                .extend(vec![records[0].clone(); if records[0].1.is_empty() { 70 } else { 1 }]),
            3 if !records[chosen].1.is_empty() => {
                let at = self.random.index(records[chosen].1.len());
                change_number(self.random, &mut records[chosen].1[at..=at], 0);
            }
            _ => {
                let mut bytes = records[chosen].0.encode();
                let range = self.random.pick(&[0..4, 4..12, 4..12, 12..20, 16..20]);
                change_number(self.random, &mut bytes[range], block.0);
                records[chosen].0 = RecordHeader::at(&bytes, 0).expect("it was a header");
            }
        }
        header.length =
            records.iter().map(|(_, own)| (RecordHeader::SIZE + own.len()) as u32).sum();
        self.write_log(&frames);
    }

    fn first_sequence(&self) -> u64 {
        let block = read_block(&self.sample.logged, self.sample.superblock.geometry.journal.start);
        JournalHeader::at(&block, BODY.start).expect("the journal has a header").sequence
    }

    fn read_log(&self) -> Vec<Frame> {
        let (mut at, mut frames) = (self.sample.superblock.geometry.log().start, Vec::new());
        for sequence in self.first_sequence().. {
            let header = FrameHeader::at(&read_block(&self.sample.logged, at), 0);
            let Some(header) = header.filter(|header| header.sequence == sequence) else { break };
            let size = FrameHeader::SIZE + header.length as usize;
            let blocks = (0..size.div_ceil(BLOCK_SIZE) as u64).map(|index| at + index);
            let bytes =
                blocks.map(|at| read_block(&self.sample.logged, at)).collect::<Vec<_>>().concat();
            let (mut rest, mut records) = (&bytes[FrameHeader::SIZE..size], Vec::new());
            while let Some((record, after)) = RecordHeader::split(rest) {
                let is_proof = record.kind == RecordHeader::PROOF;
                let granules = if is_proof { 0 } else { record.detail.count_ones() as usize };
                records.push((record, after[..granules * GRANULE].to_vec()));
                rest = &after[granules * GRANULE..];
            }
            frames.push(Frame { header, records });
            at = at + (bytes.len() / BLOCK_SIZE) as u64;
        }
        frames
    }

    /// Writes frames with checksums that chain, whatever their headers say.
    fn write_log(&mut self, frames: &[Frame]) {
        let mut at = self.sample.superblock.geometry.log().start;
        let mut chain = Platform::crc32c(self.seed.0, &self.first_sequence().encode());
        for Frame { header, records } in frames {
            let mut bytes = header.encode().to_vec();
            for (record, granules) in records {
                bytes.extend(record.encode().iter().chain(granules));
            }
            let size = (FrameHeader::SIZE + header.length as usize).min(bytes.len() + BLOCK_SIZE);
            bytes.resize(size.next_multiple_of(BLOCK_SIZE), 0);
            chain = Platform::crc32c(chain, &bytes[u32::SIZE..size]);
            bytes[..u32::SIZE].copy_from_slice(&chain.encode());
            for block in bytes.chunks_exact(BLOCK_SIZE) {
                if *block != read_block(&self.sample.logged, at) {
                    self.blocks.insert(at, block.try_into().expect("it is a block"));
                }
                at = at + 1;
            }
        }
    }
}
