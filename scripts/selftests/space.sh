#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Running out of blocks and inodes, and getting them back.
. "$(dirname "$0")/lib.sh"

test_statfs() {
	local size total available name_length blocks inodes
	new_volume 256M
	read -r size total available name_length < <(stat -f -c '%S %b %a %l' .)
	assert_eq "$size $name_length" "4096 255"
	assert "$total <= 65536 && $available <= $total && $available > 52000"
	blocks=$(free_blocks) inodes=$(free_inodes)
	random_file file 4M
	# Before any sync: data that is only promised a place counts too.
	assert "$(stat -f -c %f .) <= $blocks - 1024 && $(stat -c %b file) >= 8192"
	assert_eq "$(free_inodes)" $((inodes - 1))
}

test_df_recovers_without_unmounting() {
	local blocks
	new_volume
	blocks=$(free_blocks)
	random_file large 40M
	setfattr -n user.note -v "$(printf %03000d 0)" large
	sync
	rm large
	sync
	assert_free_blocks "$blocks"
}

test_accepted_data_survives_a_full_volume() {
	local accepted
	new_volume 16M
	# Scattered single blocks in several files need the most metadata for each block of data.
	accepted=$(perl -e 'open $files[$_], ">file$_" or die $! for 0 .. 7;
		for ($n = 0; sysseek($files[$n % 8], ($n >> 3) * 8192, 0) && syswrite $files[$n % 8], pack("N", ~$n) x 1024; $n++) {}
		$!{ENOSPC} or die $!;
		close $_ or die $! for @files;
		print $n')
	assert "$accepted > 2000"
	sync file?
	remount
	perl -e 'open $files[$_], "<file$_" or die $! for 0 .. 7;
		for $n (0 .. $ARGV[0] - 1) {
			sysseek $files[$n % 8], ($n >> 3) * 8192, 0;
			sysread $files[$n % 8], $data, 4096;
			$data eq pack("N", ~$n) x 1024 or die "block $n is lost";
		}' "$accepted"
}

test_a_full_volume_can_be_emptied() {
	local blocks
	new_volume 32M
	blocks=$(free_blocks)
	mkdir -p tree/empty
	sys create tree/file 1 300
	random_file victim 1M
	fill_volume filler
	assert "$(stat -f -c %a .) < 64"
	io victim 'pwrite -q 0 1m' fsync
	chmod 600 victim
	truncate -s 500000 victim
	rm -r tree victim filler
	eventually assert_free_blocks "$blocks"
}

test_freed_space_is_usable_at_once() {
	local size
	new_volume 32M
	size=$(($(stat -f -c %a .) * 4096 * 3 / 4))
	for _ in 1 2 3; do
		io -f file "pwrite -q -b 1m 0 $size" fsync
		rm file
	done
}

test_mapped_write_to_a_full_volume_is_sigbus() {
	new_volume 16M
	truncate -s 4M sparse
	fill_volume filler
	ulimit -c 0
	assert_status $((128 + 7)) xfs_io -c 'mmap -rw 0 4m' -c 'mwrite 0 4m' sparse
	sync sparse
}

# Under a snapshot, each dirty file reserves some 25 blocks, and these would need four volumes.
test_writers_wait_for_space_that_is_on_its_way() {
	local writer writers=()
	only_simplefs
	new_volume 16M -N 4096
	simplefs snapshot create "$MNT" before
	for writer in 1 2 3 4 5 6; do
		mkdir "$writer"
		perl -e 'for (1 .. 300) { open F, ">$ARGV[0]/$_" and syswrite F, "x" x 4096 or die "file $_: $!" }' "$writer" &
		writers+=($!)
	done
	# A page fault has to wait in the same way.
	io -f mapped 'truncate 2m' 'mmap -rw 0 2m' 'mwrite 0 2m'
	for writer in "${writers[@]}"; do wait "$writer"; done
	assert_eq "$(cat ./?/* | wc -c)" $((6 * 300 * 4096))
}

test_a_volume_that_a_snapshot_fills_keeps_its_promises() {
	only_simplefs
	new_volume 32M -N 4096
	mkdir old
	sys create old/file 1 3000
	fallocate -l 1M reserved
	touch -d 2020-01-01 reserved
	simplefs snapshot create "$MNT" before
	fill_volume runaway
	assert_fails 'No space' chmod -R go= old
	remount
	io reserved 'pwrite -q 0 1m' fsync 'pwrite -q 0 1m' fsync
	remount
	assert "$(stat -c %Y reserved) > $(date -d 2020-01-02 +%s)"
	rm runaway
	random_file again 8M
}

test_sizes_that_du_and_ls_show() {
	new_volume
	mkdir directory
	assert_eq "$(stat -c %s directory)" 4096
	random_file file 4M
	sync file
	[ "$FSTYP" != simplefs ] || simplefs snapshot create "$MNT" before
	io file 'pwrite -q 0 4m'
	assert_eq "$(stat -c %b file)" 8192
}

test_out_of_inodes() {
	local inodes
	new_volume 32M -N 256
	inodes=$(free_inodes)
	assert_fails 'No space' sys create file 1 5000
	assert_eq "$(free_inodes) $(find . -name 'file*' | wc -l)" "0 $inodes"
	assert_fails 'No space' mkdir directory
	assert_fails 'No space' ln -s file1 symlink
	ln file1 link
	rm file2
	mkdir directory
}

test_names_on_a_full_volume_are_whole_or_absent() {
	local made
	new_volume 16M
	mkdir directory
	touch file
	fill_volume filler
	assert_fails 'No space' sys link file "directory/$(printf %0200d 0)" 1 5000
	made=$(find directory -type f | wc -l)
	assert_eq "$(stat -c %h file)" $((made + 1))
}

run_tests
