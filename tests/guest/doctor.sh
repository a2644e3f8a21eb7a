# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# binderctl doctor on a running driver, whose version is VERSION. util-linux's programs are named by
# their paths, because busybox's shell would prefer its own.
# shellcheck source=tests/guest/loading.sh
. loading.sh

# says TEXT: whatever way the lines are wrapped.
says() { binderctl doctor --json | grep -F "$1"; }

# follow_advice PROGRAM: runs the command with that program which doctor gives.
follow_advice() {
	advice=$(binderctl doctor | sed -n "s/^ *\$ sudo \($1 .*\)/\1/p")
	[ "$advice" ]
	sh -c "/with/$advice"
}

shows_the_version() {
	load
	says "$(loaded) $VERSION is loaded"
}

# blocks_unloading OWNER: a binderfs is mounted at /tmp/box in the mount namespace of OWNER.
blocks_unloading() {
	fails grep /tmp/box /proc/mounts
	fails remove
	says "/tmp/box in the mount namespace of $1"
	follow_advice umount
	fails says "mount namespace"
	unload
}

names_a_process() {
	load
	background /with/unshare -m sh -c 'mount -t binder binder /tmp/box && exec /usr/bin/sleep 999'
	eventually grep -q sleep /proc/$!/comm
	blocks_unloading "sleep ($!)"
}

names_a_namespace_file() {
	load
	touch /tmp/kept
	/with/unshare --mount=/tmp/kept mount -t binder binder /tmp/box
	blocks_unloading /tmp/kept
	umount /tmp/kept
}

advises_on_priority() {
	load
	chmod 666 /dev/binder
	background /with/setpriv --reuid 1000 sh -c 'exec /usr/bin/sleep 999 </dev/binder'
	eventually says "RLIMIT_NICE keeps the handlers of sleep ($!)"
	follow_advice prlimit
	fails says RLIMIT_NICE
	stop_all
	unload
}

# older.ko is the same module with zeroes for the digits of its version.
upgrades_without_a_reboot() {
	older=$(echo "$VERSION" | tr 0-9 0)
	install -D /modules/rust_binder.ko "/lib/modules/$(uname -r)/updates/rust_binder.ko"
	/with/depmod
	insmod /with/older.ko
	mount -t binder binder /tmp/box
	says "Version $VERSION is installed, and $older is still running"
	[ "$(dash -e /with/upgrade)" = "$VERSION" ]
	fails says "is still running"
	unload
}

mkdir /tmp/box
try "it shows the module's version" shows_the_version
try "it names the process whose binderfs blocks rmmod, and the way to unmount it" names_a_process
try "likewise for a mount namespace that only a file keeps alive" names_a_namespace_file
try "it names a process that cannot inherit a negative nice value, and the cure" advises_on_priority
try "it notices a newer module, and the documented upgrade loads that" upgrades_without_a_reboot
count doctor
