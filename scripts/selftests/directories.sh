#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# Listing, and large directories.
. "$(dirname "$0")/lib.sh"

test_unlink_while_iterating() {
	local count
	count=$(scaled 5000 1500)
	new_volume
	mkdir many
	sys create many/file-with-a-longer-name- 1 "$count"
	assert_eq "$(perl -e 'opendir my $directory, "many" or die;
		while (defined(my $name = readdir $directory)) {
			next if $name =~ /^\./;
			unlink "many/$name" or die "$name: $!";
			$seen++;
		}
		print $seen')" "$count"
	rmdir many
}

# An NFS client resumes a listing from a position that it was given long before.
test_positions_survive_changes_and_a_remount() {
	new_volume
	mkdir list
	sys create list/old 1 600
	perl -e 'opendir my $directory, "list";
		while (my $position = telldir $directory, defined($_ = readdir $directory)) { print "$position $_\n" }' |
		grep ' old' >"$WORK/positions"
	head -n 300 "$WORK/positions" | sed 's|.* |list/|' | xargs rm
	sys create list/new 1 600
	remount
	perl -e 'opendir my $directory, "list";
		seekdir $directory, shift;
		print map "$_\n", grep /^old/, readdir $directory' -- "$(sed -n '301s/ .*//p' "$WORK/positions")" >"$WORK/rest"
	diff <(tail -n 300 "$WORK/positions" | cut -d ' ' -f 2) "$WORK/rest"
}

test_growing_and_shrinking_name_by_name() {
	new_volume
	mkdir directory
	perl -e 'sub check {
			opendir my $directory, "directory" or die $!;
			"@{[ sort grep !/^\./, readdir $directory ]}" eq "@{[ sort keys %names ]}" or die "wrong listing";
		}
		for (1 .. 120) { my $name = $_ . "x" x ($_ * 7 % 250); open F, ">directory/$name" or die $!; $names{$name} = 1; check }
		for (keys %names) { unlink "directory/$_" or die $!; delete $names{$_}; check }'
	rmdir directory
}

test_deep_tree() {
	new_volume
	perl -e 'mkdir "d" and chdir "d" or die $! for 1 .. 300'
	remount
	assert_eq "$(find d | wc -l)" 300
	rm -r d
}

test_huge_directory_has_logarithmic_lookups() {
	local count name before blocks
	count=$(scaled 100000 6000)
	new_volume 1G -N 110000
	mkdir huge
	sys create huge/name 1 "$count"
	for name in name1 "name$((count / 2))" "name$count" missing; do
		remount
		stat huge >/dev/null
		before=$(disk_counter reads)
		[ "$name" = missing ] || test -e "huge/$name"
		test ! -e huge/missing
		blocks=$(($(disk_counter reads) - before))
		assert "$blocks <= 12"
	done
	assert_eq "$(perl -e 'opendir D, "huge"; $seen{$_}++ and die "twice: $_" for readdir D; print scalar keys %seen')" $((count + 2))
	unmount_volume
}

run_tests
