// SPDX-License-Identifier: GPL-2.0
/*
 * What sched.rs and wait.rs need of the scheduler, and cannot do in Rust.
 */
#include <linux/capability.h>
#include <linux/hrtimer.h>
#include <linux/sched/signal.h>

#include "sched.h"

bool rb_shim_has_sys_nice(void)
{
	unsigned int was_privileged = current->flags & PF_SUPERPRIV;
	bool has_it = ns_capable_noaudit(&init_user_ns, CAP_SYS_NICE);

	/* The task has only been asked, and has not used the privilege. */
	if (!was_privileged)
		current->flags &= ~PF_SUPERPRIV;
	return has_it;
}

/*
 * Sleeps until @deadline, or without a timer if that is KTIME_MAX.
 *
 * /proc/PID/wchan names the first function above the scheduler's. A Rust function would be a
 * mangled name of 100 characters there, so this one is in C, and has the C driver's name.
 */
noinline void binder_wait_for_work(ktime_t deadline)
{
	if (deadline == KTIME_MAX)
		schedule();
	else
		schedule_hrtimeout_range(&deadline, current->timer_slack_ns, HRTIMER_MODE_ABS);
	/* A tail call would take this function off the stack. */
	barrier();
}

bool rb_shim_resets_on_fork(struct task_struct *task)
{
	return task->sched_reset_on_fork;
}
