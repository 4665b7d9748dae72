#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# docs/tour.md: its commands give the output that it shows, and its links lead to the source.
. "$(dirname "$0")/lib.sh"

TOUR=$TOP/docs/tour.md

test_commands_give_the_output_shown() {
	local line
	only_simplefs
	# As in the reader's shell.
	set +o pipefail
	awk '/^```/ { inside = $0 == "```console"; next } inside' "$TOUR" >"$STATE/shown"
	assert "$(grep -c '^\$ ' "$STATE/shown") > 10"
	while IFS= read -r -u 5 line; do
		[[ $line == '$ '* ]] || continue
		printf '%s\n' "$line"
		eval "${line#$ }"
	done 5<"$STATE/shown" >"$STATE/seen"
	diff -u "$STATE/shown" "$STATE/seen"
}

# A link to source is named after a function of that file.
test_functions_are_where_it_says() {
	local name file count=0
	while read -r name file; do
		grep -q "fn $name\b" "$TOP/$file" || fail "no function $name in $file"
		count=$((count + 1))
	done < <(perl -nle 'print "$1 $2" while m{\[.(\w+).\]\(\.\./(\S+?)\)}g' "$TOUR")
	assert "$count > 20"
}

run_tests
