# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# redroid's steps, in two containers at once: each mounts its own binderfs and adds its devices.
# shellcheck source=lab/demo/services.sh
. services.sh

# container NAME: runs as pid 1, with mounts and a /dev of its own.
container() {
	mount -t proc proc /proc
	mount -t tmpfs tmpfs /dev
	mknod /dev/null c 1 3
	mkdir /dev/binderfs
	mount -t binder -o stats=global binder /dev/binderfs
	for device in binder hwbinder vndbinder; do
		add-device /dev/binderfs/binder-control $device
		chmod 666 /dev/binderfs/$device
		ln -s binderfs/$device /dev/$device
	done
	[ -e /dev/binderfs/binder_logs/state ]

	start_services
	touch "/tmp/$1-is-up"
	eventually [ -e /tmp/first-is-up ]
	eventually [ -e /tmp/second-is-up ]
	demo lookup call fd callback pool death
}

two_containers() {
	unshare -mipf sh -exc '. redroid.sh; container first' &
	unshare -mipf sh -exc '. redroid.sh; container second'
	wait $!
	fails demo manager # and the host's own device has heard nothing of them
}
