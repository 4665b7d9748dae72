// SPDX-License-Identifier: GPL-2.0

//! The guest's memory.

use anyhow::Result;
use std::fs;

/// The sum of these lines of `/proc/meminfo`, in KiB.
fn meminfo(names: &[&str]) -> Result<u64> {
    let is_counted = |line: &&str| names.iter().any(|name| line.starts_with(name));
    Ok(fs::read_to_string("/proc/meminfo")?
        .lines()
        .filter(is_counted)
        .filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok())
        .sum())
}

/// Makes the host back all free memory now, or whoever used it first would pay for that.
pub fn touch_all() -> Result<()> {
    const SPARE_KIB: u64 = 128 << 10;
    let mut memory = vec![0u8; meminfo(&["MemFree:"])?.saturating_sub(SPARE_KIB) as usize * 1024];
    memory.iter_mut().step_by(4096).for_each(|byte| *byte = 1);
    std::hint::black_box(memory);
    Ok(())
}

/// KiB that the kernel holds for itself and in the caches of block devices.
pub fn kernel_memory() -> Result<f64> {
    Ok(meminfo(&["Slab:", "Buffers:", "VmallocUsed:", "Percpu:"])? as f64)
}

/// Asks the shrinkers for all that they can give, and waits for freeing that RCU defers.
pub fn shrink_caches() -> Result<()> {
    for _ in 0..2 {
        fs::write("/proc/sys/vm/drop_caches", "3")?;
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    Ok(())
}
