# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Runs a script's test_* functions and reports in KTAP; and the assertions. Safe on the host.
#
# Each case runs in a subshell, where any command that fails ends it. Its output shows only if it
# fails. `! command` never fails a case: use assert_fails. $WORK is an empty directory for the case.

set -uo pipefail
export LC_ALL=C
umask 022

SELFTESTS=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
TOP=${SELFTESTS%/scripts/selftests}
# shellcheck source=scripts/toolchain.sh
. "$TOP/scripts/toolchain.sh"

# FSTYP=ext4 runs the same cases on ext4, to tell a fault of simplefs from one of the test or the guest.
FSTYP=${FSTYP:-simplefs}
KERNEL=${SIMPLEFS_KERNEL:-${KERNEL:-standard}}
KSFT_SKIP=4
requested_cases=("$@")
generated_cases=()
# Options for mkfs.simplefs, which a case may set.
features=()

fail() {
	echo "$*" >&2
	return 1
}

skip() { # REASON
	echo "$*" >"$STATE/skip"
	exit $KSFT_SKIP
}

# A line for the report, shown even if the case passes.
note() { echo "# $*" >&3; }

only_simplefs() { [ "$FSTYP" = simplefs ] || skip "only for simplefs"; }

# The debug kernel is several times slower, so heavy cases do less there.
scaled() { # STANDARD DEBUG
	if [ "$KERNEL" = debug ]; then echo "$2"; else echo "$1"; fi
}

assert_eq() { # ACTUAL EXPECTED
	[ "$1" = "$2" ] || fail "expected: $2"$'\n'"     got: $1"
}

assert_match() { # TEXT EXTENDED-REGEX, ignoring case
	[[ ${1,,} =~ ${2,,} ]] || fail "expected to match: $2"$'\n'"              got: $1"
}

assert() { # ARITHMETIC, such as "$after >= $before"
	(($1)) || fail "false: $1"
}

assert_fails() { # EXTENDED-REGEX COMMAND...: it fails, and its output says why
	local pattern=$1 output
	shift
	if output=$("$@" 2>&1); then fail "should have failed: $*"$'\n'"$output"; else assert_match "$output" "$pattern"; fi
}

assert_status() { # STATUS COMMAND...
	local expected=$1 status=0
	shift
	"$@" || status=$?
	[ $status = "$expected" ] || fail "status $status, not $expected: $*"
}

eventually() { # COMMAND...: for what the kernel does in the background
	local give_up=$((SECONDS + 60))
	until "$@" 2>/dev/null; do
		((SECONDS < give_up)) || { "$@"; return; }
		sleep 0.2
	done
}

# Runs COMMAND when the case ends, however it ends; the last deferred runs first.
defer() { deferred=("${*@Q}" "${deferred[@]}"); }

# lib.sh replaces these.
before_case() { :; }
after_passing_case() { :; }
clean_up_case() { :; }

show_backtrace() {
	local frame
	echo "failed: $BASH_COMMAND"
	for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
		[[ ${FUNCNAME[frame]} != run_case ]] || break
		echo "  in ${FUNCNAME[frame]}, ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}"
	done
} >&2

end_case() {
	local command job
	set +e
	trap - ERR
	for job in $(jobs -pr); do kill -9 "$job"; done 2>/dev/null
	for command in "${deferred[@]}"; do eval "$command"; done
	wait 2>/dev/null
}

# Not to be called in a condition, where bash would ignore set -e all the way down.
run_case() (
	deferred=()
	trap end_case EXIT
	trap show_backtrace ERR
	shopt -s inherit_errexit
	set -eE
	cd "$WORK"
	"test_$1"
	after_passing_case
)

# Runs the cases named on the command line, or all, in the order of the file, and exits.
run_tests() {
	local cases=("${requested_cases[@]#test_}") name number=0 status failures=0 skips=0 started
	if [ ${#cases[@]} = 0 ]; then
		mapfile -t cases < <(sed -n 's/^test_\([a-z0-9_]*\)().*/\1/p' "$0")
		cases+=("${generated_cases[@]}")
	fi
	STATE=$(mktemp -d -t selftest.XXXXXX)
	WORK=$STATE/work
	chmod 755 "$STATE"
	printf 'KTAP version 1\n1..%d\n' ${#cases[@]}
	for name in "${cases[@]}"; do
		number=$((number + 1)) started=$SECONDS
		mkdir "$WORK"
		before_case 3>&1
		run_case "$name" 3>&1 >"$STATE/output" 2>&1 </dev/null
		status=$?
		[[ $status != "$KSFT_SKIP" || -e $STATE/skip ]] || status=1
		clean_up_case >>"$STATE/output" 2>&1 || status=1
		((SECONDS - started < 10)) || echo "# $name took $((SECONDS - started)) s"
		case $status in
		0) echo "ok $number $name" ;;
		"$KSFT_SKIP") echo "ok $number $name # SKIP $(<"$STATE/skip")" && skips=$((skips + 1)) ;;
		*)
			tail -n 60 "$STATE/output" | cut -c 1-300 | sed 's/^/# /'
			echo "not ok $number $name"
			failures=$((failures + 1))
			;;
		esac
		rm -rf --one-file-system "${STATE:?}"/*
	done
	rmdir "$STATE"
	echo "# Totals: pass:$((number - failures - skips)) fail:$failures skip:$skips"
	((failures == 0)) || exit 1
	((skips < number)) || exit $KSFT_SKIP
	exit 0
}
