// SPDX-License-Identifier: GPL-2.0

//! Small services: error numbers, the log, clocks, checksums and the calling task.

use super::{c, BLOCK_SIZE};
use core::sync::atomic::{AtomicBool, Ordering};
use core::{ffi::CStr, fmt};
use kernel::{ffi::c_int, prelude::*};

/// The errors that the `kernel` crate lacks.
pub(crate) mod errno {
    use super::{c, Error};

    macro_rules! errors {
        ($($name:ident = $number:expr;)*) => {$(
            pub(crate) fn $name() -> Error {
                Error::from_errno(-($number as i32))
            }
        )*};
    }

    errors! {
        corrupt = c::EUCLEAN;
        name_too_long = c::ENAMETOOLONG;
        no_data = c::ENODATA;
        not_empty = c::ENOTEMPTY;
        not_supported = c::EOPNOTSUPP;
        stale = c::ESTALE;
    }
}

/// What a callback returns for `result`.
pub(super) fn status(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// What a callback returns for a count of bytes.
pub(super) fn count_or_status(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.to_errno() as isize, |count| count as isize)
}

/// Reads a C function's count of bytes or negative error number.
pub(super) fn to_count(value: isize) -> Result<usize> {
    usize::try_from(value).map_err(|_| Error::from_errno(value as c_int))
}

/// A file offset as C holds it. Offsets that are too large become the largest.
pub(super) fn to_offset(offset: u64) -> i64 {
    offset.min(i64::MAX as u64) as i64
}

/// # Safety
///
/// `start` must be a string that stays as it is during `'a`.
pub(super) unsafe fn c_string<'a>(start: *const u8) -> &'a CStr {
    // SAFETY: By the requirement.
    unsafe { CStr::from_ptr(start.cast()) }
}

/// Reads the calling program's memory.
pub(crate) fn copy_in<const N: usize>(address: usize) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    // SAFETY: The bytes are writable, and the address is checked.
    let copied = unsafe { c::rust_copy_from_user(bytes.as_mut_ptr().cast(), address, N) };
    copied.then_some(bytes).ok_or(EFAULT)
}

/// Writes to the calling program's memory.
pub(crate) fn copy_out(address: usize, bytes: &[u8]) -> Result {
    // SAFETY: The bytes are readable, and the address is checked.
    let copied = unsafe { c::rust_copy_to_user(address, bytes.as_ptr().cast(), bytes.len()) };
    copied.then_some(()).ok_or(EFAULT)
}

/// Logs a line about a device.
pub(crate) fn log_error(device: &CStr, message: fmt::Arguments<'_>) {
    pr_err!("{}\n", format_args!("{}: {message}", device.to_bytes().escape_ascii()));
}

/// Microseconds since boot.
pub(crate) fn uptime_microseconds() -> u64 {
    // SAFETY: No requirements.
    unsafe { c::ktime_get() as u64 / 1000 }
}

/// Whether the calling task has `CAP_SYS_ADMIN`.
pub(crate) fn is_administrator() -> bool {
    // SAFETY: The capability is a valid one.
    unsafe { c::capable(c::CAP_SYS_ADMIN) }
}

/// Lets other tasks run, and says whether the calling one has been killed.
pub(crate) fn fatal_signal_pending() -> bool {
    // SAFETY: Filesystem code runs in a task that may sleep.
    unsafe {
        c::rust_cond_resched();
        c::rust_fatal_signal_pending()
    }
}

/// Waits for at least `milliseconds`.
pub(crate) fn sleep(milliseconds: u32) {
    // SAFETY: Filesystem code runs in a task that may sleep.
    unsafe { c::msleep(milliseconds) }
}

/// Halts the machine.
pub(crate) fn panic(reason: &CStr) -> ! {
    // SAFETY: The format takes one string.
    unsafe { c::panic(c"%s\n".as_ptr().cast(), reason.as_ptr()) }
}

static CRC32C_BY_TABLE: AtomicBool = AtomicBool::new(false);

/// Continues a CRC32C from `crc`, inverting neither its input nor its result.
pub(crate) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    // SAFETY: Each chunk is readable.
    bytes.chunks(1 << 30).fold(crc, |crc, chunk| unsafe {
        crc32c_of_memory(crc, chunk.as_ptr(), chunk.len() as u32)
    })
}

/// The same, for memory that may be changing, to which Rust can have no reference.
///
/// # Safety
///
/// `start` must be readable for `length` bytes.
pub(super) unsafe fn crc32c_of_memory(crc: u32, start: *const u8, length: u32) -> u32 {
    // SAFETY: By the requirement.
    unsafe {
        match CRC32C_BY_TABLE.load(Ordering::Relaxed) {
            true => c::compat_crc32c_by_table(crc, start.cast(), length as usize),
            false => c::crc32c(crc, start.cast(), length as _),
        }
    }
}

/// Times both implementations of CRC32C and keeps the faster.
///
/// An emulator can make the processor's instruction slower than the table.
pub(crate) fn choose_crc32c() -> Result {
    let block = KVec::from_elem(0x5A, BLOCK_SIZE, GFP_KERNEL)?;
    // SAFETY: No requirements.
    let nanoseconds = || unsafe { c::ktime_get() };
    let best_time = |by_table| {
        CRC32C_BY_TABLE.store(by_table, Ordering::Relaxed);
        let time_once = |_| {
            let start = nanoseconds();
            crc32c(0, &block);
            nanoseconds() - start
        };
        (0..16).map(time_once).min()
    };
    let by_table = best_time(true) < best_time(false);
    CRC32C_BY_TABLE.store(by_table, Ordering::Relaxed);
    Ok(())
}
