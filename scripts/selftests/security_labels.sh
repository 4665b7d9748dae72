#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# A security module labels each new inode. Only the debug kernel has one.
# kernel: debug
# guest: --append lsm=smack
. "$(dirname "$0")/lib.sh"

test_new_inodes_are_labelled_on_disk() {
	local file
	new_volume
	sh -ec 'echo Painter >/proc/self/attr/current
		touch file; mkdir directory; ln -s file symlink; mkfifo fifo; xfs_io -T -c "flink temporary" .'
	remount
	for file in file directory symlink fifo temporary; do
		assert_eq "$(getfattr --no-dereference --only-values -n security.SMACK64 "$file")" Painter
	done
}

run_tests
