/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * A time-out for synchronous binder calls. Only rust_binder has it: binderfs then has the file
 * features/call_timeout, and other drivers fail the ioctl with EINVAL.
 */
#ifndef _UAPI_LINUX_BINDER_TIMEOUT_H
#define _UAPI_LINUX_BINDER_TIMEOUT_H

#include <linux/ioctl.h>
#include <linux/types.h>

/*
 * Sets the time-out, in nanoseconds, of the calling thread's later synchronous calls. 0, the default,
 * turns it off, and a negative value is EINVAL.
 *
 * At the time-out the caller reads BR_FAILED_REPLY, and BINDER_GET_EXTENDED_ERROR gives -ETIMEDOUT.
 * A call that is still queued is withdrawn. One that is being handled runs on, so its work may still
 * be done, and its reply is dropped.
 */
#define BINDER_SET_CALL_TIMEOUT _IOW('b', 200, __s64)

#endif /* _UAPI_LINUX_BINDER_TIMEOUT_H */
