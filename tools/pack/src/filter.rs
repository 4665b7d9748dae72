// SPDX-License-Identifier: GPL-2.0

//! Chooses what to leave out of a tree.

use crate::{Content, Tree};
use std::ffi::CString;

/// What to leave out. The default is nothing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Filter {
    /// Files to leave out, with all beneath them.
    pub exclude: Vec<Pattern>,
    /// Leave empty the directories on which other filesystems are mounted.
    pub one_file_system: bool,
}

/// A shell wildcard for the last names of a path, or after `/` or `./` for all of it.
///
/// As in GNU tar's `--exclude`, `*` matches slashes too.
#[derive(Clone, Debug)]
pub struct Pattern {
    wildcard: CString,
    is_anchored: bool,
}

impl Pattern {
    /// Returns `None` if `text` could match nothing beneath the root.
    pub fn new(text: &[u8]) -> Option<Self> {
        let names = text.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        let wildcard = CString::new(Vec::from_iter(names).join(&b'/')).ok()?;
        let is_anchored = text.starts_with(b"/") || text.starts_with(b"./");
        (!wildcard.is_empty()).then_some(Self { wildcard, is_anchored })
    }

    fn matches(&self, path: &[u8]) -> bool {
        let inner = (1..path.len()).filter(|&at| !self.is_anchored && path[at - 1] == b'/');
        let mut tails = [0].into_iter().chain(inner).flat_map(|at| CString::new(&path[at..]));
        // SAFETY: both strings end with a zero.
        tails.any(|tail| unsafe { libc::fnmatch(self.wildcard.as_ptr(), tail.as_ptr(), 0) } == 0)
    }
}

impl Filter {
    /// `path` starts at the tree's root, with no slash.
    pub(crate) fn excludes(&self, path: &[u8]) -> bool {
        self.exclude.iter().any(|pattern| pattern.matches(path))
    }
}

impl Tree {
    /// Removes the names that `filter` excludes. A file's other names keep its contents.
    pub fn prune(&mut self, filter: &Filter) {
        let mut pending = vec![(Self::ROOT, Vec::new())];
        while let Some((id, prefix)) = pending.pop() {
            let Content::Directory(children) = &mut self.nodes[id].content else { continue };
            children.retain(|name, &mut child| {
                let path = [&prefix[..], name, b"/"].concat();
                let is_kept = !filter.excludes(&path[..path.len() - 1]);
                pending.extend(is_kept.then_some((child, path)));
                is_kept
            });
        }
    }
}
