#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Boots a guest whose root is simplefs, with the module loaded from the initramfs.
# guest: none
. "$(dirname "$0")/ktap.sh"

guest() {
	# shellcheck disable=SC2046 # an optional flag
	"$TOP/vm/run" --kernel "$KERNEL" --timeout 300 $([ "$FSTYP" = simplefs ] || echo --no-module) --disk root.img "$@"
}

test_boot_write_and_boot_again() {
	truncate -s 64M root.img
	# Static busybox, and bash with its libraries so that the dynamic loader runs from the volume too.
	guest -- sh -ec 'mkfs -t "$0" -q /dev/vda
		mount -t "$0" /dev/vda /mnt
		mkdir /mnt/bin /mnt/dev /mnt/proc /mnt/sys
		cp /bin/busybox /bin/bash /mnt/bin/
		cp --parents $(ldd /bin/bash | grep -o "/[^ ]*") /mnt/
		chroot /mnt /bin/busybox --install -s /bin
		umount /mnt' "$FSTYP"
	guest --root "$FSTYP" -- bash -ec 'grep "^/dev/vda / " /proc/mounts; echo remembered >/note; cp /bin/bash /new; mv /new /bin/bash' >mounts
	assert_match "$(<mounts)" "^/dev/vda / $FSTYP rw"
	assert_eq "$(guest --root "$FSTYP" -- bash -c 'cat /note')" remembered
	PATH=${SIMPLEFS_BUILD:-$TOP/build}/bin:$PATH:/usr/sbin "fsck.$FSTYP" -n -f root.img
}

run_tests
