// SPDX-License-Identifier: GPL-2.0

//! The items of `simplefs_engine::engine` and its `ioctl`, and the traits of all the engine's types.

use crate::platform::Client as P;
use simplefs_engine::engine::format::{
    BlobHeader, BlockKind, Editor, Extent, ExtentValue, Features, Field, FrameHeader, Header,
    InodeRecord, Item, ItemKind, JournalHeader, Key, LedgerTree, Node, NodeEditor, NodeHeader,
    Proof, Record, RecordHeader, Reference, ReferenceValue, Retained, RetainedValue, Seed, Slot,
    SnapshotValue, State,
};
use simplefs_engine::engine::ioctl::{
    SnapshotRecord, RECORD_SIZE, SNAPSHOT_CREATE, SNAPSHOT_DELETE, SNAPSHOT_NEXT,
};
use simplefs_engine::engine::{
    check_snapshot_name, erase_journal, format_volume, name_hash, read_journal_header,
    read_superblock, write_superblock, Attributes, Bitmap, Blob, Block, BlockNumber, Change, Cost,
    Entry, Epoch, Error, FileBlock, FileKind, FormatOptions, Frame, Geometry, Inode, InodeNumber,
    Label, LayoutError, LockClass, LogReader, Mapping, Marks, NewInode, OpenError, Place,
    Placement, PlacementKind, Platform, Priority, Reader, Region, RenameMode, Result, Snapshot,
    Superblock, Target, Timestamp, Transaction, Tree, Usage, View, Volume, Writer, Xattr,
    XattrMode, BLOCK_BYTES, BLOCK_SIZE,
};
#[allow(unused_imports)]
use simplefs_engine::engine::{
    FIRST_POSITION, MAGIC, MAX_FILE_SIZE, MAX_LABEL, MAX_LINKS, MAX_NAME, MAX_PROOF_BLOCKS,
    MAX_SNAPSHOT_NAME, MAX_SYMLINK, MAX_XATTR_VALUE, USER_FLAGS,
};
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::{Add, Range, Sub};

fn _items<'a>() {
    type V = Volume<P>;
    type I = Inode<P>;
    type Pages = <P as Platform>::Pages;
    shapes! {
        struct SnapshotRecord<'a>: SnapshotRecord { name: &'a [u8], epoch: Epoch, created:
            Timestamp, exclusive_blocks: u64 }
        enum Error: Error { Io, Corrupt { block: BlockNumber, problem: &'static str }, Stopped,
            ReadOnly, NoMemory, NoSpace, NoInodes, NotFound, Stale, Exists, NotEmpty, NotDirectory,
            IsDirectory, NameTooLong, FileTooBig, TooManyLinks, NoAttribute, OutOfRange, Busy,
            Invalid }
        enum OpenError: OpenError { NotSimplefs, TeachingFilesystem, UnknownVersion { 0: u32 },
            UnknownFeatures { 0: u64 }, ReadOnlyFeatures { 0: u64 }, Truncated { volume: u64,
            device: u64 }, RollbackUnfinished, Failed { 0: Error } }
        struct Mapping: Mapping { start: FileBlock, blocks: u64, target: Target, shared: bool,
            pending: bool }
        struct Placement: Placement { start: FileBlock, blocks: u64, block: BlockNumber, kind:
            PlacementKind }
        enum PlacementKind: PlacementKind { Overwrite, Fresh, Replacement }
        enum Target: Target { Hole, Unwritten { 0: BlockNumber }, Written { 0: BlockNumber } }
        enum Writer: Writer { Cache, Direct }
        struct Attributes: Attributes { mode: u16, links: u32, uid: u32, gid: u32, generation: u32,
            flags: u32, size: u64, blocks: u64, atime: Timestamp, mtime: Timestamp, ctime:
            Timestamp, btime: Timestamp, device: u32, parent: InodeNumber, has_xattrs: bool }
        struct Change: Change { mode: Option<u16>, uid: Option<u32>, gid: Option<u32>, flags:
            Option<u32>, atime: Option<Timestamp>, mtime: Option<Timestamp>, ctime:
            Option<Timestamp> }
        struct NewInode<'a>: NewInode { mode: u16, uid: u32, gid: u32, device: u32, flags: u32,
            target: &'a [u8], xattrs: &'a [Xattr<'a>], now: Timestamp }
        struct Place<'a, P>: Place { directory: &'a Inode<P>, name: &'a [u8] }
        enum RenameMode<'a, P>: RenameMode { Move { replaced: Option<&'a Inode<P>>, whiteout:
            Option<&'a NewInode<'a>> }, Exchange { 0: &'a Inode<P> } }
        struct FormatOptions: FormatOptions { geometry: Geometry, uuid: [u8; 16], hash_seed: [u8;
            16], label: Label, now: Timestamp, root_uid: u32, root_gid: u32 }
        enum LockClass: LockClass { Snapshots, Log, Barrier, Inode, Ledger, InodeAllocator,
            BlockAllocator, Group }
        struct Marks: Marks { changed: u64, checked: bool, fresh: bool, pinned: bool }
        enum View: View { Live, Snapshot { 0: Epoch } }
        struct Cost: Cost { priority: Priority, inserts: u64, updates: u64, records: u64, leaves:
            u64, data: u64 }
        enum Priority: Priority { Ordinary, Rearranging, Removing, Prepaid }
        struct BlockNumber: BlockNumber { 0: u64 }
        struct Epoch: Epoch { 0: u32 }
        struct FileBlock: FileBlock { 0: u64 }
        struct InodeNumber: InodeNumber { 0: u32 }
        struct Timestamp: Timestamp { 0: i64 }
        struct Usage: Usage { blocks: u64, free_blocks: u64, available_blocks: u64, inodes: u64,
            free_inodes: u64 }
        struct Xattr<'a>: Xattr { name: &'a [u8], value: &'a [u8] }
        enum XattrMode: XattrMode { Either, Create, Replace }
    }
    let _ = |it: Blob| -> usize { it.value_length };
    let _ = |it: Frame<'a>| -> BlockNumber { it.address };
    let _ = |it: Frame<'a>| -> FrameHeader { it.header };
    let _ = |it: Snapshot| -> Epoch { it.epoch };
    let _ = |it: Snapshot| -> Timestamp { it.created };
    let _ = |it: Snapshot| -> u32 { it.inode_blocks };
    let _: &[u32] = &[SNAPSHOT_CREATE, SNAPSHOT_DELETE, SNAPSHOT_NEXT];
    let _: &[usize] = &[RECORD_SIZE, LockClass::COUNT, BLOCK_SIZE];
    let _: u8 = Bitmap::UNUSED;
    let _: InodeNumber = InodeNumber::ROOT;
    let _: &[i64] = &[Timestamp::MIN_SECONDS, Timestamp::MAX_SECONDS];
    let _: u64 = BLOCK_BYTES;
    functions! {
        erase_journal(&P, &Superblock) -> Result;
        read_journal_header(&P, &Superblock) -> Result<JournalHeader>;
        format_volume(P, &FormatOptions) -> Result<Volume<P>>;
        write_superblock(&P, &Superblock, BlockNumber) -> Result;
        name_hash(&[u8; 16], &[u8]) -> u64;
        check_snapshot_name(&[u8]) -> Result<(), &'static str>;
        read_superblock(&P, BlockNumber) -> Result<Superblock, OpenError>;
    }
    methods! {
        impl SnapshotRecord<'a> {
            encode(&SnapshotRecord<'a>) -> Option<[u8; 96]>;
            decode(&'a [u8; 96]) -> Option<SnapshotRecord<'a>>;
        }
        impl Blob { parse(&Item<'a>) -> Result<(Blob, &'a [u8])>; layout(Blob) -> _; }
        impl Error { corrupt(BlockNumber, &'static str) -> Error; }
        impl Mapping { range(&Mapping) -> Range<FileBlock>; }
        impl Inode<P> {
            end_position(&Inode<P>) -> u64; has_pending_data(&Inode<P>) -> bool;
            number(&Inode<P>) -> InodeNumber; view(&Inode<P>) -> View;
            attributes(&Inode<P>) -> Attributes; mapping_version(&Inode<P>) -> u64;
        }
        impl Frame<'a> { each_record(&Frame<'a>, fn(Record<'a>) -> Result) -> Result; }
        impl LogReader<'a, P> {
            new(&'a P, &'a Superblock, u64, &'a mut Pages) -> LogReader<'a, P>;
            next_frame(&'a mut LogReader<'a, P>) -> Result<Option<Frame<'a>>>;
        }
        impl Reader<'a, P> {
            geometry(&Reader<'a, P>) -> &'a Geometry;
            read(&Reader<'a, P>, BlockNumber, BlockKind, fn(&Block) -> Result<u8>) -> Result<u8>;
        }
        impl Snapshot { name(&Snapshot) -> &[u8]; parse(&Item<'_>) -> Result<Snapshot>; }
        impl Bitmap {
            of_blocks(&Geometry) -> Bitmap; of_inodes(&Geometry) -> Bitmap; summary_of(u64) -> u8;
            groups(&Bitmap) -> u64; bits_of(&Bitmap, u64) -> Range<u64>;
            block_of(&Bitmap, u64) -> BlockNumber;
            summary_place(&Bitmap, u64) -> (BlockNumber, usize);
            summary(&Bitmap, Reader<'_, P>, u64) -> Result<u8>;
        }
        impl Cost { new(Priority, u64, u64, u64) -> Cost; }
        impl Transaction<'a, P> {
            reader(&Transaction<'a, P>) -> Reader<'a, P>;
            edit(&mut Transaction<'a, P>, BlockNumber, BlockKind, fn(&mut Editor<'_>) -> Result<u8>)
                -> Result<u8>;
            create(&mut Transaction<'a, P>, &Header, fn(&mut Editor<'_>) -> Result<u8>) ->
                Result<u8>;
        }
        impl Tree {
            insert(&mut Tree, &mut Transaction<'_, P>, Key, &[&[u8]]) -> Result;
            replace(&mut Tree, &mut Transaction<'_, P>, Key, Key, &[u8]) -> Result;
            remove(&mut Tree, &mut Transaction<'_, P>, Key) -> Result;
            of_inode(&Geometry, InodeNumber) -> Option<Tree>;
            of_ledger(&Geometry, LedgerTree) -> Tree; root_block(&Tree) -> BlockNumber;
            scan(&Tree, Reader<'_, P>, Range<Key>, fn(Item<'_>) -> Result<Option<u8>>) ->
                Result<Option<u8>>;
            first(&Tree, Reader<'_, P>, Range<Key>, fn(Item<'_>) -> Result<u8>) ->
                Result<Option<u8>>;
            get(&Tree, Reader<'_, P>, Key, fn(Item<'_>) -> Result<u8>) -> Result<Option<u8>>;
            first_key(&Tree, Reader<'_, P>, Range<Key>) -> Result<Option<Key>>;
        }
        impl FileBlock {
            containing(u64) -> FileBlock; at_or_after(u64) -> FileBlock;
            touching(&Range<u64>) -> Range<FileBlock>; offset(FileBlock) -> u64;
        }
        impl Timestamp {
            new(i64, u32) -> Timestamp; seconds(Timestamp) -> i64; nanoseconds(Timestamp) -> u32;
        }
        impl V {
            lookup(&V, &I, &[u8]) -> Result<Option<Entry>>;
            read_directory(&V, &I, u64, fn(u64, &[u8], Entry) -> bool) -> Result;
            clone_range(&V, &I, FileBlock, &I, Range<FileBlock>, u64) -> Result;
            complete_write(&V, &I, Range<u64>, Option<u32>) -> Result;
            unreserve(&V, &I, Range<FileBlock>) -> Result;
            abandon(&V, &I, Range<FileBlock>) -> Result; release(&V, &I) -> Result;
            set_size(&V, &I, u64, &Change) -> Result; finish_truncate(&V, &I) -> Result;
            grow(&V, &I, u64, &Change) -> Result; punch(&V, &I, Range<FileBlock>) -> Result;
            preallocate(&V, &I, Range<FileBlock>) -> Result;
            zero(&V, &I, Range<FileBlock>) -> Result;
            reserve(&V, &I, Range<FileBlock>) -> Result<Mapping>;
            place(&V, &I, Range<FileBlock>, Writer) -> Result<Option<Placement>>;
            place_overwrite(&V, &I, &Range<u64>) -> Result<Option<Placement>>;
            map(&V, &I, Range<FileBlock>) -> Result<Mapping>;
            inode(&V, View, InodeNumber) -> Result<I>; set_attributes(&V, &I, &Change) -> Result;
            sync_inode(&V, &I, bool) -> Result; delete(&V, &I) -> Result; commit(&V) -> Result;
            checkpoint(&V) -> Result; start_writing(&V) -> Result<(), OpenError>;
            stop_writing(&V) -> Result; record_damage(&V) -> Result;
            set_damaged(&V, bool) -> Result; shut_down(&V); is_stopped(&V) -> bool;
            is_writable(&V) -> bool; has_changes(&V) -> bool; pinned_blocks(&V) -> u64;
            journal_flags(&V) -> u32; new_header(&V, BlockKind, BlockNumber, InodeNumber) -> Header;
            find_copy(&V, BlockNumber, Epoch) -> Result<BlockNumber>;
            ledger_tree(&V, LedgerTree) -> Tree;
            next_orphan(&V, InodeNumber) -> Result<Option<InodeNumber>>;
            create(&V, &I, &[u8], &NewInode<'_>) -> Result<I>;
            create_unnamed(&V, &I, &NewInode<'_>) -> Result<I>;
            link(&V, &I, &[u8], &I, Timestamp) -> Result;
            unlink(&V, &I, &[u8], &I, Timestamp) -> Result;
            rename(&V, Place<'_, P>, &I, Place<'_, P>, RenameMode<'_, P>, Timestamp) ->
                Result<Option<I>>;
            publish(&V) -> Result; reader(&V, View) -> Reader<'_, P>;
            begin_rollback(&V, Epoch) -> Result; restore_snapshot(&V) -> Result;
            end_rollback(&V) -> Result; next_snapshot(&V, Epoch) -> Result<Option<Snapshot>>;
            find_snapshot(&V, &[u8]) -> Result<Option<Snapshot>>;
            create_snapshot(&V, &[u8], Timestamp) -> Result<Snapshot>;
            open_snapshot(&V, &[u8]) -> Result<Epoch>; close_snapshot(&V, Epoch);
            delete_snapshot(&V, &[u8]) -> Result; finish_snapshot_deletion(&V) -> Result;
            snapshot_exclusive_blocks(&V, Epoch) -> Result<u64>;
            trim(&V, Range<BlockNumber>, u64, fn(BlockNumber, u64) -> Result) -> Result<u64>;
            transact(&V, Cost, fn(&mut Transaction<'_, P>) -> Result<u8>) -> Result<u8>;
            open(P) -> Result<V, OpenError>;
            open_for_repair(P, &Superblock) -> Result<V, OpenError>;
            stored_state(&V) -> Result<State>; state(&V) -> State; adopt(&V, &State);
            recover(&V) -> Result; platform(&V) -> &P; superblock(&V) -> &Superblock;
            geometry(&V) -> &Geometry; usage(&V) -> Usage; label(&V) -> Result<Label>;
            set_label(&V, Label) -> Result; get_xattr(&V, &I, &[u8], &mut [u8]) -> Result<usize>;
            list_xattrs(&V, &I, fn(&[u8]) -> Result) -> Result;
            set_xattr(&V, &I, &[u8], Option<&[u8]>, XattrMode, &Change) -> Result;
            read_link(&V, &I, &mut [u8]) -> Result<usize>;
        }
    }
    let _: (Block, Result) = ([0; 4096], Ok::<(), Error>(()));
    let _: OpenError = Error::Io.into();
}

fn _traits<'a>() {
    traits! {
        [Copy + Debug + Eq + Send + Sync] BlockKind, FileKind, ItemKind, Entry, Extent, Reference,
            Retained, Proof, LedgerTree, Mapping, Placement, PlacementKind, Target, Writer,
            Attributes, View, Snapshot, Priority, Usage, XattrMode;
        [Copy + Debug + Default + Eq + Field + Send + Sync] Header, Region, InodeRecord, NodeHeader,
            Slot, Label, State;
        [Copy + Debug + Send + Sync] Seed, Record<'a>, Item<'a>, Node<'a>, Frame<'a>, FormatOptions,
            Bitmap, Cost, Xattr<'a>;
        [Send + Sync] Editor<'a>, NodeEditor<'a, 'a>, Inode<P>, LogReader<'a, P>, Place<'a, P>,
            RenameMode<'a, P>, Transaction<'a, P>, Volume<P>;
        [Copy + Debug + Eq + Field + Send + Sync] Geometry, BlobHeader, ExtentValue, ReferenceValue,
            SnapshotValue, RetainedValue, JournalHeader, FrameHeader, RecordHeader, Features,
            Superblock;
        [Copy + Eq + Send + Sync + std::error::Error] LayoutError, Error, OpenError;
        [Copy + Debug + Default + Field + Ord + Send + Sync] Key;
        [Copy + Debug + Default + Eq + Send + Sync] SnapshotRecord<'a>, Change, Marks;
        [Copy + Send + Sync] Blob, Reader<'a, P>;
        [Copy + Debug + Default + Send + Sync] NewInode<'a>;
        [Copy + Debug + Ord + Send + Sync] LockClass;
        [Clone + Debug + Default + Send + Sync] Tree;
        [Add<u64> + Copy + Debug + Default + Display + Field + Hash + Ord + Send + Sub + Sync]
            BlockNumber;
        [Copy + Debug + Default + Display + Field + Hash + Ord + Send + Sync] Epoch, InodeNumber,
            Timestamp;
        [Add<u64> + Copy + Debug + Default + Display + Hash + Ord + Send + Sub + Sync] FileBlock;
    }
}
