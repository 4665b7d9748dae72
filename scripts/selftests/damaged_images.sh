#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Damaged images through mount, walk, write and unmount.
. "$(dirname "$0")/faults.sh"
. "$(dirname "$0")/lib.sh"

test_a_sample_of_the_fuzzers_images() { mount_damaged_images 0 "$(scaled 150 60)"; }

test_the_log_names_the_block_but_not_every_time() {
	local block inode started lines
	only_simplefs
	new_volume 16M
	touch file{1..40}
	inode=$(stat -c %i file40)
	unmount_volume
	forget_volumes
	# The store starts at block 1, with 16 inodes in a block.
	block=$((1 + (inode - 1) / 16))
	printf damage | dd of="$DEV" bs=1 seek=$((block * 4096 + 2000)) conv=fsync status=none
	mount_volume -o errors=continue
	started=$SECONDS
	perl -e 'for (1 .. 500) { stat "file40" and exit 1; $!{EUCLEAN} or die "$!\n" }'
	assert_logged "block $block is damaged"
	lines=$(dmesg | grep -c 'is damaged')
	# Ten lines in each five seconds.
	assert "$lines <= 10 * (($SECONDS - $started) / 5 + 2)"
	unmount_volume
}

run_tests
