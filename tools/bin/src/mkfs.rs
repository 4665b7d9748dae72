// SPDX-License-Identifier: GPL-2.0

//! The `mkfs.simplefs` program.

fn main() -> std::process::ExitCode {
    simplefs_mkfs::main()
}
