# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Each of the four security hooks denies what policy.conf does not allow.
# shellcheck source=lab/demo/services.sh
. services.sh

export DEMO_LABELS=1

# as TYPE COMMAND...
as() {
	# shellcheck disable=SC2016 # for the inner shell
	sh -c 'printf "u:r:%s" "$0" >/proc/self/attr/current && exec "$@"' "$@"
}

audited() { dmesg | grep -E "avc: +denied +\{ $1 \}.*context=u:r:$2 "; }

# denied PERMISSION TYPE COMMAND...: COMMAND fails as TYPE, and for that reason.
denied() {
	dmesg -c >/dev/null
	fails as "$2" timeout 120 "$3" ${4:+"$4"}
	eventually audited "$1" "$2"
}

# explained DETAIL: the latest failure is put down to that hook.
explained() { tail -n 1 /sys/kernel/debug/binder/failures | grep "errno=1 cause=security detail=$1"; }

label_arrives() { as no_fd_t demo call | grep 'label u:r:no_fd_t$'; }

opener_counts() {
	DEMO_RELABEL=u:r:no_call_t demo relabel call | grep 'label u:r:free_t$'
	DEMO_RELABEL=u:r:free_t fails as no_call_t demo relabel manager
	DEMO_RELABEL=u:r:no_impersonate_t fails demo relabel manager
	eventually audited impersonate no_impersonate_t
}

load_policy() {
	echo 0 >/proc/sys/kernel/printk_ratelimit
	mount -t selinuxfs selinuxfs /sys/fs/selinux
	dd if=/with/policy of=/sys/fs/selinux/load bs=1M
	echo 1 >/sys/fs/selinux/enforce
}

check "servicemanager works before a policy is loaded" calls_work
check "the policy loads" load_policy
check "set_context_mgr is denied" denied set_context_mgr no_manager_t servicemanager
start_services
check "an allowed domain passes calls, fds and binders" demo call fd callback
check "call is denied" denied call no_call_t demo manager
check_ours "and the log of failures says so" explained "call"
check "transfer of a binder is denied" denied transfer no_transfer_t demo callback
check_ours "and the log of failures says so" explained "transfer-binder object=0"
check "use of a passed fd is denied" denied use no_fd_t demo fd
check_ours "and the log of failures says so" explained "transfer-file object=0"
check "a domain that lacks one permission keeps the others" as no_transfer_t demo call fd
check "the service learns the caller's label" label_arrives
check "the label of the device's opener is the one that counts" opener_counts
count selinux
