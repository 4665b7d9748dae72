// SPDX-License-Identifier: GPL-2.0

//! The benchmark's driver. `scripts/bench/run` starts it in the guest.

fn main() -> anyhow::Result<()> {
    simplefs_bench::main()
}
