#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Allocations and requests that the kernel's fault injection fails.
# kernel: debug
. "$(dirname "$0")/faults.sh"
. "$(dirname "$0")/lib.sh"

test_failing_allocations_under_load() { starve_workload 50; }

test_each_allocation_of_a_mount() {
	new_faulty_device
	expose_allocations
	mount_volume
	faults work . --receipts "$RECEIPTS" --steps 3
	sys shutdown .
	unmount_volume
	ERRORS=$(faults starve-mounts "$DEV")
	note "$ERRORS"
	assert_errors "$ERRORS" mount:ENOMEM
	mount_volume
	unload_and_verify
}

test_failing_requests_under_load() { fail_random_requests 2; }

run_tests
