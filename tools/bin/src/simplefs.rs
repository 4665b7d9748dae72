// SPDX-License-Identifier: GPL-2.0

//! The `simplefs` program.

fn main() -> std::process::ExitCode {
    simplefs_cli::main()
}
