# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Progress lines and the cache, for both sides of the build root.

say() { printf 'lab: %s\n' "$*" >&2; }

die() {
	say "$@"
	exit 1
}

# A short digest of the arguments and standard input.
digest() { { printf '%s\n' "$@"; cat; } | sha256sum | cut -c1-12; }

# contents DIR: prints every file in DIR, for a digest.
contents() { find "$1" -type f -print0 | sort -z | xargs -0 cat; }

# step TITLE DURATION COMMAND...: runs COMMAND, and shows its output only if it fails.
step() {
	local title=$1 duration=$2 log
	shift 2
	say "$title (about $duration)"
	log=$(mktemp)
	# A job, because bash ignores `set -e` in a command whose status is tested.
	(set -e; "$@") >"$log" 2>&1 </dev/null &
	if ! wait $!; then
		tail -n 40 "$log" >&2
		rm -f "$log"
		die "failed: $title"
	fi
	rm -f "$log"
}

# cached DIR TITLE DURATION COMMAND...: has COMMAND fill DIR, unless it once ran to its end.
cached() {
	local dir=$1 title=$2 duration=$3
	shift 3
	[[ -e $dir/.complete ]] && return
	mkdir -p "${dir%/*}"
	(
		flock 9
		[[ -e $dir/.complete ]] && exit
		rm -rf --one-file-system "$dir"
		mkdir "$dir"
		cd "$dir" || exit
		step "$title" "$duration" "$@"
		touch .complete
	) 9>"$dir.lock"
}
