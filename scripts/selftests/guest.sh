#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# vm/run itself: every other selftest trusts it.
# guest: none
# kernel: standard
. "$(dirname "$0")/ktap.sh"

guest() { "$TOP/vm/run" --no-module --no-build "$@"; }

test_arguments_streams_and_status_pass_through() {
	local arguments=('' "it's" '"a  b"' $'new\nline' '$HOME *' $'\xff\\' --)
	head -c 1M /dev/urandom >input
	assert_status 42 guest -- sh -c 'printf "<%s>" "$PWD" "$@" >/dev/stderr; cat; exit 42' sh "${arguments[@]}" \
		<input >output 2>errors
	cmp input output
	assert_eq "$(<errors)" "$(printf '<%s>' "$(pwd -P)" "${arguments[@]}")"
}

test_only_shares_and_disks_change_the_host() {
	mkdir 'sha,red'
	echo host >private
	truncate -s 1M one.img
	truncate -s 2M two.img
	guest --share 'sha,red' --disk one.img --disk-4k two.img -- sh -ec '
		echo guest >sha,red/file
		echo guest >private || :
		touch "$0/vm/written-by-guest" || :
		printf guest >/dev/vda
		sleep 1000 &
		find /dev/shm /run /mnt -mindepth 1 -maxdepth 1 -type f
		ls /sys/class/net | grep -vx lo || :
		blockdev --getsize64 --getss /dev/vda /dev/vdb' "$TOP" >output
	assert_eq "$(xargs <output)" "1048576 512 2097152 4096"
	assert_eq "$(cat sha,red/file private | xargs) $(head -c 5 one.img)" "guest host guest"
	test ! -e "$TOP/vm/written-by-guest"
}

test_a_terminal_with_no_size_gets_a_usual_one() {
	script -qec "'$TOP/vm/run' --no-module --no-build --timeout 60 -- stty size" /dev/null </dev/null >output
	assert_match "$(<output)" '24 80'
}

test_a_kernel_warning_fails_the_run() {
	assert_status 125 guest -- sh -c 'echo "<4>WARNING: pretended" >/dev/kmsg' 2>errors
	assert_match "$(<errors)" 'kernel log.*WARNING: pretended'
}

test_a_panic_fails_the_run() {
	assert_status 125 guest -- sh -c 'echo c >/proc/sysrq-trigger' 2>errors
	assert_match "$(<errors)" 'Kernel panic'
}

test_a_time_out_fails_the_run() {
	assert_status 124 guest --timeout 3 -- sleep 1000 2>errors
	assert_match "$(<errors)" 'timed out after 3 seconds'
}

test_bad_options_are_named() {
	assert_fails 'unknown option --bogus' guest --bogus -- true
	assert_fails 'no disk image missing.img' guest --disk missing.img -- true
	assert_fails 'no kernel /missing' guest --kernel /missing -- true
	assert_fails 'whole number' guest --timeout soon -- true
}

run_tests
