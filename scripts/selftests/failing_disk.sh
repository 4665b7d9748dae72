#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# A disk that loses power, or fails reads, writes or flushes.
. "$(dirname "$0")/faults.sh"
. "$(dirname "$0")/lib.sh"

is_read_only() { grep -q " $MNT simplefs ro[, ]" /proc/self/mounts; }

assert_writable() { echo more >another && sync another; }

assert_stopped() {
	assert_fails 'Read-only file system' touch another
	is_read_only
	assert_logged 'I/O error; the journal has stopped'
	assert_fails 'write-protected|read-only|journal has stopped' mount -o remount,rw "$MNT"
}

new_volume_with_a_file() {
	new_faulty_device
	mount_volume
	random_file "$WORK/data" 100K
	cp "$WORK/data" file
	sync -f .
}

# What was synced before the fault is there afterwards.
assert_file_survives() {
	unmount_volume
	set_disk
	mount_volume
	cmp -n 102400 file "$WORK/data"
}

test_power_cuts() { cut_power "$(scaled 3 2)"; }

test_failing_writes_under_load() { fail_under_load 1 error_writes; }

test_failing_flushes_under_load() { fail_under_load 1 error_flushes; }

test_failing_reads_under_load() { fail_under_load 1 error_reads; }

test_a_failed_read_can_be_tried_again() {
	new_volume_with_a_file
	remount
	stat file
	set_disk error_reads
	assert_fails 'Input/output error' cat file
	assert_fails 'Input/output error' dd if=file of=/dev/null bs=4K iflag=direct
	set_disk
	cmp file "$WORK/data"
	assert_writable
}

test_a_mount_that_cannot_read_or_write() {
	new_volume_with_a_file
	sys shutdown .
	unmount_volume
	set_disk error_reads
	assert_mount_fails 'I/O error'
	set_disk error_writes
	assert_mount_fails 'I/O error'
	mount_volume -o ro
	cmp file "$WORK/data"
	assert_file_survives
}

# The failure happens in the background, and the disk is sound again by the time of the fsync.
test_fsync_reports_failed_writeback_once() {
	local offset
	new_volume_with_a_file
	cp file overwritten
	sync overwritten
	for offset in 0 1M; do
		io overwritten "pwrite -q $offset 64k"
		set_disk bad_data
		io overwritten 'sync_range -w 0 0'
		set_disk
		assert_fails 'Input/output error' sync overwritten
		sync overwritten
	done
	assert_writable
	assert_file_survives
}

test_a_failed_direct_write_changes_nothing() {
	new_volume_with_a_file
	set_disk bad_data
	assert_fails 'Input/output error' io -d file 'pwrite -q 100k 64k'
	set_disk
	assert_writable
	assert_file_survives
	assert_eq "$(stat -c %s file)" 102400
}

test_failed_asynchronous_io_is_reported() {
	new_volume_with_a_file
	remount
	sys aio read file 0 4096 | cmp -n 4096 - "$WORK/data"
	set_disk bad_data
	assert_fails 'Input/output error' sys aio read file 0 4096
	assert_fails 'Input/output error' sys aio write file 0 4096 </dev/zero
	set_disk
	assert_writable
	assert_file_survives
}

test_a_failed_commit_stops_the_journal() {
	new_volume_with_a_file
	set_disk bad_journal
	assert_fails 'Input/output error' io file 'pwrite -q 100k 4k' fsync
	set_disk
	assert_stopped
	cmp -n 102400 file "$WORK/data"
	assert_file_survives
}

# The write itself succeeds and needs no commit, so only the flush can tell fdatasync.
test_a_failed_flush_stops_the_journal() {
	without_checksums
	new_volume_with_a_file
	remount
	set_disk error_flushes
	dd if="$WORK/data" of=file bs=4K count=1 oflag=direct conv=notrunc
	assert_fails 'Input/output error' sync --data file
	set_disk
	assert_stopped
	assert_file_survives
}

test_a_failed_checkpoint_leaves_the_log() {
	new_volume_with_a_file
	set_disk bad_inodes
	unmount_volume
	assert_logged 'the unmount was not clean'
	set_disk
	mount_volume
	cmp file "$WORK/data"
}

also_without_checksums a_failed_direct_write_changes_nothing failed_asynchronous_io_is_reported
run_tests
