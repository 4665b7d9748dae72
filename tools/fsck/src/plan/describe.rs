// SPDX-License-Identifier: GPL-2.0

//! Puts a plan into words, with the paths of the files that it touches.

use super::{Issue, Plan, ROOT};
use crate::check::summary::Flaw;
use crate::{Problem, Report};
use simplefs_engine::engine::{InodeNumber, Result};
use std::collections::hash_map::{Entry, HashMap};

/// A longer path is shown by its end.
const LONGEST_PATH: usize = 4096;

impl Issue {
    fn problem(self) -> Problem {
        match self {
            Self::Flawed(Flaw::Tree(damage)) => {
                Problem::serious(damage, "rebuild it from what can be read")
            }
            Self::Flawed(Flaw::Contents(damage)) => {
                Problem::serious(damage, "keep what can be read")
            }
            Self::Flawed(Flaw::Count(damage)) => Problem::routine(damage, "correct it"),
            Self::InDoubtfulBlock => Problem::serious(
                "its inode is in a damaged block, so its owner, mode, size or data may be wrong",
                "keep it as it reads",
            ),
            Self::Unsalvageable => {
                Problem::serious("nothing of its inode can be used", "remove it")
            }
            Self::Contested => Problem::serious(
                "something else uses some of its blocks too, so its data may be wrong",
                "leave them to this file",
            ),
            Self::Unreachable => Problem::serious("no directory leads to it", "give it this name"),
            Self::Links { recorded, counted } => Problem::routine(
                format!("its link count is {recorded}, not {counted}"),
                "correct it",
            ),
            Self::Parent => Problem::routine("it records the wrong parent", "correct it"),
            Self::LostRoot => Problem::serious("the root directory is lost", "make a new one"),
            Self::Dangling => Problem::serious("its inode is lost", "remove the name"),
            Self::WrongKind => {
                Problem::serious("its entry and its inode differ in type", "trust the inode")
            }
            Self::ExtraName => {
                Problem::serious("it is a second name for a directory", "remove the name")
            }
            Self::Cycle => {
                Problem::serious("it makes a directory its own ancestor", "remove the name")
            }
        }
    }
}

/// The names in the directories that paths have led through, by position or else by inode.
struct Paths<'a> {
    plan: &'a Plan<'a>,
    by_position: HashMap<InodeNumber, HashMap<u64, Vec<u8>>>,
    added: HashMap<InodeNumber, &'a [u8]>,
}

impl Paths<'_> {
    fn name(&mut self, directory: InodeNumber, position: u64) -> Result<Vec<u8>> {
        let names = match self.by_position.entry(directory) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let names = self.plan.names_in(directory)?.into_iter();
                unknown.insert(names.map(|(position, own)| (position, own.name)).collect())
            }
        };
        Ok(names.get(&position).cloned().unwrap_or_default())
    }

    /// The path that `inode`, or its entry at `position`, has after the repair.
    fn path(&mut self, mut inode: InodeNumber, position: Option<u64>) -> Result<Option<Vec<u8>>> {
        let mut names = Vec::from_iter(position.map(|at| self.name(inode, at)).transpose()?);
        let mut length = 0;
        while inode != ROOT && length < LONGEST_PATH {
            let facts = self.plan.facts(inode);
            let name = match self.added.get(&inode) {
                Some(name) => name.to_vec(),
                None if facts.names == 0 => return Ok(None),
                None => self.name(facts.parent, facts.position)?,
            };
            (inode, length) = (facts.parent, length + name.len() + 1);
            names.push(name);
        }
        names.reverse();
        let start: &[u8] = if inode == ROOT { b"/" } else { b".../" };
        Ok(Some([start, &names.join(&b'/')].concat()))
    }
}

impl Plan<'_> {
    pub fn describe(&self, report: &mut Report) -> Result {
        let snapshot = self.moment.name();
        for &index in &self.flaws.blocks {
            let disk = self.versions.disk;
            let (block, inodes) = (disk.store_block(index), disk.inodes_of(index));
            let (first, last) = (inodes.start, inodes.end.0 - 1);
            let damage = format!("block {block}, which holds inodes {first} to {last}, is damaged");
            let problem = Problem::serious(damage, "keep the inodes that can be read");
            report.add(Problem { snapshot: snapshot.clone(), ..problem });
        }
        let added = self.added.values().flatten().map(|own| (own.entry.inode, &own.name[..]));
        let mut paths = Paths { plan: self, by_position: HashMap::new(), added: added.collect() };
        for &(inode, position, issue) in &self.issues {
            let path = if report.is_full() { None } else { paths.path(inode, position)? };
            let inode = position.is_none().then_some(inode);
            report.add(Problem { snapshot: snapshot.clone(), path, inode, ..issue.problem() });
        }
        Ok(())
    }
}
