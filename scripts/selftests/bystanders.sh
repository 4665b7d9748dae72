#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# One program's work holds up no other. Each case stops that work half-way, and times nothing.
. "$(dirname "$0")/lib.sh"

# One of the figures of the mount's line in /proc/self/mountstats.
pause_figure() { # pauses|last_pause_us|longest_pause_us
	sed -n "\\| on $MNT |s/.* $1=\\([0-9]*\\).*/\\1/p" /proc/self/mountstats
}

has_paused() { (($(pause_figure pauses) >= $1)); }

# Whether the process sleeps in that system call, by its number on x86-64.
is_waiting_in() { # PID pwrite|splice|fault
	local -A numbers=([pwrite]=18 [splice]=275 [fault]=-1)
	[[ $(<"/proc/$1/syscall") == "${numbers[$2]} "* ]]
}

is_storing_to() { grep -q "/$2\$" "/proc/$1/maps" && is_waiting_in "$1" fault; }

has_size() { (($(stat -c %s "$1") >= $2)); }

append_and_sync() { echo line | dd of="$1" oflag=append conv=notrunc,fsync status=none; }

test_snapshot_beside_an_idle_splice() {
	local logger
	only_simplefs
	new_volume 16M
	mkfifo "$WORK/pipe"
	exec 7<>"$WORK/pipe"
	sys splice-input log <"$WORK/pipe" &
	logger=$!
	eventually is_waiting_in "$logger" splice
	without_waiting snapshot create beside
	echo line >&7
	wait "$logger"
	assert_eq "$(<log)" line
}

test_snapshots_of_a_frozen_volume_are_refused() {
	only_simplefs
	new_volume 16M
	snapshot create old
	fsfreeze --freeze .
	defer fsfreeze --unfreeze "$MNT"
	without_waiting assert_fails 'frozen|busy' snapshot create new
	without_waiting assert_fails 'frozen|busy' snapshot delete old
	fsfreeze --unfreeze .
}

test_snapshot_gives_way_while_a_write_is_stalled() {
	local writer taker
	only_simplefs
	new_volume 32M
	dmsetup create source --table '0 8 zero'
	dmsetup mknodes
	dmsetup suspend source
	defer dmsetup resume source
	sys write-then-fault stalled $((4 << 20)) /dev/mapper/source &
	writer=$!
	eventually has_size stalled $((2 << 20))
	simplefs snapshot create . killed &
	taker=$!
	eventually has_paused 1
	without_waiting append_and_sync bystander
	kill "$taker"
	eventually has_ended "$taker"
	simplefs snapshot create . whole &
	taker=$!
	eventually has_paused 2
	without_waiting io bystander 'mmap -rw 0 5' 'mwrite -S 0x61 0 4'
	dmsetup resume source
	wait "$writer"
	wait "$taker"
	assert_eq "$(snapshot list --json | grep -c '"name"')" 1
	mount_snapshot whole
	assert_eq "$(stat -c %s "$WORK/whole/stalled") $(<"$WORK/whole/bystander")" "$(((4 << 20) + 4096)) aaaa"
}

test_snapshot_waits_for_asynchronous_writes() {
	local offset writer taker pauses
	without_checksums
	new_mapped_volume 16M -o commit=3600
	random_file "$WORK/new" 8K
	io -f -d file 'pwrite -q 0 64k' 'truncate 128k' fsync
	sys aio read file 0 4096 >/dev/null
	# An overwrite takes the short cut, and filling a hole goes through iomap.
	for offset in 0 65536; do
		divert hold_writes "$DATA" "$SECTORS"
		sys aio write file "$offset" 8192 <"$WORK/new" &
		writer=$!
		eventually has_held_writes
		pauses=$(pause_figure pauses)
		simplefs snapshot create . "at-$offset" &
		taker=$!
		eventually has_paused $((pauses + 2))
		restore_disk
		wait "$writer"
		wait "$taker"
		mount_snapshot "at-$offset"
		cmp -i "$offset:0" -n 8K "$WORK/at-$offset/file" "$WORK/new"
	done
}

# Each of these fills all of its file with one byte, or empties it.
test_snapshots_tear_no_write() {
	local name file writers=()
	only_simplefs
	new_volume 128M
	io -f ones 'pwrite -q -S 1 0 1m' 'fpunch 4k 4k' 'pwrite -q -S 1 4k 4k' fsync
	io -f twos 'pwrite -q -S 2 0 1m' fsync
	repeat() { until [ -e "$WORK/stop" ]; do io "$@"; done; }
	repeat -f buffered 'pwrite -q -S 1 -b 1m 0 1m' 'pwrite -q -S 2 -b 1m 0 1m' 'truncate 0' &
	writers+=($!)
	repeat -f -d direct 'pwrite -q -S 1 -b 1m 0 1m' 'pwrite -q -S 2 -b 1m 0 1m' 'fzero 0 1m' &
	writers+=($!)
	repeat -f cloned 'reflink -q ones' 'reflink -q twos' 'fpunch 0 1m' &
	writers+=($!)
	eventually ls buffered direct cloned
	for name in {1..8}; do snapshot create "$name"; done
	touch "$WORK/stop"
	for name in "${writers[@]}"; do wait "$name"; done
	note "$(pause_figure pauses) pauses, the longest of $(pause_figure longest_pause_us) us"
	for name in {1..8}; do
		mount_snapshot "$name"
		for file in "$WORK/$name"/{buffered,direct,cloned}; do
			assert_match "$(stat -c %s "$file") $(tr -s '\0-\2' <"$file" | wc -c)" '^(0 0|1048576 1)$'
		done
	done
}

test_writers_go_on_while_a_snapshot_is_committed() {
	local taker
	new_mapped_volume 16M -o commit=3600
	echo before >file
	sync -f .
	divert hold_writes "$JOURNAL" "$DATA"
	simplefs snapshot create . slow &
	taker=$!
	eventually has_held_writes
	without_waiting io file 'pwrite -q -S 0x61 0 6'
	restore_disk
	wait "$taker"
	mount_snapshot slow
	assert_eq "$(<"$WORK/slow/file") $(<file)" 'before aaaaaa'
}

test_a_file_is_read_but_not_written_while_it_is_cloned() {
	local cloner direct mapped
	new_mapped_volume 16M -o commit=3600
	random_file "$WORK/data" 1M
	cp "$WORK/data" source
	echo tail >copy
	remount -o commit=3600,noatime
	# The clone first zeroes the rest of the copy's last block on the disk.
	divert hold_writes "$DATA" "$SECTORS"
	io copy 'reflink -q source 0 64k 1m' &
	cloner=$!
	eventually has_held_writes
	without_waiting io -r source 'mmap -r 0 4k' 'mread 0 1'
	without_waiting dd if=source of="$WORK/direct" bs=64K iflag=direct status=none
	without_waiting cmp source "$WORK/data"
	cmp "$WORK/direct" "$WORK/data"
	xfs_io -c 'mmap -rw 0 8k' -c 'mwrite 4k 4k' source &
	mapped=$!
	eventually is_storing_to "$mapped" source
	xfs_io -d -c 'pwrite -q 1020k 4k' source &
	direct=$!
	eventually is_waiting_in "$direct" pwrite
	restore_disk
	wait "$cloner"
	wait "$mapped"
	wait "$direct"
	cmp -i 64K:0 copy "$WORK/data"
}

test_mounting_a_suspended_device_fails_at_once() {
	new_mapped_volume 16M
	snapshot create old
	dmsetup suspend mapped
	without_waiting assert_mount_fails 'frozen' -o ro,snapshot=old
	dmsetup resume mapped
	unmount_volume
	dmsetup suspend mapped
	without_waiting assert_mount_fails 'frozen'
	dmsetup resume mapped
	mount_volume
}

test_nowait_read_fetches_no_metadata() {
	local block reads writes=()
	only_simplefs
	new_volume 16M
	for block in {0..39}; do writes+=("pwrite -q $((8 * block))k 4k"); done
	io -f file "${writes[@]}"
	remount
	stat file
	reads=$(disk_counter reads)
	assert_fails 'temporarily unavailable' sys read-nowait file
	assert_eq "$(disk_counter reads)" "$reads"
	io -d file 'pread -q 0 4k'
	sys read-nowait file
}

# How many of 50 NOWAIT writes at OFFSET succeed. One that would change the times must fail, so
# each follows a plain write.
count_nowait_writes() { # OFFSET
	local commands=()
	for _ in {1..50}; do commands+=(-c 'pwrite -q 0 4k' -c "pwrite -V 1 -N $1 4k"); done
	xfs_io -d "${commands[@]}" file 2>&1 | grep -c '^wrote' || :
}

test_nowait_overwrite_starts_no_commit() {
	local flushes
	only_simplefs
	without_checksums
	new_volume 16M
	remount -o commit=3600
	io -f -d file 'pwrite -q 0 8k' fsync
	# The last commit now proves this block, so overwriting it takes another.
	io file 'pwrite -q 8k 4k' fsync 'fadvise -d 0 12k'
	flushes=$(disk_counter flushes)
	assert "$(count_nowait_writes 4k) > 0"
	assert_eq "$(count_nowait_writes 8k) $(disk_counter flushes)" "0 $flushes"
}

test_writers_go_on_during_fstrim_and_it_can_be_killed() {
	local trimmer discarded
	new_mapped_volume 1G
	append_and_sync log
	divert hold_writes $((SECTORS / 2)) $((SECTORS - 8))
	fstrim --offset 512M . &
	trimmer=$!
	eventually has_held_writes
	without_waiting io -f new 'pwrite -q 0 64k' fsync
	without_waiting append_and_sync log
	kill "$trimmer"
	restore_disk
	assert_status 143 wait "$trimmer"
	discarded=$(disk_counter discarded_sectors)
	assert "$discarded > 0 && $discarded <= 128 * 2048"
}

change_some_metadata() {
	mkdir bystander
	echo data >bystander/file
	chmod 600 bystander/file file1
	rm file2
}

# Holds the writes from START up to END, which COMMAND makes.
assert_changes_go_on_during() { # START END COMMAND...
	local worker
	sys create file 1 100
	divert hold_writes "$1" "$2"
	"${@:3}" &
	worker=$!
	eventually has_held_writes
	without_waiting change_some_metadata
	restore_disk
	wait "$worker"
}

test_writers_go_on_during_a_commit() {
	new_mapped_volume 256M -o commit=3600
	assert_changes_go_on_during "$JOURNAL" "$DATA" sync .
}

# Setting the label ends with a checkpoint.
test_writers_go_on_during_a_checkpoint() {
	new_mapped_volume 256M -o commit=3600
	assert_changes_go_on_during 8 "$JOURNAL" io . 'label -s new'
}

also_without_checksums nowait_read_fetches_no_metadata a_file_is_read_but_not_written_while_it_is_cloned
run_tests
