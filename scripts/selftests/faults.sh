# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Power cuts, failing disks, damage and stress, for the short runs here and the long ones in
# scripts/torture. Source it before lib.sh or ktap.sh. tools/testing/replay says what the workload does.

FAULTS=$(readlink -m "$(dirname "${BASH_SOURCE[0]}")/../../build/test/faults")

if [[ -z ${SIMPLEFS_NO_BUILD-}${SIMPLEFS_BUILD-} && " $(</proc/cmdline) " != *" vm.guest=1 "* ]]; then
	"$(dirname "${BASH_SOURCE[0]}")/../build-fault-driver" || exit
fi

SEED=${SEED:-1}

faults() { "$FAULTS" --seed "$SEED" "$@"; }

# Formats a small volume, so that its journal wraps and its blocks are reused. Its free blocks
# are not zeros, so that a file that shows one is caught.
# shellcheck disable=SC2154
new_image() { # PATH
	perl -e 'print "\356" x (12 << 20)' >"$1"
	PATH=$PATH:${SIMPLEFS_BUILD:-$TOP/build}/bin mkfs.simplefs -q --no-discard "${features[@]}" "$1"
}

# Fails unless ERRORS, as the driver prints them, has some and only those that PATTERN allows.
assert_errors() { # ERRORS EXTENDED-REGEX-OF-CALL:ERRNO
	assert_match "$1 " "^(($2)=[0-9]+ )+\$"
}

### On the host

guest() { "$TOP/vm/run" --kernel "$KERNEL" --timeout 1200 "$@"; }

# Records the workload under dm-log-writes. Checks two points at every flush here, with the engine,
# and at one in MOUNT-EVERY flushes in the guest, by mounting them.
replay_recorded_workload() { # STEPS MOUNT-EVERY
	local points steps mounted
	only_simplefs
	new_image base.img
	cp base.img volume.img
	truncate -s $((8 + $1))M log.img
	guest --disk volume.img --disk log.img -- sh -ec '
		dmsetup create logged --table "0 $(blockdev --getsz /dev/vda) log-writes /dev/vda /dev/vdb"
		dmsetup mknodes
		mount -t simplefs -o commit=1 /dev/mapper/logged /mnt
		"$0" --seed "$1" work /mnt --marks logged --steps "$2" >&2
		umount /mnt
		dmsetup remove logged
		cp base.img /dev/shm/point.img
		"$0" --seed "$1" replay base.img /dev/vdb --every "$3" \
			--mount "$(losetup --find --show /dev/shm/point.img)" /dev/shm/point.img
		' "$FAULTS" "$SEED" "$1" "$2" >in-guest
	read -r mounted _ <in-guest
	faults replay base.img log.img >on-host
	read -r points steps <on-host
	note "seed $SEED: $steps steps, $points points checked, $mounted of them also mounted"
	assert "$steps == 4 * $1 && $points >= 500 && $mounted > 1"
}

# Each boot recovers the volume, checks it, and goes on with the workload until it is killed.
kill_qemu_in_mid_write() { # ROUNDS
	local round line steps status
	only_simplefs
	new_image volume.img
	truncate -s 4K receipts.img
	mkfifo output
	for ((round = 1; round <= $1; round++)); do
		guest --disk volume.img --disk receipts.img --pidfile "$WORK/qemu.pid" -- sh -ec '
			"$0" --seed "$1" verify /dev/vda /dev/vdb >&2
			mount -t simplefs /dev/vda /mnt
			exec "$0" --seed "$1" work /mnt --receipts /dev/vdb --announce 60
			' "$FAULTS" "$SEED" >output 2>errors &
		read -r line <output || :
		[ "$line" != "under way" ] || kill -9 "$(<qemu.pid)"
		wait $! && status=0 || status=$?
		assert_match "$line, $status: $(<errors)" '^under way, 125: .*the guest stopped before the command ended'
		steps=$(faults verify volume.img receipts.img)
		assert "$steps >= 60 * $round"
	done
	guest --disk volume.img --disk receipts.img -- "$FAULTS" --seed "$SEED" verify /dev/vda /dev/vdb
	note "$1 kills, $steps steps"
}

### In the guest

# Sets DEV to a device-mapper device that can be made to fail, over a new volume on LOOP.
new_faulty_device() {
	only_simplefs
	allow_kernel_messages
	IMAGE=$WORK/volume.img RECEIPTS=$WORK/receipts DEV=/dev/mapper/faulty
	new_image "$IMAGE"
	truncate -s 4K "$RECEIPTS"
	read -r JOURNAL_START DATA_START < <(simplefs info --json "$IMAGE" |
		awk '/"name": "(journal|data)"/ { getline; printf "%d ", 8 * $2 } END { print "" }')
	LOOP=$(losetup --find --show "$IMAGE")
	echo "$LOOP" >>"$STATE/volumes"
	SECTORS=$(blockdev --getsz "$LOOP")
	disk_table | dmsetup create faulty
	dmsetup mknodes
}

# A flush goes to every line of a table but those of the error target. The device ends with a block
# that is not part of the volume, so failing writes to that block fails flushes and nothing else.
disk_table() { # [FAULT]
	local start=0 end=0 size=$((SECTORS + 8)) target=error
	case ${1-} in
	drop_writes | error_writes | error_reads) end=$SECTORS target="flakey $LOOP 0 0 1 1 $1" ;;
	error_flushes) start=$SECTORS end=$size target="flakey $LOOP 0 0 1 1 error_writes" ;;
	bad_inodes) end=$JOURNAL_START ;;
	bad_journal) start=$JOURNAL_START end=$DATA_START ;;
	bad_data) start=$DATA_START end=$SECTORS ;;
	esac
	((start == 0)) || echo "0 $start linear $LOOP 0"
	((start == end)) || echo "$start $((end - start)) $target"
	((end >= SECTORS)) || echo "$end $((SECTORS - end)) linear $LOOP $end"
	((end == size)) || echo "$SECTORS 8 zero"
}

# Changes how the device behaves, without telling the filesystem. With no fault it is sound.
set_disk() { # [FAULT]
	disk_table "$@" | dmsetup load faulty
	dmsetup resume --nolockfs faulty
}

# Mounts DEV, and returns once the workload, whose process id is WORKLOAD, has made some steps.
start_workload() { # [WORK-OPTION]...
	local line
	mount_volume
	cd "$WORK"
	[ -p output ] || mkfifo output
	"$FAULTS" --seed "$SEED" work "$MNT" --receipts "$RECEIPTS" --announce 20 "$@" >output &
	WORKLOAD=$!
	exec 8<output
	read -r line <&8
	assert_eq "$line" "under way"
}

# Sets ERRORS to those that the workload met.
await_workload() {
	read -r ERRORS <&8
	wait "$WORKLOAD"
}

# The module must let go of a volume in any state, and the sound device must have lost nothing.
unload_and_verify() {
	unmount_volume
	rmmod simplefs
	insmod "$SIMPLEFS_MODULE"
	set_disk
	faults verify "$DEV" "$RECEIPTS"
}

cut_power() { # ROUNDS
	local round steps
	new_faulty_device
	for ((round = 1; round <= $1; round++)); do
		start_workload
		# While the device holds all I/O, the receipts are true. Later ones will not be.
		dmsetup suspend --nolockfs faulty
		cp "$RECEIPTS" true-receipts
		kill -9 "$WORKLOAD"
		set_disk drop_writes
		assert_status 137 wait "$WORKLOAD"
		unmount_volume
		set_disk
		cp true-receipts "$RECEIPTS"
		steps=$(faults verify "$DEV" "$RECEIPTS")
	done
	note "$1 cuts, $steps steps"
}

# Every thread must meet an error. A store to a mapping fails with EFAULT, in place of SIGBUS.
fail_under_load() { # ROUNDS FAULT
	local round
	new_faulty_device
	for ((round = 1; round <= $1; round++)); do
		start_workload --on-error stop
		set_disk "$2"
		await_workload
		assert_errors "$ERRORS" '[a-z_]+:(EIO|EROFS)|store:EFAULT'
		unload_and_verify
	done
}

### On the debug kernel

tune_fault() { # failslab|fail_page_alloc|fail_make_request SETTING=VALUE...
	local setting file
	for setting in "${@:2}"; do
		file=/sys/kernel/debug/$1/${setting%=*}
		defer sh -c 'echo "$1" >"$0"' "$file" "$(<"$file")"
		echo "${setting#*=}" >"$file"
	done
}

# Lets a thread choose to fail any of its allocations, even one that could wait.
expose_allocations() {
	tune_fault failslab verbose=0 ignore-gfp-wait=N
	tune_fault fail_page_alloc verbose=0 ignore-gfp-wait=N ignore-gfp-highmem=N min-order=0
}

# A failed allocation fails one call. The volume stays writable, so the step can be done again.
starve_workload() { # STEPS
	new_faulty_device
	expose_allocations
	mount_volume
	ERRORS=$(faults work . --receipts "$RECEIPTS" --steps "$1" --starve --on-error retry)
	note "$ERRORS"
	# A store copies from a memfd, and tmpfs says ENOSPC when it cannot allocate that one's inode.
	assert_errors "$ERRORS" '[a-z_]+:ENOMEM|store:(EFAULT|ENOSPC)'
	unload_and_verify
}

# One request in 50 fails, of any kind. Each thread goes on until it has met an error.
fail_random_requests() { # ROUNDS
	local round switch
	new_faulty_device
	tune_fault fail_make_request verbose=0 probability=2 times=-1
	switch=/sys/class/block/${LOOP##*/}/make-it-fail
	defer sh -c 'echo 0 >"$0"' "$switch"
	for ((round = 1; round <= $1; round++)); do
		start_workload --on-error stop
		echo 1 >"$switch"
		await_workload
		echo 0 >"$switch"
		assert_errors "$ERRORS" '[a-z_]+:(EIO|EROFS)|store:EFAULT'
		unload_and_verify
	done
}

### Damage

mount_damaged_images() { # FIRST-SEED COUNT
	local outcomes
	only_simplefs
	allow_kernel_messages
	new_device 1M
	outcomes=$(SEED=$1 faults damaged "$2" "$DEV" "$IMAGE")
	note "$2 images from seed $1: $outcomes"
	assert_match " $outcomes" ' EUCLEAN=.* mount:E.* mounted='
}

### Stress

# Those of stress-ng's stressors that work on the files under --temp-path.
STRESSORS=(
	access chattr chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fiemap file-ioctl
	fpunch inode-flags io iomix link mknod mmap msync symlink sync-file touch utime
)
# These fail or give up if the volume is ever full: hdd, for one, takes a short write for a whole one.
STRESSORS_NEEDING_ROOM=(filename hdd rename xattr)
# Small enough that none keeps all the space to itself.
STRESS_LIMITS=(
	--chdir-dirs 64 --dentries 128 --dirdeep-inodes 200 --dir-dirs 64 --fallocate-bytes 4M --fiemap-bytes 2M
	--hdd-bytes 4M --iomix-bytes 2M --mmap-file --mmap-bytes 2M --msync-bytes 2M --sync-file-bytes 2M
)

run_stressors() { # SECONDS DIRECTORY STRESSOR...
	local stressor options=() status=0 NO_RESOURCE=3 metrics=$WORK/metrics.$3
	for stressor in "${@:3}"; do options+=("--$stressor" 1); done
	stress-ng --temp-path "$2" --timeout "$1" --verify --metrics-brief --yaml "$metrics" \
		"${options[@]}" "${STRESS_LIMITS[@]}" || status=$?
	note "operations:$(awk '/ stressor:/ { name = $NF } / bogo-ops:/ { printf " %s=%d", name, $NF }' "$metrics")"
	assert "$status == 0 || $status == $NO_RESOURCE"
}

leave_free() { fallocate -l $(($(stat -f -c '%a * %S' "$1") - 24 * 2 ** 20)) "$1/ballast"; }

# Runs them all at once on volumes that are nearly full, while a reader keeps memory full.
stress() { # SECONDS
	local scanned reader others roomy=$WORK/roomy
	new_device 256M
	format
	mkdir "$roomy"
	mount -t "$FSTYP" "$DEV" "$roomy"
	leave_free "$roomy"
	new_volume 256M
	random_file kept 1M
	cp kept "$WORK/kept"
	leave_free .
	mkdir stress
	fallocate -l "$(awk '/^MemAvailable/ { print ($2 > 200000 ? $2 - 200000 : 4) }' /proc/meminfo)K" "$WORK/ballast"
	truncate -s 1T holes
	io -r holes 'pread -q -b 1m 0 160m'
	dd if=holes of=/dev/null bs=64K skip=1G iflag=skip_bytes &
	reader=$!
	scanned=$(pages_scanned)
	run_stressors "$1" "$roomy" "${STRESSORS_NEEDING_ROOM[@]}" &
	others=$!
	run_stressors "$1" "$MNT/stress" "${STRESSORS[@]}"
	wait "$others"
	kill "$reader"
	assert_status 143 wait "$reader"
	scanned=$(($(pages_scanned) - scanned))
	note "$1 s, $scanned pages scanned by reclaim"
	assert "$scanned > 0"
	rm "$WORK/ballast" holes
	remount
	cmp kept "$WORK/kept"
	unmount_volume
	umount "$roomy"
}

pages_scanned() { awk '/^pgscan_(kswapd|direct) / { sum += $2 } END { print sum }' /proc/vmstat; }
