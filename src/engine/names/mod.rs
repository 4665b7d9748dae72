// SPDX-License-Identifier: GPL-2.0

//! Directories, and the operations on their names.

mod directory;
mod operations;
mod search;

pub(super) use operations::Draft;
pub use operations::{NewInode, Place, RenameMode};
