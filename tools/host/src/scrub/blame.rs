// SPDX-License-Identifier: GPL-2.0

//! Finds out which suspects are damaged and whose they are, and corrects what can be.

use super::subject::{ask, list};
use super::{views, Blocks, Damage, Problem, Report, Subject, Victim, View, BLOCKS};
use anyhow::Result;
use simplefs_engine::engine::ioctl::{SCRUB_JUDGE, SCRUB_REPAIR};
use simplefs_engine::engine::scrub::{Holding, Verdict};
use simplefs_engine::engine::{BlockNumber, FileBlock, InodeNumber, Region};
use std::collections::{BTreeMap, HashMap};

type Damages = BTreeMap<BlockNumber, Damage>;

pub(super) fn blame(
    subject: &dyn Subject,
    suspects: &Blocks,
    repairs: bool,
    report: &mut Report,
) -> Result<()> {
    // On a busy volume most suspects have merely changed, which the short listings can show.
    let (views, damage) = (views(subject)?, &mut report.damage);
    for view in &views {
        find_damage(subject, view, Holding::SKIP_UNCHANGED, suspects, damage)?;
    }
    if damage.is_empty() {
        return Ok(());
    }
    let mut owned = Vec::new();
    for view in &views {
        let holdings = find_damage(subject, view, 0, suspects, damage)?;
        report.victims.extend(name_victims(subject, view, &holdings)?);
        owned.extend(holdings);
    }
    doubt_flips_beside_damage(damage);
    if repairs {
        report.repair_failure =
            owned.iter().try_for_each(|holding| correct(subject, holding, damage)).err();
    }
    Ok(())
}

/// The view's holdings that are damaged, cut to one block each.
fn find_damage(
    subject: &dyn Subject,
    view: &View,
    wishes: u32,
    suspects: &Blocks,
    damage: &mut Damages,
) -> Result<Vec<Holding>> {
    let mut found = Vec::new();
    list(
        subject,
        view.listing(BLOCKS | wishes),
        |_| true,
        |whole, _| {
            let is_data = whole.kind == Holding::DATA;
            for block in suspects.within(whole.region.start..whole.region.end()) {
                let number = whole.number + if is_data { block - whole.region.start } else { 0 };
                let holding = Holding { number, region: Region::single(block), ..whole };
                // A snapshot's block has been the same ever since the views were listed.
                let is_known = view.name.is_some()
                    && damage.get(&block).is_some_and(|own| own.is_data == is_data);
                if is_known || judge(subject, &holding, damage)? {
                    found.push(holding);
                }
            }
            Ok(())
        },
    )?;
    Ok(found)
}

/// Returns whether the block is damaged, and notes how.
fn judge(subject: &dyn Subject, holding: &Holding, damage: &mut Damages) -> Result<bool> {
    let mut note_broken = |block| {
        damage.entry(block).or_insert(Damage { is_data: false, problem: Problem::Mismatch });
    };
    if holding.kind == Holding::BROKEN {
        note_broken(holding.region.start);
        return Ok(true);
    }
    let Verdict { kind, detail } = ask(subject, SCRUB_JUDGE, holding)?;
    let problem = match kind {
        Verdict::GOOD | Verdict::GONE => return Ok(false),
        Verdict::UNREADABLE => Problem::Unreadable,
        Verdict::FLIPPED => Problem::FlippedBit(detail),
        Verdict::NO_CHECKSUM => {
            note_broken(BlockNumber(detail));
            Problem::NoChecksum(BlockNumber(detail))
        }
        _ => Problem::Mismatch,
    };
    damage.insert(holding.region.start, Damage { is_data: holding.kind == Holding::DATA, problem });
    Ok(true)
}

/// Damage that spans blocks is no flipped bit, even if one of them looks like it.
fn doubt_flips_beside_damage(damage: &mut Damages) {
    let blocks: Vec<_> = damage.keys().copied().collect();
    for pair in blocks.windows(2).filter(|pair| pair[0] + 1 == pair[1]) {
        for (_, own) in damage.range_mut(pair[0]..=pair[1]) {
            if matches!(own.problem, Problem::FlippedBit(_)) {
                own.problem = Problem::Mismatch;
            }
        }
    }
}

fn correct(subject: &dyn Subject, holding: &Holding, damage: &mut Damages) -> Result<()> {
    let is_flipped = |own: &&mut Damage| {
        holding.kind == Holding::DATA && matches!(own.problem, Problem::FlippedBit(_))
    };
    if let Some(own) = damage.get_mut(&holding.region.start).filter(is_flipped) {
        let Verdict { kind, detail } = ask(subject, SCRUB_REPAIR, holding)?;
        // A cell that is stuck takes the write and stays wrong.
        if kind == Verdict::FLIPPED
            && ask::<Verdict>(subject, SCRUB_JUDGE, holding)?.kind == Verdict::GOOD
        {
            own.problem = Problem::Corrected(detail);
        }
    }
    Ok(())
}

fn name_victims(subject: &dyn Subject, view: &View, holdings: &[Holding]) -> Result<Vec<Victim>> {
    let mut victims = BTreeMap::<u64, Victim>::new();
    for holding in holdings {
        let (first, block) = (u64::from(holding.at.inode.0), holding.region.start);
        if holding.kind == Holding::DATA {
            victims.entry(first).or_default().data.insert(FileBlock(holding.number), block);
            continue;
        }
        for inode in first..first + holding.number {
            let metadata = &mut victims.entry(inode).or_default().metadata;
            if !metadata.contains(&block) {
                metadata.push(block);
            }
        }
    }
    if victims.is_empty() {
        return Ok(Vec::new());
    }

    let (mut parents, mut links) = (Parents::new(), Vec::new());
    list(
        subject,
        view.listing(Holding::FILE_NAME | Holding::DIRECTORY_NAME),
        |_| true,
        |holding, name| {
            let link = || (u64::from(holding.at.inode.0), name.to_vec());
            if holding.kind == Holding::DIRECTORY_NAME {
                parents.insert(holding.number, link());
            }
            if victims.contains_key(&holding.number) {
                links.push((holding.number, link()));
            }
            Ok(())
        },
    )?;
    for (inode, link) in links {
        victims.entry(inode).or_default().paths.push(path_of(&parents, &link));
    }
    victims.entry(ROOT).and_modify(|root| root.paths.push(b"/".into()));

    // In a damaged block of inodes, only a name shows which were in use.
    let is_in_use = |victim: &Victim| !victim.paths.is_empty() || !victim.data.is_empty();
    let complete = |(inode, mut victim): (u64, Victim)| {
        victim.paths.sort();
        Victim { snapshot: view.name.clone(), inode: InodeNumber(inode as u32), ..victim }
    };
    Ok(victims.into_iter().map(complete).filter(is_in_use).collect())
}

const ROOT: u64 = InodeNumber::ROOT.0 as u64;

/// A directory, and a name in it.
type Link = (u64, Vec<u8>);
type Parents = HashMap<u64, Link>;

/// The path of `link`, which starts at a directory's number if damage has cut that off from the root.
fn path_of(parents: &Parents, link: &Link) -> Vec<u8> {
    let upwards = |link: &&Link| parents.get(&link.0).filter(|_| link.0 != ROOT);
    let mut links: Vec<_> =
        std::iter::successors(Some(link), upwards).take(parents.len() + 1).collect();
    links.reverse();
    let mut path = match links[0].0 {
        ROOT => Vec::new(),
        directory => format!("<inode {directory}>").into_bytes(),
    };
    for (_, name) in links {
        path.push(b'/');
        path.extend(name);
    }
    path
}
