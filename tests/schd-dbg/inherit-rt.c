// SPDX-License-Identifier: GPL-2.0
//
// Preloaded into a program on libbinder, this has each of its nodes ask for real-time inheritance.

#include <stdbool.h>

// android::BBinder::isInheritRt()
bool inherits_real_time(void) __asm__("_ZN7android7BBinder11isInheritRtEv");

bool inherits_real_time(void)
{
	return true;
}
