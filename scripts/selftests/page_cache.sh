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

# Files 1 to 200 of 8 KiB, and a snapshot of them. Few inodes share a block, so changes soon copy many.
new_volume_under_a_snapshot() {
	only_simplefs
	new_volume 8M -N 256 -I 1024
	perl -e 'for (1 .. 200) { open F, ">$_"; print F "a" x 8192; close F or die $! }'
	# Deleting this one copies several leaves aside.
	perl -e 'open F, ">scattered"; for (1 .. 500) { seek F, $_ * 8192, 0; print F "a" } close F or die $!'
	simplefs snapshot create "$MNT" held
}

# Truncates cached files until there is no room even for that, and prints the one that failed.
truncate_until_refused() {
	fill_volume filler
	perl -e 'for (1 .. 199) { open F, "<$_"; read F, my $data, 8192; truncate $_, 100 or $!{ENOSPC} && print && exit } die'
}

test_failed_truncation_changes_nothing() {
	local file
	new_volume_under_a_snapshot
	file=$(truncate_until_refused)
	assert_eq "$(tr -cd a <"$file" | wc -c)" 8192
}

test_deletion_that_found_no_space_goes_on_when_the_snapshot_does() {
	local inodes
	new_volume_under_a_snapshot
	exec 7<scattered
	rm scattered
	truncate_until_refused >/dev/null
	inodes=$(free_inodes)
	exec 7<&-
	assert_eq "$(free_inodes)" "$inodes"
	simplefs snapshot delete "$MNT" held
	assert_eq "$(free_inodes)" $((inodes + 1))
}

test_zeroing_in_many_files_does_not_run_out_of_space() {
	new_volume_under_a_snapshot
	# Each dirty file reserves for the worst case, and together that is more than the volume has.
	perl -e 'for (1 .. 200) { open F, "+<$_"; syscall(285, fileno F, 3, 10, 10) == 0 or die "punch $_: $!" }'
	assert_zeros 200 10 10
}

also_without_checksums direct_overwrite_raises_the_size_on_the_disk failed_direct_write_keeps_no_space \
	truncated_bytes_stay_gone_when_an_append_is_written_out_of_order
run_tests
