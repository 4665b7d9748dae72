// SPDX-License-Identifier: GPL-2.0

//! `simplefs log`.

mod commits;
mod history;
mod inodes;
mod paths;
mod words;

pub(crate) use commits::read_commits;
pub(crate) use history::LEDGER;

use crate::offset::Offset;
use crate::output::Listing;
use crate::reader::warn_if_mounted;
use crate::runs::counted;
use anyhow::{Context, Result};
use clap::Args;
use commits::{Commit, Status};
use history::History;
use paths::Paths;
use serde_json::{json, Value};
use simplefs_engine::engine::format::JournalHeader;
use simplefs_engine::engine::{read_journal_header, read_superblock, BlockNumber};
use simplefs_host::{escape_path, Access, FileDevice, Host};
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::sync::Arc;
use words::{blocks, Story, Subject};

/// List the journal's transactions, and what each changed
///
/// The log holds what was committed since the last checkpoint. A clean unmount empties it, so there
/// is something to see after a crash, or in a copy of an image that is mounted. Operations share a
/// transaction, which shows only their net effect.
#[derive(Args)]
pub(crate) struct Log {
    /// An image file or block device
    image: PathBuf,

    /// Also list the records: how many bytes of which block were logged
    #[arg(short, long)]
    records: bool,

    /// Print a JSON array
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    offset: Offset,
}

impl Log {
    pub fn run(self) -> Result<()> {
        warn_if_mounted(&self.image);
        let device = Arc::new(FileDevice::open_at(&self.image, Access::Read, self.offset.bytes)?);
        self.list(device).with_context(|| escape_path(&self.image))
    }

    fn list(&self, device: Arc<FileDevice>) -> Result<()> {
        let host = Host::new(device.clone());
        let superblock = read_superblock(&host, BlockNumber(0))?;
        let header = read_journal_header(&host, &superblock)?;
        let commits = read_commits(&host, &superblock, header.sequence)?;
        let mut listing = Listing::new(self.json);
        if commits.is_empty() {
            listing.heading(why_empty(&header))?;
            return listing.finish();
        }
        let mut paths = Paths::before_the_log(device, &superblock);
        let mut history = History::new(&host, &superblock);
        for commit in &commits {
            let difference = history.advance(commit)?;
            let mut story = Story::default();
            let renaming = inodes::tell(&mut story, &difference, &superblock.geometry);
            story.tell_of_volume(&difference, &superblock.geometry);

            // An inode goes by its new name, or else by the one that it has just lost.
            let path_in = |paths: &Paths, subject| match subject {
                Subject::Inode(inode) => paths.of(inode),
                Subject::Part(_) => None,
            };
            let old = Vec::from_iter(story.0.iter().map(|(subject, _)| path_in(&paths, *subject)));
            renaming.removed.iter().for_each(|link| paths.remove(link));
            renaming.added.into_iter().for_each(|link| paths.add(link));
            let changes = story.0.into_iter().zip(old).map(|((subject, text), old)| Change {
                subject,
                path: path_in(&paths, subject).or(old),
                text,
            });
            let transaction = Transaction {
                commit,
                changes: changes.collect(),
                kinds: commit.edits.iter().map(|edit| history.kind_name(edit.block)).collect(),
                shows_records: self.records,
            };
            listing.row(&transaction, || transaction.json())?;
        }
        listing.finish()
    }
}

fn why_empty(header: &JournalHeader) -> &'static str {
    if header.flags & JournalHeader::IN_USE == 0 {
        "The log is empty: the volume was closed cleanly, which writes every change home.\n\
         To see transactions, mount the image, change something, run sync on the file, copy the\n\
         image while it is still mounted, and run simplefs log on the copy."
    } else {
        "The log is empty: the volume is mounted, or was when it last stopped, but nothing has been\n\
         committed since the last checkpoint. Running sync on a changed file makes a commit."
    }
}

struct Change {
    subject: Subject,
    path: Option<String>,
    text: String,
}

/// A commit and its meaning.
struct Transaction<'a> {
    commit: &'a Commit,
    changes: Vec<Change>,
    /// What the block of each edit holds.
    kinds: Vec<&'static str>,
    shows_records: bool,
}

impl Transaction<'_> {
    fn json(&self) -> Value {
        let Commit { sequence, status, frames, bytes, edits, proofs } = self.commit;
        let changes = self.changes.iter().map(|Change { subject, path, text }| {
            let (subject, inode) = match subject {
                Subject::Inode(inode) => ("inode", Some(inode.0)),
                Subject::Part(name) => (*name, None),
            };
            let action = text.split(' ').next();
            json!({ "subject": subject, "inode": inode, "path": path, "action": action, "text": text })
        });
        let records = edits.iter().zip(&self.kinds).map(|(edit, kind)| {
            json!({ "block": edit.block.0, "kind": kind, "fresh": edit.fresh, "bytes": edit.granules.len() })
        });
        let proofs = proofs.iter().map(|proof| {
            json!({ "start": proof.region.start.0, "blocks": proof.region.blocks, "checksum": proof.checksum })
        });
        json!({
            "sequence": sequence,
            "status": match status {
                Status::Committed => "committed",
                Status::Incomplete => "incomplete",
                Status::DataMissing => "data missing",
            },
            "start": frames.start.0,
            "blocks": frames.blocks,
            "bytes": bytes,
            "changes": Value::from_iter(changes),
            "records": Value::from_iter(records),
            "proofs": Value::from_iter(proofs),
        })
    }
}

impl Display for Transaction<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Commit { sequence, status, frames, bytes, edits, proofs } = self.commit;
        write!(out, "Transaction {sequence}: {} at {}", counted(*bytes, "byte"), blocks(*frames))?;
        out.write_str(match status {
            Status::Committed => "",
            Status::Incomplete => "; NOT REPLAYED, because its last frame is missing",
            Status::DataMissing => "; NOT REPLAYED, because its file data did not reach the disk",
        })?;
        for changes in self.changes.chunk_by(|one, next| one.subject == next.subject) {
            match (changes[0].subject, &changes[0].path) {
                (Subject::Inode(inode), Some(path)) => write!(out, "\n  inode {inode}, {path}")?,
                (Subject::Inode(inode), None) => write!(out, "\n  inode {inode}")?,
                (Subject::Part(name), _) => write!(out, "\n  {name}")?,
            }
            let separator = if changes.len() == 1 { ": " } else { "\n    " };
            changes.iter().try_for_each(|change| write!(out, "{separator}{}", change.text))?;
        }
        if self.changes.is_empty() {
            out.write_str("\n  no net change")?;
        }
        for proof in proofs {
            write!(out, "\n  proof: the checksum of the file data in {}", blocks(proof.region))?;
        }
        for (edit, kind) in edits.iter().zip(&self.kinds).filter(|_| self.shows_records) {
            let (bytes, rest) =
                (edit.granules.len(), if edit.fresh { ", the rest zeros" } else { "" });
            write!(out, "\n  record: {bytes} bytes of block {} ({kind}){rest}", edit.block)?;
        }
        Ok(())
    }
}
