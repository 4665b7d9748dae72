#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Creating, linking, renaming and removing names.
. "$(dirname "$0")/lib.sh"

test_every_kind_of_file() {
	new_volume
	touch file
	mkdir directory
	ln -s file symlink
	mkfifo fifo
	mknod null c 1 3
	mknod block b 4095 1048575
	sys socket socket
	remount
	assert_eq "$(stat -c %F file directory symlink fifo null block socket | paste -sd ,)" \
		"regular empty file,directory,symbolic link,fifo,character special file,block special file,socket"
	assert_eq "$(stat -c %t:%T block)" fff:fffff
	assert_eq "$(sys entries . | awk '!/^lost/ { print $1 "=" $2 }' | sort | xargs)" \
		"..=4 .=4 block=6 directory=4 fifo=1 file=8 null=2 socket=12 symlink=10"
	echo discarded >null
	echo through >fifo &
	assert_eq "$(<fifo)" through
}

test_missing_name_just_after_mounting() {
	new_volume
	assert_fails 'No such file' stat missing
	touch present
	remount
	assert_fails 'No such file' stat missing
	test -e present
}

test_names_of_any_bytes_up_to_255() {
	local longest name
	printf -v longest %0255d 0
	new_volume
	for name in "$longest" $'\xff\xfe\x01' $'new\nline' ' ' ... a A; do echo "$name" >"$name"; done
	assert_fails 'name too long' touch "${longest}x"
	assert_fails 'name too long' stat "${longest}x"
	assert_fails 'name too long' sys rename a "${longest}x"
	remount
	for name in "$longest" $'\xff\xfe\x01' $'new\nline' ' ' ... a A; do assert_eq "$(<"$name")" "$name"; done
}

# The kernel is built with hardened usercopy, which watches short targets that live in the inode.
test_symlinks_of_every_length() {
	new_volume
	perl -e 'symlink "x" x $_, "link$_" or die "$_: $!" for 1 .. 300, 4000 .. 4095'
	assert_fails 'name too long' ln -s "$(printf %04096d 0)" overlong
	remount
	ls -l >/dev/null
	perl -e 'readlink "link$_" eq "x" x $_ && (lstat "link$_")[7] == $_ or die $_ for 1 .. 300, 4000 .. 4095'
}

test_file_takes_a_deleted_symlinks_name() {
	local blocks inodes target
	new_volume
	blocks=$(free_blocks) inodes=$(free_inodes)
	for target in short "$(printf %03000d 0)"; do
		ln -s "$target" name
		rm name
		echo contents >name
		drop_caches
		assert_eq "$(stat -c %F name) $(<name)" "regular file contents"
		rm name
	done
	eventually assert_free_blocks "$blocks"
	assert_eq "$(free_inodes)" "$inodes"
}

test_no_name_twice_after_a_deletion() {
	new_volume
	touch f{0..9}
	rm f0
	drop_caches
	touch f8
	assert_eq "$(echo f*)" "$(echo f{1..9})"
}

test_hard_links() {
	new_volume
	echo one >a
	ln a b
	echo two >>b
	assert_eq "$(stat -c '%i %h' a)" "$(stat -c %i b) 2"
	rm b
	assert_eq "$(echo ?) $(stat -c %h a)" "a 1"
	remount
	assert_eq "$(echo ?) $(stat -c %h a) $(xargs <a)" "a 1 one two"
}

# Two billion links would take days to make, so the count is forged.
test_too_many_links() {
	local links
	only_simplefs
	new_volume 8M
	mkdir directory other
	touch file
	chown $((0x4b4e494c)):$((0x4b4e494c)) file directory
	unmount_volume
	forget_volumes
	# An inode's link count comes just before its owner and group. The inode store precedes the journal.
	for links in $(grep -abo -F LINKLINK "$IMAGE" | head -n 2 | cut -d : -f 1); do forge "$DEV" $((links - 4)) feffff7f; done
	mount_volume
	ln file last
	mkdir directory/last
	assert_fails 'Too many links' ln file extra
	assert_fails 'Too many links' mkdir directory/extra
	assert_fails 'Too many links' sys rename other directory/other
	assert_eq "$(stat -c %h file directory | uniq)" 2147483647
}

test_directory_link_counts() {
	new_volume
	mkdir -p a/{x,y,z} b
	assert_eq "$(stat -c %h a b a/x | xargs)" "5 2 2"
	mv a/x b/
	rmdir a/y
	assert_eq "$(stat -c %h a b | xargs)" "3 3"
	sys rename a/z b/x
	remount
	assert_eq "$(stat -c %h a b | xargs)" "2 3"
}

test_rename_replaces_a_file_that_is_open() {
	new_volume
	echo old >target
	echo new >source
	exec 7<target
	sys rename source target
	assert_eq "$(cat target - <&7 | xargs) $(stat -L -c %h /dev/fd/7)" "new old 0"
	exec 7<&-
	test ! -e source
	ln target twin
	sys rename target twin
	assert_eq "$(echo t*)" "target twin"
}

parent_entry() { sys entries "$1" | awk '$1 == ".." { print $3 }'; }

test_rename_directories() {
	new_volume
	mkdir -p a/moved/inner b/full/entry
	touch file
	assert_fails 'not empty' sys rename a/moved b/full
	assert_fails 'not empty' rmdir b/full
	assert_fails 'Invalid argument' sys rename a a/moved/inner/a
	assert_fails 'Not a directory' sys rename a file
	assert_fails 'Is a directory' sys rename file a
	sys rename a/moved b/moved
	remount
	test -d b/moved/inner
	assert_eq "$(parent_entry b/moved)" "$(stat -c %i b)"
}

test_rename_noreplace_exchange_whiteout() {
	new_volume
	mkdir -p a/directory b
	echo one >b/one
	echo two >b/two
	assert_fails 'File exists' sys rename b/one b/two noreplace
	sys rename b/one b/first noreplace
	sys rename b/first b/two exchange
	assert_eq "$(cat b/first b/two | xargs)" "two one"
	sys rename a/directory b/two exchange
	assert_fails 'No such file' sys rename b/first b/missing exchange
	sys rename b/first b/last whiteout
	remount
	assert_eq "$(<a/directory) $(<b/last) $(stat -c %h a b | xargs)" "one two 2 3"
	assert_eq "$(parent_entry b/two)" "$(stat -c %i b)"
	assert_eq "$(sys entries a | awk '$1 == "directory" { print $2 }')" 8
	assert_eq "$(stat -c '%F %t:%T' b/first)" "character special file 0:0"
}

test_unlinked_file_lives_until_closed() {
	local blocks
	new_volume
	blocks=$(free_blocks)
	random_file "$WORK/data" 4M
	exec 7<>file
	rm file
	cat "$WORK/data" >&7
	chmod 600 /dev/fd/7
	drop_caches
	cmp "$WORK/data" /dev/fd/7
	assert "$(free_blocks) <= $blocks - 1024"
	exec 7>&-
	eventually assert_free_blocks "$blocks"
}

test_removed_directory_takes_no_names() {
	new_volume
	mkdir gone
	cd gone
	rmdir ../gone
	assert_fails 'No such file' touch file
	assert_eq "$(stat -c %h .)" 0
}

test_tmpfile() {
	local inodes
	new_volume
	inodes=$(free_inodes)
	io -T . 'pwrite -q 0 1m' fsync
	assert_eq "$(free_inodes)" "$inodes"
	io -T . 'pwrite -q -S 0x61 0 3' 'flink kept'
	remount
	assert_eq "$(<kept) $(stat -c %h kept)" "aaa 1"
}

test_setgid_directory_passes_on_its_group() {
	new_volume
	mkdir -m 2777 shared
	chgrp 1234 shared
	as_nobody sh -c 'touch shared/file && mkdir shared/directory'
	assert_eq "$(stat -c '%U %g %a' shared/file shared/directory | xargs)" "nobody 1234 644 nobody 1234 2755"
}

test_parallel_work_in_shared_and_separate_directories() {
	local worker workers=() rounds
	rounds=$(scaled 300 60)
	new_volume
	mkdir shared
	for worker in 1 2 3 4; do
		perl -e 'my ($me, $rounds) = @ARGV;
			mkdir $me or die $!;
			for (1 .. $rounds) {
				open my $file, ">", "$me/new" or die $!;
				print $file "$me.$_\n" x 500;
				close $file or die $!;
				link "$me/new", "$me/$_" or die $!;
				rename "$me/new", "shared/contended" or die $!;
				mkdir "$me/d" and rename "$me/d", "shared/$me.$_" or die $!;
			}' "$worker" "$rounds" &
		workers+=($!)
	done
	for worker in "${workers[@]}"; do wait "$worker"; done
	assert_eq "$(stat -c %h shared)" $((4 * rounds + 2))
	assert_eq "$(cat [1-4]/* | uniq -c | grep -c '^ *500 ')" $((4 * rounds))
}

run_tests
