// SPDX-License-Identifier: GPL-2.0

//! The simplefs engine as a Cargo library. Kbuild compiles the same files from `module.rs`.

#![no_std]
#![warn(missing_docs, unreachable_pub)]

pub mod engine;
