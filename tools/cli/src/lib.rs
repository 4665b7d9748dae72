// SPDX-License-Identifier: GPL-2.0

//! The `simplefs` command: snapshots, and work on images that needs neither root nor the module.

mod acl;
mod cat;
mod defrag;
mod editor;
mod extract;
mod fuse;
mod info;
mod inherit;
mod log;
mod ls;
mod manual;
mod map;
mod mkdir;
mod offset;
mod output;
mod probe;
mod put;
mod reader;
mod rm;
mod runs;
mod scrub;
mod snapshot;
mod tune;
mod undo;

use clap::{CommandFactory, Parser};
use std::io;
use std::process::ExitCode;

/// Manage simplefs snapshots, and read or change images without mounting them
#[derive(Parser)]
#[command(name = "simplefs", version)]
enum Command {
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
    Scrub(scrub::Scrub),
    Defrag(defrag::Defrag),
    Info(info::Info),
    Ls(ls::Ls),
    Cat(cat::Cat),
    Extract(extract::Extract),
    Put(put::Put),
    Mkdir(mkdir::Mkdir),
    Rm(rm::Rm),
    Tune(tune::Tune),
    Undo(undo::Undo),
    Map(map::Map),
    Log(log::Log),
    Fuse(fuse::Fuse),
    Probe(probe::Probe),
    Manual(manual::Manual),
}

/// The command line's definition, for man pages and completions.
pub fn command() -> clap::Command {
    Command::command()
}

/// Runs the program.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Snapshot(command) => command.run(),
        Command::Scrub(command) => command.run(),
        Command::Defrag(command) => command.run(),
        Command::Info(command) => command.run(),
        Command::Ls(command) => command.run(),
        Command::Cat(command) => command.run(),
        Command::Extract(command) => command.run(),
        Command::Put(command) => command.run(),
        Command::Mkdir(command) => command.run(),
        Command::Rm(command) => command.run(),
        Command::Tune(command) => command.run(),
        Command::Undo(command) => command.run(),
        Command::Map(command) => command.run(),
        Command::Log(command) => command.run(),
        Command::Fuse(command) => command.run(),
        Command::Probe(command) => command.run(),
        Command::Manual(command) => command.run(),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // Whoever closed the pipe, as `head` does, has what they wanted.
    if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("simplefs: {error:#}");
    ExitCode::FAILURE
}
