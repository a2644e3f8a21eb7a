// SPDX-License-Identifier: GPL-2.0
/*
 * Where C has each field of a kernel structure that Rust reads or writes, in this module or in the
 * `kernel` crate on its behalf, and the size of each structure that Rust allocates.
 *
 * This file is only compiled to assembly. build.mk takes one macro call from each marked line, and
 * layout.rs turns those into assertions.
 */
#include <linux/cred.h>
#include <linux/miscdevice.h>
#include <linux/sched/signal.h>
#include <linux/security.h>

#include "shims.h"

/* bindgen gives anonymous members a name, so such a field has another path in Rust. */
#define FIELD_AT(type, field, rust_path)						\
	asm volatile("\n.ascii \"->field!(" #type ", " #rust_path ", %0);\""		\
		     : : "i" (offsetof(struct type, field)))

#define FIELD(type, field) FIELD_AT(type, field, field)

#define SIZE(type) \
	asm volatile("\n.ascii \"->size!(" #type ", %0);\"" : : "i" (sizeof(struct type)))

static void __used tasks(void)
{
	FIELD(task_struct, comm);
	FIELD(task_struct, cred);
	FIELD(task_struct, flags);
	FIELD(task_struct, group_leader);
	FIELD(task_struct, mm);
	FIELD(task_struct, normal_prio);
	FIELD(task_struct, pid);
	FIELD(task_struct, policy);
	FIELD(task_struct, se.custom_slice);
	FIELD(task_struct, se.slice);
	FIELD(task_struct, signal);
	FIELD(task_struct, static_prio);
	FIELD(task_struct, tgid);
	FIELD(task_struct, thread_pid);
	FIELD(task_struct, timer_slack_ns);

	FIELD(signal_struct, rlim);
	SIZE(rlimit);
	FIELD(rlimit, rlim_cur);

	FIELD(cred, euid.val);
#ifdef HAVE_LSM_CONTEXT
	SIZE(lsm_context);
	FIELD(lsm_context, context);
	FIELD(lsm_context, len);
#endif

	SIZE(sched_attr);
	FIELD(sched_attr, size);
	FIELD(sched_attr, sched_flags);
	FIELD(sched_attr, sched_nice);
	FIELD(sched_attr, sched_policy);
	FIELD(sched_attr, sched_priority);
	FIELD(sched_attr, sched_runtime);
}

static void __used locks_and_lists(void)
{
	SIZE(ida);
	SIZE(lock_class_key);
	SIZE(mutex);
	SIZE(spinlock);
	SIZE(wait_queue_head);
	SIZE(work_struct);

	SIZE(wait_queue_entry);
	FIELD(wait_queue_entry, func);
	FIELD(wait_queue_entry, private);

	SIZE(rb_node);
	FIELD(rb_node, rb_left);
	FIELD(rb_node, rb_right);
	SIZE(rb_root);
	FIELD(rb_root, rb_node);
}

static void __used memory(void)
{
	SIZE(address_space);
	FIELD(address_space, a_ops);
	FIELD(address_space, host);

	FIELD_AT(vm_area_struct, vm_start, __bindgen_anon_1.__bindgen_anon_1.vm_start);
	FIELD_AT(vm_area_struct, vm_end, __bindgen_anon_1.__bindgen_anon_1.vm_end);
	FIELD_AT(vm_area_struct, vm_flags, __bindgen_anon_2.vm_flags);
	FIELD(vm_area_struct, vm_file);
	FIELD(vm_area_struct, vm_ops);
	FIELD(vm_area_struct, vm_pgoff);

	FIELD_AT(vm_fault, pgoff, __bindgen_anon_1.pgoff);
	FIELD_AT(vm_fault, vma, __bindgen_anon_1.vma);

	SIZE(vm_operations_struct);
	FIELD(vm_operations_struct, close);
	FIELD(vm_operations_struct, fault);
	FIELD(vm_operations_struct, map_pages);
	FIELD(vm_operations_struct, may_split);
	FIELD(vm_operations_struct, mremap);
	FIELD(vm_operations_struct, open);

	FIELD(shrinker, batch);
	FIELD(shrinker, count_objects);
	FIELD(shrinker, private_data);
	FIELD(shrinker, scan_objects);
	FIELD(shrink_control, nr_scanned);
}

static void __used files(void)
{
	FIELD(file, f_cred);
	FIELD(file, f_flags);
	FIELD(file, f_inode);
	FIELD(file, f_mapping);
	FIELD(file, private_data);

	SIZE(file_operations);
	FIELD(file_operations, compat_ioctl);
	FIELD(file_operations, flush);
	FIELD(file_operations, iterate_shared);
	FIELD(file_operations, llseek);
	FIELD(file_operations, mmap);
	FIELD(file_operations, open);
	FIELD(file_operations, owner);
	FIELD(file_operations, poll);
	FIELD(file_operations, read);
	FIELD(file_operations, release);
	FIELD(file_operations, unlocked_ioctl);

	FIELD(seq_file, count);
	FIELD(seq_file, private);
	FIELD(seq_file, size);

	SIZE(miscdevice);
	FIELD(miscdevice, fops);
	FIELD(miscdevice, minor);
	FIELD(miscdevice, name);
}

static void __used filesystems(void)
{
	SIZE(file_system_type);
	FIELD(file_system_type, fs_flags);
	FIELD(file_system_type, init_fs_context);
	FIELD(file_system_type, kill_sb);
	FIELD(file_system_type, name);
	FIELD(file_system_type, owner);

	FIELD(fs_context, fs_private);
	FIELD(fs_context, ops);
	FIELD(fs_context, root);

	SIZE(fs_context_operations);
	FIELD(fs_context_operations, free);
	FIELD(fs_context_operations, get_tree);
	FIELD(fs_context_operations, parse_param);
	FIELD(fs_context_operations, reconfigure);

	/* The bit field `type` has no offset, and lies between these two. */
	FIELD(fs_parameter, key);
	FIELD_AT(fs_parameter, string, __bindgen_anon_1);

	FIELD(super_block, s_blocksize);
	FIELD(super_block, s_blocksize_bits);
	FIELD(super_block, s_dev);
	FIELD(super_block, s_fs_info);
	FIELD(super_block, s_iflags);
	FIELD(super_block, s_magic);
	FIELD(super_block, s_op);
	FIELD(super_block, s_root);
	FIELD(super_block, s_time_gran);
	FIELD(super_block, s_user_ns);

	SIZE(super_operations);
	FIELD(super_operations, evict_inode);
	FIELD(super_operations, show_options);
	FIELD(super_operations, statfs);

	FIELD_AT(inode, i_fop, __bindgen_anon_3.i_fop);
	FIELD(inode, i_mapping);
	FIELD(inode, i_mode);
	FIELD(inode, i_op);
	FIELD(inode, i_private);
	FIELD(inode, i_rdev);
	FIELD(inode, i_sb);

	SIZE(inode_operations);
	FIELD(inode_operations, lookup);
	FIELD(inode_operations, rename);
	FIELD(inode_operations, unlink);

	FIELD(dentry, d_inode);
	FIELD(dentry, d_sb);
	FIELD(dir_context, pos);
}

static void __used netlink(void)
{
	/* The bit field `netnsok` has no offset, and lies between `version` and `n_mcgrps`. */
	SIZE(genl_family);
	FIELD(genl_family, mcgrps);
	FIELD(genl_family, module);
	FIELD(genl_family, n_mcgrps);
	FIELD(genl_family, name);
	FIELD(genl_family, version);

	SIZE(genl_multicast_group);
	FIELD(genl_multicast_group, name);
}
