# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Unmodified servicemanager asks for its callers' labels, and must work where there are none.
# shellcheck source=lab/demo/services.sh
. services.sh

no_label_arrives() {
	export DEMO_LABELS=1
	start_services
	demo call | grep 'label none$'
}

check "SELinux is off" fails grep selinuxfs /proc/filesystems
check_ours "servicemanager works" calls_work
check_ours "a service that asks for labels gets its calls without" no_label_arrives
count no-labels
