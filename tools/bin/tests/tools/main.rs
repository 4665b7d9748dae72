// SPDX-License-Identifier: GPL-2.0

//! Runs `mkfs.simplefs` and `simplefs` as a user would, on image files.

mod archives;
mod checking;
mod checksums;
mod editing;
mod faithful;
mod formatting;
mod images;
mod layers;
mod log;
mod manual;
mod map;
mod packing;
mod partitions;
mod release;
mod sandbox;
mod scrub;
mod snapshots;
mod trees;
mod writer;
