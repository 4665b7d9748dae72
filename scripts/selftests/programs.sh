#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Real programs.
. "$(dirname "$0")/lib.sh"

SOURCE=$(kernel_source)

# One of everything that an archiver should keep.
make_varied_tree() { # DIRECTORY
	mkdir "$1"
	cp -a "$SOURCE/fs/$(scaled nls ramfs)" "$1/source"
	(
		cd "$1"
		mkdir -p empty shared/inner
		echo linked >one
		ln one shared/two
		ln -s ../one shared/symlink
		mkfifo fifo
		mknod null c 1 3
		io -f sparse 'pwrite -q 10m 5000'
		echo odd >$'odd \xff name'
		chown 1234:5678 one
		chmod 4750 one
		setfattr -n user.comment -v hello one shared
		setfacl -m u:1234:rw sparse
		setfacl -d -m g:5678:rx shared
	)
}

test_git() {
	export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_NAME=selftest GIT_{AUTHOR,COMMITTER}_EMAIL=selftest@localhost
	new_volume
	cp -r "$SOURCE/fs/$(scaled ext2 ramfs)" origin
	git -C origin init -q
	git -C origin add .
	git -C origin commit -q -m First
	git clone -q origin clone
	git -C clone mv Makefile Renamed
	git -C clone commit -q -m Second
	git -C clone gc -q --prune=now
	remount
	git -C clone fsck --strict --full
	assert_eq "$(git -C clone status --porcelain)$(git -C clone log --format=%s | xargs)" "Second First"
	cmp clone/Renamed origin/Makefile
}

test_sqlite_in_wal_mode() {
	local rounds writer writers=()
	rounds=$(scaled 40 10)
	new_volume
	sqlite3 db 'PRAGMA journal_mode = WAL; CREATE TABLE t (id INTEGER PRIMARY KEY, data BLOB)'
	for writer in 1 2; do
		for _ in $(seq "$rounds"); do
			printf '.open db\n.timeout 60000\nINSERT INTO t (data) VALUES (zeroblob(20000));\n'
		done | sqlite3 -bail &
		writers+=($!)
	done
	for writer in "${writers[@]}"; do wait "$writer"; done
	remount
	assert_eq "$(sqlite3 db 'PRAGMA journal_mode; PRAGMA integrity_check; SELECT count(*) FROM t' | xargs)" \
		"wal ok $((2 * rounds))"
}

test_parallel_c_build() {
	new_volume
	cp "$SOURCE"/{scripts/unifdef.c,usr/gen_init_cpio.c} .
	TMPDIR=$MNT make -s -j 2 unifdef gen_init_cpio
	remount
	make -q unifdef gen_init_cpio
	assert_eq "$(printf '#ifdef A\nyes\n#else\nno\n#endif\n' | ./unifdef -DA || :)" yes
	assert_eq "$(echo 'dir /made 755 0 0' | ./gen_init_cpio - | cpio --quiet -t)" made
}

test_rsync_twice_changes_nothing() {
	make_varied_tree "$WORK/tree"
	new_volume
	# Otherwise rsync leaves a directory's time alone if it is in the right second already.
	rsync -aHAX --modify-window=-1 "$WORK/tree/" copy/
	remount
	assert_eq "$(rsync -aHAX --modify-window=-1 --checksum --itemize-changes "$WORK/tree/" copy/)" ""
	assert_same_tree "$WORK/tree" copy
}

test_tar() {
	local options=(--format=posix --xattrs --xattrs-include='*' --acls --sparse --numeric-owner)
	new_volume
	make_varied_tree tree
	mkdir unpacked
	tar "${options[@]}" -cf tree.tar -C tree .
	tar "${options[@]}" -xf tree.tar -C unpacked
	remount
	assert_same_tree tree unpacked
}

mount_overlay() {
	mount -t overlay -o "lowerdir=$WORK/lower,upperdir=$MNT/upper,workdir=$MNT/work,redirect_dir=on,index=on,xino=off" \
		overlay "$WORK/merged"
	cd "$WORK/merged"
}

test_upper_layer_of_overlayfs() {
	mkdir -p merged lower/{moved,replaced}
	for file in deleted renamed changed moved/inner replaced/hidden; do echo "$file" >"lower/$file"; done
	new_volume
	mkdir upper work
	mount_overlay
	rm -r deleted replaced
	mkdir replaced
	mv renamed new-name
	sys rename moved new-place
	echo more >>changed
	cd /
	umount "$WORK/merged"
	remount
	mount_overlay
	assert_eq "$(find . -mindepth 1 -printf '%P\n' | sort | xargs)" "changed new-name new-place new-place/inner replaced"
	assert_eq "$(cat changed new-name | xargs)" "changed more renamed"
	cd /
	umount "$WORK/merged"
}

run_tests
