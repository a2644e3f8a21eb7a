// SPDX-License-Identifier: GPL-2.0

#include <linux/pid_namespace.h>
#include <linux/sched/signal.h>

#include "pid.h"

struct pid *rb_shim_find_get_pid(pid_t number)
{
	guard(rcu)();
	return get_pid(find_pid_ns(number, &init_pid_ns));
}

void rb_shim_get_pid(struct pid *pid)
{
	get_pid(pid);
}

struct pid *rb_shim_current_tgid(void)
{
	return task_tgid(current);
}

pid_t rb_shim_live_vnr(struct pid *pid)
{
	return pid && pid_has_task(pid, PIDTYPE_PID) ? pid_vnr(pid) : 0;
}

bool rb_shim_pid_comm(struct pid *pid, char *name, size_t size)
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, PIDTYPE_PID);
	if (task)
		strscpy_pad(name, task->comm, size);
	return task;
}

bool rb_shim_group_has_exited(struct pid *pid)
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, PIDTYPE_TGID);
	return !task || !atomic_read(&task->signal->live);
}

bool rb_shim_is_in_initial_pid_ns(void)
{
	return task_active_pid_ns(current) == &init_pid_ns;
}

unsigned int rb_shim_task_state(pid_t number)
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(find_pid_ns(number, &init_pid_ns), PIDTYPE_PID);
	if (!task)
		return RB_SHIM_RUNNING;
	/* A process may outlive its main thread. */
	if (READ_ONCE(task->exit_state))
		task = next_thread(task);
	/* The freezer of cgroup v2, and that of v1. */
	if (READ_ONCE(task->jobctl) & JOBCTL_TRAP_FREEZE || READ_ONCE(task->__state) & TASK_FROZEN)
		return RB_SHIM_FROZEN;
	return task_is_stopped_or_traced(task) ? RB_SHIM_STOPPED : RB_SHIM_RUNNING;
}
