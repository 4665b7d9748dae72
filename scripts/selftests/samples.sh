#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# The volumes in samples/, which every version must open whole.
. "$(dirname "$0")/lib.sh"

# Runs FUNCTION on a new copy of each sample, with IMAGE, DEV and MANIFEST set.
each_sample() { # FUNCTION
	local sample
	only_simplefs
	for sample in "$TOP"/samples/*/*.img.zst; do
		echo "$sample"
		MANIFEST=${sample%.img.zst}.manifest
		new_device 1M
		zstd -qdf --sparse <"$sample" 1<>"$IMAGE"
		losetup --set-capacity "$DEV"
		echo "$DEV" >>"$STATE/volumes"
		check_volume
		"$1"
	done
}

snapshots() { sed -n 's/^== snapshot \(.*\), .*/\1/p' "$MANIFEST"; }

# The lines that `manifest` printed for one view.
expected_files() { # live|"snapshot NAME,"
	LC_ALL=C awk -v view="== $1" '/^== / { inside = index($0, view) == 1 } inside && / mtime=/' "$MANIFEST"
}

assert_whole() { describe-volume "$DEV" "$MNT" | diff -a "$MANIFEST" -; }

read_and_change_with_the_module() {
	local name
	mount_volume -o ro
	assert_whole
	remount
	assert_whole
	echo new | tee new >>extents
	for name in $(snapshots); do simplefs snapshot delete . "$name"; done
	unmount_volume
}

test_the_module_reads_and_changes_them() { each_sample read_and_change_with_the_module; }

assert_tools_show() { # VIEW [TOOL-OPTION]...
	local server
	simplefs fuse --read-only "${@:2}" "$IMAGE" fuse &
	server=$!
	eventually is_mounted "$WORK/fuse"
	manifest fuse | diff -a <(expected_files "$1") -
	simplefs extract "${@:2}" "$IMAGE" copy
	assert_same_tree fuse copy
	umount fuse
	wait "$server"
	rm -r copy
}

read_with_the_tools() {
	local name
	mkdir -p fuse
	assert_tools_show live
	for name in $(snapshots); do assert_tools_show "snapshot $name," --snapshot "$name"; done
}

test_the_tools_read_them() { each_sample read_with_the_tools; }

check_and_roll_back() {
	local oldest
	oldest=$(snapshots | sed -n 1p)
	fsck.simplefs -y "$DEV"
	mount_volume
	assert_whole
	unmount_volume
	simplefs snapshot rollback --delete-newer "$DEV" "$oldest"
	mount_volume
	manifest . | diff -a <(expected_files "snapshot $oldest,") -
	unmount_volume
}

test_fsck_keeps_them_whole_and_they_roll_back() { each_sample check_and_roll_back; }

run_tests
