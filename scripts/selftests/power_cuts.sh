#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Power cuts under a concurrent workload: replayed from a dm-log-writes log, and by killing QEMU.
# guest: none
. "$(dirname "$0")/faults.sh"
. "$(dirname "$0")/ktap.sh"

test_every_point_of_a_recorded_workload() {
	replay_recorded_workload 120 "$(scaled 60 150)"

	# The check can fail: here the disk has lost every write.
	printf '\50' >receipts
	truncate -s 4K receipts
	assert_fails 'thread 0, after 40 steps.*missing' faults verify base.img receipts
}

test_killing_qemu() { kill_qemu_in_mid_write "$(scaled 2 1)"; }

run_tests
