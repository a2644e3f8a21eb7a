// SPDX-License-Identifier: GPL-2.0
//
// What the demonstration's service and its clients agree on.
#pragma once

#include <binder/IBinder.h>

inline const android::String16 kServiceName("demo");
inline const android::String16 kInterface("lab.IDemo");

enum Code : uint32_t {
    kIdentify = android::IBinder::FIRST_CALL_TRANSACTION,  // -> the service's pid
    kEcho,      // text -> the same text, and the caller's pid and security label
    kWriteTo,   // fd, text: writes the text there
    kCallBack,  // binder: calls it before replying
    kMeet,      // n: returns once n calls are inside at once -> the thread's id
    kStall,     // never returns
    kLoadPhotos,   // milliseconds: takes that long
    kWriteLog,     // holds a mutex while it writes to a pipe that nobody reads
    kOpenSession,  // -> a new object
};

[[noreturn]] void fail(const char* what);

inline void expect(bool holds, const char* what) {
    if (!holds) fail(what);
}

// Registers the service. Without a pool, no thread reads its calls.
[[noreturn]] void serve(bool withPool);
