// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs. Whoever changes an image without the module must keep them in step with modes, and
//! pass them on to new files.

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
/// A 16-bit tag, 16 bits of permissions, and a 32-bit ID.
const ENTRY_SIZE: usize = 8;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// An ACL in the form of its attribute.
pub(crate) struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode mirrors: the owner's, the group's and others'.
    mirrored: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: Vec<u8>) -> Option<Self> {
        let entries = bytes.strip_prefix(&VERSION).filter(|rest| rest.len() % ENTRY_SIZE == 0)?;
        let find = |tag| {
            let index = entries.chunks(ENTRY_SIZE).position(|entry| entry[..2] == [tag, 0])?;
            Some(VERSION.len() + index * ENTRY_SIZE + 2)
        };
        let mirrored = [find(OWNER)?, find(MASK).or(find(OWNING_GROUP))?, find(OTHER)?];
        Some(Self { bytes, mirrored })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.bytes.len() > VERSION.len() + 3 * ENTRY_SIZE
    }

    /// The nine bits of the mode that goes with it.
    pub fn permissions(&self) -> u16 {
        self.mirrored.iter().fold(0, |mode, at| (mode << 3) | u16::from(self.bytes[*at] & 7))
    }

    /// The ACL after a `chmod`.
    pub fn with_permissions(&self, mode: u16) -> Self {
        let mut bytes = self.bytes.clone();
        for (at, shift) in self.mirrored.into_iter().zip([6, 3, 0]) {
            bytes[at] = ((mode >> shift) & 7) as u8;
        }
        Self { bytes, mirrored: self.mirrored }
    }
}
