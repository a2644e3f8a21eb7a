# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# A Debian desktop that has the DKMS package: its modprobe, its udev and its Waydroid.
# shellcheck source=tests/guest/loading.sh
. loading.sh

become_debian() {
	sh /with/load-9p.sh
	mkdir /debian
	mount -t 9p -o trans=virtio,ro,cache=loose debian /debian
	mount --bind /debian/etc /etc
	mount -t overlay -o lowerdir=/debian/usr:/usr overlay /usr
	/usr/lib/systemd/systemd-udevd --daemon
}

# Busybox's shell would prefer its own.
modprobe() { /usr/sbin/modprobe "$@"; }

is_ours() { [ -e /sys/module/rust_binder ] && [ ! -e /sys/module/binder_linux ]; }

demonstrates() {
	modprobe rust_binder
	demonstration
}

anyone_may_open() {
	modprobe rust_binder
	udevadm settle
	[ "$(stat -c %a /dev/binder /dev/hwbinder /dev/vndbinder | xargs)" = "666 666 666" ]
}

answers_to_the_c_drivers_name() {
	modprobe binder_linux devices=one,two
	is_ours
	ls /dev/one /dev/two
}

loads_on_mount() {
	mount -t binder binder /debian/mnt
	is_ours
	umount /debian/mnt
}

# Prints the three devices that Waydroid settles on.
waydroid_set_up() {
	PYTHONPATH=/debian/opt/waydroid/usr/lib/waydroid python3 - <<-'END'
		import argparse, tools
		args = argparse.Namespace(vendor_type="MAINLINE", action="init", details_to_stdout=False,
		    quiet=False, verbose=False)
		tools.prep_args(args)
		tools.helpers.logging.init(args)
		tools.helpers.drivers.setupBinderNodes(args)
		print(args.BINDER_DRIVER, args.HWBINDER_DRIVER, args.VNDBINDER_DRIVER)
	END
}

# waydroid_gets PREFIX [MODPROBE_ARGUMENT...]: without arguments, Waydroid loads the module itself.
waydroid_gets() {
	prefix=$1
	shift
	[ $# = 0 ] || modprobe "$@"
	waydroid_set_up | tee -a /dev/stderr | grep -x "${prefix}binder ${prefix}hwbinder ${prefix}vndbinder"
	is_ours
	# Waydroid's container sees the device as /dev/binder.
	[ -z "$prefix" ] || ln -s "${prefix}binder" /dev/binder
	calls_work
	[ ! -e /dev/binderfs ] || { umount /dev/binderfs && rmdir /dev/binderfs; }
	find /dev -maxdepth 1 -type l -name '*binder*' -exec rm {} +
}

become_debian
try "modprobe loads it, and the demonstration passes" demonstrates
try "udev lets anyone open the devices" anyone_may_open
try "modprobe binder_linux devices=... gets it" answers_to_the_c_drivers_name
try "mount -t binder loads it" loads_on_mount
try "Waydroid loads it" waydroid_gets anbox-
try "Waydroid finds it loaded" waydroid_gets "" rust_binder
try "Waydroid finds it loaded with no devices" waydroid_gets anbox- rust_binder devices=
