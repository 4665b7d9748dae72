#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Extended attributes, ACLs, file capabilities and idmapped mounts.
. "$(dirname "$0")/lib.sh"

value() { getfattr --no-dereference --only-values -n "$2" "$1"; }

test_set_list_replace_remove() {
	local name
	new_volume
	touch file
	for name in user.a trusted.b security.c; do setfattr -n "$name" -v "old $name" file; done
	setfattr -n user.empty file
	assert_fails 'File exists' sys setxattr file user.a create
	assert_fails 'No data' sys setxattr file user.missing replace
	assert_fails 'not supported' setfattr -n unknown.a file
	printf new | sys setxattr file user.a replace
	setfattr -x security.c file
	assert_fails 'No such attribute' setfattr -x security.c file
	remount
	assert_eq "$(getfattr -d -m - file | tail -n +2 | xargs)" "trusted.b=old trusted.b user.a=new user.empty="
	assert_eq "$(as_nobody getfattr -m - file | tail -n +2 | xargs)" "user.a user.empty"
}

test_on_every_kind_of_file() {
	local file
	new_volume
	mkdir directory
	ln -s target symlink
	mkfifo fifo
	for file in directory symlink fifo .; do setfattr --no-dereference -n trusted.name -v "$file" "$file"; done
	remount
	for file in directory symlink fifo .; do assert_eq "$(value "$file" trusted.name)" "$file"; done
	assert_eq "$(readlink symlink)" target
}

test_values_up_to_64_kib() {
	local size blocks
	only_simplefs
	new_volume
	blocks=$(free_blocks)
	touch file
	for size in 1 100 4096 65536 4000 65535 10; do
		random_file "$WORK/value" "$size"
		sys setxattr file user.value <"$WORK/value"
		drop_caches
		value file user.value | cmp - "$WORK/value"
	done
	head -c 65537 /dev/zero | assert_fails 'too long' sys setxattr file user.value
	head -c 65536 /dev/zero | sys setxattr file "user.$(printf %0250d 0)"
	remount
	rm file
	eventually assert_free_blocks "$blocks"
}

test_many_on_one_file() {
	new_volume
	touch file
	{ echo '# file: file' && seq -f 'user.n%03g="v"' 1 100; } >"$WORK/dump"
	setfattr --restore="$WORK/dump"
	remount
	diff -B <(getfattr -d file) "$WORK/dump"
}

test_no_room_keeps_the_old_value() {
	new_volume 16M
	sys create file 1 200
	setfattr -n user.a -v old file*
	fill_volume filler
	assert_fails 'No space' setfattr -n user.a -v "$(printf %04000d 0)" file*
	assert_eq "$(getfattr -n user.a file* | grep -cE '^user.a="(old|0{4000})"$')" 200
}

test_acl_grants_and_follows_chmod() {
	new_volume
	echo secret >file
	chmod 600 file
	assert_fails 'Permission denied' as_nobody cat file
	setfacl -m u:nobody:r file
	remount
	assert_eq "$(as_nobody cat file) $(stat -c %a file)" "secret 640"
	chmod 600 file
	remount
	assert_fails 'Permission denied' as_nobody cat file
	assert_match "$(getfacl -c file)" 'mask::---'
	# An ACL that the mode can express is stored as the mode alone.
	setfacl --set u::rwx,g::r,o::r file
	assert_eq "$(stat -c %a file) $(getfattr -m - file)" "744 "
}

test_default_acl_is_inherited() {
	new_volume
	mkdir top
	setfacl -d -m u:nobody:rwx,o::- top
	umask 077
	mkdir top/directory
	touch top/directory/file
	mkfifo top/fifo
	io -T top 'flink top/temporary'
	remount
	assert_eq "$(stat -c %a top/directory top/directory/file top/fifo | xargs)" "770 660 660"
	assert_match "$(getfacl -c top/directory)" 'default:user:nobody:rwx'
	assert_match "$(getfacl -c top/temporary)" 'user:nobody:rwx'
	as_nobody sh -c 'echo allowed >top/directory/file'
}

test_file_capabilities() {
	new_volume
	cp /bin/cat .
	echo secret >file
	chmod 600 file
	setcap cap_dac_override+ep cat
	remount
	assert_eq "$(as_nobody ./cat file)" secret
	echo >>./cat
	assert_eq "$(getcap cat)" ""
}

test_idmapped_mount() {
	new_volume
	mkdir "$WORK/mapped" home
	chown 1000:1000 home
	sys idmap "$MNT" "$WORK/mapped" '1000 65534 1'
	cd "$WORK/mapped"
	assert_eq "$(stat -c %u home)" 65534
	as_nobody sh -ec 'cd home; touch file; mkdir directory; ln -s file link; mkfifo fifo; chmod 600 file
		setfacl -m u:65534:r file; mv file renamed'
	assert_fails 'too large' touch unmapped-owner
	cd "$MNT"
	umount "$WORK/mapped"
	assert_eq "$(stat -c %u:%g home/* | uniq)" 1000:1000
	assert_match "$(getfacl -cn home/renamed)" 'user:1000:r'
}

run_tests
