# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Takes commands from the manual itself, so that a test runs what a user would type.

# documented PAGE TEXT: prints the first block of code in PAGE that contains TEXT, less each `sudo`.
documented() {
	awk -v text="$2" '
		/^```/ && inside && index(block, text) { printf "%s", block; found = 1; exit }
		/^```/ { inside = !inside; block = ""; next }
		{ block = block $0 "\n" }
		END { exit !found }
	' "/src/$1" | sed 's/\bsudo //g' || die "$1 has no block of code with '$2'"
}

# run_documented PAGE TEXT: runs that block, and stops at the first command that fails.
run_documented() {
	local commands
	commands=$(documented "$@")
	bash -exc "$commands"
}
