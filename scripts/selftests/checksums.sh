#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Checksums of file data: damage is never returned, and sound data never raises an alarm.
. "$(dirname "$0")/lib.sh"

new_checksummed_volume() { # [SIZE]
	only_simplefs
	new_volume "${1:-64M}"
}

read_block() { # FILE BLOCK [DD-OPERAND]...
	dd if="$1" bs=4K skip="$2" count=1 status=none "${@:3}"
}

assert_bad_block() { # FILE BLOCK
	assert_fails 'Input/output error' read_block "$1" "$2" of=/dev/null
}

# Reads every file past the cache, which a false alarm would fail.
assert_all_readable() {
	drop_caches
	find . -type f -exec cat {} + >/dev/null
}

test_damage_is_found_however_the_data_was_written() {
	local file files=(buffered direct queued mapped spliced preallocated overwritten appended cloned)
	new_checksummed_volume
	random_file "$WORK/data" 256K
	cp "$WORK/data" buffered
	dd if="$WORK/data" of=direct bs=64K oflag=direct status=none
	touch queued
	sys aio write queued 0 262144 <"$WORK/data"
	io -f mapped 'truncate 256k' 'mmap -rw 0 256k' 'mwrite -S 1 0 256k'
	sys splice "$WORK/data" spliced
	io -f preallocated 'falloc 0 256k' 'pwrite -q 0 256k'
	io -f overwritten 'pwrite -q 0 256k' fsync 'pwrite -q -S 2 40000 2000'
	dd if="$WORK/data" of=appended bs=30001 oflag=dsync status=none
	cp "$WORK/data" source
	cp --reflink=always source cloned
	rm source
	assert_all_readable
	damage 41000 "${files[@]}"
	for file in "${files[@]}"; do
		assert_bad_block "$file" 10
		read_block "$file" 9 of=/dev/null
		assert_eq "$(tail -c +45057 "$file" | wc -c)" 217088
	done
	rm "${files[@]}"
}

test_damage_is_found_however_the_data_is_read() {
	new_checksummed_volume
	random_file "$WORK/data" 8M
	cp "$WORK/data" file
	echo small >small
	snapshot create held
	damage 2 small
	damage 5000000 file
	mount_snapshot held
	assert_fails 'Input/output error' cat small
	assert_fails 'Input/output error' dd if=file of="$WORK/read" bs=1M
	assert_logged "inode $(stat -c %i file), offset 4997120"
	# By now read-ahead uses large folios, and the neighbours share one with the damage.
	cmp -n 4997120 "$WORK/read" "$WORK/data"
	cmp -i 5001216 file "$WORK/data"
	assert_fails 'Input/output error' read_block file 1220 iflag=direct
	read_block file 1221 iflag=direct | cmp - <(read_block "$WORK/data" 1221)
	assert_fails 'Input/output error' sys aio read file 4997632 512
	drop_caches
	assert_fails 'Input/output error' sys splice file "$WORK/read"
	assert_fails 'Input/output error' cp "$WORK/held/file" "$WORK/read"
	drop_caches
	io -r file 'mmap -r 0 8m' 'mread 4993024 4k' 'mread 5001216 4k'
	assert_status $((128 + 7)) xfs_io -r -c 'mmap -r 0 8m' -c 'mread 5000000 1' file
	rm file small
}

test_lost_write_is_found() {
	local address
	new_checksummed_volume
	io -f file 'pwrite -q -S 1 0 8k' fsync 'pwrite -q -S 2 4k 4k' fsync
	address=$(address_of file 4096)
	unmount_volume
	io "$IMAGE" "pwrite -q -S 1 $address 4k"
	mount_volume
	allow_kernel_messages
	assert_bad_block file 1
	rm file
}

test_bad_data_never_gets_a_good_checksum() {
	local change
	new_checksummed_volume
	random_file file 64K
	damage 41000 file
	for change in 'pwrite -q 41500 10' 'pwrite -q 40960 4095' 'fzero 41500 10' 'fpunch 40960 10'; do
		assert_fails 'Input/output error' io file "$change"
	done
	assert_fails 'Input/output error' io -d file 'pwrite -q 41472 512'
	cp --reflink=always file clone
	truncate -s 42000 file
	assert_fails 'Input/output error' truncate -s 50000 file
	assert_fails 'Input/output error' io file 'pwrite -q 42000 1'
	remount
	assert_bad_block file 10
	assert_bad_block clone 10
	rm file clone
}

test_damaged_block_can_be_replaced_or_removed() {
	local name
	local -A remedy=([whole]='pwrite -q -S 9 40k 4k' [punched]='fpunch 40k 4k' [zeroed]='fzero 40k 4k'
		[cut]='truncate 40k' [last]='pwrite -q -S 9 40k 1040' [extended]='pwrite -q -S 9 40k 2000'
		[direct]='pwrite -q -S 9 40k 4k')
	new_checksummed_volume
	for name in "${!remedy[@]}"; do io -f "$name" 'pwrite -q 0 64k'; done
	truncate -s 42000 last extended
	cp "${!remedy[@]}" "$WORK"
	damage 41000 "${!remedy[@]}"
	for name in "${!remedy[@]}"; do
		assert_fails 'Input/output error' cp "$name" /dev/null
		if [ "$name" = direct ]; then io -d "$name" "${remedy[$name]}"; else io "$name" "${remedy[$name]}"; fi
		# tmpfs cannot zero a range.
		io "$WORK/$name" "${remedy[$name]/fzero/fpunch}"
	done
	remount
	for name in "${!remedy[@]}"; do cmp "$name" "$WORK/$name"; done
}

test_fsx_raises_no_alarm() {
	new_checksummed_volume 16M
	while [ ! -e "$WORK/done" ]; do
		echo 1 >/proc/sys/vm/drop_caches
		sleep 0.1
	done &
	fsx -q -N "$(scaled 1000 300)" -S 2 -P "$WORK" -f "$SELFTESTS/fsx.toml" file
	touch "$WORK/done"
	wait
	assert_all_readable
}

test_memory_that_changes_during_io_raises_no_alarm() {
	new_checksummed_volume
	touch source
	chattr +C source
	random_file source 256K
	sys churn mapped direct source "$(scaled 40 10)"
	assert_all_readable
}

test_pinned_folio_is_written_from_a_copy() {
	only_simplefs
	new_device 1M
	random_file "$IMAGE" 1M
	cp "$IMAGE" "$WORK/source"
	dmsetup create slow --table "0 2048 delay $DEV 0 2000"
	dmsetup mknodes
	new_checksummed_volume
	io -f file 'pwrite -q 0 256k' fsync
	sys read-into-mapping /dev/mapper/slow file 'sync file && dd if=file of=/dev/null iflag=direct bs=256K status=none'
	remount
	cmp -n 256K file "$WORK/source"
}

test_full_volume_is_overwritten_without_end() {
	local round file
	new_checksummed_volume 8M
	random_file file 1M
	cp file "$WORK/model"
	fallocate -l 256K preallocated
	fill_volume filler
	for round in 1 2 3; do
		for file in file "$WORK/model"; do
			io "$file" "pwrite -q -S $round 0 1m" fsync 'mmap -rw 0 1m' "mwrite -S 1$round 1000 300000" \
				'msync -s 0 1m' "pwrite -q -R -Z $round -b 4k -S 2$round 256k 512k" fsync
		done
		io -d file "pwrite -q -b 64k -S 3$round 768k 128k"
		io "$WORK/model" "pwrite -q -S 3$round 768k 128k"
		io preallocated "pwrite -q -S 0 0 256k" fsync
		dd if=file bs=1M iflag=direct status=none | cmp - "$WORK/model"
	done
	io file fsync
	crash_and_recover
	cmp file "$WORK/model"
	assert_zeros preallocated 0 256K
}

test_small_fsync_costs_one_flush() {
	local write before
	only_simplefs
	new_device 64M
	format
	mount_volume -o commit=3600
	io -f file 'pwrite -q 0 256k' fsync
	for write in '256k 4k' '260k 200' '266440 4120' '8k 4k' '20000 100' '64k 16k'; do
		before=$(disk_counter flushes)
		io file "pwrite -q $write" fsync
		assert_eq "$write: $(($(disk_counter flushes) - before))" "$write: 1"
	done
}

test_direct_read_is_one_request_and_leaves_nothing_cached() {
	local before
	new_checksummed_volume
	io -f -d file 'pwrite -q -b 256k 0 256k'
	io -r file 'pread -q 0 256k'
	before=$(disk_counter read_sectors)
	io -d file 'pread -q -b 256k 0 256k'
	assert_eq "$(($(disk_counter read_sectors) - before))" 512
	io -r file 'fadvise -d 0 256k'
	before=$(disk_counter reads)
	io -d file 'pread -q -b 256k 0 256k'
	assert_eq "$(($(disk_counter reads) - before)) $(fincore --noheadings --raw --output PAGES file)" "1 0"
}

test_swap_needs_no_preparation() {
	new_checksummed_volume
	dd if=/dev/zero of=swap bs=1M count=16 status=none
	chmod 600 swap
	mkswap -q swap
	swapon swap
	assert_match "$(sys swap-out 4000000)" '^[1-9]'
	swapoff swap
	assert_match "$(lsattr swap)" '^-*C-* '
	assert_all_readable
}

test_refused_swap_file_can_be_mended() {
	local blocks
	new_checksummed_volume
	# The blocks after its end keep swapon(8) from seeing the hole by itself.
	io -f swap 'pwrite -q 0 4m' 'truncate 8m' 'falloc -k 8m 4m' fsync
	chmod 600 swap
	mkswap -q swap
	blocks=$(free_blocks)
	assert_fails 'Invalid argument' swapon swap
	assert_logged 'cannot have holes'
	assert_eq "$(free_blocks)" "$blocks"
	fallocate -l 8M swap
	swapon swap
	swapoff swap
}

has_no_cow() { [[ $(lsattr -d "$1") == *C*\ * ]] && echo yes || echo no; }

test_no_cow_flag() {
	local before
	new_checksummed_volume
	mkdir directory
	touch empty restored
	echo data >written
	chattr +C directory empty restored written
	chattr -C restored
	mkdir directory/inner
	random_file directory/inner/file 64K
	random_file restored 64K
	remount
	assert_eq "$(for name in directory{,/inner{,/file}} empty restored written; do has_no_cow "$name"; done | xargs)" \
		"yes yes yes yes no no"
	before=$(extents directory/inner/file)
	io directory/inner/file 'pwrite -q 4k 4k' fsync
	assert_eq "$(extents directory/inner/file)" "$before"
	assert_fails 'Invalid argument' cp --reflink=always restored empty
	damage 0 directory/inner/file restored
	cat directory/inner/file >/dev/null
	assert_bad_block restored 0
	rm restored
}

run_tests
