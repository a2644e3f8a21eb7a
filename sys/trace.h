/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The tracepoints, with the event and field names that Perfetto and atrace look for.
 * trace.rs repeats each prototype.
 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM binder

#if !defined(RUST_BINDER_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define RUST_BINDER_TRACE_H

#include <linux/tracepoint.h>

TRACE_EVENT(binder_ioctl,
	TP_PROTO(u32 cmd, unsigned long arg),
	TP_ARGS(cmd, arg),
	TP_STRUCT__entry(__field(unsigned int, cmd) __field(unsigned long, arg)),
	TP_fast_assign(__entry->cmd = cmd; __entry->arg = arg;),
	TP_printk("cmd=0x%x arg=0x%lx", __entry->cmd, __entry->arg));

DECLARE_EVENT_CLASS(binder_outcome,
	TP_PROTO(int ret),
	TP_ARGS(ret),
	TP_STRUCT__entry(__field(int, ret)),
	TP_fast_assign(__entry->ret = ret;),
	TP_printk("ret=%d", __entry->ret));

DEFINE_EVENT(binder_outcome, binder_ioctl_done, TP_PROTO(int ret), TP_ARGS(ret));
DEFINE_EVENT(binder_outcome, binder_write_done, TP_PROTO(int ret), TP_ARGS(ret));
DEFINE_EVENT(binder_outcome, binder_read_done, TP_PROTO(int ret), TP_ARGS(ret));

#define CODE_PROTO TP_PROTO(u32 cmd, const char *name, size_t length)
#define CODE_ARGS TP_ARGS(cmd, name, length)

DECLARE_EVENT_CLASS(binder_code, CODE_PROTO, CODE_ARGS,
	TP_STRUCT__entry(__field(u32, cmd) __string_len(name, name, length)),
	TP_fast_assign(__entry->cmd = cmd; __assign_str(name);),
	TP_printk("cmd=0x%x %s", __entry->cmd, __get_str(name)));

DEFINE_EVENT(binder_code, binder_command, CODE_PROTO, CODE_ARGS);
DEFINE_EVENT(binder_code, binder_return, CODE_PROTO, CODE_ARGS);

TRACE_EVENT(binder_wait_for_work,
	TP_PROTO(bool proc_work, bool stack, bool todo),
	TP_ARGS(proc_work, stack, todo),
	TP_STRUCT__entry(
		__field(bool, proc_work)
		__field(bool, transaction_stack)
		__field(bool, thread_todo)
	),
	TP_fast_assign(
		__entry->proc_work = proc_work;
		__entry->transaction_stack = stack;
		__entry->thread_todo = todo;
	),
	TP_printk("proc_work=%d transaction_stack=%d thread_todo=%d",
		  __entry->proc_work, __entry->transaction_stack, __entry->thread_todo));

TRACE_EVENT(binder_transaction,
	TP_PROTO(u32 id, u32 node, int pid, int tid, bool reply, u32 code, u32 flags),
	TP_ARGS(id, node, pid, tid, reply, code, flags),
	TP_STRUCT__entry(
		__field(int, debug_id)
		__field(int, target_node)
		__field(int, to_proc)
		__field(int, to_thread)
		__field(int, reply)
		__field(unsigned int, code)
		__field(unsigned int, flags)
	),
	TP_fast_assign(
		__entry->debug_id = id;
		__entry->target_node = node;
		__entry->to_proc = pid;
		__entry->to_thread = tid;
		__entry->reply = reply;
		__entry->code = code;
		__entry->flags = flags;
	),
	TP_printk("transaction=%d dest_node=%d dest_proc=%d dest_thread=%d reply=%d flags=0x%x code=0x%x",
		  __entry->debug_id, __entry->target_node, __entry->to_proc, __entry->to_thread,
		  __entry->reply, __entry->flags, __entry->code));

TRACE_EVENT(binder_transaction_received,
	TP_PROTO(u32 id),
	TP_ARGS(id),
	TP_STRUCT__entry(__field(int, debug_id)),
	TP_fast_assign(__entry->debug_id = id;),
	TP_printk("transaction=%d", __entry->debug_id));

TRACE_EVENT(binder_txn_latency_free,
	TP_PROTO(u32 id, int from_pid, int from_tid, int pid, int tid, u32 code, u32 flags),
	TP_ARGS(id, from_pid, from_tid, pid, tid, code, flags),
	TP_STRUCT__entry(
		__field(int, debug_id)
		__field(int, from_proc)
		__field(int, from_thread)
		__field(int, to_proc)
		__field(int, to_thread)
		__field(unsigned int, code)
		__field(unsigned int, flags)
	),
	TP_fast_assign(
		__entry->debug_id = id;
		__entry->from_proc = from_pid;
		__entry->from_thread = from_tid;
		__entry->to_proc = pid;
		__entry->to_thread = tid;
		__entry->code = code;
		__entry->flags = flags;
	),
	TP_printk("transaction=%d from %d:%d to %d:%d flags=0x%x code=0x%x",
		  __entry->debug_id, __entry->from_proc, __entry->from_thread, __entry->to_proc,
		  __entry->to_thread, __entry->flags, __entry->code));

#define BUFFER_PROTO TP_PROTO(u32 id, size_t data, size_t offsets, size_t extra)
#define BUFFER_ARGS TP_ARGS(id, data, offsets, extra)

DECLARE_EVENT_CLASS(binder_buffer, BUFFER_PROTO, BUFFER_ARGS,
	TP_STRUCT__entry(
		__field(int, debug_id)
		__field(size_t, data_size)
		__field(size_t, offsets_size)
		__field(size_t, extra_buffers_size)
	),
	TP_fast_assign(
		__entry->debug_id = id;
		__entry->data_size = data;
		__entry->offsets_size = offsets;
		__entry->extra_buffers_size = extra;
	),
	TP_printk("transaction=%d data_size=%zd offsets_size=%zd extra_buffers_size=%zd",
		  __entry->debug_id, __entry->data_size, __entry->offsets_size,
		  __entry->extra_buffers_size));

DEFINE_EVENT(binder_buffer, binder_transaction_alloc_buf, BUFFER_PROTO, BUFFER_ARGS);
DEFINE_EVENT(binder_buffer, binder_transaction_buffer_release, BUFFER_PROTO, BUFFER_ARGS);
DEFINE_EVENT(binder_buffer, binder_transaction_failed_buffer_release, BUFFER_PROTO, BUFFER_ARGS);
DEFINE_EVENT(binder_buffer, binder_transaction_update_buffer_release, BUFFER_PROTO, BUFFER_ARGS);

#define FD_PROTO TP_PROTO(u32 id, u32 fd, size_t offset)
#define FD_ARGS TP_ARGS(id, fd, offset)

DECLARE_EVENT_CLASS(binder_fd, FD_PROTO, FD_ARGS,
	TP_STRUCT__entry(__field(int, debug_id) __field(int, fd) __field(size_t, offset)),
	TP_fast_assign(__entry->debug_id = id; __entry->fd = fd; __entry->offset = offset;),
	TP_printk("transaction=%d src_fd=%d offset=%zu",
		  __entry->debug_id, __entry->fd, __entry->offset));

DEFINE_EVENT(binder_fd, binder_transaction_fd_send, FD_PROTO, FD_ARGS);
DEFINE_EVENT_PRINT(binder_fd, binder_transaction_fd_recv, FD_PROTO, FD_ARGS,
	TP_printk("transaction=%d dest_fd=%d offset=%zu",
		  __entry->debug_id, __entry->fd, __entry->offset));

TRACE_EVENT(binder_set_priority,
	TP_PROTO(int pid, int tid, u32 old, u32 new, u32 desired),
	TP_ARGS(pid, tid, old, new, desired),
	TP_STRUCT__entry(
		__field(int, proc)
		__field(int, thread)
		__field(unsigned int, old_prio)
		__field(unsigned int, new_prio)
		__field(unsigned int, desired_prio)
	),
	TP_fast_assign(
		__entry->proc = pid;
		__entry->thread = tid;
		__entry->old_prio = old;
		__entry->new_prio = new;
		__entry->desired_prio = desired;
	),
	TP_printk("proc=%d thread=%d old=%d => new=%d desired=%d", __entry->proc, __entry->thread,
		  __entry->old_prio, __entry->new_prio, __entry->desired_prio));

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
