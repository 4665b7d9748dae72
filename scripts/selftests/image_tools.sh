#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# The image tools beside the module: each reads what the other wrote, and neither disturbs the other.
. "$(dirname "$0")/lib.sh"

# One of everything that packing keeps, in $WORK/tree.
make_tree() (
	only_simplefs
	mkdir -p "$WORK"/tree/{many,shared,a/b}
	cd "$WORK/tree"
	touch many/{1..300} $'not\xffutf8' "$(printf %0255d 0)"
	random_file a/large 3M
	echo short >a/b/short
	ln a/b/short linked
	ln -s a/b/short relative
	ln -s "$(printf %04000d 0)" long
	mkfifo fifo
	mknod null c 1 3
	mknod disk b 259 70000
	echo middle | dd of=sparse bs=1M seek=5 status=none
	truncate -s 9M sparse
	chown -h 4000000000:123456 linked relative
	chmod 4751 a/large
	setfattr -n user.binary -v 0x610a6200ff linked
	setfattr -h -n trusted.on_link -v yes relative
	setfacl -m u:10:rw a/large
	setfacl -d -m g:20:rx shared
	touch -d '1960-01-02 03:04:05.25' fifo
)

attach() { DEV=$(losetup --find --show "$1") && echo "$DEV" >>"$STATE/volumes"; }

assert_mounts_as_tree() {
	mount_volume
	assert_same_tree "$WORK/tree" "$MNT"
	assert_eq "$(stat -c %i linked)" "$(stat -c %i a/b/short)"
	assert "$(stat -c %b sparse) <= 16"
	assert_eq "$(extents a/large | wc -w)" 1
	assert_match "$(getfacl -n shared)" 'default:group:20:r-x'
	rm -r many
	echo more >>linked
}

test_packed_directory_sized_to_fit() {
	make_tree
	mkfs.simplefs -q -d tree packed.img
	attach packed.img
	assert_mounts_as_tree
}

test_archive_packed_onto_a_dirty_device() {
	make_tree
	new_device 16M
	random_file "$DEV" 16M
	tar -C tree --format=pax --xattrs --acls --numeric-owner --sparse -c . | gzip -1 | format -K --tar -
	assert_mounts_as_tree
}

test_packed_source_code() {
	only_simplefs
	cp -r "$TOP/src" "$TOP/scripts" .
	new_device 32M
	format -d src
	simplefs put "$DEV" scripts /more
	mount_volume
	assert_same_tree "$WORK/scripts" more
	diff -r -x more "$WORK/src" .
}

test_extract_reads_what_the_module_left_in_its_journal() {
	local before
	make_tree
	new_volume 32M
	cp -a "$WORK/tree" copy
	sync -f .
	sys shutdown .
	allow_kernel_messages
	unmount_volume
	before=$(cksum <"$IMAGE")
	simplefs extract "$IMAGE" out copy
	assert_same_tree tree out/copy
	assert_eq "$(cksum <"$IMAGE")" "$before"
}

test_writers_refuse_an_image_in_use() {
	only_simplefs
	echo data >file
	new_volume 16M -L busy
	assert_fails "mounted on $MNT" simplefs put "$IMAGE" "$WORK/file"
	assert_fails "mounted on $MNT" simplefs put "$DEV" "$WORK/file"
	assert_fails "mounted on $MNT" simplefs snapshot create "$IMAGE" name
	assert_match "$(simplefs probe "$DEV")" 'ID_FS_LABEL=busy'
	unmount_volume
	ln "$IMAGE" other_name
	assert_fails "attached to $DEV" simplefs put other_name file
	assert_fails "attached to $DEV" mkfs.simplefs -f "$IMAGE"
	simplefs put "$DEV" file
	mount_volume
	assert_eq "$(ls)" file
}

test_mkfs_refuses_devices_that_will_not_do() {
	only_simplefs
	new_device 16M
	assert_fails 'holds only 16 MiB' mkfs.simplefs "$DEV" 17M
	mkswap -q "$DEV"
	assert_fails 'swap.*-f' mkfs.simplefs "$DEV"
	swapon "$DEV"
	assert_fails 'busy' mkfs.simplefs -f "$DEV"
	swapoff "$DEV"
	# Only blkid knows this one.
	new_device 16M
	mkfs.minix "$DEV"
	assert_fails 'minix.*-f' mkfs.simplefs "$DEV"
	new_device 16M --read-only
	assert_fails 'read-only' mkfs.simplefs "$DEV"
	assert_fails 'no such device' mkfs.simplefs /dev/mistyped 1M
}

test_mkfs_discards_unless_told_not_to() {
	local before
	only_simplefs
	new_device 32M
	before=$(disk_counter discarded_sectors)
	format -K
	assert_eq "$(disk_counter discarded_sectors)" "$before"
	format -f
	assert "$(disk_counter discarded_sectors) - $before == 65536"
}

test_a_volume_smaller_than_its_device() {
	only_simplefs
	new_device 32M
	echo beyond | dd of="$DEV" bs=1M seek=31 status=none
	mkfs.simplefs -q "$DEV" 8M
	assert_eq "$(dd if="$DEV" bs=1M skip=31 status=none | head -c 6)" beyond
	check_volume
	mount_volume
	assert "$(stat -f -c %b .) <= 2048"
}

test_a_partition_formatted_by_its_offset() {
	local outside
	make_tree
	new_device 32M
	random_file "$DEV" 32M
	printf 'label: gpt\n1M,16M\n17M,8M\n' | sfdisk -q --no-reread --no-tell-kernel "$DEV"
	outside=$({ head -c 1M "$DEV" && tail -c 15M "$DEV"; } | cksum)
	mkfs.simplefs -q -d tree --offset 1M "$DEV"
	assert_eq "$({ head -c 1M "$DEV" && tail -c 15M "$DEV"; } | cksum)" "$outside"
	DEV=$(losetup --find --show --offset 1M --sizelimit 16M "$DEV")
	echo "$DEV" >>"$STATE/volumes"
	assert_mounts_as_tree
}

test_diff_agrees_mounted_and_unmounted() {
	local expected mounts
	only_simplefs
	new_volume 32M
	mkdir dir covered
	for name in same renamed dir/quiet mode; do echo old >"$name"; done
	simplefs snapshot create . first
	touch -r dir/quiet "$WORK/time"
	echo new | dd of=dir/quiet conv=notrunc status=none
	touch -r "$WORK/time" dir/quiet
	mv renamed dir/moved
	chmod 600 mode
	mount -t tmpfs none covered
	touch covered/foreign
	expected=$'added   /dir/moved\nchanged /dir/quiet\nchanged /mode\nremoved /renamed'
	mounts=$(</proc/self/mounts)
	assert_eq "$(simplefs snapshot diff dir first)" "$expected"
	assert_eq "$(</proc/self/mounts)" "$mounts"
	umount covered
	simplefs snapshot create . second
	assert_eq "$(simplefs snapshot diff . first second)" "$expected"
	allow_kernel_messages
	assert_fails 'no snapshot' simplefs snapshot diff . unknown
	unmount_volume
	assert_eq "$(simplefs snapshot diff "$DEV" first second)" "$expected"
}

run_tests
