# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# A failed load frees the module even if one of its files is open. So it must never have had one.
# shellcheck source=tests/guest/sweep.sh
. sweep.sh

FOLDERS="/dev /sys/kernel/debug"

# An entry that came and went has changed the time of its folder.
# shellcheck disable=SC2086
watch_folders() { touch -d @1000 $FOLDERS; }
# shellcheck disable=SC2086
no_file_appeared() { [ "$(stat -c %Y $FOLDERS | sort -u)" = 1000 ]; }

# Holds the file open, if it appears, until /tmp/refused exists, and then uses it.
hold_open() {
	until [ -e /tmp/refused ]; do
		[ ! -e "$1" ] || { eventually test -e /tmp/refused && cat; } <"$1" || true
	done
}

name_is_taken() {
	insmod /with/builtin.ko
	traces >/tmp/before
	watch_folders
	for file in /dev/binder /dev/hwbinder /dev/vndbinder /sys/kernel/debug/binder/state; do
		(set +x && hold_open $file) &
	done
	refuses "" "another driver has the filesystem binder" || status=$?
	touch /tmp/refused
	wait
	no_file_appeared
	rmmod builtin
	traces >/tmp/before
	return "${status:-0}"
}

one_line() {
	insmod /with/builtin.ko
	load 2>/dev/null || true # the first load may taint the kernel, and say so
	dmesg -c >/dev/null
	fails load
	dmesg | sed 's/^\[[^]]*\] //' | sort -u >/tmp/lines # busybox's insmod tries twice
	rmmod builtin
	[ "$(wc -l </tmp/lines)" = 1 ]
}

round() {
	watch_folders
	if ! load devices=binder,other; then
		no_file_appeared
		nothing_is_left
		echo refused
		return
	fi
	outcome=whole
	for device in binder other; do
		if [ -e /dev/$device ]; then
			true </dev/$device
		else
			dmesg | grep -q "going on without /dev/$device: "
			outcome=without-a-device
		fi
	done
	binderfs_works
	unload
	echo $outcome
}

each_allocation_fails() {
	sweep round
	grep -q refused /tmp/outcomes
	[ "$(tail -n 1 /tmp/outcomes)" = whole ]
}

nothing_leaks() {
	# An object is reported once two scans have found it unchanged.
	echo scan >/sys/kernel/debug/kmemleak
	echo scan >/sys/kernel/debug/kmemleak
	fails grep -A 20 unreferenced /sys/kernel/debug/kmemleak
}

try "with the filesystem's name taken, no device or log appears" name_is_taken
try "and the refusal is one line" one_line
try_sweep "whichever allocation fails, the load succeeds or makes no device or log" each_allocation_fails
if [ -e /sys/kernel/debug/kmemleak ]; then
	check "and nothing leaks" nothing_leaks
else
	skip "and nothing leaks" "this kernel has no kmemleak"
fi
count refusal
