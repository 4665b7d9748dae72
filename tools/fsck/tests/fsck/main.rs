// SPDX-License-Identifier: GPL-2.0

//! Damages volumes in memory, and has fsck find and repair that.

mod bystanders;
mod checksums;
mod crashes;
mod damage;
mod every_block;
mod forge;
mod opening;
mod sample;
mod sharing;
mod strays;
mod sweep;
mod varied;
mod watch;
