/* SPDX-License-Identifier: GPL-2.0 */
#ifndef RUST_BINDER_SCHED_H
#define RUST_BINDER_SCHED_H

#include <linux/sched.h>
#include <uapi/linux/sched/types.h>

bool rb_shim_has_sys_nice(void);
void binder_wait_for_work(ktime_t deadline);
bool rb_shim_resets_on_fork(struct task_struct *task);

#endif
