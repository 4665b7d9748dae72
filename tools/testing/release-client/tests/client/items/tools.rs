// SPDX-License-Identifier: GPL-2.0

//! The items of the host, fsck, mkfs and cli crates.

use crate::platform::{Client, Disk};
use simplefs_engine::engine::{
    self, BlockNumber, Change, Entry, Error, FileBlock, Geometry, Inode, InodeNumber, OpenError,
    Platform, Timestamp, Usage, View, Volume,
};
use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

fn _host() {
    use engine::Result;
    use simplefs_host::{
        decode_device, encode_device, errno, escape, escape_path, explain, is_zero, mounts, now,
        open_image, parse_size, split_path, usage_by_kernel, Access, Allocate, Contents, Device,
        FileDevice, Host, Image, MemoryDevice, Mount, Names, Size, Xattrs,
    };
    type H = Host<Disk>;
    type V = Volume<H>;
    type I = Inode<H>;

    shapes! {
        enum Access: Access { Peek, Read, Write }
        enum Allocate: Allocate { Reserve { keep_size: bool }, Zero { keep_size: bool }, Punch }
        struct Mount: Mount { device: u64, point: PathBuf, kind: String, source: PathBuf,
            options: String }
        struct Size: Size { 0: u64 }
    }
    let _ = |image: Image| -> Volume<Host<FileDevice>> { image };
    let _: BTreeMap<Vec<u8>, Vec<u8>> = Xattrs::new();
    functions! {
        decode_device(u32) -> (u32, u32); encode_device(u32, u32) -> Option<u32>;
        errno(Error) -> i32; escape(&[u8]) -> String; escape_path(&Path) -> String;
        explain(&V, Error) -> anyhow::Error; is_zero(&[u8]) -> bool; mounts() -> Vec<Mount>;
        now() -> Timestamp; open_image(&Path, Access) -> anyhow::Result<Image>;
        parse_size(&str) -> Result<u64, String>; split_path(&[u8]) -> (&[u8], &[u8]);
        usage_by_kernel(&Path) -> Option<String>;
    }
    methods! {
        impl Size { of_blocks(u64) -> Size; }
        impl FileDevice {
            open(&Path, Access) -> anyhow::Result<FileDevice>; bytes(&FileDevice) -> u64;
            is_image(&FileDevice) -> bool; file(&FileDevice) -> &File;
            resize(&mut FileDevice, u64) -> io::Result<()>;
        }
        impl MemoryDevice {
            new(u64) -> MemoryDevice; fork(&MemoryDevice) -> MemoryDevice;
            contents(&MemoryDevice) -> BTreeMap<BlockNumber, Arc<[u8; 4096]>>;
        }
        impl H {
            new(Disk) -> H; with_limits(Disk, usize, u64) -> H; device(&H) -> &Disk;
            take_io_error(&H) -> Option<io::Error>; stop_cause(&H) -> Option<Error>;
            read_blocks(&H, BlockNumber, &mut [u8]) -> Result;
            write_blocks(&H, BlockNumber, &[u8]) -> Result;
        }
        impl V { write_all_at(&V, &I, u64, &[u8]) -> Result; }
    }
    traits! {
        [Copy + Debug + Eq] Access, Allocate;
        [Clone + Debug + Eq] Mount;
        [Copy + Debug + Display] Size;
        [Debug] FileDevice;
        [Device] FileDevice, MemoryDevice, Arc<Disk>, Arc<dyn Device>;
        [Platform] H;
        [Contents<H>] V, Wrapper;
        [Names<Client>] Volume<Client>, Wrapper;
    }

    /// Implements a trait with exactly these methods.
    macro_rules! implement {
        ($trait:ty { $($name:ident($($input:ty),*) -> $output:ty;)* }) => {
            impl $trait for Wrapper { $(fn $name(&self, $(_: $input),*) -> $output { super::_any() })* }
        };
    }
    struct Wrapper;
    implement! {
        Contents<H> {
            read_at(&I, u64, &mut [u8]) -> Result<usize>; write_at(&I, u64, &[u8]) -> Result<usize>;
            write_and_sync(&I, u64, &[u8]) -> Result<usize>; truncate(&I, u64, &Change) -> Result;
            allocate(&I, Range<u64>, Allocate, &Change) -> Result;
            clone_bytes(&I, Range<u64>, &I, u64) -> Result;
            next_data(&I, u64) -> Result<Option<Range<u64>>>;
        }
    }
    implement! {
        Names<Client> {
            resolve(View, &[u8], bool) -> Result<InodeNumber>;
            entries(&Inode<Client>) -> Result<Vec<(Vec<u8>, Entry)>>;
            link_target(&Inode<Client>) -> Result<Vec<u8>>; xattrs(&Inode<Client>) -> Result<Xattrs>;
        }
    }
}

fn _fsck<'a>() {
    use simplefs_fsck::{
        check, command, main, repair, rollback, run, Failure, Options, Problem, Progress, Repairs,
        Report,
    };
    shapes! {
        enum Repairs: Repairs { None, Routine, All }
        struct Options<'a>: Options { repairs: Repairs, force: bool, progress: Progress<'a> }
        struct Problem: Problem { snapshot: Option<Vec<u8>>, path: Option<Vec<u8>>,
            inode: Option<InodeNumber>, damage: String, remedy: &'static str, is_routine: bool }
        struct Report: Report { problems: Vec<Problem>, unlisted: u64, needs_consent: bool,
            is_repaired: bool, is_thorough: bool, was_in_use: bool, usage: Option<Usage> }
        enum Failure: Failure { Open { 0: OpenError }, Device { 0: io::Error }, Engine { 0: Error },
            Unrepaired { cause: &'static str, report: Box<Report> }, Damaged { 0: Box<Report> },
            NoSnapshot }
    }
    let _ = |progress: &'a dyn Fn(u64, u64)| -> Progress<'a> { progress };
    functions! {
        check(Disk) -> Result<Report, Failure>; repair(Disk) -> Result<Report, Failure>;
        run(Disk, Options<'a>) -> Result<Report, Failure>;
        rollback(Disk, &[u8]) -> Result<(), Failure>; command() -> clap::Command; main() -> ExitCode;
    }
    methods! { impl Report { is_clean(&Report) -> bool; } }
    traits! {
        [Copy + Debug + Eq] Repairs;
        [Copy] Options<'a>;
        [Clone + Debug + Default + Display + Eq] Problem;
        [Clone + Debug + Default + Display] Report;
        [std::error::Error + From<Error> + From<OpenError> + Send + Sync] Failure;
    }
}

fn _mkfs() {
    use anyhow::Result;
    use simplefs_host::{FileDevice, Xattrs};
    use simplefs_mkfs::source::{read_xattrs, same_file, Content, FileData, Node, NodeId, Tree};
    use simplefs_mkfs::{command, identify, main, regions, source_date, summary};
    shapes! {
        enum Content: Content { Directory { 0: BTreeMap<Vec<u8>, NodeId> }, File { 0: FileData },
            Symlink { 0: Vec<u8> }, Special { device: u32 } }
        struct Node: Node { mode: u16, uid: u32, gid: u32, atime: Timestamp, mtime: Timestamp,
            ctime: Timestamp, xattrs: Xattrs, content: Content }
        struct Tree: Tree { nodes: Vec<Node>, warnings: Vec<String> }
    }
    let _ = |file: FileData| -> (u64, usize) { (file.size, Tree::ROOT) };
    functions! {
        command() -> clap::Command; main() -> ExitCode; source_date() -> Result<Option<Timestamp>>;
        identify(&FileDevice, &Path) -> Option<String>; summary(&Volume<Client>) -> Result<String>;
        regions(&Geometry) -> [(&'static str, Range<u64>); 8];
        read_xattrs(&Path) -> io::Result<Xattrs>; same_file(&Path, &Path) -> bool;
    }
    methods! {
        impl FileData {
            block_ranges(&FileData) -> Vec<Range<FileBlock>>;
            read(&FileData, u64, &mut [u8]) -> Result<()>;
        }
        impl Node {
            attributes(&Node) -> Change;
            create(&Node, &Volume<Client>, &Inode<Client>, Option<&[u8]>, Timestamp)
                -> engine::Result<Inode<Client>>;
        }
        impl Tree {
            scan(&Path, &Path) -> Result<Tree>; unpack(&Path, &Path, Timestamp) -> Result<Tree>;
            reachable(&Tree) -> Vec<NodeId>; path_of(&Tree, NodeId) -> Vec<u8>;
            normalise(&mut Tree, bool, Option<Timestamp>);
        }
    }
    traits! { [Default + Send + Sync] Tree; }
}

fn _cli() {
    use simplefs_cli::{command, main};
    functions! { command() -> clap::Command; main() -> ExitCode; }
}
