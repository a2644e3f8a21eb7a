# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Android's own tests of libbinder, and its thread pool against idle_timeout_ms.
# shellcheck source=lab/demo/services.sh
. services.sh
# shellcheck source=tests/guest/outside.sh
. outside.sh

IDLE_TIMEOUT=/sys/module/rust_binder/parameters/idle_timeout_ms

# Where Android has them.
ln -s /sys/kernel/debug /d
mount -t cgroup2 cgroup2 /sys/fs/cgroup && mkdir /sys/fs/cgroup/uid_0

binder_lib_test() {
	if ours; then
		gtest binderLibTest 50 6 '.*Rpc'
	else
		echo "# left out, as only Android's kernels have the priority rules: SchedPolicySet, InheritRt"
		GTEST_FILTER='-*.SchedPolicySet:*.InheritRt' gtest binderLibTest 48 6 '.*Rpc'
	fi
}

# By Android's rules only a node that asks for it inherits real time, and schd-dbg's does not.
lends_real_time() {
	LD_PRELOAD=/with/inherit-rt schd-dbg >/tmp/schd-dbg
	grep '"inheritance": "PASS"' /tmp/schd-dbg
}

withholds_real_time() {
	schd-dbg -v -i 10 >/tmp/schd-dbg
	[ "$(grep -c '^err priority_caller:99, priority:0$' /tmp/schd-dbg)" = 10 ]
}

threads_are() { [ "$(find "/proc/$1/task" -mindepth 1 -maxdepth 1 | wc -l)" = "$2" ]; }

# Two crowds are more than libbinder's limit of 15 threads, so the second needs the places of the first.
pool_breathes() {
	echo 300 >$IDLE_TIMEOUT
	start_service
	for _ in 1 2; do
		eventually threads_are $! 2 # main, and the looper that entered
		demo pool
	done
	eventually threads_are $! 2
	demo call
}

start_manager
gtest binderDriverInterfaceTest 17
binder_lib_test
gtest binderSafeInterfaceTest 17
gtest binderClearBufTest 1
gtest libbinderdebug_test 2

check_ours "it prints PASS once its node is made to ask for real time" lends_real_time
check "as it comes, its node does not ask, and gets none" withholds_real_time
count schd-dbg

check_ours "a pool grows, shrinks and grows again" pool_breathes
count idle-threads

# The check before this one has stopped servicemanager together with its own service.
hung_call_fails() { start_services && call-timeout; }
check_ours "with BINDER_SET_CALL_TIMEOUT, a call to a hung service returns an error" hung_call_fails
count call-timeout
