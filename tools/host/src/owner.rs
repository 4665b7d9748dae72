// SPDX-License-Identifier: GPL-2.0

//! Owners as people write them.

/// Parses `UID:GID`.
pub fn parse_owner(text: &str) -> Result<(u32, u32), &'static str> {
    let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    let owner = text.split_once(':').and_then(|(uid, gid)| id(uid).zip(id(gid)));
    owner.ok_or("write two numbers, such as 1000:1000")
}
