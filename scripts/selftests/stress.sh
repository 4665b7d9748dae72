#!/usr/bin/env bash
# SPDX-License-Identifier: GPL-2.0
# stress-ng's filesystem stressors at once, short of memory and of space.
# guest: --memory 512M
# kernel: debug
. "$(dirname "$0")/faults.sh"
. "$(dirname "$0")/lib.sh"

test_half_a_minute() { stress 30; }

run_tests
