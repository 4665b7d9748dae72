#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# make install, uninstall, modules_install and deb, all into temporary directories.
# guest: none
# kernel: standard
. "$(dirname "$0")/ktap.sh"

# Takes the tools as they are built already.
make_() { make -s -C "$TOP" -o tools "$@"; }

test_install_gives_working_tools_and_uninstall_removes_them() {
	local root="$WORK/sta ge/opt/fs"
	only_simplefs
	install -D /dev/null "$root/share/man/man8/other.8"
	make_ install DESTDIR="$WORK/sta ge" PREFIX=/opt/fs
	truncate -s 4M image
	PATH=$root/sbin:/usr/sbin:/sbin mkfs -t simplefs -q -L kept image
	PATH=$root/sbin:/usr/sbin:/sbin fsck -t simplefs -n "$WORK/image"
	"$root/bin/fsck.simplefs" -n image
	assert_match "$("$root/bin/simplefs" probe image)" ID_FS_LABEL_ENC=kept
	grep -F '"/opt/fs/bin/simplefs probe ' "$root/lib/udev/rules.d/69-simplefs.rules"
	grep -F '"/opt/fs/bin/simplefs" scrub'"'" "$root/lib/systemd/system/simplefs-scrub.service"
	ls "$root/lib/systemd/system/simplefs-scrub.timer"
	ls "$root"/share/man/{man5/simplefs.5,man8/{mkfs.,fsck.,}simplefs.8} "$root/share/doc/simplefs/tour.md"
	make_ uninstall DESTDIR="$WORK/sta ge" PREFIX=/opt/fs
	assert_eq "$(find "sta ge" ! -type d -printf %f)" other.8
	assert_fails 'absolute path' make_ install DESTDIR="$WORK/" PREFIX=relative
}

test_installed_module_loads_by_its_alias() {
	only_simplefs
	assert_fails 'no kernel build directory.*fuse' make_ modules_install DESTDIR="$WORK" KDIR="$WORK"
	make_ modules_install DESTDIR="$WORK" KDIR="$("$TOP/vm/kernel" standard)"
	# shellcheck disable=SC2016 # for the guest's shell
	"$TOP/vm/run" --no-module --no-build --timeout 300 --share "$WORK" -- sh -ec \
		'depmod -b "$0"; modprobe -d "$0" fs-simplefs; grep simplefs /proc/filesystems' "$WORK"
}

test_a_kernel_is_told_all_that_it_lacks() {
	only_simplefs
	mkdir kernel
	cp "$("$TOP/vm/kernel" standard)"/{.config,Makefile} kernel
	sed -i -E '/^CONFIG_(FS_IOMAP|BUFFER_HEAD)=/d; s/^(CONFIG_RUSTC_VERSION_TEXT=).*/\1"rustc 0.1"/' kernel/.config
	assert_fails 'FS_IOMAP is off.*BUFFER_HEAD is off.*Module.symvers.*Rust metadata.*install "rustc 0.1".*fuse' \
		make_ KDIR="$WORK/kernel"
	sed -i /^CONFIG_RUST=/d kernel/.config
	assert_fails 'CONFIG_RUST is off' make_ KDIR="$WORK/kernel"
}

test_packages_hold_the_tools_and_all_that_the_module_is_built_from() {
	only_simplefs
	"$TOP/scripts/build-debs" "$WORK"
	assert_match "$(dpkg-deb -f simplefs-tools_*.deb Depends)" libc6
	dpkg-deb -x simplefs-tools_*.deb root
	dpkg-deb -x simplefs-dkms_*.deb root
	root/usr/sbin/mkfs.simplefs -q image 4M
	root/usr/bin/simplefs info image
	cd root/usr/src/simplefs-*
	diff -r "$TOP/src" src
	# As DKMS does.
	XDG_CACHE_HOME=${SIMPLEFS_CACHE%/*} kernel_source_dir=$("$TOP/vm/kernel" standard) bash -ec '. ./dkms.conf
		[ -z "${BUILD_EXCLUSIVE_KERNEL-}" ]
		eval "$MAKE" LLVM=1
		ls "$BUILT_MODULE_LOCATION/$BUILT_MODULE_NAME.ko"'
}

run_tests
