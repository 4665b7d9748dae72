#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Snapshots of a mounted volume.
. "$(dirname "$0")/lib.sh"

# Takes a snapshot, and records what it must always look like.
freeze_as() {
	snapshot create "$1"
	manifest "$MNT" >"$WORK/$1.manifest"
}

assert_unchanged() { # NAME [DIRECTORY]
	manifest "${2:-$WORK/$1}" | diff "$WORK/$1.manifest" -
}

new_tree() { # [VOLUME-SIZE]
	only_simplefs
	new_volume "${1:-64M}"
	mkdir -p directory/inner
	sys create directory/name 1 200
	random_file large 2M
	echo small >small
	ln small hard-link
	ln -s small symlink
	setfattr -n user.note -v old small
}

change_everything() {
	io large 'pwrite -q 5000 100000' 'mmap -rw 0 1m' 'mwrite 300000 10' 'fpunch 400000 100000' 'truncate 1500001'
	io -d large 'pwrite -q 600k 8k' 'pwrite -q 700k 512'
	echo "changed $RANDOM" >>small
	setfattr -n user.note -v "new $RANDOM" small
	rm -rf directory symlink
	mkdir directory
	sys create "directory/$RANDOM-" 1 100
	sync
}

test_keeps_the_past_while_the_volume_changes() {
	new_tree
	freeze_as first
	mount_snapshot first
	change_everything
	freeze_as second
	mount_snapshot second
	change_everything
	assert_unchanged first
	assert_unchanged second
	assert_eq "$(stat -c %d "$MNT" "$WORK"/{first,second} | sort -u | wc -l)" 3
	assert_match "$(grep "$WORK/first" /proc/mounts)" ' ro,.*snapshot=first'
	unmount_volume
	drop_caches
	assert_unchanged first
	mount_volume
	change_everything
	drop_caches
	assert_unchanged second
}

test_mounts_without_the_live_volume() {
	new_tree
	freeze_as old
	change_everything
	unmount_volume
	mount_snapshot old
	assert_unchanged old
	mount_volume
	change_everything
}

test_includes_unsynced_and_mapped_writes() {
	new_tree
	# The mapping stays open across the snapshot, and its page is written again afterwards.
	perl -e 'open F, "+<small"; my $page = syscall 9, 0, 4096, 3, 1, fileno F, 0;
		sub store { pipe R, W; syswrite W, shift; syscall(0, fileno R, $page, 5) == 5 or die $! }
		store "early";
		system(@ARGV) == 0 or die;
		store "later"' simplefs snapshot create "$MNT" instant
	sync
	mount_snapshot instant
	assert_eq "$(<"$WORK/instant/small") $(<small)" "early later"
}

test_is_one_instant_under_a_running_writer() {
	local name first second
	new_tree
	echo 00000000 | tee first >second
	perl -e 'open A, "+<first"; open B, "+<second";
		until (-e "stop") { $n++; for (*A, *B) { sysseek $_, 0, 0; syswrite $_, sprintf "%08d", $n or die $! } }' &
	for name in a b c; do snapshot create "$name"; done
	touch stop
	wait $!
	for name in a b c; do
		mount_snapshot "$name"
		first=$((10#$(<"$WORK/$name/first"))) second=$((10#$(<"$WORK/$name/second")))
		assert "$first == $second || $first == $second + 1"
	done
	assert "$first > 0"
}

test_is_durable_when_the_command_returns() {
	new_tree
	freeze_as durable
	rm large
	crash_and_recover
	mount_snapshot durable
	assert_unchanged durable
}

test_costs_at_most_16_blocks() {
	local before
	new_tree
	remount
	before=$(disk_counter written_sectors)
	snapshot create cheap
	note "a snapshot wrote $((($(disk_counter written_sectors) - before) / 8)) blocks"
	assert "$(disk_counter written_sectors) - $before <= 16 * 8"
}

test_list_and_diff() {
	new_tree
	snapshot create monday
	rm large
	echo new >added
	echo more >>small
	snapshot create tuesday
	assert_match "$(snapshot list)" "monday.*$(date +%Y-%m-%d).*2\.[0-9]+ ?Mi?B?.*tuesday"
	assert_eq "$(snapshot list --json | perl -MJSON::PP -0ne 'print join " ", map $_->{name}, @{ decode_json $_ }')" \
		"monday tuesday"
	assert_eq "$(snapshot diff monday tuesday | grep -oE 'added$|large$|small$|symlink$' | sort | xargs)" "added large small"
	rm symlink
	assert_match "$(snapshot diff tuesday)" symlink
}

test_deleting_in_any_order_returns_every_block() {
	local blocks name
	only_simplefs
	new_volume 64M
	blocks=$(free_blocks)
	random_file large 2M
	for name in a b c d; do
		change_everything
		freeze_as "$name"
	done
	rm -r directory large small
	snapshot delete b
	snapshot delete d
	for name in a c; do
		mount_snapshot "$name"
		assert_unchanged "$name"
		umount "$WORK/$name"
		snapshot delete "$name"
	done
	eventually assert_free_blocks "$blocks"
}

test_fill_the_volume_then_delete_snapshot_and_files() {
	local blocks
	only_simplefs
	new_volume 16M
	blocks=$(free_blocks)
	random_file held 4M
	snapshot create full
	fill_volume filler
	assert_fails 'No space' io held 'pwrite -q -b 64k 0 4m'
	ulimit -c 0
	assert_status $((128 + 7)) xfs_io -c 'mmap -rw 0 4m' -c 'mwrite 0 4m' held
	sync held
	snapshot delete full
	rm held filler
	eventually assert_free_blocks "$blocks"
}

test_a_handle_from_after_the_snapshot_is_stale_after_a_rollback() {
	local handle inode
	only_simplefs
	new_volume 16M
	snapshot create empty
	echo scratch >discarded
	handle=$(sys handle discarded) inode=$(stat -c %i discarded)
	unmount_volume
	simplefs snapshot rollback "$DEV" empty
	mount_volume
	echo private >successor
	assert_eq "$(stat -c %i successor)" "$inode"
	assert_fails 'Stale' sys open-handle . "$handle"
}

test_rollback() {
	new_tree
	freeze_as good
	change_everything
	snapshot create newer
	assert_fails 'mounted|busy|in use' simplefs snapshot rollback "$DEV" good
	snapshot delete newer
	unmount_volume
	simplefs snapshot rollback "$DEV" good
	mount_volume
	assert_unchanged good "$MNT"
	change_everything
}

test_holds_an_unlinked_open_file_harmlessly() {
	new_tree
	exec 7<large
	rm large
	freeze_as orphaned
	exec 7<&-
	mount_snapshot orphaned
	assert_unchanged orphaned
	umount "$WORK/orphaned"
	unmount_volume
	check_volume
	simplefs snapshot rollback "$DEV" orphaned
	mount_volume
	assert_unchanged orphaned "$MNT"
}

test_bad_names() {
	new_tree
	snapshot create taken
	assert_fails 'exists|already' snapshot create taken
	assert_fails 'no snapshot|no such|not found' snapshot delete unknown
	assert_fails 'empty|name' snapshot create ''
	assert_fails 'long|bytes' snapshot create "$(printf %0300d 0)"
	assert_fails 'name' snapshot create 'a,b'
	assert_mount_fails 'snapshot.*unknown|unknown.*snapshot|no snapshot|no such snapshot' -o ro,snapshot=unknown
	assert_eq "$(snapshot list --json | grep -o '"name"' | wc -l)" 1
}

test_bad_uses() {
	new_tree
	snapshot create kept
	assert_fails 'not .*simplefs' simplefs snapshot create /dev/shm name
	cp "$(command -v simplefs)" "$WORK/simplefs"
	assert_fails 'not permitted|CAP_SYS_ADMIN|root' as_nobody "$WORK/simplefs" snapshot create "$MNT" name
	assert_fails 'not permitted|CAP_SYS_ADMIN|root' as_nobody "$WORK/simplefs" snapshot delete "$MNT" kept
	# -w keeps mount from falling back to read-only.
	assert_mount_fails 'read-only' -w -o snapshot=kept
	mount_snapshot kept
	assert_fails 'Read-only' touch "$WORK/kept/new"
	assert_fails 'write-protected|read-only|option' mount -o remount,rw "$WORK/kept"
	assert_fails 'busy|mounted' snapshot delete kept
	umount "$WORK/kept"
	mount -o remount,ro "$MNT"
	assert_fails 'read-only' snapshot create other
	mount -o remount,rw "$MNT"
	snapshot delete kept
}

test_refused_while_a_swap_file_is_active() {
	new_tree
	(umask 077 && fallocate -l 8M swap)
	mkswap -q swap
	swapon swap
	allow_kernel_messages
	assert_fails 'swap|busy' snapshot create refused
	swapoff swap
	snapshot create taken
}

# Swap writes in place, so it must not get the blocks that the snapshot holds.
test_swap_file_gets_blocks_of_its_own() {
	local name
	only_simplefs
	new_volume 96M
	umask 077
	fallocate -l 8M preallocated
	random_file written 8M
	# The last MiB is no part of the swap area.
	mkswap -q written 7168
	mkswap -q preallocated
	cp written "$WORK/written"
	freeze_as before
	for name in preallocated written; do
		swapon "$name"
		assert_match "$(sys swap-out 4194304)" '^[1-9][0-9]* kB'
		swapoff "$name"
	done
	remount
	cmp -n 4096 written "$WORK/written"
	cmp -i 7M written "$WORK/written"
	mount_snapshot before
	assert_unchanged before
	swapon preallocated
	swapoff preallocated
}

test_swap_file_that_cannot_get_its_own_blocks() {
	only_simplefs
	new_volume 32M
	umask 077
	random_file swap 20M
	mkswap -q swap
	cp --reflink=always swap clone
	snapshot create holder
	allow_kernel_messages
	assert_fails 'Invalid argument' swapon swap
	cmp swap clone
	rm clone
	assert_fails 'No space' swapon swap
	assert_logged 'a snapshot holds the swap file.*delete the snapshot'
	snapshot delete holder
	swapon swap
	swapoff swap
}

run_tests
