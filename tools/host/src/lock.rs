// SPDX-License-Identifier: GPL-2.0

//! The engine's locks. Debug builds check their order, as lockdep does in the kernel.

use simplefs_engine::engine::{Lock, LockClass, Result};
use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

thread_local! {
    /// One bit for each rank that this thread holds.
    static HELD: Cell<u32> = const { Cell::new(0) };
}

/// Proof that a lock is being taken in order. Classes have odd ranks, to leave room for buffers.
pub(crate) struct Rank(u32);

impl Rank {
    fn class(class: LockClass) -> Self {
        Self::take(2 * class as u32 + 1, &class)
    }

    pub(crate) fn buffer() -> Self {
        Self::take(2 * LockClass::Group as u32, &"a buffer")
    }

    fn take(rank: u32, name: &dyn std::fmt::Debug) -> Self {
        if cfg!(debug_assertions) {
            let held = HELD.get();
            assert!(held >> rank == 0, "lock order: took {name:?} while holding ranks {held:#b}");
            HELD.set(held | (1 << rank));
        }
        Self(rank)
    }
}

impl Drop for Rank {
    fn drop(&mut self) {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() & !(1 << self.0));
        }
    }
}

/// A reader-writer lock with a place in the lock order.
pub struct OrderedLock<T> {
    class: LockClass,
    lock: RwLock<T>,
}

/// A guard of an [`OrderedLock`].
pub struct Held<G> {
    guard: G,
    _rank: Rank,
}

impl<T: Send + Sync> Lock<T> for OrderedLock<T> {
    type Shared<'a>
        = Held<RwLockReadGuard<'a, T>>
    where
        T: 'a;
    type Exclusive<'a>
        = Held<RwLockWriteGuard<'a, T>>
    where
        T: 'a;

    fn new(class: LockClass, value: T) -> Result<Self> {
        Ok(Self { class, lock: RwLock::new(value) })
    }

    fn read(&self) -> Self::Shared<'_> {
        let _rank = Rank::class(self.class);
        Held { guard: self.lock.read().unwrap_or_else(PoisonError::into_inner), _rank }
    }

    fn write(&self) -> Self::Exclusive<'_> {
        let _rank = Rank::class(self.class);
        Held { guard: self.lock.write().unwrap_or_else(PoisonError::into_inner), _rank }
    }
}

impl<G: Deref> Deref for Held<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.guard
    }
}

impl<G: DerefMut> DerefMut for Held<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.guard
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "took Barrier")]
    fn an_outer_lock_inside_an_inner_one_is_caught() {
        let _inner = Rank::class(LockClass::Inode);
        Rank::class(LockClass::Barrier);
    }

    #[test]
    #[should_panic(expected = "a buffer")]
    fn two_buffers_are_caught() {
        let _first = Rank::buffer();
        Rank::buffer();
    }
}
