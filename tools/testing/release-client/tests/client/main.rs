// SPDX-License-Identifier: GPL-2.0

//! Names each released item, implements the released traits, and runs the engine on those.

mod items;
mod platform;
mod running;
