#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Loading and unloading leave nothing behind.
# guest: --append kmemleak=on
. "$(dirname "$0")/lib.sh"

test_load_mount_write_unmount_unload() {
	local round rounds=50
	only_simplefs
	new_device 16M
	format
	rmmod simplefs
	defer insmod "$SIMPLEFS_MODULE"
	for ((round = 1; round <= rounds; round++)); do
		insmod "$SIMPLEFS_MODULE"
		mount_volume
		echo "$round" >>log
		echo "$round" >"file$round"
		unmount_volume
		rmmod simplefs
	done
	assert_eq "$(cat /proc/filesystems /proc/slabinfo | grep simplefs || :)" ""
	# A workqueue's own thread is kworker/R-NAME. Shared ones just keep the name of their last job.
	assert_eq "$(grep -s R-simplefs /proc/[0-9]*/comm || :)" ""
	assert_no_leaks
	insmod "$SIMPLEFS_MODULE"
	mount_volume
	assert_eq "$(xargs <log)" "$(seq -s ' ' "$rounds")"
}

test_a_mount_pins_the_module() {
	only_simplefs
	new_volume
	assert_fails 'in use' rmmod simplefs
}

run_tests
