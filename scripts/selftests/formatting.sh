#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Formatting real block devices, and mounting the result.
. "$(dirname "$0")/lib.sh"

assert_usable() {
	mount_volume
	mkdir directory
	echo data >directory/file
	remount
	assert_eq "$(<directory/file)" data
	unmount_volume
	check_volume
}

test_over_random_bytes() {
	new_device 32M
	random_file "$DEV" 32M
	format
	mount_volume
	sys create file 1 500
	unmount_volume
	assert_usable
}

test_over_other_filesystems() {
	local old before
	only_simplefs
	# xorriso writes no image of an empty directory.
	mkdir disc && echo text >disc/file
	for old in ext4 btrfs iso9660 gpt; do
		new_device 128M
		case $old in
		ext4) mkfs.ext4 -q "$DEV" ;;
		btrfs) mkfs.btrfs -q "$DEV" ;;
		iso9660) xorriso -as mkisofs -quiet -o old.iso disc && dd if=old.iso of="$DEV" bs=1M status=none ;;
		gpt) echo 'label: gpt' | sfdisk -q --no-reread --no-tell-kernel "$DEV" ;;
		esac
		before=$(wipefs "$DEV")
		assert_match "$before" "$old"
		assert_fails '-f' mkfs.simplefs "$DEV"
		assert_eq "$(wipefs "$DEV")" "$before"
		format -f
		assert_eq "$(wipefs "$DEV")" ""
		assert_usable
	done
}

test_smallest_and_odd_sizes() {
	local size
	only_simplefs
	assert_fails '1 ?MiB|1048576' mkfs.simplefs small.img $((2 ** 20 - 1))
	for size in $((2 ** 20)) $((2 ** 20 + 512)) 5000001 $((2 ** 27 + 4097)); do
		IMAGE=$WORK/$size.img
		mkfs.simplefs -q "$IMAGE" "$size"
		DEV=$(losetup --find --show "$IMAGE")
		assert_usable
	done
}

test_reformatting_with_the_same_uuid_revives_nothing() {
	local uuid=01234567-89ab-4def-8123-456789abcdef
	only_simplefs
	new_volume 32M -U "$uuid"
	sys create old 1 200
	sync old1
	sys shutdown .
	allow_kernel_messages
	unmount_volume
	format -f -U "$uuid"
	mount_volume
	assert_eq "$(find . -name 'old*')" ""
}

test_a_mounted_device_is_refused_even_with_force() {
	only_simplefs
	new_volume
	echo data >file
	assert_fails 'mounted|busy|in use' mkfs.simplefs -f "$DEV"
	assert_fails 'mounted|busy|in use|loop' mkfs.simplefs -f "$IMAGE"
	assert_fails 'mounted|busy|in use' fsck.simplefs -y "$DEV"
	remount
	assert_eq "$(<file)" data
}

test_through_the_mkfs_and_fsck_front_ends() {
	new_device 32M
	mkfs -t "$FSTYP" "$DEV"
	fsck -t "$FSTYP" -n "$DEV"
	assert_usable
}

test_4_kib_sectors() {
	new_device 32M --sector-size 4096
	format
	assert_usable
	mount_volume
	io -f -d direct 'pwrite -q 0 64k' fsync 'pwrite -q 64k 4k' fsync
	assert_fails 'Invalid argument' io -d direct 'pwrite -q 512 512'
	crash_and_recover
	assert_eq "$(stat -c %s direct) $(sys dio-alignment direct)" "69632 4096"
}

run_tests
