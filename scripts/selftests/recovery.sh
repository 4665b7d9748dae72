#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# What survives the shutdown ioctl, which stops all writing as a power cut would.
. "$(dirname "$0")/lib.sh"

test_fsync_covers_data_and_names() {
	new_volume
	random_file "$WORK/data" 3000000
	mkdir -p a/b
	dd if="$WORK/data" of=a/b/new bs=1M status=none
	mv a/b/new a/b/final
	setfattr -n user.note -v kept a/b/final
	sync a/b/final
	crash_and_recover
	cmp a/b/final "$WORK/data"
	assert_eq "$(getfattr --only-values -n user.note a/b/final)" kept
}

test_each_way_to_ask_for_durability() {
	local way ways=(
		"-f -c 'pwrite -S 0x61 0 10000' -c fsync"
		"-f -c 'pwrite -S 0x61 0 10000' -c fdatasync"
		"-f -c 'pwrite -S 0x61 0 10000' -c syncfs"
		"-f -c 'pwrite -S 0x61 0 10000' -c sync"
		"-f -s -c 'pwrite -S 0x61 0 10000'"
		"-f -c 'pwrite -S 0x61 -V 1 -D 0 10000'"
		"-f -d -s -c 'pwrite -S 0x61 0 12k'"
		"-f -d -c 'falloc 0 12k' -c fsync -c 'pwrite -S 0x61 0 12k' -c fdatasync"
		"-f -c 'truncate 10000' -c 'mmap -rw 0 10000' -c 'mwrite -S 0x61 0 10000' -c 'msync -s 0 10000'"
	)
	new_volume
	printf 'a%.0s' {1..10000} >"$WORK/expected"
	for way in "${!ways[@]}"; do
		eval "xfs_io ${ways[way]} file$way"
		crash_and_recover
		cmp -n 10000 "file$way" "$WORK/expected"
	done
}

test_synced_append_then_overwrite() {
	new_volume
	io -f file 'pwrite -q -S 1 0 4k' fsync 'pwrite -q -S 1 4k 4k' fsync 'pwrite -q -S 0 0 8k' fdatasync
	crash_and_recover
	assert_zeros file 0 8192
}

test_sync_and_dirsync_mounts() {
	new_volume
	remount -o dirsync
	mkdir directory
	crash_and_recover
	remount -o sync
	echo data >directory/file
	crash_and_recover
	assert_eq "$(<directory/file)" data
}

test_commit_interval() {
	local flushes
	new_volume
	remount -o commit=1
	sync
	flushes=$(disk_counter flushes)
	mkdir unsynced
	sleep 3
	assert "$(disk_counter flushes) > $flushes"
	crash_and_recover
	test -d unsynced
}

test_next_mount_frees_unlinked_open_files() {
	local blocks inodes
	new_volume
	blocks=$(free_blocks) inodes=$(free_inodes)
	random_file orphan 8M
	exec 7<orphan
	rm orphan
	sync
	sys shutdown .
	exec 7<&-
	allow_kernel_messages
	remount
	eventually assert_free_blocks "$blocks"
	assert_eq "$(free_inodes)" "$inodes"
}

test_nothing_changes_after_shutdown() {
	local flag
	new_volume
	assert_fails 'not permitted' as_nobody "$(command -v perl)" - shutdown . <"$SELFTESTS/bin/sys"
	allow_kernel_messages
	for flag in sync commit; do
		mkdir "before-$flag"
		sys shutdown . "$flag"
		assert_fails 'Input/output error|Read-only' touch after
		remount
		test -d "before-$flag"
		test ! -e after
	done
}

test_read_only_device_with_a_journal_to_replay() {
	local before
	only_simplefs
	new_volume 16M
	mkdir directory
	echo data >directory/file
	sync directory/file
	sys shutdown .
	allow_kernel_messages
	unmount_volume
	before=$(md5sum <"$IMAGE")
	DEV=$(losetup --find --show --read-only "$IMAGE")
	mount_volume -o ro
	assert_eq "$(<directory/file)" data
	drop_caches
	assert_eq "$(<directory/file)" data
	assert_fails 'write-protected|read-only|denied' mount -o remount,rw "$MNT"
	remount -o norecovery
	unmount_volume
	check_volume
	assert_eq "$(md5sum <"$IMAGE")" "$before"
}

test_norecovery_writes_nothing() {
	local before
	new_volume 16M
	echo data >file
	sync file
	sys shutdown .
	allow_kernel_messages
	unmount_volume
	before=$(md5sum <"$IMAGE")
	[ "$FSTYP" != simplefs ] || assert_mount_fails 'norecovery.*-o ro' -o norecovery
	mount_volume -o ro,norecovery
	[ "$FSTYP" != simplefs ] || assert_eq "$(<file)" data
	unmount_volume
	assert_eq "$(md5sum <"$IMAGE")" "$before"
	mount_volume
	[ "$FSTYP" != simplefs ] || assert_status 32 mount -o remount,norecovery "$MNT"
}

also_without_checksums synced_append_then_overwrite
run_tests
