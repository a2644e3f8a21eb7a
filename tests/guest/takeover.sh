# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Each answer of binder_try_unload_builtin().
# shellcheck source=tests/guest/loading.sh
. loading.sh

STAND_IN=/sys/module/takeover/parameters

# refused ERRNO PATTERN
refused() {
	echo "-$1" >$STAND_IN/answer
	refuses "" "$2"
}

takes_over() {
	echo 0 >$STAND_IN/answer
	before=$(cat $STAND_IN/calls)
	load
	[ "$(cat $STAND_IN/calls)" = $((before + 1)) ]
	mount -t binder binder /tmp
	[ -c /tmp/binder-control ]
	umount /tmp
}

insmod /with/takeover.ko
traces >/tmp/before
try "EBUSY fails the load" refused 16 "in use"
try "EPERM fails the load" refused 1 "binder.impl=rust"
try "0 hands the filesystem over" takes_over
count takeover
