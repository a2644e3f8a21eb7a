// SPDX-License-Identifier: GPL-2.0
//
// Stands in for the C driver that GKI builds in: it owns the filesystem's name until it steps aside.

#include <linux/fs.h>
#include <linux/module.h>

static int answer;
module_param(answer, int, 0644);
MODULE_PARM_DESC(answer, "what binder_try_unload_builtin() returns");

static int calls;
module_param(calls, int, 0444);

static int no_mounts(struct fs_context *context)
{
	return -ENODEV;
}

static struct file_system_type builtin = { .name = "binder", .init_fs_context = no_mounts };

int binder_try_unload_builtin(void);
int binder_try_unload_builtin(void)
{
	calls++;
	return answer ?: unregister_filesystem(&builtin);
}
EXPORT_SYMBOL_GPL(binder_try_unload_builtin);

static int __init takeover_init(void)
{
	return register_filesystem(&builtin);
}
module_init(takeover_init);

MODULE_DESCRIPTION("Stand-in for the takeover function of Android's GKI");
MODULE_LICENSE("GPL");
