// SPDX-License-Identifier: GPL-2.0
//
// With one ioctl on unmodified libbinder's fd, a call to a hung service returns an error.

#include <binder/IServiceManager.h>
#include <binder/Parcel.h>
#include <sys/ioctl.h>

#include <filesystem>

#include "../../include/uapi/linux/android/binder_timeout.h"
#include "../../lab/demo/demo.h"

using namespace android;

void fail(const char* what) {
    fprintf(stderr, "call-timeout: %s\n", what);
    _exit(1);
}

// libbinder keeps its fd private, so this looks for the one that names the device.
static int binderFd() {
    const auto device = std::filesystem::canonical("/dev/binder");
    for (const auto& fd : std::filesystem::directory_iterator("/proc/self/fd")) {
        if (std::filesystem::read_symlink(fd) == device) return std::stoi(fd.path().filename());
    }
    fail("libbinder has not opened the device");
}

static void setCallTimeout(std::chrono::nanoseconds timeout) {
    __s64 nanoseconds = timeout.count();
    expect(ioctl(binderFd(), BINDER_SET_CALL_TIMEOUT, &nanoseconds) == 0, strerror(errno));
}

int main() {
    sp<IBinder> service = defaultServiceManager()->checkService(kServiceName);
    expect(service != nullptr, "servicemanager does not know the service");
    Parcel data, reply;
    data.markForBinder(service);
    data.writeInterfaceToken(kInterface);

    setCallTimeout(std::chrono::milliseconds(200));
    status_t status = service->transact(kStall, data, &reply);
    expect(status == FAILED_TRANSACTION, "the call to the hung service did not fail");
    printf("the call to the hung service returns %s\n", statusToString(status).c_str());

    setCallTimeout(std::chrono::nanoseconds::zero());
    expect(service->transact(kIdentify, data, &reply) == OK, "the next call failed");
    puts("the same thread's next call is answered");
}
