// SPDX-License-Identifier: GPL-2.0
//
// What the demonstration's service and its clients agree on.
#pragma once

#include <binder/IBinder.h>

inline const android::String16 kServiceName("demo");

enum Code : uint32_t {
    kIdentify = android::IBinder::FIRST_CALL_TRANSACTION,  // -> the service's pid
    kEcho,      // text -> the same text, and the caller's pid and security label
    kWriteTo,   // fd, text: writes the text there
    kCallBack,  // binder: calls it before replying
    kMeet,      // n: returns once n calls are inside at once -> the thread's id
    kStall,     // never returns
};

[[noreturn]] void fail(const char* what);

inline void expect(bool holds, const char* what) {
    if (!holds) fail(what);
}

void serve();
