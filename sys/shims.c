// SPDX-License-Identifier: GPL-2.0
/*
 * Symbols for what the kernel offers only as macros or inlines, in some configuration.
 */
#include <linux/cred.h>
#include <linux/debugfs.h>
#include <linux/fsnotify.h>
#include <linux/kobject.h>
#include <linux/namei.h>
#include <linux/percpu.h>
#include <linux/ratelimit.h>
#include <linux/sched/signal.h>
#include <linux/security.h>
#include <linux/timer.h>
#include <linux/uaccess.h>

#include "shims.h"

bool rb_shim_may_log(void)
{
	static DEFINE_RATELIMIT_STATE(state, DEFAULT_RATELIMIT_INTERVAL, DEFAULT_RATELIMIT_BURST);

	return ___ratelimit(&state, KBUILD_MODNAME);
}

unsigned int rb_shim_nr_cpu_ids(void)
{
	return nr_cpu_ids;
}

unsigned int rb_shim_current_cpu(void)
{
	return raw_smp_processor_id();
}

void rb_shim_sort(void *values, size_t count, size_t size, cmp_r_func_t compare, const void *data)
{
#ifdef HAVE_NONATOMIC_SORT
	sort_r_nonatomic(values, count, size, compare, NULL, data);
#else
	sort_r(values, count, size, compare, NULL, data);
#endif
}

static DEFINE_PER_CPU(unsigned int, steps);

void rb_shim_count_step(void)
{
	this_cpu_inc(steps);
}

unsigned int rb_shim_take_steps(void)
{
	return this_cpu_xchg(steps, 0);
}

void rb_shim_warn(void)
{
	WARN_ON(true);
}

bool rb_shim_get_six(u64 *values, const u64 __user *from)
{
	if (!user_read_access_begin(from, 6 * sizeof(u64)))
		return false;
	unsafe_get_user(values[0], from, fault);
	unsafe_get_user(values[1], from + 1, fault);
	unsafe_get_user(values[2], from + 2, fault);
	unsafe_get_user(values[3], from + 3, fault);
	unsafe_get_user(values[4], from + 4, fault);
	unsafe_get_user(values[5], from + 5, fault);
	user_read_access_end();
	return true;
fault:
	user_read_access_end();
	return false;
}

bool rb_shim_put_two(u64 __user *first, u64 first_value, u64 __user *last, u64 last_value)
{
	if (last < first || !user_write_access_begin(first, (void __user *)(last + 1) - (void __user *)first))
		return false;
	unsafe_put_user(first_value, first, fault);
	unsafe_put_user(last_value, last, fault);
	user_write_access_end();
	return true;
fault:
	user_write_access_end();
	return false;
}

bool rb_shim_is_writable(u8 __user *address)
{
	u8 byte;

	if (!user_access_begin(address, 1))
		return false;
	unsafe_get_user(byte, address, fault);
	unsafe_put_user(byte, address, fault);
	user_access_end();
	return true;
fault:
	user_access_end();
	return false;
}

void rb_shim_prepare_to_sleep(void)
{
	__set_current_state(TASK_INTERRUPTIBLE | TASK_FREEZABLE);
}

void rb_shim_cond_resched(void)
{
	cond_resched();
}

void rb_shim_preempt_disable(void)
{
	preempt_disable();
}

void rb_shim_preempt_enable(void)
{
	preempt_enable();
}

void rb_shim_init_wait_queue(struct wait_queue_head *queue)
{
	init_waitqueue_head(queue);
}

void rb_shim_init_timer(struct timer_list *timer, void (*function)(struct timer_list *))
{
	timer_setup(timer, function, 0);
}

/* Has @timer run within @nanoseconds, or about a day if that is less, unless it is due earlier. */
void rb_shim_reduce_timer(struct timer_list *timer, u64 nanoseconds)
{
	u64 delay = min_t(u64, nanoseconds, 100000ULL * NSEC_PER_SEC);

	timer_reduce(timer, jiffies + nsecs_to_jiffies(delay) + 1);
}

bool rb_shim_poll_may_wait(poll_table *table)
{
	return table && table->_qproc;
}

void rb_shim_poll_wait(struct file *file, struct wait_queue_head *queue, poll_table *table)
{
	poll_wait(file, queue, table);
}

pid_t rb_shim_global_pid(pid_t pid)
{
	guard(rcu)();
	return pid_nr(find_vpid(pid));
}

bool rb_shim_has_exited(struct pid *pid)
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, PIDTYPE_PID);
	return !task || (READ_ONCE(task->flags) & PF_EXITING);
}

bool rb_shim_is_admin(void)
{
	return capable(CAP_SYS_ADMIN);
}

/* The first check keeps an ordinary reader out of the audit log. The second is of the opener. */
bool rb_shim_reader_may_trace(struct seq_file *file)
{
	return ns_capable_noaudit(&init_user_ns, CAP_SYS_PTRACE) &&
	       file_ns_capable(file->file, &init_user_ns, CAP_SYS_PTRACE);
}

u64 *rb_shim_alloc_counters(size_t count)
{
	return (u64 *)(unsigned long)__alloc_percpu_gfp(count * sizeof(u64), sizeof(u64),
							GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
}

/* Rust has no address spaces, so it holds the per-CPU pointer as an ordinary one. */
static u64 __percpu *counter(u64 *counters, size_t index)
{
	return (u64 __percpu *)(unsigned long)(counters + index);
}

void rb_shim_inc_counter(u64 *counters, size_t index)
{
	this_cpu_inc(*counter(counters, index));
}

u64 rb_shim_sum_counter(u64 *counters, size_t index)
{
	u64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += READ_ONCE(*per_cpu_ptr(counter(counters, index), cpu));
	return sum;
}

void rb_shim_free_counters(u64 *counters)
{
	free_percpu(counter(counters, 0));
}

bool rb_shim_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

bool rb_shim_selinux_is_active(void)
{
	return security_ismaclabel("selinux");
}

/* The misc class is private, so this looks for /sys/class/misc/NAME, starting from /sys/kernel. */
bool rb_shim_misc_name_is_taken(const char *name)
{
#ifdef CONFIG_SYSFS
#ifdef HAVE_RCU_KERNFS_PARENT
	struct kernfs_node *root = rcu_dereference_raw(kernel_kobj->sd->__parent);
#else
	struct kernfs_node *root = kernel_kobj->sd->parent;
#endif
	struct kernfs_node *classes = kernfs_find_and_get(root, "class");
	struct kernfs_node *misc = classes ? kernfs_find_and_get(classes, "misc") : NULL;
	struct kernfs_node *device = misc ? kernfs_find_and_get(misc, name) : NULL;
	bool is_taken = device;

	kernfs_put(device);
	kernfs_put(misc);
	kernfs_put(classes);
	return is_taken;
#else
	return false;
#endif
}

/* The queue is unbound, so that one long release holds up no other on the same CPU. */
struct workqueue_struct *rb_shim_alloc_workqueue(void)
{
	return alloc_workqueue("binder", WQ_UNBOUND, 0);
}

void rb_shim_init_work(struct work_struct *work, void (*function)(struct work_struct *))
{
	INIT_WORK(work, function);
}

void rb_shim_queue_work(struct workqueue_struct *queue, struct work_struct *work)
{
	queue_work(queue, work);
}

void rb_shim_init_ida(struct ida *ida)
{
	ida_init(ida);
}

struct dentry *rb_shim_debugfs_dir(const char *name, struct dentry *parent)
{
	return debugfs_create_dir(name, parent);
}

struct dentry *rb_shim_debugfs_file(const char *name, struct dentry *parent, void *data,
				    const struct file_operations *operations)
{
	return debugfs_create_file(name, 0444, parent, data, operations);
}

void rb_shim_debugfs_remove(struct dentry *dentry)
{
	debugfs_remove(dentry);
}

/* Numbers an inode, and gives it to the root of the mount's user namespace, if that has one. */
void rb_shim_init_inode(struct inode *inode)
{
	kuid_t uid = make_kuid(i_user_ns(inode), 0);
	kgid_t gid = make_kgid(i_user_ns(inode), 0);

	inode->i_ino = get_next_ino();
	inode->i_uid = uid_valid(uid) ? uid : GLOBAL_ROOT_UID;
	inode->i_gid = gid_valid(gid) ? gid : GLOBAL_ROOT_GID;
}

/* Locks the parent, and returns a dentry for the name if that is free. */
struct dentry *rb_shim_start_creating(struct dentry *parent, const char *name)
{
#ifdef HAVE_START_CREATING
	return simple_start_creating(parent, name);
#else
	struct qstr key = { .hash_len = hashlen_string(parent, name), .name = name };
	struct dentry *dentry;

	/* lookup_one_len() would check this, but also that the caller may search the parent. */
	if (!key.len || is_dot_dotdot(name, key.len) || strchr(name, '/'))
		return ERR_PTR(-EACCES);
	inode_lock(d_inode(parent));
	dentry = lookup_one_qstr_excl(&key, parent, 0);
	if (!IS_ERR(dentry) && d_really_is_positive(dentry)) {
		dput(dentry);
		dentry = ERR_PTR(-EEXIST);
	}
	if (IS_ERR(dentry))
		inode_unlock(d_inode(parent));
	return dentry;
#endif
}

/* Ends rb_shim_start_creating(). The dentry gets the inode, and stays until it is unlinked. */
void rb_shim_finish_creating(struct dentry *dentry, struct inode *inode)
{
	struct inode *parent = d_inode(dentry->d_parent);

#ifdef HAVE_PERSISTENT_DENTRIES
	d_make_persistent(dentry, inode);
#else
	d_instantiate(dentry, inode);
#endif
	if (S_ISDIR(inode->i_mode)) {
		inc_nlink(parent);
		fsnotify_mkdir(parent, dentry);
	} else {
		fsnotify_create(parent, dentry);
	}
#ifdef HAVE_PERSISTENT_DENTRIES
	simple_done_creating(dentry);
#else
	inode_unlock(parent);
#endif
}

const char *rb_shim_dentry_name(struct dentry *dentry)
{
	return dentry->d_name.name;
}

bool rb_shim_list_dots(struct file *file, struct dir_context *listing)
{
	return dir_emit_dots(file, listing);
}

/* The file has no inode yet. As in /proc, any number but 0 will do. */
bool rb_shim_list_file(struct dir_context *listing, const char *name)
{
	return dir_emit(listing, name, strlen(name), 1, DT_REG);
}

void rb_shim_kill_super(struct super_block *sb)
{
#ifdef HAVE_PERSISTENT_DENTRIES
	kill_anon_super(sb);
#else
	kill_litter_super(sb);
#endif
}

bool rb_shim_genl_has_listeners(const struct genl_family *family)
{
	return genl_has_listeners(family, &init_net, 0) > 0;
}

struct sk_buff *rb_shim_genl_new(void)
{
	return genlmsg_new(GENLMSG_DEFAULT_SIZE, GFP_KERNEL | __GFP_NOWARN);
}

void rb_shim_genl_send(const struct genl_family *family, struct sk_buff *message, void *header)
{
	genlmsg_end(message, header);
	genlmsg_multicast(family, message, 0, 0, GFP_KERNEL);
}

void rb_shim_genl_free(struct sk_buff *message)
{
	nlmsg_free(message);
}
