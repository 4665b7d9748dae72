#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# File contents: reading, writing, truncating, mapping and splicing.
. "$(dirname "$0")/lib.sh"

test_unmount_without_sync_keeps_data() {
	local size sizes=(1 100 4095 4096 4097 65537 5000000)
	new_volume
	random_file "$WORK/data" 5000000
	for size in "${sizes[@]}"; do head -c "$size" "$WORK/data" >"file$size"; done
	remount
	for size in "${sizes[@]}"; do head -c "$size" "$WORK/data" | cmp - "file$size"; done
}

test_overwrite_and_append() {
	local file
	new_volume
	for file in file "$WORK/model"; do
		io -f "$file" 'pwrite -q -S 1 0 100000' fsync 'pwrite -q -S 2 4000 200' 'pwrite -q -S 3 99990 5000' fdatasync \
			'pwrite -q -S 4 300000 1'
		drop_caches
		io "$file" 'pwrite -q -S 5 8191 2' 'pwrite -q -S 6 200000 10'
		echo tail >>"$file"
	done
	cmp file "$WORK/model"
}

test_concurrent_appends_lose_nothing() {
	local writer
	new_volume
	for writer in a b c; do
		perl -e 'open F, ">>log"; syswrite F, "$ARGV[0]" x 99 . "\n" for 1 .. 500' "$writer" &
	done
	wait
	assert_eq "$(sort log | uniq -c | awk '{ print $1, length($2) }' | xargs)" "500 99 500 99 500 99"
}

test_truncate_down_then_up_shows_zeros() {
	local blocks settle
	new_volume
	touch file
	blocks=$(free_blocks)
	for settle in true sync drop_caches; do
		random_file file 1M
		head -c 10 file >"$WORK/start"
		$settle
		truncate -s 10 file
		$settle
		truncate -s 8K file
		eventually assert_free_blocks "$blocks" 1
		assert_zeros file 10 8182
		remount
		cmp -n 10 file "$WORK/start"
		assert_zeros file 10 8182
	done
}

test_write_past_the_end_leaves_zeros_between() {
	new_volume
	io -f file 'pwrite -q 0 4096' fsync 'truncate 100'
	remount
	io file 'pwrite -q 20000 1'
	remount
	assert_zeros file 100 19900
}

test_reused_blocks_show_no_old_data() {
	new_volume 16M
	assert_fails 'No space' sh -c 'yes secret >old'
	sync
	rm old
	sync
	io -f new 'pwrite -q -S 0 5000 1' 'pwrite -q -S 0 1000000 1' 'falloc 1m 1m' 'pwrite -q -S 0 1500000 1' 'truncate 3m'
	remount
	assert_zeros new 0 3145728
}

test_sparse_file_takes_no_space() {
	new_volume
	io -f sparse 'pwrite -q -S 0x61 1t 4' fsync
	assert "$(stat -c %b sparse) <= 64"
	remount
	assert_eq "$(stat -c %s sparse) $(tail -c 4 sparse)" "$((2 ** 40 + 4)) aaaa"
	assert_zeros sparse 1G 65536
}

# Every block is allocated; those around 2 and 4 GiB, where 32-bit sums wrap, are written.
test_file_beyond_4_gib() {
	local offset offsets=(0 2047 4095 4200)
	new_volume 5G
	random_file "$WORK/data" 2M
	fallocate -l 4300M big
	for offset in "${offsets[@]}"; do dd if="$WORK/data" of=big bs=1M seek="$offset" conv=notrunc status=none; done
	remount
	assert "$(stat -c %b big) >= 4300 * 2048"
	for offset in "${offsets[@]}"; do cmp -i "${offset}M:0" -n 2M big "$WORK/data"; done
	assert_zeros big 4097M 1M
	rm big
}

test_file_of_many_extents() {
	local blocks count
	count=$(scaled 3000 600)
	new_volume
	blocks=$(free_blocks)
	perl -e 'open F, ">file"; for (reverse 1 .. shift) { sysseek F, $_ * 8192, 0; syswrite F, pack("N", $_) x 1024 or die $! }' "$count"
	remount
	perl -e 'open F, "<file"; for (1 .. shift) {
		sysseek F, $_ * 8192 - 4096, 0; sysread F, $data, 8192; $data eq "\0" x 4096 . pack("N", $_) x 1024 or die $_ }' "$count"
	truncate -s $((count * 4096)) file
	remount
	rm file
	eventually assert_free_blocks "$blocks"
}

test_largest_file_then_efbig() {
	local limit
	new_volume
	limit=$(perl -e 'open F, ">file"; my $size = 0;
		for (reverse 0 .. 62) { $size += 1 << $_ if truncate F, $size + (1 << $_) } print $size')
	assert "$limit >= 2 ** 44 - 4096"
	io file "pwrite -q -S 0x7a $((limit - 1)) 1" fsync
	if ((limit < 2 ** 63 - 1)); then
		assert_fails 'too large' io file "pwrite -q $limit 1"
		assert_fails 'too large' truncate -s $((limit + 1)) file
		assert_fails 'too large' fallocate -o "$limit" -l 4096 file
	fi
	remount
	assert_eq "$(stat -c %s file) $(tail -c 1 file)" "$limit z"
	rm file
}

test_shared_mapping_keeps_data() {
	local file
	new_volume
	for file in file "$WORK/model"; do
		io -f "$file" 'pwrite -q -S 1 0 64k' fsync 'truncate 1000000' 'mmap -rw 0 1000000' 'mwrite -S 2 100 5000' \
			'mwrite -S 3 500000 100000' 'msync -s 0 1000000' 'mwrite -S 4 550000 450000' munmap
	done
	remount
	cmp file "$WORK/model"
}

test_mapped_bytes_past_the_end_are_dropped() {
	new_volume
	io -f file 'pwrite -q 0 100' 'mmap -rw 0 4096' 'mwrite -S 7 0 4096' 'msync -s 0 4096' munmap 'truncate 8192'
	remount
	assert_zeros file 100 8092
}

test_only_a_written_mapping_changes_times() {
	local before
	new_volume
	io -f file 'pwrite -q 0 8k' fsync
	before=$(stat -c '%y %z' file)
	sleep 0.05
	io file 'mmap -r 0 8k' 'mread 0 8k' munmap 'mmap -rw 0 8k' 'mread 0 8k' munmap
	remount
	assert_eq "$(stat -c '%y %z' file)" "$before"
	io file 'mmap -rw 0 8k' 'mwrite 0 1' munmap
	test "$(stat -c '%y %z' file)" != "$before"
}

# The source of the write is not in memory yet, so the kernel faults while it holds the file.
test_write_from_a_mapping_of_the_same_file() {
	new_volume
	random_file file 256K
	drop_caches
	perl -e 'open F, "+<file"; my $size = -s F;
		my $address = syscall 9, 0, $size, 1, 1, fileno F, 0;
		syscall(18, fileno F, $address, $size, $size) == $size or die "pwrite: $!"'
	cmp -i 0:256K -n 256K file file
}

test_sendfile_splice_and_copy_file_range() {
	new_volume
	random_file source 3000001
	drop_caches
	io -f sent 'sendfile -q -i source 0 3000001'
	sys splice source spliced
	io -f copied 'copy_range source'
	io -f shifted 'copy_range -s 1001 -d 7 -l 2000000 source'
	remount
	cmp source sent
	cmp source spliced
	cmp source copied
	cmp -i 1001:7 -n 2000000 source shifted
}

test_run_a_binary() {
	new_volume
	cp /bin/echo .
	assert_eq "$(./echo warm)" warm
	remount
	assert_eq "$(./echo cold)" cold
}

test_fsx() {
	new_volume
	fsx -q -N "$(scaled 10000 2000)" -S 1 -P "$WORK" -f "$SELFTESTS/fsx.toml" file
}

also_without_checksums overwrite_and_append truncate_down_then_up_shows_zeros write_past_the_end_leaves_zeros_between \
	shared_mapping_keeps_data mapped_bytes_past_the_end_are_dropped fsx
run_tests
