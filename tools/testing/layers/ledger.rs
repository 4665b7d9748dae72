// SPDX-License-Identifier: GPL-2.0

use super::memory::Memory;
use super::stubs::Blocks;
use crate::engine::base::{Epoch, FileBlock, InodeNumber};
use crate::engine::format::Extent;
use crate::engine::ledger::Ledger;

#[test]
fn orphans_are_listed_in_order_until_they_are_removed() {
    let (blocks, ledger) = (Blocks::new(), Ledger::<Memory>::new().unwrap());
    for (inode, is_orphan) in [(9, true), (4, true), (6, true), (6, false)] {
        blocks.transact(0, |it| ledger.set_orphan(it, InodeNumber(inode), is_orphan));
    }
    let next = |after| ledger.next_orphan(blocks.reader(), InodeNumber(after)).unwrap();
    assert_eq!([0, 4, 9].map(next), [Some(InodeNumber(4)), Some(InodeNumber(9)), None]);
}

#[test]
fn blocks_are_freed_with_their_last_reference() {
    let (blocks, ledger) = (Blocks::new(), Ledger::<Memory>::new().unwrap());
    let (free, region) = (blocks.allocator.usage().free_blocks, blocks.allocate(8));
    let (start, birth) = (FileBlock(0), Epoch(1));
    let extent = Extent { start, region, birth, unwritten: false, cloned: true };
    let count = |gained, lost| {
        blocks.transact(0, |it| ledger.move_references(it, &blocks.allocator, 8, gained, lost));
        (ledger.sharing(blocks.reader(), &extent).unwrap(), blocks.allocator.usage().free_blocks)
    };
    assert_eq!(count(Some(region.start), None), ((true, 8), free - 8));
    assert!(!ledger.was_lately_shared(blocks.reader(), region).unwrap());
    assert_eq!(count(None, Some(&extent)), ((false, 8), free - 8));
    assert!(ledger.was_lately_shared(blocks.reader(), region).unwrap());
    ledger.checkpointed(blocks.store.journal.running() + 1);
    assert!(!ledger.was_lately_shared(blocks.reader(), region).unwrap());
    assert_eq!(count(None, Some(&extent)).1, free);
}
