// SPDX-License-Identifier: GPL-2.0

use super::stubs::Blocks;
use crate::engine::base::{BlockNumber, Error};

#[test]
fn a_freed_block_is_held_until_its_commit_has_left_the_log() {
    let blocks = Blocks::new();
    let all = blocks.allocate(blocks.store.geometry().data.blocks);
    assert_eq!(all, blocks.store.geometry().data);
    let freed_in = blocks.store.journal.running();
    blocks.transact(0, |it| blocks.allocator.free(it, all));
    assert_eq!(blocks.allocator.usage().free_blocks, all.blocks);
    blocks.allocator.checkpointed(freed_in);
    assert_eq!(blocks.reserve(1), Err(Error::Busy));
    blocks.allocator.checkpointed(freed_in + 1);
    assert_eq!(blocks.allocate(all.blocks), all);
}

#[test]
fn claimed_blocks_are_neither_allocated_again_nor_discarded() {
    let blocks = Blocks::new();
    blocks.reserve(10).unwrap();
    let claimed = blocks.allocator.claim(blocks.reader(), None, 10).unwrap();
    let allocated = blocks.allocate(10);
    assert!(!claimed.overlaps(allocated));
    let everything = BlockNumber(0)..BlockNumber(u64::MAX);
    let discarded = blocks.allocator.trim(blocks.reader(), everything, 1, |start, blocks| {
        let run = crate::engine::Region { start, blocks };
        assert!(!run.overlaps(claimed) && !run.overlaps(allocated));
        Ok(())
    });
    assert_eq!(discarded, Ok(blocks.store.geometry().data.blocks - 20));
}
