# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Turns the output of other projects' test programs into count lines.
# shellcheck source=lab/check.sh
. check.sh

# verdict NAME STATUS PASSES SKIPS: with any other counts than these, the program has failed.
verdict() {
	if [ "$2 $passed $skipped $failed" != "0 $3 $4 0" ]; then
		cat /tmp/output
		echo "# $1 exited with $2; it must pass $3 cases and skip $4"
		[ "$failed" != 0 ] || failed=1
	fi
	count "$1"
}

lines() { grep -cE "$1" /tmp/output || true; }

# gtest PROGRAM PASSES [SKIPS SKIPPABLE]: only cases that match SKIPPABLE may skip.
gtest() {
	local status=0
	"/with/$1" >/tmp/output 2>&1 || status=$?
	passed=$(lines '^\[       OK \]')
	failed=$(lines '^\[  FAILED  \] .* ms\)$')
	skipped=$(lines "^\\[  SKIPPED \\] ${4:-}.* ms\\)$")
	verdict "$1" $status "$2" "${3:-0}"
}

# kselftest PROGRAM PASSES
kselftest() {
	local status=0
	"$1" >/tmp/output 2>&1 || status=$?
	skipped=$(lines '^ok .*# SKIP')
	passed=$(($(lines '^ok ') - skipped))
	failed=$(lines '^not ok ')
	verdict "$1" $status "$2" 0
}
