// SPDX-License-Identifier: GPL-2.0

//! Runs `mkfs.simplefs` and `simplefs` as a user would, on image files.

mod archives;
mod checking;
mod faithful;
mod formatting;
mod images;
mod log;
mod manual;
mod map;
mod packing;
mod release;
mod sandbox;
mod snapshots;
mod trees;
mod writer;
