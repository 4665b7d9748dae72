#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# fallocate, and the calls that show where data is: SEEK_DATA, SEEK_HOLE and FIEMAP.
. "$(dirname "$0")/lib.sh"

# "DATA 0 HOLE 4096 ..."
layout() { io -r "$1" 'seek -a -r 0' | tail -n +2 | xargs; }

test_preallocate() {
	local blocks
	new_volume
	blocks=$(free_blocks)
	fallocate -l 8M grown
	touch kept
	fallocate --keep-size -l 8M kept
	remount
	assert_eq "$(stat -c %s grown kept | xargs)" "8388608 0"
	assert "$(stat -c %b kept) >= 16384"
	assert_free_blocks $((blocks - 4096)) 8
	assert_zeros grown 0 8M
	truncate -s 0 kept grown
	eventually assert_free_blocks "$blocks" 2
}

test_preallocating_keeps_existing_data() {
	new_volume
	io -f file 'pwrite -q 10000 10000' fsync 'pwrite -q 50000 10000'
	cp file "$WORK/before"
	fallocate -l 60000 file
	remount
	cmp file "$WORK/before"
}

test_preallocated_space_is_writable_on_a_full_volume() {
	new_volume 32M
	random_file "$WORK/data" 4M
	fallocate -l 4M promised
	fill_volume filler
	dd if="$WORK/data" of=promised bs=64K conv=notrunc,fsync status=none
	remount
	cmp promised "$WORK/data"
}

test_too_large_a_preallocation() {
	local blocks
	new_volume 32M
	blocks=$(free_blocks)
	assert_fails 'No space' fallocate -l 1G file
	rm file
	eventually assert_free_blocks "$blocks"
}

test_punch_and_zero_at_every_alignment() {
	local operation settle range edits zeroing
	new_volume
	random_file "$WORK/data" 256K
	for operation in fpunch fzero; do
		edits=() zeroing=()
		for range in '0 4096' '5000 100' '12000 1000' '20480 5000' '30000 10960' '50000 100000' '262000 144'; do
			edits+=("$operation $range") zeroing+=("pwrite -q -S 0 $range")
		done
		cp "$WORK/data" "$WORK/model"
		io "$WORK/model" "${zeroing[@]}"
		for settle in true sync drop_caches; do
			cp "$WORK/data" "$operation.$settle"
			$settle
			io "$operation.$settle" "${edits[@]}"
			cmp "$operation.$settle" "$WORK/model"
		done
	done
	remount
	for operation in f*; do cmp "$operation" "$WORK/model"; done
}

test_punching_frees_and_zeroing_allocates() {
	local blocks
	new_volume
	random_file file 4M
	blocks=$(free_blocks)
	io file 'fpunch 1m 2m' 'fpunch 3m 100m'
	eventually assert_free_blocks $((blocks + 768)) 1
	io file 'fzero -k 4m 1m'
	assert_eq "$(stat -c %s file)" 4194304
	io file 'fzero 5m 1m'
	assert_eq "$(stat -c %s file)" 6291456
	assert_free_blocks $((blocks + 256)) 1
}

test_seek_data_and_hole() {
	local expected="HOLE 0 DATA 4194304 HOLE 6291456 DATA 16777216 HOLE 16777316"
	new_volume
	io -f file 'pwrite -q -b 1m 4m 2m' 'falloc 8m 4m' 'pwrite -q 16m 100'
	assert_eq "$(layout file)" "$expected"
	remount
	assert_eq "$(layout file)" "$expected"
	io file 'pwrite -q -b 1m 8m 2m'
	assert_match "$(layout file)" "DATA 8388608 HOLE 10485760"
}

test_fiemap() {
	local start
	new_volume
	io -f file 'pwrite -q -S 0x61 0 64k' 'falloc 1m 64k' fsync
	assert_eq "$(extents file)" "0..127:0x0 2048..2175:0x801"
	start=$(io -r file fiemap | awk '$1 == "0:" { print $3 + 0 }')
	assert_eq "$(dd if="$DEV" skip="$start" count=1 iflag=direct status=none | head -c 4)" aaaa
}

test_sequential_writes_are_not_fragmented() {
	new_volume
	dd if=/dev/zero of=file bs=64K count=256 conv=fsync status=none
	assert "$(extents file | wc -w) <= 4"
}

run_tests
