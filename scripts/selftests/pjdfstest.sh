#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# The POSIX conformance suite.
. "$(dirname "$0")/lib.sh"

assert_passes() { # COUNT CONFIGURATION [PATTERN]
	pjdfstest -c "$2" -p "$MNT" -s "$WORK" "${@:3}" >"$WORK/report" 2>&1 || :
	note "$(tail -n 1 "$WORK/report")"
	grep -A 2 FAILED "$WORK/report" || :
	assert_match "$(tail -n 1 "$WORK/report")" " 0 failed, .* $1 passed"
}

# One case more runs on ext4. It needs LINK_MAX, which the C library knows only for the
# filesystems in its own table; names.sh tests that limit instead.
test_without_remounts() {
	new_volume
	assert_passes "$([ "$FSTYP" = ext4 ] && echo 385 || echo 384)" "$SELFTESTS/pjdfstest.toml"
}

test_cases_that_remount_read_only() {
	new_volume
	sed 's/^allow_remount.*/allow_remount = true/' "$SELFTESTS/pjdfstest.toml" >"$WORK/remount.toml"
	assert_passes 13 "$WORK/remount.toml" erofs
}

run_tests
