/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What bindgen turns into sys::bindings: headers that the `kernel` crate does not bind, and
 * functions that stand for macros and inlines.
 */
#ifndef RUST_BINDER_SHIMS_H
#define RUST_BINDER_SHIMS_H

#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/idr.h>
#include <linux/mm.h>
#include <linux/poll.h>
#include <linux/sched.h>
#include <linux/seq_file.h>
#include <linux/sort.h>
#include <linux/workqueue.h>
#include <net/genetlink.h>

#include "sched.h"

#include "memory.h"
#include "pid.h"

/* Constants whose definitions bindgen cannot evaluate. */
enum {
	RB_SHIM_POLL_IN = (__force unsigned int)EPOLLIN,
	RB_SHIM_POLL_ERROR = (__force unsigned int)EPOLLERR,
	RB_SHIM_FAULT_NOPAGE = (__force unsigned int)VM_FAULT_NOPAGE,
	RB_SHIM_FAULT_OOM = (__force unsigned int)VM_FAULT_OOM,
	RB_SHIM_FAULT_SIGBUS = (__force unsigned int)VM_FAULT_SIGBUS,
};

bool rb_shim_may_log(void);
unsigned int rb_shim_nr_cpu_ids(void);
unsigned int rb_shim_current_cpu(void);
void rb_shim_sort(void *values, size_t count, size_t size, cmp_r_func_t compare, const void *data);

u64 *rb_shim_alloc_counters(size_t count);
void rb_shim_inc_counter(u64 *counters, size_t index);
u64 rb_shim_sum_counter(u64 *counters, size_t index);
void rb_shim_free_counters(u64 *counters);

void rb_shim_count_step(void);
unsigned int rb_shim_take_steps(void);
void rb_shim_warn(void);
bool rb_shim_get_six(u64 *values, const u64 __user *from);
bool rb_shim_put_two(u64 __user *first, u64 first_value, u64 __user *last, u64 last_value);
bool rb_shim_is_writable(u8 __user *address);

void rb_shim_prepare_to_sleep(void);
void rb_shim_cond_resched(void);
void rb_shim_preempt_disable(void);
void rb_shim_preempt_enable(void);
void rb_shim_init_wait_queue(struct wait_queue_head *queue);
void rb_shim_init_timer(struct timer_list *timer, void (*function)(struct timer_list *));
void rb_shim_reduce_timer(struct timer_list *timer, u64 nanoseconds);
bool rb_shim_poll_may_wait(poll_table *table);
void rb_shim_poll_wait(struct file *file, struct wait_queue_head *queue, poll_table *table);

pid_t rb_shim_global_pid(pid_t pid);
bool rb_shim_has_exited(struct pid *pid);
bool rb_shim_is_admin(void);
bool rb_shim_reader_may_trace(struct seq_file *file);
bool rb_shim_fatal_signal_pending(void);
bool rb_shim_selinux_is_active(void);

struct workqueue_struct *rb_shim_alloc_workqueue(void);
void rb_shim_init_work(struct work_struct *work, void (*function)(struct work_struct *));
void rb_shim_queue_work(struct workqueue_struct *queue, struct work_struct *work);

void rb_shim_placement_init(void);
int rb_shim_sync_wake_flags(bool only_if_alone);

int rb_shim_take_over(void);
void rb_shim_yield_trace_events(void);

bool rb_shim_misc_name_is_taken(const char *name);
void rb_shim_init_ida(struct ida *ida);

struct dentry *rb_shim_debugfs_dir(const char *name, struct dentry *parent);
struct dentry *rb_shim_debugfs_file(const char *name, struct dentry *parent, void *data,
				    const struct file_operations *operations);
void rb_shim_debugfs_remove(struct dentry *dentry);

void rb_shim_init_inode(struct inode *inode);
struct dentry *rb_shim_start_creating(struct dentry *parent, const char *name);
void rb_shim_finish_creating(struct dentry *dentry, struct inode *inode);
const char *rb_shim_dentry_name(struct dentry *dentry);
bool rb_shim_list_dots(struct file *file, struct dir_context *listing);
bool rb_shim_list_file(struct dir_context *listing, const char *name);
void rb_shim_kill_super(struct super_block *sb);

bool rb_shim_genl_has_listeners(const struct genl_family *family);
struct sk_buff *rb_shim_genl_new(void);
void rb_shim_genl_send(const struct genl_family *family, struct sk_buff *message, void *header);
void rb_shim_genl_free(struct sk_buff *message);

extern char *rb_param_devices;
extern bool rb_param_misc_devices;
extern bool rb_param_allow_without_lsm_hooks;
extern unsigned int rb_param_debug_mask;
extern unsigned int rb_param_stop_on_user_error;
extern unsigned int rb_param_idle_timeout_ms;
extern unsigned int rb_param_oneway_share;
extern unsigned int rb_param_slow_call_ms;
extern bool rb_param_local_logs;
extern bool rb_param_wake_on_current_cpu;
extern bool rb_param_urgent_first;
void rb_param_listen(void (*listener)(void *), void *data);

#endif
