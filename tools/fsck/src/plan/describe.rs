// SPDX-License-Identifier: GPL-2.0

//! Puts a plan into words, with the paths of the files that it touches.

use super::planner::{Names, Planner};
use super::{Place, Plan, ROOT};
use crate::check::summary::{Flaw, CORRECTED_BLOCK, CORRECTED_NODE, LOST_DATA, UNVERIFIED};
use crate::check::survey::Group;
use crate::check::versions::{Lookup, Moment, Versions};
use crate::check::Findings;
use crate::disk::Disk;
use crate::report::MOST_LISTED;
use crate::{Problem, Report};
use simplefs_engine::engine::format::ItemKind;
use simplefs_engine::engine::{Epoch, InodeNumber, Result};
use simplefs_host::escape;
use std::collections::hash_map::{Entry, HashMap};

/// A longer path is shown by its end.
const LONGEST_PATH: usize = 4096;
/// If more views than this have the same damage, only the newest has its files listed.
const MOST_VIEWS: usize = 100;

/// Something wrong with an inode or an entry.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Issue {
    Flawed(Flaw),
    InDoubtfulBlock,
    InCorrectedBlock,
    CorrectedNode,
    LostData,
    Unverified,
    Holes(u64),
    Unsalvageable,
    Contested,
    Unreachable,
    Links { recorded: u32, counted: u32 },
    Parent,
    LostRoot,
    Dangling,
    Unconfirmed,
    WrongKind,
    ExtraName,
    Cycle,
}

impl Issue {
    pub fn of_remarks(remarks: u8) -> impl Iterator<Item = Self> {
        let all = [
            (CORRECTED_BLOCK, Self::InCorrectedBlock),
            (CORRECTED_NODE, Self::CorrectedNode),
            (LOST_DATA, Self::LostData),
            (UNVERIFIED, Self::Unverified),
        ];
        all.into_iter().filter_map(move |(remark, issue)| (remarks & remark != 0).then_some(issue))
    }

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
            Self::InCorrectedBlock => Problem::routine(
                "its inode is in a damaged block, of which one bit is flipped",
                "correct the bit",
            ),
            Self::CorrectedNode => Problem::routine(
                "a node of its tree has a bad checksum, because one bit is flipped",
                "correct the bit",
            ),
            Self::LostData => Problem::serious(
                "some of the data last synced to it cannot be read",
                "write zeros there, which cannot be read if the file has checksums",
            ),
            Self::Unverified => Problem::serious(
                "some of its data has lost its checksums, and is unverified",
                "compute them from the data as it reads",
            ),
            Self::Holes(count) => Problem::serious(
                format!("{count} of its extents may be of another file's blocks"),
                "leave holes",
            ),
            Self::Unconfirmed => {
                Problem::serious("it may be another file's name by now", "remove the name")
            }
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

/// The problems of a view, without its name.
#[derive(Default)]
pub(super) struct Description {
    problems: Vec<Problem>,
    /// The entries that their paths lead through, as they are on the disk.
    route: HashMap<Place, Vec<u8>>,
}

struct Paths<'a> {
    planner: &'a Planner<'a>,
    directories: HashMap<InodeNumber, Names>,
    shelter: Option<Vec<u8>>,
    route: HashMap<Place, Vec<u8>>,
}

impl Paths<'_> {
    fn name(&mut self, place @ (directory, position): Place) -> Result<Vec<u8>> {
        let names = match self.directories.entry(directory) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(self.planner.names_in(directory)?),
        };
        let Ok(index) = names.binary_search_by_key(&position, |own| own.0) else {
            return Ok(Vec::new());
        };
        let own = &names[index].1;
        self.route.entry(place).or_insert_with(|| [&own.entry.encode()[..], &own.name].concat());
        Ok(own.name.clone())
    }

    /// The path that `inode`, or its entry at `position`, has after the repair.
    fn path(&mut self, mut inode: InodeNumber, position: Option<u64>) -> Result<Option<Vec<u8>>> {
        let mut names = Vec::from_iter(position.map(|at| self.name((inode, at))).transpose()?);
        let mut length = 0;
        while inode != ROOT && length < LONGEST_PATH {
            let (facts, homeless) = (self.planner.facts(inode), &self.planner.homeless);
            if let Ok(index) = homeless.binary_search_by_key(&inode, |own| own.entry.inode) {
                names
                    .extend([homeless[index].name.clone()].into_iter().chain(self.shelter.clone()));
                inode = ROOT;
            } else if facts.names == 0 {
                return Ok(None);
            } else {
                let name = self.name(facts.place)?;
                (inode, length) = (facts.place.0, length + name.len() + 1);
                names.push(name);
            }
        }
        names.reverse();
        let start: &[u8] = if inode == ROOT { b"/" } else { b".../" };
        Ok(Some([start, &names.join(&b'/')].concat()))
    }
}

impl Description {
    pub fn of(planner: &Planner) -> Result<Self> {
        let (disk, mut problems) = (planner.versions.disk, Vec::new());
        for &index in planner.flaws.blocks.keys() {
            let (block, inodes) = (disk.store_block(index), disk.inodes_of(index));
            let (first, last) = (inodes.start, inodes.end.0 - 1);
            let damage = format!("block {block}, which holds inodes {first} to {last}, is damaged");
            problems.push(Problem::serious(damage, "keep the inodes that can be read"));
        }
        let (directories, route) = Default::default();
        let mut paths = Paths { planner, directories, shelter: planner.shelter_name()?, route };
        for &(number, position, issue) in &planner.issues {
            let problem =
                Problem { inode: position.is_none().then_some(number), ..issue.problem() };
            let aliases = planner.aliases.get(&number).filter(|_| !problem.is_routine);
            let aliases =
                aliases.into_iter().flatten().map(|(directory, at)| (*directory, Some(*at)));
            for (inode, position) in [(number, position)].into_iter().chain(aliases) {
                let path =
                    if problems.len() < MOST_LISTED { paths.path(inode, position)? } else { None };
                problems.push(Problem { path, ..problem.clone() });
            }
        }
        Ok(Self { problems, route: paths.route })
    }

    /// Whether an older view has the same paths. `checked` has the epoch back to which each holds.
    fn suits(
        &self,
        versions: Versions,
        moment: &Moment,
        checked: &mut HashMap<Place, Epoch>,
    ) -> Result<bool> {
        for (place, value) in &self.route {
            if checked.get(place).is_none_or(|since| *since > moment.epoch) {
                let since =
                    match versions.lookup(moment, place.0, ItemKind::Entry.key(place.1, 0))? {
                        (Lookup::Found(found), since) if found == *value => since,
                        (Lookup::Unknown, since) => since,
                        _ => return Ok(false),
                    };
                checked.insert(*place, since);
            }
        }
        Ok(true)
    }
}

/// Adds the problems of the views of `group` to `report`.
pub(crate) fn describe(
    disk: &Disk,
    findings: &Findings,
    group: &Group,
    report: &mut Report,
) -> Result {
    let (versions, moments) = (findings.versions(disk), &findings.moments[group.views.clone()]);
    let (first, mut own, mut checked) = (findings.plan(disk, group)?, None, HashMap::new());
    let listed = if moments.len() > MOST_VIEWS { &moments[..1] } else { moments };
    for (rank, moment) in listed.iter().enumerate() {
        if let Some((plan, flaws)) = own.as_ref().or(first).zip(group.flaws.as_ref()) {
            if rank > 0
                && !report.is_full()
                && !plan.description.suits(versions, moment, &mut checked)?
            {
                (own, checked) = (
                    Some(Plan::new(versions, &moments[rank..], flaws, &findings.claims)?),
                    HashMap::new(),
                );
            }
        }
        let problems = own.as_ref().or(first).map_or(&[][..], |plan| &plan.description.problems);
        let unnamed = (problems.is_empty() && !group.is_sound)
            .then(|| Problem::serious("its files are damaged", "keep what can be read"));
        for problem in problems.iter().cloned().chain(unnamed) {
            report.add(Problem { snapshot: moment.name(), ..problem });
        }
    }
    if let [newest, .., oldest] = &moments[listed.len()..] {
        let (count, oldest) = (moments.len() - 2, escape(&oldest.name().unwrap_or_default()));
        let model = moments[0]
            .name()
            .map_or("the live volume".into(), |own| format!("snapshot {}", escape(&own)));
        let damage = format!(
            "it and the {count} snapshots before it, back to {oldest}, share the damage of {model}"
        );
        report.add(Problem { snapshot: newest.name(), ..Problem::routine(damage, "the same") });
    }
    Ok(())
}
