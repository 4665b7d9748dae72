#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# simplefs defrag.
. "$(dirname "$0")/lib.sh"

count_extents() { extents "$1" | wc -w; }

# Gives every other one of the first 128 blocks a new place. A copy goes to $WORK.
scattered_file() { # NAME
	local block commands=()
	for block in {0..126..2}; do commands+=("fpunch $((4 * block))k 4k" "pwrite -q -S $block $((4 * block))k 4k" fsync); done
	random_file "$1" 600000
	io "$1" fsync "${commands[@]}"
	cp "$1" "$WORK/${1##*/}"
	assert "$(count_extents "$1") > 100"
}

new_scattered_volume() { # [MKFS-OPTION]...
	only_simplefs
	new_volume 64M "$@"
	scattered_file file
}

defragment_a_tree() { # [MKFS-OPTION]...
	local times blocks
	new_scattered_volume "$@"
	mkdir -p directory/inner other
	scattered_file directory/inner/sparse
	io directory/inner/sparse 'fpunch 100k 100k'
	io "$WORK/sparse" 'fpunch 100k 100k'
	ln file directory/link
	ln -s "$WORK" directory/symlink
	mkfifo directory/fifo
	mount -t tmpfs none other
	echo elsewhere >other/file
	# One file is cached, and the other has to be read.
	drop_caches
	cmp file "$WORK/file"
	times=$(stat -c '%x %y %z' file directory/inner{,/sparse}) blocks=$(free_blocks)
	assert_match "$(simplefs defrag . | xargs)" '^Files: 2, of which 2 improved Extents: 2[0-9][0-9] before, 3 after$'
	umount other
	remount
	assert_eq "$(stat -c '%x %y %z' file directory/inner{,/sparse})" "$times"
	assert_eq "$(extents directory/inner/sparse)" "0..199:0x0 400..1175:0x1"
	assert_free_blocks "$blocks" 8
	cmp file "$WORK/file"
	cmp directory/inner/sparse "$WORK/sparse"
}

test_with_checksums() { defragment_a_tree; }

test_without_checksums() { defragment_a_tree -O ^checksums; }

test_what_would_not_improve_is_left_alone() {
	local before
	only_simplefs
	new_volume 64M
	io -f long 'pwrite -q -b 1m 0 20m' fsync 'pwrite -q 10m 4k' fsync
	io -f sparse 'pwrite -q 0 4k' 'pwrite -q 1m 4k' 'falloc 2m 1m' fsync
	before=$(io -r long fiemap && io -r sparse fiemap)
	assert_match "$(simplefs defrag long sparse)" 'of which 0 improved'
	assert_eq "$(io -r long fiemap && io -r sparse fiemap)" "$before"
}

test_shared_blocks_stay_shared_unless_asked() {
	new_scattered_volume
	cp --reflink=always file clone
	assert_match "$(simplefs defrag file)" 'of which 0 improved'
	snapshot create held
	rm clone
	assert_match "$(simplefs defrag file)" 'of which 0 improved'
	assert_match "$(simplefs defrag --unshare file)" ' 1 after'
	remount
	mount_snapshot held
	cmp file "$WORK/file"
	cmp "$WORK/held/file" "$WORK/file"
}

test_damage_is_not_blessed() {
	new_scattered_volume
	damage 41000 file
	assert_fails 'file: input/output error.*damaged' simplefs defrag file
	remount
	assert_fails 'Input/output error' dd if=file of=/dev/null bs=4K skip=10 count=1
	cmp -n 40K file "$WORK/file"
	cmp -i 44K file "$WORK/file"
	rm file
}

test_files_may_be_in_use() {
	local choice user
	for choice in checksums ^checksums; do
		new_scattered_volume -O "$choice"
		fsx -q -N "$(scaled 1500 300)" -S 3 -P "$WORK" -f "$SELFTESTS/fsx.toml" busy &
		user=$!
		until has_ended "$user"; do simplefs defrag . >/dev/null; done
		wait "$user"
		cp busy "$WORK/busy"
		remount
		cmp busy "$WORK/busy"
		unmount_volume
	done
}

test_refusals() {
	new_scattered_volume
	cp "$(command -v simplefs)" "$WORK/simplefs"
	assert_fails 'owner or root' as_nobody "$WORK/simplefs" defrag file
	assert_fails 'image, mount it' simplefs defrag "$IMAGE"
	assert_fails 'mount the volume' simplefs defrag "$DEV"
	chattr +i file
	assert_fails 'immutable' simplefs defrag file
	chattr -i file
	remount -o ro
	assert_fails 'read-only' simplefs defrag file
	remount
	fill_volume filler
	assert_fails 'no space' simplefs defrag file
	rm filler
	chown nobody file
	assert_match "$(as_nobody "$WORK/simplefs" defrag file)" ' 1 after'
	cmp file "$WORK/file"
}

run_tests
