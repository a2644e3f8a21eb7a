// SPDX-License-Identifier: GPL-2.0
/*
 * The module's version and parameters. `module!` has no version, and no parameters that are strings
 * or that can be written later.
 */
#include <linux/module.h>

#include "shims.h"

MODULE_VERSION(RUST_BINDER_VERSION);

/* Both are guarded by the module's parameter lock. */
static void (*listener)(void *);
static void *listener_data;

void rb_param_listen(void (*function)(void *), void *data)
{
	kernel_param_lock(THIS_MODULE);
	listener = function;
	listener_data = data;
	kernel_param_unlock(THIS_MODULE);
}

static int set_and_tell(const char *text, const struct kernel_param *param)
{
	int error = param_set_uint(text, param);

	if (!error && listener)
		listener(listener_data);
	return error;
}

static int set_percentage(const char *text, const struct kernel_param *param)
{
	return param_set_uint_minmax(text, param, 0, 100);
}

char *rb_param_devices = "binder,hwbinder,vndbinder";
module_param_named(devices, rb_param_devices, charp, 0444);
MODULE_PARM_DESC(devices, "Devices to make in /dev and in each binderfs, separated by commas");

bool rb_param_misc_devices = true;
module_param_named(misc_devices, rb_param_misc_devices, bool, 0444);
MODULE_PARM_DESC(misc_devices, "Make the devices in /dev too (0: only in each binderfs)");

bool rb_param_allow_without_lsm_hooks;
module_param_named(allow_without_lsm_hooks, rb_param_allow_without_lsm_hooks, bool, 0444);
MODULE_PARM_DESC(allow_without_lsm_hooks,
		 "Load under SELinux even if its binder rules cannot be enforced");

unsigned int rb_param_debug_mask = 7;
module_param_named(debug_mask, rb_param_debug_mask, uint, 0644);
MODULE_PARM_DESC(debug_mask, "What to log: 1 user errors, 2 failed calls, 4 dead calls, and more");

unsigned int rb_param_stop_on_user_error;
module_param_call(stop_on_user_error, set_and_tell, param_get_uint, &rb_param_stop_on_user_error,
		  0644);
MODULE_PARM_DESC(stop_on_user_error, "1: the next user error makes this 2, which holds all ioctls");

unsigned int rb_param_idle_timeout_ms;
module_param_call(idle_timeout_ms, set_and_tell, param_get_uint, &rb_param_idle_timeout_ms, 0644);
MODULE_PARM_DESC(idle_timeout_ms, "Let a pool thread go after it has been idle this long (0: never)");

unsigned int rb_param_oneway_share;
module_param_call(oneway_share, set_percentage, param_get_uint, &rb_param_oneway_share, 0644);
MODULE_PARM_DESC(oneway_share, "Percent of a receiver's oneway space that one sender may hold (0: all)");

unsigned int rb_param_slow_call_ms = 100;
module_param_named(slow_call_ms, rb_param_slow_call_ms, uint, 0644);
MODULE_PARM_DESC(slow_call_ms, "Keep a record of calls that take longer than this (0: of none)");

bool rb_param_local_logs;
module_param_named(local_logs, rb_param_local_logs, bool, 0644);
MODULE_PARM_DESC(local_logs, "Give each new binderfs that asks for stats=global only its own logs");

bool rb_param_wake_on_current_cpu = true;
module_param_named(wake_on_current_cpu, rb_param_wake_on_current_cpu, bool, 0644);
MODULE_PARM_DESC(wake_on_current_cpu,
		 "Keep a synchronous call on its caller's CPU if nothing else is runnable there");

bool rb_param_urgent_first = true;
module_param_named(urgent_first, rb_param_urgent_first, bool, 0644);
MODULE_PARM_DESC(urgent_first, "Take queued calls by priority, and let an urgent one raise a handler");
