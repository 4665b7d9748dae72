// SPDX-License-Identifier: GPL-2.0

//! Turns an archive's ACLs, which are text, into the attributes that Linux keeps them in.

use crate::Node;
use anyhow::{bail, Context, Result};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: u32 = 2;
const NO_ID: u32 = u32::MAX;

/// In the order that Linux wants them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 0x01,
    User = 0x02,
    OwningGroup = 0x04,
    Group = 0x08,
    Mask = 0x10,
    Other = 0x20,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    tag: Tag,
    id: u32,
    permissions: u16,
}

/// Stores the ACL in `text` as the attribute `name`, unless the archive gave that as well.
pub(crate) fn apply(node: &mut Node, name: &[u8], text: &[u8]) -> Result<()> {
    if node.xattrs.contains_key(name) {
        return Ok(());
    }
    let text = String::from_utf8_lossy(text);
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
    let items =
        lines.flat_map(|line| line.split(',')).map(str::trim).filter(|item| !item.is_empty());
    let mut entries = items.map(parse_entry).collect::<Result<Vec<_>>>()?;
    entries.sort();
    entries.dedup_by_key(|entry| (entry.tag, entry.id));

    let of = |tag| entries.iter().find(|entry| entry.tag == tag).map(|entry| entry.permissions);
    let group = if entries.len() == 3 { of(Tag::OwningGroup) } else { of(Tag::Mask) };
    let (Some(owner), Some(_), Some(group), Some(other)) =
        (of(Tag::Owner), of(Tag::OwningGroup), group, of(Tag::Other))
    else {
        bail!("the archive is damaged: an ACL lacks a required entry");
    };
    if name == ACCESS {
        node.mode = (node.mode & !0o777) | (owner << 6) | (group << 3) | other;
        // Three entries say no more than the mode does.
        if entries.len() == 3 {
            return Ok(());
        }
    }
    let mut value = VERSION.to_le_bytes().to_vec();
    for Entry { tag, id, permissions } in entries {
        value.extend((tag as u16).to_le_bytes());
        value.extend(permissions.to_le_bytes());
        value.extend(id.to_le_bytes());
    }
    node.xattrs.insert(name.to_vec(), value);
    Ok(())
}

/// Parses `user:alice:rw-`. Some archivers add the number as a fourth field.
fn parse_entry(text: &str) -> Result<Entry> {
    let malformed = || format!("the archive is damaged: {text:?} is no ACL entry");
    let fields: Vec<&str> = text.split(':').collect();
    let (kind, who, letters) = match fields[..] {
        [kind, letters] => (kind, "", letters),
        [kind, who, letters] | [kind, _, letters, who] => (kind, who, letters),
        _ => bail!(malformed()),
    };
    let (tag, id) = match (kind, who) {
        ("user" | "u", "") => (Tag::Owner, NO_ID),
        ("user" | "u", _) => (Tag::User, find_id("/etc/passwd", who)?),
        ("group" | "g", "") => (Tag::OwningGroup, NO_ID),
        ("group" | "g", _) => (Tag::Group, find_id("/etc/group", who)?),
        ("mask" | "m", "") => (Tag::Mask, NO_ID),
        ("other" | "o", "") => (Tag::Other, NO_ID),
        _ => bail!(malformed()),
    };
    let bit = |letter| match letter {
        'r' => Some(4),
        'w' => Some(2),
        'x' => Some(1),
        '-' => Some(0),
        _ => None,
    };
    let permissions = letters.chars().try_fold(0, |all, letter| Some(all | bit(letter)?));
    Ok(Entry { tag, id, permissions: permissions.with_context(malformed)? })
}

fn find_id(database: &str, name: &str) -> Result<u32> {
    let look_up = || {
        let table = std::fs::read_to_string(database).ok()?;
        let line = table.lines().find(|line| line.split(':').next() == Some(name))?;
        line.split(':').nth(2)?.parse().ok()
    };
    name.parse().ok().or_else(look_up).with_context(|| {
        format!(
            "an ACL names {name:?}, who is not in {database}; make the archive with GNU tar's \
             --xattrs in place of --acls, or with bsdtar, which both store the number"
        )
    })
}
