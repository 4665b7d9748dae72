#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# What the disk has lost is reported, and never passed on as if it were there.
. "$(dirname "$0")/lib.sh"

FAILURE='Input/output error|Read-only file system'

journal_has_stopped() { [[ $(dmesg) == *'the journal has stopped'* ]]; }

assert_nothing_promises_durability() {
	local path
	for path in file .; do
		assert_fails "$FAILURE" sync --file-system "$path"
		assert_fails "$FAILURE" sync "$path"
		assert_fails "$FAILURE" sync --data "$path"
	done
	assert_fails "$FAILURE" sys syncfs <&7
	assert_fails "$FAILURE" fsfreeze --freeze .
	assert_fails "$FAILURE" dmsetup suspend mapped
	assert_fails 'journal has stopped|mount point|superblock' mount -o remount,ro "$MNT"
}

test_no_call_promises_durability_once_the_journal_has_stopped() {
	new_mapped_volume 16M -o commit=1
	allow_kernel_messages
	snapshot create old
	exec 7<.
	divert fail_writes "$JOURNAL" "$DATA"
	echo accepted >file
	eventually journal_has_stopped
	restore_disk
	assert_nothing_promises_durability
	assert_fails 'Read-only' touch another
	grep -q " $MNT simplefs ro[, ]" /proc/self/mounts
	assert_nothing_promises_durability
	assert_fails 'read-only' snapshot create new
	assert_fails 'read-only' snapshot delete old
	exec 7<&-
	remount
	test ! -e file
}

test_files_that_were_open_promise_nothing_either() {
	local call
	new_mapped_volume 16M
	allow_kernel_messages
	for call in 'msync -s 0 4k' 'pwrite -q -V 1 -D 0 4k' fdatasync; do
		io -f file 'pwrite -q 0 4k' fsync
		assert_fails "$FAILURE" io -x file 'mmap -rw 0 4k' 'mwrite 0 1' shutdown "$call"
		remount
	done
}

# Leaves "bad" showing $WORK/data from the cache, though the disk never got it and fsync has said so.
lose_a_write() { # new|overwrite|preallocated
	rm -f bad
	case $1 in
	new) : >bad ;;
	overwrite) io -f bad 'pwrite -q 0 256k' ;;
	preallocated) fallocate -l 256K bad ;;
	esac
	chmod 600 bad
	sync bad
	dd if="$WORK/data" of=bad bs=256K conv=notrunc status=none
	divert fail_writes "$DATA" "$SECTORS"
	io bad 'sync_range -w 0 0'
	restore_disk
	assert_fails 'Input/output error' sync bad
	cmp bad "$WORK/data"
}

# Runs ACTION KIND after each kind of loss. The file that it makes, KIND, must then be on the disk.
after_each_loss() { # ACTION
	local kind kinds=(new overwrite preallocated)
	new_mapped_volume 16M -o commit=3600
	allow_kernel_messages
	[ -e "$WORK/data" ] || random_file "$WORK/data" 256K
	for kind in "${kinds[@]}"; do
		lose_a_write "$kind"
		"$1" "$kind"
	done
	remount
	for kind in "${kinds[@]}"; do cmp "$kind" "$WORK/data"; done
}

clone() { cp --reflink=always bad "$1"; }
test_clone_after_a_failed_write() { after_each_loss clone; }

copy_range() { io -f "$1" 'copy_range -l 256k bad'; }
test_copy_file_range_after_a_failed_write() { after_each_loss copy_range; }

deduplicate() {
	cp "$WORK/data" "$1"
	io "$1" 'dedupe -q bad 0 0 256k'
}
test_deduplication_after_a_failed_write() { after_each_loss deduplicate; }

replace() {
	echo old >"$1"
	mv bad "$1"
}
test_replacing_a_file_after_a_failed_write() { after_each_loss replace; }

read_directly() { dd if=bad of="$1" bs=64K iflag=direct status=none; }
test_direct_read_after_a_failed_write() { after_each_loss read_directly; }

copy_from_snapshot() {
	snapshot create "$1"
	mount_snapshot "$1"
	cp "$WORK/$1/bad" "$1"
}
test_snapshot_after_a_failed_write() { after_each_loss copy_from_snapshot; }

copy_by_address() {
	local first last
	io -r bad 'fiemap -v' | awk '/0x/ { sub(/\.\./, " ", $3); print $3 }' | while read -r first last; do
		dd if="$IMAGE" skip="$first" count=$((last + 1 - first)) status=none
	done >"$1"
}
test_fiemap_after_a_failed_write() { after_each_loss copy_by_address; }

swap_and_keep() {
	swapon bad
	swapoff bad
	mv bad "$1"
}
test_swapon_after_a_failed_write() {
	(umask 077 && random_file "$WORK/data" 256K)
	mkswap -q "$WORK/data"
	after_each_loss swap_and_keep
}

test_sharing_fails_while_the_disk_does() {
	new_mapped_volume 16M -o commit=3600
	allow_kernel_messages
	random_file "$WORK/data" 256K
	cp "$WORK/data" good
	sync good
	lose_a_write new
	divert fail_writes "$DATA" "$SECTORS"
	assert_fails 'Input/output error' cp --reflink=always bad copy
	assert_fails 'Input/output error' io good 'dedupe -q bad 0 0 256k'
	assert_fails 'Input/output error' mv bad good
	assert_fails 'Input/output error' snapshot create incomplete
	restore_disk
	assert_fails 'Input/output error' sync bad
	assert_eq "$(snapshot list --json | tr -d ' \n')" '[]'
	remount
	cmp good "$WORK/data"
}

test_a_snapshot_is_not_read_from_another_medium() {
	only_simplefs
	new_volume 16M
	echo ours >file
	snapshot create old
	unmount_volume
	DEV=$(losetup --find --show --read-only "$IMAGE")
	mount_snapshot old
	exec 7<"$WORK/old/file"
	random_file other.img 16M
	sys change-medium "$DEV" other.img
	assert_fails 'Input/output error' cat <&7
	assert_logged 'shut down because the device has gone'
	assert_mount_fails 'medium has changed' -o ro,snapshot=old
}

test_damage_found_while_frozen_is_flagged_at_the_thaw() {
	local block
	only_simplefs
	new_volume 16M
	forget_volumes
	sys create file 1 200
	block=$(($(region_start 'inode store') + $(stat -c %i file200) / 16))
	unmount_volume
	dd if=/dev/urandom of="$IMAGE" bs=4K seek="$block" count=1 conv=notrunc status=none
	mount_volume -o errors=continue
	fsfreeze --freeze .
	defer fsfreeze --unfreeze "$MNT"
	cp "$IMAGE" "$WORK/frozen.img"
	assert_fails 'needs cleaning' stat file200
	assert_logged 'is damaged'
	cmp "$IMAGE" "$WORK/frozen.img"
	fsfreeze --unfreeze .
	assert_fails 'differ' cmp "$IMAGE" "$WORK/frozen.img"
	unmount_volume
	# Without -f, fsck checks only a volume that is flagged.
	assert_status 4 fsck.simplefs -n "$DEV"
}

# Also uses up the room for copying blocks of inodes aside.
fill_volume_under_a_snapshot() {
	only_simplefs
	new_volume 16M -N 8000
	mkdir old
	sys create old/ 1 4000
	snapshot create holder
	head -c 8K /dev/zero >file
	touch -d 2020-01-01 file
	fill_volume filler
	assert_fails 'No space' touch old/*
}

test_a_time_is_stored_on_a_full_volume() {
	local time
	fill_volume_under_a_snapshot
	echo changed | dd of=file conv=notrunc,fsync status=none
	time=$(stat -c %y file)
	remount
	assert_eq "$(head -c 7 file) $(stat -c %y file)" "changed $time"
}

test_a_time_that_cannot_be_stored_is_reported_and_kept() {
	local time refused
	fill_volume_under_a_snapshot
	refused=$(perl -e 'utime undef, undef, $_ or $!{ENOSPC} && print && exit for <old/*>; die')
	# Even a write that is refused changes the time.
	assert_fails 'No space' io "$refused" 'pwrite -q 0 1m'
	time=$(stat -c %y "$refused")
	for _ in first again; do
		assert_fails 'No space' sync "$refused"
		assert_fails 'No space' sync --file-system .
		drop_caches
	done
	snapshot delete holder
	sync "$refused"
	remount
	assert_eq "$(stat -c %y "$refused")" "$time"
}

# Leaves twenty commits in the log of an unmounted volume.
crash_after_commits() {
	local number
	new_mapped_volume 32M
	allow_kernel_messages
	for number in {1..20}; do echo "$number" | dd of="mail$number" conv=fsync status=none; done
	sys shutdown .
	unmount_volume
}

assert_all_mail() { assert_eq "$(cat mail{1..20} | xargs)" "$(echo {1..20})"; }

test_a_flipped_bit_in_the_log_is_corrected() {
	crash_after_commits
	sys flip "$IMAGE" $((512 * JOURNAL + 4096 + 100))
	mount_volume
	assert_logged 'corrected a flipped bit'
	assert_all_mail
}

test_a_lost_block_in_the_log_is_left_to_fsck() {
	crash_after_commits
	forget_volumes
	dd if=/dev/zero of="$IMAGE" bs=4K seek=$((JOURNAL / 8 + 3)) count=1 conv=notrunc status=none
	assert_mount_fails 'fsck'
}

test_a_bad_sector_after_the_log_leaves_the_volume_readable() {
	local sector
	crash_after_commits
	sector=$((JOURNAL + 8 * 21))
	divert fail_reads "$sector" $((sector + 1))
	assert_mount_fails 'cannot be read.*-o ro.*fsck' -w
	mount_volume -o ro
	assert_all_mail
	assert_fails 'cannot be read|mount point|superblock' mount -o remount,rw "$MNT"
	unmount_volume
	restore_disk
	mount_volume
	assert_all_mail
}

also_without_checksums clone_after_a_failed_write snapshot_after_a_failed_write
run_tests
