// SPDX-License-Identifier: GPL-2.0

//! The engine's errors as error numbers.

use rustix::io::Errno;
use simplefs_engine::engine::Error;

/// The error number that the kernel module returns for `error`.
pub fn errno(error: Error) -> i32 {
    let number = match error {
        Error::Io | Error::Stopped => Errno::IO,
        Error::Corrupt { .. } => Errno::UCLEAN,
        Error::ReadOnly => Errno::ROFS,
        Error::NoMemory => Errno::NOMEM,
        Error::NoSpace | Error::NoInodes => Errno::NOSPC,
        Error::NotFound => Errno::NOENT,
        Error::Stale => Errno::STALE,
        Error::Exists => Errno::EXIST,
        Error::NotEmpty => Errno::NOTEMPTY,
        Error::NotDirectory => Errno::NOTDIR,
        Error::IsDirectory => Errno::ISDIR,
        Error::NameTooLong => Errno::NAMETOOLONG,
        Error::FileTooBig => Errno::FBIG,
        Error::TooManyLinks => Errno::MLINK,
        Error::NoAttribute => Errno::NODATA,
        Error::OutOfRange => Errno::RANGE,
        Error::Busy => Errno::BUSY,
        Error::Invalid => Errno::INVAL,
    };
    number.raw_os_error()
}
