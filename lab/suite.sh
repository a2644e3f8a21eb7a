# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For suites that cannot run on every kernel and driver. Each ends the suite, as one skipped case.

skip_suite() {
	echo "# $2"
	echo "$1: 0 passed, 0 failed, 1 skipped"
	exit
}

# only_ours NAME
only_ours() { [[ ${DRIVER:-ours} == ours ]] || skip_suite "$1" "only for rust_binder"; }

# needs_binderfs NAME
needs_binderfs() {
	case ${DRIVER:-}:${KERNEL:-} in
	c:stock | c:previous) skip_suite "$1" "Debian builds the C driver without binderfs" ;;
	esac
}
