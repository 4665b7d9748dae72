#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Modes, owners, times, flags and file handles.
. "$(dirname "$0")/lib.sh"

test_mode_and_32_bit_owners() {
	new_volume
	touch file
	chown 4000000000:4000000001 file
	chmod 7654 file
	remount
	assert_eq "$(stat -c '%a %u %g' file)" "7654 4000000000 4000000001"
}

test_writing_drops_setuid() {
	local change
	new_volume
	for change in 'echo more >>file' 'truncate -s 1 file' 'fallocate -l 1M file' \
		'dd if=/dev/zero of=file bs=4K count=1 oflag=direct conv=notrunc'; do
		echo data >file
		chmod 6777 file
		as_nobody sh -c "$change"
		assert_eq "$(stat -c %a file)" 777
	done
}

test_nanosecond_times_from_1901_to_2262() {
	# Not the very last second, from which some kernels drop the fraction.
	local time times=(-2147483647.000000000 0.000000001 2147483648.999999999 9223372034.123456789)
	new_volume
	for time in "${times[@]}"; do touch -d "@$time" "at$time"; done
	remount
	for time in "${times[@]}"; do assert_eq "$(stat -c '%.9X %.9Y' "at$time")" "$time $time"; done
}

test_birth_time() {
	local born
	new_volume
	touch file
	born=$(stat -c %.9W file)
	assert "${born%.*} >= $EPOCHSECONDS - 60"
	sleep 0.05
	echo data >file
	touch -d 2001-01-01 file
	remount
	assert_eq "$(stat -c %.9W file)" "$born"
}

test_changing_names_updates_the_directory() {
	local change
	new_volume
	mkdir directory
	for change in 'touch directory/a' 'ln directory/a directory/b' 'mv directory/a directory/c' 'rm directory/b'; do
		touch -d @1000 directory
		$change
		assert "$(stat -c %Y directory) > 1000"
	done
}

atime_after_reading() { cat file >/dev/null && stat -c %.9X file; }

test_relatime_strictatime_and_noatime() {
	local first
	new_volume
	echo data >file
	touch -a -d @1000 file
	remount -o noatime
	assert_eq "$(atime_after_reading)" 1000.000000000
	remount -o relatime
	first=$(atime_after_reading)
	assert "${first%.*} > 1000"
	sleep 0.05
	assert_eq "$(atime_after_reading)" "$first"
	remount -o strictatime
	assert_eq "$(stat -c %.9X file)" "$first"
	test "$(atime_after_reading)" != "$first"
}

test_lazytime_reaches_the_disk_at_unmount() {
	local times
	new_volume
	echo data >file
	remount -o lazytime,strictatime
	assert_match "$(grep "$MNT" /proc/mounts)" lazytime
	cat file
	echo DATA 1<>file
	times=$(stat -c '%x %y %z' file)
	remount
	assert_eq "$(stat -c '%x %y %z' file)" "$times"
}

test_immutable() {
	local change
	new_volume
	echo data >file
	mkdir directory
	chattr +i file directory
	remount
	for change in 'echo >>file' 'rm -f file' 'mv file other' 'ln file other' 'chmod 600 file' 'truncate -s 0 file' \
		'setfattr -n user.a file' 'touch directory/new'; do
		assert_fails 'not permitted' sh -c "$change"
	done
	chattr -i file
	rm file
}

test_append_only() {
	new_volume
	echo one >file
	chown nobody file
	assert_fails 'not permitted' as_nobody chattr +a file
	chattr +a file
	remount
	echo two >>file
	assert_fails 'not permitted' sh -c 'echo three >file'
	assert_fails 'not permitted' rm file
	assert_eq "$(xargs <file)" "one two"
}

test_nodump_and_noatime_flags_are_inherited() {
	new_volume
	mkdir directory
	chattr +dA directory
	cd directory
	echo data >file
	touch -a -d @1000 file
	remount -o strictatime
	cd directory
	assert_match "$(lsattr -l file)" 'No_Dump, No_Atime'
	assert_eq "$(atime_after_reading)" 1000.000000000
}

test_statx_shows_the_flags() {
	new_volume
	touch file
	chattr +iad file
	assert_match "$(io -r file 'statx -r')" 'stat.attributes = 0x70'
}

test_file_handles() {
	local file directory
	new_volume
	mkdir -p a/b/c
	echo contents >a/b/file
	file=$(sys handle a/b/file) directory=$(sys handle a/b/c)
	mv a/b/file renamed
	remount
	assert_eq "$(sys open-handle . "$file")" contents
	assert_eq "$(sys open-handle . "$directory")" "$MNT/a/b/c"
	rm renamed
	assert_fails 'Stale file handle' sys open-handle . "$file"
	# One of these takes the inode's number, with another generation.
	remount
	sys create a/b/new 1 100
	assert_fails 'Stale file handle' sys open-handle . "$file"
}

test_forged_file_handles_are_stale() {
	local handle inode
	new_volume
	touch file
	handle=$(sys handle file)
	allow_kernel_messages
	for inode in 00000000 f0030000 ffffff7f ffffffff; do
		assert_fails 'Stale file handle' sys open-handle . "${handle:0:16}$inode${handle:24}"
	done
	touch still-writable
}

run_tests
