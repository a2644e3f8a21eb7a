/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What sys::pid needs. A number is one of the initial pid namespace.
 */
#ifndef RUST_BINDER_PID_H
#define RUST_BINDER_PID_H

#include <linux/pid.h>

enum { RB_SHIM_RUNNING, RB_SHIM_FROZEN, RB_SHIM_STOPPED };

struct pid *rb_shim_find_get_pid(pid_t number);
void rb_shim_get_pid(struct pid *pid);
struct pid *rb_shim_current_tgid(void);
pid_t rb_shim_live_vnr(struct pid *pid);
bool rb_shim_pid_comm(struct pid *pid, char *name, size_t size);
bool rb_shim_group_has_exited(struct pid *pid);
bool rb_shim_is_in_initial_pid_ns(void);
unsigned int rb_shim_task_state(pid_t number);

#endif
