// SPDX-License-Identifier: GPL-2.0

//! Paths, listings and attributes, gathered into ordinary collections.

use simplefs_engine::engine::{
    Entry, Error, FileKind, Inode, InodeNumber, Platform, Result, View, Volume, MAX_SYMLINK,
};

/// As many symbolic links as Linux follows in one path.
const MAX_LINKS_FOLLOWED: u32 = 40;

/// Extended attributes by full name.
pub type Xattrs = std::collections::BTreeMap<Vec<u8>, Vec<u8>>;

/// Reads a volume's names.
pub trait Names<P: Platform> {
    /// Finds `path`, which starts at the root with or without a `/`.
    ///
    /// Symbolic links are followed within the volume, the last one only if `follow` says so; a loop
    /// of them is [`Error::TooManyLinks`]. The handles that this opens on the way are only read.
    fn resolve(&self, view: View, path: &[u8], follow: bool) -> Result<InodeNumber>;

    /// A directory's entries in the order of their creation, without `.` and `..`.
    fn entries(&self, directory: &Inode<P>) -> Result<Vec<(Vec<u8>, Entry)>>;

    /// A symbolic link's target.
    fn link_target(&self, link: &Inode<P>) -> Result<Vec<u8>>;

    /// All of an inode's extended attributes.
    fn xattrs(&self, inode: &Inode<P>) -> Result<Xattrs>;
}

impl<P: Platform> Names<P> for Volume<P> {
    fn resolve(&self, view: View, path: &[u8], follow: bool) -> Result<InodeNumber> {
        let backwards = |path: &[u8]| -> Vec<Vec<u8>> {
            path.rsplit(|&byte| byte == b'/').map(Vec::from).collect()
        };
        let root = Entry { inode: InodeNumber::ROOT, kind: FileKind::Directory };
        let mut remaining = backwards(path);
        let mut trail: Vec<Entry> = Vec::new();
        let mut followed = 0;
        while let Some(name) = remaining.pop() {
            let here = trail.last().unwrap_or(&root);
            if here.kind != FileKind::Directory {
                return Err(Error::NotDirectory);
            }
            if name == b".." {
                trail.pop();
                continue;
            }
            if name.is_empty() || name == b"." {
                continue;
            }
            let directory = self.inode(view, here.inode)?;
            let entry = self.lookup(&directory, &name)?.ok_or(Error::NotFound)?;
            if entry.kind != FileKind::Symlink || (remaining.is_empty() && !follow) {
                trail.push(entry);
                continue;
            }
            followed += 1;
            if followed > MAX_LINKS_FOLLOWED {
                return Err(Error::TooManyLinks);
            }
            let target = self.link_target(&self.inode(view, entry.inode)?)?;
            if target.starts_with(b"/") {
                trail.clear();
            }
            remaining.extend(backwards(&target));
        }
        Ok(trail.last().unwrap_or(&root).inode)
    }

    fn entries(&self, directory: &Inode<P>) -> Result<Vec<(Vec<u8>, Entry)>> {
        let mut entries = Vec::new();
        self.read_directory(directory, 0, |_, name, entry| {
            entries.push((name.to_vec(), entry));
            true
        })?;
        Ok(entries)
    }

    fn link_target(&self, link: &Inode<P>) -> Result<Vec<u8>> {
        let mut target = [0; MAX_SYMLINK];
        let length = self.read_link(link, &mut target)?;
        Ok(target[..length].to_vec())
    }

    fn xattrs(&self, inode: &Inode<P>) -> Result<Xattrs> {
        let mut xattrs = Xattrs::new();
        self.list_xattrs(inode, |name| {
            xattrs.insert(name.to_vec(), Vec::new());
            Ok(())
        })?;
        for (name, value) in &mut xattrs {
            value.resize(self.get_xattr(inode, name, &mut [])?, 0);
            self.get_xattr(inode, name, value)?;
        }
        Ok(xattrs)
    }
}

/// Splits a path into its directory and its last name, which is empty for the root.
pub fn split_path(mut path: &[u8]) -> (&[u8], &[u8]) {
    while let Some(shorter) = path.strip_suffix(b"/") {
        path = shorter;
    }
    path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}

/// A device number as an inode holds it, if the major fits in 12 bits and the minor in 20.
pub fn encode_device(major: u32, minor: u32) -> Option<u32> {
    let fits = major < 1 << 12 && minor < 1 << 20;
    fits.then_some((minor & 0xff) | (major << 8) | ((minor & !0xff) << 12))
}

/// The major and minor of a device number that an inode holds.
pub fn decode_device(device: u32) -> (u32, u32) {
    ((device >> 8) & 0xfff, (device & 0xff) | ((device >> 12) & 0xf_ff00))
}
