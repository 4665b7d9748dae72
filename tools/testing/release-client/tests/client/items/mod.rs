// SPDX-License-Identifier: GPL-2.0

//! Every public item, under its path and with its signature. This only has to compile.

#![allow(clippy::type_complexity, clippy::extra_unused_lifetimes)]

/// Builds each struct from exactly these fields, and matches each enum on exactly these variants.
macro_rules! shapes {
    ($($keyword:ident $type:ty: $name:ident $body:tt)*) => { $(shape!($keyword $type, $name $body);)* };
}

macro_rules! shape {
    (struct $type:ty, $name:ident { $($field:tt: $of:ty),* }) => {
        #[allow(clippy::init_numbered_fields)]
        let _ = || -> $type { $name { $($field: super::_any::<$of>()),* } };
    };
    (enum $type:ty, $name:ident { $($variant:ident $({ $($field:tt: $of:ty),* })?),* }) => {
        let _ = |it: $type| match it { $($name::$variant { .. } => ()),* };
        $(#[allow(clippy::init_numbered_fields)]
        let _ = || -> $type { $name::$variant $({ $($field: super::_any::<$of>()),* })? };)*
    };
}

/// Requires these signatures. A closure parameter is written as a function pointer.
macro_rules! functions {
    ($($name:ident $(::<$with:ty>)? ($($input:ty),*) $(-> $output:ty)?;)*) => {
        $(let _: fn($($input),*) $(-> $output)? = $name $(::<$with>)?;)*
    };
}

/// [`functions`] for those of a type.
macro_rules! methods {
    ($(impl $type:ty { $($name:ident $(::<$with:ty>)? ($($input:ty),*) $(-> $output:ty)?;)* })*) => {
        $($(let _: fn($($input),*) $(-> $output)? = <$type>::$name $(::<$with>)?;)*)*
    };
}

/// Requires these types to have these traits.
macro_rules! traits {
    ($([$($bounds:tt)*] $($type:ty),*;)*) => {$({
        fn has<T: $($bounds)*>() {}
        $(has::<$type>();)*
    })*};
}

mod engine;
mod format;
mod tools;

/// A value for code that is compiled and never run.
fn _any<T>() -> T {
    unreachable!()
}
