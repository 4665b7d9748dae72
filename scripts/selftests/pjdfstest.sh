#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# The POSIX conformance suite.
. "$(dirname "$0")/lib.sh"

# One case more runs on ext4. It needs LINK_MAX, which the C library knows only for the
# filesystems in its own table; names.sh tests that limit instead.
test_without_remounts() {
	new_volume
	assert_pjdfstest ".* $([ "$FSTYP" = ext4 ] && echo 385 || echo 384) passed" false
}

test_cases_that_remount_read_only() {
	new_volume
	assert_pjdfstest '.* 13 passed' true erofs
}

run_tests
