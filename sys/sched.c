// SPDX-License-Identifier: GPL-2.0
/*
 * What sched.rs needs of a task, and the kernel offers only as inlines or bit fields.
 */
#include <linux/capability.h>
#include <linux/cred.h>
#include <linux/sched/signal.h>

#include "sched.h"

/* has_capability_noaudit() is not exported, and the security module must have its say. */
bool rb_shim_has_sys_nice(struct task_struct *task)
{
	const struct cred *theirs = get_task_cred(task);
	const struct cred *ours = override_creds(theirs);
	unsigned int was_privileged = current->flags & PF_SUPERPRIV;
	bool has_it = ns_capable_noaudit(&init_user_ns, CAP_SYS_NICE);

	/* It is not the current task that has used a privilege. */
	if (!was_privileged)
		current->flags &= ~PF_SUPERPRIV;
	revert_creds(ours);
	put_cred(theirs);
	return has_it;
}

bool rb_shim_resets_on_fork(struct task_struct *task)
{
	return task->sched_reset_on_fork;
}
