#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# simplefs scrub on mounted volumes.
. "$(dirname "$0")/lib.sh"

first_sector() { io -r "$1" 'fiemap -v' | awk '/0x/ { print $3 + 0; exit }'; }

# Flips one bit of IMAGE, which no cache of the volume learns of.
flip() { # OFFSET
	perl -e 'open my $f, "+<", $ARGV[0] or die; seek $f, $ARGV[1], 0; read $f, $_, 1;
		seek $f, $ARGV[1], 0; print $f $_ ^ "\x10"' "$IMAGE" "$1"
}

# Sets REPORT.
assert_scrub_finds_damage() { # [ARGUMENT]...
	local status=0
	REPORT=$(simplefs scrub "$@" 2>&1) || status=$?
	[ "$status" = 1 ] || fail "status $status: $REPORT"
}

test_damage_behind_the_cache_is_named_and_repaired() {
	only_simplefs
	new_volume 32M
	mkdir directory
	random_file directory/file 64K
	cp directory/file "$WORK/good"
	ln directory/file link
	cp --reflink=always link clone
	snapshot create before
	random_file unlinked 8K
	sync -f .
	simplefs scrub "$MNT"
	flip $((512 * $(first_sector link) + 8200))
	flip $((512 * $(first_sector unlinked)))
	local inode name
	inode=$(stat -c %i unlinked)
	exec 7<unlinked
	rm unlinked
	assert_scrub_finds_damage "$MNT"/directory
	for name in {,'snapshot before: '}/{directory/file,link,clone}; do grep "^$name: offset 8192, " <<<"$REPORT"; done
	assert_match "$REPORT" "inode $inode, which has no name: offset 0,"
	mount_snapshot before
	assert_fails 'read-only' simplefs scrub --repair "$WORK/before"
	assert_match "$(simplefs scrub --repair "$DEV")" "corrected bit 4 of the block's byte 8"
	exec 7<&-
	drop_caches
	for name in link clone "$WORK/before/link"; do cmp "$name" "$WORK/good"; done
	umount "$WORK/before"
	simplefs scrub "$MNT"
}

test_damaged_metadata_is_reported_and_the_volume_stays_writable() {
	only_simplefs
	new_volume 32M -O ^checksums
	remount
	flip $((32 * 1024 * 1024 - 4000))
	assert_scrub_finds_damage "$MNT"
	assert_match "$REPORT" 'metadata in block 8191: .*only its metadata'
	echo data >file
	flip $((32 * 1024 * 1024 - 4000))
	cp "$(command -v simplefs)" "$WORK"
	chmod a+rx "$WORK"
	assert_fails CAP_SYS_ADMIN as_nobody "$WORK/simplefs" scrub "$MNT"
	assert_fails 'name a mount point' simplefs scrub "$IMAGE"
}

test_a_busy_volume_raises_no_false_alarm() {
	only_simplefs
	new_volume 16M
	random_file file 1M
	local round writer
	for round in {1..8}; do
		io -d file "pwrite -q -S $round -b 4k -R 0 256k" 'fzero 512k 64k' 'pwrite -q 512k 64k'
		case $((round % 4)) in
		1) snapshot create "s$round" ;;
		2) snapshot delete "s$((round - 1))" && fill_volume filler ;;
		3) rm filler ;;
		esac
	done &
	writer=$!
	until has_ended "$writer"; do simplefs scrub "$MNT"; done
	wait "$writer"
}

test_it_reads_at_idle_priority_and_can_be_interrupted() {
	new_mapped_volume 64M
	random_file file 48M
	sync -f .
	dmsetup load mapped --table "0 $SECTORS delay $LOOP 0 400 $LOOP 0 0"
	dmsetup resume --nolockfs mapped
	simplefs scrub "$MNT" >"$WORK/report" 2>&1 &
	local scrub=$!
	is_reading() { [[ $(dmsetup status mapped) =~ delay\ [1-9] ]]; }
	eventually is_reading
	assert_eq "$(ionice -p "$scrub")" idle
	kill "$scrub"
	assert_status 1 wait "$scrub"
	assert_match "$(<"$WORK/report")" 'no damage.*interrupted'
	restore_disk
}

run_tests
