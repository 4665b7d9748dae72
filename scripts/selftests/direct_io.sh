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
		--name=overwritten --rw=randwrite --bsrange=512-64k --overwrite=1 \
		--name=appended --rw=write --bs=12k --fallocate=none --sync=dsync
}

test_asynchronous() { verify_with_fio libaio; }

test_io_uring() { verify_with_fio io_uring; }

# The file is written and not cached. A mount's first asynchronous I/O always goes through iomap, so
# it is done here, and the cases reach the short cut.
new_stored_file() {
	random_file "$WORK/old" 64K
	random_file "$WORK/new" 8K
	dd if="$WORK/old" of=file bs=64K oflag=direct conv=fsync status=none
	sys aio read file 0 65536 | cmp - "$WORK/old"
}

# Each write takes long enough for another program to start and run meanwhile.
new_stored_file_with_slow_writes() {
	without_checksums
	new_device 16M
	format
	local loop=$DEV sectors
	sectors=$(blockdev --getsz "$loop")
	dmsetup create slow --table "0 $sectors linear $loop 0"
	dmsetup mknodes
	DEV=/dev/mapper/slow
	mount_volume -o commit=3600,noatime
	new_stored_file
	dmsetup load slow --table "0 $sectors delay $loop 0 0 $loop 0 $(scaled 2000 5000) $loop 0 0"
	dmsetup resume --nolockfs slow
	dmsetup load slow --table "0 $sectors linear $loop 0"
}

test_asynchronous_io_at_the_edges_of_an_extent() {
	new_volume
	new_stored_file
	io file 'fpunch 32k 4k' 'truncate 65000'
	io "$WORK/old" 'pwrite -q -S 0 32k 4k' 'truncate 65000'
	drop_caches
	local range
	for range in 512:1024 28672:8192 32768:4096 61440:4096 65536:4096; do
		sys aio read file "${range%:*}" "${range#*:}" >"$WORK/read"
		dd if="$WORK/old" iflag=skip_bytes skip="${range%:*}" bs="${range#*:}" count=1 | cmp - "$WORK/read"
	done
	assert_fails 'Invalid argument' sys aio read file 100 512
	for range in 4096 28672; do
		sys aio write file "$range" 8192 <"$WORK/new"
		dd if="$WORK/new" of="$WORK/old" oflag=seek_bytes seek="$range" conv=notrunc status=none
	done
	cmp file "$WORK/old"
}

test_asynchronous_write_from_bad_memory() {
	new_volume
	new_stored_file
	assert_fails 'Bad address' sys aio write file 0 4096 </dev/null
	assert_fails 'Bad address' sys aio write file 0 16384 <"$WORK/new"
	cmp -i 8K file "$WORK/old"
}

test_asynchronous_write_spares_a_clone() {
	only_simplefs
	new_volume
	new_stored_file
	cp --reflink=always file clone
	sys aio write file 0 8192 <"$WORK/new"
	cmp -n 8K file "$WORK/new"
	cmp clone "$WORK/old"
}

test_asynchronous_write_drops_what_was_cached_meanwhile() {
	new_stored_file_with_slow_writes
	sys aio write file 0 8192 "cmp file $WORK/old" <"$WORK/new"
	cmp -n 8K file "$WORK/new"
	dmsetup resume --nolockfs slow
}

test_truncation_waits_for_an_asynchronous_write() {
	new_stored_file_with_slow_writes
	local before count="awk '{ print \$5 }' /sys/block/dm-0/stat"
	before=$(sh -c "$count")
	sys aio write file 0 8192 "$count && truncate -s 0 file && $count" <"$WORK/new" >"$WORK/finished"
	assert_eq "$(xargs <"$WORK/finished")" "$before $((before + 1))"
	dmsetup resume --nolockfs slow
}

also_without_checksums direct_and_buffered_agree direct_io_bypasses_the_page_cache sector_writes_zero_the_rest_of_the_block \
	direct_read_stops_at_the_end misaligned_is_refused_and_statx_says_what_is_not asynchronous io_uring \
	asynchronous_io_at_the_edges_of_an_extent asynchronous_write_from_bad_memory asynchronous_write_spares_a_clone
run_tests
