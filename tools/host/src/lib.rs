// SPDX-License-Identifier: GPL-2.0

//! Runs the engine in user space, over an image file, a block device or memory.
//!
//! [`Host`] is the engine's platform and [`Contents`] plays the page cache's part. The rest is what
//! the tools have in common: paths, sizes, names and error numbers.

pub mod scrub;

mod cache;
mod contents;
mod device;
mod errno;
mod file;
mod image;
mod in_use;
mod lock;
mod names;
mod owner;
mod partitions;
mod platform;
mod size;
mod text;

pub use contents::{Allocate, Contents};
pub use device::{is_zero, Device, MemoryDevice};
pub use errno::errno;
pub use file::{Access, FileDevice};
pub use image::{explain, now, open_image, open_image_at, Image};
pub use in_use::{mounts, usage_by_kernel, Mount};
pub use names::{decode_device, encode_device, split_path, Names, Xattrs};
pub use owner::parse_owner;
pub use platform::{Host, Tasks};
pub use size::{parse_size, Size};
pub use text::{escape, escape_path};
