# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Devices, volumes and checks for tests that run in the guest. Sourced on the host, it runs the
# script again under vm/run. See README.md.
#
# After every case: a volume that is still mounted must look the same after a remount; everything
# is unmounted; fsck must find each formatted volume clean; the kernel must have logged no warning.

# shellcheck source=scripts/selftests/ktap.sh
. "$(dirname "${BASH_SOURCE[0]}")/ktap.sh"

read -r kernel_arguments </proc/cmdline
if [[ " $kernel_arguments " != *" vm.guest=1 "* ]]; then
	read -ra guest_options < <(sed -n 's/^# guest: //p' "$0")
	only_kernel=$(sed -n 's/^# kernel: //p' "$0")
	[ "$FSTYP" = simplefs ] || guest_options+=(--no-module)
	exec "$TOP/vm/run" --kernel "${only_kernel:-$KERNEL}" --timeout 0 --env "FSTYP=$FSTYP" "${guest_options[@]}" \
		-- "$(readlink -f "$0")" "$@" </dev/null
fi

export TMPDIR=/dev/shm
MNT=/run/selftest/mnt
mkdir -p $MNT
PATH=$PATH:$SELFTESTS/bin

# Seconds that one case may take. A script may raise it after sourcing this file.
TIME_LIMIT=$(scaled 300 900)

### Devices and volumes

# Sets IMAGE to a new sparse file in the guest's memory, and DEV to a loop device on it.
new_device() { # SIZE [LOSETUP-OPTION]...
	IMAGE=$WORK/disk$((++device_count)).img
	truncate -s "$1" "$IMAGE"
	DEV=$(losetup --find --show "${@:2}" "$IMAGE")
}

# The volumes that this case goes on to format overwrite in place, and do direct I/O with no copy.
without_checksums() { features=(-O ^checksums); }

# Adds the case NAME_without_checksums for each NAME.
also_without_checksums() { # NAME...
	local name
	for name; do
		eval "test_${name}_without_checksums() { only_simplefs; without_checksums; test_$name; }"
		generated_cases+=("${name}_without_checksums")
	done
}

# Formats DEV, and has fsck check it when the case ends.
format() { # [MKFS-OPTION]...
	case $FSTYP in
	simplefs) mkfs.simplefs -q "${features[@]}" "$@" "$DEV" ;;
	ext4) mkfs.ext4 -q -F -b 4096 -m 0 -E lazy_itable_init=1,lazy_journal_init=1 "$@" "$DEV" ;;
	*) fail "FSTYP is simplefs or ext4, not $FSTYP" ;;
	esac
	echo "$DEV" >>"$STATE/volumes"
}

# For a case that leaves its volumes damaged on purpose.
forget_volumes() { : >"$STATE/volumes"; }

# Mounts DEV on MNT and goes there.
mount_volume() { # [MOUNT-OPTION]...
	mount -t "$FSTYP" "$@" "$DEV" $MNT
	cd $MNT || return
}

unmount_volume() {
	cd "$WORK" && umount $MNT
}

new_volume() { # [SIZE [MKFS-OPTION]...]
	new_device "${1:-128M}"
	format "${@:2}"
	mount_volume
}

remount() { # [MOUNT-OPTION]...
	unmount_volume
	mount_volume "$@"
}

check_volume() { # [DEVICE]
	local output
	output=$("fsck.$FSTYP" -n -f "${1:-$DEV}" 2>&1) || fail "fsck.$FSTYP -n -f ${1:-$DEV}: status $?"$'\n'"$output"
}

# Stops all writing at once, as a power cut would, and mounts again. What was not synced is lost.
crash_and_recover() {
	sys shutdown $MNT
	allow_kernel_messages
	remount
}

is_mounted() { [[ $(</proc/self/mounts) == *" $1 "* ]]; }

### Disks that fail or stand still

# Formats a device-mapper device over LOOP, which is sound until `divert`, and mounts it. Sets
# SECTORS, and the first sectors of two regions: JOURNAL and DATA.
new_mapped_volume() { # SIZE [MOUNT-OPTION]...
	only_simplefs
	new_device "$1"
	format
	LOOP=$DEV SECTORS=$(blockdev --getsz "$DEV") DEV=/dev/mapper/mapped
	JOURNAL=$((8 * $(region_start journal))) DATA=$((8 * $(region_start data)))
	dmsetup create mapped --table "0 $SECTORS linear $LOOP 0"
	dmsetup mknodes
	defer restore_disk
	mount_volume "${@:2}"
}

region_start() { # NAME
	simplefs info --json "$IMAGE" 2>/dev/null |
		awk -v name="\"name\": \"$1\"" 'index($0, name) { getline; print $2 + 0 }'
}

# Makes the sectors from START up to END behave so, without telling the filesystem.
divert() { # fail_reads|fail_writes|hold_writes START END
	local target
	case $1 in
	fail_reads) target="flakey $LOOP $2 0 1 1 error_reads" ;;
	fail_writes) target="flakey $LOOP $2 0 1 1 error_writes" ;;
	# For an hour, or until the table changes. Discards count as writes, and flushes go through.
	hold_writes) target="delay $LOOP $2 0 $LOOP $2 3600000 $LOOP $2 0" ;;
	esac
	{
		(($2 == 0)) || echo "0 $2 linear $LOOP 0"
		echo "$2 $(($3 - $2)) $target"
		(($3 == SECTORS)) || echo "$3 $((SECTORS - $3)) linear $LOOP $3"
	} | dmsetup load mapped
	dmsetup resume --nolockfs mapped
}

restore_disk() {
	dmsetup load mapped --table "0 $SECTORS linear $LOOP 0"
	dmsetup resume --nolockfs mapped
}

has_held_writes() { [[ $(dmsetup status mapped) =~ delay\ [0-9]+\ [1-9] ]]; }

has_ended() { ! kill -0 "$1" 2>/dev/null; }

# Fails, and does not hang, if COMMAND waits for something that the case is holding up.
without_waiting() { # COMMAND...
	"$@" &
	eventually has_ended $! || fail "still waiting: $*" || return
	wait $!
}

### Looking at volumes

drop_caches() { sync && echo 3 >/proc/sys/vm/drop_caches; }

free_blocks() { sync -f $MNT && stat -f -c %f $MNT; }

free_inodes() { sync -f $MNT && stat -f -c %d $MNT; }

# Use with `eventually`: freeing may wait for a commit.
assert_free_blocks() { # EXPECTED [SLACK]
	local free
	free=$(free_blocks)
	assert "$free >= $1 - ${2:-0} && $free <= $1 + ${2:-0}"
}

# One of DEV's counters since it was attached.
disk_counter() { # reads|read_sectors|writes|written_sectors|discarded_sectors|flushes
	local -A column=([reads]=0 [read_sectors]=2 [writes]=4 [written_sectors]=6 [discarded_sectors]=13 [flushes]=15)
	local counters
	read -ra counters <"/sys/dev/block/$(stat -L -c %Hr:%Lr "$DEV")/stat"
	echo "${counters[${column[$1]}]}"
}

# A file of random bytes, quickly even under emulation.
random_file() { # PATH SIZE
	sys random "$1" "$(numfmt --from=iec "$2")"
}

# "FIRST..LAST:FLAGS ..." in sectors, for each extent that FIEMAP reports.
extents() { io -r "$1" 'fiemap -v' | awk '/0x/ { gsub(/[][]/, "", $2); print $2 $NF }' | xargs; }

# The byte of the device that holds a byte of a file.
address_of() { # FILE OFFSET
	io -r "$1" 'fiemap -v' | awk -F '[][.: ]+' -v sector=$(($2 / 512)) -v rest=$(($2 % 512)) \
		'/0x/ && $3 <= sector && sector <= $4 { print ($5 + sector - $3) * 512 + rest }'
}

# Flips a bit at OFFSET of each file, behind the filesystem's back.
damage() { # OFFSET FILE...
	local file address addresses=()
	sync
	for file in "${@:2}"; do addresses+=("$(address_of "$file" "$1")"); done
	unmount_volume
	for address in "${addresses[@]}"; do sys flip "$IMAGE" "$address"; done
	mount_volume
	allow_kernel_messages
}

# Writes FILE until the volume has no room, and leaves it there.
fill_volume() { # FILE
	assert_fails 'No space left' dd if=/dev/zero of="$1" bs=1M status=none
	sync -f $MNT
	assert_fails 'No space left' dd if=/dev/zero of="$1" bs=4K oflag=append conv=notrunc status=none
}

assert_zeros() { # FILE OFFSET LENGTH
	cmp -i "$2:0" -n "$3" "$1" /dev/zero
}

# Compares names, contents, modes, owners, link counts, modification times and attributes.
assert_same_tree() { diff <(manifest --portable "$1" || echo failed) <(manifest --portable "$2"); }

snapshot() { simplefs snapshot "$1" $MNT "${@:2}"; }

# Mounts it on $WORK/NAME.
mount_snapshot() {
	mkdir -p "$WORK/$1"
	mount -t simplefs -o "ro,snapshot=$1" "$DEV" "$WORK/$1"
}

# Runs pjdfstest in the present directory.
assert_pjdfstest() { # SUMMARY MAY-REMOUNT [PATTERN]
	sed "s/^allow_remount.*/allow_remount = $2/" "$SELFTESTS/pjdfstest.toml" >"$WORK/pjdfstest.toml"
	pjdfstest -c "$WORK/pjdfstest.toml" -p "$PWD" -s "$WORK" "${@:3}" >"$WORK/report" 2>&1 || :
	note "$(tail -n 1 "$WORK/report")"
	grep -A 2 FAILED "$WORK/report" || :
	assert_match "$(tail -n 1 "$WORK/report")" " 0 failed, $1"
}

as_nobody() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }

# Runs xfs_io commands on one file. xfs_io reports some failures only in words.
io() { # [XFS_IO-FLAG]... FILE COMMAND...
	local arguments=() command status=0 errors=$STATE/io.$BASHPID
	while [[ $1 == -* ]]; do arguments+=("$1") && shift; done
	for command in "${@:2}"; do arguments+=(-c "$command"); done
	xfs_io "${arguments[@]}" "$1" 2>"$errors" || status=$?
	[ ! -s "$errors" ] || fail "$(<"$errors")" || return
	return $status
}

### The kernel log

# For a case that provokes error messages. An oops, WARN, lockdep or KASAN report still fails it.
allow_kernel_messages() { : >"$STATE/noisy"; }

assert_logged() { # EXTENDED-REGEX
	allow_kernel_messages
	assert_match "$(dmesg)" "$1"
}

# The reason goes to the kernel log or, with the newer mount calls, to mount's own output.
assert_mount_fails() { # EXTENDED-REGEX [MOUNT-OPTION]...
	local output
	check_kernel_log
	allow_kernel_messages
	mkdir -p "$WORK/refused"
	if output=$(mount -t "$FSTYP" "${@:2}" "$DEV" "$WORK/refused" 2>&1); then fail "mounted with: ${*:2}"; fi
	assert_match "$output $(dmesg --notime)" "$1"
}

check_kernel_log() {
	local line log complaints=
	# A busy host upsets the guest's clocks, and a loop device on tmpfs leaves zeroing to its caller.
	local harmless='hrtimer|clocksource|tsc|TSC|sched: |workqueue: .* hogged|not supported error.*WRITE_ZEROES'
	# Later kernels warn that they left out notices, when loop devices come and go quickly.
	harmless+='|set_capacity_and_notify: .* suppressed'
	# A message with no newline, such as iomap's about writeback, stays unseen until another follows.
	echo '<7>selftest: reading the log' >/dev/kmsg
	log=$(dmesg --raw) || return
	dmesg --clear
	! grep -E -A 40 -f "$TOP/vm/kernel-faults" <<<"$log" || return
	[ ! -e "$STATE/noisy" ] || return 0
	while read -r line; do
		[[ $line != \<[0-4]\>* || $line =~ $harmless ]] || complaints+=$line$'\n'
	done <<<"$log"
	[ -z "$complaints" ] || fail "the kernel complained:"$'\n'"$complaints"
}

# Needs the guest option --append kmemleak=on. An object counts as leaked once two scans have found
# it unchanged, and is five seconds old.
assert_no_leaks() {
	local kmemleak=/sys/kernel/debug/kmemleak
	[ "$KERNEL" = debug ] || return 0
	echo scan >$kmemleak
	sleep 5
	echo scan >$kmemleak
	assert_eq "$(<$kmemleak)" ""
}

### Around each case

# A task stuck in the kernel cannot be killed, so the whole guest goes, after logging what is stuck.
watchdog() {
	read -r -t "$TIME_LIMIT" _ <>"$STATE/never"
	note "no result after $TIME_LIMIT s; stopping the guest"
	tail -n 20 "$STATE/output" | sed 's/^/# /' >&3
	echo w >/proc/sysrq-trigger
	echo l >/proc/sysrq-trigger
	echo o >/proc/sysrq-trigger
}

before_case() {
	device_count=0
	mkfifo "$STATE/never"
	watchdog &
	watchdog_pid=$!
	disown
}

after_passing_case() {
	is_mounted $MNT || return 0
	manifest $MNT >"$STATE/before"
	remount
	manifest $MNT >"$STATE/after"
	diff "$STATE/before" "$STATE/after" || fail "the volume changed across a remount"
}

unmount_everything() {
	local directory directories=()
	while read -r _ directory _; do
		[[ $directory != "$WORK"/* && $directory != "$MNT"* ]] || directories=("$directory" "${directories[@]}")
	done </proc/self/mounts
	[ ${#directories[@]} = 0 ] || umount "${directories[@]}" || { umount --lazy --quiet "${directories[@]}"; false; }
}

clean_up_case() {
	local status=0 volume
	[[ $(</proc/swaps) != */* ]] || swapoff --all
	unmount_everything || status=1
	! compgen -G '/sys/block/dm-*' >/dev/null || dmsetup remove_all --force
	if [ -e "$STATE/volumes" ]; then
		while read -r volume; do check_volume "$volume" || status=1; done <"$STATE/volumes"
	fi
	losetup --detach-all
	check_kernel_log || status=1
	kill "$watchdog_pid"
	return $status
}

dmesg --clear
