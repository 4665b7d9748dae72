// SPDX-License-Identifier: GPL-2.0

//! `simplefs manual`: man pages and completions, from the definitions of the command lines.

use anyhow::{Context, Result};
use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::Man;
use simplefs_host::escape_path;
use std::fs;
use std::path::PathBuf;

const FILESYSTEM_PAGE: &str = include_str!("../../../docs/simplefs.5");
const PAGES: [(&str, u8); 4] =
    [("simplefs", 5), ("simplefs", 8), ("mkfs.simplefs", 8), ("fsck.simplefs", 8)];

/// Write the man pages and shell completions of all the simplefs programs
///
/// They go where man, bash, zsh and fish look under a share directory, such as ~/.local/share.
#[derive(Args)]
pub(crate) struct Manual {
    /// The share directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl Manual {
    pub fn run(self) -> Result<()> {
        self.write("man/man5/simplefs.5", FILESYSTEM_PAGE.as_bytes())?;
        for program in [crate::command(), simplefs_mkfs::command(), simplefs_fsck::command()] {
            let name = program.get_name().to_owned();
            for (shell, path) in [
                (Shell::Bash, format!("bash-completion/completions/{name}")),
                (Shell::Zsh, format!("zsh/site-functions/_{name}")),
                (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
            ] {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut program.clone(), &name, &mut script);
                self.write(&path, &script)?;
            }
            let mut program = program.disable_help_subcommand(true);
            program.build();
            self.write_pages(&program)?;
        }
        Ok(())
    }

    /// Writes the page of a command and one for each of its subcommands.
    fn write_pages(&self, command: &Command) -> Result<()> {
        let name = command.get_display_name().unwrap_or(command.get_name());
        let man = Man::new(command.clone())
            .title(name.to_uppercase())
            .section("8")
            // An empty date would shift the other fields of the title.
            .date("\\&")
            .source(concat!("simplefs ", env!("CARGO_PKG_VERSION")))
            .manual("System Administration");
        let mut page = Vec::new();
        man.render(&mut page)?;
        let others = PAGES.iter().filter(|page| **page != (name, 8));
        let others =
            Vec::from_iter(others.map(|(name, section)| format!(".BR {name} ({section})")));
        page.extend(format!(".SH \"SEE ALSO\"\n{}\n", others.join(",\n")).bytes());
        self.write(&format!("man/man8/{name}.8"), &page)?;
        command.get_subcommands().try_for_each(|subcommand| self.write_pages(subcommand))
    }

    fn write(&self, path: &str, contents: &[u8]) -> Result<()> {
        let path = self.directory.join(path);
        let made = path.parent().map_or(Ok(()), fs::create_dir_all);
        made.and_then(|()| fs::write(&path, contents)).with_context(|| escape_path(&path))
    }
}
