# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# In a recording of a call, a oneway call and a failed call, each send pairs with its receipt.
# shellcheck source=lab/demo/services.sh
. services.sh

record() {
	trace-cmd record -C counter -b 256 -o /tmp/trace.dat -e binder demo oneway large call
	trace-cmd report -i /tmp/trace.dat >/tmp/report
}

# A line for each send: its kind, and what became of it.
outcomes() {
	awk '
		function field(name, value) { value = $0; sub(".* " name "=", "", value); return value + 0 }
		{ thread = $1; sub(/.*-/, "", thread); id = field("transaction") }
		/binder_transaction: / {
			sends[++count] = latest[thread] = id
			kind[id] = field("reply") ? "reply" : /flags=0x[0-9a-f]*1 / ? "oneway" : "call"
			process[id] = field("dest_proc")
			addressee[id] = field("dest_thread")
		}
		/binder_transaction_received: / {
			is_member = !system("test -e /proc/" process[id] "/task/" thread)
			is_right = addressee[id] ? addressee[id] == thread : is_member
			outcome[id] = outcome[id] (is_right ? " received" : " astray")
		}
		# trace-cmd cannot name the codes of the C driver.
		/binder_return: .*(BR_FAILED_REPLY|cmd=29201)/ { outcome[latest[thread]] = outcome[latest[thread]] " failed" }
		END { for (n = 1; n <= count; n++) print kind[sends[n]] outcome[sends[n]] }
	' /tmp/report | tee /tmp/outcomes
}

sends_pair() {
	outcomes | sort -u >/tmp/kinds
	printf '%s\n' "call failed" "call received" "oneway received" "reply received" | diff - /tmp/kinds
	[ "$(grep -c failed /tmp/outcomes)" = 1 ]
	[ "$(grep -c 'call received' /tmp/outcomes)" = "$(grep -c reply /tmp/outcomes)" ]
}

explained() {
	id=$(sed -n 's/.* id=\([0-9]*\) .* size=1056768 .* cause=too-large .*/\1/p' /sys/kernel/debug/binder/failures)
	grep "binder_transaction: *transaction=$id " /tmp/report
}

start_services
check "trace-cmd records the events" record
check_ours "trace-cmd can print every event" fails grep -E 'FAILED TO PARSE|UNKNOWN' /tmp/report
check "each send has one receipt in its receiver, or fails in its sender" sends_pair
check_ours "the failed call has the same id in the log of failures" explained
count trace-cmd
