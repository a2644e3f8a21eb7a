# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# binderctl on a running driver, with libbinder's calls.
# shellcheck source=lab/demo/services.sh
. services.sh

echo "user:x:1000:1000::/:/bin/sh" >>/etc/passwd
echo "user:x:1000:" >>/etc/group
mkdir /tmp/binderfs

as_user() { start-stop-daemon -S -c user -n nothing -a /usr/bin/binderctl -- "$@"; }

# says PATTERN ARGUMENT...
says() {
	local pattern=$1
	shift
	binderctl "$@" | grep -E "$pattern"
}

doctor_is_content() {
	binderctl doctor >/tmp/out
	grep -E '^ok +devices .*/dev/binder' /tmp/out
	binderctl doctor --json | grep '"works": true'
}

a_user_is_told_what_is_forbidden() {
	fails as_user doctor >/tmp/out
	grep -E '^    sudo chmod 666 /dev/binder' /tmp/out
	fails as_user waits --logs /sys/kernel/debug/binder 2>/tmp/out
	grep 'cannot read /sys/kernel/debug/binder: Permission denied' /tmp/out
}

a_user_reads_binderfs() {
	mount -t binder -o stats=global binder /tmp/binderfs
	as_user waits | grep -x 'Nobody is waiting.'
	umount /tmp/binderfs
}

a_stalled_call_is_shown() {
	start_services
	service=$!
	background demo stall
	eventually says "^\`- demo \($!\) has waited .* for demo \($service\) thread [0-9]+, code 6" waits
	says "^ *$service +demo +binder +0 +0 +1 +[0-9]+ +16 +1% +0%" top
	says "p$! -> p$service \[label=\"1 object\"" graph
	says "p$! -> p$service \[label=\"1 call, " graph
}

a_stopped_service_is_the_cause() {
	start_services
	service=$!
	kill -STOP $service
	background demo call
	eventually says "^demo \($service\) is stopped" waits
	says "^ *$service .* stopped" top
}

failures_are_followed_until_the_pipe_closes() {
	start_services
	{ binderctl failures --follow && echo ended >/tmp/status; } | grep -m 1 '1,056,768 bytes' &
	demo large
	wait $!
	eventually grep ended /tmp/status
}

top_counts_calls() {
	start_services
	service=$!
	# One process, since starting one can take longer than top's interval.
	set +x
	# shellcheck disable=SC2046 # a list of steps
	background demo $(yes call | head -n 50000) >/dev/null
	eventually says "^ *$service +demo +binder +[1-9]" top
}

# Leaves the service's pid in $service, and in $client that of a client which takes these steps.
start_client() {
	start_services
	service=$!
	background demo "$@"
	client=$!
}

a_call_in_flight_is_named() {
	start_client stall
	eventually says "for demo \($service\) thread [0-9]+, code 6 \(lab.IDemo.stall, service demo\)$" waits --aidl /with
	says "thread [0-9]+ \(handler\) is sleeping in .*pause" waits
	says "p$client -> p$service .*lab.IDemo.stall" graph --aidl /with
	says "code 6$" waits --passive
	says "has had 1 call for " waits --min-age 1000
}

a_secret_call_is_not_read() {
	start_client stall-secret
	eventually says "for demo \($service\) thread [0-9]+, code 6 \(service demo\)$" waits
}

a_process_is_named_by_its_command_line() {
	start_services
	cp /with/demo /tmp/a.name.of.more.than.15.bytes
	chmod 666 /dev/binder
	background start-stop-daemon -S -c user -n nothing -a /tmp/a.name.of.more.than.15.bytes -- stall
	eventually says "^\`- a.name.of.more.than.15.bytes \($!, uid 1000\) has waited" waits
	chmod 600 /dev/binder
}

a_hidl_call_is_named() {
	background hidl serve
	service=$!
	eventually hidl find
	# The loop ends with the service.
	background sh -c 'while hidl nap; do :; done'
	eventually says "for hidl \($service\).*, code 5 \(lab.echo@1.0::IEcho\)$" waits
	kill -STOP $service
	background hidl string
	eventually says "hidl \($!\) has waited .*, HIDL_PING$" waits
}

the_holder_of_a_mutex_is_the_cause() {
	start_client log
	eventually says "is sleeping in .*pipe_write" waits
	holder=$(binderctl waits | sed -n 's/.* thread \([0-9]*\) .*pipe_write.*/\1/p')
	background demo log
	eventually says "is sleeping in .*futex.*, probably for a lock that thread $holder holds" waits
	says "^The cause is in thread $holder:" waits
}

a_hung_servicemanager_does_not_hang_the_tool() {
	start_manager
	manager=$!
	start_service
	background demo stall
	eventually says 'service demo' waits
	kill -STOP $manager
	timeout 60 binderctl waits >/tmp/out 2>/tmp/notes
	grep 'code 6 (lab.IDemo)$' /tmp/out
	grep "servicemanager ($manager) does not answer" /tmp/notes
}

a_service_without_a_pool_is_told_so() {
	start_manager
	background demo serve-without-pool
	service=$!
	eventually demo oneway oneway
	eventually says "^demo \($service\) has no thread pool, and holds up 2 oneway calls" waits
}

the_child_of_a_killed_service_is_named() {
	start_manager
	background demo fork serve
	service=$!
	eventually demo lookup
	child=$(grep -sl "^PPid:.$service$" /proc/[0-9]*/status | cut -d/ -f3)
	running="$child $running"
	background demo stall
	eventually says 'has not answered' waits
	kill -9 $service
	eventually says "^(demo \($service\)|process $service) has exited" waits
	says "^demo \($child\) keeps its fd of the device open" waits
	fails demo call
	says "the receiver has exited. demo \($child\) keeps its fd" failures
}

a_leak_is_at_the_top_of_show() {
	start_client leak pause
	eventually says "^ +301 demo \($service\) +binder +demo$" show $client
	binderctl show $service | grep -A 2 '^Others hold 302 handles' | grep -E "^ +301 demo \($client\)"
	says "^ *[0-9]+ handler +binder +S .* idle$" show $service
}

a_snapshot_keeps_the_names() {
	start_client stall
	eventually says 'has not answered' waits
	binderctl snapshot >/tmp/binder.txt
	stop_all
	says "demo \($client\) has waited .* \(lab.IDemo.stall, service demo\)$" waits --logs /tmp/binder.txt --aidl /with
	says "is sleeping in .*pause" waits --logs - </tmp/binder.txt
}

instances() { ls /sys/kernel/tracing/instances; }

# watch OUTPUT ARGUMENT...: starts `binderctl calls`, and leaves its pid in $watcher.
watch() {
	local output=$1
	shift
	background binderctl calls --duration 1000 "$@" >"$output"
	watcher=$!
	eventually grep -qx 1 "/sys/kernel/tracing/instances/binderctl-$watcher/events/binder/binder_return/enable"
	eventually grep -qx 1 "/sys/kernel/tracing/instances/binderctl-$watcher/tracing_on"
}

calls_are_added_up_by_method() {
	start_services
	service=$!
	watch /tmp/out --aidl /with --sort handler --pid $service
	table=$watcher
	watch /tmp/json --json --pid $service
	demo slow large
	kill $table $watcher
	wait $table
	wait $watcher
	cat /tmp/out
	sed -n 2p /tmp/out | grep -E "^demo \([0-9]+\) +demo \($service\) +lab.IDemo.loadPhotos +[0-9.]+ +80 +0 .* ([789][0-9]{2}ms|[0-9.]+s)$"
	grep -E 'lab.IDemo.echo +[0-9.]+ +0 +1 +- +- +- +-$' /tmp/out
	grep -E '^25[3-9] calls in .* s, 0 events lost.$' /tmp/out
	tr -d ' \n' </tmp/json | grep '"bytes":9000,"calls":250,'
	[ -z "$(instances)" ]
}

lost_events_are_counted() {
	start_services
	watch /tmp/out --buffer 4
	kill -STOP $watcher
	demo leak
	kill -CONT $watcher
	kill -HUP $watcher
	wait $watcher
	grep -E ' [1-9][0-9,]+ events lost.$' /tmp/out
}

a_killed_watch_is_cleaned_up_by_the_next() {
	watch /dev/null
	stop_all
	instances | grep "binderctl-$watcher"
	binderctl calls --duration 2 --sort handler | grep '^0 calls in 2'
	[ -z "$(instances)" ]
	fails as_user calls
}

a_stuck_handler_outlives_its_killed_caller() {
	start_client stall-oneway stall
	eventually says 'has not answered' waits
	kill -9 $client
	eventually says "has been stuck for .* \(lab.IDemo.stall, service demo\), whose caller demo \($client\) has gone" waits --aidl /with
	says "^demo \($service\) has not finished 1 oneway call" waits
	says "It has read code 6 \(lab.IDemo, service demo\).* \(handler\), which is sleeping in .*pause" waits
}

handles_three_calls() { [ "$(binderctl waits | grep -c "for demo ($service) thread")" = 3 ]; }

open_calls_that_fill_the_mapping_are_their_senders_doing() {
	start_client stall-bulk stall-bulk stall-bulk pause
	eventually handles_three_calls
	background demo stall-bulk pause
	eventually says "because demo \($client\) has taken 900,000 bytes in 3 buffers, for calls that are still" failures
}

a_failed_freeze_and_unread_calls_leave_records() {
	start_client stall
	eventually says 'has not answered' waits
	fails demo freeze
	says "failed to freeze demo \($service\): it has not answered a call from demo \($client\), code 6 \(lab.IDemo" failures
	demo stall-oneway oneway oneway oneway
	eventually says 'holds up 3 oneway calls' waits
	kill -9 $service
	eventually says "\($service\) ended with 3 oneway calls unread.* code 1 \(lab.IDemo\)" failures
}

# These are the two commands of docs/debugging.md. The client has exited by then.
slow_calls_are_named_afterwards() {
	start_client slow
	wait $client
	says "from demo \($client\) to demo \($service\) .* code 7 \(lab.IDemo, service demo\), took .* slowest of 2 " slow
	says "code 7 \(lab.IDemo.loadPhotos, service demo\), took .* and ([89][0-9]{2} ms|[0-9.]+ s) in the handler" slow --pid $client --aidl /with
	background demo slow-oneway
	eventually says "A oneway call of 40 bytes .*lab.IDemo.loadPhotos" slow --pid $! --aidl /with
	background demo slow-secret
	eventually says "code 7 \(service demo\)" slow --pid $!

	mount -t binder -o stats=global binder /tmp/binderfs
	as_user slow --pid $client --logs /tmp/binderfs | grep 'code 7, took'
	umount /tmp/binderfs
}

slow_hidl_calls_are_named() {
	background hidl serve
	service=$!
	eventually hidl find
	[ ! -d /sys/kernel/tracing/instances ] || watch /tmp/out --pid $service
	hidl nap
	says "code 5 \(lab.echo@1.0::IEcho\), took " slow --pid $service
	[ -d /sys/kernel/tracing/instances ] || return 0
	kill "$watcher"
	wait "$watcher"
	grep -E "hidl \($service\) +lab.echo@1.0::IEcho code 5 " /tmp/out
}

the_demonstration_ends_with_a_slow_method() {
	demonstration >/tmp/out
	sed -n '/^# binderctl slow/,$p' /tmp/out | grep 'lab.IDemo.loadPhotos, service demo'
}

top_counts_nodes_and_handles() {
	start_client leak pause
	eventually says "^ *$client +demo +binder .* 0 +302$" top
	says "^ *$service +demo +binder .* 301 +1$" top
}

# in_tenant NAME COMMAND...: becomes COMMAND, in the tenant's cgroup and with its device as /dev/binder.
in_tenant() {
	echo 0 >"/tmp/cgroups/$1/cgroup.procs"
	# shellcheck disable=SC2016 # for the inner shell
	exec unshare -m sh -c 'mount --bind "/tmp/$0/binder" /dev/binder && exec "$@"' "$@"
}

tenant_calls() { (in_tenant "$@"); }

# Leaves the number of the tenant's mount in $mount, and its service's pid in $service.
start_tenant() {
	mkdir "/tmp/$1" "/tmp/cgroups/$1"
	mount -t binder -o stats=global binder "/tmp/$1"
	mount=$(awk -v path="/tmp/$1" '$5 == path { sub(/.*:/, "", $3); print $3 }' /proc/self/mountinfo)
	background in_tenant "$1" servicemanager
	eventually tenant_calls "$1" demo manager
	background in_tenant "$1" demo serve
	service=$!
	eventually tenant_calls "$1" demo lookup
}

tenants_are_told_apart() {
	echo 1 >"/sys/module/$(our_module)/parameters/local_logs"
	start_tenant one
	start_tenant two
	echo 0 >"/sys/module/$(our_module)/parameters/local_logs"
	background in_tenant two demo stall
	eventually says "^demo \($service\) has not answered \[mount $mount, cgroup /two\]$" waits
	says 'lab.IDemo, service demo' waits --mount /tmp/two
	says '^No wait matches.$' waits --cgroup /one
	says '^Nobody is waiting.$' waits --logs /tmp/one
	says "^ *$service +demo +binder@$mount " top --cgroup /two

	tenant_calls two demo large
	binderctl metrics >/tmp/metrics
	grep -Fx "binder_failures_total{mount=\"$mount\",device=\"binder\",cause=\"too-large\"} 1" /tmp/metrics
	grep -Fx "binder_tenant_info{mount=\"$mount\",cgroup=\"/two\"} 1" /tmp/metrics
	calls() { sed -n "s/^binder_calls_total{mount=\"$mount\",device=\"binder\"} //p"; }
	stop_all
	[ "$(binderctl metrics | calls)" -ge "$(calls </tmp/metrics)" ]
	eventually umount /tmp/one
	eventually umount /tmp/two
}

doctor_misses_the_driver() {
	eventually rmmod "$(grep -o '^rust_binder\w*' /proc/modules)"
	fails binderctl doctor >/tmp/out
	grep 'Binder does not work yet' /tmp/out
	fails binderctl waits 2>/tmp/out
	grep 'found no binder logs' /tmp/out
}

check "doctor is content" doctor_is_content
check "a user is told what is forbidden" a_user_is_told_what_is_forbidden
check_ours "a user reads the logs of binderfs" a_user_reads_binderfs
check "waits, top and graph show a stalled call" a_stalled_call_is_shown
check_ours "a stopped service is the cause" a_stopped_service_is_the_cause
check "failures are followed until the pipe closes" failures_are_followed_until_the_pipe_closes
check "top counts calls" top_counts_calls
check "a call in flight is named" a_call_in_flight_is_named
check "a call with TF_CLEAR_BUF is not read" a_secret_call_is_not_read
check "a process is named by its command line" a_process_is_named_by_its_command_line
check "a HIDL call is named" a_hidl_call_is_named
check "the holder of a mutex is the cause" the_holder_of_a_mutex_is_the_cause
check "a hung servicemanager does not hang the tool" a_hung_servicemanager_does_not_hang_the_tool
check "a service without a pool is told so" a_service_without_a_pool_is_told_so
check "the child of a killed service is named" the_child_of_a_killed_service_is_named
check "a leak is at the top of show" a_leak_is_at_the_top_of_show
check "a snapshot keeps the names" a_snapshot_keeps_the_names
if [ -d /sys/kernel/tracing/instances ]; then
	check "calls are added up by method" calls_are_added_up_by_method
	check "lost events are counted" lost_events_are_counted
	check "a killed watch is cleaned up by the next" a_killed_watch_is_cleaned_up_by_the_next
else
	skip "binderctl calls" "this kernel has no tracefs"
fi
check_ours "a stuck handler outlives its killed caller" a_stuck_handler_outlives_its_killed_caller
check_ours "open calls that fill the mapping are their sender's doing" open_calls_that_fill_the_mapping_are_their_senders_doing
check_ours "a failed freeze and unread calls leave records" a_failed_freeze_and_unread_calls_leave_records
check_ours "slow calls are named afterwards" slow_calls_are_named_afterwards
check_ours "slow HIDL calls are named" slow_hidl_calls_are_named
check_ours "the demonstration ends with a slow method" the_demonstration_ends_with_a_slow_method
check "top counts nodes and handles" top_counts_nodes_and_handles
mkdir /tmp/cgroups
mount -t cgroup2 none /tmp/cgroups
check_ours "tenants are told apart" tenants_are_told_apart
# The suite gives these lines to promtool.
[ ! -e /tmp/metrics ] || sed 's/^/# metrics: /' /tmp/metrics
check_ours "doctor misses the driver" doctor_misses_the_driver
count binderctl-live
