// SPDX-License-Identifier: GPL-2.0
// Force-included: what bionic and libc++ provide implicitly and glibc and libstdc++ do not.
#pragma once
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>
#include <algorithm>
#include <atomic>
#include <bitset>
#include <condition_variable>
#include <functional>
#include <limits>
#include <memory>
#include <mutex>
#include <optional>
#include <sstream>
#include <utility>
#include <vector>

// Match bionic, or the priority checks say nothing about the driver: glibc caches
// pthread_getschedparam() (the tests only ask about themselves), and ignores an attr's policy
// unless it is marked explicit.
#include <pthread.h>
static inline int compat_getschedparam(pthread_t t, int* policy, sched_param* param) {
    if (!pthread_equal(t, pthread_self())) abort();
    return (*policy = sched_getscheduler(0)) < 0 || sched_getparam(0, param) ? errno : 0;
}
#define pthread_getschedparam compat_getschedparam
#define pthread_attr_setschedpolicy(a, p) \
    (pthread_attr_setinheritsched(a, PTHREAD_EXPLICIT_SCHED) ?: pthread_attr_setschedpolicy(a, p))
