// SPDX-License-Identifier: GPL-2.0

//! The items of `simplefs_engine::engine::format`.

use crate::platform::Client as P;
use simplefs_engine::engine::format::{
    check_name, copy_key, granule_runs, indexed_position, name_hash_key, orphan_key, snapshot_key,
    summary_blocks, BlobHeader, BlockKind, Editor, Entry, Extent, ExtentValue, Features, FileKind,
    FrameHeader, Geometry, Header, InodeRecord, Item, ItemKind, JournalHeader, Key, Label,
    LayoutError, LedgerTree, Node, NodeEditor, NodeHeader, Proof, Record, RecordHeader, Reference,
    ReferenceValue, Region, Retained, RetainedValue, Seed, Slot, SnapshotValue, State, Superblock,
    BODY, BODY_SIZE, FILE_END, FIRST_POSITION, FRAME_BLOCKS, GRANULE, GROUP_BITS, INODE_SIZES,
    KNOWN_FEATURES, MAGIC, MAX_BLOCKS, MAX_EXTENT_BLOCKS, MAX_FILE_SIZE, MAX_JOURNAL_BLOCKS,
    MAX_LABEL, MAX_LEVEL, MAX_LINKS, MAX_LOGGED_BLOCKS, MAX_NAME, MAX_PROOFS, MAX_PROOF_BLOCKS,
    MAX_SNAPSHOT_NAME, MAX_SYMLINK, MAX_VALUE, MAX_XATTR_VALUE, MIN_BLOCKS, MIN_JOURNAL_BLOCKS,
    POSITION_LIMIT, SIGNATURE, SUMMARY_GROUPS, USER_FLAGS, VERSION,
};
use simplefs_engine::engine::{
    Block, BlockNumber, Epoch, FileBlock, InodeNumber, OpenError, Result, Timestamp,
};
use std::ops::Range;

fn _items<'a>() {
    shapes! {
        enum BlockKind: BlockKind { Superblock, State, Journal, Inodes, Bitmap, Summary, Node,
            Ledger }
        struct Header: Header { checksum: u32, kind: u32, address: BlockNumber, owner: InodeNumber,
            born: Epoch, changed: Epoch, used: u32 }
        struct Seed: Seed { 0: u32 }
        struct Region: Region { start: BlockNumber, blocks: u64 }
        struct Geometry: Geometry { blocks: u64, inodes: u32, inode_size: u32, inode_store: Region,
            inode_bitmap: Region, block_bitmap: Region, state: BlockNumber, journal: Region, data:
            Region }
        enum LayoutError: LayoutError { VolumeTooSmall, VolumeTooLarge, InodeSize, InodeCount {
            most: u64 }, JournalSize { least: u64 }, NoRoomForData { needed: u64 } }
        enum FileKind: FileKind { Fifo, CharDevice, Directory, BlockDevice, Regular, Symlink, Socket
            }
        struct InodeRecord: InodeRecord { mode: u16, status: u16, flags: u32, links: u32, uid: u32,
            gid: u32, generation: u32, size: u64, blocks: u64, atime: Timestamp, mtime: Timestamp,
            ctime: Timestamp, btime: Timestamp, parent_or_device: u32, next_position: u64 }
        enum ItemKind: ItemKind { Xattr, Symlink, NameHash, Entry, Extent }
        struct BlobHeader: BlobHeader { name_length: u8, value_length: u32 }
        struct Entry: Entry { inode: InodeNumber, kind: FileKind }
        struct ExtentValue: ExtentValue { address: u64, blocks: u32, birth: Epoch }
        struct Extent: Extent { start: FileBlock, region: Region, birth: Epoch, unwritten: bool,
            cloned: bool }
        struct Reference: Reference { region: Region, count: u64 }
        struct ReferenceValue: ReferenceValue { blocks: u32, count: u64 }
        struct SnapshotValue: SnapshotValue { created: Timestamp, inode_blocks: u32, name: [u8; 64]
            }
        struct Retained: Retained { region: Region, birth: Epoch, death: Epoch, home:
            Option<BlockNumber> }
        struct RetainedValue: RetainedValue { blocks: u32, birth: Epoch, home: BlockNumber }
        struct JournalHeader: JournalHeader { sequence: u64, flags: u32 }
        struct FrameHeader: FrameHeader { checksum: u32, magic: [u8; 4], sequence: u64, length: u32,
            commits: u32 }
        struct RecordHeader: RecordHeader { kind: u32, block: BlockNumber, detail: u64 }
        struct Proof: Proof { region: Region, checksum: u32 }
        enum Record<'a>: Record { Change { block: BlockNumber, fresh: bool, mask: u64, granules: &'a
            [u8] }, Proof { 0: Proof } }
        struct Key: Key { major: u64, minor: u32 }
        struct NodeHeader: NodeHeader { level: u16, count: u16, heap: u16, live: u16 }
        struct Slot: Slot { key: Key, offset: u16, length: u16 }
        struct Item<'a>: Item { key: Key, value: &'a [u8], block: BlockNumber }
        struct Features: Features { compatible: u64, read_only: u64, incompatible: u64 }
        struct Label: Label { padded: [u8; 64] }
        struct Superblock: Superblock { signature: [u8; 8], version: u32, block_size: u32, features:
            Features, uuid: [u8; 16], label: Label, hash_seed: [u8; 16], created: Timestamp,
            geometry: Geometry, reserved: [u8; 232] }
        struct State: State { free_blocks: u64, free_inodes: u32, inode_blocks: u32, tallest: u32,
            epoch: Epoch, latest: Epoch, deleting: Epoch, rollback: Epoch }
        enum LedgerTree: LedgerTree { Orphans, References, Snapshots, Copies, Retained }
    }
    let _: Range<usize> = BODY;
    let _: &[usize] = &[
        BODY_SIZE,
        GRANULE,
        MAX_SYMLINK,
        MAX_NAME,
        MAX_XATTR_VALUE,
        MAX_SNAPSHOT_NAME,
        FRAME_BLOCKS,
        MAX_PROOFS,
        MAX_VALUE,
        MAX_LABEL,
    ];
    let _: &[u64] = &[
        MIN_BLOCKS,
        MAX_BLOCKS,
        MIN_JOURNAL_BLOCKS,
        MAX_JOURNAL_BLOCKS,
        GROUP_BITS,
        SUMMARY_GROUPS,
        MAX_FILE_SIZE,
        FIRST_POSITION,
        POSITION_LIMIT,
        MAX_EXTENT_BLOCKS,
        MAX_LOGGED_BLOCKS,
        MAX_PROOF_BLOCKS,
    ];
    let _: [u32; 4] = INODE_SIZES;
    let _: &[u32] = &[
        MAX_LINKS,
        USER_FLAGS,
        JournalHeader::IN_USE,
        JournalHeader::DAMAGED,
        RecordHeader::CHANGE,
        RecordHeader::FRESH,
        RecordHeader::PROOF,
        MAGIC,
        VERSION,
    ];
    let _: &[u16] =
        &[FileKind::MODE_MASK, InodeRecord::TRUNCATING, InodeRecord::HAS_XATTRS, MAX_LEVEL];
    let _: FileBlock = FILE_END;
    let _: [u8; 4] = FrameHeader::MAGIC;
    let _: Key = Key::MAX;
    let _: Range<Key> = Key::ALL;
    let _: [u8; 8] = SIGNATURE;
    let _: Features = KNOWN_FEATURES;
    functions! {
        summary_blocks(u64) -> u64;
        name_hash_key(u64, u64) -> Key;
        indexed_position(Key) -> u64;
        check_name(&[u8]) -> Result;
        orphan_key(InodeNumber) -> Key;
        snapshot_key(Epoch) -> Key;
        copy_key(BlockNumber, Epoch) -> Key;
        granule_runs(u64) -> _;
    }
    methods! {
        impl BlockKind { in_snapshots(BlockKind) -> bool; }
        impl Header { new(BlockKind, BlockNumber) -> Header; of(&Block) -> Header; }
        impl Seed {
            new::<P>(&[u8; 16]) -> Seed; seal::<P>(Seed, &mut Block);
            verify::<P>(Seed, &Block, BlockNumber) -> Result;
        }
        impl Editor<'a> {
            new(&'a mut Block, &'a mut u64) -> Editor<'a>; block(&'a Editor<'a>) -> &'a Block;
            bytes(&'a mut Editor<'a>, Range<usize>) -> Result<&'a mut [u8]>;
            write(&mut Editor<'a>, usize, &[u8]) -> Result;
            put(&mut Editor<'a>, usize, &u8) -> Result;
        }
        impl Region {
            end(&Region) -> BlockNumber; contains(&Region, Region) -> bool;
            overlaps(&Region, Region) -> bool; single(BlockNumber) -> Region;
        }
        impl Geometry {
            plan(u64, Option<u64>, Option<u32>, Option<u64>) -> Result<Geometry, LayoutError>;
            is_valid(&Geometry) -> bool; backup_superblock(&Geometry) -> BlockNumber;
            log(&Geometry) -> Region; inodes_per_block(&Geometry) -> u64;
            locate(&Geometry, InodeNumber) -> Option<(BlockNumber, Range<usize>)>;
        }
        impl FileKind {
            from_code(u8) -> Option<FileKind>; from_mode(u16) -> Option<FileKind>;
            mode(FileKind) -> u16;
        }
        impl InodeRecord {
            is_free(&InodeRecord) -> bool; is(&InodeRecord, FileKind) -> bool;
            has(&InodeRecord, u16) -> bool; set(&mut InodeRecord, u16, bool);
            is_orphan(&InodeRecord) -> bool; parent(&InodeRecord) -> InodeNumber;
            check(&InodeRecord) -> Result<FileKind, &'static str>;
        }
        impl ItemKind {
            key(ItemKind, u64, u32) -> Key; number(Key) -> u64;
            keys_from(ItemKind, u64) -> Range<Key>; of(Key) -> Option<ItemKind>;
        }
        impl Entry {
            encode(&Entry) -> [u8; 5]; parse(&Item<'a>, &Geometry) -> Result<(Entry, &'a [u8])>;
        }
        impl Extent {
            end(&Extent) -> FileBlock; key(&Extent) -> Key; encode(&Extent) -> [u8; 16];
            parse(&Item<'_>, &Geometry) -> Result<Extent>;
            within(&Extent, Range<FileBlock>) -> Extent; prefix(&Extent, u64) -> Extent;
            join(&Extent, &Extent) -> Option<Extent>;
        }
        impl Reference {
            key(&Reference) -> Key; encode(&Reference) -> [u8; 12];
            parse(&Item<'_>, &Geometry) -> Result<Reference>;
        }
        impl Retained {
            keys_after(Epoch) -> Range<Key>; key(&Retained) -> Key; encode(&Retained) -> [u8; 16];
            parse(&Item<'_>, &Geometry) -> Result<Retained>;
        }
        impl Proof { record(&Proof) -> RecordHeader; }
        impl Record<'a> {
            split(&'a [u8], BlockNumber, &Geometry) -> Result<(Record<'a>, &'a [u8])>;
        }
        impl Key { new(u64, u32) -> Key; next(Key) -> Key; }
        impl Item<'a> {
            split(&Item<'a>) -> Result<(u8, &'a [u8])>; decode(&Item<'a>) -> Result<u8>;
            require(&Item<'a>, bool, &'static str) -> Result;
        }
        impl Node<'a> {
            new(&'a [u8], BlockNumber) -> Result<Node<'a>>; header(&Node<'a>) -> NodeHeader;
            source(&Node<'a>) -> (&'a [u8], BlockNumber); level(&Node<'a>) -> u16;
            count(&Node<'a>) -> usize; used(&Node<'a>) -> usize; has_room(&Node<'a>, usize) -> bool;
            slot(&Node<'a>, usize) -> Slot; item(&Node<'a>, usize) -> Result<Item<'a>>;
            lower_bound(&Node<'a>, usize, Key) -> usize; index_of(&Node<'a>, Key) -> Result<usize>;
        }
        impl NodeEditor<'a, 'a> {
            new(&'a mut Editor<'a>, Range<usize>, BlockNumber) -> Result<NodeEditor<'a, 'a>>;
            node(&'a NodeEditor<'a, 'a>) -> Node<'a>;
            reset(&mut NodeEditor<'a, 'a>, u16) -> Result;
            try_insert(&mut NodeEditor<'a, 'a>, usize, Key, &[&[u8]]) -> Result<bool>;
            insert(&mut NodeEditor<'a, 'a>, usize, Key, &[u8]) -> Result;
            append(&mut NodeEditor<'a, 'a>, &Node<'_>, Range<usize>) -> Result;
            overwrite(&mut NodeEditor<'a, 'a>, usize, Key, &[u8]) -> Result;
            remove(&mut NodeEditor<'a, 'a>, Range<usize>) -> Result;
        }
        impl Label { new(&[u8]) -> Option<Label>; as_bytes(&Label) -> &[u8]; }
        impl Superblock { parse::<P>(&Block, BlockNumber) -> Result<Superblock, OpenError>; }
        impl State { is_valid(&State, &Geometry) -> bool; }
        impl LedgerTree { root(LedgerTree) -> Range<usize>; }
    }
}
