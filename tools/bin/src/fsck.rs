// SPDX-License-Identifier: GPL-2.0

//! The `fsck.simplefs` program.

fn main() -> std::process::ExitCode {
    simplefs_fsck::main()
}
