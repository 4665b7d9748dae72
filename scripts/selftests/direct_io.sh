#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# O_DIRECT, synchronous and asynchronous.
. "$(dirname "$0")/lib.sh"

test_direct_and_buffered_agree() {
	new_volume
	random_file "$WORK/data" 4M
	dd if="$WORK/data" of=direct bs=256K oflag=direct status=none
	cmp direct "$WORK/data"
	cp "$WORK/data" buffered
	dd if=buffered bs=1M iflag=direct status=none | cmp - "$WORK/data"
	io -d direct 'pwrite -q -S 0 1m 64k'
	assert_zeros direct 1M 64K
}

test_direct_io_bypasses_the_page_cache() {
	new_volume
	io -f -d file 'pwrite -q -b 256k 0 1m' 'pread -q -b 256k 0 1m'
	assert_eq "$(fincore --noheadings --raw --output PAGES file)" 0
}

test_sector_writes_zero_the_rest_of_the_block() {
	local writes=('pwrite -q -S 1 512 512' 'pwrite -q -S 2 7680 1024' 'falloc 64k 64k' 'pwrite -q -S 3 66048 512'
		'pwrite -q -S 4 200k 512' 'truncate 300k')
	new_volume 16M
	assert_fails 'No space' sh -c 'yes secret >old'
	sync
	rm old
	sync
	io -f -d file "${writes[@]}"
	io -f "$WORK/model" "${writes[@]}"
	remount
	cmp file "$WORK/model"
}

test_direct_read_stops_at_the_end() {
	new_volume
	random_file file 5000
	dd if=file bs=64K iflag=direct status=none | cmp - file
}

test_misaligned_is_refused_and_statx_says_what_is_not() {
	new_volume
	io -f file 'pwrite -q 0 8k' fsync
	assert_fails 'Invalid argument' io -d file 'pwrite -q 1 512'
	assert_fails 'Invalid argument' io -d file 'pread -q -b 100 0 100'
	assert_eq "$(sys dio-alignment file)" 512
}

verify_with_fio() { # ENGINE
	new_volume
	fio --output="$WORK/fio" --thread --ioengine="$1" --direct=1 --iodepth=16 --size="$(scaled 8M 2M)" \
		--verify=crc32c --verify_state_save=0 \
		--name=holes --rw=randwrite --bsrange=512-64k --fallocate=truncate \
		--name=preallocated --rw=randwrite --bs=4k --fallocate=native --fsync=64 \
		--name=appended --rw=write --bs=12k --fallocate=none --sync=dsync
}

test_asynchronous() { verify_with_fio libaio; }

test_io_uring() { verify_with_fio io_uring; }

run_tests
