#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Clones and deduplication.
. "$(dirname "$0")/lib.sh"

# A file "original" and its clone "copy", with their contents also in $WORK/data.
new_clone() { # VOLUME-SIZE FILE-SIZE
	only_simplefs
	new_volume "$1"
	random_file "$WORK/data" "$2"
	cp "$WORK/data" original
	cp --reflink=always original copy
}

test_cloning_1_gib_copies_no_data() {
	local blocks written size
	only_simplefs
	size=$(scaled 1024 128)
	new_volume 1200M
	io -f -d original "pwrite -q -S 0x61 -b 4m 0 ${size}m" fsync
	blocks=$(free_blocks) written=$(disk_counter written_sectors)
	cp --reflink=always original copy
	assert_free_blocks "$blocks" 16
	assert "$(disk_counter written_sectors) - $written < 2048"
	rm original
	remount
	assert_eq "$(stat -c %s copy) $(tail -c 3 copy)" "$((size << 20)) aaa"
	rm copy
}

# Makes the same change to a new clone and to a plain copy.
change_a_clone() { # NAME [XFS_IO-FLAG] COMMAND...
	local name=$1 flags=()
	shift
	[[ $1 != -* ]] || { flags=("$1") && shift; }
	cp --reflink=always original "$name.clone"
	cp "$WORK/data" "$name.plain"
	io "${flags[@]}" "$name.clone" "$@"
	io "${flags[@]}" "$name.plain" "$@"
	cmp "$name.clone" "$name.plain"
}

test_changing_one_copy_leaves_the_other() {
	local clone
	new_clone 64M 600000
	change_a_clone overwritten 'pwrite -q 5000 100000'
	change_a_clone appended 'pwrite -q 600000 100'
	change_a_clone mapped 'mmap -rw 0 512k' 'mwrite 70000 10'
	change_a_clone direct -d 'pwrite -q 64k 128k' 'pwrite -q 4608 512'
	change_a_clone shrunk 'truncate 10001' 'truncate 1m'
	change_a_clone grown 'truncate 1m' 'pwrite -q 900000 1'
	change_a_clone punched 'fpunch 1000 50000' 'fzero 101000 50000'
	change_a_clone preallocated 'falloc 0 1m' 'pwrite -q 8k 4k'
	io original 'pwrite -q -b 64k 0 600000'
	remount
	cmp copy "$WORK/data"
	for clone in *.clone; do cmp "$clone" "${clone%.clone}.plain"; done
}

test_blocks_return_with_the_last_copy() {
	local blocks
	new_clone 64M 8M
	blocks=$(free_blocks)
	rm original
	assert_free_blocks "$blocks" 2
	drop_caches
	cmp copy "$WORK/data"
	rm copy
	eventually assert_free_blocks $((blocks + 2048)) 2
}

test_fiemap_marks_what_is_shared() {
	new_clone 64M 192K
	assert_eq "$(extents original) $(extents copy)" "0..383:0x2001 0..383:0x2001"
	io copy 'fpunch 64k 64k' fsync
	assert_eq "$(extents original)" "0..127:0x2000 128..255:0x0 256..383:0x2001"
	rm copy
	assert_match "$(extents original)" '^[^ ]*:0x[01]( [^ ]*:0x[01])*$'
}

test_clone_a_range_over_cached_data() {
	new_clone 64M 256K
	io -f target 'pwrite -q -S 0 0 512k' 'reflink -q original 64k 128k 64k'
	io original 'reflink -q original 0 256k 64k'
	for _ in cached remounted; do
		assert_zeros target 0 128K
		cmp -i 128K:64K -n 64K target "$WORK/data"
		assert_zeros target 192K 320K
		cmp -i 256K:0 -n 64K original "$WORK/data"
		remount
	done
}

test_bad_ranges() {
	new_clone 64M 100000
	mkdir directory
	assert_fails 'Invalid argument' io copy 'reflink -q original 1 0 4k'
	assert_fails 'Invalid argument' io copy 'reflink -q original 0 0 100'
	assert_fails 'Invalid argument' io copy 'reflink -q original 1m 0 4k'
	assert_fails 'Invalid argument' io copy 'reflink -q copy 0 4k 8k'
	assert_fails 'Is a directory' io copy 'reflink -q directory'
	assert_fails 'cross-device' cp --reflink=always "$WORK/data" other
	cmp copy "$WORK/data"
}

test_copy_file_range_clones() {
	local blocks
	new_clone 64M 8M
	blocks=$(free_blocks)
	io -f ranged 'copy_range original'
	assert_free_blocks "$blocks" 4
	cmp ranged "$WORK/data"
}

test_dedupe_shares_only_what_is_equal() {
	local blocks
	new_clone 64M 1M
	cp "$WORK/data" equal
	cp "$WORK/data" different
	io different 'pwrite -q 500000 16'
	blocks=$(free_blocks)
	io equal 'dedupe -q original 0 0 1m'
	assert_fails 'did not match' io different 'dedupe -q original 0 0 1m'
	eventually assert_free_blocks $((blocks + 256)) 2
	remount
	cmp equal "$WORK/data"
	assert_fails differ cmp different "$WORK/data"
}

test_100000_clones_of_one_extent() {
	local count blocks
	count=$(scaled 100000 3000)
	new_clone 64M 4K
	blocks=$(free_blocks)
	sys clone-many original many "$count"
	unmount_volume
	check_volume
	mount_volume
	tail -c 4096 many | cmp - "$WORK/data"
	rm many
	eventually assert_free_blocks "$blocks" 2
	cmp original "$WORK/data"
}

test_overwriting_shared_data_on_a_full_volume_fails_at_once() {
	new_clone 16M 4M
	fill_volume filler
	assert_fails 'No space' io copy 'pwrite -q -b 64k 0 4m'
	assert_fails 'No space' io -d copy 'pwrite -q -b 64k 0 4m'
	ulimit -c 0
	assert_status $((128 + 7)) xfs_io -c 'mmap -rw 0 4m' -c 'mwrite 0 4m' copy
	sync copy
	remount
	cmp original "$WORK/data"
}

test_synced_clone_survives_a_crash() {
	new_clone 64M 1M
	io copy 'pwrite -q -S 0 4k 4k' fsync
	crash_and_recover
	cmp original "$WORK/data"
	assert_zeros copy 4K 4K
	cmp -i 8K copy "$WORK/data"
}

also_without_checksums changing_one_copy_leaves_the_other
run_tests
