#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Freezing, trimming, labels, UUIDs and swap files.
. "$(dirname "$0")/lib.sh"

test_freeze_holds_writers_and_leaves_a_clean_image() {
	new_volume 32M
	echo before >file
	fsfreeze --freeze "$MNT"
	defer fsfreeze --unfreeze "$MNT"
	assert_fails 'busy' fsfreeze --freeze "$MNT"
	echo after >late &
	cp "$IMAGE" "$WORK/copy.img"
	assert_eq "$(<file)" before
	test ! -e late
	fsfreeze --unfreeze "$MNT"
	wait $!
	assert_eq "$(<late)" after
	check_volume "$WORK/copy.img"
	mkdir "$WORK/copy"
	mount -t "$FSTYP" -o loop,ro "$WORK/copy.img" "$WORK/copy"
	assert_eq "$(<"$WORK/copy/file")" before
}

test_fstrim_discards_free_space_only() {
	local before
	new_volume
	random_file kept 4M
	random_file deleted 32M
	cp kept "$WORK/kept"
	sync
	rm deleted
	sync
	before=$(stat -c %b "$IMAGE")
	assert_fails 'not permitted' as_nobody fstrim "$MNT"
	assert_fails 'Invalid argument' fstrim --offset 1T "$MNT"
	assert_match "$(fstrim -v "$MNT")" 'MiB .* trimmed'
	assert "$(stat -c %b "$IMAGE") <= $before - 31 * 2048"
	remount
	cmp kept "$WORK/kept"
}

test_label_and_uuid() {
	local uuid=01234567-89ab-4def-8123-456789abcdef
	new_volume 32M -L first -U "$uuid"
	assert_eq "$(io . label) $(sys uuid .)" "label = \"first\" $uuid"
	io . 'label -s second'
	assert_fails 'not permitted' as_nobody xfs_io -r -c 'label -s third' .
	assert_fails 'Invalid argument' io . "label -s $(printf %0255d 0)"
	remount -o ro
	assert_eq "$(io . label)" 'label = "second"'
	assert_fails 'Read-only' io . 'label -s third'
}

test_unknown_ioctl() {
	new_volume
	assert_fails 'Inappropriate ioctl' perl -e 'open F, "<."; ioctl F, 0x7e7e, 0 or die "$!\n"'
}

test_swap_file() {
	new_volume
	random_file neighbour 1M
	cp neighbour "$WORK/neighbour"
	(umask 077 && fallocate -l 32M swap)
	mkswap -q swap
	swapon swap
	assert_fails 'busy' truncate -s 0 swap
	assert_fails 'not permitted' rm swap
	assert_match "$(sys swap-out 8388608)" '^[1-9][0-9]* kB'
	swapoff swap
	remount
	cmp neighbour "$WORK/neighbour"
}

test_swap_file_with_holes_is_refused() {
	new_volume
	(umask 077 && truncate -s 8M swap)
	mkswap -q swap
	allow_kernel_messages
	assert_fails 'holes|Invalid argument' swapon swap
}

run_tests
