# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Loading and unloading, in a guest where no driver is loaded yet.
# shellcheck source=lab/demo/services.sh
. services.sh

load() { insmod /modules/rust_binder.ko "$@"; }

# Every name by which a driver can be seen from outside.
traces() {
	cat /proc/filesystems /proc/misc /proc/devices
	ls /dev /sys/class/misc /sys/module /sys/kernel/debug
	ls /sys/kernel/tracing/events /sys/kernel/debug/shrinker 2>/dev/null || true
}

traces >/tmp/before
nothing_is_left() { traces | diff /tmp/before -; }

# A file is released a moment after its last user has gone.
unload() { eventually rmmod rust_binder && nothing_is_left; }

# makes PARAMETER DEVICE...
makes() {
	load ${1:+"$1"}
	shift
	made=$(traces | diff /tmp/before - | sed -n 's/^+ *[0-9]\+ //p' | while read -r name; do
		[ ! -c "/dev/$name" ] || echo "$name"
	done | sort | xargs)
	unload
	[ "$made" = "$*" ]
}

# refuses PARAMETER PATTERN: the load fails, and a log line that matches says why.
refuses() {
	dmesg -c >/dev/null
	fails load "$1"
	logged "rust_binder: .*$2"
	nothing_is_left
}

contexts_are_separate() {
	load
	(
		start_services
		background servicemanager /dev/vndbinder
		mv /dev/binder /dev/first && ln -s vndbinder /dev/binder
		eventually demo manager
		fails demo lookup
		mv /dev/first /dev/binder
		demo call
	)
	unload
}

stays_while_open() {
	load
	fails rmmod rust_binder 3</dev/binder
	unload
}

stays_while_mounted() {
	load
	mount -t binder binder /tmp/mount
	fails rmmod rust_binder
	exec 3</tmp/mount/binder
	umount -l /tmp/mount
	fails rmmod rust_binder
	exec 3<&-
	unload
}

reloads_after_traffic() {
	for _ in 1 2; do
		load
		calls_work
		unload
	done
}

# The C driver owns the filesystem's name where it has binderfs, and otherwise /dev/binder.
yields_to_the_c_driver() {
	insmod /modules/binder_linux.ko devices=binder
	traces >/tmp/before
	refuses devices=first,binder binder
	[ -c /dev/binder ] || grep -w binder /proc/filesystems
}

# One case that fails must not fail the next.
try() {
	check "$@"
	[ ! -e /sys/module/rust_binder ] || rmmod rust_binder
}

mkdir /tmp/mount
long=$(printf '%0256d' 7 | tr 0 n)

try "three devices by default" makes "" binder hwbinder vndbinder
try "devices=a,b" makes devices=a,b a b
try "in double quotes, as Waydroid passes it" makes 'devices="anbox-binder,b"' anbox-binder b
try "in single quotes" makes "devices='a,b'" a b
try "with spaces" makes 'devices=" a, b ,c "' a b c
try "with a trailing comma" makes devices=a,b, a b
try "an empty list" makes devices=
try "an empty list in quotes" makes 'devices=""'
try "a duplicate is refused" refuses devices=twice,b,twice twice
try "an overlong name is refused" refuses "devices=a,$long" nnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnn
try "a name with a slash is refused" refuses devices=a,b/c b/c
try "a name that another driver has is refused" refuses devices=a,cpu_dma_latency cpu_dma_latency
try "each device is a context of its own" contexts_are_separate
try "rmmod is refused while a device is open" stays_while_open
try "rmmod is refused while binderfs is in use" stays_while_mounted
try "it unloads after calls, and loads again" reloads_after_traffic
if [ -e /modules/binder_linux.ko ]; then
	try "it does not load beside the C driver" yields_to_the_c_driver
else
	skip "it does not load beside the C driver" "this kernel has none"
fi
count module
