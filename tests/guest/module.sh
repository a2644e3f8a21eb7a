# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Loading and unloading.
# shellcheck source=tests/guest/loading.sh
. loading.sh

# makes PARAMETER DEVICE...
makes() {
	load ${1:+"$1"}
	shift
	made=$(traces | diff /tmp/before - | sed -n 's/^+ *[0-9]\+ //p' | sort -u | while read -r name; do
		[ ! -c "/dev/$name" ] || echo "$name"
	done | xargs)
	unload
	[ "$made" = "$*" ]
}

# Android's init mounts binderfs, and then links each device into /dev.
leaves_dev_to_android() {
	load misc_devices=0
	fails grep binder /proc/misc
	mount -t binder binder /tmp/mount
	for name in binder hwbinder vndbinder; do
		ln -s "/tmp/mount/$name" "/dev/$name"
		[ -c "/dev/$name" ]
	done
	calls_work
	rm /dev/binder /dev/hwbinder /dev/vndbinder
	eventually umount /tmp/mount
	unload
}

has_a_version() {
	load
	[ "$(cat /sys/module/"$(loaded)"/version)" = "$VERSION" ]
	strings /modules/rust_binder.ko | grep -xF "version=$VERSION"
	unload
}

# is_a_switch PARAMETER: it is on by default, and calls work after it has been turned off.
is_a_switch() {
	load
	parameter=/sys/module/$(loaded)/parameters/$1
	[ "$(cat "$parameter")" = Y ]
	fails tee "$parameter" <<-END
		2
	END
	echo 0 >"$parameter"
	[ "$(cat "$parameter")" = N ]
	calls_work
	unload
}

# A release may be deferred, and that must neither hold the module nor outlive it.
unloads_straight_after_a_close() {
	for _ in 1 2 3 4 5; do
		load
		true 3</dev/binder
		remove
	done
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
	fails remove 3</dev/binder
	unload
}

stays_while_mounted() {
	load
	mount -t binder binder /tmp/mount
	fails remove
	exec 3</tmp/mount/binder
	umount -l /tmp/mount
	fails remove
	exec 3<&-
	unload
}

# The C driver owns the filesystem's name where it has binderfs, and otherwise /dev/binder.
yields_to_the_c_driver() {
	insmod /modules/binder_linux.ko devices=binder
	traces >/tmp/before
	refuses devices=first,binder binder
	[ -c /dev/binder ] || grep -w binder /proc/filesystems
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
try "misc_devices=0 makes no device in /dev" makes "misc_devices=0"
try "with misc_devices=0, links into binderfs work" leaves_dev_to_android
try "with misc_devices=0, another driver may have the name" makes "misc_devices=0 devices=cpu_dma_latency"
try "the version is in modinfo and sysfs" has_a_version
try "wake_on_current_cpu can be turned off" is_a_switch wake_on_current_cpu
try "urgent_first can be turned off" is_a_switch urgent_first
try "rmmod works straight after the last close" unloads_straight_after_a_close
try "each device is a context of its own" contexts_are_separate
try "rmmod is refused while a device is open" stays_while_open
try "rmmod is refused while binderfs is in use" stays_while_mounted
try "it unloads after calls" works
try "it works when loaded again" works
if [ -e /modules/binder_linux.ko ]; then
	try "it does not load beside the C driver" yields_to_the_c_driver
else
	skip "it does not load beside the C driver" "this kernel has none"
fi
count module
