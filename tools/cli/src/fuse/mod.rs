// SPDX-License-Identifier: GPL-2.0

//! `simplefs fuse`: mounts a volume, serves it, and closes it cleanly.
//!
//! One thread answers the kernel's requests in turn, which gives the engine the exclusion that it
//! needs. The main thread commits on a timer and waits for the end.

mod attributes;
mod convert;
mod data;
mod files;
mod names;
mod protocol;

use crate::output::warn;
use crate::reader::{open_to_read, view_of, Source};
use anyhow::{anyhow, bail, Context, Result};
use clap::Args;
use files::Files;
use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use nix::sys::signal::{SigSet, Signal};
use protocol::Server;
use simplefs_host::{escape_path, explain, open_image_at, Access, Image};
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

/// How long files that are still open get to close, once the mount is gone.
const GRACE: Duration = Duration::from_secs(2);

/// Mount an image through FUSE, without the kernel module
///
/// Stays in the foreground until Ctrl-C, SIGTERM or fusermount3 -u DIR. The image is complete once
/// this command has exited. A mount by root serves all users and checks permissions. A mount by
/// anybody else is private, and lets that user do anything to any file.
#[derive(Args)]
pub(crate) struct Fuse {
    #[command(flatten)]
    source: Source,

    /// Where to mount it
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// Never write to the image; --snapshot implies this
    #[arg(short, long)]
    read_only: bool,

    /// Commit changes this often, besides at each fsync
    #[arg(long, value_name = "SECONDS", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    commit: u32,

    /// Serve all users and check permissions; needs user_allow_other in /etc/fuse.conf
    #[arg(long)]
    allow_other: bool,
}

enum Event {
    Signal,
    Unmounted(io::Result<()>),
}

impl Fuse {
    pub fn run(self) -> Result<()> {
        let (image, directory) = (escape_path(&self.source.image), escape_path(&self.directory));
        if !self.directory.is_dir() {
            bail!("{directory}: {}", why_not_a_directory(&self.directory));
        }
        let (sender, events) = mpsc::channel();
        forward_signals(sender.clone())?;

        let read_only = self.read_only || self.source.snapshot.is_some();
        let volume = Arc::new(match read_only {
            true => open_to_read(&self.source.image, self.source.offset)?,
            false => open_image_at(&self.source.image, Access::Write, self.source.offset.bytes)?,
        });
        let view = view_of(&volume, self.source.snapshot.as_deref()).context(image.clone())?;
        let is_shared = self.allow_other || rustix::process::geteuid().is_root();
        let files = Files::new(volume.clone(), view).map_err(|error| explain(&volume, error));
        let server = Server::new(files.context(image.clone())?, is_shared);

        let served = self.mount(server.clone(), read_only, is_shared).and_then(|mut session| {
            let unmounter = session.unmount_callable();
            thread::spawn(move || sender.send(Event::Unmounted(session.run())));
            // The mount works whether or not anybody reads this.
            let _ =
                writeln!(io::stdout(), "{image} is mounted on {directory}; Ctrl-C unmounts it.");
            self.serve(&volume, &events, unmounter)
        });
        let closed = server.files().close().map_err(|error| explain(&volume, error));
        served.context(directory).and(closed.context(image))
    }

    fn mount(&self, server: Server, read_only: bool, is_shared: bool) -> Result<Session<Server>> {
        let source = self.source.image.canonicalize()?;
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(escape_path(&source)),
            MountOption::CUSTOM("subtype=simplefs".into()),
            if read_only { MountOption::RO } else { MountOption::RW },
        ];
        if is_shared {
            config.mount_options.push(MountOption::DefaultPermissions);
            config.acl = SessionACL::All;
        }
        Session::new(server, &self.directory, &config).map_err(|error| {
            anyhow!(
                "cannot mount: {}\nFUSE needs access to /dev/fuse and, without root, fusermount3 from \
                 the fuse3 package. simplefs ls, cat, extract and put need neither.",
                error.to_string().trim_end()
            )
        })
    }

    /// Commits regularly until the mount has gone.
    fn serve(
        &self,
        volume: &Image,
        events: &Receiver<Event>,
        mut unmounter: SessionUnmounter,
    ) -> Result<()> {
        loop {
            match events.recv_timeout(Duration::from_secs(self.commit.into())) {
                Ok(Event::Unmounted(outcome)) => return Ok(outcome?),
                Ok(Event::Signal) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) if volume.has_changes() && !volume.is_stopped() => {
                    volume.commit().unwrap_or_else(|error| warn(explain(volume, error)));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
        // Only the pages of writable mappings can be dirty. Their files report any failure.
        let _ = File::open(&self.directory).map(rustix::fs::syncfs);
        unmounter.unmount().context("cannot unmount; run fusermount3 -u on it")?;
        match events.recv_timeout(GRACE) {
            Ok(Event::Unmounted(outcome)) => outcome?,
            _ => warn("the mount was still in use; those programs will get errors from now on"),
        }
        Ok(())
    }
}

fn why_not_a_directory(path: &Path) -> String {
    match path.metadata() {
        Ok(_) => "is not a directory; the image comes first, then where to mount it".into(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            "no such directory; make it first".into()
        }
        Err(error) if error.kind() == io::ErrorKind::NotConnected => {
            "an earlier FUSE mount died there; run fusermount3 -u on it first".into()
        }
        Err(error) => error.to_string(),
    }
}

/// Turns the signals that ask for the end into events. No other thread may exist yet.
fn forward_signals(sender: Sender<Event>) -> Result<()> {
    let mut signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    // Under nohup, which redirects the output, a hangup must stay ignored.
    if io::stdout().is_terminal() {
        signals.add(Signal::SIGHUP);
    }
    signals.thread_block()?;
    thread::spawn(move || while signals.wait().is_ok() && sender.send(Event::Signal).is_ok() {});
    Ok(())
}
