#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# simplefs fuse, alone and taking turns with the module.
. "$(dirname "$0")/lib.sh"

new_image() { # [SIZE]
	only_simplefs
	IMAGE=$WORK/disk.img
	mkfs.simplefs -q "$IMAGE" "${1:-64M}"
	echo "$IMAGE" >>"$STATE/volumes"
	mkdir "$WORK/mnt"
}

# Sets SERVER to its process, and goes to the mount. LAUNCHER may hold a command to run it under.
start_fuse() { # [OPTION]...
	# shellcheck disable=SC2086 # several words
	${LAUNCHER-} simplefs fuse "$@" "$IMAGE" "$WORK/mnt" &
	SERVER=$!
	eventually is_mounted "$WORK/mnt"
	[ -n "${LAUNCHER-}" ] || cd "$WORK/mnt"
}

assert_clean_end() {
	wait "$SERVER"
	assert_status 1 is_mounted "$WORK/mnt"
	assert_match "$(simplefs log "$IMAGE")" 'closed cleanly'
}

stop_fuse() { # [SIGNAL]
	cd "$WORK"
	kill "-${1:-INT}" "$SERVER"
	assert_clean_end
}

kill_fuse() {
	cd "$WORK"
	kill -KILL "$SERVER"
	assert_status 137 wait "$SERVER"
	assert_fails 'fusermount3 -u' simplefs fuse "$IMAGE" mnt
	fusermount3 -u mnt
}

start_module() { mount -t simplefs -o loop "$IMAGE" "$WORK/mnt" && cd "$WORK/mnt" || return; }

stop_module() { cd "$WORK" && umount mnt; }

# Makes one of everything in a new directory, with the corners where the two could disagree.
populate() (
	mkdir -p "$1"/{many,shared,a/b}
	cd "$1"
	sys create many/f 1 300
	touch $'not\xffutf8' "$(printf %0255d 0)"
	seq 200000 >a/large
	echo short >a/b/short
	ln a/b/short linked
	ln -s "$(printf %04000d 0)" long
	mkfifo fifo
	mknod disk b 259 70000
	sys socket socket
	cp a/large edited
	truncate -s 100001 edited
	truncate -s 9M edited
	fallocate -p -o 5000 -l 20000 edited
	fallocate -n -l 64K a/b/short
	chown 4000000000:123456 linked
	chmod 4751 a/large
	setfattr -n user.binary -v 0x610a6200ff linked
	setfattr -h -n trusted.on_link -v yes long
	setfacl -m u:10:rw edited
	chmod 640 edited
	chgrp 20 shared
	chmod g+s shared
	setfacl -d -m g:20:rwx shared
	mkdir shared/directory
	touch shared/file
	sys rename many/f1 many/f2 exchange
	sys rename many/f3 many/f4 whiteout
	mv a/b shared/
	find . -exec touch -h -d '1960-01-02 03:04:05.25' {} +
)

# The second run has 13 of the cases that the first skips. docs/fuse.md explains the other one.
test_pjdfstest() {
	new_image
	start_fuse
	assert_pjdfstest '14 skipped, 384 passed' false
	# Without -i, mount would leave a remount to mount.fuse, which cannot do one.
	# Through the newer mount calls it repeats options that FUSE refuses to hear again.
	install -D /dev/stdin "$WORK/bin/mount" <<<$'#!/bin/sh\nLIBMOUNT_FORCE_MOUNT2=always exec /bin/mount -i "$@"'
	PATH=$WORK/bin:$PATH assert_pjdfstest '0 skipped, 13 passed' true erofs
	stop_fuse
}

test_an_image_passes_back_and_forth() {
	local round
	new_image
	start_fuse
	populate by_fuse
	for round in 1 2; do
		manifest . >"$WORK/expected"
		stop_fuse
		start_module
		manifest . | diff "$WORK/expected" -
		populate "by_module_$round"
		assert_same_tree by_fuse "by_module_$round"
		cp --reflink=always by_fuse/a/large "clone_$round"
		simplefs snapshot create . "round_$round"
		manifest . >"$WORK/expected"
		stop_module
		start_fuse
		manifest . | diff "$WORK/expected" -
		echo changed | dd of="clone_$round" conv=notrunc status=none
		rm -r "by_module_$round/many"
	done
	stop_fuse TERM
	start_fuse --snapshot round_2
	manifest . | diff "$WORK/expected" -
	assert_fails 'read-only' touch new
	stop_fuse
}

test_fsx() {
	new_image
	start_fuse
	fsx -q -N "$(scaled 2000 500)" -S 1 -P "$WORK" -f "$SELFTESTS/fsx.toml" file
	stop_fuse
}

test_synced_changes_survive_a_kill() {
	new_image
	start_fuse --commit 3600
	echo one >synced
	sync synced
	echo two >lost
	kill_fuse
	assert_eq "$(simplefs ls "$IMAGE") $(simplefs cat "$IMAGE" synced)" "synced one"
	start_fuse --commit 3600
	mkdir directory
	sync .
	kill_fuse
	simplefs ls "$IMAGE" directory
	start_fuse --commit 3600
	dd if=/dev/zero of=direct bs=4K count=1 oflag=direct,dsync status=none
	kill_fuse
	start_module
	assert_eq "$(stat -c %s direct)" 4096
}

is_committed() { cp "$IMAGE" "$WORK/copy" && [ "$(simplefs cat "$WORK/copy" "$1")" = "$2" ]; }

test_changes_are_committed_without_a_sync() {
	new_image 4M
	start_fuse --commit 1
	echo soon >file
	eventually is_committed file soon
	cd "$WORK"
	fusermount3 -u mnt
	assert_clean_end
}

test_a_busy_mount_ends_cleanly_and_frees_open_files() {
	local free
	new_image
	free=$(simplefs info --json "$IMAGE" | grep free_inodes)
	start_fuse
	exec 5>open
	echo data >&5
	rm open
	stop_fuse
	assert_eq "$(simplefs info --json "$IMAGE" | grep free_inodes)" "$free"
}

has_free_blocks() { [ "$(stat -f -c %f .)" = "$1" ]; }

test_space_runs_out_and_comes_back_at_the_last_close() {
	local free
	new_image 4M
	start_fuse
	free=$(stat -f -c %f .)
	assert_fails 'No space left' dd if=/dev/zero of=full bs=1M status=none
	exec 5<full
	rm full
	cmp -n 1000000 - /dev/zero <&5
	exec 5<&-
	eventually has_free_blocks "$free"
	stop_fuse
}

test_copies_share_blocks_and_holes_show() {
	local free
	new_image
	start_fuse
	random_file original 1M
	free=$(stat -f -c %f .)
	io -f copy 'copy_range original'
	assert "$(stat -f -c %f .) > $free - 8"
	io -f shifted 'copy_range -s 1 -l 100000 original'
	cmp original copy
	cmp -n 100000 -i 1:0 original shifted
	fallocate -p -o 8K -l 8K copy
	assert_eq "$(io -r copy 'seek -a -r 0' | tail -n +2 | xargs)" "DATA 0 HOLE 8192 DATA 16384 HOLE 1048576"
	stop_fuse
}

test_flags_set_by_the_module_hold() {
	new_image
	start_module
	echo old | tee fixed journal
	chattr +i fixed
	chattr +a journal
	stop_module
	start_fuse
	for name in fixed journal; do
		assert_fails 'not permitted' dd if=/dev/null of="$name" conv=notrunc
		assert_fails 'not permitted' rm "$name"
		assert_fails 'not permitted' mv "$name" other
		assert_fails 'not permitted' chmod 600 "$name"
	done
	echo new >>journal
	assert_eq "$(cat fixed journal | xargs)" "old old new"
	stop_fuse
}

test_a_user_without_root_can_write_to_a_new_image() {
	new_image
	chown nobody "$IMAGE" mnt
	# The build directory may be closed to other users.
	cp "$(command -v simplefs)" .
	PATH=$WORK:$PATH LAUNCHER='setpriv --reuid=nobody --regid=nogroup --clear-groups' start_fuse
	as_nobody sh -ec 'echo mine >mnt/file; [ ! -x mnt/file ]'
	assert_fails 'denied' ls mnt
	stop_fuse
	assert_match "$(simplefs ls -l --json "$IMAGE")" '"uid":65534'
}

test_read_only_never_writes_and_bad_requests_are_explained() {
	local before
	new_image 4M
	start_fuse
	echo data >file
	sync file
	assert_fails 'in use' simplefs fuse "$IMAGE" "$WORK"
	kill_fuse
	before=$(cksum <"$IMAGE")
	assert_fails 'no such directory' simplefs fuse "$IMAGE" missing
	assert_fails 'image comes first' simplefs fuse mnt "$IMAGE"
	assert_fails 'no snapshot' simplefs fuse --snapshot missing "$IMAGE" mnt
	start_fuse --read-only
	assert_eq "$(<file)" data
	assert_fails 'read-only' rm file
	cd "$WORK"
	umount mnt
	wait "$SERVER"
	assert_eq "$(cksum <"$IMAGE")" "$before"
}

run_tests
