#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# The POSIX conformance suite. Of its cases, 385 apply to Linux with these settings.
. "$(dirname "$0")/lib.sh"

test_all_385_pass() {
	new_volume
	pjdfstest -c "$SELFTESTS/pjdfstest.toml" -p "$MNT" -s "$WORK" >"$WORK/report" 2>&1 || :
	note "$(tail -n 1 "$WORK/report")"
	grep -A 2 FAILED "$WORK/report" || :
	assert_match "$(tail -n 1 "$WORK/report")" ' 0 failed, .* 385 passed'
}

run_tests
