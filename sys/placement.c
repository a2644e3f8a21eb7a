// SPDX-License-Identifier: GPL-2.0
/*
 * When a synchronous wake-up gets WF_CURRENT_CPU.
 */
#include <linux/cpumask.h>
#include <linux/sched/stat.h>
#include <linux/sched/topology.h>
#include <linux/version.h>

#include "shims.h"

/*
 * The flag is in the scheduler's private header, and default_wake_function() warns of a flag that
 * it does not know. build.mk reads the value from that header. Distributions do not ship it, so
 * there the value is used only for the releases whose source is known to have it.
 */
#ifndef WF_CURRENT_CPU
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 12, 0) && LINUX_VERSION_CODE < KERNEL_VERSION(7, 4, 0)
#define WF_CURRENT_CPU 0x40
#else
#define WF_CURRENT_CPU 0
#endif
#endif

static bool may_place __read_mostly;

static bool cpus_differ_in_capacity(void)
{
	unsigned long first = arch_scale_cpu_capacity(cpumask_first(cpu_online_mask));
	int cpu;

	for_each_online_cpu(cpu)
		if (arch_scale_cpu_capacity(cpu) != first)
			return true;
	return false;
}

void rb_shim_placement_init(void)
{
	/*
	 * Android's schedulers do this themselves. Where CPUs differ, only the scheduler knows
	 * whether the woken thread fits the waker's.
	 */
	WRITE_ONCE(may_place,
		   !IS_ENABLED(CONFIG_ANDROID_VENDOR_HOOKS) && !cpus_differ_in_capacity());
}

int rb_shim_sync_wake_flags(bool only_if_alone)
{
	if (!READ_ONCE(may_place) || !READ_ONCE(rb_param_wake_on_current_cpu))
		return 0;
	return only_if_alone && !single_task_running() ? 0 : WF_CURRENT_CPU;
}
