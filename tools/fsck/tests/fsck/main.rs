// SPDX-License-Identifier: GPL-2.0

//! Damages volumes in memory, and has fsck find and repair that.

mod crashes;
mod damage;
mod forge;
mod sample;
mod sweep;
mod watch;
