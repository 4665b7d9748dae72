#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Where the page cache is ahead of the disk: sizes, reservations, and files that are already open.
. "$(dirname "$0")/lib.sh"

test_direct_overwrite_raises_the_size_on_the_disk() {
	new_volume
	io -f file 'pwrite -q -S 1 0 100' fsync 'pwrite -q -S 1 8191 1'
	io -d -s file 'pwrite -q -S 0x61 0 4k'
	crash_and_recover
	assert_eq "$(head -c 4096 file | tr -cd a | wc -c)" 4096
}

test_truncated_bytes_stay_gone_when_an_append_is_written_out_of_order() {
	local appends
	new_volume
	for appends in "100 8092" "100 3996,4096 4096"; do
		io -f -t file 'pwrite -q -S 0x61 0 4k' fsync 'truncate 100'
		tr , '\n' <<<"$appends" | while read -r range; do io file "pwrite -q -S 0x62 $range"; done
		io file 'sync_range -b -w -a 4096 4096'
		sys shutdown . commit
		allow_kernel_messages
		remount
		assert_eq "$(tr -cd a <file | wc -c)" 100
	done
}

test_failed_direct_write_keeps_no_space() {
	local blocks
	new_volume
	touch file
	blocks=$(free_blocks)
	assert_fails 'Bad address' perl -MFcntl=O_WRONLY,O_DIRECT -e 'sysopen F, "file", O_WRONLY | O_DIRECT or die;
		syscall(1, fileno F, 4096, 8 << 20) >= 0 or die "$!\n"'
	assert_eq "$(stat -c %b file) $(free_blocks)" "0 $blocks"
}

test_immutable_stops_a_file_that_is_open() {
	new_volume
	exec 7>file
	echo data >&7
	chattr +i file
	assert_fails 'not permitted' bash -c 'echo more >&7'
	assert_fails 'not permitted' perl -e 'open F, ">&=7"; truncate F, 0 or die "$!\n"'
	exec 7>&-
	assert_eq "$(<file)" data
}

run_tests
