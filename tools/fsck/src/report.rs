// SPDX-License-Identifier: GPL-2.0

//! What a run found, and why one can fail.

use simplefs_engine::engine::{Error, InodeNumber, OpenError, Usage};
use simplefs_host::escape;
use std::{fmt, io};

/// A report lists this many problems, and only counts the rest.
pub(crate) const MOST_LISTED: usize = 10_000;

/// One piece of damage.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Problem {
    /// The snapshot that it is in, if any.
    pub snapshot: Option<Vec<u8>>,
    /// The path of the file that it touches, if that has one.
    pub path: Option<Vec<u8>>,
    /// That file's inode.
    pub inode: Option<InodeNumber>,
    /// What is wrong.
    pub damage: String,
    /// What a repair does about it.
    pub remedy: &'static str,
    /// The repair only recomputes what the volume says elsewhere, so it needs nobody's consent.
    pub is_routine: bool,
}

impl Problem {
    /// Damage to something that can be recomputed.
    pub(crate) fn routine(damage: impl Into<String>, remedy: &'static str) -> Self {
        Self { is_routine: true, ..Self::serious(damage, remedy) }
    }

    /// Damage that may have cost a name, an attribute or data.
    pub(crate) fn serious(damage: impl Into<String>, remedy: &'static str) -> Self {
        Self { damage: damage.into(), remedy, ..Self::default() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(snapshot) = &self.snapshot {
            write!(out, "snapshot {}: ", escape(snapshot))?;
        }
        match (&self.path, self.inode) {
            (Some(path), _) => write!(out, "{}: ", escape(path))?,
            (None, Some(inode)) => write!(out, "inode {inode}: ")?,
            (None, None) => {}
        }
        write!(out, "{} (repair: {})", self.damage, self.remedy)
    }
}

/// What a run found and did.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The first 10,000 problems.
    pub problems: Vec<Problem>,
    /// How many more there are.
    pub unlisted: u64,
    /// Some problem, listed or not, is not routine.
    pub needs_consent: bool,
    /// Every problem has been repaired.
    pub is_repaired: bool,
    /// Everything was checked. Otherwise the journal's header was taken at its word.
    pub is_thorough: bool,
    /// The volume was not unmounted, or is mounted, so its journal was replayed.
    pub was_in_use: bool,
    /// How full the volume is.
    pub usage: Option<Usage>,
}

impl Report {
    /// Whether nothing was found wrong.
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.problems.len() >= MOST_LISTED
    }

    pub(crate) fn add(&mut self, problem: Problem) {
        self.needs_consent |= !problem.is_routine;
        if self.is_full() {
            self.unlisted += 1;
        } else {
            self.problems.push(problem);
        }
    }
}

/// A line for each problem.
impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problems.iter().try_for_each(|problem| writeln!(out, "{problem}"))?;
        if self.unlisted > 0 {
            writeln!(out, "... and {} more", self.unlisted)?;
        }
        Ok(())
    }
}

/// Why a run could not finish. The message gives the remedy.
#[derive(Debug)]
pub enum Failure {
    /// Neither superblock leads to a volume that this program can work on.
    Open(OpenError),
    /// The device failed.
    Device(io::Error),
    /// The engine refused something.
    Engine(Error),
    /// The repair stopped with this damage, or some of it, still there.
    Unrepaired {
        /// Why it stopped.
        cause: &'static str,
        /// What the check before it found.
        report: Box<Report>,
    },
    /// A rollback or a change of features was refused because the volume has this damage.
    Damaged(Box<Report>),
    /// No snapshot has the name to roll back to.
    NoSnapshot,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Engine(error)
    }
}

impl From<OpenError> for Failure {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Failed(Error::Io) => Self::Engine(Error::Io),
            other => Self::Open(other),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Open(OpenError::NotSimplefs) => out.write_str(
                "not a simplefs volume: there is no superblock at its start, and no backup of one; \
                 check the path",
            ),
            Self::Open(OpenError::Failed(Error::Corrupt { problem, .. })) => write!(
                out,
                "the superblock is damaged ({problem}) and there is no usable backup of it; \
                 restore the volume from a copy"
            ),
            Self::Open(error) => error.fmt(out),
            Self::Device(error) => write!(
                out,
                "the device failed: {error}; if it is worn out, copy it with ddrescue and check \
                 the copy"
            ),
            Self::Engine(error) => error.fmt(out),
            Self::Unrepaired { cause, .. } => out.write_str(cause),
            Self::Damaged(_) => {
                out.write_str("the volume is damaged; repair it with fsck.simplefs -y first")
            }
            Self::NoSnapshot => out.write_str("no such snapshot; see simplefs snapshot list"),
        }
    }
}

impl std::error::Error for Failure {}
