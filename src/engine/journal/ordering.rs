// SPDX-License-Identifier: GPL-2.0

//! Making sure that a commit never maps data that did not reach the disk.
//!
//! The plain way is a flush before the commit's last frame, so `fsync` costs two flushes. A small
//! write can instead put the checksum of its data, a proof, in the commit. Commits are written
//! one at a time with a flush after each, so only the last can lack its data, and replay drops
//! that one if a proof fails.
//!
//! Overwriting proved data would make a durable commit look as if it had failed. So before that,
//! the commit is sealed: another, even an empty one, is made durable after it.

use super::{Client, Journal};
use crate::engine::base::{List, Lock, Platform, Result};
use crate::engine::format::{Proof, Region, MAX_PROOFS, MAX_PROOF_BLOCKS};

pub(super) struct DataOrder<P: Platform> {
    /// The running group needs a flush before it commits, and so has no proofs.
    pub(super) flush_first: bool,
    /// Proofs that replay might check, oldest first, with the sequence numbers of their commits.
    proofs: P::Vec<(u64, Proof)>,
}

impl<P: Platform> Default for DataOrder<P> {
    fn default() -> Self {
        Self { flush_first: false, proofs: Default::default() }
    }
}

impl<P: Platform> DataOrder<P> {
    fn first_of(&self, sequence: u64) -> usize {
        self.proofs.partition_point(|(commit, _)| *commit < sequence)
    }

    /// The proofs of commit `sequence`.
    pub(super) fn proofs_of(&self, sequence: u64) -> impl Iterator<Item = &Proof> {
        self.proofs[self.first_of(sequence)..self.first_of(sequence + 1)]
            .iter()
            .map(|(_, proof)| proof)
    }

    fn fall_back_to_flush(&mut self, running: u64) {
        self.flush_first = true;
        self.proofs.truncate(self.first_of(running));
    }

    /// The newest commit that proves any of `region`.
    fn prover(&self, region: Region) -> Option<u64> {
        let mut newest_first = self.proofs.iter().rev();
        newest_first.find(|(_, proof)| proof.region.overlaps(region)).map(|(commit, _)| *commit)
    }

    /// Forgets the proofs of commits before `sequence`, which replay will not check any more.
    pub(super) fn seal_before(&mut self, sequence: u64) {
        let sealed = self.first_of(sequence);
        self.proofs.copy_within(sealed.., 0);
        self.proofs.truncate(self.proofs.len() - sealed);
    }
}

impl<P: Platform> Journal<P> {
    /// Keeps the running group from counting unless the data written so far is on the disk.
    ///
    /// With a `proof`, only the data that it covers matters. Needs the barrier.
    pub(crate) fn depend_on_data(&self, proof: Option<Proof>) -> Result {
        let running = self.running();
        let order = &mut self.group.write().order;
        let has_room = !order.flush_first && order.proofs_of(running).count() < MAX_PROOFS;
        match proof.filter(|proof| has_room && proof.region.blocks <= MAX_PROOF_BLOCKS) {
            Some(proof) => return order.proofs.push((running, proof)),
            None => order.fall_back_to_flush(running),
        }
        Ok(())
    }

    /// Withdraws the running group's proofs if one covers `region`, which may soon change.
    ///
    /// Returns the earlier commit that still proves some of it, if there is one. Never waits.
    pub(crate) fn withdraw_proofs(&self, region: Region) -> Option<u64> {
        self.group.read().order.prover(region)?;
        let order = &mut self.group.write().order;
        let running = self.running();
        if order.prover(region) == Some(running) {
            order.fall_back_to_flush(running);
        }
        order.prover(region)
    }

    /// Makes it safe to overwrite `region` in place. May commit, so needs no lock held.
    pub(crate) fn prepare_overwrite(&self, client: &dyn Client, region: Region) -> Result {
        self.withdraw_proofs(region).map_or(Ok(()), |commit| self.seal(client, commit))
    }
}
