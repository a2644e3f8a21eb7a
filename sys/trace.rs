// SPDX-License-Identifier: GPL-2.0

//! The tracepoints of `trace.h`. One that is off costs a no-op.

// `kernel::declare_trace!` finds its symbols only in the kernel's own bindings.
macro_rules! tracepoints {
    ($($visibility:vis fn $name:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[inline(always)]
        #[cfg_attr(not(CONFIG_TRACEPOINTS), allow(unused_variables))]
        $visibility fn $name($($argument: $type),*) {
            #[cfg(CONFIG_TRACEPOINTS)]
            kernel::macros::paste! {
                #[allow(improper_ctypes)]
                extern "C" {
                    static [<__tracepoint_ $name>]: kernel::bindings::tracepoint;
                    fn [<rust_do_trace_ $name>]($($argument: $type),*);
                }
                // SAFETY: `trace.c` defines the tracepoint, and `key` is its static key.
                if unsafe {
                    kernel::jump_label::static_branch_unlikely!(
                        [<__tracepoint_ $name>],
                        kernel::bindings::tracepoint,
                        key
                    )
                } {
                    // SAFETY: `trace.h` has this prototype. The only events that follow a pointer
                    // are private, and their callers below pass a string with its length.
                    unsafe { [<rust_do_trace_ $name>]($($argument),*) };
                }
            }
        }
    )*};
}

tracepoints! {
    pub(crate) fn binder_ioctl(command: u32, argument: usize);
    pub(crate) fn binder_ioctl_done(errno: i32);
    pub(crate) fn binder_write_done(errno: i32);
    pub(crate) fn binder_read_done(errno: i32);
    fn binder_command(code: u32, name: *const u8, length: usize);
    fn binder_return(code: u32, name: *const u8, length: usize);
    pub(crate) fn binder_wait_for_work(process_work: bool, has_stack: bool, has_todo: bool);
    pub(crate) fn binder_transaction(
        id: u32, node: u32, pid: i32, tid: i32, is_reply: bool, code: u32, flags: u32
    );
    pub(crate) fn binder_transaction_received(id: u32);
    pub(crate) fn binder_txn_latency_free(
        id: u32, from_pid: i32, from_tid: i32, to_pid: i32, to_tid: i32, code: u32, flags: u32
    );
    pub(crate) fn binder_transaction_alloc_buf(id: u32, data: usize, offsets: usize, extra: usize);
    pub(crate) fn binder_transaction_buffer_release(
        id: u32, data: usize, offsets: usize, extra: usize
    );
    pub(crate) fn binder_transaction_failed_buffer_release(
        id: u32, data: usize, offsets: usize, extra: usize
    );
    pub(crate) fn binder_transaction_update_buffer_release(
        id: u32, data: usize, offsets: usize, extra: usize
    );
    pub(crate) fn binder_transaction_fd_send(id: u32, fd: u32, offset: usize);
    pub(crate) fn binder_transaction_fd_recv(id: u32, fd: u32, offset: usize);
    pub(crate) fn binder_set_priority(pid: i32, tid: i32, old: u32, new: u32, desired: u32);
}

#[inline]
pub(crate) fn command(code: u32, name: &str) {
    binder_command(code, name.as_ptr(), name.len());
}

#[inline]
pub(crate) fn returned(code: u32, name: &str) {
    binder_return(code, name.as_ptr(), name.len());
}
