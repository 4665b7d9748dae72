#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Mount options, read-only mounts, and what mount refuses.
. "$(dirname "$0")/lib.sh"

mount_options() { awk -v mount="$MNT" '$2 == mount { print $4 }' /proc/mounts; }

overwrite() { # OFFSET BYTES, with backslash escapes
	printf %b "$2" | dd of="$DEV" bs=1 seek="$1" conv=notrunc,fsync status=none
}

# Refused for the reason given, with the device unchanged.
assert_refused() { # EXTENDED-REGEX [MOUNT-OPTION]...
	cp "$IMAGE" "$WORK/before.img"
	assert_mount_fails "$@"
	cmp "$IMAGE" "$WORK/before.img"
}

test_read_only_mount_writes_nothing() {
	local writes
	new_volume
	echo data >file
	unmount_volume
	writes=$(disk_counter written_sectors)
	mount_volume -o ro
	assert_eq "$(<file)" data
	assert_fails 'Read-only' touch new
	assert_fails 'Read-only' rm file
	sync file
	unmount_volume
	assert_eq "$(disk_counter written_sectors)" "$writes"
}

test_remount_read_only_and_back() {
	new_volume 16M
	exec 7>file
	assert_fails 'busy' mount -o remount,ro "$MNT"
	echo first >&7
	exec 7>&-
	mount -o remount,ro "$MNT"
	assert_fails 'Read-only' touch new
	cp "$IMAGE" "$WORK/copy.img"
	check_volume "$WORK/copy.img"
	mount -o remount,rw "$MNT"
	echo second >>file
	remount -o ro
	mount -o remount,rw "$MNT"
	echo third >>file
	assert_eq "$(xargs <file)" "first second third"
}

test_options_show_in_proc_mounts() {
	new_volume
	remount -o errors=panic,commit=30
	assert_match "$(mount_options)" 'errors=panic'
	assert_match "$(mount_options)" 'commit=30'
	mount -o remount,errors=remount-ro,commit=7 "$MNT"
	assert_match "$(mount_options)" 'commit=7'
	assert_eq "$(mount_options | grep -c panic || :)" 0
}

test_bad_options() {
	new_device 8M
	format
	assert_refused 'bogus' -o bogus
	assert_refused 'errors' -o errors=sometimes
	assert_refused 'commit' -o commit=soon
	mount_volume -o commit=9
	assert_fails 'option|bogus' mount -o remount,commit=3,bogus "$MNT"
	assert_match "$(mount_options)" 'commit=9'
}

test_one_device_on_two_directories() {
	new_volume
	mkdir "$WORK/second"
	mount -t "$FSTYP" "$DEV" "$WORK/second"
	echo shared >"$WORK/second/file"
	assert_eq "$(<file)" shared
	unmount_volume
	echo more >>"$WORK/second/file"
	umount "$WORK/second"
	mount_volume
	assert_eq "$(xargs <file)" "shared more"
}

test_not_simplefs() {
	only_simplefs
	new_device 8M
	assert_refused 'not a simplefs.*mkfs'
	mkfs.ext4 -q "$DEV"
	assert_refused 'not a simplefs'
	new_device 512
	assert_refused 'simplefs.*(not a simplefs|too small)'
}

test_the_teaching_filesystem_is_named() {
	only_simplefs
	new_device 8M
	overwrite 0 '\xce\xad\xde\x00'
	assert_refused 'teaching'
}

test_truncated_image() {
	only_simplefs
	new_device 16M
	format
	forget_volumes
	truncate -s 8M "$IMAGE"
	losetup --set-capacity "$DEV"
	assert_refused 'truncated|smaller|shorter'
}

test_unknown_features_and_versions() {
	local version=40 compatible=48 read_only=56 incompatible=64
	only_simplefs
	new_device 8M
	format
	forget_volumes
	forge "$DEV" $((compatible + 7)) 80
	mount_volume
	echo data >file
	unmount_volume
	assert_fails 'unknown features.*newer' fsck.simplefs -y "$DEV"
	forge "$DEV" $((read_only + 7)) 80
	assert_refused 'features.*-o ro' -w
	mount_volume -o ro
	assert_eq "$(<file)" data
	assert_fails 'write-protected|read-only|reading only' mount -o remount,rw "$MNT"
	unmount_volume
	forge "$DEV" $((incompatible + 7)) 80
	assert_refused 'unknown features.*newer' -o ro
	forge "$DEV" "$version" 63
	assert_refused 'version 99.*newer' -o ro
}

test_bad_superblock_checksum_then_repair() {
	only_simplefs
	new_volume 8M
	echo data >file
	unmount_volume
	overwrite 2000 damage
	assert_refused 'checksum.*fsck'
	assert_status 1 fsck.simplefs -y "$DEV"
	mount_volume
	assert_eq "$(<file)" data
}

run_tests
