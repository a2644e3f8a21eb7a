# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# Starts and stops servicemanager and the demonstration's service, in a guest.
# shellcheck source=lab/check.sh
. check.sh

running=

# Whatever a shell started with this is gone, and has closed its device, when that shell ends.
background() {
	"$@" &
	running="$! $running"
	trap stop_all EXIT
}

stop_all() {
	local pid
	for pid in $running; do
		kill -9 "$pid" 2>/dev/null || true
		wait "$pid" 2>/dev/null || true
	done
	running=
}

start_manager() {
	background servicemanager
	eventually demo manager >/dev/null 2>&1
}

# The service's pid is in $! afterwards.
start_service() {
	background demo serve
	eventually demo lookup >/dev/null 2>&1
}

start_services() { start_manager && start_service; }

# Every kind of call, on /dev/binder.
calls_work() (
	start_services && demo call fd callback
)
