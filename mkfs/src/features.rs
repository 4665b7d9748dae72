// SPDX-License-Identifier: GPL-2.0

//! The names of a volume's features, and which ones mkfs sets.

use simplefs_engine::engine::format::{Features, KNOWN_FEATURES};

/// The read-only features. A new volume has them all.
const NAMES: [(&str, u64); 2] =
    [("checksums", Features::CHECKSUMS), ("snapshot_list_copy", Features::SNAPSHOT_LIST_COPY)];

/// One word of `-O`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Choice {
    bit: u64,
    is_on: bool,
}

pub(crate) fn parse_choice(word: &str) -> Result<Choice, String> {
    let name = word.strip_prefix('^').unwrap_or(word);
    let known = NAMES.iter().find(|(own, _)| *own == name);
    known.map(|&(_, bit)| Choice { bit, is_on: name == word }).ok_or_else(|| {
        let names = NAMES.map(|(name, _)| name).join(", ");
        format!("no such feature; name one of these, with ^ before it to leave it out: {names}")
    })
}

/// The usual features, as `choices` change them in turn.
pub(crate) fn choose(choices: &[Choice]) -> Features {
    let usual = NAMES.iter().fold(0, |bits, (_, bit)| bits | bit);
    let change = |bits, own: &Choice| if own.is_on { bits | own.bit } else { bits & !own.bit };
    Features { read_only: choices.iter().fold(usual, change), ..Features::NONE }
}

/// The names of those of `features` that have one.
pub fn feature_names(features: Features) -> Vec<&'static str> {
    let set = NAMES.iter().filter(|(_, bit)| features.read_only & bit != 0);
    set.map(|(name, _)| *name).collect()
}

/// `features`, and what they mean for older versions, as lines of text.
pub fn describe_features(features: Features) -> String {
    let mut names = feature_names(features);
    names.extend((features.without(&KNOWN_FEATURES) != Features::NONE).then_some("(unknown ones)"));
    let (names, meaning) = match &names[..] {
        [] => ("(none)".into(), "can read, write and check this volume"),
        _ if features.read_only == 0 => {
            (names.join(", "), "can use this volume, but its fsck refuses it")
        }
        _ => (names.join(", "), "can only read this volume, and its fsck refuses it"),
    };
    format!("Features   {names}\n           simplefs 1.0 {meaning}\n")
}
