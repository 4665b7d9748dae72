// SPDX-License-Identifier: GPL-2.0

//! Ends the process, naming the seed, if one image takes too much time or memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{stderr, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// Thousands of times what an image needs, so that a busy machine is not taken for a hang.
const TIME_CAP: Duration = Duration::from_secs(20);
const MEMORY_CAP: isize = 32 << 20;

#[derive(Clone, Copy)]
struct Account {
    seed: u64,
    bytes: isize,
    peak: isize,
}

thread_local! {
    /// What this thread has allocated for the image that it is on.
    static ACCOUNT: Cell<Option<Account>> = const { Cell::new(None) };
}

/// Writes past the test harness, which would keep the message to itself.
fn give_up(seed: u64, problem: &str) -> ! {
    let _ = writeln!(stderr(), "FAILED: the image of seed {seed} {problem}");
    std::process::abort()
}

fn charge(bytes: isize) {
    if let Some(account) = ACCOUNT.take() {
        let bytes = account.bytes.saturating_add(bytes);
        if bytes > MEMORY_CAP {
            give_up(account.seed, "takes too much memory");
        }
        ACCOUNT.set(Some(Account { bytes, peak: account.peak.max(bytes), ..account }));
    }
}

struct Metered;

#[global_allocator]
static ALLOCATOR: Metered = Metered;

// SAFETY: each call goes to `System` unchanged, and `charge` neither allocates nor unwinds.
unsafe impl GlobalAlloc for Metered {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        charge(layout.size() as isize);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        charge(-(layout.size() as isize));
        // SAFETY: `pointer` came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

pub(super) struct Limits {
    /// The seed that is running, and since when.
    running: Arc<Mutex<Option<(u64, Instant)>>>,
    /// The most memory that any image has taken.
    pub(super) peak_bytes: u64,
}

impl Limits {
    pub(super) fn new() -> Self {
        let running = Arc::new(Mutex::new(None::<(u64, Instant)>));
        let watched = Arc::downgrade(&running);
        std::thread::spawn(move || {
            while let Some(running) = watched.upgrade().map(|own| *own.lock().unwrap()) {
                if let Some((seed, _)) = running.filter(|(_, since)| since.elapsed() > TIME_CAP) {
                    give_up(seed, "hangs");
                }
                std::thread::sleep(Duration::from_secs(1));
            }
        });
        Self { running, peak_bytes: 0 }
    }

    /// Runs `work`, which does not panic, under the limits.
    pub(super) fn enforce<T>(&mut self, seed: u64, work: impl FnOnce() -> T) -> T {
        *self.running.lock().unwrap() = Some((seed, Instant::now()));
        ACCOUNT.set(Some(Account { seed, bytes: 0, peak: 0 }));
        let result = work();
        let peak = ACCOUNT.take().map_or(0, |account| account.peak);
        self.peak_bytes = self.peak_bytes.max(peak as u64);
        *self.running.lock().unwrap() = None;
        result
    }
}
