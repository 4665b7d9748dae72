// SPDX-License-Identifier: GPL-2.0

//! `simplefs probe`, which stands in for libblkid in a udev rule.

use crate::offset::Offset;
use anyhow::{Context, Result};
use clap::Args;
use simplefs_engine::engine::{read_superblock, BlockNumber, BLOCK_SIZE};
use simplefs_host::{escape_path, Access, FileDevice, Host};
use std::io::{self, Write};
use std::path::PathBuf;
use uuid::Uuid;

/// Print a volume's type, UUID and label as udev properties
///
/// Reads the superblock alone, even of a mounted volume. Prints no property and fails if the
/// device holds something else.
#[derive(Args)]
pub(crate) struct Probe {
    /// An image file or block device
    device: PathBuf,

    #[command(flatten)]
    offset: Offset,
}

impl Probe {
    pub fn run(self) -> Result<()> {
        let host = Host::new(FileDevice::open_at(&self.device, Access::Peek, self.offset.bytes)?);
        let superblock =
            read_superblock(&host, BlockNumber(0)).with_context(|| escape_path(&self.device))?;
        let uuid = Uuid::from_bytes(superblock.uuid);
        let mut out = io::stdout().lock();
        writeln!(out, "ID_FS_TYPE=simplefs\nID_FS_USAGE=filesystem")?;
        writeln!(out, "ID_FS_VERSION={}\nID_FS_BLOCKSIZE={BLOCK_SIZE}", superblock.version)?;
        writeln!(out, "ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}")?;
        let label = superblock.label.as_bytes();
        if !label.is_empty() {
            writeln!(out, "ID_FS_LABEL={}", encode(label, |_| "_".into()))?;
            writeln!(out, "ID_FS_LABEL_ENC={}", encode(label, |byte| format!("\\x{byte:02x}")))?;
        }
        Ok(())
    }
}

/// Replaces each byte that udev does not allow in the name of a link.
fn encode(label: &[u8], replace: fn(u8) -> String) -> String {
    let mut text = String::new();
    for chunk in label.utf8_chunks() {
        for character in chunk.valid().chars() {
            let plain = character.is_ascii_alphanumeric() || "#+-.:=@_".contains(character);
            if plain || !(character.is_ascii() || character.is_control()) {
                text.push(character);
            } else {
                text.extend(character.to_string().bytes().map(replace));
            }
        }
        text.extend(chunk.invalid().iter().copied().map(replace));
    }
    text
}
